"""The penalties and the constraints of an SCA model, as step 2 applies them."""

from copy import copy
from typing import Self

from ...backend import HOST, Array, Cost, Node, Tensor, on_host
from ...backend.primitives import eye
from ...constraints import Constraint, Regression
from ...constraints.interface import fallback_components
from ...tenalg.linalg import unit_rows
from ...tenalg.orthonormal import orthonormal_rows


class Updater(Node):
    """Solves the regression for the loadings, or for the weights.

    If they may be rotated, the components are kept orthonormal, and else of length one.
    The ``constraint`` is on the swept values over ``sizes``, which is what is reported.
    So is the roughness of the ``curves``.
    """

    def __init__(
        self,
        free_core: bool,
        constraint: Constraint | None = None,
        shape: tuple[int, int] = (0, 0),
        sizes: Array | None = None,
    ) -> None:
        self.free_core, self.constraint, self.sizes = free_core, constraint, sizes
        self.curves = None if constraint is None else constraint.penalised
        self.fallback = constraint and fallback_components(constraint, *shape)
        if self.fallback is not None and sizes is not None:
            with on_host():
                self.fallback = unit_rows(self.fallback * sizes, 0.0)[0]

    @property
    def is_rotatable(self) -> bool:
        """Whether any combination of the components would do as well."""
        return self.free_core and (self.constraint is None or self.constraint.linear)

    @property
    def sign_free(self) -> bool:
        """Whether a component may change its sign."""
        return self.constraint is None or self.constraint.sign_free

    def cost(self, rank: int, size: int) -> Cost:
        """Estimate what the constraint adds to the cost of an update."""
        return Cost() if self.constraint is None else self.constraint.cost(rank, size)

    def term_gram(self, gram: Tensor) -> Tensor:
        """Return the part of a Gram matrix that the ridge penalises: the terms' own."""
        return gram if self.is_rotatable else gram * eye(gram.shape[-1], gram)

    def roughness(self, factor: Tensor) -> Tensor:
        """Return F Omega F', or zero."""
        if not self.curves:
            return 0.0
        return self.curves.gram(factor if self.sizes is None else factor / self.sizes)

    def grams(self, factor: Tensor) -> tuple[Tensor, Tensor]:
        """Return F F' with any roughness, and without it."""
        gram = factor @ factor.mT
        return gram + self.roughness(factor) if self.curves else gram, gram

    def smoothed(self, factor: Array) -> Array:
        """Smooth a start, whose roughness would otherwise rule the first sweep."""
        if not self.curves:
            return factor
        sizes = 1.0 if self.sizes is None else self.sizes
        return self.curves.smoothed(factor / sizes) * sizes

    def regression(self, right: Tensor, gram: Tensor) -> Regression:
        """Return normal equations with this factor's roughness."""
        return Regression(right, gram, roughness=self.curves and (gram, self.curves))

    def update(self, current: Tensor, problem: Regression) -> Tensor:
        """Solve a regression, or under a constraint improve on ``current``."""
        if self.constraint is None:
            return problem.minimiser()
        if self.sizes is None:
            return self.constraint.update(current, problem)
        sizes, grams = self.sizes, problem.level_grams
        grams = problem.gram[:, None] if grams is None else grams
        levels = grams * (sizes * sizes)[:, None, None]
        problem = problem._replace(cross=problem.cross * sizes, level_grams=levels)
        return self.constraint.update(current / sizes, problem) * sizes

    def normalised(self, factor: Tensor) -> tuple[Tensor, Tensor]:
        """Split a factor (S, R, I) as triangle' times normalised rows."""
        if self.is_rotatable:
            return orthonormal_rows(factor)
        fallback = factor if self.fallback is None else self.fallback
        rows, lengths = unit_rows(factor, fallback)
        return rows, lengths[..., None] * eye(lengths.shape[-1], lengths)


class Updaters(Node):
    """Those of the loadings and of the weights, and a ridge of shape () or None."""

    def __init__(self, loadings: Updater, weights: Updater, ridge: float = 0.0) -> None:
        self.loadings, self.weights = loadings, weights
        self.ridge = HOST.put(ridge) if ridge else None

    @classmethod
    def plain(cls, free_core: bool) -> Self:
        """Return updaters without a constraint."""
        return cls(Updater(free_core), Updater(free_core))

    def unconstrained(self, weights_too: bool) -> Self:
        """Return these without the constraint on the loadings, or without any."""
        updaters = copy(self)
        updaters.loadings = Updater(self.loadings.free_core)
        if weights_too:
            updaters.weights = Updater(self.weights.free_core)
        return updaters

    def loading_gram(self, loadings: Tensor) -> Tensor:
        """Return B'B with the ridge and the roughness, for free scores."""
        gram, plain = self.loadings.grams(loadings)
        if self.ridge is None:
            return gram
        return gram + self.ridge * self.loadings.term_gram(plain)

    def count(self) -> int:
        """Return the number of constraints."""
        return sum(r.constraint is not None for r in (self.loadings, self.weights))
