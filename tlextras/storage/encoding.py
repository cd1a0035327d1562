"""Fits as JSON that refers to arrays by name. This is format version 4.

A value is a JSON scalar, or an object with one of the keys ``tensor`` or ``array``
(the name of an array), ``flags`` with ``shape`` (a boolean tensor, eight cells to a
byte), ``tuple``, ``map`` (pairs), or ``class`` with ``fields``. Among the factors of a
Tucker fit, a number stands for an identity matrix of that size.
"""

from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from math import prod
from typing import Any

import numpy as np

from ..backend import Array, Placement, is_array, to_host
from ..constraints import (
    Constraint,
    Fixed,
    Monotone,
    NonNegative,
    Orthogonal,
    Smooth,
    Sparse,
    Unimodal,
)
from ..data.labels import Labels
from ..data.large.cell_list import CellList
from ..decomposition import (
    ClusterwiseFit,
    CPFit,
    MultilevelFit,
    Rival,
    SCAFit,
    TuckerFit,
)
from ..exceptions import warn
from ..results.fit import FrozenDict
from ..results.identity_factors import as_stored, with_identities

VERSION = 4
# The fields that have no tensors.
_HOST_FIELDS = "labels", "row_labels", "constraints", "core_mask", "clusters"


class SavedConstraint(Constraint):
    """What is kept of a user's own constraint, whose code no file holds.

    It keeps rotations from breaking the constraint, but cannot serve a new fit.
    """

    def __init__(self, name: str, sign_free: bool, linear: bool, level: str) -> None:
        self.name = name
        self.sign_free = sign_free
        self.linear = linear
        self.level = level

    def bind(self, size: int) -> Constraint:
        """Refuse to take part in a fit."""
        raise ValueError(
            f"The code of {self.name} is not in the file. Pass the constraint itself."
        )

    def __repr__(self) -> str:
        return self.name


FITS = CPFit, TuckerFit, SCAFit, ClusterwiseFit, MultilevelFit
_PARTS = Labels, Rival, CellList, SavedConstraint
_CONSTRAINTS = Smooth, Monotone, NonNegative, Unimodal, Orthogonal, Fixed, Sparse
_CLASSES: dict = {c.__name__: c for c in (*FITS, *_PARTS, *_CONSTRAINTS)}
_ARGUMENTS: dict[type, tuple[str, ...]] = {
    Fixed: ("matrix", "non_negative"),
    Sparse: ("n_nonzero", "non_negative"),
    Unimodal: ("non_negative",),
    SavedConstraint: ("name", "sign_free", "linear", "level"),
}


def encode(value: Any, arrays: dict[str, Array], on_host: bool = False) -> Any:
    """Return ``value`` as JSON, and add its arrays to ``arrays``."""
    if is_array(value) or isinstance(value, np.timedelta64):
        name, array = f"array_{len(arrays)}", to_host(value)
        if array.dtype == bool and not on_host:
            arrays[name] = np.packbits(array)
            return {"flags": name, "shape": array.shape}
        arrays[name] = array
        return {"array" if on_host else "tensor": name}
    if isinstance(value, tuple | list):
        return {"tuple": [encode(item, arrays, on_host) for item in as_stored(value)]}
    if isinstance(value, Mapping):
        pairs = value.items()
        return {"map": [[encode(x, arrays, on_host) for x in pair] for pair in pairs]}
    if isinstance(value, Constraint) and type(value) not in _CLASSES.values():
        warn(
            f"{value!r} is your own constraint, so only its name is saved with the "
            "fit. Keep its code to fit with it again."
        )
        value = SavedConstraint(
            repr(value), bool(value.sign_free), bool(value.linear), value.level
        )
    if type(value) not in _CLASSES.values():
        return value.item() if isinstance(value, np.generic) else value
    names = _ARGUMENTS.get(type(value), ())
    if is_dataclass(value):
        names = tuple(field.name for field in fields(value))
    on_host |= isinstance(value, CellList)
    encoded = {
        n: encode(getattr(value, n), arrays, on_host or n in _HOST_FIELDS)
        for n in names
    }
    return {"class": type(value).__name__, "fields": encoded}


def decode(node: Any, arrays: Mapping[str, Array]) -> Any:
    """Undo `encode`, with tensors in the active backend."""
    if not isinstance(node, dict):
        return node
    if "tensor" in node:
        array = arrays[node["tensor"]]
        if array.dtype.kind != "f" or not np.isfinite(array).all():
            raise ValueError(f"{node['tensor']} does not hold finite floats")
        native = array.dtype.newbyteorder("=")
        return Placement.for_input(array, native, "file").keep(array)
    if "flags" in node:
        bits = np.unpackbits(arrays[node["flags"]])[: prod(map(int, node["shape"]))]
        flags = bits.view(bool).reshape(node["shape"])
        return Placement.for_input(flags, np.float32, "file").keep(flags)
    if "array" in node:
        array = arrays[node["array"]]
        array.flags.writeable = False
        return array
    if "tuple" in node:
        return tuple(decode(item, arrays) for item in node["tuple"])
    if "map" in node:
        return FrozenDict(
            {decode(key, arrays): decode(item, arrays) for key, item in node["map"]}
        )
    arguments = {name: decode(each, arrays) for name, each in node["fields"].items()}
    if node["class"] == "TuckerFit":
        arguments["factors"] = _read_factors(arguments["factors"], arguments["core"])
    return _CLASSES[node["class"]](**arguments)


def _read_factors(stored: tuple, core: Any) -> tuple:
    pairs = zip(stored, core.shape, strict=True)
    if any(isinstance(each, int) and each != size for each, size in pairs):
        raise ValueError("an identity does not suit the core")
    return with_identities(stored)
