"""Non-negative least squares for a batch of small problems."""

import tensorly as tl

from ..backend import Tensor, repeat_until
from ..backend.linalg import eps, eye, ridge_for, solve, tiny


def solve_non_negative(
    hessian: Tensor, linear: Tensor, bounded: Tensor, start: Tensor, n_steps: int
) -> Tensor:
    """Minimise ``x'Hx - 2 g'x`` with ``x >= 0`` where ``bounded``.

    This is Lawson and Hanson's active set with masked solves. Every step is
    feasible and none is uphill, so a sweep may take a few and go on next time.

    Parameters
    ----------
    hessian : tensor of shape (S, n, n)
    linear, start : tensors of shape (S, n)
    bounded : boolean tensor of shape (n,)
    n_steps : int
        The largest number of solves.
    """
    hessian = hessian + ridge_for(hessian)
    identity = eye(hessian.shape[-1], hessian)
    slack = 32 * eps(linear) * tl.max(abs(linear), axis=-1)[:, None]

    def descent(point: Tensor) -> Tensor:
        return linear - (hessian @ point[..., None])[..., 0]

    def gain(point: Tensor) -> Tensor:
        return (point * (linear + descent(point))).sum(-1)[:, None]

    def step(state: tuple[Tensor, Tensor]) -> tuple[tuple[Tensor, Tensor], Tensor]:
        point, free = state
        masked = tl.where(free[:, :, None] & free[:, None, :], hessian, identity)
        goal = solve(masked, (linear * free)[..., None])[..., 0]
        blocked = bounded & (goal < 0)
        gaps = tl.where(blocked, point - goal, 1.0) + tiny(point)
        reach = tl.where(blocked, point / gaps, 1.0)
        length = -tl.max(-reach, axis=-1)[:, None]
        stopped = blocked & (reach <= length)
        walked = point + length * (goal - point)
        walked = tl.where(stopped | (bounded & (walked < 0)), 0.0, walked)
        # Clipping often does better, and binds many coefficients in one step.
        clipped = tl.where(blocked, 0.0, goal)
        arrived = (blocked.sum(-1) == 0)[:, None]
        jump = arrived | (gain(clipped) > gain(walked))
        point = tl.where(jump, clipped, walked)
        released = arrived & ~free & (descent(point) > slack)
        free = (free & ~tl.where(jump, blocked, stopped)) | released
        return (point, free), (blocked | released).sum() == 0

    zero = 256 * eps(start) * tl.max(abs(start), axis=-1)[:, None]
    free = ~bounded | (start > zero)
    return repeat_until(step, (start * free, free), n_steps)[0]
