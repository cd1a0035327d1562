"""Smaller arrays that stand in for the data, built on the host.

A factor that lies in the span of orthonormal rows Q has the same loss on QX as on
X, but for a constant. That is exact for a B-spline basis, and close for a mode's
leading singular vectors.
"""

from dataclasses import dataclass
from math import prod

import numpy as np

from ...backend import Array, on_host
from ...backend.products import mode_product, unfold
from ...constraints import Unconstrained
from ...constraints.spans import Subspace
from .model import Model, Parameters

_MARGIN = 3  # singular vectors that are kept beyond the rank
_OVERSAMPLING, _SAMPLE = 5, 1000  # extra vectors and fibres in subspace iteration


@dataclass(frozen=True)
class Compression:
    """An array, its model, and the rows (m, I) that lead back to the data."""

    values: Array
    model: Model
    bases: tuple[Array | None, ...]

    @classmethod
    def none(cls, values: Array, model: Model) -> "Compression":
        """Return the data themselves."""
        return cls(values, model, (None,) * values.ndim)

    def along(self, mode: int, rows: Array) -> "Compression":
        """Compress one more mode, which is then unconstrained."""
        if self.model.terms:
            rows = _with_constant_image(rows)
        values = contract(self.values, rows, mode)
        updaters, bases = list(self.model.updaters), list(self.bases)
        updaters[mode] = Unconstrained()
        bases[mode] = rows if bases[mode] is None else rows @ bases[mode]
        return Compression(values, self.model.on(values.shape, updaters), tuple(bases))

    def lift(self, parameters: Parameters) -> Parameters:
        """Express one start's factors in the levels of the data."""
        pairs = zip(parameters.factors, self.bases, strict=True)
        return parameters._replace(
            factors=tuple(f if q is None else f @ q for f, q in pairs)
        )

    def lower(self, parameters: Parameters) -> Parameters:
        """Project one start's factors on the bases."""
        pairs = zip(parameters.factors, self.bases, strict=True)
        return parameters._replace(
            factors=tuple(f if q is None else f @ q.T for f, q in pairs)
        )

    def on_splines(self) -> "Compression":
        """Compress every smooth mode onto its basis."""
        compressed = self
        for mode, updater in enumerate(self.model.updaters):
            if isinstance(updater, Subspace):
                compressed = compressed.along(mode, updater.rows)
        return compressed

    def widths(self) -> list[int]:
        """Return the shape that `truncated` would leave."""
        model = self.model
        return [
            min(size, rank + _MARGIN + bool(model.terms))
            if rank is not None and isinstance(updater, Unconstrained)
            else size
            for size, rank, updater in zip(
                model.shape, model.ranks, model.updaters, strict=True
            )
        ]

    def is_large(self) -> bool:
        """Tell whether truncating would save more than it costs."""
        return self.values.size > max(20_000, 4 * prod(self.widths()))

    def truncated(self) -> "Compression":
        """Compress the unconstrained modes by a sequentially truncated HOSVD."""
        compressed, widths = self, self.widths()
        for mode in cheap_order(self.values.shape):
            if widths[mode] < self.values.shape[mode]:
                constant = bool(self.model.terms)
                rows = leading_rows(compressed.values, mode, widths[mode] - constant)
                if constant:
                    rows = np.linalg.qr(np.vstack([np.ones(rows.shape[1]), rows]).T)[
                        0
                    ].T
                compressed = compressed.along(mode, rows)
        return compressed


def cheap_order(shape: tuple[int, ...]) -> list[int]:
    """Order the modes so that the first, which meets all the data, needs no copy."""
    modes = list(range(len(shape)))
    return modes if shape[0] >= shape[-1] else modes[::-1]


def contract(values: Array, rows: Array, mode: int) -> Array:
    """Contract one mode of a host array with (m, I) rows."""
    with on_host():
        product = mode_product(values[None], rows[None].astype(values.dtype), mode)
    return np.ascontiguousarray(product[0])


def leading_rows(values: Array, mode: int, count: int) -> Array:
    """Return about the leading singular vectors of a mode, as at most ``count`` rows.

    For a long mode, subspace iteration on a sample of the fibres comes close, and
    one step on all of them follows. That reads the data twice.
    """
    with on_host():
        matrix = unfold(values[None], mode)[0]
    size, rest = matrix.shape
    width = count + _OVERSAMPLING
    if size <= 2 * width:
        gram = (matrix @ matrix.T).astype(np.float64)
        return np.linalg.eigh(gram)[1].T[::-1][:count]
    rng, sample = np.random.default_rng(0), matrix
    if rest > 2 * _SAMPLE:
        sample = matrix[:, np.sort(rng.choice(rest, _SAMPLE, replace=False))]
    # Noise in the start reaches what the sample has missed.
    rows = noise = rng.standard_normal((width, size)).astype(matrix.dtype) / size**0.5
    for _ in range(2):
        rows = np.linalg.qr((rows @ sample @ sample.T).T)[0].T
    projected = (rows + 1e-3 * noise) @ matrix
    left = np.linalg.svd((projected @ matrix.T).T.astype(np.float64), False)[0]
    return left.T[:count]


def _with_constant_image(rows: Array) -> Array:
    """Turn rows that span the constants so that they map constants to constants.

    Centring a mode then means the same before and after compression.
    """
    image = rows.sum(1) / np.sqrt(rows.shape[1])
    sign = 1 if image.sum() >= 0 else -1
    mirror = image + sign / np.sqrt(len(rows))
    return rows - np.outer(2 * mirror / (mirror @ mirror), mirror @ rows)
