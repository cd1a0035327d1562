"""The least-squares problem that a sweep poses for one factor, and its solvers.

It finds the weights of monotone and of non-negative splines (Lawson & Hanson 1974,
pp. 158-164).
"""

from typing import NamedTuple

import tensorly as tl

from ..backend import Tensor, repeat_until
from ..backend.primitives import eps, eye, highest, solve, tiny
from ..tenalg.curves import CurveBasis
from ..tenalg.linalg import (
    damped,
    damping,
    diagonal,
    diagonal_bound,
    inner,
    mean_last,
    solve_gram,
)


class Regression(NamedTuple):
    """The loss as a function of one factor F, which is (S, R, I).

    Up to a constant it is ``<F, apply(F) - 2 cross>``. Plainly, ``apply(F)`` is
    ``gram @ F``. With offsets, the means of the components meet ``mean_gram``
    instead. With missing cells, each level meets its own matrix. In both cases
    ``gram`` bounds the other matrices from above. A ``roughness`` of a matrix A and a
    basis adds ``A @ F @ Omega``.
    """

    cross: Tensor  # (S, R, I) the right-hand side, which for CP is the MTTKRP
    gram: Tensor  # (S, R, R)
    mean_gram: Tensor | None = None  # (S, R, R)
    level_grams: Tensor | None = None  # (S, I, R, R)
    roughness: tuple[Tensor, CurveBasis] | None = None  # A is (S, R, R)

    def apply(self, factor: Tensor, rows: slice = slice(None)) -> Tensor:
        """Multiply a factor by some rows of the Hessian."""
        if self.level_grams is not None:
            image = (self.level_grams[:, :, rows] * factor.mT[:, :, None]).sum(-1).mT
        elif self.mean_gram is None:
            image = self.gram[:, rows] @ factor
        else:
            means = mean_last(factor)
            image = self.gram[:, rows] @ (factor - means)
            image = image + self.mean_gram[:, rows] @ means
        if self.roughness is None:
            return image
        weights, basis = self.roughness
        return image + weights[:, rows] @ basis.image(factor)

    def descent(self, factor: Tensor, rows: slice = slice(None)) -> Tensor:
        """Return minus half the gradient, for some components."""
        return self.cross[:, rows] - self.apply(factor, rows)

    def value(self, factor: Tensor) -> Tensor:
        """Return the loss minus the data's sum of squares, (S,)."""
        return inner(factor, self.apply(factor) - 2 * self.cross)

    def plus(self, penalty: Tensor | None, of_means: Tensor = None) -> "Regression":
        """Add ``<F, penalty @ F>`` to the loss, for a matrix (S or 1, R, R).

        With offsets, the means of the components may meet another matrix.
        """
        if penalty is None:
            return self
        cross, gram, means, levels, roughness = self
        if means is not None:
            means = means + (penalty if of_means is None else of_means)
        if levels is not None:
            levels = levels + penalty[:, None]
        return Regression(cross, gram + penalty, means, levels, roughness)

    def of_step(self, factor: Tensor, row: slice) -> "Regression":
        """Return the problem for the change of some components, with others held."""
        return self._within(self.descent(factor, row), row)

    def of_some(self, factor: Tensor, rows: Tensor, others: Tensor) -> "Regression":
        """Return the problem for some ``rows``, with those flagged (R, 1) held."""
        return self._within(self.descent(factor * others)[:, rows], rows)

    def _within(self, cross: Tensor, rows: Tensor) -> "Regression":
        def part(gram: Tensor) -> Tensor:
            return None if gram is None else gram[..., rows, :][..., rows]

        roughness = self.roughness and (part(self.roughness[0]), self.roughness[1])
        grams = part(self.gram), part(self.mean_gram), part(self.level_grams)
        return Regression(cross, *grams, roughness)

    def gradient_step(self, current: Tensor) -> "Regression":
        """Return the map from F to ``F + descent(F) / D``, as ``cross + apply(F)``.

        The diagonal matrix D bounds the Hessian. With offsets, the descent is that of
        the loss with ``gram`` alone that touches this one from above at ``current``.
        """
        cross, gram, mean_gram, level_grams, _ = self
        identity = eye(gram.shape[-1], gram)
        if level_grams is not None:
            bounds = diagonal_bound(level_grams)[..., None]
            bounds = bounds + damping(gram) * diagonal(gram)[:, None, :, None]
            steps = identity - level_grams / bounds
            return Regression(cross / bounds[..., 0].mT, gram, None, steps)
        if mean_gram is not None:
            cross = cross + (gram - mean_gram) @ mean_last(current)
        bounds = diagonal_bound(gram)[..., None]
        return Regression(cross / bounds, identity - gram / bounds)

    def solve_means(self, right: Tensor) -> Tensor:
        """Solve ``mean_gram`` for (S, R, 1), with the least norm if it is singular."""
        assert self.mean_gram is not None
        gram = damped(self.mean_gram, self.gram)
        # The second solve removes what rounding puts into the null space.
        return solve(gram, self.mean_gram @ solve(gram, right))

    def with_best_means(self, factor: Tensor) -> Tensor:
        """Solve for the means of the components, if offsets have set those apart."""
        if self.mean_gram is None:
            return factor
        return factor - mean_last(factor) + self.solve_means(mean_last(self.cross))

    def minimiser(self) -> Tensor:
        """Return the best factor when nothing constrains it."""
        if self.level_grams is not None:
            grams = damped(self.level_grams, self.gram[:, None])
            return solve(grams, self.cross.mT[..., None])[..., 0].mT
        if self.mean_gram is None:
            return solve_gram(self.gram, self.cross)
        means = mean_last(self.cross)
        return solve_gram(self.gram, self.cross - means) + self.solve_means(means)


class _State(NamedTuple):
    """All are (S, n, 1)."""

    point: Tensor  # which is feasible
    free: Tensor  # the coefficients that are not held at zero
    goal: Tensor  # the minimum over those
    wrong: Tensor  # free ones below zero there, and held ones with a negative gradient


def nnls(
    hessian: Tensor, linear: Tensor, bounded: Tensor, start: Tensor, n_steps: int
) -> Tensor:
    """Minimise ``x'Hx - 2 g'x`` with ``x >= 0`` where ``bounded``.

    This is Lawson and Hanson's active set with masked solves, except that it frees all
    coefficients with a negative gradient at once. Every step is feasible and none is
    uphill, so a sweep may take a few and go on next time.

    Parameters
    ----------
    hessian : tensor of shape (S, n, n)
    linear, start : tensors of shape (S, n)
    bounded : boolean tensor of shape (n,)
    n_steps : int
        The largest number of solves.
    """
    hessian = damped(hessian)
    identity = eye(hessian.shape[-1], hessian)
    linear, start, bounded = linear[..., None], start[..., None], bounded[:, None]
    slack = 32 * eps(linear) * highest(abs(linear), 1)

    def aimed(point: Tensor, free: Tensor) -> tuple[_State, Tensor]:
        goal = solve(tl.where(free & free.mT, hessian, identity), linear * free)
        wrong = tl.where(free, bounded & (goal < 0), linear - hessian @ goal > slack)
        return _State(point, free, goal, wrong), ~wrong.any()

    def step(state: _State) -> tuple[_State, Tensor]:
        point, free, goal, wrong = state
        blocked = wrong & free
        gaps = tl.where(blocked, point - goal, 1.0) + tiny(point)
        reach = tl.where(blocked, point / gaps, 1.0)
        length = -highest(-reach, 1)
        stopped = blocked & (reach <= length)
        walked = point + length * (goal - point)
        walked = tl.where(stopped | (bounded & (walked < 0)), 0.0, walked)
        arrived = ~highest(blocked, 1)
        changed = tl.where(arrived, wrong, stopped)
        return aimed(tl.where(arrived, goal, walked), free ^ changed)

    free = ~bounded | (start > 256 * eps(start) * highest(abs(start), 1))
    state, done = aimed(start * free, free)
    point, free, goal, wrong = repeat_until(step, state, n_steps - 1, done)
    return tl.where(highest(wrong & free, 1), point, goal)[..., 0]
