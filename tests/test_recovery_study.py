"""A seeded, quick part of `benchmarks/recovery.py`."""

import numpy as np
import pytest

import tlextras as tlx
import untidy
from untidy import Curves

pytestmark = [
    pytest.mark.filterwarnings("ignore::tlextras.DegeneracyWarning"),
    pytest.mark.filterwarnings("ignore::tlextras.ConvergenceWarning"),
    pytest.mark.filterwarnings("ignore:.*no data in the knot span"),
]


@pytest.mark.parametrize(
    "cell",
    [
        Curves("broad", 1.5),
        Curves("peak", 0.5, fibres=(8, 3)),
        Curves("peak", 0.03, n_times=30),
        Curves("bells", 0.03, "dropouts"),
        Curves("peak", 0.5, "late entries"),
        Curves("bells", 0.03, "8 visits"),
        Curves(visits="15 visits", model="weights"),
        Curves(model="unequal components"),
        Curves("peak", 0.03, n_times=40, spacing="log-spaced"),
        Curves("bells", 0.5, "15 visits", n_times=40, spacing="by day"),
    ],
    ids=lambda cell: "-".join(map(str, cell)),
)
@pytest.mark.long
def test_the_default_rivals_no_spline_and_the_best_knots(cell):
    fixed = [tlx.Smooth(n_knots=count) for count in untidy.FIXED_KNOTS]
    default, plain, *others = (
        np.median([cell.outcome(seed, spline).observed for seed in range(3)])
        for spline in (tlx.Smooth(), None, *fixed)
    )
    assert default <= 1.05 * plain and default <= 1.25 * min(others)


@pytest.mark.parametrize("kind", untidy.WEAK_KINDS)
@pytest.mark.long
def test_weak_components_are_found(kind):
    seeds = range(12 if kind == "CP" else 3)
    assert all(untidy.finds_weak_component(kind, (30, 30, 30), s) for s in seeds)


@pytest.mark.parametrize("kind", ["CP", "float32", "offsets"])
def test_weak_components_of_large_arrays_are_found(kind):
    assert all(untidy.finds_weak_component(kind, (100, 90, 80), s) for s in range(2))


@pytest.mark.long
def test_intervals_tell_sets_apart_only_if_they_differ():
    sets = untidy.distinct_sets(0)
    assert untidy.share_told_apart(sets, 0, 40) > 0.5
    assert untidy.share_told_apart(untidy.dealt_at_random(sets, 0), 0, 40) < 0.13
