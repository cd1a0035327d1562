"""Ways to index and to join arrays that each library spells differently."""

import sys
from collections.abc import Callable, Iterable
from functools import cache
from math import prod
from typing import Any

import numpy as np

from .arrays import Tensor, library_of
from .placement import Placement

_BLOCK = 2**17  # cells
_MOST_BLOCKS = 64  # more would keep a device waiting for its launches


def positions(count: int, like: Tensor) -> Tensor:
    """Return the integers from 0 to ``count - 1``, on the device of ``like``."""
    library = library_of(like)
    if library == "pytorch":
        return sys.modules["torch"].arange(count, device=like.device)
    return (sys.modules["jax"].numpy if library == "jax" else np).arange(count)


def group_sums(values: Tensor, groups: Tensor, count: int) -> Tensor:
    """Add up (n, ...) within groups. These are numbered in order, and none is empty."""
    library = library_of(values)
    if library == "pytorch":
        return values.new_zeros(count, *values.shape[1:]).index_add(0, groups, values)
    if library == "jax":
        return sys.modules["jax"].ops.segment_sum(values, groups, count, True)
    return np.add.reduceat(values, np.searchsorted(groups, np.arange(count)))


def blocks_of(shape: tuple[int, ...], placement: Placement) -> list[slice]:
    """Cut the first axis so that the temporaries of a pass stay in the cache.

    JAX gets all at once, as its compiler leaves the temporaries out.
    """
    count = min(prod(shape) // _BLOCK, _MOST_BLOCKS, shape[0])
    if placement.backend == "jax" or count < 2:
        return [slice(None)]
    step = -(-shape[0] // count)
    return [slice(at, at + step) for at in range(0, shape[0], step)]


def assemble(
    parts: Iterable[tuple[int, Tensor]], shape: tuple[int, ...], placement: Placement
) -> Tensor:
    """Return zeros with each part written in from its row on, one part at a time."""
    if placement.backend == "jax":
        numpy = sys.modules["jax"].numpy
        whole = numpy.zeros(shape, placement.dtype, device=placement.device)
        for row, part in parts:
            whole = _writer()(whole, placement.put(part, as_float=True), row)
        return whole
    if placement.backend == "pytorch" and str(placement.device or "cpu") != "cpu":
        whole = placement.put(0.0).new_zeros(shape)
    else:  # NumPy asks for huge pages, which are several times faster to fill
        whole = placement.put(np.zeros(shape, placement.dtype))
    for row, part in parts:
        whole[row : row + len(part)] = placement.put(part, as_float=True)
    return whole


@cache
def _writer() -> Callable[..., Any]:
    jax = sys.modules["jax"]
    return jax.jit(
        lambda whole, part, row: jax.lax.dynamic_update_slice_in_dim(
            whole, part, row, 0
        ),
        donate_argnums=0,
    )
