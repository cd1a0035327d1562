"""Data that are not in memory as an array, and their products with thin matrices."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..backend import HOST, Array, Placement, Tensor
from .dense import Dense
from .limits import check_whole, is_small
from .offsets import Terms

Rows = Sequence[Array | None]  # (m, I) for each mode, or None to leave it as it is


@dataclass(frozen=True, eq=False)
class Stored(Dense):
    """An array that is read as a whole only by its products. It works on the host."""

    def contracted(self, rows: Rows) -> Array:
        """Contract several modes at once."""
        raise NotImplementedError

    def contract(self, rows: Array, mode: int) -> Dense:
        """Put off the product until the other modes have theirs."""
        return Projected(self, None, HOST, (None,) * len(self.shape)).contract(
            rows, mode
        )

    def misfit(self, model: Any, terms: Terms) -> tuple[list[Tensor], float]:
        """Return a model's best offsets and its loss, for data free of offsets."""
        offsets = self.best_offsets(model, terms)
        return offsets, self.minus(model, offsets).total

    def to(self, placement: Placement) -> Dense:
        """Return this array in memory."""
        found = self.contracted([None] * len(self.shape))
        return Dense(placement.put(found), None, placement)


@dataclass(frozen=True, eq=False)
class Projected(Stored):
    """A `Stored` array, in ``values``, whose modes are yet to meet some ``rows``."""

    rows: tuple[Array | None, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        """The sizes of the modes, once they have."""
        pairs = zip(self.rows, self.values.shape, strict=True)
        return tuple(size if rows is None else len(rows) for rows, size in pairs)

    @property
    def storage(self) -> str:
        """That of the source."""
        return self.values.storage

    def held(self) -> Dense:
        """Form the product if it is small."""
        return self.to(HOST) if is_small(self.size) else self

    def _lifted(self, rows: Rows) -> tuple[Array | None, ...]:
        return tuple(
            own if more is None else more if own is None else more @ own
            for own, more in zip(self.rows, rows, strict=True)
        )

    def _lowered(self, found: Array, mode: int) -> Array:
        return found if (rows := self.rows[mode]) is None else found @ rows.T

    def contracted(self, rows: Rows) -> Array:
        """Form the product, with further rows."""
        check_whole(self.shape, "The compressed array", "Lower the ranks.", 8)
        return self.values.contracted(self._lifted(rows))

    def contract(self, rows: Array, mode: int) -> Dense:
        """Add to the rows."""
        more = [rows if at == mode else None for at in range(len(self.rows))]
        return Projected(self.values, None, HOST, self._lifted(more))

    def cross(self, model: Any, mode: int) -> Array:
        """Contract all other modes with a model."""
        lifted = model[0], self._lifted(model[1])
        return self._lowered(self.values.cross(lifted, mode), mode)

    def leading_rows(self, mode: int, count: int) -> Array:
        """Return those of the source, as far as they are kept."""
        rows = self._lowered(self.values.leading_rows(mode, count), mode)
        return np.linalg.qr(rows.T)[0].T


def stand_in_fibres(gram: Array, count: int) -> Dense:
    """Return a few fibres with the mean cross-products of ``count`` others."""
    values, vectors = np.linalg.eigh(gram * (len(gram) / count))
    return Dense(vectors * np.sqrt(values.clip(0)), None, HOST)
