import numpy as np
import pytest
import tensorly as tl

import tlextras as tlx
from helpers import host

ROWS = (20, 35, 14, 40)


def draw(rank=(3, 3, 3), model="t3", noise=0.3):
    return tlx.simulate.sca(
        ROWS, 7, rank, model=model, noise=noise, random_state=0
    ).data


def with_noise_outside_the_loadings(sets, rng):
    """Add noise that leaves the three leading principal components as they are."""
    others = np.linalg.svd(np.vstack(sets))[2][3:]
    noisy = []
    for each in sets:
        taken = np.column_stack([np.ones(len(each)), np.linalg.svd(each)[0][:, :3]])
        noise = 0.01 * rng.normal(size=(len(each), len(others))) @ others
        noisy.append(each + noise - taken @ np.linalg.lstsq(taken, noise)[0])
    return noisy


def pca_loss(sets, rank):
    stacked = np.vstack([each - each.mean(0) for each in sets])
    return (np.linalg.svd(stacked, compute_uv=False)[rank:] ** 2).sum()


def took_no_search(fit):
    return fit.converged and fit.n_iter == 1 and len(fit.start_losses) == 1


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("rank", [(1, 1, 1), (2, 1, 2), (3, 3, 4), (4, 2, 4)], ids=str)
def test_models_that_equal_sca_p_reach_the_pca_of_noisy_sets(backend, rank, dtype):
    sets = draw()
    fit = tlx.sca([tl.tensor(each.astype(dtype)) for each in sets], rank)
    assert took_no_search(fit) and tl.is_tensor(fit.core)
    residuals = [x - host(y) for x, y in zip(sets, fit.to_slices(), strict=True)]
    accuracy = 1e3 * float(np.finfo(dtype).eps)
    for loss in (fit.loss, (np.vstack(residuals) ** 2).sum()):
        assert loss == pytest.approx(pca_loss(sets, rank[1]), rel=accuracy)
    for scores in map(host, fit.scores):
        np.testing.assert_allclose(
            np.cov(scores.T, bias=True), np.eye(rank[0]), atol=accuracy
        )


@pytest.mark.parametrize(("model", "rank"), [("t3", (3, 3, 1)), ("ecp", 3)])
def test_proportional_covariances_give_the_solution_of_the_search(rng, model, rank):
    sets = with_noise_outside_the_loadings(draw(rank, model, noise=0), rng)
    fit = tlx.sca(sets, rank, model=model)
    searched = tlx.sca(sets, rank, model=model, n_starts=5, random_state=0)
    assert took_no_search(fit) and len(searched.start_losses) == 5
    assert fit.loss == pytest.approx(pca_loss(sets, 3), rel=1e-9)
    for name in ("loadings", "set_weights", "core", "fit_per_set"):
        np.testing.assert_allclose(
            getattr(fit, name), getattr(searched, name), atol=1e-6
        )


def test_covariances_of_lower_rank_than_the_model_are_reproduced():
    covariances = [np.cov(x.T) for x in draw((2, 2, 1), noise=0)]
    fit = tlx.sca_from_covariances(covariances, (3, 3, 2))
    assert took_no_search(fit)
    np.testing.assert_allclose(fit.covariances(), covariances, atol=1e-10)


@pytest.mark.parametrize("noise", [1e-8, 0.3])
def test_the_search_runs_where_the_closed_form_falls_short(noise):
    sets = draw((3, 3, 1), noise=noise)
    fit = tlx.sca(sets, (3, 3, 1), random_state=0)
    assert fit.losses == tlx.sca(sets, (3, 3, 1), n_starts=16, random_state=0).losses
    assert len(fit.start_losses) == 16 and fit.loss > pca_loss(sets, 3)


def test_missing_cells_and_a_masked_core_are_never_ignored():
    sets = draw()
    diagonal = np.eye(2)[..., None] * np.ones(4)
    masked = tlx.sca(sets, (2, 2, 4), core_mask=diagonal, random_state=0)
    assert masked.loss > 1.0001 * pca_loss(sets, 2) and not masked.core[0, 1].any()
    sets = [np.outer(x[:, 0], np.arange(1, 8)) for x in sets]
    sets[0][0, 0] = np.nan
    fit = tlx.sca(sets, (1, 1, 1), center=False, random_state=0)
    assert fit.to_slices()[0][0, 0] == pytest.approx(sets[0][0, 1] / 2)


@pytest.mark.filterwarnings("ignore::tlextras.ConvergenceWarning")
def test_sweeps_that_are_asked_for_are_taken():
    sets = draw()
    assert tlx.sca(sets, (1, 1, 1), tol=0, n_iter_max=7, random_state=0).n_iter == 7
    first = tlx.sca(sets, (2, 2, 4))
    again = tlx.sca(sets, (2, 2, 4), init=first)
    assert again.n_iter > 1 and again.loss == pytest.approx(first.loss)
