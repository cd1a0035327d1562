import numpy as np
import pandas as pd
import pytest
import tensorly as tl
from scipy.interpolate import make_lsq_spline
from scipy.optimize import isotonic_regression
from scipy.optimize import nnls as peer_nnls

import tlextras as tlx
from helpers import host, on_backend
from tlextras.backend.primitives import solve
from tlextras.constraints import Regression
from tlextras.constraints.regression import nnls
from tlextras.constraints.splines.bases import i_splines
from tlextras.testing import check_constraint

pytestmark = pytest.mark.long_on("jax")

TIMES = np.array([3, 0, 1, 1, 7, 9, 4, 12, 10, 5.5, 8, 2])
BUILT_IN = [
    tlx.Smooth(TIMES, n_knots=4),
    tlx.Smooth(non_negative=True, knots=[3, 7]),
    tlx.Monotone(TIMES),
    tlx.Monotone(non_negative=True, increasing=False),
    tlx.Monotone(TIMES, n_knots=4, knots="quantile"),
    tlx.Monotone(n_knots=3, increasing=False, non_negative=True, bounds=(-1, 12)),
    tlx.NonNegative(),
    tlx.Unimodal(),
    tlx.Unimodal(non_negative=True),
    tlx.Orthogonal(),
    tlx.Fixed(np.vander(TIMES, 2)),
]


@pytest.mark.parametrize("constraint", BUILT_IN, ids=repr)
def test_the_contract(backend, constraint):
    check_constraint(constraint)


class Clipped(tlx.Constraint):
    def project(self, components):
        return tl.clip(components, -1, 1)


class Lying(tlx.NonNegative):
    sign_free = True


@pytest.mark.parametrize(
    ("constraint", "promise"), [(Clipped(), "cone"), (Lying(), "sign_free")]
)
def test_the_contract_can_fail(constraint, promise):
    with pytest.raises(AssertionError, match=promise):
        check_constraint(constraint)


@pytest.mark.parametrize("kind", ["plain", "offsets", "gaps"])
def test_gradient_steps_descend_to_the_non_negative_minimum(backend, rng, kind):
    """Twelve components in unequal units meet five levels and 40 columns."""
    design = (rng.normal(size=(12, 40)) + 0.3) * np.geomspace(0.1, 10, 12)[:, None]
    data, seen = rng.normal(size=(5, 40)), np.ones((5, 40))
    centred = design - design.mean(1, keepdims=True)
    means = levels = None
    projector = np.eye(200)
    if kind == "offsets":  # a constant, which the means of the components then lose
        projector, means = projector - 1 / 200, (centred @ centred.T)[None]
    if kind == "gaps":
        seen = 1.0 * (rng.random((5, 40)) < 0.8)
        levels = (design * seen[:, None] @ design.T)[None]
    matrix = projector * seen.ravel() @ np.kron(np.eye(5), design.T)
    target = projector @ (seen * data).ravel()
    cross = (target @ matrix).reshape(1, 5, 12).mT
    parts = rng.random((1, 12, 5)), cross, (design @ design.T)[None], means, levels
    factor, *parts = on_backend(*parts)
    losses = []
    for _ in range(60):
        losses.append(((matrix @ host(factor).mT.ravel() - target) ** 2).sum())
        factor = tlx.NonNegative().update(factor, Regression(*parts))
    assert (np.diff(losses) < 1e-10).all()
    expected = peer_nnls(matrix, target)[0]
    np.testing.assert_allclose(host(factor).mT.ravel(), expected, atol=1e-7)


@pytest.mark.parametrize("warm", [False, True])
def test_the_active_set_matches_scipy(backend, rng, warm):
    basis = i_splines(np.linspace(0, 1, 40), np.linspace(0, 1, 12), 2, increasing=True)
    targets = rng.normal(size=(8, 40)).cumsum(1)
    start = rng.normal(size=(8, 13)) * warm
    problem = (
        np.tile(basis.T @ basis, (8, 1, 1)),
        targets @ basis,
        np.ones(13, bool),
        start,
    )
    found = host(nnls(*on_backend(*problem), 40))
    np.testing.assert_allclose(
        found, [peer_nnls(basis, target)[0] for target in targets], atol=1e-6
    )


@pytest.mark.parametrize("backend", ["pytorch"], indirect=True)
def test_steps_that_only_a_gpu_takes_change_nothing(backend, rng, monkeypatch):
    basis, start = rng.normal(size=(2, 4, 9, 5))
    problem = on_backend(basis.mT @ basis, basis[:, 0], np.arange(5) > 0, start[:, 0])
    solves, target = [], "tlextras.constraints.regression.solve"
    monkeypatch.setattr(target, lambda *a: solves.append(1) or solve(*a))
    early = nnls(*problem, 20)
    assert 1 < len(solves) < 20
    solves.clear()
    nnls(*problem[:3], early, 20)
    assert len(solves) == 1
    monkeypatch.setattr(type(early), "is_cpu", False)
    assert (nnls(*problem, 20) == early).all() and len(solves) == 21


def test_smooth_matches_scipy_on_irregular_fibres(backend, rng):
    times, at = np.sort(rng.random(30)), np.linspace(0.1, 0.9, 7)
    data = np.where(rng.random((3, 30, 2)) < 0.3, np.nan, rng.normal(size=(3, 30, 2)))
    found = host(
        tlx.smooth(data, 1, tlx.Smooth(times, n_knots=3, bounds=(0, 1)), at=at)
    )
    for i, k in np.ndindex(3, 2):
        seen = ~np.isnan(data[i, :, k])
        spline = make_lsq_spline(
            times[seen], data[i, seen, k], [0] * 4 + [0.5] + [1] * 4
        )
        np.testing.assert_allclose(found[i, :, k], spline(at), atol=1e-8)


def test_monotone_smoothing_matches_scipy(rng):
    data, times = rng.normal(size=(4, 25)).cumsum(1), np.arange(25.0)
    data[0, 3:6] = np.nan
    basis = i_splines(times, np.linspace(0, 24, 5), 2, increasing=True)
    found = tlx.smooth(data, 1, tlx.Monotone(n_knots=5, non_negative=True))
    ordered = tlx.smooth(data, 1, tlx.Monotone(increasing=False))
    for row, curve, steps in zip(data, found, ordered, strict=True):
        seen = ~np.isnan(row)
        np.testing.assert_allclose(
            curve, basis @ peer_nnls(basis[seen], row[seen])[0], atol=1e-7
        )
        np.testing.assert_allclose(
            steps[seen], isotonic_regression(row[seen], increasing=False).x
        )


@pytest.mark.parametrize("missing", [0, 0.1])
@pytest.mark.parametrize("n_fibres", [3, 20])
def test_knot_scores_equal_leaving_each_cell_out(backend, rng, missing, n_fibres):
    data = np.where(
        rng.random((n_fibres, 14)) < missing, np.nan, rng.normal(5, size=(n_fibres, 14))
    )
    basis = np.column_stack(
        [np.vander(np.arange(14), 2), np.maximum(np.arange(14) - 6.5, 0)]
    )
    errors = []
    for row, cell in np.argwhere(~np.isnan(data)):
        rest = ~np.isnan(data[row]) & (np.arange(14) != cell)
        errors.append(
            data[row, cell]
            - basis[cell] @ np.linalg.lstsq(basis[rest], data[row, rest])[0]
        )
    assert tlx.knot_scores(data, 1, candidates=[3], degree=1) == pytest.approx(
        {3: np.mean(np.square(errors))}
    )


@pytest.mark.parametrize("kind", [tlx.Smooth, tlx.Monotone])
@pytest.mark.parametrize("n_knots", [3, None])
def test_times_may_be_shuffled_repeated_or_dates(rng, kind, n_knots):
    data = rng.random((4, 3, 12)) + np.sqrt(TIMES)
    order, options = np.argsort(TIMES), {"n_knots": n_knots} if n_knots else {}
    dates = pd.Timestamp("2020-03-01") + pd.to_timedelta(TIMES, "D")
    expected = tlx.parafac(
        data[..., order],
        1,
        constraints={2: kind(TIMES[order], **options)},
        random_state=0,
    )
    for times in (
        TIMES,
        list(TIMES),
        dates,
        pd.Series(dates.tz_localize("UTC")),
        list(dates.to_pydatetime()),
        dates - dates[1],
    ):
        fit = tlx.parafac(
            data, 1, constraints={2: kind(times, **options)}, random_state=0
        )
        np.testing.assert_allclose(
            fit.factors[2][order], expected.factors[2], atol=1e-5
        )
        np.testing.assert_allclose(
            fit.curves(2, times[:2]), fit.factors[2][:2], atol=1e-10
        )
    with pytest.raises(TypeError, match="holds numbers"):
        fit.curves(2, [1.5])


def test_undetermined_curves_are_never_silent(rng):
    data, gap = rng.normal(size=(3, 4, 12)), np.append(np.arange(6), np.arange(14, 20))
    with pytest.raises(ValueError, match="14 splines, but mode 2 has data at only 12"):
        tlx.parafac(data, 1, constraints={2: tlx.Smooth(n_knots=12)})
    with pytest.warns(UserWarning, match="knot span 6.33333 to 12.6667"):
        fit = tlx.parafac(
            data, 1, constraints={2: tlx.Smooth(gap, n_knots=4)}, random_state=0
        )
    with pytest.raises(ValueError, match="no data in the knot span"):
        tlx.smooth(data, 2, tlx.Smooth(gap, n_knots=8, degree=1))
    with pytest.warns(UserWarning, match="outside"):
        np.testing.assert_allclose(fit.curves(2, [25]), fit.factors[2][-1:])
    data[1, 2, 5:] = np.nan
    with pytest.warns(UserWarning, match=r"\[1, 2, :\].*wild"):
        tlx.smooth(data, 2, tlx.Smooth(n_knots=2))
    with pytest.raises(ValueError, match=r"\[1, 2, :\] have too few points"):
        tlx.smooth(data, 2, tlx.Smooth(n_knots=4))


@pytest.mark.parametrize(
    ("options", "word"),
    [
        ({"n_knots": 1}, "n_knots"),
        ({"n_knots": "many"}, "n_knots"),
        ({"degree": -1}, "degree"),
        ({"knots": "even"}, "knots"),
        ({"knots": [3, 1]}, "knots"),
        ({"bounds": (2, 1)}, "bounds"),
        ({"bounds": (1, 5)}, "bounds"),
        ({"times": [1, 2]}, "times"),
        ({"times": "abc"}, "times"),
        ({"times": [np.nan] * 8}, "times"),
        ({"times": [1] * 8}, "two different times"),
        ({"knots": [0, 3, 7], "n_knots": 5}, "n_knots"),
        ({"non_negative": "yes"}, "non_negative"),
    ],
    ids=str,
)
def test_bad_spline_options_are_named(options, word):
    with pytest.raises((ValueError, TypeError), match=word):
        tlx.smooth(np.ones((2, 8)), 1, tlx.Smooth(**options))
