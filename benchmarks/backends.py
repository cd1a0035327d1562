"""The same fits on NumPy, PyTorch and JAX, on a CPU."""

import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import product
from multiprocessing import get_context

import jax
import numpy as np
import tensorly as tl
import torch
from common import timed

import tlextras as tlx

HEADER = ["work", "call", "NumPy (s)", "PyTorch / NumPy", "JAX / NumPy"]
HEADER += ["JAX compiling (s)"]
SWEEPS = {"n_starts": 1, "n_iter_max": 50, "tol": 0}
CALLS = {  # the precision, the options of the fit, and host_cells
    "default": ("float64", {}, None),
    "default, float32": ("float32", {}, None),
    "50 sweeps": ("float64", SWEEPS, None),
    "default, host_cells=0": ("float64", {}, 0),
    "50 sweeps, host_cells=0": ("float64", SWEEPS, 0),
}
LARGE = ["default", "default, float32", "50 sweeps"]
SMALL = ["default", "default, host_cells=0", "50 sweeps, host_cells=0"]
NOISY = {"noise": 0.1, "random_state": 0}

Problem = tuple[Callable, np.ndarray]


def cp_with_offsets(size: int, missing: float = 0.0) -> Problem:
    """Return CP of rank 5, and a cube with a share of missing cells."""
    data = tlx.simulate.cp((size,) * 3, 5, offsets=[1], **NOISY).data
    data[np.random.default_rng(0).random(data.shape) < missing] = np.nan
    return partial(tlx.parafac, rank=5, offsets=[1]), data


def tucker(size: int) -> Problem:
    """Return Tucker3 of rank 5, and a cube."""
    data = tlx.simulate.tucker((size,) * 3, (5, 5, 5), **NOISY).data
    return partial(tlx.tucker, rank=5), data


def monotone_cp(size: int) -> Problem:
    """Return CP with two growth curves, and a cube."""
    factors = {2: tlx.simulate.growth_curves(size, 2)}
    data = tlx.simulate.cp((size,) * 3, 2, factors=factors, **NOISY).data
    return partial(tlx.parafac, rank=2, constraints={2: tlx.Monotone(n_knots=8)}), data


def sca_t3(n_sets: int, n_rows: int, width: int) -> Problem:
    """Return SCA-T3 of rank (4, 4, 3), and sets of one size."""
    sets = tlx.simulate.sca([n_rows] * n_sets, width, (4, 4, 3), **NOISY).data
    return partial(tlx.sca, rank=(4, 4, 3)), np.array(sets)


def problems(quick: bool) -> Iterator[tuple[str, Callable[[], Problem], list[str]]]:
    """Yield the name, the maker and the calls of small problems, then of large ones."""
    large, count = (100, 30) if quick else (250, 100)
    for size, calls in ((30, SMALL), (large, LARGE)):
        yield f"CP with offsets, {size}^3", partial(cp_with_offsets, size), calls
        yield f"Tucker, {size}^3", partial(tucker, size), calls
        yield f"monotone CP, {size}^3", partial(monotone_cp, size), calls
        if calls is SMALL:
            yield "SCA-T3, 5 sets of 50x10", partial(sca_t3, 5, 50, 10), calls
    name = f"CP with offsets, {large}^3, a tenth missing"
    yield name, partial(cp_with_offsets, large, 0.1), ["default"]
    for n, n_rows, call in ((count, 2000, "default"), (10 * count, 200, "50 sweeps")):
        yield f"SCA-T3, {n} sets of {n_rows}x50", partial(sca_t3, n, n_rows, 50), [call]


def measure(make: Callable[[], Problem], call: str, repeats: int) -> list:
    """Return NumPy's seconds, the others' ratios to them, and the time to compile."""
    jax.config.update("jax_enable_x64", True)
    (fitter, data), (dtype, options, host_cells) = make(), CALLS[call]
    data = data.astype(dtype)
    given = {
        "numpy": data,
        "pytorch": torch.from_numpy(data.copy()),
        "jax": jax.device_put(data, jax.devices("cpu")[0]),
    }
    seconds = {backend: [] for backend in given}
    # The three alternate, so that a slow spell of the machine meets them all.
    for repeat, backend in product(range(3 * repeats + 1), given):
        if repeat > repeats and min(seconds["numpy"]) > 2:
            break  # only short fits need many repeats
        with tl.backend_context(backend), tlx.config_context(host_cells=host_cells):
            run = partial(fitter, given[backend], random_state=0, **options)
            time.sleep(0.2)  # the last library's threads still spin
            seconds[backend].append(timed(run)[0])
    base, *others = (np.median(each[1:]) for each in seconds.values())
    compiling = max(0, seconds["jax"][0] - others[1])
    ratios = (f"{each / base:.2f}" for each in others)
    return [f"{base:.3f}", *ratios, f"{compiling:.0f}"]


def rows(quick: bool, repeats: int) -> Iterator[list]:
    """Measure each row in a process of its own."""
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
        for name, make, calls in problems(quick):
            for call in calls:
                found = pool.submit(measure, make, call, repeats).result()
                yield [name, call, *found]
