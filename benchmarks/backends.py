"""The same fits on NumPy, PyTorch and JAX."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import product

import jax
import numpy as np
import tensorly as tl
import torch
from common import timed

import tlextras as tlx


def problems(quick: bool) -> Iterator[tuple[str, Callable, object]]:
    """Yield (name, fitter, data) for each model family, small and then large."""
    for size, count in ((30, 10), (100, 100) if quick else (250, 1000)):
        options = {"noise": 0.1, "random_state": 0}
        factors = {2: tlx.simulate.growth_curves(size, 2)}
        data = tlx.simulate.cp((size,) * 3, 5, offsets=[1], **options).data
        yield (
            f"CP with offsets, {size}^3",
            partial(tlx.parafac, rank=5, offsets=[1]),
            data,
        )
        data = tlx.simulate.tucker((size,) * 3, (5, 5, 5), **options).data
        yield f"Tucker, {size}^3", partial(tlx.tucker, rank=5), data
        data = tlx.simulate.cp((size,) * 3, 2, factors=factors, **options).data
        monotone = {2: tlx.Monotone(n_knots=8)}
        yield (
            f"monotone CP, {size}^3",
            partial(tlx.parafac, rank=2, constraints=monotone),
            data,
        )
        sets = tlx.simulate.sca([200] * count, 50, (4, 4, 3), **options).data
        yield (
            f"SCA-T3, {count} sets of 200x50",
            partial(tlx.sca, rank=(4, 4, 3)),
            np.array(sets),
        )


def rows(quick: bool, repeats: int, device: str) -> Iterator[list]:
    """Yield NumPy's seconds for 50 sweeps, the others' ratios, and compile times."""
    jax.config.update("jax_enable_x64", True)
    movers = {
        "numpy": np.asarray,
        "pytorch": lambda data: torch.from_numpy(data).to(device),
        "jax": lambda data: jax.device_put(data, jax.devices(device)[0]),
    }
    for (name, fitter, data), dtype in product(problems(quick), ("float64", "float32")):
        seconds = {}
        for backend, move in movers.items():
            with tl.backend_context(backend):
                run = partial(
                    fitter,
                    move(data.astype(dtype)),
                    n_starts=1,
                    n_iter_max=50,
                    tol=0,
                    random_state=0,
                )
                first, seconds[backend] = timed(run)[0], timed(run, repeats)[0]
        ratios = (
            f"{seconds[each] / seconds['numpy']:.1f}" for each in ("pytorch", "jax")
        )
        yield [
            name,
            dtype,
            f"{seconds['numpy']:.3f}",
            *ratios,
            f"{first - seconds['jax']:.1f}",
        ]
