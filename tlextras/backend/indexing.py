"""Ways to index and to join arrays that each library spells differently."""

import sys
from collections.abc import Iterable
from math import prod
from typing import Any

import numpy as np

from .arrays import Array, Tensor, library_of, map_tuples, to_host
from .control import compiled, consuming
from .placement import Placement

_TILE = 2**19  # cells
_MOST_TILES = 64  # more would keep a device waiting for its launches


def positions(count: int, like: Tensor) -> Tensor:
    """Return the integers from 0 to ``count - 1``, on the device of ``like``."""
    library = library_of(like)
    if library == "pytorch":
        return sys.modules["torch"].arange(count, device=like.device)
    return (sys.modules["jax"].numpy if library == "jax" else np).arange(count)


def take(array: Tensor, index: Tensor) -> Tensor:
    """Look up cells by their numbers in the flattened array, all of which exist."""
    if library_of(array) == "pytorch":  # its own `take` is absent on MPS
        return array.reshape(-1).index_select(0, index.reshape(-1)).reshape(index.shape)
    return array.take(index, mode="clip")


def count_flags(flags: Tensor) -> int:
    """Count the flags that are set."""
    return int(np.count_nonzero(flags) if library_of(flags) == "numpy" else flags.sum())


def any_along(flags: Tensor, axis: int) -> Tensor:
    """Tell which fibres have a flag set. For a few, NumPy is quicker by index."""
    if library_of(flags) != "numpy" or 20 * count_flags(flags) > flags.size:
        return flags.any(axis)
    index, found = flagged(flags), np.zeros(np.delete(flags.shape, axis), bool)
    found[*index[:axis], *index[axis + 1 :]] = True
    return found


def flagged(flags: Tensor) -> list[Array]:
    """Return on the host where some flags are set, as an index for each axis."""
    flat = flags.reshape(-1).nonzero()
    flat = flat[:, 0] if library_of(flags) == "pytorch" else flat[0]
    return [*np.unravel_index(to_host(flat), tuple(flags.shape))]


def take_last(array: Tensor, index: Tensor) -> Tensor:
    """Look up positions along the last axis, all of which exist."""
    if library_of(array) == "pytorch":
        return array.index_select(-1, index)
    return array.take(index, axis=-1, mode="clip")


def scattered_sums(values: Tensor, groups: Tensor, count: int) -> Tensor:
    """Add up (..., n) to (..., count), within groups in any order."""
    library, shape = library_of(values), (*values.shape[:-1], count)
    if library == "pytorch":
        return values.new_zeros(shape).index_add(-1, groups, values)
    if library == "jax":
        zeros = sys.modules["jax"].numpy.zeros(shape, values.dtype)
        return zeros.at[..., groups].add(values)
    rows = values.reshape(-1, len(groups))
    sums = [np.bincount(groups, row, count) for row in rows]
    return np.array(sums, values.dtype).reshape(shape)


def group_sums(values: Tensor, groups: Tensor, count: int) -> Tensor:
    """Add up (n, ...) within groups. These are numbered in order, and none is empty."""
    library = library_of(values)
    if library == "pytorch":
        return values.new_zeros(count, *values.shape[1:]).index_add(0, groups, values)
    if library == "jax":
        return sys.modules["jax"].ops.segment_sum(values, groups, count, True)
    return np.add.reduceat(values, np.searchsorted(groups, np.arange(count)))


def tiles_of(shape: tuple[int, ...]) -> list[tuple[int, int]]:
    """Cut the first axis so that temporaries stay in the cache: (start, length)."""
    count = max(1, min(prod(shape) // _TILE, _MOST_TILES))
    step = -(-shape[0] // count)
    return [(at, min(step, shape[0] - at)) for at in range(0, shape[0], step)]


def window(array: Tensor, start: Any, length: int, axis: int = 0) -> Tensor:
    """Slice an axis. ``start`` is a host array, so one compilation serves any."""
    if library_of(array) == "jax":
        return sys.modules["jax"].lax.dynamic_slice_in_dim(array, start, length, axis)
    return array[(*[slice(None)] * axis, slice(int(start), int(start) + length))]


@compiled
def slab(batch: Any, index: Any) -> Any:
    """Index the first axis in nested tuples, by a host array as in `window`."""
    at = index if library_of(index) == "jax" else int(index)
    return map_tuples(lambda array: array[at], batch)


def unstacked(array: Tensor) -> list[Tensor]:
    """Return ``list(array)``, which JAX would take seconds to compile."""
    if library_of(array) != "jax":
        return list(array)
    return [slab(array, np.array(at)) for at in range(len(array))]


def assemble(
    parts: Iterable[tuple[int, Tensor]], shape: tuple[int, ...], placement: Placement
) -> Tensor:
    """Return zeros with each part written in from its row on, one part at a time."""
    if placement.backend == "jax":
        numpy = sys.modules["jax"].numpy
        whole = numpy.zeros(shape, placement.dtype, device=placement.device)
    elif not placement.is_cpu:
        whole = placement.put(0.0).new_zeros(shape)
    else:  # NumPy asks for huge pages, which are several times faster to fill
        whole = placement.put(np.zeros(shape, placement.dtype))
    with placement.active():
        for row, part in parts:
            whole = _written(whole, placement.put(part, as_float=True), np.array(row))
    return whole


@consuming
def _written(whole: Tensor, part: Tensor, row: Any) -> Tensor:
    if library_of(whole) == "jax":
        return sys.modules["jax"].lax.dynamic_update_slice_in_dim(whole, part, row, 0)
    whole[int(row) : int(row) + len(part)] = part
    return whole
