"""Fits as JSON that refers to arrays by name. This is format version 4.

The archive has the arrays ``array_0``, ``array_1`` and so on, and ``metadata``: the
bytes of a JSON object with ``format`` ("tlextras"), ``version`` and ``fit``. A tensor
moves to the active backend, and an array, such as one of labels, stays in NumPy.

A value is a JSON scalar, or an object with one of the keys ``tensor`` or ``array``
(the name of an array), ``flags`` with ``shape`` (a boolean tensor, eight cells to a
byte), ``tuple``, ``map`` (pairs), or ``class`` with ``fields``. Among the factors of a
Tucker fit, a number stands for an identity matrix of that size.

The fields are those of the classes, so to rename or add one needs a new version and a
migration. Versions 1 to 3 have no mixed, Poisson or balanced fits, no ``roughness`` and
no ``n_search_sweeps``. Their splines have no ``df``, and load without a penalty.
Versions 1 and 2 have no ``cautions``, ``compressed_starts`` or sums of squares of
single sets, and keep a ``MultiIndex`` as text and coordinates.

Version 1 lacks the mask and the loss of the offsets alone. But least squares split
the sum of squares of the observed cells into the loss and that of the model. So if
the model over all cells has no more than its part, none was missing, and the loss of
the offsets follows from the model too.
"""

from collections.abc import Mapping
from dataclasses import fields, is_dataclass, replace
from math import prod
from typing import Any

import numpy as np

from ..backend import Array, Placement, fetch, is_array, on_host, to_host, with_batch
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
from ..data.offsets import model_means
from ..decomposition import (
    ClusterwiseFit,
    CPFit,
    MixedFit,
    MultilevelFit,
    PoissonFit,
    Rival,
    SCAFit,
    TensorFit,
    TuckerFit,
)
from ..exceptions import warn
from ..results.factors import as_stored, with_identities
from ..results.fit import FrozenDict
from ..tenalg.products import host_mode_product

VERSION = 4
# The fields that have no tensors.
_HOST_FIELDS = (
    "labels",
    "row_labels",
    "constraints",
    "core_mask",
    "clusters",
    "_uncertainty",
    "_regression",
)
_ROUNDING = 1e-4  # of the sum of squares, in float32 and short of convergence too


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


FITS = CPFit, TuckerFit, SCAFit, ClusterwiseFit, MultilevelFit, MixedFit, PoissonFit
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


def from_version_1(fit: Any) -> Any:
    """Mark a fit whose mask is lost, and give the others their ``offsets_loss``."""
    if isinstance(fit, SCAFit):
        parts, sizes = fit.parts(), np.array(fit.n_obs)[:, None, None]
        patterns = parts.core_slices() @ parts.loadings.T
        squares = (patterns * (sizes * fetch(fit.score_covariances) @ patterns)).sum()
        empty_rows = fit.scores and sum(map(len, fit.scores)) > sum(fit.n_obs)
        return replace(fit, mask_lost=bool(empty_rows) or _has_excess(fit, squares))
    net, held = _split_squares(fit)
    if _has_excess(fit, net + held):
        return replace(fit, mask_lost=True)
    return replace(fit, offsets_loss=fit.loss + net if fit.offsets else None)


def _has_excess(fit: Any, squares: float) -> bool:
    gap = abs(squares + fit.loss - fit.sum_of_squares)
    return bool(gap > _ROUNDING * fit.sum_of_squares)


def _split_squares(fit: TensorFit) -> tuple[float, float]:
    """Return the model's sum of squares outside the span of its offsets, and inside."""
    (core, rows), offsets = fetch(fit._model())
    grams = [each @ each.T for each in rows]
    if core.ndim == 1:
        whole = core @ np.prod(grams, 0) @ core
    else:
        image = core
        for mode, gram in enumerate(grams):
            image = host_mode_product(image, gram, mode)
        whole = (core * image).sum()
    with on_host():
        batch = with_batch((core, rows))
        means = model_means(batch, tuple(fit.offsets))

    def squares(term: Array) -> float:
        return float((term**2).mean() * prod(fit.shape))

    held = sum(squares(a + b) for a, b in zip(means, offsets, strict=True))
    return max(0.0, float(whole) - sum(map(squares, means))), held
