"""What default calls recover under the conditions of real data.

The designs are in `tests/untidy.py`, where a quick part of them is tested.
"""

import sys
from pathlib import Path

import numpy as np
from common import arguments, in_parallel, print_table

import tlextras as tlx

sys.path.append(str(Path(__file__).parents[1] / "tests"))
import untidy

SIZES = {"30^3": (30, 30, 30), "100 x 90 x 80": (100, 90, 80)}


def outcomes(cell: untidy.Curves, seed: int) -> list[untidy.Outcome]:
    """Fit with the default spline, with none, and with each fixed number of knots."""
    fixed = [tlx.Smooth(n_knots=count) for count in untidy.FIXED_KNOTS]
    return [cell.outcome(seed, spline) for spline in (tlx.Smooth(), None, *fixed)]


def ratios(cell: untidy.Curves) -> list[float]:
    """Return the default's median errors over those of its rivals, and its marks."""
    cases = [(cell, seed) for seed in range(options.seeds)]
    found = in_parallel(outcomes, cases, options.jobs)
    medians = np.median(found[..., :3], axis=0)
    plain, fixed = medians[0] / medians[1], medians[0] / medians[2:].min(0)
    numbers = [plain[0], fixed[0], plain[1], medians[0, 2]]
    observed, _, everywhere, _, marked = found[:, 0].T
    wild = everywhere > 0.5 + 2 * observed
    if options.cells:
        print(tuple(cell), np.round(numbers, 2).tolist(), file=sys.stderr)
    return [*numbers, wild.sum(), (wild & (marked > 0)).sum()]


def smoothing_rows() -> list[list]:
    """Return the worst cell's ratios for each pattern of visits or of times."""

    def row_of(cell: untidy.Curves) -> str:
        return cell.visits if cell.spacing == "even" else f"times: {cell.spacing}"

    rows, cells = [], untidy.curve_cells()
    for name in dict.fromkeys(map(row_of, cells)):
        found = np.array([ratios(cell) for cell in cells if row_of(cell) == name])
        plain, fixed, curves, everywhere = found[:, :4].max(0)
        wild, marked = found[:, 4:].sum(0)
        numbers = (f"{each:.2f}" for each in (plain, fixed, curves, everywhere))
        rows.append([name, len(found), *numbers, f"{marked:.0f} of {wild:.0f}"])
    return rows


def weak_row(kind: str) -> list:
    """Count the problems of each size in which the weak component is found."""
    counts = []
    for shape in SIZES.values():
        total = options.problems if kind == "CP" else options.problems // 5
        cases = [(kind, shape, seed) for seed in range(total)]
        found = in_parallel(untidy.finds_weak_component, cases, options.jobs)
        counts.append(f"{found.sum()} of {total}")
    return [kind, *counts]


def set_row(name: str) -> list:
    """Return the percentage of intervals that tell a set from the mean set."""
    cases = []
    for seed in range(options.seeds):
        sets = untidy.distinct_sets(seed)
        cases.append(
            (sets if name == "differ" else untidy.dealt_at_random(sets, seed), seed)
        )
    shares = in_parallel(untidy.share_told_apart, cases, options.jobs)
    return [name, f"{100 * shares.mean():.0f}"]


if __name__ == "__main__":
    defaults = {"seeds": 5, "problems": 100, "jobs": -1, "cells": 0, "table": 0}
    options = arguments(
        f"{__doc__} --table 1 to 3 makes one; --cells 1 lists all.", **defaults
    )
    if options.table in (0, 1):
        header = ["design", "conditions", "observed / plain", "observed / fixed knots"]
        header += ["curves / plain", "all cells", "wild fits marked"]
        print_table(header, smoothing_rows())
    if options.table in (0, 2):
        print_table(["kind", *SIZES], map(weak_row, untidy.WEAK_KINDS))
    if options.table in (0, 3):
        names = "dealt at random", "differ"
        print_table(["sets", "intervals without the mean (%)"], map(set_row, names))
