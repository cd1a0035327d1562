"""Constraints that need no order of the levels."""

import tensorly as tl

from ..backend import Cost, Tensor
from ..backend.placement import CELL, DECOMPOSITION
from ..backend.primitives import eps, highest, tiny
from ..data.checks import check_flag, check_integer
from ..tenalg.linalg import diagonal, polar, row_norms
from .interface import Constraint, ModeData
from .regression import Regression

_GRADIENT_STEPS = 8  # which gain at least as much as one pass of hierarchical ALS


class NonNegative(Constraint):
    """No entry of the factor is negative.

    Examples
    --------
    >>> import numpy as np, tlextras as tlx
    >>> X = np.random.default_rng(0).random((4, 5, 6))
    >>> fit = tlx.parafac(X, 2, constraints={0: tlx.NonNegative()}, random_state=0)
    >>> bool((fit.factors[0] >= 0).all())
    True
    """

    level = "non_negative"

    def project(self, components: Tensor) -> Tensor:
        """Set negative entries to zero."""
        return components.clip(0.0)

    def improve(self, current: Tensor, descent: Tensor, weights: Tensor) -> Tensor:
        """Take the exact step, as the levels do not interact."""
        return self.project(current + descent / weights)

    def update(self, current: Tensor, regression: Regression) -> Tensor:
        """Take accelerated projected gradient steps in all components at once.

        This is FISTA (Beck & Teboulle 2009) in the metric of a diagonal bound, which
        never ends above its start. Hierarchical ALS takes a step for each component, so
        it serves where those are no more.
        """
        if current.shape[1] <= _GRADIENT_STEPS:
            return super().update(current, regression)
        step = regression.gradient_step(current)
        previous = current
        for count in range(_GRADIENT_STEPS):
            ahead = current
            if count > 1:  # the first two steps have no momentum
                ahead = current + (count - 1) / (count + 2) * (current - previous)
            previous, current = current, self.project(step.cross + step.apply(ahead))
        return current

    def cost(self, rank: int, size: int) -> Cost:
        """Count the steps."""
        if rank <= _GRADIENT_STEPS:
            return super().cost(rank, size)
        return _GRADIENT_STEPS * Cost((rank + CELL) * rank * size, 7)


class Sparse(Constraint):
    """Each component has at most so many entries that are not zero.

    Parameters
    ----------
    n_nonzero : int
    non_negative : bool, default False
        Also keep the entries at or above zero.

    Examples
    --------
    >>> import numpy as np, tlextras as tlx
    >>> X = np.einsum("i,j,k->ijk", [1, 2], [1, 3], [4, 0.1, -3, 0.2])
    >>> fit = tlx.parafac(X, 1, constraints={2: tlx.Sparse(2)}, random_state=0)
    >>> fit.factors[2][:, 0].round(2) + 0
    array([ 0.8,  0. , -0.6,  0. ])
    """

    def __init__(self, n_nonzero: int, *, non_negative: bool = False) -> None:
        self.n_nonzero = check_integer(n_nonzero, "n_nonzero", 1)
        self.non_negative = check_flag(non_negative, "non_negative")
        self.sign_free = not self.non_negative

    def resolve(self, data: ModeData) -> Constraint:
        """Check that the mode has so many levels."""
        check_integer(self.n_nonzero, f"n_nonzero for {data.title}", 1, data.size)
        return self

    def project(self, components: Tensor) -> Tensor:
        """Keep the largest entries."""
        return self._largest(components, 1.0)

    def improve(self, current: Tensor, descent: Tensor, weights: Tensor) -> Tensor:
        """Take the exact step, in the levels that gain most by it."""
        return self._largest(current + descent / weights, weights)

    def _largest(self, values: Tensor, weights: Tensor) -> Tensor:
        values = tl.where(values > 0, values, 0.0) if self.non_negative else values
        order = tl.argsort(-weights * values * values, values.ndim - 1)
        places = tl.argsort(order, values.ndim - 1)
        return tl.where(places < self.n_nonzero, values, 0.0)

    def __repr__(self) -> str:
        return f"Sparse({self.n_nonzero}{', non_negative=True' * self.non_negative})"


class Orthogonal(Constraint):
    """The components are mutually orthogonal, which keeps CP from diverging.

    A Tucker factor has orthonormal columns anyway, unless there is a ``core_mask``.

    Examples
    --------
    >>> import numpy as np, tlextras as tlx
    >>> X = np.random.default_rng(0).random((4, 5, 6))
    >>> fit = tlx.parafac(X, 2, constraints={1: tlx.Orthogonal()}, random_state=0)
    >>> np.allclose(fit.factors[1].T @ fit.factors[1], np.eye(2))
    True
    """

    sign_free = True

    def resolve(self, data: ModeData) -> Constraint:
        """Check that the mode has room for the components."""
        if data.rank > data.size:
            raise ValueError(
                f"Orthogonal() on {data.title} allows a rank of 1 to {data.size}, the "
                f"size of that mode, but the rank is {data.rank}."
            )
        return self

    def project(self, components: Tensor) -> Tensor:
        """Rotate the rows of (..., R, I) until they are orthogonal."""
        directions = polar(components)
        return directions * (directions * components).sum(-1)[..., None]

    def update(self, current: Tensor, regression: Regression) -> Tensor:
        """Solve a Procrustes problem for the directions, then for the lengths."""
        # Under orthogonality the bound by `gram` has no cross terms.
        target = regression.descent(current) + regression.gram @ current
        directions = polar(row_norms(current)[..., None] * target)
        lengths = (directions * target).sum(-1)
        lengths = lengths / (diagonal(regression.gram) + tiny(current))
        # A length of zero would lose the direction, and orthogonality with it.
        least = eps(current) * highest(abs(lengths))
        least = least + 1e3 * tiny(current)
        return directions * tl.where(abs(lengths) > least, lengths, least)[..., None]

    def cost(self, rank: int, size: int) -> Cost:
        """Count the polar factor."""
        return Cost(4 * DECOMPOSITION + CELL * rank**2 * size, 50)
