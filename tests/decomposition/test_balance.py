"""With ``balance``, a set's number of rows has no say in the fit."""

from functools import partial

import numpy as np
import pytest

import tlextras as tlx

RANKS = {"t3": (2, 2, 2), "p": 2, "pf2": 2, "ind": 2, "ecp": 2}
HEIGHTS = [20, 200, 35, 50, 30, 40, 60]
SETS = tlx.simulate.sca(HEIGHTS, 10, 2, model="ind", noise=0.1, random_state=1).data
GAPPY = [np.where(np.arange(x.size).reshape(x.shape) % 23, x + 3, np.nan) for x in SETS]
fitted = partial(tlx.sca, balance=True, n_starts=1, tol=1e-12, random_state=0)


@pytest.mark.parametrize("model", RANKS)
def test_it_is_the_fit_to_covariances_weighed_equally(model):
    fit = fitted(SETS, RANKS[model], model=model, n_starts=None)
    covariances = [np.cov(x.T, bias=True) for x in SETS]
    expected = tlx.sca_from_covariances(
        covariances, RANKS[model], model=model, tol=1e-12
    )
    assert fit.fit_percent == pytest.approx(expected.fit_percent, abs=1e-6)
    np.testing.assert_allclose(fit.covariances(), expected.covariances(), atol=1e-5)
    np.testing.assert_allclose(fit.fit_per_term, expected.fit_per_term, atol=0.01)
    own = [a.T @ a / len(a) for a in fit.scores]
    np.testing.assert_allclose(own, fit.score_covariances, atol=1e-10)


@pytest.mark.parametrize(
    "options",
    [
        {"model": "p", "scale": True},
        {"model": "ecp", "ridge": 0.01},
        {"model": "ind", "constraints": {"set_weights": tlx.NonNegative()}},
    ],
)
def test_repeating_the_rows_of_a_set_changes_nothing(options):
    fit = fitted(GAPPY, 2, **options)
    other = fitted([np.tile(GAPPY[0], (30, 1)), *GAPPY[1:]], 2, **options)
    close = partial(np.testing.assert_allclose, rtol=1e-3, atol=1e-4)
    close(other.to_slices()[0][:20], fit.to_slices()[0])
    close(other.fit_per_term, fit.fit_per_term)
    close(other.fit_per_component, fit.fit_per_component)
    weights = np.mean(fit.n_obs) / np.array(fit.n_obs)
    rest = [(x - m) / fit.scales for x, m in zip(GAPPY, fit.to_slices(), strict=True)]
    assert fit.loss == pytest.approx(weights @ [np.nansum(each**2) for each in rest])
    residuals = tlx.metrics.residuals(GAPPY, fit)
    assert fit.loss == pytest.approx(sum(np.nansum(each**2) for _, each in residuals))
    again = fitted(GAPPY, 2, init=fit, **options)
    assert again.losses[0] == pytest.approx(fit.loss + fit.penalty, rel=1e-6)


def test_parafac2_with_constrained_scores():
    sets = [np.abs(each) for each in SETS]
    options = {"constraints": {"scores": tlx.NonNegative()}, "n_starts": 1}
    fit = tlx.parafac2(sets, 1, balance=True, random_state=0, **options)
    other = tlx.parafac2(
        [x / len(x) ** 0.5 for x in sets], 1, random_state=0, **options
    )
    assert fit.fit_percent == pytest.approx(other.fit_percent)
    np.testing.assert_allclose(fit.to_slices()[0] / 20**0.5, other.to_slices()[0], 1e-4)


def test_rotating_and_saving_keep_it(tmp_path):
    fit = fitted(SETS, (2, 2, 2))
    tlx.save(tlx.rotation.orthomax(fit, random_state=0), tmp_path / "fit")
    rotated = tlx.load(tmp_path / "fit")
    assert rotated.balanced and "count equally" in repr(rotated)
    assert rotated.fit_per_term.sum() == pytest.approx(fit.fit_percent)
