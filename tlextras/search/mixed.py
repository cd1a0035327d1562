"""The search for a mixed-effects CP model, and for what its EM iteration holds fixed.

Those are the residuals' covariances K and the strength of each curve's penalty. They
are tuned in turn with some sweeps of the best start. A large cohort is searched on a
sample.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import softmax

from ..backend import HOST, Array, fetch, on_host, with_batch
from ..data.visits import Serial, Statistics, Visits
from ..solver import Options, Run, best_run, run_als
from ..tenalg.linalg import damped
from ..updates.mixed import (
    MixedSolution,
    MixedSweep,
    Posterior,
    curve_hessian,
    e_step,
)

_SAMPLE = 2000  # subjects
_MOST_ROUNDS, _SWEEPS = 20, 10
_SETTLED = 0.2  # the change of the deviance, and of any df, that ends the rounds
_STIFFEST = 1e8  # penalty of the slowest bend, over its Hessian
# Of the logs of: the odds of the constant and of the decaying part against white noise,
# the scale over the range of the times, `sd_ratio`, and the factor of the variances.
_BOUNDS = np.array([[-8, -8, -8, -4, -3], [8, 8, 2, 4, 3]])


def posterior_for(
    visits: Visits, basis: Array, solution: MixedSolution, serial: Serial
) -> Posterior:
    """Take the E-step of one solution on the host, with its own curves as the basis."""
    loadings, curves, means, root, log_variances = solution
    rest = visits.with_values(visits.values - (basis @ means.T)[visits.levels])
    data, rank = rest.statistics(basis @ curves.T, serial), len(curves)
    reduced = loadings, np.eye(rank), np.zeros((len(means), rank)), root, log_variances
    with on_host():
        return e_step(data, with_batch(MixedSolution(*reduced)))


def _along(step: Array, start: Array, gain_at: Callable) -> tuple[Array, float]:
    """Double a step while that gains, or else shorten it. Return the point and gain."""
    best, most, length = start, 0.0, 1.0
    while 0.05 < length < 20:
        point = (start + length * step).clip(*_BOUNDS)
        if (gain := gain_at(point)) > most:
            best, most = point, gain
        if most and (best is not point or length < 1):
            break
        length *= 2 if most else 0.25
    return best, most


@dataclass
class MixedSearch:
    """Standardised visits, a basis (I, m) with its roughness, and what is tuned."""

    visits: Visits
    basis: Array
    roughness: Array
    rank: int
    serial: Serial
    options: Options

    def run(self) -> tuple[Run, list[Run]]:
        """Return the best run and all runs, for the final tuning."""
        everyone, options = self.visits, self.options
        is_large = everyone.n_subjects > 2 * _SAMPLE
        if is_large:
            drawn = options.rng.choice(everyone.n_subjects, _SAMPLE, replace=False)
            # Every measure must be in the sample.
            firsts = everyone.subjects[np.isnan(everyone.values).argmin(0)]
            self.visits = everyone.of_some(np.union1d(drawn, firsts))
        self.data = self.visits.statistics(self.basis, self.serial)
        # At first the penalties leave each curve about six degrees of freedom.
        first = 1 / (self.roughness[:7].max() or 1) / len(self.basis)
        self.of_means = first * self.data.counts
        mild = self.of_curves = np.full(self.rank, first * self.data.counts.mean())
        early = options.aside().limited(2 * _SWEEPS)
        runs = self._swept(self._starts(), early)
        for attempt in range(2):  # another start may win under the first one's tuning
            leader = best_run(runs, 0).parameters
            if attempt:  # its components are other ones, and so are their penalties
                self.of_curves = mild
                leader = self._swept([leader], early)[0].parameters
            tuned = self._tuned(leader)
            others = [run.parameters for run in runs if run is not best_run(runs, 0)]
            runs = self._swept(
                [tuned, *others], options.aside() if is_large else options
            )
            gain = np.log(runs[0].loss / best_run(runs, 0).loss)
            if gain * self.data.counts.sum() <= 2:  # in deviance
                break
        if is_large:
            self.visits = everyone
            self.data = everyone.statistics(self.basis, self.serial)
            solution = fetch(best_run(runs, 0).parameters)
            solution = self._with_best_serial(solution)[0]
            self._choose_strengths(solution)
            runs = self._swept([solution], options)
        return best_run(runs, 0), runs

    def sweep(self) -> MixedSweep:
        """Return the EM iteration for the present tuning."""
        strengths = self.of_curves, self.of_means
        return MixedSweep(self.data, *(np.outer(s, self.roughness) for s in strengths))

    def _swept(self, starts: list[MixedSolution], options: Options) -> list[Run]:
        runs = [*map(Run, starts)]
        run_als(self.sweep(), runs, replace(options, n_starts=len(runs)))
        return runs

    def _starts(self) -> list[MixedSolution]:
        """Draw slow curves. The first start has the principal axes of the subjects."""
        rng, rank, data = self.options.rng, self.rank, self.data
        width, size = len(data.cells), self.basis.shape[1]
        grams = (data.measures @ data.grams).reshape(width, size, size)
        sums = data.products.sum(0).reshape(width, size)
        means = np.matvec(self.covariances(grams, self.of_means)[0], sums)
        rest = self.visits.values - (self.basis @ means.T)[self.visits.levels]
        rest = (
            self.visits.with_values(rest).statistics(self.basis, self.serial).products
        )
        slow = 1 / (1 + (np.arange(size) / 4) ** 4)
        axes = np.linalg.svd(rest * np.tile(slow, width), full_matrices=False)[2][:rank]
        left, _, right = np.linalg.svd(axes.reshape(-1, width, size), False)
        root = np.eye(rank) * np.sqrt(len(self.basis) * width / rank / 2)
        shared, starts = (means, root, np.full(width, np.log(0.5))), []
        for at in range(self.options.n_starts):
            loadings = rng.standard_normal((rank, width)) / np.sqrt(width)
            curves = rng.standard_normal((rank, size)) / (1 + np.arange(size) ** 3)
            if not at:
                loadings[: len(axes)] = left[..., 0]
                curves[: len(axes)] = right[:, 0] * slow
            starts.append(MixedSolution(loadings, curves, *shared))
        return starts

    def _tuned(self, solution: MixedSolution) -> MixedSolution:
        options = replace(self.options.aside().limited(_SWEEPS), verbose=False)
        dfs = np.array(np.inf)
        for _ in range(_MOST_ROUNDS):
            solution, gain = self._with_best_serial(fetch(solution))
            before, dfs = dfs, self._choose_strengths(solution)
            solution = self._swept([solution], options)[0].parameters
            is_settled = gain < _SETTLED and np.abs(dfs - before).max() < _SETTLED
            if is_settled or options.is_stopped:
                break
        return solution

    def _with_best_serial(self, solution: MixedSolution) -> tuple[MixedSolution, float]:
        """Take a step in K, and in a common factor of the variances. Return its gain.

        The outer products of the subjects' gradients stand for the Hessian (Berndt,
        Hall, Hall & Hausman 1974).
        """
        constant, decaying, scale, sd_ratio, first, last = self.serial
        if self.serial == Serial():
            return solution, 0.0

        def unpacked(point: Array) -> tuple[MixedSolution, Serial]:
            lasting, fading, _ = softmax([*point[:2], 0])
            span, ratio = np.exp(point[2:4])
            serial = Serial(lasting, fading, span * (last - first), ratio, first, last)
            scaled = solution._replace(log_variances=solution.log_variances + point[4])
            return scaled, serial

        def deviances(point: Array) -> Array:
            return posterior_for(self.visits, self.basis, *unpacked(point)).deviances[0]

        odds = np.array([constant, decaying]) / (1 - constant - decaying)
        start = np.log([*odds, scale / (last - first), sd_ratio, 1]).clip(*_BOUNDS)
        before = deviances(start)
        slopes = np.array([deviances(start + e) - before for e in 1e-5 * np.eye(5)])
        slopes /= 1e-5
        gradient, hessian = slopes.sum(1), slopes @ slopes.T / 2
        is_free = np.abs(start - np.where(gradient > 0, *_BOUNDS)) > 1e-6
        # Damping keeps the step near one where the data say little.
        hessian = hessian * np.outer(is_free, is_free) + np.diag(abs(gradient) + 1e-6)
        step = -np.linalg.solve(hessian, gradient * is_free)
        point, gain = _along(step, start, lambda at: (before - deviances(at)).sum())
        solution, self.serial = unpacked(point)
        self.data = self.visits.statistics(self.basis, self.serial)
        return solution, gain

    def hessians(self, solution: MixedSolution) -> tuple[Array, Array]:
        """Return those of the R + J curves, and the strengths of their penalties."""
        data: Statistics = self.data
        with on_host():
            batch = with_batch(solution)
            moments = e_step(data, batch).moments
            of_curves = np.einsum("rrab->rab", curve_hessian(data, batch, moments)[0])
            strengths = self.of_curves * batch.sizes()[0]
        variances = np.exp(solution.log_variances)[:, None]
        of_means = (data.measures @ data.grams) / variances
        of_means = of_means.reshape(-1, *of_curves.shape[1:])
        hessians = np.concatenate([of_curves, of_means])
        return hessians, np.concatenate([strengths, self.of_means])

    def covariances(self, hessians: Array, strengths: Array) -> tuple[Array, Array]:
        """Return those of the curves' coefficients, and each curve's df."""
        penalties = strengths[:, None, None] * np.diag(self.roughness)
        covariances = np.linalg.inv(HOST.run(damped, hessians) + penalties)
        return covariances, np.einsum("cab,cba->c", covariances, hessians)

    def _choose_strengths(self, solution: MixedSolution) -> Array:
        """Set each to (df - 2) / roughness (Schall 1991), and return the df."""
        hessians, strengths = self.hessians(solution)
        rough = np.vstack([solution.curves, solution.means]) ** 2 @ self.roughness
        bends = self.roughness[self.roughness > 0]
        sizes = np.einsum("caa->c", hessians) / len(self.roughness)
        limits: Any = 0, 0
        if len(bends):
            limits = np.outer([1e-8 / bends.max(), _STIFFEST / bends.min()], sizes)
        for _ in range(3):
            dfs = self.covariances(hessians, strengths)[1]
            strengths = np.clip((dfs - 2).clip(1e-3) / (rough + 1e-300), *limits)
        with on_host():
            scales = with_batch(solution).sizes()[0] + 1e-100
        self.of_curves = strengths[: self.rank] / scales
        self.of_means = strengths[self.rank :]
        return dfs
