"""The float32 data of `gpu.py` and `launches.py`, and how they reach a device."""

from collections.abc import Callable
from typing import Any

import numpy as np
from tensorly.datasets import load_indian_pines

import tlextras as tlx

NON_NEGATIVE = dict.fromkeys(range(3), tlx.NonNegative())


def _bells(size: int, centres: np.ndarray, width: float) -> np.ndarray:
    distances = np.linspace(0, 1, size)[:, None] - centres
    return np.exp(-((distances / width) ** 2))


def mixtures(
    shape: tuple[int, int, int], rank: int, missing: float = 0.0, baseline: float = 0.0
) -> np.ndarray:
    """Return non-negative CP with bells in mode 1, of which a fifth is noise.

    It is made slab by slab, so that an array of gigabytes needs no second one.
    """
    rng = np.random.default_rng(0)
    amounts, spectra = (rng.gamma(0.7, size=(n, rank)) for n in (shape[0], shape[2]))
    profiles = _bells(shape[1], np.linspace(0.1, 0.9, rank), 0.1)
    array = np.empty(shape, np.float32)
    for slab, amount in zip(array, amounts, strict=True):
        np.matmul((profiles * amount).astype("f"), spectra.T.astype("f"), out=slab)
    spread = float(array[:: 1 + len(array) // 20].std())
    for slab in array:
        slab += spread / 2 * rng.standard_normal(slab.shape, np.float32)
        slab += baseline * spread * rng.random()
        if missing:
            slab[rng.random(slab.shape, np.float32) < missing] = np.nan
    return array


def chromatograms(count: int) -> list[np.ndarray]:
    """Return sets of 100 scans and 30 channels, whose four peaks shift together."""
    rng, found = np.random.default_rng(0), []
    spectra = rng.random((4, 30)) ** 3
    for shift in rng.uniform(-0.06, 0.06, count):
        peaks = _bells(100, np.linspace(0.3, 0.69, 4) + shift, 0.06)
        run = peaks * rng.uniform(0.3, 1, 4) @ spectra
        found.append(np.float32(run + rng.normal(0, 0.03, run.shape)))
    return found


def sets(count: int, rows: int, columns: int, rank: tuple) -> list[np.ndarray]:
    """Return sets from SCA-T3, of which half is noise."""
    made = tlx.simulate.sca([rows] * count, columns, rank, noise=0.5, random_state=0)
    return [np.float32(each) for each in made.data]


def pines() -> np.ndarray:
    """Return the hyperspectral image Indian pines, 145 x 145 x 200."""
    return np.ascontiguousarray(load_indian_pines().tensor, np.float32)


def each(function: Callable, data: Any) -> Any:
    """Apply a function to an array, or to each of a list."""
    if isinstance(data, list):
        return [function(array) for array in data]
    return function(data)
