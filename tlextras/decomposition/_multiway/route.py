"""The ways from the first stand-in of a CP or Tucker fit to its data."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from ...backend import Tensor, compiled, fetch, on_host
from ...constraints import Regression
from ...data.dense import Dense
from ...solver import (
    Nearby,
    Options,
    Route,
    Run,
    Status,
    run_als,
    with_batch,
    without_batch,
)
from .model import Model, Parameters
from .stand_in import StandIn
from .starts import filled
from .sweep import Direct, sweep_for

_EVEN = 0.95  # of the mean share of observed cells: slabs above it need no exact step
_SWEEPS = 100  # of a stand-in in a careful round
# Complete cells below which one run sweeps the data about as fast as a stand-in. Rounds
# would only cost it its momentum.
_WORTH_MOVING = 200_000


def route_for(exact: StandIn, total: float, options: Options) -> "Straight":
    """Return the quickest way to the data."""
    if exact.data.storage == "blocks":
        return Distant(exact, total, options)
    small = exact.data.is_complete and exact.data.size < _WORTH_MOVING
    return (Straight if small else Moving)(exact, total, options)


class Straight(Route):
    """Sweeps of the ``exact`` data. ``total`` is that before they were compressed."""

    def __init__(self, exact: StandIn, total: float, options: Options) -> None:
        self.exact, self.total, self.options = exact, total, options
        self.noise = float(np.finfo(exact.data.placement.dtype).eps) * self.total

    @cached_property
    def first(self) -> StandIn:
        """The stand-in that all starts share: the leading singular vectors."""
        small = self._placed(filled(self.exact).truncated())
        return small if self.exact.data.is_complete else small.without_offsets()

    def _placed(self, small: StandIn) -> StandIn:
        site = self.options.site(small.data.size)
        return replace(small, data=small.data.to(site))

    def sweep_data(self, run: Run, options: Options, to_beat: float) -> None:
        """Continue a run on the data themselves."""
        exact = self.exact
        sweep = sweep_for(
            exact.model, exact.data, max(0.0, self.total - exact.data.total)
        )
        run.parameters = sweep.resume(exact.lower(run.parameters), exact.data)
        run_als(
            sweep, [run], options, stage="polish", to_beat=to_beat, rest_tol=options.tol
        )
        run.parameters = exact.lift(sweep.unwrap(run.parameters))


class Moving(Straight):
    """A stand-in that moves with the solution."""

    _spent: Tensor = None  # the last residuals, whose memory serves again

    def __init__(self, exact: StandIn, total: float, options: Options) -> None:
        super().__init__(exact, total, options)
        data = exact.data
        self.sweeps_are_cheap = data.is_complete and data.storage == "memory"

    def near(self, parameters: Parameters, last: Nearby | None) -> Nearby:
        """Compress the data around a solution, whose values fill the missing cells."""
        data, model = self.exact.data, self.exact.original
        earlier = self.first.bases if last is None else last.parameters.factors
        if data.is_complete:
            small = self._placed(self.exact.around(parameters, earlier))
            low = small.lower(parameters, every=True)
            lost = max(0.0, self.total - small.data.total)
            loss = lost + small.data.misfit(low, model.terms)[1]
            loss += model.own_penalty(parameters)
        else:
            parameters = self._level_by_level(parameters)
            rest = data.minus(
                parameters, data.best_offsets(parameters, model.terms), self._spent
            )
            penalty = model.own_penalty(parameters)
            loss, self._spent = rest.total + penalty, rest.values
            step = self._step()
            model = model.with_ridge(step * (model.ridge or 0))
            small = StandIn.of(rest.as_complete(), model)
            small = self._placed(small.around(parameters, earlier))
            low = small.lower(parameters, every=True)
            lost = loss - step**2 * small.data.total - step * penalty
            target = small.data.times(step).minus(low._replace(core=-low.core))
            small = replace(small, data=target).without_offsets()
        sweep = Direct(small.model, small.data, lost)
        return Nearby(parameters, loss, sweep, small.lower(parameters), small.lift)

    def _step(self) -> float:
        """Return a longer step than filling takes: observed cells speak for all."""
        return 1 / self.exact.data.observed_share(0).mean()

    def _level_by_level(self, parameters: Parameters) -> Parameters:
        """Update each factor exactly, which filling cannot where a slab has gaps."""
        data, model = self.exact.data, self.exact.original
        shares = [data.observed_share(mode) for mode in range(len(data.shape))]
        if all(each.min() > _EVEN * each.mean() for each in shares):
            return parameters
        if model.terms:
            data = data.minus(offsets=data.best_offsets(parameters, model.terms))
        return self._improved(data, parameters)

    def _improved(self, data: Dense, start: Parameters) -> Parameters:
        arguments = self.exact.original, data.values, data.weights, start
        return fetch(data.placement.run(_improved, *arguments))


class Distant(Moving):
    """The way to data in blocks, which are never swept: only their stand-ins are."""

    careful = False  # whether steps are so short that none can raise the loss

    def _step(self) -> float:
        return 1.0 if self.careful else super()._step()

    def _improved(self, data: Any, start: Parameters) -> Parameters:
        model, batch = self.exact.original, with_batch(start)
        for mode in model.free_modes():
            cross, grams = data.level_equations(without_batch(batch), mode)
            with on_host():
                plain = model.blocks_for(grams)
                parts = [model.parts(factor, plain) for factor in batch.factors]
                gram = model.grams(batch.core, parts, plain, mode)[0]
                if model.diagonal:
                    gram = gram * np.outer(batch.core, batch.core)
                problem = Regression(cross[None], gram, None, grams[None])
                problem = problem.plus(model.ridge_for(batch.core, mode))
                factor = model.updaters[mode].update(batch.factors[mode], problem)
                batch = model.normalised(batch.with_factor(mode, factor), mode)
        return without_batch(batch)

    def sweep_data(self, run: Run, options: Options, to_beat: float) -> None:
        """Continue a run by careful rounds, until one gains too little."""
        self.careful, end = True, len(run.losses) + options.n_iter_max
        here = self.near(run.parameters, None)
        while run.status is Status.UNFINISHED and (known := len(run.losses)) < end:
            inner = options.limited(min(end - known, _SWEEPS), options.tol / 10)
            run.parameters, before = here.start, here.loss
            run_als(here.sweep, [run], replace(inner, verbose=False))
            here = self.near(here.lift(run.parameters), here)
            run.parameters, run.status = here.parameters, Status.UNFINISHED
            run.correct(here.loss, known)
            gain = before - here.loss
            if known and gain <= options.tol * here.loss + self.noise:
                run.status = run.verdict(self.noise)
            elif run.creeps(options.tol, gain):
                run.status = Status.DIVERGING
            elif run.loss - _SWEEPS * gain > to_beat:
                run.status = Status.OUTRUN
        self.careful = False


@compiled
def _improved(
    model: Model, values: Tensor, weights: Tensor, start: Parameters
) -> Parameters:
    return without_batch(
        model.improve(values[None], with_batch(start), weights[None])[0]
    )
