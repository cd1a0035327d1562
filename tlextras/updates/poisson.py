"""One EM iteration of Poisson CP with offsets (Chi & Kolda 2012; Lee & Seung 2001).

It minimises the deviance  2 sum (x log(x / m) - x + m)  of the expected counts
m = exposure (components + offsets), all of whose parameters are non-negative. The E
step allocates each count to the terms in proportion to their rates, and so reads only
counts above zero. The M step gives each level of each term its allocated count over its
exposure, one mode after another (Meng & Rubin 1993).

Parameters are held as logarithms, so no extrapolation makes one negative. In a smooth
mode those are penalised splines (Eilers & Marx 1996), for which the M step is one of
Newton's. The penalty does not depend on the scale of a component.
"""

from math import prod
from typing import NamedTuple

import tensorly as tl

from ..backend import HOST, Cost, Placement, Tensor
from ..backend.placement import CELL, DECOMPOSITION
from ..backend.primitives import eye, highest, solve, tiny
from ..data.counts import Counts, exposure_of_levels
from ..data.offsets import Terms
from ..solver import Step, Sweep
from ..tenalg.linalg import damped, inner

# A multiplicative step cannot leave zero. So it begins at no less than this logarithm,
# relative to the largest entry of a component, or for an offset to the mean rate.
_FLOOR = -18.0
_CEILING = 30.0  # of a weight or an offset, which only an extrapolation can reach


class Rates(NamedTuple):
    """The parameters of S starts, or their logarithms."""

    weights: Tensor  # (S, R)
    factors: tuple[Tensor, ...]  # (S, R, I), with a largest entry of one
    offsets: tuple[Tensor, ...]  # (S, all modes)

    def exp(self) -> "Rates":
        """Return the parameters that have these logarithms."""
        factors, offsets = (tuple(map(tl.exp, each)) for each in self[1:])
        return Rates(tl.exp(self.weights), factors, offsets)


class LogSpline(NamedTuple):
    """Orthonormal curves, and the penalty on the square of each one's coefficient."""

    rows: Tensor  # (m, I)
    penalties: Tensor  # (m,)

    def roughness(self, logs: Tensor) -> Tensor:
        """Return the penalty of curves (S, R, I), for each start."""
        coefficients = logs @ self.rows.mT
        return inner(coefficients, coefficients * self.penalties)

    def improved(self, logs: Tensor, counts: Tensor, exposure: Tensor) -> Tensor:
        """Take a step of the Poisson regression of counts (S, R, I), but for a scale.

        If a full step would raise a logarithm by M at most, then a share log(1 + M) / M
        of it cannot lower the likelihood (Bach 2010).
        """
        expected = scaled_to(exposure * tl.exp(logs), counts)
        coefficients = logs @ self.rows.mT
        gradient = (counts - expected) @ self.rows.mT - self.penalties * coefficients
        hessian = damped((self.rows * expected[:, :, None]) @ self.rows.mT)
        hessian = hessian + self.penalties * eye(len(self.rows), hessian)
        step = solve(hessian, gradient[..., None])[..., 0]
        rise = tl.clip(highest(step @ self.rows), a_min=1e-3)
        return (coefficients + tl.log(1 + rise) / rise * step) @ self.rows


def scaled_to(curves: Tensor, counts: Tensor) -> Tensor:
    """Give curves (S, R, I) the sums of some counts."""
    return (
        curves / (curves.sum(-1)[..., None] + tiny(curves)) * counts.sum(-1)[..., None]
    )


class PoissonSweep(Sweep):
    """``splines`` has one for each mode, or None. The ``fixed`` modes stay as they are.

    With any of those, so do the offset terms that vary over none of the others.
    """

    def __init__(
        self,
        counts: Counts,
        terms: Terms,
        rank: int,
        splines: tuple[LogSpline | None, ...],
        fixed: tuple[int, ...] = (),
    ) -> None:
        self.counts, self.terms, self.rank = counts, terms, rank
        self.splines, self.fixed = splines, fixed
        site = Placement.of(counts.values).widest()
        self.term_exposures = tuple(
            site.run(Counts.exposure_of, counts, t) for t in terms
        )
        self.null_deviance = HOST.put(site.run(Counts.null_deviance, counts))
        self.n_counts = HOST.put(site.put(counts.values).sum())
        # The size of the sums of which the deviance is the difference.
        self.total = HOST.put(self.null_deviance + 4 * self.n_counts + 1e-30)

    def __call__(self, logs: Rates, warm_start: None = None) -> Step:
        """Allocate the counts, and update every factor and offset term."""
        logs = self._within_range(logs)
        rates, fibres = logs.exp(), self.counts.fibres
        rows = fibres.rows(rates.weights, rates.factors)
        ratios = self.counts.values / self.listed_rates(rates, rows)
        allocated = fibres.term_sums(ratios, rates.weights, rates.factors, rows)
        weights, factors, curves = logs.weights, [*logs.factors], [*rates.factors]
        for mode, spline in enumerate(self.splines):
            if mode in self.fixed:
                continue
            exposure = exposure_of_levels(self.counts.exposure, curves, mode)
            if spline is None:
                new = _log_ratio(allocated[mode], exposure)
            else:
                new = spline.improved(factors[mode], allocated[mode], exposure)
            factors[mode] = new - highest(new)
            curves[mode] = tl.exp(factors[mode])
            totals = allocated[mode].sum(-1), (exposure * curves[mode]).sum(-1)
            weights = _log_ratio(*totals)
        offsets = [*logs.offsets]
        for at, term in enumerate(self.terms):
            if not self.fixed or {*term} - {*self.fixed}:
                own = rates.offsets[at] * fibres.sums(ratios, term)
                offsets[at] = _log_ratio(own, self.term_exposures[at])
        logs = Rates(weights, tuple(factors), tuple(offsets))
        loss = self.deviance(logs) + self.roughness(logs)
        return Step(logs, loss, 0 * loss)  # non-negative terms cannot cancel

    def _within_range(self, logs: Rates) -> Rates:
        weights, factors = logs.weights, [*logs.factors]
        for mode, spline in enumerate(self.splines):
            largest = highest(factors[mode])
            weights, factors[mode] = weights + largest[..., 0], factors[mode] - largest
            if spline is None and mode not in self.fixed:
                factors[mode] = tl.clip(factors[mode], a_min=_FLOOR)
        offsets = (tl.clip(each, _FLOOR, _CEILING) for each in logs.offsets)
        return Rates(tl.clip(weights, _FLOOR, _CEILING), tuple(factors), tuple(offsets))

    def listed_rates(self, rates: Rates, rows: Tensor = None) -> Tensor:
        """Return the model's rates in the listed cells, (S, J, n). None is zero."""
        fibres = self.counts.fibres
        values = fibres.values(rates.weights, rates.factors, rows)
        values += sum(map(fibres.at, rates.offsets), tiny(values))
        return values

    def deviance(self, logs: Rates) -> Tensor:
        """Return that of each start."""
        rates, counts = logs.exp(), self.counts
        levels = (
            exposure_of_levels(counts.exposure, rates.factors, 0) * rates.factors[0]
        )
        expected = inner(rates.weights, levels.sum(-1))
        for offset, exposure in zip(rates.offsets, self.term_exposures, strict=True):
            expected = expected + inner(offset, exposure)
        gain = inner(tl.log(self.listed_rates(rates)), counts.values)
        return self.null_deviance + 2 * (expected - self.n_counts - gain)

    def roughness(self, logs: Rates) -> Tensor:
        """Return the penalty of each start."""
        pairs = zip(self.splines, logs.factors, strict=True)
        penalties = (spline.roughness(factor) for spline, factor in pairs if spline)
        return sum(penalties, 0 * logs.weights[:, 0])

    def cells(self) -> tuple[int, int]:
        """Return the size of the list, and of one start's working arrays."""
        length, count = self.counts.values.shape
        systems = sum(2 * prod(each.rows.shape) for each in self.splines if each)
        per_component = 3 * count + 8 * sum(self.counts.shape) + systems
        return length * count, 3 * length * count + self.rank * per_component

    def work(self) -> int:
        """Count the look-ups of the factors too."""
        return self.cells()[1] // 2

    def cost(self) -> Cost:
        """Count the passes over the cells, the look-ups, and each spline's systems."""
        n_splines = sum(each is not None for each in self.splines)
        launches = 55 * len(self.splines) + 25 * len(self.terms) + 45 * n_splines
        systems = n_splines * self.rank * DECOMPOSITION
        length, count = self.counts.values.shape
        return Cost(CELL * count * (4 * length + 20 * self.rank) + systems, launches)


def _log_ratio(counts: Tensor, exposure: Tensor) -> Tensor:
    return tl.log(counts / (exposure + tiny(counts)) + tiny(counts))
