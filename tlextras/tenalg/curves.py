"""A basis for curves over the levels of a mode, and their roughness."""

from collections.abc import Mapping
from typing import NamedTuple

import tensorly as tl

from ..backend import Tensor


class CurveBasis(NamedTuple):
    """Orthonormal rows Q, in which the roughness of a curve c is c' Q' diag(e) Q c.

    The rows are ordered from smooth to rough (Demmler & Reinsch 1975). The first ones
    are ``leading``: there the data outweigh the penalty.
    """

    rows: Tensor  # (m, I)
    roughness: Tensor | None  # (m,) the e, with the penalty's strength. None without.
    leading: Tensor  # (n, I)

    def gram(self, curves: Tensor) -> Tensor:
        """Return F Omega F' for curves F, (..., R, I)."""
        coefficients = curves @ self.rows.mT
        return (coefficients * self.roughness) @ coefficients.mT

    def image(self, curves: Tensor) -> Tensor:
        """Return F Omega."""
        return (curves @ self.rows.mT * self.roughness) @ self.rows

    def smoothed(self, curves: Tensor) -> Tensor:
        """Return the penalised regression of complete curves on this basis."""
        coefficients = curves @ self.rows.mT
        if self.roughness is not None:
            coefficients = coefficients / (1 + self.roughness)
        return coefficients @ self.rows


def roughness_image(bases: Mapping[int, CurveBasis], array: Tensor) -> Tensor:
    """Multiply an array by the penalty matrix of some of its last axes.

    For several axes that is the Kronecker product of the I + Omega, less the identity
    (Huang, Shen & Buja 2009). An axis of length one stands for a constant.
    """
    image = 0 * array
    for axis, basis in bases.items():
        if basis.roughness is not None and array.shape[axis] > 1:
            moved = tl.moveaxis(array + image, array.ndim + axis, array.ndim - 1)
            rough = basis.image(moved)
            image = image + tl.moveaxis(rough, array.ndim - 1, array.ndim + axis)
    return image
