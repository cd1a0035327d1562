"""From checked sets to an SCA result, by ALS or with bounded scores by AO-ADMM."""

from collections.abc import Callable, Mapping
from copy import copy
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..backend import Array, Tensor, fetch
from ..constraints import Constraint, NonNegative
from ..constraints.combining import combined, has_floor
from ..data.nearly_empty import NearlyEmpty, without_nearly_empty
from ..data.rows import Rows
from ..data.sets import Sets
from ..results.diagnostics.marks import (
    Findings,
    causes_in_sets,
    history,
    lost_precision,
    marked,
)
from ..results.diagnostics.rivals import rivals_of, row_congruences
from ..results.diagnostics.unobserved import hidden_component, unconnected_variables
from ..results.sca.nearly_empty import with_nearly_empty
from ..results.sca.report import fields_of, recentred, uncentred
from ..results.sca.rescaling import parafac2_parts, sca_p_parts, sca_t3_parts
from ..results.sca.sca_fit import SCAFit
from ..search.sca.search import (
    best_nearby,
    search_parafac2,
    search_sca,
    search_sca_p,
    start_from,
)
from ..search.sca.wide import RowCompression
from ..search.strategy import is_wide
from ..solver import NewRuns, Options, Run, Sweep, best_run
from ..updates.sca.parafac2_admm import PARAFAC2Sweep
from ..updates.sca.sca_p import SCAPSweep
from ..updates.sca.sca_t3 import Structure
from ..updates.sca.sets import Solution, Stack, stack_of
from ..updates.sca.step2_tucker2 import Updaters
from .prepared import Pending, PreparedFit, read_sca_init
from .remedy import joined, ridge_advice
from .sca_arguments import restricted, with_splines

# The share of the sum of squares below which ALS stalls, when one variable dominates.
_RESOLUTION = 1e-11


class PreparedSCAFit(PreparedFit[SCAFit]):
    """An SCA fit by ALS. ``spline`` is any constraint on the scores.

    SCA-P sets nearly empty rows aside. The other models bind the cross-products of all
    rows, so they keep such rows unless the scores of some row come out wild.
    """

    compression: RowCompression | None = None  # of wide sets
    aside: NearlyEmpty | None = None
    anew: Callable[..., "PreparedSCAFit"] | None = None  # for sets without such rows

    def __init__(
        self,
        sets: Sets,
        structure: Structure,
        spline: Any,
        constraints: Any,
        ridge: Any,
        init: Any,
        options: Options,
    ) -> None:
        self.options = options
        if spline is not None:
            spline, sets = with_splines(spline, sets, structure, options)
        elif structure.variant.free_covariances:
            sets, self.aside = without_nearly_empty(sets, structure.ranks[1])
        else:
            given = structure, None, constraints, ridge, init, options
            self.anew = lambda rest: PreparedSCAFit(rest, *given)
        if spline is None and is_wide(
            sets.rows, count := max(structure.ranks[:2]), options
        ):
            self.compression = RowCompression.on_leading_axes(sets.rows, count)
        self.stack = stack = (
            self.compression.stack() if self.compression else stack_of(sets)
        )
        structure = restricted(structure, constraints, ridge, sets, stack, spline)
        if (short := structure.ranks[0] - min(sets.rows.lengths)) > 0:
            # The root of a covariance matrix has only J rows, too few for these scores.
            roots = np.pad(fetch(sets.rows.values), ((0, 0), (0, short), (0, 0)))
            sets = replace(sets, rows=Rows.of(list(roots), sets.rows.placement))
        self.sets, self.structure = sets, structure
        self.sweep: Any = self._new_sweep()
        self.start: Any = None
        if init is not None:
            self.start = read_sca_init(init, sets, structure, stack)

    def _new_sweep(self) -> Sweep:
        return self.structure.sweep(self.stack)

    def fit(self) -> SCAFit:
        """Search for the best solution, and report it."""
        with self.sets.rows.placement.with_all_cores():
            return self._result(self._search())

    def _search(self) -> list[Run]:
        if self.compression is None:
            return self._search_stack(self.options)
        if self.start is not None:
            self.compression.extend(fetch(self.start.loadings))
        self._sweep_on(self.compression.stack())
        first = self.options.limited(-(-self.options.n_iter_max // 2))
        runs = self._search_stack(
            replace(first, tol=first.tol and max(first.tol, 1e-7))
        )
        return self.compression.refine(runs, self._sweep_on, self.options)

    def _sweep_on(self, stack: Stack) -> Sweep:
        """Go on with other compressed sets, and return the model's sweep of them."""
        self.stack, self.sweep = stack, self.sweep.on(stack)
        if self.structure.variant.free_covariances:
            return SCAPSweep(stack, self.sweep.updaters)
        return self.sweep

    def _search_stack(self, options: Options) -> list[Run]:
        if not self.structure.variant.free_covariances:
            return search_sca(self.sweep, self.sets.sizes, self.start, options)
        sweep, rank = (
            SCAPSweep(self.stack, self.sweep.updaters),
            self.structure.ranks[1],
        )
        return search_sca_p(sweep, rank, self.start, options, bool(self.compression))

    def try_nearby_minima(self) -> None:
        """Let each set try other weights, of which several may fit about equally."""
        free = self.structure.ranks[2] > 1 and self.sweep.updaters.weights.sign_free
        if free and self.structure.variant.has_signed_weights and not self.compression:
            assert self.start is not None
            self.start = best_nearby(self.sweep, self.start, self.options)

    def from_init(self) -> Pending | None:
        """Return the run from ``init``, unless gaps give it a shape of its own."""
        if self.structure.variant.free_covariances or self.stack.rows is not None:
            return None
        if self.compression:
            return None
        starts = NewRuns(self.sweep, [Run(self.start)], self.options)
        return Pending(starts, partial(self._result, starts.runs))

    def _result(self, runs: list[Run]) -> SCAFit:
        sweep = self.sweep
        totals, noise = self.sets.rows.losses(), sweep.noise(self.options)
        best = best_run(runs, noise)
        congruence_of = partial(_congruence, sweep.updaters)
        total = totals.sum()
        sets, imputed = recentred(self.stack, self.sets, best.parameters.imputed)
        fields, wild = self._fields(sets, best.parameters, imputed, totals)
        self.sets = uncentred(sets, self.sets)  # for any trial
        if wild and self.anew and not self.options.is_stopped:
            rest, aside = without_nearly_empty(self.sets, max(self.structure.ranks[:2]))
            if aside is not None:
                again = self.anew(rest)
                again.aside, again.anew = aside, None
                return again.fit()

        def penalty(run: Run) -> float:
            """Take a rival to be as rough as the best."""
            terms = run.sizes[-1] * float(sweep.total)
            return self.structure.ridge * terms + fields["roughness"] / sets.unit**2

        rivals = rivals_of(best, runs, noise, total, congruence_of, penalty)
        loss = fields["loss"] + fields["penalty"]
        fit = SCAFit(rivals=rivals, **fields, **history(best, runs, loss, sets.unit**2))
        if len(runs) > 1 and self.options.monitor.n_sweeps > fit.n_iter:
            fit = replace(fit, n_search_sweeps=self.options.monitor.n_sweeps)
        refit = partial(self._with_ridge, best.parameters)
        found = marked(
            fit,
            self._findings(fit, wild, noise),
            self.options,
            lambda: ridge_advice(fit, self._observed_share(), refit),
            self._remedy,
        )
        return with_nearly_empty(found, sets, self.aside) if self.aside else found

    def _fields(
        self, sets: Sets, solution: Any, imputed: Tensor | None, totals: Array
    ) -> tuple[dict[str, Any], str | None]:
        """Rescale a solution, and return its `fields_of`."""
        if self.structure.variant.free_covariances:
            pooled = SCAPSweep(self.stack, self.sweep.updaters)
            bases, parts = sca_p_parts(sets, pooled, solution, imputed)
        else:
            solution = solution._replace(imputed=imputed)
            bases, parts = sca_t3_parts(sets, self.structure, self.sweep, solution)
        return fields_of(sets, self.structure, bases, parts, totals)

    def _findings(self, fit: SCAFit, wild: str | None, noise: float) -> Findings:
        sets, total = self.sets, float(self.sweep.total)
        rounding = max(noise, _RESOLUTION * total)
        causes = partial(causes_in_sets, sets)
        loss, dtype = fit.loss / sets.unit**2, sets.placement.dtype
        imprecise = lost_precision(loss, rounding, total, dtype, causes)
        if fit.mask is None:
            return Findings(imprecise=imprecise)
        constraint = self.structure.constraints.get("loadings")
        unconnected = unconnected_variables(sets, self.stack, constraint)
        return Findings(
            hidden_component(fit._support()) or wild, unconnected, imprecise
        )

    def _observed_share(self) -> float:
        missing = 0 if self.stack.missing is None else float(self.stack.missing.sum())
        return 1 - missing / (self.sets.n_obs.sum() * len(self.sets.scales))

    def _with_ridge(self, solution: Solution, ridge: float) -> SCAFit:
        trial, old = copy(self), self.sweep.updaters
        updaters = Updaters(old.loadings, old.weights, ridge)
        trial.structure = replace(self.structure, ridge=ridge, updaters=updaters)
        trial.sweep = trial._new_sweep()
        trial.start, trial.options = solution, self._options_of_trial()
        fit, self.sets = trial.fit(), trial.sets
        return fit

    def _remedy(self, ridge: str) -> str:
        other = 'use model="ind", or "t3" without core_mask'
        if self.structure.mask() is None:
            other = "leave out rows that have few observed cells"
        advice = joined(ridge, f"Lower the rank, or {other}.")
        if self.sets.centred and has_floor(self.structure.constraints.get("loadings")):
            return f"If the data are amounts above zero, pass center=False. {advice}"
        return advice


def _congruence(updaters: Updaters, first: Solution, second: Solution) -> float:
    loadings = fetch((first.loadings, second.loadings))
    return float(
        row_congruences(loadings[0], loadings[1], updaters.loadings.is_rotatable).mean()
    )


class PreparedPARAFAC2Fit(PreparedSCAFit):
    """An SCA-PF2 fit by AO-ADMM."""

    def __init__(
        self,
        sets: Sets,
        structure: Structure,
        on_scores: Constraint,
        constraints: Mapping[str, Any],
        ridge: Any,
        init: Any,
        options: Options,
    ) -> None:
        self.options, self.sets = options, sets
        self.stack, self.present = Stack.padded(sets.rows, sets.centred)
        constraints = _with_floor_on_weights(constraints)
        self.structure = restricted(
            structure, constraints, ridge, sets, self.stack, on_scores
        )
        self.sweep, self.start = self._new_sweep(), None
        if init is not None:
            given = read_sca_init(init, sets, self.structure, self.stack)
            self.start = start_from(self.sweep, given.loadings, given.imputed)

    def _new_sweep(self) -> PARAFAC2Sweep:
        bound = self.structure.constraints["scores"].bind(self.present.shape[1])
        updaters, rank = self.structure.updaters, self.structure.ranks[0]
        assert updaters is not None
        return PARAFAC2Sweep(self.stack, self.present.mT, bound, updaters, rank)

    def _search(self) -> list[Run]:
        sets = self.sets
        free = self.structure.sweep(Stack.of(sets.rows, sets.centred))
        return search_parafac2(self.sweep, free, sets.n_obs, self.start, self.options)

    def from_init(self) -> None:
        """Return None, since the driver batches only the resamples of ALS."""

    def _fields(
        self, sets: Sets, solution: Any, imputed: Tensor | None, totals: Array
    ) -> tuple[dict[str, Any], str | None]:
        bases, parts, gap = parafac2_parts(sets, solution, self.sweep.updaters)
        fields, wild = fields_of(sets, self.structure, bases, parts, totals)
        return fields | {"feasibility_gap": gap}, wild

    def _remedy(self, ridge: str) -> str:
        return f"{ridge} Lower the rank, or constrain the loadings too.".strip()


def _with_floor_on_weights(constraints: Mapping[str, Any]) -> dict[str, Any]:
    """Keep the weights non-negative, since a negative one would overturn a profile."""
    name = "With constrained scores, the set weights are non-negative. So their list"
    weights = constraints.get("set_weights", NonNegative())
    if not has_floor(weights := combined(weights, "constraints['set_weights']")):
        weights = combined([weights, NonNegative()], name)
    return {**constraints, "set_weights": weights}
