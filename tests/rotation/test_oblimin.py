from functools import partial

import numpy as np
import pytest
from scipy.optimize import brute

import datasets
import tlextras as tlx
from helpers import host, model_values
from tlextras.rotation import align, oblimin, orthomax

PATTERN = np.array([[1, 0.9, 0.8, 0.1, 0, 0.2], [0, 0.1, -0.2, 0.7, 0.6, 0.5]])
RNG = np.random.default_rng(0)
SETS = [
    RNG.normal(size=(n, 2)) @ [[1, 0.5], [0, 0.85]] @ PATTERN
    + 0.1 * RNG.normal(size=(n, 6))
    for n in (60, 90, 75)
]


def criterion(loadings, gamma):
    first, second = loadings.T**2
    return first @ second - gamma * first.sum() * second.sum() / len(first)


@pytest.mark.parametrize("gamma", [0, -1, 0.3])
@pytest.mark.parametrize("model", ["p", "ecp"])
def test_no_two_angles_do_better(model, gamma):
    fit = tlx.sca(SETS, 2, model=model, random_state=0)
    found = oblimin(fit, gamma=gamma, random_state=0)

    def value(angles):
        turn = np.array([np.cos(angles), np.sin(angles)])
        return criterion(np.linalg.solve(turn, fit.loadings.T).T, gamma)

    best = brute(value, [(0, np.pi), (0.01, np.pi + 0.01)], Ns=40, full_output=True)[1]
    assert criterion(found.loadings, gamma) == pytest.approx(best, abs=1e-6)
    scores = np.vstack(found.scores)
    np.testing.assert_allclose(scores.var(0), 1)
    np.testing.assert_allclose(
        found.score_covariances[1], np.cov(found.scores[1].T, bias=True)
    )


@pytest.mark.parametrize("model", ["p", "ecp"])
def test_an_oblique_fit_serves_as_any_other(backend, model):
    fitter = partial(tlx.sca, rank=2, model=model, n_starts=1, random_state=0)
    fit = fitter(SETS)
    found = oblimin(fit, random_state=0)
    for same in (found, fitter(SETS, init=found), align(found, fit)):
        np.testing.assert_allclose(model_values(same), model_values(fit), atol=1e-4)
    for first, second in (
        (oblimin(found).loadings, found.loadings),
        (orthomax(found).loadings, orthomax(fit).loadings),
        (align(fit, found).loadings, found.loadings),
        (found.transform(SETS)[0], found.scores[0]),
    ):
        np.testing.assert_allclose(host(first), host(second), atol=1e-4)


def test_the_three_abilities_correlate_and_have_intervals():
    def fitter(sets):
        return oblimin(tlx.sca(sets, 3, model="p", scale=True), random_state=0)

    found = tlx.selection.bootstrap(
        fitter, datasets.sets("ability_tests"), n_resamples=30
    )
    owners = found.fit.loadings.argmax(1).reshape(3, 3)
    assert sorted(owners[:, 0]) == [0, 1, 2] and (owners == owners[:, :1]).all()
    assert (np.corrcoef(np.vstack(found.fit.scores).T) > 0.1).all()
    assert (found.lower.loadings <= found.fit.loadings).all()
    assert (found.fit.loadings <= found.upper.loadings).all()


def test_what_is_refused():
    with pytest.raises(ValueError, match="use simplimax"):
        oblimin(tlx.sca(SETS, (2, 2, 1)))
    with pytest.raises(ValueError, match="unique"):
        oblimin(tlx.sca(SETS, 1, model="ind"))
    with pytest.raises(ValueError, match="merge into one"):
        oblimin(tlx.sca(datasets.sets("ability_tests"), 3, model="p"), gamma=0.9)
