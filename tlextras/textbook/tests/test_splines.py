import numpy as np
import pytest
import tensorly as tl
from scipy import optimize
from tensorly.testing import assert_class_wrapper_correctly_passes_arguments

from .. import (
    CPSpline,
    TuckerSpline,
    bspline_basis,
    ispline_basis,
    parafac_spline,
    tucker_spline,
)
from .._splines import nnls
from .common import (
    GAPPY,
    INTEGERS,
    RANKS,
    SEEN,
    as_tensor,
    draw,
    minimise,
    to_array,
    values,
)

TIMES = np.array([1, 1.1, 1.2, 1.25, 1.4, 1.5, 1.55, 1.7, 1.8, 1.9, 2])
FITS = {"cp": parafac_spline, "tucker": tucker_spline}


def test_b_splines_span_the_piecewise_cubics():
    """Figure 4.1 has five knots and seven splines."""
    basis = tl.to_numpy(bspline_basis(TIMES, 5))
    powers = [TIMES**n for n in range(4)]
    powers += [np.maximum(TIMES - knot, 0) ** 3 for knot in (1.25, 1.5, 1.75)]
    assert basis.shape == (11, 7) and basis.min() >= 0
    np.testing.assert_allclose(basis.sum(1), 1)
    np.testing.assert_allclose(
        powers @ basis @ np.linalg.pinv(basis), powers, atol=1e-9
    )


@pytest.mark.parametrize("degree", [1, 2, 3])
def test_i_splines_are_sums_of_the_later_b_splines(degree):
    later = tl.to_numpy(bspline_basis(TIMES, 4, degree))[:, ::-1].cumsum(1)[:, ::-1]
    found = tl.to_numpy(ispline_basis(TIMES, 4, degree))
    np.testing.assert_allclose(found, later, atol=1e-12)


@pytest.mark.parametrize("seed", range(4))
def test_nnls_matches_scipy(seed):
    rng = np.random.default_rng(seed)
    design, target = rng.normal(size=(12, 8)) + 1, rng.normal(size=12) + 1
    arguments = design.T @ design, target[None] @ design, seed * rng.random((1, 8))
    found = tl.to_numpy(nnls(*map(as_tensor, arguments)))[0]
    np.testing.assert_allclose(found, optimize.nnls(design, target)[0], atol=1e-9)


@pytest.mark.parametrize("monotone", [False, True])
@pytest.mark.parametrize("kind", FITS)
def test_the_minimum_is_that_of_a_general_optimiser(kind, monotone):
    rng = np.random.default_rng(0)
    basis = (ispline_basis if monotone else bspline_basis)(TIMES, 4, 2)
    splines, (core, (a, b, _)) = tl.to_numpy(basis), draw(kind, (5, 4, 11), rng)
    weights = np.array([[0.0, 3, 0, 0, 0], [0, 0, 0, 1, 3]]).T + 0.001
    rank = RANKS[kind]
    if kind == "tucker" and monotone:  # two curves could rotate to escape the bounds
        rank, core, weights = [2, 2, 1], core[:, :2, :1], weights[:, :1]
        b = b[:, :2]

    def model(u, g, a, b):
        return values(core if kind == "cp" else g, [a, b, splines @ u])

    start = [weights, core, a, b]
    data = model(*start) + 0.05 * rng.normal(size=(5, 4, 11))
    lower = np.full(sum(each.size for each in start), -np.inf)
    lower[: weights.size * monotone] = 0
    best = minimise(lambda *each: data - model(*each), start, lower)
    found = FITS[kind](
        as_tensor(data), rank, -1, basis, non_negative=monotone, tol=1e-9
    )
    assert ((data - to_array(kind, found)) ** 2).sum() == pytest.approx(best, rel=1e-6)
    curves = tl.to_numpy(found.factors[2])
    np.testing.assert_allclose(
        splines @ np.linalg.pinv(splines) @ curves, curves, 0, 1e-9
    )
    assert not monotone or np.diff(curves, axis=0).min() > -1e-9


def test_bad_arguments_are_named():
    with pytest.raises(ValueError, match="times that differ"):
        bspline_basis([1, 1], 3)
    with pytest.raises(ValueError, match="a row for each level of mode 0"):
        parafac_spline(tl.ones((3, 4, 11)), 1, 0, bspline_basis(TIMES, 2))
    with pytest.raises(ValueError, match="at least 3"):
        tucker_spline(tl.ones((3, 4, 11)), [3] * 3, 2, bspline_basis(TIMES, 2, 1))


@pytest.mark.parametrize(
    ("function", "kind"), [(parafac_spline, CPSpline), (tucker_spline, TuckerSpline)]
)
def test_the_classes(monkeypatch, function, kind):
    assert_class_wrapper_correctly_passes_arguments(
        monkeypatch, function, kind, {"return_errors"}, rank=2, mode=2, basis=None
    )


@pytest.mark.parametrize("kind", FITS)
def test_integers_are_fitted_as_floats(kind):
    tensor = tl.tensor(INTEGERS, dtype=tl.backend.int64)
    found = FITS[kind](tensor, 1, 2, bspline_basis(np.arange(8), 3))
    np.testing.assert_allclose(to_array(kind, found), INTEGERS, rtol=1e-3)


@pytest.mark.parametrize("kind", FITS)
def test_missing_cells_are_recovered_and_errors_reported(kind):
    options = {"mask": as_tensor(SEEN), "n_iter_max": 30, "return_errors": True}
    found, errors = FITS[kind](
        as_tensor(GAPPY), 1, 2, bspline_basis(np.arange(8), 3), **options
    )
    rest = INTEGERS - to_array(kind, found)
    assert np.abs(rest).max() < 0.01 * INTEGERS.max()
    error = np.linalg.norm(rest[SEEN]) / np.linalg.norm(INTEGERS[SEEN])
    assert float(errors[-1]) == pytest.approx(error, abs=1e-9)
