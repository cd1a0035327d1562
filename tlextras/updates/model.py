"""What the CP and the Tucker model have in common, and the problem that they fit."""

from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import dataclass, field
from math import prod
from typing import Any, NamedTuple, Self

from ..backend import Array, Cost, Node, Placement, Tensor, on_host, with_batch
from ..backend.placement import DECOMPOSITION
from ..constraints import Constraint, Fixed, Regression
from ..constraints.fixed import CoreMask
from ..constraints.interface import fallback_components
from ..data.dense import Dense
from ..data.labels import Labels
from ..data.offsets import WHOLE, MeanCurves, Projectors, Terms, kronecker_projectors
from ..tenalg.linalg import mean_last, unit_rows
from .offsets import centred_and_mean_grams, gram_parts
from .penalties import Penalty, Ridge, Roughness


class Parameters(NamedTuple):
    """A batch of solutions. A factor is (S, R, I), or None for an unreduced mode."""

    core: Tensor  # (S, R) for CP, (S, R_0, ..., R_N-1) for Tucker
    factors: tuple[Tensor, ...]

    def with_factor(self, mode: int, factor: Tensor) -> "Parameters":
        """Return these parameters with one factor replaced."""
        factors = (*self.factors[:mode], factor, *self.factors[mode + 1 :])
        return Parameters(self.core, factors)


class Model(Node):
    """The updates of one kind of model, for given constraints and offset terms.

    ``ranks`` is None for an unreduced mode, and ``updaters`` are bound constraints.
    Where ``bases`` has rows (m, I), the data are compressed to m levels, but the
    constrained factor keeps all I. All losses include the `penalty`.
    """

    diagonal = False  # whether the core is a vector of weights
    core_mask: CoreMask | None = None
    non_negative = False  # whether the core is
    launches_per_mode: int  # in one update; offsets double that

    def __init__(
        self,
        shape: Sequence[int],
        ranks: Sequence[int | None],
        updaters: Sequence[Constraint],
        terms: Terms,
    ) -> None:
        self.ranks, self.terms = tuple(ranks), terms
        self.projectors = kronecker_projectors(terms, len(shape))
        self.shape, self.updaters = tuple(shape), tuple(updaters)
        self.bases: tuple[Tensor, ...] = (None,) * len(shape)
        self.fallbacks: tuple[Tensor, ...] = tuple(
            map(fallback_components, updaters, ranks, shape)
        )
        bases = {m: each.penalised for m, each in enumerate(updaters) if each.penalised}
        self.penalties: tuple[Penalty, ...] = (Roughness(bases),) if bases else ()

    def on(
        self,
        shape: Sequence[int],
        updaters: Sequence[Constraint],
        bases: Sequence[Array | None],
    ) -> Self:
        """Return the same model for another array, or with fewer constraints."""
        model = copy(self)
        model.shape, model.updaters = tuple(shape), tuple(updaters)
        model.bases, fallbacks = tuple(bases), list(self.fallbacks)
        for mode, size in enumerate(shape):
            if updaters[mode] is not self.updaters[mode]:
                rank = self.ranks[mode]
                fallbacks[mode] = fallback_components(updaters[mode], rank, size)
        model.fallbacks = tuple(fallbacks)
        return model

    def with_ranks(self, ranks: Sequence[int | None]) -> Self:
        """Return the same model with fewer components, and without penalties."""
        model = self.with_penalties([])
        model.ranks = tuple(ranks)
        pairs = zip(self.fallbacks, ranks, strict=True)
        model.fallbacks = tuple(f if f is None else f[:rank] for f, rank in pairs)
        return model

    def with_terms(self, terms: Terms) -> Self:
        """Return the same model with other offsets."""
        model = copy(self)
        model.terms = terms
        model.projectors = kronecker_projectors(terms, len(self.shape))
        return model

    def with_penalties(self, penalties: Sequence[Penalty]) -> Self:
        """Return the same model with other penalties."""
        model = copy(self)
        model.penalties = tuple(penalties)
        return model

    def with_ridge(self, ridge: float) -> Self:
        """Return the same model with another ridge, or with none."""
        others = [each for each in self.penalties if type(each) is not Ridge]
        return self.with_penalties([*others, Ridge(ridge)] if ridge else others)

    def penalty(self, parameters: Parameters) -> Tensor:
        """Return the sum of the penalties, for `normalised` factors."""
        return sum(each.value(self, parameters) for each in self.penalties)

    def penalty_of_one(self, solution: Parameters) -> float:
        """Return the `penalty` of one start on the host."""
        with on_host():
            batch = with_batch(solution)
            return sum(float(each.value(self, batch)[0]) for each in self.penalties)

    def penalised(
        self, regression: Regression, parameters: Parameters, mode: int
    ) -> Regression:
        """Add the penalties to the regression for one factor."""
        for penalty in self.penalties:
            regression = penalty.added_to(regression, self, parameters, mode)
        return regression

    def regressed(self, parameters: Parameters, mode: int) -> Tensor:
        """Return what the regression of a mode solves for."""
        return parameters.factors[mode]

    def term_gram(self, parameters: Parameters, mode: int) -> Tensor:
        """Return G, for which <F, G F> is the sum of squares of the separate terms."""
        raise NotImplementedError

    def core_image(self, core: Tensor, parts: Sequence[Tensor]) -> Tensor:
        """Multiply a core by the Hessian of complete data, from the `gram_parts`."""
        raise NotImplementedError

    def is_rotatable(self, mode: int) -> bool:
        """Tell whether a mode's factor may be rotated, and so is kept orthonormal."""
        return False

    def compressed(self, factor: Tensor, mode: int) -> Tensor:
        """Return a factor in the coordinates of the compressed data."""
        return factor if self.bases[mode] is None else factor @ self.bases[mode].mT

    def expanded(self, right: Tensor, mode: int) -> Tensor:
        """Return a right-hand side of the compressed data at the factor's length."""
        return right if self.bases[mode] is None else right @ self.bases[mode]

    def free_modes(self) -> list[int]:
        """Return the modes whose factor is estimated."""
        reduced = [mode for mode, rank in enumerate(self.ranks) if rank is not None]
        return [mode for mode in reduced if not isinstance(self.updaters[mode], Fixed)]

    def has_linear_constraints(self) -> bool:
        """Tell whether every constraint is a subspace or a fixed factor."""
        linear = all(each.linear or isinstance(each, Fixed) for each in self.updaters)
        return linear and not self.non_negative

    def projectors_for(self, weights: Tensor | None) -> Projectors:
        """Return the projectors that remove the offsets. Weighted data have none."""
        return self.projectors if weights is None else ((WHOLE,) * len(self.shape),)

    def grams(
        self, core: Tensor, parts: Sequence[Tensor], projectors: Projectors, mode: int
    ) -> tuple[Tensor, Tensor | None]:
        """Return the ``gram`` and the ``mean_gram`` of one mode's regression."""
        grams = [self.projector_gram(core, parts, each, mode) for each in projectors]
        return centred_and_mean_grams(grams, projectors, mode)

    def regressions(self, solution: Parameters) -> dict[int, tuple[Array, Array]]:
        """Write one start on the host as F'Z in each free mode, and return F and ZZ'.

        F holds any weights. What offsets could absorb is left out.
        """
        found, (core, factors) = {}, with_batch(solution)
        with on_host():
            parts = [gram_parts(factor, self.projectors) for factor in factors]
            for mode in self.free_modes():
                gram, mean_gram = self.grams(core, parts, self.projectors, mode)
                factor = factors[mode][0] * (core.T if self.diagonal else 1)
                means = 0 if mean_gram is None else mean_last(factor)
                found[mode] = factor - means, gram[0]
        return found

    def projector_gram(
        self,
        core: Tensor,
        parts: Sequence[Tensor],
        projector: tuple[int, ...],
        mode: int,
    ) -> Tensor:
        """Return Z Z' for the model F_n Z, with one Kronecker projector between."""
        raise NotImplementedError

    def update(
        self, data: Tensor, parameters: Parameters, weights: Tensor | None = None
    ) -> tuple[Parameters, Tensor]:
        """Take one ALS iteration. Also returns the loss minus that of no model.

        ``data`` is (1 or S, ...) and free of offsets. With ``weights`` of its shape,
        it is the cells times those.
        """
        raise NotImplementedError

    def with_best_factor(
        self, parameters: Parameters, mode: int, problem: Regression
    ) -> Parameters:
        """Add the penalties to the regression for one factor, and solve it."""
        problem = self.penalised(problem, parameters, mode)
        factor = self.updaters[mode].update(parameters.factors[mode], problem)
        return self.normalised(parameters.with_factor(mode, factor), mode)

    def term_squares(self, parameters: Parameters) -> Tensor:
        """Return the sum of squares of the terms that could cancel each other."""
        raise NotImplementedError

    def scaled(self, core: Tensor, mode: int, multipliers: Tensor) -> Tensor:
        """Multiply the core by (S, R) numbers, one for each component of a mode."""
        raise NotImplementedError

    def normalised(self, parameters: Parameters, mode: int) -> Parameters:
        """Move the lengths of one factor's components into the core."""
        rows, norms = unit_rows(parameters.factors[mode], self.fallbacks[mode])
        core = self.scaled(parameters.core, mode, norms)
        return Parameters(core, parameters.with_factor(mode, rows).factors)

    def widths(self) -> list[int]:
        """Return each mode's rank, or its size if it is not reduced."""
        return [rank or size for rank, size in zip(self.ranks, self.shape, strict=True)]

    def core_shape(self) -> list[int]:
        """Return the shape of one start's core, which for CP is its weights."""
        return self.widths()[:1] if self.diagonal else self.widths()

    def n_entries(self) -> int:
        """Return the number of entries in one start's core and factors."""
        factors = sum(prod(rows.shape) for rows in self.fallbacks if rows is not None)
        return factors + prod(self.core_shape())

    def workspace(self, weighted: bool) -> int:
        """Return the number of cells in one start's working arrays."""
        return sum(
            (6 + weighted * 3 * len(rows)) * prod(rows.shape)
            + updater.workspace(*rows.shape)
            for rows, updater in zip(self.fallbacks, self.updaters, strict=True)
            if rows is not None
        )

    def cost(self, n_cells: int) -> Cost:
        """Estimate that of `update` for so many cells, without its `workspace`."""
        launches = self.launches_per_mode * len(self.shape) * (2 if self.terms else 1)
        cost = Cost(2 * n_cells * max(filter(None, self.ranks)), launches)
        for mode in self.free_modes():
            rank, size = self.fallbacks[mode].shape
            cost += Cost(2 * DECOMPOSITION) + self.updaters[mode].cost(rank, size)
        return cost


@dataclass(frozen=True)
class Problem:
    """The data as they are swept: in a safe unit, without offsets."""

    data: Dense
    terms: Terms
    offsets: list[Tensor]  # what was removed, with all axes kept
    total: float  # the sum of squares before that
    unit: float
    labels: Labels
    placement: Placement  # that of the result
    cell_weights: Tensor | None  # as they were given
    loss_unit: float  # that of a sum of squares, with the unit of the weights
    constraints: Mapping[Any, Constraint] = field(default_factory=dict)
    ridge: float = 0.0
    curves: MeanCurves | None = None  # if the offsets are splines
    unfitted: float = 0.0  # what those leave of the means of complete data
    constant: float = 0.0  # that and their roughness, which the sweeps leave out

    def mean_weight(self) -> float:
        """Return the mean of the positive weights, which multiplies the ridge."""
        if not self.data.is_weighted:
            return 1.0
        return float(self.data.counts((0,)).sum()) / self.data.n_observed()

    def roughness_of_means(self, means: Sequence[Array]) -> float:
        """Return the penalty of the mean curves of a whole fit, from the host."""
        if self.curves is None:
            return 0.0
        with on_host():
            batch = [each[None] for each in means]
            return float(self.curves.value(batch, self.terms)[0])
