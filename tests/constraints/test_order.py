import tracemalloc

import numpy as np
import pytest
from scipy.optimize import isotonic_regression

import tlextras as tlx
from helpers import host, on_backend


def rising(values, weights):
    return isotonic_regression(values, weights=weights).x


def best_peak(values, weights):
    splits = (
        np.append(
            rising(values[:at], weights[:at]), -rising(-values[at:], weights[at:])
        )
        for at in range(1, len(values))
    )
    return min(splits, key=lambda fit: weights @ (values - fit) ** 2)


@pytest.mark.long_on("jax")
@pytest.mark.parametrize("size", [2, 12, 67, 301])  # short rows go by a table
def test_weighted_order_constraints_match_scipy(backend, rng, size):
    values, weights = rng.normal(size=(2, 8, 1, size))
    values[:4] = values[:4].cumsum(-1)
    weights = weights**2 + 1e-6
    peers = {tlx.Monotone(range(size)): rising, tlx.Unimodal(): best_peak}
    for constraint, peer in peers.items():
        bound, *rest = on_backend(constraint.bind(size), values, 0 * values, weights)
        expected = list(map(peer, values[:, 0], weights[:, 0]))
        found = host(bound.improve(*rest))[:, 0]
        np.testing.assert_allclose(found, expected, atol=1e-9)


def test_ties_leave_the_least_distance(rng):
    values, ones = rng.integers(3, size=(20, 150)).astype(float), np.ones(150)
    found = tlx.Unimodal().bind(150).project(values)
    expected = np.array([best_peak(row, ones) for row in values])
    np.testing.assert_allclose(
        ((found - values) ** 2).sum(1), ((expected - values) ** 2).sum(1)
    )


@pytest.mark.parametrize("constraint", [tlx.Unimodal(), tlx.Monotone()], ids=repr)
def test_memory_is_in_proportion_to_the_levels(rng, constraint):
    peaks = []
    for size in (5000, 50_000):
        curve = np.linspace(1, 2, size) ** 2
        data = np.einsum("i,j,k->ijk", [1, 2], [1, 2, 3], curve)
        data += 0.1 * rng.normal(size=data.shape)
        tracemalloc.start()
        fit = tlx.parafac(data, 1, constraints={2: constraint}, n_starts=2)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
        assert abs(np.corrcoef(fit.factors[2][:, 0], curve)[0, 1]) > 0.9999
    assert peaks[1] < 12 * peaks[0] and peaks[1] < 50 * data.nbytes


@pytest.mark.long_on("jax", "pytorch")
@pytest.mark.parametrize(
    "options", [{}, {"n_knots": 8}, {"n_knots": "auto"}, {"non_negative": True}]
)
def test_none_leaves_a_component_free(backend, rng, tmp_path, options):
    times = np.linspace(0, 1, 25)
    curves = np.c_[times**2, np.exp(-4 * times), 1.1 + np.sin(7 * times)]
    factors = rng.normal(size=(20, 3)), rng.normal(size=(6, 3)), curves
    data = np.einsum("ir,jr,kr->ijk", *factors) + rng.normal(0, 0.01, (20, 6, 25))
    rule = tlx.Monotone(increasing=[True, False, None], **options)
    fit = tlx.parafac(data, 3, constraints={2: rule}, random_state=0)
    found = host(fit.factors[2])
    steps = np.diff(found, axis=0)
    assert steps[:, 0].min() > -1e-9 and steps[:, 1].max() < 1e-9
    truth = curves / np.linalg.norm(curves, axis=0)
    assert np.abs(found.T @ truth).max(0).min() > 0.999
    tlx.save(fit, tmp_path / "fit.npz")
    assert tlx.load(tmp_path / "fit.npz").constraints[2].increasing == rule.increasing


def test_some_component_needs_a_direction():
    with pytest.raises(ValueError, match="no component a direction"):
        tlx.Monotone(increasing=[None, None])
