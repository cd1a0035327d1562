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
from .sweep import Solution, Structured, project


class Relaxed(Structured):
    """The weights are (S, R, 2K), with the two vectors of each set side by side."""

    def __init__(self, sweep: Structured, height: int, discount: float) -> None:
        vars(self).update(vars(sweep))
        self.passes = 1
        real = np.arange(2 * height) < sweep.ranks[0]
        self.discounts = np.where(real, 1, discount)[:, None]

    def n_axes(self, solution: Solution) -> int:
        """Return Q, which is the rank of the mixes."""
        return self.ranks[1]

    def targets(self, sets: Tensor, solution: Solution) -> tuple[Tensor, Tensor]:
        """Return targets on a basis of each set's mixes, and the way back from it."""
        shape = len(solution.core), sets.shape[1], -1, self.ranks[1]
        mixes = solution.mixes().reshape(shape) * self.discounts
        basis = jacobi.orthonormal_columns(mixes)
        targets = project(sets, solution.loadings) @ (mixes.mT @ basis)
        return targets, basis * self.discounts

    def cells(self) -> tuple[int, int]:
        """Count the wider arrays."""
        data, working = super().cells()
        return data, 2 * working


def widened(solution: Solution, extra: int, rng: np.random.Generator) -> Solution:
    """Add random second weights and ``extra`` score components, on the host."""
    core, _, weights, _ = solution
    rows = rng.standard_normal((len(core), extra, core.shape[2]))
    rows *= np.sqrt((core**2).mean((1, 2), keepdims=True))
    second = rng.standard_normal(weights.shape) * np.sqrt((weights**2).mean(0))
    return solution._replace(
        core=np.concatenate([core, rows], 1),
        weights=np.stack([weights, second], -1).reshape(len(weights), -1),
    )


@compiled
def narrowed(solution: Solution, height: int) -> Solution:
    """Drop the second weights, and the score components beyond ``height``."""
    core = solution.core
    if core.shape[1] > height:
        core = tl.eigh((core @ core.mT).sum(0))[1].mT[-height:] @ core
    return solution._replace(core=core, weights=solution.weights[:, ::2])
