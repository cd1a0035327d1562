"""The same fits on NumPy, PyTorch and JAX."""

import time
from collections.abc import Callable, Iterator
from functools import partial
from itertools import product

import jax
import numpy as np
import tensorly as tl
import torch
from common import timed

import tlextras as tlx

HEADER = ["work", "call", "NumPy (s)", "PyTorch / NumPy", "JAX / NumPy"]
HEADER += ["JAX compiling (s)"]
CALLS = {
    "default": ("float64", {}),
    "default, float32": ("float32", {}),
    "50 sweeps": ("float64", {"n_starts": 1, "n_iter_max": 50, "tol": 0}),
}


def problems(quick: bool) -> Iterator[tuple[str, Callable, np.ndarray, list]]:
    """Yield (name, fitter, data, calls): a small problem, and large ones."""
    size, count = (100, 30) if quick else (250, 100)
    options, shape = {"noise": 0.1, "random_state": 0}, (size,) * 3
    cp = partial(tlx.parafac, rank=5, offsets=[1])
    for each in (30, size):
        data = tlx.simulate.cp((each,) * 3, 5, offsets=[1], **options).data
        yield f"CP with offsets, {each}^3", cp, data, [*CALLS]
    gaps = np.random.default_rng(0).random(shape) < 0.1
    yield "the same, a tenth missing", cp, np.where(gaps, np.nan, data), ["default"]
    data = tlx.simulate.tucker(shape, (5, 5, 5), **options).data
    yield f"Tucker, {size}^3", partial(tlx.tucker, rank=5), data, [*CALLS]
    factors = {2: tlx.simulate.growth_curves(size, 2)}
    yield (
        f"monotone CP, {size}^3",
        partial(tlx.parafac, rank=2, constraints={2: tlx.Monotone(n_knots=8)}),
        tlx.simulate.cp(shape, 2, factors=factors, **options).data,
        [*CALLS],
    )
    t3 = partial(tlx.sca, rank=(4, 4, 3))
    for n, height, call in ((count, 2000, "default"), (10 * count, 200, "50 sweeps")):
        sets = tlx.simulate.sca([height] * n, 50, (4, 4, 3), **options).data
        yield f"SCA-T3, {n} sets of {height}x50", t3, np.array(sets), [call]


def rows(quick: bool, repeats: int, device: str) -> Iterator[list]:
    """Yield NumPy's seconds, the others' ratios to them, and the time to compile."""
    jax.config.update("jax_enable_x64", True)
    movers = {
        "numpy": np.asarray,
        "pytorch": lambda data: torch.from_numpy(data).to(device),
        "jax": lambda data: jax.device_put(data, jax.devices(device)[0]),
    }
    for name, fitter, data, calls in problems(quick):
        for call in calls:
            dtype, options = CALLS[call]
            given = {key: move(data.astype(dtype)) for key, move in movers.items()}
            seconds = {backend: [] for backend in movers}
            # In turns, so that a slow spell of the machine meets all three.
            for turn, backend in product(range(3 * repeats + 1), movers):
                if turn > repeats and min(seconds["numpy"]) > 2:
                    break  # only short fits need many turns
                with tl.backend_context(backend):
                    run = partial(fitter, given[backend], random_state=0, **options)
                    time.sleep(0.2)  # the last library's threads still spin
                    seconds[backend].append(timed(run)[0])
            base, *others = (np.median(each[1:]) for each in seconds.values())
            ratios = (f"{each / base:.2f}" for each in others)
            compiling = max(0, seconds["jax"][0] - others[1])
            yield [name, call, f"{base:.3f}", *ratios, f"{compiling:.0f}"]
