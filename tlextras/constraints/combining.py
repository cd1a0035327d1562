"""Several constraints on one mode, merged into one that meets them all exactly."""

from collections.abc import Mapping
from dataclasses import fields
from typing import Any

from .fixed import Fixed
from .interface import Constraint
from .order import Unimodal
from .simple import NonNegative, Sparse
from .splines.smooth_monotone import Monotone, Smooth
from .splines.spline import Spline

_POSSIBLE = (
    "These can share a mode: Smooth, Unimodal and NonNegative in any combination; "
    "Monotone with Smooth or NonNegative; Sparse or Fixed with NonNegative."
)


def read_mapping(constraints: Any, example: str) -> Mapping[Any, Any]:
    """Check that the ``constraints`` argument is a dictionary, or None."""
    if not isinstance(constraints, Mapping | None):
        raise TypeError(
            f"constraints must map modes to constraints, such as {example}, but is "
            f"{constraints!r}."
        )
    return constraints or {}


def combined(given: Any, name: str) -> Constraint:
    """Return a constraint as it is, or the one that stands for a list."""
    listed = list(given) if isinstance(given, list | tuple) and given else [given]
    if not all(isinstance(each, Constraint) for each in listed):
        raise TypeError(
            f"{name} must be a constraint object, such as tlx.NonNegative() with its "
            f"parentheses, or a list of them, but is {given!r}."
        )
    if len(listed) == 1:
        return listed[0]
    kinds: dict[type, Any] = {type(each): each for each in listed}
    shapes = kinds.keys() - {NonNegative}
    if len(kinds) == len(listed):
        floor = any(map(has_floor, listed))
        if shapes == {Unimodal}:
            return Unimodal(non_negative=floor)
        if shapes == {Fixed}:
            return kinds[Fixed].with_floor()
        if shapes == {Sparse}:
            return Sparse(kinds[Sparse].n_nonzero, non_negative=floor)
        if shapes == {Smooth, Unimodal}:
            return _spline(Smooth, kinds[Smooth], non_negative=floor, unimodal=True)
        if shapes in ({Smooth}, {Monotone}):
            [kind] = shapes
            return _spline(kind, kinds[kind], non_negative=floor)
        if shapes == {Smooth, Monotone}:
            return _smooth_and_monotone(kinds[Smooth], kinds[Monotone], floor, name)
    raise ValueError(f"{name} lists {listed!r}, which cannot be combined. {_POSSIBLE}")


def has_floor(constraint: Constraint | None) -> bool:
    """Tell whether a constraint allows no negative entry."""
    own = getattr(constraint, "non_negative", False)
    return isinstance(constraint, NonNegative) or bool(own)


def _spline(kind: Any, source: Spline, **changes: Any) -> Spline:
    """Return a spline of some kind with the knots and the times of another."""
    shared = [f.name for f in fields(kind) if f.name in vars(source)]
    own = {name: getattr(source, name) for name in shared}
    spline = kind(**own | changes)
    if labels := vars(source).get("_labels"):
        vars(spline)["_labels"] = labels
    return spline


def _smooth_and_monotone(
    smooth: Smooth, monotone: Monotone, floor: bool, name: str
) -> Spline:
    if monotone.has_basis or monotone.times is not None:
        raise ValueError(
            f"{name} lists Smooth and a Monotone with times or knots of its own. Give "
            "those to Smooth alone, or leave Smooth out: with knots, Monotone is "
            "smooth."
        )
    if smooth.period is not None:
        raise ValueError(
            f"{name} lists Monotone and a period, which only a constant meets."
        )
    changes = {
        "increasing": monotone.increasing,
        "offsets": smooth.offsets or monotone.offsets,
    }
    return _spline(Monotone, smooth, non_negative=floor, **changes)
