"""The result of `poisson_parafac`."""

from collections.abc import Collection
from dataclasses import dataclass
from math import prod
from typing import Any, NoReturn

import numpy as np
from scipy.special import kl_div

from ..backend import Array, Tensor, fetch, to_host
from ..backend.primitives import tiny
from ..data.counts import Counts, exposure_of_levels, read_counts
from ..data.offsets import other_axes
from ..solver import N_ITER_MAX, Options, Run, run_als
from ..updates.poisson import PoissonSweep, Rates
from .cp_tucker import CPFit
from .other_levels import read_new


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class PoissonFit(CPFit):
    """The result of `poisson_parafac`.

    The weights, the factors and the offsets are non-negative, and give rates for a unit
    of exposure. So does ``inverse_transform``. Each sum of squares of other fits is
    here a deviance: ``loss`` that of the model, and ``sum_of_squares`` that of one rate
    for all cells. So ``fit_percent`` is the share of the deviance that is explained.
    ``fit_per_term`` is each component's share of the counts.

    Attributes
    ----------
    exposure : tensor or None
        With all axes of the data, and length one where it was broadcast. It is zero in
        missing cells for which none was given.
    """

    exposure: Tensor | None = None
    _LOSS = "deviance"

    @property
    def shrinkage(self) -> float:
        """Zero, since the penalty on the curves leaves each component its counts."""
        return 0.0

    def to_tensor(self) -> Tensor:
        """Return the expected counts, which are the rates times the exposure."""
        rates = super().to_tensor()
        return rates if self.exposure is None else rates * self.exposure

    def transform(  # type: ignore[override]
        self, new: Any, *, mode: int | str = 0, exposure: Any = None
    ) -> Tensor:
        """Return the scores of new levels of a mode, by maximum likelihood.

        They are on the scale of that mode's factor. Offsets that vary over the mode are
        estimated anew for each level.

        Parameters
        ----------
        new : array of the shape of the data, but with n levels in ``mode``
            Counts, with NaN in missing cells.
        mode : int or str, default 0
        exposure : array that broadcasts to ``new``, optional
            By default that of the fit, unless it varies over ``mode``.

        Returns
        -------
        tensor of shape (n, R)

        Examples
        --------
        >>> import numpy as np, tlextras as tlx
        >>> X = np.random.default_rng(0).poisson(3, (6, 5, 4))
        >>> fit = tlx.poisson_parafac(X, 1, random_state=0)
        >>> np.allclose(fit.transform(2 * X[:2]), 2 * fit.factors[0][:2])
        True
        """
        mode = self.labels.mode(mode, "mode")
        fit, cells, _ = read_new(self, new, mode, may_lack=False)
        if exposure is None and self.exposure is not None:
            exposure = to_host(self.exposure)
            if exposure.shape[mode] > 1 or fit is not self:
                raise ValueError(
                    "The exposure of the fit is not that of new. Pass its own."
                )
        data, exposure = read_counts(cells, exposure)
        counts, rate = Counts.of(data, exposure, "new")
        weights, factors = fit._arrays()
        factors[mode] = np.ones((data.shape[mode], self.rank))
        offsets = [fetch(fit._offset(term)) for term in fit.offsets]
        for at, term in enumerate(fit.offsets):
            if mode in term:
                mean = offsets[at].mean(mode, keepdims=True)
                offsets[at] = mean.repeat(data.shape[mode], mode)
        run = Run(as_logs(weights / rate, factors, [each / rate for each in offsets]))
        order = len(factors)
        model = tuple(fit.offsets), self.rank, (None,) * order
        sweep = PoissonSweep(counts, *model, fixed=other_axes(order, (mode,)))
        rng = np.random.default_rng(0)
        options = Options(1, N_ITER_MAX, 1e-13, rng, False, cells.placement)
        run_als(sweep, [run], options)
        found, curves, _ = from_logs(run.parameters, ())
        scales = found * rate / np.where(weights > 0, weights, np.inf)
        return self.placement.put(curves[mode] * scales)

    def predict(self, *args: Any, **kwargs: Any) -> NoReturn:
        """Refuse, since the intervals of `CPFit.predict` rest on normal residuals."""
        raise _refusal("predict", "Use inverse_transform(transform(new)).")

    def _term_percents(self, net: bool = False) -> Array:
        (weights, rows), offsets = self._model()
        site, ones = self.placement.for_work(prod(self.shape)), [1] * len(self.shape)
        exposure = site.put(np.ones(ones) if self.exposure is None else self.exposure)
        if self.mask is not None:
            exposure = exposure * site.put(self.mask, as_float=True)
        levels = site.run(
            exposure_of_levels, exposure, [each[None] for each in rows], 0
        )
        totals = weights * (fetch(levels)[0] * rows[0]).sum(1)
        means = (float((exposure * site.put(each)).mean()) for each in offsets)
        return 100 * totals / (totals.sum() + prod(self.shape) * sum(means))

    def _base(self) -> float:
        return self.sum_of_squares

    def _shares(self) -> str:
        return f"{self.fit_percent:.4f}% of the deviance of a constant rate"

    def _title(self) -> str:
        return f"Poisson {super()._title()}"


def as_logs(weights: Array, factors: list[Array], offsets: list[Array]) -> Rates:
    """Return one start for factors (I, R), and offsets with all axes."""

    def log(array: Array) -> Array:
        return np.log(array + 1e-300)

    return Rates(log(weights), tuple(log(f.T) for f in factors), (*map(log, offsets),))


def from_logs(logs: Rates, smooth: Collection[int]) -> tuple[Array, list, list]:
    """Undo `as_logs`, with unit columns. What got no count is zero, unless smooth."""
    least, (weights, rows, offsets) = np.log(tiny(logs.weights)) / 1.5, fetch(logs)

    def exp(array: Array) -> Array:
        return np.where(array > least, np.exp(array), 0.0)

    factors = [np.exp(f.T) if m in smooth else exp(f.T) for m, f in enumerate(rows)]
    lengths = np.array([np.linalg.norm(factor, axis=0) for factor in factors])
    factors = [factor / length for factor, length in zip(factors, lengths, strict=True)]
    return exp(weights) * lengths.prod(0), factors, [*map(exp, offsets)]


def deviances(counts: Array, expected: Array) -> Array:
    """Return the Poisson deviance of each cell."""
    return 2 * kl_div(counts, expected)


def refuse_counts(fit: Any, name: str, remedy: str) -> None:
    """Refuse a Poisson fit where least squares is assumed."""
    if isinstance(fit, PoissonFit):
        raise _refusal(name, remedy)


def _refusal(name: str, remedy: str) -> TypeError:
    return TypeError(
        f"{name} rests on least squares, and a Poisson fit on the deviance. {remedy}"
    )
