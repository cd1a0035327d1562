"""Components that vanish, extreme units, and more splines than times."""

import re

import numpy as np
import pytest

import tlextras as tlx
from helpers import host

X = tlx.simulate.cp((10, 8, 6), 2, noise=0.02, random_state=0).data


def test_vanished_components_are_congruent_only_with_each_other(rng):
    factors = [rng.normal(size=(size, 3)) for size in X.shape]
    vanished = np.array([1.0, 0, 0]), factors
    assert tlx.metrics.congruence(vanished, vanished) == pytest.approx(1)
    whole = np.ones(3), factors
    assert tlx.metrics.congruence(vanished, whole) == pytest.approx(1 / 3)


def test_non_negative_scores_follow_the_unit(backend):
    data, options = np.abs(X), {"constraints": {0: tlx.NonNegative()}}
    fit = tlx.parafac(data, 2, random_state=0, **options)
    small = host(fit.transform(1e-15 * data))
    np.testing.assert_allclose(1e15 * small, host(fit.transform(data)), atol=1e-9)


@pytest.mark.parametrize("n_times", [2, 3, 6])
def test_the_advice_on_too_many_splines_works(n_times):
    data = X[:, :, :n_times]
    with pytest.raises(ValueError, match="at most") as caught:
        tlx.parafac(data, 1, constraints={2: tlx.Smooth(n_knots=5)})
    knots = re.search(r"at most (\d) knots", str(caught.value))
    degree = re.search(r"degree: (\d)", str(caught.value))
    advised = {"n_knots": int(knots[1])} if knots else {"degree": int(degree[1])}
    spline = tlx.Smooth(**{"n_knots": 2} | advised)
    assert tlx.parafac(data, 1, constraints={2: spline}).converged
