"""From the checked arguments of CP or Tucker to a result."""

from collections.abc import Callable
from copy import copy
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..backend import map_arrays, to_host
from ..constraints import Spline
from ..data.checks import check_flag, check_number
from ..results.diagnostics.marks import (
    Findings,
    causes_in_array,
    history,
    lost_precision,
    marked,
)
from ..results.diagnostics.rivals import rivals_of, tensor_congruence
from ..results.diagnostics.unobserved import (
    hidden_component,
    unconnected_levels,
    unobserved_offsets,
    wild_levels,
)
from ..results.fit import AnyFit
from ..results.identification import identify
from ..results.reading import read_aligned
from ..search.cp_tucker import TensorSearch
from ..search.level_weights import search_scaled, weighted_mode
from ..search.strategy import default_starts
from ..solver import Monitor, NewRuns, Run, read_options
from ..updates.model import Model, Parameters, Problem
from ..updates.penalties import Penalty
from .prepared import Pending, PreparedFit, as_parameters
from .remedy import joined, remedy_for, ridge_advice

_FOR_VISITS = (
    "For subjects' visits, use tlx.mixed_parafac, whose random scores need no ridge."
)


class PreparedTensorFit(PreparedFit[AnyFit]):
    """A CP or Tucker fit. ``build`` takes the core, and the other fields by name."""

    def __init__(
        self,
        problem: Problem,
        model: Model,
        build: Callable[..., AnyFit],
        ridge: Any,
        penalties: Any,
        compress: Any,
        **run: Any,
    ) -> None:
        if not (isinstance(compress, str) and compress == "auto"):
            compress = check_flag(compress, 'compress, unless "auto",')
        problem = replace(problem, ridge=check_number(ridge, "ridge", 0))
        own = [each.times(problem.mean_weight()) for each in _read_penalties(penalties)]
        model = model.with_penalties([*model.penalties, *own])
        if problem.ridge:
            model = model.with_ridge(problem.ridge * problem.mean_weight())
        self.model, self.compress = model, compress
        self.problem, self.build = problem, build
        starts = default_starts(problem.data, model)
        site = problem.data.site_for(problem.placement)
        self.options, init = read_options(site, starts, **run)
        self.options.monitor.begin(problem.loss_unit, problem.constant)
        self.start = None
        if init is not None:
            aligned = read_aligned(init, "init", problem.labels, as_start=True)[:2]
            self.start = as_parameters(aligned, model, problem.unit, "init")

    def _search(self) -> TensorSearch:
        return TensorSearch(self.problem.data, self.model, self.options, self.compress)

    def fit(self) -> AnyFit:
        """Search for the best solution, and report it."""
        with self.problem.data.placement.with_all_cores():
            problem, model, options = self.problem, self.model, self.options
            mode = weighted_mode(problem, model)
            if mode is not None and self.start is None:
                found = search_scaled(problem.data, model, mode, options, self.compress)
                return self._result(*found)
            search = self._search()
            best, runs = search.run(self.start)
            return self._result(best, runs, search.refinement.noise)

    def from_init(self) -> Pending | None:
        """Return the run from ``init`` on the data, unless it cannot share a batch."""
        if self.compress is True or self.start is None or self.problem.data.is_listed:
            return None
        sweep, start, expand = self._search().on_data(self.start)
        run = Run(start)

        def finish() -> AnyFit:
            run.parameters = expand(run.parameters)
            return self._result(run, [run], sweep.noise(self.options))

        return Pending(NewRuns(sweep, [run], self.options), finish)

    def from_all_starts(self) -> Pending | None:
        """Return the starts, unless the storage or their number rules out a batch."""
        if weighted_mode(self.problem, self.model) is not None:
            return None
        search = self._search()
        if (starts := search.all_starts(self.start)) is None:
            return None

        def finish() -> AnyFit:
            found = search.run(self.start, starts.runs)
            return self._result(*found, search.refinement.noise)

        return Pending(starts, finish)

    def _trial(self, problem: Problem, model: Model) -> Run:
        options = replace(
            self.options,
            n_starts=min(10, self.options.n_starts),
            may_end_early=True,
            rng=np.random.default_rng(0),
            verbose=False,
            monitor=Monitor(),
        )
        return TensorSearch(problem.data, model, options, self.compress).run(None)[0]

    def _with_ridge(self, solution: Parameters, ridge: float) -> AnyFit:
        trial = copy(self)
        trial.problem = replace(self.problem, ridge=ridge)
        trial.model = self.model.with_ridge(ridge * self.problem.mean_weight())
        trial.start, trial.options = solution, self._options_of_trial()
        return trial.fit()

    def _result(self, run: Run, runs: list[Run], rounding: float) -> AnyFit:
        """Build the fit. ``rounding`` is the error of the losses that ended the run."""
        problem, model, solution = self.problem, self.model, run.parameters
        core, fields = identify(problem, model, solution)
        noise = float(np.finfo(problem.placement.dtype).eps) * problem.data.total
        alike = partial(tensor_congruence, model)
        # A rival's loss has its own penalty, and about the same one on any mean curves.
        shared = run.loss - fields["loss"] / problem.loss_unit
        shared -= model.penalty_of_one(solution)

        def excess(rival: Run) -> float:
            return shared + model.penalty_of_one(rival.parameters)

        rivals = rivals_of(run, runs, noise, problem.total, alike, excess)
        loss = fields["loss"] + fields["penalty"]
        fields |= history(run, runs, loss, problem.loss_unit, problem.constant)
        fit = self.build(core, rivals=rivals, **fields)
        return marked(
            fit,
            self._findings(fit, solution, rounding),
            self.options,
            partial(self._advice, fit, solution),
            partial(remedy_for, problem, model, solution, self._trial),
        )

    def _advice(self, fit: AnyFit, solution: Parameters) -> str:
        """Name a ridge, and for what may be subjects' visits also the mixed model."""
        data, constraints = self.problem.data, self.problem.constraints.values()
        share = data.n_observed() / data.size
        ridge = ridge_advice(fit, share, partial(self._with_ridge, solution))
        if fit.mask is None or len(data.shape) > 3:
            return ridge
        has_curves = any(isinstance(each, Spline) for each in constraints)
        if has_curves or share < 0.5 or wild_levels(self.problem, self.model, solution):
            return joined(ridge, _FOR_VISITS)
        return ridge

    def _findings(self, fit: AnyFit, solution: Parameters, rounding: float) -> Findings:
        problem = self.problem
        data, labels, dtype = problem.data, problem.labels, problem.placement.dtype
        loss = fit.loss / problem.loss_unit
        causes = partial(causes_in_array, data, labels)
        imprecise = lost_precision(loss, rounding, problem.total, dtype, causes)
        if fit.mask is None:
            return Findings(imprecise=imprecise)
        hidden = hidden_component(fit._support())
        hidden = hidden or wild_levels(problem, self.model, solution)
        unconnected = unconnected_levels(data, labels, problem.constraints)
        return Findings(hidden, unconnected, imprecise, unobserved_offsets(problem))


def _read_penalties(penalties: Any) -> list[Penalty]:
    is_list = isinstance(penalties, list | tuple)
    if not is_list or not all(isinstance(each, Penalty) for each in penalties):
        raise TypeError(
            f"penalties must be a list of tlx.Penalty objects, but is {penalties!r}."
        )
    return [map_arrays(to_host, each) for each in penalties]
