"""The update of a factor C = B U, for a spline basis B and weights U.

It minimises ||X - B U Z|| over U, where Z holds the rest of the model (Timmerman 2001,
equation 4.4). Free weights give a `Subspace`. Non-negative weights give a `Cone`: of
non-negative curves with B-splines, and of monotone curves with I-splines (section 4.3).
Public names and messages call the weights coefficients.
"""

import numpy as np
import tensorly as tl

from ..backend import Array, Cost, Tensor, repeat_until
from ..backend.primitives import eye
from ..tenalg.linalg import mean_last, row_pairs, solve_gram
from .interface import Constraint
from .nnls import nnls
from .order import SinglePeak
from .regression import Regression


def normal_equations(regression: Regression, basis: Tensor) -> tuple[Tensor, Tensor]:
    """Return (S, Rm, Rm) and (S, Rm) for the coefficients of an (m, I) basis."""
    n_starts, rank, size = regression.cross.shape
    width = len(basis)
    if regression.level_grams is not None:
        sums = row_pairs(basis) @ regression.level_grams.reshape(n_starts, size, -1)
        sums = sums.reshape(n_starts, width, width, rank, rank)
        hessian = tl.transpose(sums, (0, 3, 1, 4, 2))
    else:
        parts = [(regression.gram, basis)]
        if regression.mean_gram is not None:
            means = mean_last(basis)
            gram, mean_gram = regression.gram, regression.mean_gram
            parts = [(gram, basis - means), (mean_gram, means * size**0.5)]
        terms = (g[:, :, None, :, None] * (b @ b.mT)[:, None] for g, b in parts)
        hessian = sum(terms)
    linear = (regression.cross @ basis.mT).reshape(n_starts, -1)
    return hessian.reshape(n_starts, rank * width, -1), linear


class Subspace(Constraint):
    """Any combination of the columns of a basis (I, m) that spans the constants."""

    sign_free = True
    linear = True
    level = "free"

    def __init__(self, basis: Array) -> None:
        self.rows = np.linalg.qr(basis)[0].T

    def span(self) -> Array:
        """Return Q of the QR decomposition of the basis, as rows."""
        return self.rows

    def project(self, components: Tensor) -> Tensor:
        """Project orthogonally on the span."""
        return components @ self.rows.mT @ self.rows

    def update(self, current: Tensor, regression: Regression) -> Tensor:
        """Return the best factor in the span."""
        if regression.level_grams is None:
            return self.project(regression.minimiser())
        hessian, linear = normal_equations(regression, self.rows)
        coefficients = solve_gram(hessian, linear[..., None])
        return coefficients.reshape(*current.shape[:2], -1) @ self.rows

    def workspace(self, rank: int, size: int) -> int:
        """Return the size of the normal equations."""
        return rank * size + 2 * (rank * len(self.rows)) ** 2

    def cost(self, rank: int, size: int) -> Cost:
        """Add nothing, as the workspace tells enough."""
        return Cost()


class Cone(Constraint):
    """Combinations of a basis (I, m) whose ``bounded`` coefficients are not negative.

    The coefficients of all components are found together, since one at a time
    converges slowly on so collinear a basis.
    """

    def __init__(self, basis: Array, bounded: Array, n_steps: int = 8) -> None:
        self.rows = (basis / np.linalg.norm(basis, axis=0)).T
        self.dual = np.linalg.pinv(self.rows)
        self.bounded, self.n_steps = bounded, n_steps
        self.level = "non_negative" if bounded.all() else "free"

    def span(self) -> Array:
        """Return the basis."""
        return self.rows

    def project(self, components: Tensor) -> Tensor:
        """Project each vector on the cone."""
        vectors = components.reshape(-1, 1, components.shape[-1])
        gram = eye(1, vectors) + 0 * vectors[..., :1]
        nearest = self.solve(vectors, Regression(vectors, gram), 10 * len(self.rows))
        return nearest.reshape(components.shape)

    def update(self, current: Tensor, regression: Regression) -> Tensor:
        """Take a few exact active-set steps from the current coefficients."""
        return self.solve(current, regression, self.n_steps)

    def solve(self, current: Tensor, regression: Regression, n_steps: int) -> Tensor:
        """Return the best factor in the cone, if ``n_steps`` reach it."""
        n_starts, rank, _ = current.shape
        hessian, linear = normal_equations(regression, self.rows)
        start = (current @ self.dual).reshape(n_starts, -1)
        bounded = tl.concatenate([self.bounded] * rank)
        coefficients = nnls(hessian, linear, bounded, start, n_steps)
        return coefficients.reshape(n_starts, rank, -1) @ self.rows

    def workspace(self, rank: int, size: int) -> int:
        """Return the size of the normal equations."""
        return rank * size + 4 * (rank * len(self.rows)) ** 2

    def cost(self, rank: int, size: int) -> Cost:
        """Count a solve in each step."""
        return self.n_steps * Cost((rank * len(self.rows)) ** 3, 37)


class UnimodalSpline(Constraint):
    """Sums of B-splines (I, m) whose coefficients, and so curves, have one peak.

    B-splines are well conditioned and not negative, so the row sums of their Gram
    matrix bound it closely. A step under that bound is a weighted unimodal regression.
    """

    def __init__(self, basis: Array, non_negative: bool) -> None:
        self.rows, self.dual = basis.T, np.linalg.pinv(basis.T)
        self.peak = SinglePeak(non_negative)
        self.level = "none" if non_negative else "free"

    def span(self) -> Array:
        """Return the basis."""
        return self.rows

    def project(self, components: Tensor) -> Tensor:
        """Return allowed curves that no small change brings nearer."""
        return self._steps(components, 0 * components, 1 + 0 * components, 30)

    def improve(self, current: Tensor, descent: Tensor, weights: Tensor) -> Tensor:
        """Take a few steps from the current coefficients."""
        return self._steps(current, descent, weights + 0 * current, 2)

    def solve(self, current: Tensor, regression: Regression, n_steps: int) -> Tensor:
        """Fit one component (S, 1, I), whose levels have weights of their own."""
        assert regression.level_grams is not None
        weights = regression.level_grams[..., 0].mT
        return self._steps(current, regression.descent(current), weights, n_steps)

    def cost(self, rank: int, size: int) -> Cost:
        """Count a unimodal regression of the coefficients."""
        return self.peak.cost(rank, len(self.rows))

    def _steps(
        self, current: Tensor, descent: Tensor, weights: Tensor, count: int
    ) -> Tensor:
        bound = weights @ self.rows.mT

        def step(coefficients: Tensor) -> tuple[Tensor, bool]:
            rest = descent + weights * (current - coefficients @ self.rows)
            return self.peak.improve(coefficients, rest @ self.rows.mT, bound), False

        return repeat_until(step, current @ self.dual, count) @ self.rows
