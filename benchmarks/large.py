"""Data larger than memory, and sparse data. Each fit has a process of its own.

It needs Linux, and 5 GB in the folder for temporary files.
"""

import io
import re
import resource
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import redirect_stderr, redirect_stdout
from multiprocessing import get_context
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
from common import arguments, hardware, print_table, quietly
from scipy.sparse import coo_array

import tlextras as tlx

CAP, RANK, SIDE = 10**9, 5, 500  # bytes that a fit of blocks may allocate
SPARSE_SHAPE = (3000, 2000, 500)


def alone(function: Callable, *given: Any) -> Any:
    """Call a function in a new process."""
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(function, *given).result()


def peak_megabytes() -> int:
    """Return the most memory that this process has held, with all its imports."""
    return (
        int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0])
        * 1024
        // 10**6
    )


def write_store(path: str, length: int) -> None:
    """Write positive components, offsets and noise, in blocks of 8 MB."""
    import dask.array as da

    rng, shape = np.random.default_rng(0), (length, SIDE, SIDE)
    rest = np.einsum("jr,kr->rjk", *rng.random((2, SIDE, RANK)))
    parts = da.from_array(rng.random((length, RANK)), (100, -1))
    model = sum(
        parts[:, r, None, None] * da.from_array(rest[r], 100) for r in range(RANK)
    )
    noise = da.random.default_rng(0).normal(0, 0.1, shape, chunks=100)
    (model + 5 * rng.random((SIDE, 1)) + noise).to_zarr(path)


def fit_store(path: str) -> tuple[float, int, int, float]:
    """Return the seconds, the passes, the peak and the mean squared residual."""
    import dask.array as da

    resource.setrlimit(resource.RLIMIT_DATA, (CAP, CAP))
    data, start = da.from_zarr(path), time.perf_counter()
    with redirect_stderr(io.StringIO()) as shown:
        fit = tlx.parafac(data, RANK, offsets=[1], random_state=0, verbose=True)
    passes = int(re.findall(r"over the data: (\d+)", shown.getvalue())[-1])
    return time.perf_counter() - start, passes, peak_megabytes(), fit.loss / data.size


def stores(shrink: int) -> Iterator[list]:
    """Yield a row for each size of store."""
    first = None
    for length in (200 // shrink, 800 // shrink, 2000 // shrink):
        with TemporaryDirectory() as folder:
            alone(write_store, f"{folder}/x.zarr", length)
            seconds, passes, peak, error = alone(fit_store, f"{folder}/x.zarr")
        first, size = first or seconds, f"{8e-9 * length * SIDE**2:.1f}"
        yield [
            size,
            f"{seconds:.1f}",
            f"{seconds / first:.1f}",
            passes,
            peak,
            f"{error**0.5:.4f}",
        ]


def events(count: int) -> coo_array:
    """Count events from a few sources, each with skewed levels, until enough cells."""
    rng = np.random.default_rng(0)
    weights = [rng.lognormal(0, 1.5, (RANK, size)) for size in SPARSE_SHAPE]
    coords = [
        np.concatenate([rng.choice(len(p), count // 4, p=p / p.sum()) for p in each])
        for each in weights
    ]
    array = coo_array((np.ones(len(coords[0])), coords), SPARSE_SHAPE)
    array.sum_duplicates()
    kept = np.sort(rng.permutation(array.nnz)[:count])
    return coo_array((array.data[kept], [at[kept] for at in array.coords]), array.shape)


def fit_ours(count: int, n_starts: int) -> tuple[float, float, int]:
    """Return the seconds, the loss in percent, and the peak."""
    array, start = events(count), time.perf_counter()
    fit = quietly(tlx.parafac, array, RANK, n_starts=n_starts, random_state=0)
    return time.perf_counter() - start, 100 - fit.fit_percent, peak_megabytes()


def fit_peer(count: int, n_starts: int, tol: float) -> tuple[float, float, int]:
    """Return the same for pyttb's ``cp_als``."""
    import pyttb

    array, fits = events(count), []
    tensor = pyttb.sptensor(
        np.transpose(array.coords), array.data[:, None], array.shape
    )
    start = time.perf_counter()
    for seed in range(n_starts):
        np.random.seed(seed)  # noqa: NPY002 (pyttb draws from the global state)
        with redirect_stdout(None):
            fits.append(pyttb.cp_als(tensor, RANK, stoptol=tol, printitn=0)[2]["fit"])
    return time.perf_counter() - start, 100 * (1 - max(fits)) ** 2, peak_megabytes()


def sparse(count: int) -> Iterator[list]:
    """Yield a row for each library and number of starts."""
    for n_starts in (1, 10):
        own = alone(fit_ours, count, n_starts)
        sides = {"tlextras": own}
        for tol in (1e-4, 1e-8):
            sides[f"pyttb, stoptol={tol:g}"] = alone(fit_peer, count, n_starts, tol)
        for name, (seconds, loss, peak) in sides.items():
            yield [
                n_starts,
                name,
                f"{seconds:.1f}",
                f"{seconds / own[0]:.1f}",
                f"{loss:.5f}",
                peak,
            ]


if __name__ == "__main__":
    options = arguments(__doc__, shrink=1, cells=10**6)
    print(hardware())
    header = ["store (GB)", "s", "ratio", "passes", "peak (MB)", "residual SD"]
    print_table(header, stores(options.shrink))
    header = ["starts", "library", "s", "ratio", "loss (%)", "peak (MB)"]
    print_table(header, sparse(options.cells))
