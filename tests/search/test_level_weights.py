"""Weights for the levels of one mode need no imputation."""

from unittest.mock import patch

import numpy as np
import pytest

import tlextras as tlx
from helpers import host, running_on


@pytest.mark.parametrize(
    ("function", "options"),
    [
        (tlx.parafac, {"offsets": [(1, 2)]}),
        (tlx.parafac, {"constraints": dict.fromkeys(range(3), tlx.NonNegative())}),
        (tlx.tucker, {"offsets": [1]}),
    ],
)
@pytest.mark.parametrize("backend", ["numpy", "pytorch"], indirect=True)
def test_the_fit_is_that_for_the_same_weights_in_every_cell(
    backend, function, options, rng
):
    factors = [rng.random((size, 2)) ** 2 for size in (9, 8, 7)]
    data = np.einsum("ir,jr,kr->ijk", *factors) + rng.normal(0, 0.01, (9, 8, 7))
    weights = rng.lognormal(size=(1, 8, 1))
    options = {"rank": 2, "n_starts": 2, "random_state": 0, **options}
    with running_on("numpy"):
        expected = function(data, cell_weights=weights + 0 * data, **options)
    with patch("tlextras.search.strategy.ImputingSweep", side_effect=AssertionError):
        fit = function(data, cell_weights=weights, **options)
    values = host(fit.to_tensor())
    assert fit.loss == pytest.approx((weights * (data - values) ** 2).sum())
    assert fit.loss == pytest.approx(expected.loss, rel=1e-6)
    np.testing.assert_allclose(values, expected.to_tensor(), atol=1e-4)
