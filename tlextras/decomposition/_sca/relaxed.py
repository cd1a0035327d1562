"""A wider SCA model, in which the barriers between minima are open.

A set's covariances depend on its weights c only through c c', a matrix of rank one. To
change a sign, a weight must pass through zero, where the fit is poor. With a second
vector of weights, for scores of their own, that matrix has rank two, and a sign is an
angle that can turn. A free core also gets a further score component.

What the model lacks is then discounted more and more, until nothing is left of it.
"""

import numpy as np
import tensorly as tl

from ...backend import Tensor, compiled, jacobi
from .sweep import Solution, Structured

_SEED = 0.3  # the size of what is added, against that of what is there


class Relaxed(Structured):
    """The weights are (S, R, 2K): the first vectors of all sets, then the second."""

    def __init__(self, sweep: Structured, height: int, discount: float) -> None:
        vars(self).update(vars(sweep))
        self.discounts = np.full((height, 2, 1, 1), float(discount))
        self.discounts[: sweep.ranks[0], 0] = 1

    def rotates(self, n_starts: int) -> bool:
        """Return True, since the mixes may have more rows than the sets."""
        return True

    def mixes(self, solution: Solution) -> Tensor:
        """Return those of both vectors as one, (S, 2P, Q, K)."""
        n_starts, _, height, rank = solution.core.shape
        mixes = solution.mixes().reshape(n_starts, height, rank, 2, -1).swapaxes(2, 3)
        return (mixes * self.discounts).reshape(n_starts, 2 * height, rank, -1)

    def with_best_mixes(self, solution: Solution, targets: Tensor) -> Solution:
        """Give each vector of weights its rows of the targets."""
        n_starts, _, height, rank = solution.core.shape
        targets = targets.reshape(n_starts, height, 2, rank, -1) * self.discounts
        return super().with_best_mixes(solution, targets.swapaxes(2, 3))

    def normalised(self, solution: Solution) -> Solution:
        """Also turn each set's two vectors, so that the discount meets the least."""
        core, _, weights, _ = solution = super().normalised(solution)
        real, half = core[:, :, : self.ranks[0]], weights.shape[-1] // 2
        real = real.reshape(*core.shape[:2], -1)
        images, first = real @ real.mT @ weights, weights[..., :half]
        squares = (weights * images).sum(1)[:, None]
        gap = squares[..., :half] - squares[..., half:]
        cross = 2 * (first * images[..., half:]).sum(1)[:, None]
        turned = jacobi.rotated(first, weights[..., half:], gap, cross)
        return solution._replace(weights=tl.concatenate(turned, axis=-1))

    def cells(self) -> tuple[int, int]:
        """Count the wider arrays."""
        data, working = super().cells()
        return data, 2 * working


def heightened(solution: Solution, extra: int, rng: np.random.Generator) -> Solution:
    """Add ``extra`` random score components, on the host."""
    core = solution.core
    rows = rng.standard_normal((len(core), extra, core.shape[2]))
    rows *= _SEED * np.sqrt((core**2).mean((1, 2), keepdims=True))
    return solution._replace(core=np.concatenate([core, rows], 1))


def doubled(solution: Solution, rng: np.random.Generator) -> Solution:
    """Add random second weights, on the host."""
    weights = solution.weights
    second = rng.standard_normal(weights.shape) * np.sqrt((weights**2).mean(0))
    return solution._replace(weights=np.hstack([weights, _SEED * second]))


@compiled
def narrowed(solution: Solution, height: int, n_sets: int) -> Solution:
    """Drop the second weights, and the score components beyond ``height``."""
    core, _, weights, _ = solution
    if core.shape[1] > height:
        core = tl.eigh((core @ core.mT).sum(0))[1].mT[-height:] @ core
    return solution._replace(core=core, weights=weights[:, :n_sets])
