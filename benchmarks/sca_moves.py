"""Switch off each move of SCA's global search in turn, and count the minima missed.

A noisy problem is missed if its loss is over 0.01% above the lowest of any search. An
exact one is missed below 99.99% of fit.
"""

import sys
from contextlib import nullcontext
from copy import deepcopy
from functools import partial
from pathlib import Path
from unittest.mock import patch

import numpy as np
from common import arguments, hardware, in_parallel, print_table, timed
from sca_designs import CORES, DESIGNS, MOOD_ROWS

import tlextras as tlx
from tlextras.search.sca.global_search import GlobalSearch

sys.path.append(str(Path(__file__).parents[1] / "tests"))
import datasets

# Each move's method, and what stands in for it.
MOVES = {
    "none": None,
    "extra score components": ("extra", 0),
    "annealing": ("annealed", lambda self, runs, schedule: runs),
    "each set's own weights": ("reweighted", lambda self, runs: runs),
    "perturbed copies": ("perturbed_copies", lambda self, ranked: deepcopy(ranked[:1])),
    "sign changes": ("with_each_sign_changed", lambda self, run: []),
    "restarts": ("by_restarts", lambda self, found: iter(())),
}


def exact(seed: int) -> tuple[list, dict]:
    """Return a problem of the paper's hardest design, or one of another shape."""
    if seed % 4 == 0:
        equation, rows, width = DESIGNS[3]
        core = CORES[equation]
        made = tlx.simulate.sca(rows, width, core.shape, core=core, random_state=seed)
        return made.data, {"rank": core.shape}
    model, rank = (("t3", (4, 3, 3)), ("t3", (3, 2, 2)), ("pf2", 4))[seed % 4 - 1]
    made = tlx.simulate.sca(MOOD_ROWS, 10, rank, model=model, random_state=seed)
    return made.data, {"rank": rank, "model": model}


def noisy(seed: int) -> tuple[list, dict]:
    """Return a model of the students' mood, or of a few sets under a mask."""
    if seed % 4 == 3:
        made = tlx.simulate.sca(
            [40] * 5, 10, 4, model="pf2", noise=0.3, random_state=seed
        )
        return made.data, {"rank": 4, "model": "pf2"}
    model, rank = (("t3", (3, 3, 2)), ("t3", (4, 3, 3)), ("pf2", 3))[seed % 4]
    return datasets.sets("student_mood"), {"rank": rank, "model": model, "scale": True}


def solve(move: str, is_exact: bool, seed: int) -> tuple[float, float]:
    """Return the seconds, and the share that is not explained."""
    data, options = (exact if is_exact else noisy)(seed)
    change = MOVES[move]
    with patch.object(GlobalSearch, *change) if change else nullcontext():
        seconds, fit = timed(partial(tlx.sca, data, random_state=seed, **options))
    return seconds, 1 - fit.fit_percent / 100


if __name__ == "__main__":
    given = arguments(__doc__, problems=40, jobs=1)
    print(f"{hardware()}. Each column has {given.problems} problems.")
    columns = []
    for is_exact in (True, False):
        cases = [(m, is_exact, seed) for m in MOVES for seed in range(given.problems)]
        found = in_parallel(solve, cases, given.jobs).reshape(len(MOVES), -1, 2)
        seconds, losses = found.transpose(2, 0, 1)
        limit = 1e-4 if is_exact else losses.min(0) * (1 + 1e-4)
        columns += [(losses > limit).sum(1), np.round(seconds.mean(1), 2)]
    header = ["switched off", "exact: missed", "s", "noisy: missed", "s"]
    print_table(header, zip(MOVES, *columns, strict=True))
