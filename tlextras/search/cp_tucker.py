"""Run the starts of a CP or Tucker fit, by the strategy that suits it.

The best solution is then finished in double precision if single precision has stopped
it (`compression`), and its residuals are searched for what all starts have missed
(`exchange`).
"""

from dataclasses import replace
from functools import cached_property, partial
from math import inf
from typing import Any

import numpy as np

from ..backend import HOST
from ..data.dense import Dense
from ..data.limits import check_whole
from ..solver import RIVAL, SAME, NewRuns, Options, Run, Status, best_run
from ..updates.model import Model, Parameters
from ..updates.sweeps import TensorSweep
from .compression import CompressedTensor, Recompression, on_spline_bases
from .exchange import Exchange, largest_component, may_hold
from .refinement import Refinement, Subproblem, on_compressed
from .starts import draw_starts, imputed_by_main_effects, next_batches
from .strategy import (
    batch_sizes,
    choose_strategy,
    choose_sweep,
    diverging_tol,
    has_costly_constraints,
    is_costly,
    is_hidden_by_rounding,
    runs_to_convergence,
    survives_compression,
)

_COMPRESSED_TOL = 1e-7  # which is enough to tell the minima apart
_FINISHING_SWEEPS = 1000
_DOUBLE = float(np.finfo(np.float64).eps)


class TensorSearch:
    """The search for one model of some data. ``compress`` is "auto", True or False."""

    def __init__(
        self, data: Dense, model: Model, options: Options, compress: bool | str
    ) -> None:
        self.total, self.options, self.compress = data.total, options, compress
        self.whole = exact = CompressedTensor.of(data, model)
        if compress is True or (compress and data.gains_by_compression):
            exact = on_spline_bases(data, model)
        data = exact.data.held()
        self.strategy = choose_strategy(data, model, options, compress)
        if not (self.strategy.compress or data.can_be_swept):
            if not compress:
                check_whole(data.shape, "The array", 'Pass compress="auto".')
            data = data.to(HOST)
        self.exact = replace(exact, data=data)
        patience = diverging_tol(data, model, options.tol)
        costly = patience > options.tol
        self.options = replace(options, is_costly=costly, diverging_tol=patience)

    def all_starts(self, init: Parameters | None) -> NewRuns | None:
        """Draw the starts for a batch with those of other arrays, if they suit one."""
        data = self.exact.data
        if not (data.can_be_swept and data.gains_by_compression):
            return None
        count, *more = self._batch_sizes(init)
        return None if more or not count else self._starts(init, count, True)

    def run(
        self, init: Parameters | None, swept: list[Run] | None = None
    ) -> tuple[Run, list[Run]]:
        """Return the best run and all runs.

        ``swept`` are the runs of `all_starts`, if a batch of fits has swept them.
        """
        runs: list[Run] = []
        if self.strategy.compress and init is not None:
            runs.append(self._continued(init))
        if len(runs) < self.options.n_starts:
            runs += self._on_the_data(swept or self._swept_starts(init))
        best = best_run(runs, self.refinement.noise)
        if not runs_to_convergence(self.options) or self.options.is_stopped:
            return best, runs
        self._finish_in_double_precision(best, runs)
        # Each new start can mend one component.
        for _ in range(max(filter(None, self.whole.original.ranks))):
            is_wanted = self.options.n_starts > 1 and not self.options.is_stopped
            run = self._from_residuals(best) if is_wanted else None
            if run is None:
                break
            runs[runs.index(best)] = run
            best = run
        return best, runs

    @cached_property
    def sweep(self) -> TensorSweep:
        """The sweep of the data."""
        data = self.exact.data
        return choose_sweep(self.exact.model, data, max(0.0, self.total - data.total))

    @cached_property
    def refinement(self) -> Refinement:
        """The way from any solution to a minimum on the data."""
        data, options = self.exact.data, self.options
        if not self.strategy.compress:
            return Refinement(self.on_data, None, self.sweep.noise(options), options)
        rounds = Recompression(self.exact, self._first_bases, self.total, options)
        noise = float(np.finfo(data.placement.dtype).eps) * self.total
        on_data = self.on_data if data.can_be_swept else None
        recompress = rounds if self.strategy.recompress else None
        sweep_first = bool(on_data and recompress and data.is_complete)
        return Refinement(on_data, recompress, noise, options, sweep_first)

    def on_data(self, solution: Parameters) -> Subproblem:
        """Return a solution as `sweep` holds it."""
        start = self.sweep.resume(self.exact.compress(solution), self.exact.data)
        return Subproblem(self.sweep, start, self._expand)

    def _expand(self, swept: Any) -> Parameters:
        return self.exact.expand(self.sweep.unwrap(swept))

    @property
    def _options_of_starts(self) -> Options:
        """Compressed sweeps cost little, and with gaps their loss is an estimate."""
        if not self.strategy.compress:
            return self.options
        options = replace(self.options, is_costly=False, diverging_tol=0.0)
        return options if self.exact.data.is_complete else options.aside()

    def _starts(self, init: Parameters | None, count: int, is_first: bool) -> NewRuns:
        """Draw some starts, for the compressed tensor or else for the data."""
        options = self._options_of_starts
        if self.strategy.compress:
            drawn = draw_starts(self._truncated, count, options, True, is_first)
            tol = max(options.tol, _COMPRESSED_TOL)
            return on_compressed(self._small_sweep, [*map(Run, drawn)], options, tol)
        drawn = draw_starts(self.exact, count, options, bool(self.compress), is_first)
        runs = [Run(self.on_data(init).start)] if init and is_first else []
        runs += [Run(self.sweep.wrap(start)) for start in drawn]
        rest_tol = 0.0 if self.exact.data.gains_by_compression else options.tol
        return NewRuns(self.sweep, runs, options, rest_tol=rest_tol)

    def _batch_sizes(self, init: Parameters | None) -> list[int]:
        target = self._truncated if self.strategy.compress else self.exact
        may_end = self.options.may_end_early and runs_to_convergence(self.options)
        # Inequalities bring local minima, and their starts come from one pilot search.
        in_turn = may_end and target.model.has_linear_constraints()
        in_turn = in_turn and is_costly(target.data, target.model)
        in_turn = in_turn or (may_end and has_costly_constraints(target.original))
        count = self.options.n_starts - (init is not None)
        return batch_sizes(count, target.model.n_entries(), in_turn)

    def _swept_starts(self, init: Parameters | None) -> list[Run]:
        runs: list[Run] = []
        sizes, noise = self._batch_sizes(init), self.refinement.noise
        for size, to_beat in next_batches(runs, sizes, noise, self._options_of_starts):
            runs += self._starts(init, size, is_first=not runs).swept(to_beat)
        return runs

    def _on_the_data(self, runs: list[Run]) -> list[Run]:
        """Express swept starts in the data's levels, and refine compressed ones."""
        if self.strategy.compress:
            runs = self.refinement.refine(runs, self._truncated.expand)
            for run in runs:
                run.shares_compression = True
            return runs
        best = best_run(runs, self.refinement.noise)
        for run in runs:  # only the best and its rivals need their parameters
            is_close = run.parameters and run.loss <= best.loss * (1 + RIVAL)
            needed = run is best or (is_close and run.status is not Status.UNFINISHED)
            run.parameters = self._expand(run.parameters) if needed else None
        return runs

    @cached_property
    def _truncated(self) -> CompressedTensor:
        """The tensor that all starts share: that of the leading singular vectors."""
        small = imputed_by_main_effects(self.exact, True)
        small = small.truncated().placed(self.options)
        return small if self.exact.data.is_complete else small.without_offsets()

    def _first_bases(self) -> tuple:
        return self._truncated.bases

    @cached_property
    def _small_sweep(self) -> TensorSweep:
        small = self._truncated
        discarded = max(0.0, self.total - small.data.total)
        return TensorSweep(small.model, small.data, discarded)

    def _continued(self, start: Parameters, to_beat: float = inf) -> Run:
        run = Run(start)
        self.refinement.sweep_once(run)
        self.refinement.converge(run, to_beat)
        return run

    def _finish_in_double_precision(self, best: Run, runs: list[Run]) -> None:
        """Go on with compressed residuals on the host, if rounding is large."""
        data, model, single = self.whole.data, self.whole.original, self.refinement
        eps = single.noise / (self.total or inf)
        if eps < 2 * _DOUBLE or data.is_listed or not self.compress:
            return
        if not is_hidden_by_rounding(best.loss, single.noise):
            return
        loss, status = data.misfit(best.parameters, model.terms)[1], best.status
        for run in runs:
            run.losses = [max(each, loss) for each in run.losses]
        options = replace(self.options, placement=HOST)
        first = partial(tuple, best.parameters.factors)
        rounds = Recompression(self.whole, first, self.total, options, True)
        noise = eps * loss + (_DOUBLE + 4 * eps**2) * self.total
        most = min(options.n_iter_max, len(best.losses) + _FINISHING_SWEEPS)
        double = Refinement(None, rounds, noise, options.limited(most))
        double.converge(best)
        if best.status is Status.CONVERGED:
            self.refinement = replace(double, options=options)
        else:  # it has gained, but is still no surer than single precision made it
            best.status = status

    def _from_residuals(self, best: Run) -> Run | None:
        """Return a better run, if the residuals hold more than a component does."""
        data, noise = self.whole.data, self.refinement.noise
        if is_hidden_by_rounding(best.loss, noise):
            return None
        exchange = Exchange(data, self.whole.original, best.parameters, self.options)
        if (least := exchange.least_cost * data.observed_share(0).mean()) >= best.loss:
            return None
        if not may_hold(data, best.parameters, self.whole.original.terms, least):
            return None
        is_shared = self.strategy.compress and data.is_complete
        is_kept = is_shared and survives_compression(least, best.loss)
        source = self._truncated if is_kept else self.exact
        component = largest_component(source, best.parameters)
        if (start := exchange.start_with(component)) is None:
            return None
        run = self._continued(start, best.loss)
        return run if run.loss < best.loss * (1 - SAME) - 8 * noise else None
