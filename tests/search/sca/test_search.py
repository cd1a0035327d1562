import numpy as np
import pytest
import tensorly as tl

import datasets
import tlextras as tlx
from helpers import host, on_backend
from tlextras.search.sca.global_search import GlobalSearch
from tlextras.tenalg import jacobi

pytestmark = pytest.mark.long_on("pytorch", "jax")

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
    # Float32 cannot show that one sweep has gained nothing, so it takes a round.
    single = fit.placement.dtype == np.float32
    return fit.converged and fit.n_iter <= (11 if single else 3)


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
def test_proportional_covariances_need_no_search(rng, model, rank):
    sets = with_noise_outside_the_loadings(draw(rank, model, noise=0), rng)
    fit = tlx.sca(sets, rank, model=model)
    searched = tlx.sca(sets, rank, model=model, n_starts=1, tol=0, n_iter_max=200)
    assert took_no_search(fit)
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


@pytest.mark.parametrize("shape", [(7, 4), (3, 3), (2, 4), (5, 1)], ids=str)
def test_jacobi_rotations_reach_the_polar_factor(backend, rng, shape):
    scores = rng.normal(size=(30, 8, shape[0]))
    core_slices = rng.normal(size=(30, *shape)) * np.logspace(0, -3, shape[1])
    core_slices[0], core_slices[1, :, -1], scores[2, 2:] = 0, core_slices[1, :, 0], 0
    left, values, right = np.linalg.svd(scores @ core_slices, full_matrices=False)
    given = core_slices.mT, scores.mT @ scores, np.tile(np.eye(shape[1]), (30, 1, 1))
    rows, metric, vectors = on_backend(*(np.moveaxis(each, 0, 2) for each in given))
    for _ in range(6):
        z, image, vectors = jacobi.near_polar(rows, metric, vectors)
        found = scores @ host(z).T
        sizes = np.linalg.svd(found, compute_uv=False)
        np.testing.assert_allclose(sizes, sizes.round().clip(0, 1), atol=1e-6)
    expected = left * (values > 1e-9)[:, None] @ right
    np.testing.assert_allclose(found, expected, atol=1e-8)
    np.testing.assert_allclose(host(image).T, scores.mT @ expected, atol=1e-8)


@pytest.mark.parametrize(("model", "rank"), [("t3", (3, 2, 2)), ("pf2", 3)])
def test_many_sets_are_swept_without_a_decomposition(monkeypatch, model, rank):
    sets = tlx.simulate.sca([12] * 500, 6, rank, model=model, noise=0.1, random_state=0)
    options = {"model": model, "n_starts": 1, "random_state": 0}
    with monkeypatch.context() as patch:
        patch.setattr("tlextras.updates.sca.step1_scores.partial_polar", None)
        fit = tlx.sca(sets.data, rank, **options)
    scores = fit.scores[7]
    np.testing.assert_allclose(
        scores.T @ scores / 12, fit.score_covariances[0], atol=1e-12
    )
    monkeypatch.setattr(jacobi, "is_worthwhile", lambda *_: False)
    exact = tlx.sca(sets.data, rank, init=fit, **options)
    assert exact.loss == pytest.approx(fit.loss, rel=1e-7)


def test_a_search_among_many_sets_ends_at_the_minimum(monkeypatch):
    sets = tlx.simulate.sca([200] * 70, 12, (4, 4, 3), noise=0.1, random_state=0).data
    fit = tlx.sca(sets, (4, 4, 3), n_starts=4, random_state=0)
    monkeypatch.setattr(jacobi, "is_worthwhile", lambda *_: False)
    exact = tlx.sca(sets, (4, 4, 3), init=fit, n_starts=1)
    assert fit.converged and fit.loss == pytest.approx(exact.loss, rel=1e-7)


@pytest.mark.parametrize(
    ("model", "rank", "best"),
    # In the last, most annealed candidates agree on a worse minimum, of 92.057%.
    [("pf2", 3, 97.5859), ("t3", (4, 4, 3), 98.2868), ("t3", (3, 3, 2), 92.1529)],
)
def test_hard_problems_of_many_sets(model, rank, best):
    fit = tlx.sca(
        datasets.sets("us_alcohol"), rank, model=model, scale=True, random_state=1
    )
    assert fit.fit_percent > best - 0.005 and len(fit.start_losses) == 16


@pytest.mark.filterwarnings("ignore::tlextras.DegeneracyWarning")
@pytest.mark.parametrize("n_sets", [4, 12])
def test_weights_of_both_signs_are_found(rng, n_sets):
    loadings, core = rng.normal(size=(7, 3)), np.eye(3) + 0.4
    weights = rng.uniform(0.5, 1.5, (n_sets, 3)) * rng.choice([-1, 1], (n_sets, 3))
    bases = np.linalg.qr(rng.normal(size=(n_sets, 20, 3)))[0]
    sets = bases @ core * weights[:, None] @ loadings.T
    fit = tlx.sca(list(sets), 3, model="pf2", center=False, random_state=0)
    assert fit.fit_percent > 100 - 1e-6


def test_near_an_exact_fit_a_majority_ends_the_search(monkeypatch, rng):
    exact = tlx.simulate.sca([200] * 10, 8, (3, 3, 2), random_state=0).data
    sets = [rng.normal(size=(200, 200)) @ each for each in exact]
    calls, perturbed_copies = [], GlobalSearch.perturbed_copies
    monkeypatch.setattr(
        GlobalSearch,
        "perturbed_copies",
        lambda *a: calls.append(1) or perturbed_copies(*a),
    )
    fit, early = tlx.sca(sets, (3, 3, 2), random_state=0), len(calls)
    monkeypatch.setattr(GlobalSearch, "has_majority", lambda *_: False)
    thorough = tlx.sca(sets, (3, 3, 2), random_state=0)
    assert 99 < fit.fit_percent < 99.99 and fit.n_best_starts > 8
    assert fit.loss == pytest.approx(thorough.loss, rel=1e-7)
    assert 0 < 2 * early < len(calls) - early


@pytest.mark.filterwarnings("ignore::tlextras.DegeneracyWarning")
def test_rivals_are_reported_and_copies_are_not_counted():
    sets = datasets.sets("ability_tests")
    fit = tlx.sca(sets, 4, model="pf2", scale=True, random_state=0)
    assert fit.n_best_starts < 8 and "read differently" in repr(fit)
    assert "they disagree" in repr(fit)
    for rival in fit.rivals:
        assert 1 + 1e-5 < (100 - rival.fit_percent) / (100 - fit.fit_percent) < 1 + 1e-3


def test_a_rival_of_cp_is_the_other_component():
    weights = np.zeros((3, 3, 3))
    weights[0, 0, 0], weights[1, 1, 1] = 1, 0.9999
    fit = tlx.parafac(weights, 1, random_state=0)
    [rival] = fit.rivals
    assert rival.fit_percent == pytest.approx(100 - fit.fit_percent)
    assert rival.congruence < 1e-6 and "read differently" in repr(fit)
    assert tlx.tucker(weights, 1, random_state=0).rivals[0].congruence < 1e-6
    weights[1, 1, 1] = 0.99
    fit = tlx.parafac(weights, 1, random_state=0)
    assert not fit.rivals and "disagree" not in repr(fit)


def test_a_costly_search_takes_few_starts_and_says_what_it_did(monkeypatch):
    sets = tlx.simulate.sca([40] * 20, 8, (3, 3, 2), noise=0.3, random_state=0).data
    wide = tlx.sca(sets, (3, 3, 2), random_state=0)
    monkeypatch.setattr("tlextras.search.strategy._COSTLY_SCA", 100)
    fit = tlx.sca(sets, (3, 3, 2), random_state=0)
    assert (len(fit.start_losses), len(wide.start_losses)) == (4, 16)
    assert fit.loss == pytest.approx(wide.loss, rel=1e-5)
    assert fit.n_search_sweeps > fit.n_iter
    assert f"a search of {fit.n_search_sweeps} sweeps" in repr(fit)
    assert len(tlx.sca(sets, (3, 3, 2), n_starts=6).start_losses) == 6
