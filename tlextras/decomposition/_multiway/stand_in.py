"""Smaller arrays that stand in for the data.

A factor that lies in the span of orthonormal rows Q has the same loss on QX as on
X, but for a constant. That is exact for a spline basis, and close for a mode's
leading singular vectors. Where Q holds a factor and its gradient, the stand-in has
the gradient of the data: if it cannot improve a solution, neither can they.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from math import prod
from typing import Any

import numpy as np

from ...backend import Array, fetch
from ...constraints import Unconstrained
from ...constraints.spans import Subspace
from ...data.dense import Dense
from .model import Model, Parameters

_SMALL = 20_000  # cells below which a sweep costs little more than its calls
_SPARE = 8  # the most rows beside a factor and its gradient
# Filled cells hide minima unless there are about this many observed cells for each
# entry of the factors, times the share that is missing.
_SUPPORT = 500


@dataclass(frozen=True)
class StandIn:
    """An array, and the rows (m, I) that lead from it back to the data of a model."""

    data: Dense
    original: Model
    bases: tuple[Array | None, ...]

    @classmethod
    def of(cls, data: Dense, model: Model) -> "StandIn":
        """Return the data, with each mode on the span of its constraint if complete."""
        exact = cls(data, model, (None,) * len(data.shape))
        shrinks = data.is_complete and data.storage != "sparse"
        for mode in cheap_order(data.shape) if shrinks else ():
            updater = model.updaters[mode]
            if (rows := updater.span()) is None:
                continue
            if isinstance(updater, Subspace):
                exact = exact.along(mode, rows)
            elif data.size > _SMALL and len(rows) + 1 < data.shape[mode]:
                exact = exact.along(mode, exact.spanning([rows]))
        return exact

    @cached_property
    def model(self) -> Model:
        """The model of this array. A constraint acts on its factor at full length."""
        updaters, bases = list(self.original.updaters), list(self.bases)
        for mode, rows in enumerate(self.bases):
            if rows is not None and isinstance(
                updaters[mode], Unconstrained | Subspace
            ):
                updaters[mode], bases[mode] = Unconstrained(), None
        return self.original.on(self.data.shape, updaters, bases)

    def spanning(self, parts: list[Array]) -> Array:
        """Return orthonormal rows that span some others, and with offsets constants."""
        constant = np.ones((min(1, len(self.original.terms)), parts[0].shape[1]))
        return np.linalg.qr(np.vstack([constant, *parts]).T)[0].T

    def along(self, mode: int, rows: Array) -> "StandIn":
        """Compress one mode further."""
        if self.original.terms:
            rows = _with_constant_image(rows)
        bases = list(self.bases)
        bases[mode] = rows if bases[mode] is None else rows @ bases[mode]
        return StandIn(self.data.contract(rows, mode), self.original, tuple(bases))

    def lift(self, parameters: Parameters) -> Parameters:
        """Express one start's factors in the levels of the data, on the host."""
        core, factors = fetch(parameters)
        pairs = zip(factors, self._shortening(), strict=True)
        return Parameters(core, tuple(f if q is None else f @ q for f, q in pairs))

    def lower(self, parameters: Parameters, every: bool = False) -> Parameters:
        """Project the factors that `model` holds short on the bases, or every one."""
        bases = self.bases if every else self._shortening()
        pairs = zip(parameters.factors, bases, strict=True)
        factors = tuple(f if q is None else f @ q.T for f, q in pairs)
        return Parameters(parameters.core, factors)

    def _shortening(self) -> list[Array | None]:
        pairs = zip(self.bases, self.model.bases, strict=True)
        return [rows if kept is None else None for rows, kept in pairs]

    def _widths(self) -> list[int]:
        model = self.original
        return [
            size
            if rank is None
            else min(size, 2 * rank + min(rank, _SPARE) + bool(model.terms))
            for size, rank in zip(self.data.shape, model.ranks, strict=True)
        ]

    def is_large(self) -> bool:
        """Tell whether compressing would save more than it costs."""
        if self.data.storage == "sparse":  # whose sweeps cost less than compressing
            return False
        return self.data.size > max(_SMALL, 4 * prod(self._widths()))

    def can_fill(self) -> bool:
        """Tell whether so few cells are missing that filling hides no minimum."""
        share = self.data.observed_share(0).mean()
        entries = sum(each.size for each in self.original.spares if each is not None)
        return bool(share * self.data.size >= _SUPPORT * entries * (1 - share))

    def _compressed(
        self, parts: Callable[["StandIn", int, int], list[Array]]
    ) -> "StandIn":
        """Compress mode after mode. Only the first meets all the data."""
        small, widths = self, self._widths()
        for mode in cheap_order(self.data.shape):
            if widths[mode] < self.data.shape[mode]:
                count = widths[mode] - bool(self.original.terms)
                small = small.along(mode, small.spanning(parts(small, mode, count)))
        return small

    def truncated(self) -> "StandIn":
        """Compress by a sequentially truncated HOSVD."""
        return self._compressed(lambda s, mode, n: [s.data.leading_rows(mode, n)])

    def around(self, solution: Parameters, earlier: Sequence[Any]) -> "StandIn":
        """Compress on a solution's factors, their gradients and their last step."""

        def parts(small: StandIn, mode: int, count: int) -> list[Array]:
            low, rows = small.lower(solution, every=True), small.bases[mode]
            factor = low.factors[mode]
            own = np.linalg.qr(factor.T)[0]
            past = earlier[mode] if rows is None else earlier[mode] @ rows.T
            step = np.linalg.svd((past - past @ own @ own.T).T, full_matrices=False)[0]
            return [
                factor,
                small.data.cross(low, mode),
                step.T[: count - 2 * len(factor)],
            ]

        return self._compressed(parts)

    def without_offsets(self) -> "StandIn":
        """Remove the model's offset terms, which commutes with compressing."""
        return replace(self, data=self.data.without_offsets(self.original.terms)[1])


def cheap_order(shape: tuple[int, ...]) -> list[int]:
    """Order the modes so that the first, which meets all the data, needs no copy."""
    modes = list(range(len(shape)))
    return modes if shape[0] >= shape[-1] else modes[::-1]


def _with_constant_image(rows: Array) -> Array:
    """Turn rows that span the constants so that they map constants to constants.

    Centring a mode then means the same before and after compression.
    """
    image = rows.sum(1) / np.sqrt(rows.shape[1])
    sign = 1 if image.sum() >= 0 else -1
    mirror = image + sign / np.sqrt(len(rows))
    return rows - np.outer(2 * mirror / (mirror @ mirror), mirror @ rows)
