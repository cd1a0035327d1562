"""Compressed tensors, as in CANDELINC (Carroll, Pruzansky & Kruskal 1980).

A factor in the span of orthonormal rows Q has the same loss on QX as on X, but for the
constant that the compression discards. That is close for a mode's leading singular
vectors. Where Q spans a factor and its gradient, the compressed tensor has the gradient
of the data, so a stationary point of the one is a stationary point of the other.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..backend import HOST, Array, fetch
from ..constraints import Unconstrained
from ..constraints.splines.coefficients import Subspace
from ..data.dense import Dense
from ..solver import Options
from ..tenalg.mode_products import contraction_order
from ..updates.model import Model, Parameters
from ..updates.tensor_sweep import TensorSweep
from .strategy import compressed_shape, is_basis_worth_using


@dataclass(frozen=True)
class CompressedTensor:
    """An array, and for each mode the rows Q (m, I) that gave it, or None."""

    data: Dense
    original: Model
    bases: tuple[Array | None, ...]

    @classmethod
    def of(cls, data: Dense, model: Model) -> "CompressedTensor":
        """Return the data as they are."""
        return cls(data, model, (None,) * len(data.shape))

    @cached_property
    def model(self) -> Model:
        """The model of this array. Constraints and penalties get factors in full."""
        updaters, bases = list(self.original.updaters), list(self.bases)
        for mode, rows in enumerate(self.bases):
            is_free = isinstance(updaters[mode], Unconstrained | Subspace)
            is_read = any(each.reads_levels(mode) for each in self.original.penalties)
            if rows is not None and is_free and not is_read:
                updaters[mode], bases[mode] = Unconstrained(), None
        return self.original.on(self.data.shape, updaters, bases)

    def spanning(self, parts: list[Array]) -> Array:
        """Return orthonormal rows that span some others, and with offsets constants."""
        return _spanning(self.original, parts)

    def along(self, mode: int, rows: Array) -> "CompressedTensor":
        """Compress one mode further."""
        if self.original.terms:
            rows = _with_constant_image(rows)
        bases = list(self.bases)
        bases[mode] = rows if bases[mode] is None else rows @ bases[mode]
        return replace(self, data=self.data.contract(rows, mode), bases=tuple(bases))

    def expand(self, parameters: Parameters) -> Parameters:
        """Express one start's factors in the levels of the data, on the host."""
        core, factors = fetch(parameters)
        pairs = zip(factors, self._factor_bases(), strict=True)
        return Parameters(core, tuple(f if q is None else f @ q for f, q in pairs))

    def compress(self, parameters: Parameters, every: bool = False) -> Parameters:
        """Compress the factors that `model` holds compressed, or ``every`` one."""
        bases = self.bases if every else self._factor_bases()
        pairs = zip(parameters.factors, bases, strict=True)
        factors = tuple(f if q is None else f @ q.T for f, q in pairs)
        return Parameters(parameters.core, factors)

    def _factor_bases(self) -> list[Array | None]:
        pairs = zip(self.bases, self.model.bases, strict=True)
        return [rows if kept is None else None for rows, kept in pairs]

    def _sequentially(
        self, parts: Callable[["CompressedTensor", int, int], list[Array]]
    ) -> "CompressedTensor":
        """Compress mode after mode, so that only the first product reads all data."""
        small, shape = self, compressed_shape(self.data.shape, self.original)
        for mode in contraction_order(self.data.shape):
            if shape[mode] < self.data.shape[mode]:
                count = shape[mode] - bool(self.original.terms)
                small = small.along(mode, small.spanning(parts(small, mode, count)))
        return small

    def truncated(self) -> "CompressedTensor":
        """Compress by a sequentially truncated HOSVD."""
        return self._sequentially(lambda s, mode, n: [s.data.leading_rows(mode, n)])

    def around(
        self, solution: Parameters, earlier: Sequence[Any]
    ) -> "CompressedTensor":
        """Compress on a solution's factors, their gradients and their last step."""

        def parts(small: CompressedTensor, mode: int, count: int) -> list[Array]:
            inside, rows = small.compress(solution, every=True), small.bases[mode]
            factor = inside.factors[mode]
            own = np.linalg.qr(factor.T)[0]
            past = earlier[mode] if rows is None else earlier[mode] @ rows.T
            step = np.linalg.svd((past - past @ own @ own.T).T, full_matrices=False)[0]
            right = small.data.right_hand_side(inside, mode)
            return [factor, right, step.T[: count - 2 * len(factor)]]

        return self._sequentially(parts)

    def placed(self, options: Options, n_runs: int | None = None) -> "CompressedTensor":
        """Move this array to where all starts, or some runs, are swept."""
        no_cells = Dense(np.zeros(0), None, HOST)  # the model alone tells the cost
        site = TensorSweep(self.model, no_cells).site(options, n_runs)
        return replace(self, data=self.data.to(site))

    def without_offsets(self) -> "CompressedTensor":
        """Remove the model's offset terms, which commutes with compressing."""
        return replace(self, data=self.data.without_offsets(self.original.terms)[1])


def on_spline_bases(data: Dense, model: Model) -> CompressedTensor:
    """Compress each mode of complete data on its splines, which loses nothing.

    This is equation 4.5 of Timmerman (2001). With free coefficients and no penalty, the
    mode becomes a short unconstrained one.
    """
    exact = CompressedTensor.of(data, model)
    for mode in contraction_order(data.shape) if data.is_complete else ():
        updater = model.updaters[mode]
        rows = updater.span()
        if isinstance(updater, Subspace) and not updater.penalised:
            exact = exact.along(mode, updater.rows)
        elif rows is not None and is_basis_worth_using(data, mode, len(rows)):
            exact = exact.along(mode, exact.spanning([rows]))
    return exact


def basis_for(model: Model, factor: Array | None) -> Array | None:
    """Return rows that compress a mode on a factor, unless it is short already."""
    if factor is None or len(factor) + bool(model.terms) >= factor.shape[1]:
        return None
    rows = _spanning(model, [factor])
    return _with_constant_image(rows) if model.terms else rows


def _spanning(model: Model, parts: list[Array]) -> Array:
    constant = np.ones((min(1, len(model.terms)), parts[0].shape[1]))
    return np.linalg.qr(np.vstack([constant, *parts]).T)[0].T


def _with_constant_image(rows: Array) -> Array:
    """Reflect rows that span the constants so that they map constants to constants.

    Centring a mode then means the same before and after compression.
    """
    image = rows.sum(1) / np.sqrt(rows.shape[1])
    sign = 1 if image.sum() >= 0 else -1
    mirror = image + sign / np.sqrt(len(rows))
    return rows - np.outer(2 * mirror / (mirror @ mirror), mirror @ rows)
