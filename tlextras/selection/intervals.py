"""Bootstrap intervals."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..backend import Array, Tensor, to_host
from ..data.checks import Seed, check_integer, check_number, check_random_state
from ..decomposition import CPFit, SCAFit
from ..decomposition._result import FrozenDict
from ..rotation import align
from .jobs import Fitter, call, check_fitter, draw_seeds, run_jobs
from .sample import Sample


@dataclass(frozen=True, repr=False)
class Bounds:
    """One end of the bootstrap intervals, under the names that the fit uses.

    What the model lacks is None, and so is whatever has a value for each level of
    the resampled mode. Offsets that vary over that mode are left out.
    """

    factors: tuple[Tensor | None, ...] | None = None
    weights: Tensor | None = None
    core: Tensor | None = None
    offsets: Mapping[tuple[int, ...], Tensor] | None = None
    loadings: Tensor | None = None
    set_weights: Tensor | None = None


@dataclass(frozen=True)
class Bootstrap:
    """The result of `bootstrap`.

    Attributes
    ----------
    fit : CPFit, TuckerFit or SCAFit
        The fit to all the data, to which the resamples were aligned.
    lower, upper : Bounds
    level : float
    """

    fit: Any = field(repr=False)
    lower: Bounds = field(repr=False)
    upper: Bounds = field(repr=False)
    level: float
    n_resamples: int


def bootstrap(
    fitter: Fitter,
    data: Any,
    *,
    mode: int | str = 0,
    n_resamples: int = 200,
    level: float = 0.95,
    random_state: Seed = None,
    n_jobs: int | None = 1,
    verbose: bool = False,
) -> Bootstrap:
    """Return percentile intervals from refits to resampled levels of one mode.

    Each refit is aligned to the fit of all the data. To get intervals for a rotated
    solution, let the fitter rotate. They then show how well the solution is
    determined, given that rotation.

    Parameters
    ----------
    fitter : callable
    data : array of shape (I_0, ..., I_N-1), or a list or dict of sets
    mode : int or str, default 0
        The mode whose levels are a random sample. For sets, 0 draws rows within
        each, and 2 draws whole sets.
    n_resamples : int, default 200
    level : float, default 0.95
    random_state, n_jobs, verbose
        As for `cross_validate`.

    Returns
    -------
    Bootstrap

    References
    ----------
    Kiers, H. A. L. (2004). Bootstrap confidence intervals for three-way methods.
    *Journal of Chemometrics*, 18, 22-36.

    Examples
    --------
    >>> import functools, tlextras as tlx
    >>> X = tlx.simulate.cp((40, 7, 6), 2, noise=0.05, random_state=0).data
    >>> fitter = functools.partial(tlx.parafac, rank=2, n_starts=2)
    >>> found = tlx.selection.bootstrap(fitter, X, n_resamples=20, random_state=0)
    >>> found.lower.factors[1].shape, found.lower.factors[0]
    ((7, 2), None)
    """
    check_fitter(fitter, refused=("mask",))
    sample, level = Sample.of(data), check_number(level, "level", 0.01, 1)
    mode, count = sample.read_mode(mode), check_integer(n_resamples, "n_resamples", 2)
    first, *seeds = draw_seeds(check_random_state(random_state), count + 1)
    fit = call(fitter, sample.data(), first)
    if isinstance(fit, SCAFit) != sample.are_sets:
        raise TypeError(
            "data must be a list or a dict for an SCA fitter, and else an array."
        )
    arguments = [(fitter, sample, mode, fit, seed) for seed in seeds]
    draws = run_jobs(_resample, arguments, n_jobs, verbose, "resample")
    ends = []
    for share in ((1 - level) / 2, (1 + level) / 2):
        # With these plotting positions, few resamples do not narrow the interval.
        found = {
            key: fit.placement.keep(
                np.quantile([d[key] for d in draws], share, 0, method="weibull")
            )
            for key in draws[0]
        }
        named = {key: value for key, value in found.items() if isinstance(key, str)}
        if not isinstance(fit, SCAFit):
            named["factors"] = tuple(found.get(at) for at in range(len(fit.factors)))
            named["offsets"] = FrozenDict(
                {t: found[t] for t in fit.offsets if t in found}
            )
        ends.append(Bounds(**named))
    return Bootstrap(fit, ends[0], ends[1], level, count)


def _resample(
    fitter: Fitter, sample: Sample, mode: int, target: Any, seed: int
) -> dict[Any, Array]:
    """Return a refit's aligned arrays, by name, by mode or by term."""
    rng = np.random.default_rng(seed)
    drawn = sample.drawn(mode, lambda levels: np.sort(rng.choice(levels, len(levels))))
    ignored = (0, mode) if sample.are_sets and mode else (mode,)
    fit = align(call(fitter, drawn.data(), seed), target, ignore=ignored)
    arrays: dict[Any, Tensor] = {}
    if isinstance(fit, SCAFit):
        arrays = {"loadings": fit.loadings, "core": fit.core}
        arrays |= {} if mode else {"set_weights": fit.set_weights}
    else:
        arrays |= {at: factor for at, factor in enumerate(fit.factors) if at != mode}
        arrays |= {
            term: offset for term, offset in fit.offsets.items() if mode not in term
        }
        if isinstance(fit, CPFit):
            arrays["weights"] = fit.weights
        elif fit.rank[mode] is not None:
            arrays["core"] = fit.core
    return {key: to_host(array) for key, array in arrays.items()}
