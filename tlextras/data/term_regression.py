"""The offsets of one term, which may be splines along some modes, and their roughness."""

from collections.abc import Mapping, Sequence
from copy import copy
from functools import reduce
from math import prod

import numpy as np
import tensorly as tl

from ..backend import Array, Node, Tensor, fetch, on_host
from ..backend.primitives import eps
from ..backend.products import sum_axes
from ..tenalg.curves import CurveBasis, roughness_image
from ..tenalg.linalg import inner


class MeanCurves(Node):
    """Offsets that are splines along the modes that have one of the ``bases``.

    Their penalty is the roughness of the means of the whole fit: of the offsets and the
    model's own means together, over all cells. Offsets are lists of batches (S, ...)
    with all axes kept. They add to those that have been removed from the data.
    ``of_model`` has the bases of all modes along which the model is penalised.
    """

    def __init__(
        self,
        shape: Sequence[int],
        bases: Mapping[int, CurveBasis],
        of_model: Mapping[int, CurveBasis],
    ) -> None:
        self.shape = tuple(shape)
        self.bases = {mode - len(shape): each for mode, each in bases.items()}
        self.of_model = {mode - len(shape): each for mode, each in of_model.items()}
        self.is_penalised = any(each.roughness is not None for each in bases.values())
        self.removed: list[Tensor] = []  # their images under the penalty's matrix
        self.removed_value = np.zeros(())

    def after(self, offsets: Sequence[Array], terms: Sequence[tuple]) -> "MeanCurves":
        """Return these curves for data from which further offsets have been removed."""
        curves = copy(self)
        with on_host():
            curves.removed = self.removed + self._images(offsets)
            curves.removed_value = np.asarray(self.value(offsets, terms)[0])
        return curves

    def smoothed(self, means: Array) -> Array:
        """Return the best offsets of one term of complete data, on the host."""
        for axis, basis in self.bases.items():
            if means.shape[axis] > 1:
                means = basis.smoothed(means.swapaxes(axis, -1)).swapaxes(axis, -1)
        return means

    def _images(self, offsets: Sequence[Tensor]) -> list[Tensor]:
        return [roughness_image(self.bases, each) for each in offsets]

    def _summed(self, arrays: Sequence[Tensor], term: tuple) -> Tensor:
        """Sum all cells of some arrays over the modes outside a term."""
        outside = [mode for mode in range(len(self.shape)) if mode not in term]
        total = 0.0
        for array in arrays:
            repeats = prod(self.shape[m] / array.shape[m + 1] for m in outside)
            total = total + repeats * sum_axes(array, tuple(m + 1 for m in outside))
        return total

    def hessian(self, offsets: Sequence[Tensor], term: tuple) -> Tensor:
        """Multiply offsets by one term's rows of the penalty's matrix."""
        return self._summed(self._images(offsets), term)

    def gradient(self, offsets: Sequence[Tensor], term: tuple) -> Tensor:
        """Return half the gradient of the penalty in one term."""
        return self._summed(self._images(offsets) + self.removed, term)

    def value(self, offsets: Sequence[Tensor], terms: Sequence[tuple]) -> Tensor:
        """Return the penalty for each start."""
        images = self._images(offsets) + [2 * each for each in self.removed]
        pairs = zip(offsets, terms, strict=True)
        return sum(
            (inner(a, self._summed(images, t)) for a, t in pairs), self.removed_value
        )

    def pulls_on_model(
        self, means: Sequence[Tensor], offsets: Sequence[Tensor]
    ) -> list[Tensor]:
        """Return half the gradient of all roughness, less that of the whole model's."""
        pulls = [*self.removed]
        for mean, offset in zip(means, offsets, strict=True):
            own = roughness_image(self.bases, mean + offset)
            pulls.append(own - roughness_image(self.of_model, mean))
        return pulls


class TermRegression(Node):
    """The map from a term's sums over the observed cells to its offsets.

    Free offsets are the sums over the ``counts``. Each mean curve is
    Q' (Q N Q' + n diag(e))^-1 Q times its sums, with its counts in N, and n cells at
    each time. As for a factor, only the leading coefficients are solved for together.
    """

    def __init__(
        self, counts: Tensor, term: tuple = (), curves: MeanCurves | None = None
    ) -> None:
        self.counts, self.rows = counts, None
        given = curves.bases if curves else {}
        bases = {axis: b for axis, b in given.items() if axis + counts.ndim in term}
        self.axes = tuple(bases)
        if not (curves and bases):
            return
        self.rows = rows = reduce(np.kron, [each.leading for each in bases.values()])
        self.all_rows = [each.rows for each in bases.values()]
        own = np.moveaxis(fetch(counts), self.axes, range(-len(bases), 0))
        own = own.reshape(-1, rows.shape[1])
        penalties = reduce(np.multiply.outer, map(_stiffness, bases.values())) - 1
        penalties *= prod(curves.shape) / prod(counts.shape)
        leading = tuple(slice(len(each.leading)) for each in bases.values())
        grams = np.stack([(rows * each) @ rows.T for each in own])
        grams += np.diag(penalties[leading].ravel())
        self.inverses = np.linalg.pinv(grams, 100 * eps(counts), hermitian=True)
        self.ranks = np.einsum("cab,cba->c", self.inverses, grams)
        self.rest = None  # (curves, m, ...) the step of each other coefficient
        if penalties.size > len(rows):
            self.rest = 1 / (np.add.outer(own.max(1), penalties) + 1e-300)
            self.rest[:, *leading] = 0

    def is_determined(self) -> bool:
        """Tell whether the observed cells fix every offset."""
        if self.rows is None:
            return bool(self.counts.min() > 0)
        return bool(self.ranks.min() > len(self.rows) - 0.5)

    def solve(self, sums: Tensor) -> Tensor:
        """Return the offsets for sums with all axes, and any before those."""
        if self.rows is None:
            return sums / tl.where(self.counts > 0, self.counts, 1.0)
        axes = [axis + sums.ndim for axis in self.axes]
        order = [*(axis for axis in range(sums.ndim) if axis not in axes), *axes]
        moved = tl.transpose(sums, order)
        flat = moved.reshape(-1, len(self.inverses), 1, self.rows.shape[1])
        curves = (flat @ self.rows.mT @ self.inverses @ self.rows).reshape(moved.shape)
        if self.rest is not None:
            rest = moved.reshape(-1, len(self.inverses), *moved.shape[-len(axes) :])
            for rows in self.all_rows:  # each goes to the end, so the order returns
                rest = tl.moveaxis(rest, 2, rest.ndim - 1) @ rows.mT
            rest = rest * self.rest
            for rows in self.all_rows:
                rest = tl.moveaxis(rest, 2, rest.ndim - 1) @ rows
            curves = curves + rest.reshape(moved.shape)
        return tl.transpose(curves, [*map(order.index, range(sums.ndim))])


def _stiffness(basis: CurveBasis) -> Array:
    return np.ones(len(basis.rows)) if basis.roughness is None else 1 + basis.roughness
