"""The update of a factor C = B U, for a spline basis B and coefficients U.

It minimises ||X - B U Z||^2 over U, where Z holds the rest of the model (Timmerman
2001, equation 4.4), plus any roughness that the regression has. Free coefficients give
a `Subspace`. Non-negative ones give a `Cone`: of non-negative curves with B-splines,
and of monotone curves with I-splines (section 4.3).
"""

from math import ceil

import numpy as np
import tensorly as tl

from ...backend import Array, Cost, Tensor, repeat_until
from ...backend.primitives import eigh, eye, tiny
from ...tenalg.curves import CurveBasis
from ...tenalg.linalg import inverse_root, mean_last, row_pairs, solve_gram
from ..interface import Constraint
from ..order import SinglePeak
from ..regression import Regression, nnls

_MOST_TOGETHER = 80  # bounded coefficients in one system


def normal_equations(
    regression: Regression, rows: Tensor, curvature: Tensor | None
) -> tuple[Tensor, Tensor]:
    """Return (S, Rm, Rm) and (S, Rm) for the coefficients of (m, I) rows.

    ``curvature`` (m, m) is the roughness of those rows.
    """
    n_starts, rank, size = regression.cross.shape
    width = len(rows)
    if regression.level_grams is not None:
        grams = regression.level_grams.reshape(n_starts, size, -1).mT.reshape(-1, size)
        sums = (grams @ row_pairs(rows).mT).reshape(n_starts, rank, rank, width, width)
        hessian = sums.swapaxes(2, 3)
    elif regression.mean_gram is None:
        hessian = _kronecker(regression.gram, rows @ rows.mT)
    else:
        means = mean_last(rows)
        hessian = _kronecker(regression.gram, (rows - means) @ (rows - means).mT)
        hessian = hessian + _kronecker(regression.mean_gram, size * means @ means.mT)
    if regression.roughness is not None:
        hessian = hessian + _kronecker(regression.roughness[0], curvature)
    linear = (regression.cross @ rows.mT).reshape(n_starts, -1)
    return hessian.reshape(n_starts, rank * width, -1), linear


def _kronecker(grams: Tensor, matrix: Tensor) -> Tensor:
    return grams[:, :, None, :, None] * matrix[:, None]


class Subspace(Constraint):
    """Any combination of some curves, which span the constants."""

    sign_free = True
    linear = True
    level = "free"

    def __init__(self, basis: CurveBasis) -> None:
        self.rows, self.leading, self.curvature = basis.rows, basis.leading, None
        if basis.roughness is not None:
            self.penalised = basis
            self.curvature = np.diag(basis.roughness[: len(basis.leading)])

    def span(self) -> Array:
        """Return orthonormal rows."""
        return self.rows

    def project(self, components: Tensor) -> Tensor:
        """Project orthogonally on the span."""
        return components @ self.rows.mT @ self.rows

    def update(self, current: Tensor, regression: Regression) -> Tensor:
        """Return the best factor in the span, or with gaps and a penalty a better one.

        Gaps couple all coefficients, and the leading ones are solved for together. The
        penalty outweighs the data in the others, so one step under a bound on the Gram
        matrices nearly settles each.
        """
        if regression.level_grams is None and regression.roughness is None:
            return self.project(regression.minimiser())
        if regression.level_grams is None:
            if regression.mean_gram is None:
                return _uncoupled(regression, 0)
            means = mean_last(regression.cross)
            centred = regression._replace(cross=regression.cross - means)
            return _uncoupled(centred, 0) + regression.solve_means(means)
        found = 0 * current
        if len(self.leading) < len(self.rows):
            found = self.project(current)
            regression = regression._replace(cross=regression.descent(found))
            if regression.roughness is not None:
                found = found + _uncoupled(regression, len(self.leading))
        hessian, linear = normal_equations(regression, self.leading, self.curvature)
        coefficients = solve_gram(hessian, linear[..., None])
        return found + coefficients.reshape(*current.shape[:2], -1) @ self.leading

    def workspace(self, rank: int, size: int) -> int:
        """Return the size of the normal equations."""
        return rank * size + 2 * (rank * len(self.leading)) ** 2

    def cost(self, rank: int, size: int) -> Cost:
        """Count the products with the basis that a penalty takes."""
        if self.penalised is None:
            return Cost()
        return Cost(6 * rank * size * len(self.rows), 60)


def _uncoupled(regression: Regression, first: int) -> Tensor:
    """Solve (G + e_m A) u_m = h_m for each row m of the basis, from the ``first`` on.

    One change of the components makes both G and A diagonal.
    """
    assert regression.roughness is not None
    weights, (rows, roughness, _) = regression.roughness
    assert roughness is not None
    whitening = inverse_root(regression.gram)
    values, vectors = eigh(whitening @ weights @ whitening)
    change = whitening @ vectors
    right = change.mT @ (regression.cross @ rows[first:].mT)
    shrunk = right / (1 + abs(values)[..., None] * roughness[first:])
    return change @ shrunk @ rows[first:]


class BoundedSpline(Constraint):
    """Combinations of rows (m, I) whose coefficients meet some inequalities."""

    n_steps: int  # in one update
    n_steps_alone: int  # for a regression that is solved once

    def __init__(self, rows: Array, curves: CurveBasis | None) -> None:
        self.rows, self.dual = rows, np.linalg.pinv(rows)
        self.penalised = curves
        self.curvature = None if curves is None else curves.gram(rows)

    def span(self) -> Array:
        """Return the rows."""
        return self.rows

    def project(self, components: Tensor) -> Tensor:
        """Regress each vector on the allowed curves."""
        vectors = components.reshape(-1, 1, components.shape[-1])
        problem = Regression(vectors, eye(1, vectors) + 0 * vectors[..., :1])
        nearest = self.solve(vectors, problem, self.n_steps_alone)
        return nearest.reshape(components.shape)

    def update(self, current: Tensor, regression: Regression) -> Tensor:
        """Take a few steps from the current coefficients."""
        return self.solve(current, regression, self.n_steps)

    def solve(self, current: Tensor, regression: Regression, n_steps: int) -> Tensor:
        """Take ``n_steps`` towards the best allowed factor, for group after group."""
        found, (n_starts, rank, _) = current @ self.dual, current.shape
        count = self.n_together(rank)
        for at in range(0, rank, count):
            group = slice(at, at + count)
            step = regression.of_step(found @ self.rows, group)
            hessian, descent = normal_equations(step, self.rows, self.curvature)
            start = found[:, group].reshape(n_starts, -1)
            better = self.improved(start, hessian, descent, n_steps)
            better = better.reshape(n_starts, -1, len(self.rows))
            found = tl.concatenate([found[:, :at], better, found[:, at + count :]], 1)
        return found @ self.rows

    def n_together(self, rank: int) -> int:
        """Return the number of components in a group."""
        return 1

    def improved(
        self, start: Tensor, hessian: Tensor, descent: Tensor, n_steps: int
    ) -> Tensor:
        """Return better coefficients (S, n), from a start and its ``descent``."""
        raise NotImplementedError

    def workspace(self, rank: int, size: int) -> int:
        """Return the size of the normal equations."""
        return rank * size + 4 * (self.n_together(rank) * len(self.rows)) ** 2


class Cone(BoundedSpline):
    """Combinations of a basis (I, m) whose ``bounded`` coefficients are not negative.

    The coefficients of several components are found together, since one at a time
    converges slowly on so collinear a basis.
    """

    n_steps = 8

    def __init__(
        self, basis: Array, bounded: Array, curves: CurveBasis | None = None
    ) -> None:
        super().__init__((basis / np.linalg.norm(basis, axis=0)).T, curves)
        self.bounded, self.n_steps_alone = bounded, 10 * len(bounded)
        self.level = "non_negative" if bounded.all() else "free"

    def n_together(self, rank: int) -> int:
        """Return as many as have a small system, since its cost is cubic."""
        return min(rank, max(1, _MOST_TOGETHER // len(self.rows)))

    def improved(
        self, start: Tensor, hessian: Tensor, descent: Tensor, n_steps: int
    ) -> Tensor:
        """Take exact active-set steps."""
        linear = descent + (hessian @ start[..., None])[..., 0]
        bounded = tl.concatenate([self.bounded] * (start.shape[1] // len(self.rows)))
        return nnls(hessian, linear, bounded, start, n_steps)

    def cost(self, rank: int, size: int) -> Cost:
        """Count a solve in each step of each group."""
        count = self.n_together(rank)
        step = Cost((count * len(self.rows)) ** 3, 37)
        return ceil(rank / count) * self.n_steps * step


class UnimodalSpline(BoundedSpline):
    """Sums of B-splines (I, m) whose coefficients, and so curves, have one peak.

    B-splines are well conditioned, so the absolute row sums of a component's Hessian
    bound it closely. A step under that bound is a weighted unimodal regression.
    """

    n_steps, n_steps_alone = 2, 30

    def __init__(
        self, basis: Array, non_negative: bool, curves: CurveBasis | None = None
    ) -> None:
        super().__init__(basis.T, curves)
        self.peak = SinglePeak(non_negative)
        self.level = "none" if non_negative else "free"

    def update(self, current: Tensor, regression: Regression) -> Tensor:
        """Also solve for the means, which offsets can leave nearly undetermined."""
        found = super().update(current, regression)
        return regression.with_best_means(found) if self.level == "free" else found

    def improved(
        self, start: Tensor, hessian: Tensor, descent: Tensor, n_steps: int
    ) -> Tensor:
        """Take steps under that bound."""
        bound = abs(hessian).sum(-1)
        bound = bound + 1e-6 * mean_last(bound) + tiny(bound)

        def step(point: Tensor) -> tuple[Tensor, bool]:
            rest = descent - (hessian @ (point - start)[..., None])[..., 0]
            return self.peak.improve(point, rest, bound), False

        return repeat_until(step, start, n_steps)

    def cost(self, rank: int, size: int) -> Cost:
        """Count a unimodal regression of the coefficients."""
        return self.peak.cost(rank, len(self.rows))
