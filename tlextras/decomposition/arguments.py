"""Checks that several models share: of ranks, core masks and TensorLy's keywords."""

import inspect
from collections.abc import Callable, Iterable, Sequence
from functools import wraps
from math import prod
from typing import Any, ParamSpec, TypeVar

import numpy as np

from ..backend import Array
from ..data.checks import read_flags
from ..data.limits import MAX_CORE, MAX_SYSTEM

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_LEAVE = "Leave it out"
_FIXED = "Pass constraints={mode: tlx.Fixed(matrix)}"
_SPARSE = "Pass constraints={mode: tlx.Sparse(n)}, which keeps n entries of a component"
_RIDGE = "Pass ridge, which penalises the squares of whole terms, and has no unit"
_EQUIVALENTS = {
    "normalize_factors": f"{_LEAVE}: factors always have unit columns, and the weights "
    "or the core hold the scale",
    "return_errors": "Read fit.losses, which are sums of squares. TensorLy's errors "
    "are the square roots of those over fit.sum_of_squares",
    "fixed_modes": _FIXED,
    "fixed_factors": _FIXED,
    "l2_reg": _RIDGE,
    "l2_square_reg": _RIDGE,
    "linesearch": f"{_LEAVE}: every fit extrapolates its steps",
    "modes": "Give tucker a rank of None for each mode that is to stay as it is",
    "nn_modes": "Pass constraints={mode: tlx.NonNegative()}",
    "non_negative": "Pass constraints={mode: tlx.NonNegative()}",
    "unimodality": "Pass constraints={mode: tlx.Unimodal()}",
    "monotonicity": "Pass constraints={mode: tlx.Monotone()}",
    "smoothness": "Pass constraints={mode: tlx.Smooth()}",
    "orthogonalise": "Pass constraints={mode: tlx.Orthogonal()}",
    "hard_sparsity": _SPARSE,
    "l1_reg": _SPARSE,
    "sparsity_coefficients": _SPARSE,
    "sparsity": "No sparse part is fitted. For spoiled levels, use "
    "tlx.selection.outliers",
    "svd": f'{_LEAVE}: init="svd" chooses its own method',
    "svd_mask_repeats": f"{_LEAVE}: the starts allow for missing cells",
    "cvg_criterion": "Pass tol, which bounds the relative fall of the loss in a sweep",
    "tol_outer": "Pass tol",
    "tensor_slices": "Pass the slices as the first argument",
    **dict.fromkeys(
        ("n_iter_parafac", "n_iter_max_inner", "tol_inner", "exact", "algorithm"),
        f"{_LEAVE}: the inner steps have no settings",
    ),
}
# The modes of TensorLy's PARAFAC2 have names here.
_OF_SETS = {
    "nn_modes": "Pass constraints with tlx.NonNegative() on its modes 0, 1 and 2, "
    'which are "set_weights", "scores" and "loadings"',
    "normalize_factors": f"{_LEAVE}: fit.decomposition has factors of unit columns",
}


def check_products(
    ranks: Sequence[int], names: Sequence[str], checked: Sequence[int]
) -> None:
    """Refuse a rank above the product of the others, which no core can use."""
    for mode in checked:
        others = prod(ranks) // ranks[mode]
        if ranks[mode] > others:
            raise ValueError(
                f"The rank of {names[mode]} must be from 1 to {others}, the product of "
                f"the other ranks, but is {ranks[mode]}. More would fit no better."
            )
    if prod(ranks) > MAX_CORE:
        raise ValueError(
            f"rank asks for a core of shape {tuple(ranks)}, and at most {MAX_CORE:,} "
            "entries are accepted. Lower the ranks."
        )


def read_core_mask(core_mask: Any, ranks: Sequence[int]) -> Array | None:
    """Return the mask as read-only booleans, or None if it holds nothing at zero."""
    if core_mask is None:
        return None
    mask = read_flags(core_mask, tuple(ranks), "core_mask")
    if mask.all():
        return None
    for mode in range(mask.ndim):
        used = np.moveaxis(mask, mode, 0).reshape(mask.shape[mode], -1).any(1)
        if not used.all():
            raise ValueError(
                f"core_mask holds all of component {used.argmin()} of its axis {mode} "
                "at zero. Free one of its entries, or lower that rank."
            )
    if mask.sum() > MAX_SYSTEM:
        raise ValueError(
            f"core_mask frees {mask.sum()} entries, and at most {MAX_SYSTEM} are "
            "accepted. Free fewer, or omit it."
        )
    mask.flags.writeable = False
    return mask


def refuse_tensorly_keywords(function: Any, keywords: Iterable[str]) -> None:
    """Raise for the first keyword that is TensorLy's. None of those is ours."""
    is_of_sets = function.__name__ not in ("parafac", "tucker")
    for name in filter(_EQUIVALENTS.__contains__, keywords):
        advice = (_EQUIVALENTS | _OF_SETS if is_of_sets else _EQUIVALENTS)[name]
        raise TypeError(
            f"{function.__name__}() has no keyword {name!r}, which is TensorLy's. "
            f"{advice}."
        )


def explaining_tensorly_keywords(
    function: Callable[Arguments, Result],
) -> Callable[Arguments, Result]:
    """Let a fitting function say what to pass in place of a keyword of TensorLy's."""

    @wraps(function)
    def call(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        refuse_tensorly_keywords(function, keywords)
        return function(*arguments, **keywords)

    vars(call)["__signature__"] = inspect.signature(function)
    return call
