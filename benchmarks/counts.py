"""Poisson CP: the recovery of rates and ranks, a race with pyttb, and its scaling."""

import time
from collections.abc import Iterator
from contextlib import redirect_stdout
from functools import partial
from typing import Any

import numpy as np
from common import arguments, hardware, in_parallel, print_table, timed
from scipy.sparse import coo_array
from scipy.special import kl_div
from spike_data import RANK, spikes

import tlextras as tlx

LEVELS = 0.05, 0.3, 2
OPTIONS = {"rank": RANK, "offsets": [0], "random_state": 0}
FITTERS = (
    partial(tlx.parafac, **OPTIONS),
    partial(
        tlx.parafac, constraints=dict.fromkeys(range(3), tlx.NonNegative()), **OPTIONS
    ),
    partial(tlx.poisson_parafac, **OPTIONS),
    partial(tlx.poisson_parafac, constraints={1: tlx.Smooth()}, **OPTIONS),
)


def errors(level: float, seed: int) -> list[float]:
    """Return each fitter's relative error of the rates."""
    counts, rates = spikes(level, seed)
    misses = [np.linalg.norm(fitter(counts).to_tensor() - rates) for fitter in FITTERS]
    return [each / np.linalg.norm(rates) for each in misses]


def recovery_rows(count: int, n_jobs: int) -> Iterator[list]:
    """Yield the mean errors, and the worst ratios among the data sets."""
    for level in LEVELS:
        found = in_parallel(errors, [(level, seed) for seed in range(count)], n_jobs)
        ratios = found[:, 2] / found[:, 0], found[:, 2] / found[:, 1]
        worst = (f"{each.max():.2f}" for each in (*ratios, found[:, 3] / found[:, 2]))
        yield [level, *(f"{each:.3f}" for each in found.mean(0)), *worst]


def chosen_rank(seed: int) -> int:
    """Return the rank with the lowest held-out deviance, at 0.3 spikes a bin."""
    options = {"offsets": [0], "n_folds": 5, "n_starts": 3, "tol": 1e-6}
    compare = partial(tlx.selection.compare, criteria="press", random_state=seed)
    counts = spikes(0.3, seed)[0]
    return compare(tlx.poisson_parafac, counts, range(2, 7), **options).best_rank


def peer(counts: Any, algorithm: str, n_starts: int) -> tuple[float, float]:
    """Return the seconds and the lowest deviance of ``cp_apr``, at its defaults."""
    import pyttb

    is_sparse = isinstance(counts, coo_array)
    if is_sparse:
        cells = np.transpose(counts.coords), 1.0 * counts.data[:, None]
        tensor, counts = pyttb.sptensor(*cells, counts.shape), counts.toarray()
    else:
        tensor = pyttb.tensor(1.0 * counts)
    models, start = [], time.perf_counter()
    for seed in range(n_starts):
        np.random.seed(seed)  # noqa: NPY002 (pyttb draws from the global state)
        with redirect_stdout(None):
            models.append(pyttb.cp_apr(tensor, RANK + 1, algorithm, printitn=0)[0])
    seconds = time.perf_counter() - start
    return seconds, min(2 * kl_div(counts, each.double()).sum() for each in models)


def race_rows(n_starts: int) -> Iterator[list]:
    """Fit one more component in place of the baselines, which pyttb lacks."""
    dense = spikes(0.3, 0, (40, 25, 40))[0]
    sparse = coo_array(spikes(0.05, 0, (60, 40, 60))[0])
    for name, counts in (("dense, 40x25x40", dense), ("sparse, 60x40x60", sparse)):
        options = {"n_starts": n_starts, "random_state": 0}
        ours, fit = timed(partial(tlx.poisson_parafac, counts, RANK + 1, **options))
        for algorithm in ("mu", "pdnr"):
            theirs, deviance = timed(partial(peer, counts, algorithm, n_starts))[1]
            times = f"{theirs:.1f}", f"{ours:.2f}", f"{theirs / ours:.0f}"
            yield [name, algorithm, *times, f"{deviance:.2f}", f"{fit.loss:.2f}"]


def scaling_rows() -> Iterator[list]:
    """Take 50 sweeps of events in an array of 3000 x 2000 x 500."""
    rng, shape = np.random.default_rng(0), (3000, 2000, 500)
    for count in (20_000, 200_000, 2_000_000):
        places = tuple((size * rng.random(count) ** 2).astype(int) for size in shape)
        events = coo_array((np.ones(count), places), shape)
        options = {"n_starts": 1, "n_iter_max": 50, "tol": 0, **OPTIONS}
        yield [
            f"{count:,}",
            f"{timed(partial(tlx.poisson_parafac, events, **options))[0]:.2f}",
        ]


if __name__ == "__main__":
    given = arguments(__doc__, table=0, problems=10, starts=2, jobs=1)
    print(hardware())
    if given.table in (0, 1):
        header = ["spikes a bin", "least squares", "non-negative", "Poisson", "smooth"]
        header += ["Poisson / least squares", "/ non-negative", "smooth / Poisson"]
        print_table(header, recovery_rows(given.problems, given.jobs))
    if given.table in (0, 2):
        seeds = [(seed,) for seed in range(given.problems)]
        print(f"\nOf rank {RANK}:", in_parallel(chosen_rank, seeds, given.jobs))
    if given.table in (0, 3):
        header = ["counts", "algorithm", "pyttb (s)", "ours (s)", "ratio"]
        print_table([*header, "its deviance", "ours"], race_rows(given.starts))
    if given.table in (0, 4):
        print_table(["events", "s"], scaling_rows())
