"""Run the starts of Poisson CP, and choose how smooth its curves are.

A quick fit alternates with that choice, which is made on the working regression of its
last Newton step (Gu 1992). The starts then run under the chosen penalties.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..backend import Array, Tensor, fetch, with_batch
from ..constraints import Spline
from ..data.counts import Counts, exposure_of_levels
from ..data.offsets import Terms, term_shape
from ..solver import Options, Run, best_run, run_als
from ..updates.poisson import LogSpline, PoissonSweep, Rates, scaled_to
from .starts import next_batches
from .strategy import batch_sizes, is_costly_poisson, runs_to_convergence

_WAVES = 6  # of which a smooth start is made
_FIRST_DF, _MOST_ROUNDS, _SWEEPS = 12, 8, 20
_SETTLED = 0.05  # the relative change of df that ends the rounds
_STIFFEST = 1e4  # penalty over a level's count, above which float32 sees only rounding


class PoissonSearch:
    """The search for one model. ``splines`` have knots, but no strengths yet."""

    def __init__(
        self,
        counts: Counts,
        terms: Terms,
        rank: int,
        splines: Mapping[int, Spline],
        options: Options,
    ) -> None:
        self.counts, self.terms, self.rank = counts, terms, rank
        self.splines, self.options = dict(splines), options
        self.n_counts = float(counts.values.sum())

    def sweep(self) -> PoissonSweep:
        """Return the sweep with the present penalties."""
        bases: list[LogSpline | None] = [None] * len(self.counts.shape)
        for mode, spline in self.splines.items():
            rows = spline.curve_basis().rows
            penalties = np.zeros(len(rows))
            if spline.is_penalised:
                penalties = spline._strength * spline.demmler_reinsch().roughness
            most = _STIFFEST * self.n_counts / self.counts.shape[mode]
            bases[mode] = LogSpline(rows, np.minimum(penalties, most))
        return PoissonSweep(self.counts, self.terms, self.rank, tuple(bases))

    def run(self, init: Rates | None) -> list[Run]:
        """Return a finished run for every start."""
        sweep = self.sweep()
        is_costly = is_costly_poisson(sweep) and runs_to_convergence(self.options)
        options = replace(self.options, is_costly=is_costly)
        in_turn, runs = is_costly and options.may_end_early, list[Run]()
        sizes = batch_sizes(
            options.n_starts, self.rank * sum(self.counts.shape), in_turn
        )
        for size, to_beat in next_batches(runs, sizes, sweep.noise(options), options):
            batch = self._starts(sweep, size, None if runs else init, options.rng)
            run_als(sweep, batch, options, to_beat=to_beat)
            runs += batch
        return runs

    def _starts(
        self,
        sweep: PoissonSweep,
        count: int,
        init: Rates | None,
        rng: np.random.Generator,
    ) -> list[Run]:
        """Draw random factors. The terms begin with equal shares of the counts."""
        shape, runs = self.counts.shape, [Run(init)] if init else []
        share = -np.log(self.rank + len(self.terms))
        offsets = tuple(np.full(term_shape(shape, term), share) for term in self.terms)
        while len(runs) < count:
            factors = []
            for size, spline in zip(shape, sweep.splines, strict=True):
                logs = np.log(rng.exponential(size=(self.rank, size)))
                if spline is not None:
                    waves = spline.rows[:_WAVES] * np.sqrt(size / _WAVES)
                    logs = rng.standard_normal((self.rank, len(waves))) @ waves
                factors.append(logs - np.log(np.exp(logs).mean(1, keepdims=True)))
            runs.append(Run(Rates(np.full(self.rank, share), tuple(factors), offsets)))
        return runs

    def settle(self, dfs: Mapping[int, float | None], init: Rates | None) -> None:
        """Find the strengths that give some modes a ``df``, or for None the best."""
        for mode, df in dfs.items():
            basis = self.splines[mode].demmler_reinsch()
            typical = self.n_counts / self.rank / self.counts.shape[mode]
            df = df or min(_FIRST_DF, 0.7 * len(basis.rows))
            strength = typical * basis.strength(df)
            self.splines[mode] = replace(self.splines[mode], _strength=strength)
        options = replace(
            self.options.aside().limited(3 * _SWEEPS, 1e-6), verbose=False
        )
        rng = np.random.default_rng(0)  # so that all seeds fit the same model
        runs = self._starts(self.sweep(), 1 if init else 3, init, rng)
        for _ in range(_MOST_ROUNDS):
            sweep, before = self.sweep(), dict(self.splines)
            run_als(sweep, runs, replace(options, n_starts=len(runs)))
            logs = best_run(runs, sweep.noise(options)).parameters
            for mode, df in dfs.items():
                found = sweep.site(options).run(_working, sweep, with_batch(logs), mode)
                self.splines[mode] = _with_strength(before[mode], fetch(found), df)
            runs, options = [Run(logs)], options.limited(_SWEEPS)
            changes = (self.splines[m]._strength / before[m]._strength for m in dfs)
            # The df go with the fourth root of the strength.
            if all(abs(np.log(each)) < 4 * _SETTLED for each in changes):
                return


class _Working(NamedTuple):
    """What the counts say of one mode's curves, each (R, I)."""

    logs: Tensor
    score: Tensor
    information: Tensor


def _working(sweep: PoissonSweep, logs: Rates, mode: int) -> _Working:
    """Return the score and the Fisher information of each curve's logarithms.

    A count informs a component by the square of its share in it. Where a level has few
    counts, their mean share is drawn towards that of all levels.
    """
    rates, counts = logs.exp(), sweep.counts
    rows = counts.fibres.rows(rates.weights, rates.factors)
    listed = sweep.listed_rates(rates, rows)
    ratios = counts.values / listed
    allocated = counts.fibres.term_sums(ratios, *rates[:2], rows)[mode]
    squared = rates.weights**2, [each**2 for each in rates.factors], rows**2
    squares = counts.fibres.term_sums(ratios / listed, *squared)[mode]
    exposure = exposure_of_levels(counts.exposure, rates.factors, mode)
    expected = scaled_to(exposure * rates.factors[mode], allocated)
    overall = squares.sum(-1) / (allocated.sum(-1) + 1e-9)
    information = expected * (squares + overall[..., None]) / (allocated + 1)
    return _Working(logs.factors[mode][0], (allocated - expected)[0], information[0])


def _with_strength(spline: Spline, working: _Working, df: float | None) -> Spline:
    """Give all curves the strength for a mean ``df``, or else the most likely one."""
    squares, roughness = [], []
    for logs, score, information in zip(*working, strict=True):
        roots = np.sqrt(information + 1e-9 * (1 + information.max()))
        basis = spline.demmler_reinsch(roots**2)
        squares.append((basis.rows @ (roots * logs + score / roots)) ** 2)
        roughness.append(basis.roughness)
    pooled = basis._replace(roughness=np.concatenate(roughness))
    rank = len(roughness)
    if df is None:
        strengths = np.exp(np.linspace(*pooled.log_strengths(), 1000))
        strength = _most_likely(strengths, pooled.roughness, np.concatenate(squares))
        df = round(pooled.df(strength) / rank, 2)
    else:
        strength = pooled.strength(rank * df)
    return replace(spline, df=df, _strength=float(strength))


def _most_likely(strengths: Array, roughness: Array, squares: Array) -> float:
    """Maximise the restricted likelihood of coefficients with these ``squares``."""
    penalties = np.outer(strengths, roughness[roughness > 0])
    removed = penalties / (1 + penalties)
    return strengths[
        np.argmin(removed @ squares[roughness > 0] - np.log(removed).sum(1))
    ]
