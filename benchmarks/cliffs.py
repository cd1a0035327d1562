"""Calls that combine options, or have unusual shapes, each in a process of its own.

``--against`` names a checkout of another version, which then runs the same calls.
If the ``parafac2`` package is installed, which needs Python 3.13, it gets a row too.
"""

import argparse
import json
import os
import resource
import subprocess
import sys
from collections.abc import Callable
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
from common import hardware, print_table, timed
from scipy.sparse import csr_array, vstack
from tensorly.datasets import load_indian_pines

import tlextras as tlx

sys.path.append(str(Path(__file__).parents[1] / "tests"))
import datasets

POSITIVE = dict.fromkeys(range(3), tlx.NonNegative())
SEED = {"random_state": 0}


def cells(n_rows: int, width: int) -> list:
    """Return 20 sparse sets of log counts from 20 programmes, with 11% non-zeros."""
    rng, sets = np.random.default_rng(0), []
    loadings = rng.gamma(0.3, size=(20, width))
    for _ in range(20):
        rates = rng.gamma(0.5, size=(n_rows, 20)) * rng.uniform(0.3, 1.7, 20) @ loadings
        counts = csr_array(rng.poisson(rates * (0.125 / rates.mean())), dtype="float32")
        sets.append(counts.log1p())
    return sets


def sparse(n_rows: int, width: int, **options: Any) -> Callable:
    """Return PARAFAC2 of rank 20."""
    return partial(tlx.parafac2, cells(n_rows, width), 20, **SEED, **options)


def sparse_peer() -> Callable:
    """Return the same model by the ``parafac2`` package, at its defaults."""
    from anndata import AnnData
    from parafac2.parafac2 import parafac2_nd

    samples = {"condition_unique_idxs": np.arange(20).repeat(2000)}
    data = AnnData(vstack(cells(2000, 5000), format="csr"), samples)
    total = np.square(data.X.data).sum(dtype=float)
    return lambda: total * (1 - parafac2_nd(data, 20, **SEED)[1])


def spikes() -> Callable:
    """Return non-negative and smooth CP of every second trial."""
    rules = POSITIVE | {2: [tlx.NonNegative(), tlx.Smooth()]}
    counts = datasets.cockroach(0.05)[::2]
    return partial(tlx.parafac, counts, 3, constraints=rules, **SEED)


def weighted() -> Callable:
    """Return non-negative CP with offsets, and a weight for each level of mode 0."""
    rng = np.random.default_rng(0)
    factors = {mode: rng.random((size, 4)) for mode, size in enumerate((80, 50, 80))}
    made = tlx.simulate.cp(
        (80, 50, 80), 4, factors=factors, offsets=[0], noise=0.5, **SEED
    )
    options = {
        "offsets": [0],
        "cell_weights": rng.lognormal(0, 1.5, (80, 1, 1)),
        **SEED,
    }
    return partial(tlx.parafac, made.data, 4, constraints=POSITIVE, **options)


def unimodal() -> Callable:
    """Return PARAFAC2 of the tea data, with unimodal scores."""
    rules = {"scores": tlx.Unimodal(non_negative=True), "loadings": tlx.NonNegative()}
    return partial(tlx.parafac2, datasets.tea(), 3, constraints=rules, **SEED)


def press() -> Callable:
    """Return PRESS of SCA-P on the PANAS studies, for four ranks and five folds."""
    options = {"model": "p", "criteria": "press", "n_folds": 5, **SEED}
    sets = datasets.sets("panas_studies", complete=False)
    return lambda: tlx.selection.compare(tlx.sca, sets, range(3, 7), **options).best_fit


def growth(rank: int, resample: bool = False) -> Callable:
    """Return CP with mean curves of the children's growth, or its bootstrap."""
    data = datasets.child_growth()
    data = (data - data.mean(["id", "day"])) / data.std(["id", "day"])
    rules = {"day": tlx.Smooth(offsets=True)}
    fitter = partial(
        tlx.parafac, rank=rank, offsets=[(1, 2)], constraints=rules, **SEED
    )
    if resample:
        return lambda: tlx.selection.bootstrap(fitter, data, **SEED).fit
    return partial(fitter, data)


def unique() -> Callable:
    """Return the unique variances of 200 variables with five factors."""
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(1000, 5)) @ rng.normal(size=(5, 200))
    matrix = np.cov((rows + rng.normal(size=rows.shape) * rng.uniform(1, 2, 200)).T)

    def call() -> float:
        common = matrix - np.diag(tlx.unique_variances([matrix], 5)[0])
        return np.linalg.eigvalsh(common)[:-5].sum()

    return call


def many_sets() -> Callable:
    """Return SCA-T3 of 200 sets."""
    sets = list(tlx.simulate.sca([125] * 200, 150, (5, 5, 3), noise=0.5, **SEED).data)
    return partial(tlx.sca, sets, (5, 5, 3), **SEED)


def pines(function: Callable, rank: Any) -> Callable:
    """Return a default fit of Indian pines."""
    return partial(function, np.array(load_indian_pines().tensor, float), rank, **SEED)


def cube() -> Callable:
    """Return CP of rank 128, for 100 levels in each mode."""
    data = tlx.simulate.cp((100,) * 3, 128, noise=0.1, **SEED).data
    return partial(tlx.parafac, data, 128, **SEED)


CASES = {
    "sparse 2,000x5,000, one start": partial(sparse, 2000, 5000, n_starts=1),
    "sparse 2,000x5,000": partial(sparse, 2000, 5000),
    "sparse 200x5,000, one start": partial(sparse, 200, 5000, n_starts=1),
    "sparse 2,000x1,000": partial(sparse, 2000, 1000),
    "SCA-T3 of 200 sets": many_sets,
    "spikes, smooth and non-negative": spikes,
    "weights for one mode": weighted,
    "tea, unimodal PARAFAC2": unimodal,
    "PRESS of SCA-P": press,
    "growth, bootstrap of CP 2": partial(growth, 2, True),
    "growth, CP 3": partial(growth, 3),
    "growth, CP 4": partial(growth, 4),
    "unique variances of 200": unique,
    "Indian pines, CP 64": partial(pines, tlx.parafac, 64),
    "Indian pines, Tucker (60, 60, 30)": partial(pines, tlx.tucker, (60, 60, 30)),
    "cube, CP 128": cube,
}
if find_spec("parafac2"):
    CASES["sparse 2,000x5,000, the parafac2 package"] = sparse_peer


def measured(name: str) -> tuple[float, float, float]:
    """Return the seconds, the loss and this process's peak in GB."""
    seconds, found = timed(CASES[name]())
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    return seconds, float(getattr(found, "loss", found)), peak


def in_process(name: str, checkout: str) -> list[float]:
    """Measure a case with the package of some checkout."""
    command = [sys.executable, __file__, "--case", name]
    environment = os.environ | {"PYTHONPATH": checkout}
    return json.loads(subprocess.check_output(command, env=environment))


def row(name: str, against: str | None) -> list:
    """Return our figures, and the other version's seconds and ratios."""
    seconds, loss, peak = in_process(name, str(Path(__file__).parents[1]))
    own = [name, f"{seconds:.2f}", f"{peak:.2f}", f"{loss:.7g}"]
    if against is None:
        return own
    if name == "sparse 2,000x5,000":  # which can take an earlier version half an hour
        return own + [""] * 4
    before, its_loss, its_peak = in_process(name, against)
    ratios = f"{before / seconds:.1f}", f"{loss / its_loss:.5f}"
    return [*own, f"{before:.2f}", f"{its_peak:.2f}", *ratios]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--against")
    parser.add_argument("--only", default="", help="a part of the names of some cases")
    parser.add_argument("--case", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.case:
        print(json.dumps(measured(options.case)))
        sys.exit()
    print(hardware())
    header = ["call", "s", "peak (GB)", "loss"]
    if options.against:
        header += ["other s", "other peak (GB)", "times sooner", "loss / other's"]
    names = [name for name in CASES if options.only in name]
    print_table(header, (row(name, options.against) for name in names))
