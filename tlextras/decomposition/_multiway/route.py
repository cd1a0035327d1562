"""The stand-in that moves with a CP or Tucker solution."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from ...backend import Tensor, compiled, fetch
from ...solver import Nearby, Options, Route, Run, run_als, with_batch, without_batch
from .model import Model, Parameters
from .stand_in import StandIn
from .starts import filled
from .sweep import Direct, sweep_for

_EVEN = 0.95  # of the mean share of observed cells: slabs above it need no exact step


class Moving(Route):
    """The way to the ``exact`` data, whose losses are too low by ``lost``."""

    def __init__(self, exact: StandIn, lost: float, options: Options) -> None:
        self.exact, self.lost, self.options = exact, lost, options
        self._spent: Tensor = None  # the last residuals, whose memory serves again
        self.total = exact.data.total + lost
        self.noise = float(np.finfo(exact.data.placement.dtype).eps) * self.total

    @cached_property
    def first(self) -> StandIn:
        """The stand-in that all starts share: the leading singular vectors."""
        small = filled(self.exact).truncated()
        return self._placed(
            small if self.exact.data.is_complete else small.without_offsets()
        )

    def _placed(self, small: StandIn) -> StandIn:
        site = self.options.site(small.data.size)
        return replace(small, data=small.data.to(site))

    def sweep_data(self, run: Run, options: Options, to_beat: float) -> None:
        """Continue a run on the data themselves."""
        exact = self.exact
        sweep = sweep_for(exact.model, exact.data, self.lost)
        run.parameters = sweep.resume(exact.lower(run.parameters), exact.data)
        run_als(
            sweep, [run], options, stage="polish", to_beat=to_beat, rest_tol=options.tol
        )
        run.parameters = exact.lift(sweep.unwrap(run.parameters))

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
            # The observed cells speak for the missing ones too, so the step is longer.
            step = 1 / data.observed_share(0).mean()
            model = model.with_ridge(step * (model.ridge or 0))
            small = StandIn.of(replace(rest, weights=None, graded=False), model)
            small = self._placed(small.around(parameters, earlier))
            low = small.lower(parameters, every=True)
            lost = loss - step**2 * small.data.total - step * penalty
            target = small.data.times(step).minus(low._replace(core=-low.core))
            small = replace(small, data=target).without_offsets()
        sweep = Direct(small.model, small.data, lost)
        return Nearby(parameters, loss, sweep, small.lower(parameters), small.lift)

    def _level_by_level(self, parameters: Parameters) -> Parameters:
        """Update each factor exactly, which filling cannot where a slab has gaps."""
        data, model = self.exact.data, self.exact.original
        shares = [data.observed_share(mode) for mode in range(len(data.shape))]
        if all(each.min() > _EVEN * each.mean() for each in shares):
            return parameters
        if model.terms:
            data = data.minus(offsets=data.best_offsets(parameters, model.terms))
        return fetch(
            data.placement.run(_improved, model, data.values, data.weights, parameters)
        )


@compiled
def _improved(
    model: Model, values: Tensor, weights: Tensor, start: Parameters
) -> Parameters:
    return without_batch(
        model.improve(values[None], with_batch(start), weights[None])[0]
    )
