"""Data that are not in memory as an array, and their products with thin matrices."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from ...backend import HOST, Array, Placement, Tensor
from ..dense import Dense
from ..limits import check_whole, is_small
from ..offsets import Terms

Bases = Sequence[Array | None]  # (m, I) for each mode, or None to leave it as it is
_SKETCH = 200  # columns, at least, from which a mode's singular vectors are taken


@dataclass(frozen=True, eq=False)
class LargeArray(Dense):
    """An array that is read as a whole only by its products. It works on the host."""

    has_windows: ClassVar = False

    def contracted(self, rows: Bases) -> Array:
        """Contract several modes at once."""
        raise NotImplementedError

    def site_for(self, placement: Placement) -> Placement:
        """Return the host."""
        return HOST

    def _partials(self, rows: Bases) -> list[Array]:
        """Contract, for each mode, all the others."""
        modes = range(len(rows))
        return [self.contracted([*rows[:m], None, *rows[m + 1 :]]) for m in modes]

    def leading_rows(self, mode: int, count: int) -> Array:
        """Return about the leading singular vectors, by two HOOI steps in all modes."""
        width, vectors = vars(self).get("_leading", (0, None))
        if width < count:
            rng = np.random.default_rng(0)
            width = max(count, round(_SKETCH ** (1 / (len(self.shape) - 1))))
            vectors = [rng.standard_normal((width, size)) for size in self.shape]
            for _ in range(2):
                found = self._partials([orthonormal_basis(v[:width]) for v in vectors])
                vectors = [*map(_singular_rows, found, range(len(found)))]
            vars(self)["_leading"] = width, vectors
        return vectors[mode][:count]

    def contract(self, rows: Array, mode: int) -> Dense:
        """Put off the product until the other modes have theirs."""
        whole = LazyProduct(self, None, HOST, (None,) * len(self.shape))
        return whole.contract(rows, mode)

    def misfit(self, model: Any, terms: Terms) -> tuple[list[Tensor], float]:
        """Return a model's best offsets and its loss, for data free of offsets."""
        offsets = self.best_offsets(model, terms)
        return offsets, self.minus(model, offsets).total

    def few_fibres(self, mode: int) -> Dense:
        """Start from the `fibres`, which are few enough to be held."""
        return self.fibres(mode).few_fibres(0)

    def to(self, placement: Placement) -> Dense:
        """Return this array in memory."""
        found = self.contracted([None] * len(self.shape))
        return Dense(placement.put(found), None, placement)


@dataclass(frozen=True, eq=False)
class LazyProduct(LargeArray):
    """The `LargeArray` in ``values``, which is yet to be multiplied by ``rows``."""

    rows: tuple[Array | None, ...]

    can_be_swept: ClassVar = False

    @property
    def shape(self) -> tuple[int, ...]:
        """The sizes of the modes, after that."""
        pairs = zip(self.rows, self.values.shape, strict=True)
        return tuple(size if rows is None else len(rows) for rows, size in pairs)

    def held(self) -> Dense:
        """Form the product if it is small."""
        return self.to(HOST) if is_small(self.size) else self

    def _expanded(self, rows: Bases) -> tuple[Array | None, ...]:
        pairs = zip(self.rows, rows, strict=True)
        return tuple(a if b is None else b if a is None else b @ a for a, b in pairs)

    def _compressed(self, found: Array, mode: int) -> Array:
        return found if (rows := self.rows[mode]) is None else found @ rows.T

    def contracted(self, rows: Bases) -> Array:
        """Form the product, with further rows."""
        check_whole(self.shape, "The compressed array", "Lower the ranks.", 8)
        return self.values.contracted(self._expanded(rows))

    def contract(self, rows: Array, mode: int) -> Dense:
        """Add to the rows."""
        more = [rows if at == mode else None for at in range(len(self.rows))]
        return LazyProduct(self.values, None, HOST, self._expanded(more))

    def right_hand_side(self, model: Any, mode: int) -> Array:
        """Contract all other modes with a model."""
        expanded = model[0], self._expanded(model[1])
        return self._compressed(self.values.right_hand_side(expanded, mode), mode)

    def leading_rows(self, mode: int, count: int) -> Array:
        """Return those of the source, as far as they are kept."""
        rows = self._compressed(self.values.leading_rows(mode, count), mode)
        return np.linalg.qr(rows.T)[0].T


def equivalent_fibres(gram: Array, count: int) -> Dense:
    """Return a few fibres with the mean cross-products of ``count`` others."""
    values, vectors = np.linalg.eigh(gram * (len(gram) / count))
    return Dense(vectors * np.sqrt(values.clip(0)), None, HOST)


def orthonormal_basis(rows: Array | None) -> Array | None:
    """Return orthonormal rows with the same span."""
    return None if rows is None else np.linalg.qr(rows.T)[0].T


def _singular_rows(array: Array, mode: int) -> Array:
    matrix = np.moveaxis(array, mode, 0).reshape(array.shape[mode], -1)
    return np.linalg.svd(matrix, full_matrices=False)[0].T
