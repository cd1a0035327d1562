"""The interface of a constraint."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import tensorly as tl

from ..backend import Array, Cost, Node, Tensor, on_host
from ..backend.primitives import highest, tiny
from ..data.dense import Dense
from ..data.labels import Labels
from ..tenalg.curves import CurveBasis
from ..tenalg.linalg import damping, diagonal, unit_rows
from .regression import Regression


@dataclass(frozen=True)
class ModeData:
    """What a constraint may look at before a fit."""

    cells: Dense  # the data without their offsets
    labels: Labels
    mode: int
    rank: int
    independent: bool = False  # whether the components must be linearly independent
    precision: Any = np.float64  # that of the input
    has_offsets: bool = False  # whether any were removed
    per_fibre: bool = False  # whether each fibre gets a curve of its own
    n_means: int = 0  # the curves of offsets that are still in the data
    #: Those that the fibres share, if a fit has found them, and the noise of a cell.
    curves: tuple[Dense, float] | None = None

    @property
    def size(self) -> int:
        """The number of levels."""
        return self.cells.shape[self.mode]

    @property
    def title(self) -> str:
        """The mode as a message refers to it."""
        return self.labels.title(self.mode)


class Constraint(Node):
    """A set that each component of a mode must lie in.

    To write your own, subclass this and implement `project`. The set must be a
    cone: a positive multiple of an allowed component is allowed. Attributes that
    are arrays move to the device; the others must be hashable.

    Examples
    --------
    >>> import numpy as np, tlextras as tlx
    >>> class SumsToZero(tlx.Constraint):
    ...     def project(self, components):
    ...         return components - components.sum(-1)[..., None] / components.shape[-1]
    >>> X = np.random.default_rng(0).random((4, 5, 6))
    >>> fit = tlx.parafac(X, 1, constraints={2: SumsToZero()}, random_state=0)
    >>> bool(abs(fit.factors[2].sum()) < 1e-12)
    True
    """

    #: Whether minus an allowed component is allowed.
    sign_free = False
    #: Whether every combination of allowed components is allowed.
    linear = False
    #: Whether a constant may be added: "free", while "non_negative", or "none".
    level = "none"
    #: Whether the components differ in what they may be, and so cannot be reordered.
    keeps_order = False
    #: The basis of a bound spline whose roughness the model is to penalise.
    penalised: CurveBasis | None = None

    def project(self, components: Tensor) -> Tensor:
        """Return the nearest allowed vectors, along the last axis.

        Use TensorLy's functions and array operators, write nothing in place, and
        do not branch on values. That lets one method serve every backend.

        Parameters
        ----------
        components : tensor of shape (..., I)
            The leading axes vary. A sweep passes one component of each of S starts,
            (S, 1, I). Starts and checks pass all R at once, as (R, I) or (S, R, I).
            So treat every vector alike: to give the components sets of their own,
            override ``update``, which always gets (S, R, I).

        Returns
        -------
        tensor of shape (..., I)
        """
        raise NotImplementedError(f"{type(self).__name__} must implement project.")

    def resolve(self, data: ModeData) -> "Constraint":
        """Check this constraint against the data, and settle what it leaves open."""
        return self

    def bind(self, size: int) -> "Constraint":
        """Return the object that does a resolved constraint's work in a sweep."""
        return self

    def span(self) -> Array | None:
        """Return a few rows (m, I) that span all allowed components, if any do."""
        return None

    def workspace(self, rank: int, size: int) -> int:
        """Return the number of cells that an update needs for one start."""
        return rank * size

    def cost(self, rank: int, size: int) -> Cost:
        """Estimate what an update adds to the cost of a plain regression."""
        return rank * Cost(launches=12)

    def improve(self, current: Tensor, descent: Tensor, weights: Tensor) -> Tensor:
        """Move towards ``current + descent / weights``, in the metric of the weights.

        The weights are positive, one for all levels or one for each.
        """
        return self.project(current + descent / highest(weights))

    def of_component(self, row: slice) -> "Constraint":
        """Return the constraint on one component. By default all have the same."""
        return self

    def update(self, current: Tensor, regression: Regression) -> Tensor:
        """Return an allowed factor (S, R, I) that is at least as good as ``current``.

        This is hierarchical ALS: one component at a time, with the others held.
        ``current`` may lie just outside the set, as extrapolation leaves it.
        """
        weights = diagonal(regression.gram)[..., None]
        floor = damping(current) * weights + tiny(current)
        if regression.level_grams is not None:
            weights = diagonal(regression.level_grams).mT
        weights = weights + floor
        for component in range(current.shape[1]):
            row = slice(component, component + 1)
            descent = regression.descent(current, row)
            better = self.of_component(row).improve(
                current[:, row], descent, weights[:, row]
            )
            parts = [current[:, :component], better, current[:, component + 1 :]]
            current = tl.concatenate(parts, axis=1)
        return regression.with_best_means(current) if self.level == "free" else current

    def __repr__(self) -> str:
        return f"{type(self).__name__}()"


class Unconstrained(Constraint):
    """The whole space, for modes without a constraint."""

    sign_free = True
    linear = True
    level = "free"

    def project(self, components: Tensor) -> Tensor:
        """Return the components as they are."""
        return components

    def update(self, current: Tensor, regression: Regression) -> Tensor:
        """Return the least-squares factor."""
        return regression.minimiser()

    def cost(self, rank: int, size: int) -> Cost:
        """Add nothing."""
        return Cost()


def fallback_components(
    updater: Constraint, rank: int | None, size: int
) -> Array | None:
    """Return allowed unit rows (R, I), which replace components that vanish."""
    if rank is None:
        return None
    with on_host():
        rows = np.random.default_rng(0).random((rank, size))
        return unit_rows(updater.project(rows), 0.0)[0]
