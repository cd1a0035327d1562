"""Compressed tensors, as in CANDELINC (Carroll, Pruzansky & Kruskal 1980).

A factor in the span of orthonormal rows Q has the same loss on QX as on X, but for the
constant that the compression discards. That is close for a mode's leading singular
vectors. Where Q spans a factor and its gradient, the compressed tensor has the gradient
of the data, so a stationary point of the one is a stationary point of the other.

Real data have no gap in their spectrum, so no one compression is good enough. A round
of `Recompression` reads the data a few times, where every sweep would read them twice.

With missing cells, let M0 be the present model, E its residuals, which are zero in
those cells, and p the observed share. For a change D = M - M0 the loss is

    ||E||^2 - 2 <E, D> + ||D||^2 over the observed cells,

and the last term is about p ||D||^2 over all cells if the gaps are at random. With the
step s = 1 / p that equals a constant plus ||M0 + s E - M||^2 / s. So the round fits the
complete array M0 + s E, with s times the penalties. EM imputation has s = 1. It cannot
raise the loss, but gains less. The longer step can, so every round is checked.

The same serves complete data in single precision. There a sweep finds its loss as the
difference of two large sums, and cannot see below 1e-7 of the data's sum of squares.
But E is accurate cell by cell, and the compressed M0 + E is swept in double precision.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..backend import (
    HOST,
    Array,
    Tensor,
    compiled,
    fetch,
    on_host,
    with_batch,
    without_batch,
)
from ..constraints import Regression, Unconstrained
from ..constraints.splines.coefficients import Subspace
from ..data.dense import Dense
from ..data.offsets import kronecker_projectors
from ..solver import Options
from ..tenalg.products import contraction_order
from ..updates.model import Model, Parameters
from ..updates.offsets import gram_parts
from ..updates.sweeps import TensorSweep
from .refinement import Round, Subproblem
from .strategy import compressed_shape, is_basis_worth_using, is_evenly_observed


@dataclass(frozen=True)
class CompressedTensor:
    """An array, and for each mode the rows Q (m, I) that gave it, or None."""

    data: Dense
    original: Model
    bases: tuple[Array | None, ...]

    @classmethod
    def of(cls, data: Dense, model: Model) -> "CompressedTensor":
        """Return the data as they are."""
        return cls(data, model, (None,) * len(data.shape))

    @cached_property
    def model(self) -> Model:
        """The model of this array. Constraints and penalties get factors in full."""
        updaters, bases = list(self.original.updaters), list(self.bases)
        for mode, rows in enumerate(self.bases):
            is_free = isinstance(updaters[mode], Unconstrained | Subspace)
            is_read = any(each.reads_levels(mode) for each in self.original.penalties)
            if rows is not None and is_free and not is_read:
                updaters[mode], bases[mode] = Unconstrained(), None
        return self.original.on(self.data.shape, updaters, bases)

    def spanning(self, parts: list[Array]) -> Array:
        """Return orthonormal rows that span some others, and with offsets constants."""
        return _spanning(self.original, parts)

    def along(self, mode: int, rows: Array) -> "CompressedTensor":
        """Compress one mode further."""
        if self.original.terms:
            rows = _with_constant_image(rows)
        bases = list(self.bases)
        bases[mode] = rows if bases[mode] is None else rows @ bases[mode]
        return replace(self, data=self.data.contract(rows, mode), bases=tuple(bases))

    def expand(self, parameters: Parameters) -> Parameters:
        """Express one start's factors in the levels of the data, on the host."""
        core, factors = fetch(parameters)
        pairs = zip(factors, self._factor_bases(), strict=True)
        return Parameters(core, tuple(f if q is None else f @ q for f, q in pairs))

    def compress(self, parameters: Parameters, every: bool = False) -> Parameters:
        """Compress the factors that `model` holds compressed, or ``every`` one."""
        bases = self.bases if every else self._factor_bases()
        pairs = zip(parameters.factors, bases, strict=True)
        factors = tuple(f if q is None else f @ q.T for f, q in pairs)
        return Parameters(parameters.core, factors)

    def _factor_bases(self) -> list[Array | None]:
        pairs = zip(self.bases, self.model.bases, strict=True)
        return [rows if kept is None else None for rows, kept in pairs]

    def _sequentially(
        self, parts: Callable[["CompressedTensor", int, int], list[Array]]
    ) -> "CompressedTensor":
        """Compress mode after mode, so that only the first product reads all data."""
        small, shape = self, compressed_shape(self.data.shape, self.original)
        for mode in contraction_order(self.data.shape):
            if shape[mode] < self.data.shape[mode]:
                count = shape[mode] - bool(self.original.terms)
                small = small.along(mode, small.spanning(parts(small, mode, count)))
        return small

    def truncated(self) -> "CompressedTensor":
        """Compress by a sequentially truncated HOSVD."""
        return self._sequentially(lambda s, mode, n: [s.data.leading_rows(mode, n)])

    def around(
        self, solution: Parameters, earlier: Sequence[Any]
    ) -> "CompressedTensor":
        """Compress on a solution's factors, their gradients and their last step."""

        def parts(small: CompressedTensor, mode: int, count: int) -> list[Array]:
            inside, rows = small.compress(solution, every=True), small.bases[mode]
            factor = inside.factors[mode]
            own = np.linalg.qr(factor.T)[0]
            past = earlier[mode] if rows is None else earlier[mode] @ rows.T
            step = np.linalg.svd((past - past @ own @ own.T).T, full_matrices=False)[0]
            right = small.data.right_hand_side(inside, mode)
            return [factor, right, step.T[: count - 2 * len(factor)]]

        return self._sequentially(parts)

    def placed(self, options: Options, n_runs: int | None = None) -> "CompressedTensor":
        """Move this array to where all starts, or some runs, are swept."""
        no_cells = Dense(np.zeros(0), None, HOST)  # the model alone tells the cost
        site = TensorSweep(self.model, no_cells).site(options, n_runs)
        return replace(self, data=self.data.to(site))

    def without_offsets(self) -> "CompressedTensor":
        """Remove the model's offset terms, which commutes with compressing."""
        return replace(self, data=self.data.without_offsets(self.original.terms)[1])


def on_spline_bases(data: Dense, model: Model) -> CompressedTensor:
    """Compress each mode of complete data on its splines, which loses nothing.

    This is equation 4.5 of Timmerman (2001). With free coefficients and no penalty, the
    mode becomes a short unconstrained one.
    """
    exact = CompressedTensor.of(data, model)
    for mode in contraction_order(data.shape) if data.is_complete else ():
        updater = model.updaters[mode]
        rows = updater.span()
        if isinstance(updater, Subspace) and not updater.penalised:
            exact = exact.along(mode, updater.rows)
        elif rows is not None and is_basis_worth_using(data, mode, len(rows)):
            exact = exact.along(mode, exact.spanning([rows]))
    return exact


def basis_for(model: Model, factor: Array | None) -> Array | None:
    """Return rows that compress a mode on a factor, unless it is short already."""
    if factor is None or len(factor) + bool(model.terms) >= factor.shape[1]:
        return None
    rows = _spanning(model, [factor])
    return _with_constant_image(rows) if model.terms else rows


def _spanning(model: Model, parts: list[Array]) -> Array:
    constant = np.ones((min(1, len(model.terms)), parts[0].shape[1]))
    return np.linalg.qr(np.vstack([constant, *parts]).T)[0].T


def _with_constant_image(rows: Array) -> Array:
    """Reflect rows that span the constants so that they map constants to constants.

    Centring a mode then means the same before and after compression.
    """
    image = rows.sum(1) / np.sqrt(rows.shape[1])
    sign = 1 if image.sum() >= 0 else -1
    mirror = image + sign / np.sqrt(len(rows))
    return rows - np.outer(2 * mirror / (mirror @ mirror), mirror @ rows)


class Recompression:
    """The rounds of one fit. ``total`` is the sum of squares before any compression.

    ``exact`` is compressed on splines alone. ``first_bases`` gives those of the starts.
    With ``of_residuals``, those are compressed even if no cell is missing.
    """

    def __init__(
        self,
        exact: CompressedTensor,
        first_bases: Callable,
        total: float,
        options: Options,
        of_residuals: bool = False,
    ) -> None:
        self.exact, self.first_bases = exact, first_bases
        self.total, self.options, self.of_residuals = total, options, of_residuals

    def __call__(
        self, solution: Parameters, last: Round | None, long_step: bool
    ) -> Round:
        """Compress the data around a solution, and find its true loss."""
        earlier = self.first_bases() if last is None else last.parameters.factors
        data, model = self.exact.data, self.exact.original
        if data.is_complete and not self.of_residuals:
            small = self.exact.around(solution, earlier).placed(self.options, 1)
            discarded = max(0.0, self.total - small.data.total)
            inside = small.compress(solution, every=True)
            loss = discarded + small.data.misfit(inside, model.terms)[1]
            loss += model.penalty_of_one(solution)
        else:
            if not is_evenly_observed(data):
                solution = self._weighted_step(solution)
            residuals = data.minus(solution, data.best_offsets(solution, model.terms))
            penalty = model.penalty_of_one(solution)
            loss = residuals.total + penalty
            step = 1 / data.observed_share(0).mean() if long_step else 1.0
            model = model.with_penalties([p.times(step) for p in model.penalties])
            small = on_spline_bases(residuals.as_complete(), model)
            small = small.around(solution, earlier).placed(self.options, 1)
            discarded = loss - step**2 * small.data.total - step * penalty
            inside = small.compress(solution, every=True)
            target = small.data.times(step).minus(inside._replace(core=-inside.core))
            small = replace(small, data=target).without_offsets()
        sweep = TensorSweep(small.model, small.data, discarded)
        problem = Subproblem(sweep, small.compress(solution), small.expand)
        return Round(solution, loss, problem)

    def _weighted_step(self, solution: Parameters) -> Parameters:
        """Regress each level on its observed cells, where gaps are not at random."""
        data, model = self.exact.data, self.exact.original
        if model.terms:
            data = data.minus(offsets=data.best_offsets(solution, model.terms))
        if data.can_be_swept:
            arguments = model, data.values, data.weights, solution
            return fetch(data.placement.run(_weighted_update, *arguments))
        return _update_out_of_core(model, data, with_batch(solution))


@compiled
def _weighted_update(
    model: Model, values: Tensor, weights: Tensor, start: Parameters
) -> Parameters:
    solution, _ = model.update(values[None], with_batch(start), weights[None])
    return without_batch(solution)


def _update_out_of_core(model: Model, data: Any, batch: Parameters) -> Parameters:
    """Do the same from normal equations that the data form as they are read."""
    identity = kronecker_projectors((), len(model.shape))
    for mode in model.free_modes():
        core, factors = without_batch(batch)
        core = np.ones(len(core)) if model.diagonal else core  # CP regresses for those
        right, level_grams = data.level_equations((core, factors), mode)
        with on_host():
            parts = [gram_parts(factor, identity) for factor in batch.factors]
            gram = model.grams(batch.core, parts, identity, mode)[0]
            problem = Regression(right[None], gram, None, level_grams[None])
            batch = model.with_best_factor(batch, mode, problem)
    return without_batch(batch)
