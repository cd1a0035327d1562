"""What default calls ask of a GPU, counted on an emulated one. It needs PyTorch.

A launch takes about 10 microseconds, so a call can gain from a GPU only if NumPy needs
well over a second for each 100,000 of them.
"""

import sys
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import device_data as data
import numpy as np
from common import hardware, print_table, timed
from device_data import NON_NEGATIVE
from spike_data import spikes
from tensorly.datasets import load_covid19_serology, load_IL2data, load_kinetic

import tlextras as tlx

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from emulator import emulated

HEADER = ["data", "call", "NumPy (s)", "launches", "per NumPy second", "read back"]
HEADER += ["on the host", "loss / NumPy's"]


def kinetic() -> np.ndarray:
    """Return fluorescence during reactions, with NaN in the missing cells."""
    found = load_kinetic()
    return np.float32(np.where(found.missing_values_position, np.nan, found.tensor))


def il2() -> np.ndarray:
    """Return the responses of immune cells."""
    return np.float32(load_IL2data().tensor)


def serology() -> list[np.ndarray]:
    """Return a set for each group of patients."""
    found = load_covid19_serology()
    groups = np.array(found.ticks[0])
    return [np.float32(found.tensor[groups == name, 0]) for name in np.unique(groups)]


def small_arrays() -> list[np.ndarray]:
    """Return a hundred arrays of noise."""
    return list(np.random.default_rng(0).random((100, 10, 10, 10), np.float32))


def counts() -> np.ndarray:
    """Return spike counts."""
    return np.float32(spikes(0.3, 0)[0])


def calls() -> Iterator[tuple[str, Callable, str, Callable]]:
    """Yield some data's name and their maker, and a call's name and that call."""

    def seeded(function: Callable, rank: Any, **options: Any) -> Callable:
        return partial(function, rank=rank, random_state=0, **options)

    cp, tucker = partial(seeded, tlx.parafac), partial(seeded, tlx.tucker)
    source = "Indian pines", data.pines
    for rank in (5, 20):
        yield *source, f"CP {rank}", cp(rank)
    yield *source, "non-negative CP 8", cp(8, constraints=NON_NEGATIVE)
    yield *source, "Tucker (60, 60, 30)", tucker((60, 60, 30))
    yield "kinetic", kinetic, "CP 4", cp(4)
    yield "kinetic", kinetic, "CP 3, offsets", cp(3, offsets=[1])
    yield "IL-2", il2, "Tucker 2, offsets", tucker(2, offsets=[3])
    yield "serology", serology, "SCA-T3 (3, 3, 2)", seeded(tlx.sca, (3, 3, 2))

    source = "300x150x400", partial(data.mixtures, (300, 150, 400), 10)
    call = cp(10, offsets=[0], constraints=NON_NEGATIVE)
    yield *source, "non-negative CP 10, offsets", call
    smooth = NON_NEGATIVE | {1: [tlx.Smooth(), tlx.NonNegative()]}
    yield *source, "the same, smooth", partial(call, constraints=smooth)
    call = partial(tlx.fit_each, tucker(3))
    yield "100 arrays of 10^3", small_arrays, "fit_each of Tucker 3", call
    rules = dict.fromkeys(["scores", "loadings", "set_weights"], tlx.NonNegative())
    source = "50 sets of 100x30", partial(data.chromatograms, 50)
    yield *source, "non-negative PARAFAC2 4", seeded(tlx.parafac2, 4, constraints=rules)
    source = "200 sets of 125x150", partial(data.sets, 200, 125, 150, (5, 5, 3))
    yield *source, "SCA-T3 (5, 5, 3)", seeded(tlx.sca, (5, 5, 3))

    call = seeded(tlx.poisson_parafac, 4, offsets=[0])
    yield "80x50x80 counts", counts, "Poisson CP 4", call
    smooth = {1: tlx.Smooth()}
    yield (
        "80x50x80 counts",
        counts,
        "the same, smooth",
        partial(call, constraints=smooth),
    )

    for name, missing in (("600x400x500", 0), ("the same, 30% missing", 0.3)):
        make = partial(data.mixtures, (600, 400, 500), missing=missing)
        yield name, partial(make, 20), "CP 20", cp(20)
        call = cp(12, constraints=NON_NEGATIVE)
        yield name, partial(make, 12), "non-negative CP 12", call


def loss_of(result: Any) -> float:
    """Return that of a fit, or the sum over a list."""
    return float(np.sum(data.each(lambda fit: fit.loss, result)))


def measure(make: Callable, call: Callable) -> list[str]:
    """Time a call on NumPy, and count it on the emulated device."""
    arrays = make()
    seconds, expected = timed(partial(call, arrays))
    with emulated("cuda") as device:  # a first call imports parts of PyTorch
        tlx.parafac(device.tensor(small_arrays()[0]), 1)
    with emulated("cuda") as device:
        there = data.each(device.tensor, arrays)
        device.uploads, device.seconds = 0, 0.0
        emulated_seconds, found = timed(partial(call, there))
    return [
        f"{seconds:.2f}",
        f"{device.launches:,}",
        f"{round(device.launches / seconds, -1):,.0f}",
        f"{device.cells_read / sum(map(np.size, arrays)):.0%}",
        f"{1 - device.seconds / emulated_seconds:.0%}",
        f"{loss_of(found) / loss_of(expected):.4f}",
    ]


def rows() -> Iterator[list[str]]:
    """Measure each row in a process of its own."""
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
        for source, make, name, call in calls():
            yield [source, name, *pool.submit(measure, make, call).result()]


if __name__ == "__main__":
    print(hardware())
    print_table(HEADER, rows())
