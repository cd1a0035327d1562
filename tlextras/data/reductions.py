"""What the reductions of `dense.Dense` compute on the device.

A function of a tile takes its values, its weights, a tuple of arrays that are cut
like those, and then its part of a model, or some other argument, or both.
"""

from math import prod
from typing import Any

import numpy as np
import tensorly as tl

from ..backend import Placement, Tensor, compiled, map_tuples, repeat_until, with_batch
from ..backend.indexing import tiles_of, window
from ..backend.primitives import highest, sum_axes, sum_of_squares
from ..tenalg.linalg import symmetric_root
from ..tenalg.products import mode_product, model_to_tensor, right_hand_side, unfold
from .offsets import Terms, model_means, other_axes

_SLIGHT = 2**-7  # a weight below which a cell counts as partly missing for a start
_PARTS = 8  # in which an array is given a higher precision


@compiled
def on_tile(
    function: Any, start: Any, length: int, arrays: Any, model: Any, rest: Any
) -> Any:
    """Call a function for some levels of mode 0."""

    def cut(array: Tensor) -> Tensor:
        shared = not array.ndim or len(array) == 1
        return array if shared else window(array, start, length)

    if model is not None:
        core, (first, *others) = model
        if first is None:
            core = window(core, start, length)
        else:
            first = window(first, start, length, axis=1)
        model = core, (first, *others)
    last = (model,) if rest is None else (rest,) if model is None else (model, rest)
    return function(*map_tuples(cut, arrays), *last)


@compiled
def folded(function: Any, join: Any, arrays: Any, model: Any, rest: Any) -> Tensor:
    """Join the results of all tiles as they come, in one program and one buffer."""
    *others, (start, length) = tiles_of(arrays[0].shape)
    found = on_tile(function, start, length, arrays, model, rest)

    def step(state: tuple[Any, Tensor]) -> tuple[Any, bool]:
        at, length = state[0], others[0][1]
        more = on_tile(function, at, length, arrays, model, rest)
        return (at + length, join(state[1], more)), False

    return repeat_until(step, (0, found), len(others))[1] if others else found


@compiled
def on_all(function: Any, *arguments: Any) -> Tensor:
    """Call a function for all cells at once."""
    return function(*arguments)


@compiled
def model_cells(model: Any, offsets: tuple[Tensor, ...]) -> Tensor:
    """Return the cells of a model plus its offsets."""
    return sum(offsets, model_to_tensor(*with_batch(model))[0])


total, sums = compiled(sum_of_squares), compiled(sum_axes)


@compiled
def first_largest(values: Tensor) -> Tensor:
    """Return the flat index of the first cell of largest absolute value."""
    return tl.argmax(abs(values).reshape(-1))


def level_largest(values: Tensor, _: Any, __: Any, mode: int) -> Tensor:
    """Return each level's largest absolute value."""
    return level_highest(abs(values), None, None, mode)


def level_highest(values: Tensor, weights: Tensor, _: Any, mode: int) -> Tensor:
    """Return each level's highest observed value."""
    values = values if weights is None else tl.where(weights > 0, values, -np.inf)
    values = values.reshape(prod(values.shape[:mode]), values.shape[mode], -1)
    return highest(highest(values, 0), 2)[0, :, 0]


def squares(values: Tensor, _: Any, __: Any, mode: int) -> Tensor:
    """Return each level's sum of squares."""
    return sum_axes(values * values, other_axes(values.ndim, (mode,)))


def unweighted(values: Tensor, weights: Tensor, *_: Any) -> Tensor:
    """Divide the weights out of the values."""
    return values / tl.where(weights > 0, weights, 1.0)


def weighted_squares(values: Tensor, weights: Tensor, _: Any, mode: int) -> Tensor:
    """Return each level's weighted sum of squares."""
    axes = other_axes(values.ndim, (mode,))
    return sum_axes(values * unweighted(values, weights), axes)


def weighted(values: Tensor, weights: Tensor, more: tuple[Tensor], _: Any) -> Tensor:
    """Return the weights times further ones."""
    return more[0] * (1 + 0 * values if weights is None else weights)


def times(values: Tensor, _: Any, multipliers: tuple[Tensor], __: Any) -> Tensor:
    """Return the values times some multipliers."""
    return values * multipliers[0]


def seen(values: Tensor, _: Any, masks: tuple[Tensor], __: Any = None) -> Tensor:
    """Flag the cells that are neither NaN nor masked."""
    return values == values if masks[0] is None else (values == values) & masks[0]


def zeroed(values: Tensor, *rest: Any) -> Tensor:
    """Put zeros in the cells that are not `seen`."""
    return tl.where(seen(values, *rest), values, 0.0)


def imputed(values: Tensor, weights: Tensor, offsets: Any, _: Any) -> Tensor:
    """Put offsets in the missing cells."""
    trusted = tl.where(weights > _SLIGHT, weights, _SLIGHT)
    return (values + (trusted - weights) * sum(offsets)) / trusted


def with_nan(values: Tensor, weights: Tensor, *_: Any) -> Tensor:
    """Put NaN in the missing cells."""
    return tl.where(weights > 0, unweighted(values, weights), np.nan)


def minus(values: Tensor, weights: Tensor, offsets: Any, model: Any) -> Tensor:
    """Subtract offsets and a model in the observed cells."""
    # Steps in place save temporaries, so the first one makes an array of our own.
    if model is None and weights is None:
        rest, offsets = values - offsets[0] if offsets else values * 1, offsets[1:]
    else:
        rest = 0 * values if model is None else _negative(model)
    for offset in offsets:
        rest -= offset
    if weights is not None:
        rest *= weights
    if model is not None or weights is not None:
        rest += values
    return rest


def _negative(model: Any) -> Tensor:
    return model_to_tensor(*with_batch((-model[0], model[1])))[0]


def weighted_misfit(values: Tensor, weights: Tensor, *model: Any) -> Tensor:
    """Return the weighted sum of squares of what `minus` leaves."""
    rest = minus(values, weights, *model)
    return (rest * unweighted(rest, weights)).sum()


def misfit(*arguments: Any) -> Tensor:
    """Return the sum of squares of what `minus` leaves."""
    return sum_of_squares(minus(*arguments))


def rest_gram(*arguments: Any) -> Tensor:
    """Return the `gram` of what `minus` leaves, unfolded along the last argument."""
    *given, mode = arguments
    rest = minus(*given)
    if mode == rest.ndim - 1:  # which needs no copy
        return gram(rest.reshape(-1, rest.shape[-1]).mT)
    return gram(unfold(rest[None], mode)[0])


def rest_product(*arguments: Any) -> Tensor:
    """Contract what `minus` leaves with the rows and the mode that come last."""
    *given, (rows, mode) = arguments
    return contract(minus(*given), rows, mode)


def rest_sums(*arguments: Any) -> list[Tensor]:
    """Sum what `minus` leaves, for each of the terms that come last."""
    *given, terms = arguments
    rest = minus(*given)
    return [sum_axes(rest, other_axes(rest.ndim, term)) for term in terms]


@compiled
def joined_sums(parts: list[tuple[Tensor, ...]], terms: Terms) -> list[Tensor]:
    """Join the `rest_sums` of all tiles."""
    pairs = zip(parts, terms, strict=True)
    return [tl.concatenate(each) if 0 in term else sum(each) for each, term in pairs]


@compiled
def own_offsets(model: Any, terms: Terms) -> list[Tensor]:
    """Return minus the means of a model."""
    return [-each[0] for each in model_means(with_batch(model), terms)]


@compiled
def contract(values: Tensor, rows: Tensor, mode: int) -> Tensor:
    """Contract a mode with (m, I) rows."""
    return mode_product(values[None], rows[None], mode)[0]


@compiled
def contract_others(values: Tensor, model: Any, mode: int) -> Tensor:
    """Contract all other modes with a model."""
    core, factors = with_batch(model)
    return right_hand_side(values[None], core, factors, mode)[0]


@compiled
def sketch(
    values: Tensor, picks: Tensor, gaussian: Tensor, mode: int, end: int
) -> Tensor:
    """Return the picked fibres of a mode, and random sums along the mode ``end``."""
    matrix = unfold(values[None], mode)[0]
    if picks is None:
        return matrix
    sums = unfold(mode_product(values[None], gaussian[None], end), mode)[0]
    return tl.concatenate([matrix[:, picks], sums], axis=1)


@compiled
def gram(matrix: Tensor) -> Tensor:
    """Return the products of the rows."""
    return matrix @ matrix.mT


@compiled
def iterate(matrix: Tensor, rows: Tensor) -> Tensor:
    """Multiply rows by the `gram` of a matrix, without forming it."""
    return rows @ matrix @ matrix.mT


@compiled
def fibres(arrays: tuple[Tensor, ...], mode: int) -> tuple[Tensor, ...]:
    """Unfold arrays along a mode."""
    return map_tuples(lambda array: unfold(array[None], mode)[0], arrays)


@compiled
def fibre_root(values: Tensor, mode: int, wide: Placement) -> Tensor:
    """Return a root of the cross-products of a mode's slabs, in a higher precision."""
    axis = max(other_axes(values.ndim, (mode,)), key=values.shape.__getitem__)
    size, total = values.shape[axis], 0
    for start in range(0, size, step := -(-size // _PARTS)):
        part = window(values, start, min(step, size - start), axis)
        total = total + gram(wide.cast(unfold(part[None], mode)[0]))
    return symmetric_root(total)
