"""Bootstrap intervals.

The data know a set's weights only through its covariances M_k' M_k, and those do not
change if M_k is rotated or reflected along with the scores. A core can make far-apart
weights differ by little more than that. Noise then deals the sets into clean groups,
and since a resample keeps most of that noise, its percentiles confirm them.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from ..backend import HOST, Array, Tensor, fetch, to_host
from ..constraints import Fixed
from ..data.checks import Seed, check_integer, check_number, check_random_state
from ..decomposition import CPFit, PoissonFit, SCAFit
from ..exceptions import DegeneracyWarning, warn
from ..results.factors import is_identity_view
from ..results.fit import FrozenDict
from ..rotation.alignment import aligned
from ..rotation.forms import TuckerForm
from ..tenalg.linalg import inverse_root, symmetric_root
from ..updates.sca.sca_t3 import VARIANTS
from .jobs import REFUSALS, Fitter, call, check_fitter, draw_seeds, run_jobs
from .many_arrays import batch_size, can_restart, refits, start_for
from .sample import Sample

# The change of the covariances over that of M_k, below which the latter is mostly a
# rotation. A change of scale has 2.
_MOSTLY_ROTATION = 0.7
_ON_TRIAL = 10  # resamples of a degenerate fit, of which one must be sound


@dataclass(frozen=True, repr=False)
class Bounds:
    """One end of the bootstrap intervals, under the names that the fit uses.

    What the model lacks is None, and so is whatever has a value for each level of
    the resampled mode. Offsets that vary over that mode are left out. So is a Tucker
    factor of full rank, which a rotation makes equal in all resamples. The last three
    are those of the components of SCA in each set, as in `Fit.to_xarray`.
    """

    factors: tuple[Tensor | None, ...] | None = None
    weights: Tensor | None = None
    core: Tensor | None = None
    offsets: Mapping[tuple[int, ...], Tensor] | None = None
    loadings: Tensor | None = None
    set_weights: Tensor | None = None
    component_variances: Tensor | None = None
    component_covariances: Tensor | None = None
    component_correlations: Tensor | None = None


@dataclass(frozen=True)
class Bootstrap:
    """The result of `bootstrap`.

    Attributes
    ----------
    fit : CPFit, TuckerFit or SCAFit
        The fit to all the data, to which the resamples were aligned.
    lower, upper : Bounds
    level : float
    n_resamples : int
        How many were drawn. If the fit and its first ten resamples are all
        ``degenerate``, no more are.
    n_diverging : int
        How many of those were ``degenerate``, and are left out of the intervals.
        With fewer than two others, the bounds are NaN.
    """

    fit: Any = field(repr=False)
    lower: Bounds = field(repr=False)
    upper: Bounds = field(repr=False)
    level: float
    n_resamples: int
    n_diverging: int = 0

    def to_xarray(self) -> Any:
        """Return the fit's ``to_xarray()``, with the ends of the intervals beside it.

        Those of ``loadings`` are ``loadings_lower`` and ``loadings_upper``, and so on.

        Examples
        --------
        >>> import functools, tlextras as tlx
        >>> X = tlx.simulate.cp((40, 7, 6), 1, noise=0.05, random_state=0).data
        >>> found = tlx.selection.bootstrap(functools.partial(tlx.parafac, rank=1), X)
        >>> found.to_xarray()["factor_mode_1_lower"].dims
        ('mode_1', 'component')
        """
        found, dims = self.fit.to_xarray(), self.fit._dims()
        for end in ("lower", "upper"):
            arrays = dict(vars(getattr(self, end)))
            factors, offsets = arrays.pop("factors") or (), arrays.pop("offsets") or {}
            arrays |= {f"factor_{dims[mode]}": f for mode, f in enumerate(factors)}
            for term, offset in offsets.items():
                arrays["_".join(["offset", *(dims[mode] for mode in term)])] = offset
            for name, array in arrays.items():
                if array is not None and name in found:
                    found[f"{name}_{end}"] = found[name].dims, np.array(to_host(array))
        counts = {"n_resamples": self.n_resamples, "n_diverging": self.n_diverging}
        return found.assign_attrs(level=self.level, **counts)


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
    determined, given that rotation. Refits that diverge are left out, with a warning.

    Under SCA-T3 and SCA-PF2, far-apart weights can give a set nearly the same
    covariances. A set's intervals therefore also hold the weights of those other sets
    that its data cannot tell from its own for that reason.

    A ``functools.partial`` of `parafac`, `tucker`, `sca` or `parafac2` searches only
    once. Its refits start from that fit, and are swept together. For CP and Tucker they
    also keep the smoothness that it chose. Any other callable is called for each
    resample as it is.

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

    See Also
    --------
    split_half : Stability, including that of the rotation.
    tlextras.plot.components : Draw the intervals.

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
    sample, level = Sample.of(data, fitter), check_number(level, "level", 0.01, 1)
    mode, count = sample.read_mode(mode), check_integer(n_resamples, "n_resamples", 2)
    first, *seeds = draw_seeds(check_random_state(random_state), count + 1)
    fit = sample.named(call(fitter, sample.data(), first))
    sample.check_kind(fit)
    sample.check_times_follow(fit, mode)
    sample.check_subjects_drawn(fit, mode)
    if isinstance(fit.constraints.get(sample.moved_modes(fit, mode)[0]), Fixed):
        raise ValueError(
            f"The fit has Fixed on {sample.labels.title(mode)}, whose rows cannot "
            "follow the levels as they are drawn. Resample another mode."
        )
    hidden = sample.unseen(fit) if sample.has_shape_of(fit) else []
    hidden = hidden if any(each.any() for each in hidden) else []
    sample = sample.without(hidden) if hidden else sample
    is_array = can_restart(fitter) and not isinstance(fit, SCAFit)
    if is_array and fit.constraints and mode not in fit.constraints:
        # A level that is drawn twice would pass its noise off as detail of the curves.
        settled = {"constraints": dict(fit.constraints)}
        fitter = partial(fitter, **settled)
    size = batch_size(fitter, sum(array.size for array in sample.arrays))

    def refitted(seeds: list[int]) -> list[dict]:
        batches = (seeds[at : at + size] for at in range(0, len(seeds), size))
        arguments = [(fitter, sample, mode, fit, hidden, each) for each in batches]
        found = run_jobs(_resamples, arguments, n_jobs, verbose, "resample", len(seeds))
        return [each for each in found if each is not None]

    n_first = min(count, _ON_TRIAL) if fit.degenerate else count
    draws = refitted(seeds[:n_first])
    if not draws:
        count = n_first
    elif n_first < count:
        draws += refitted(seeds[n_first:])
    if n_diverging := count - len(draws):
        warn(
            f"{n_diverging} of {count} resamples diverge or lie in unobserved cells, "
            "and are left out. The intervals show only how the others vary, and may "
            "be too narrow.",
            DegeneracyWarning,
        )
    if len(draws) < 2:
        whole = _arrays(fit, sample.moved_modes(fit, mode))
        draws = [{key: np.nan * each for key, each in whole.items()}]
    ends = _percentiles(fit, draws, level)
    lower, upper = (_as_bounds(fit, end) for end in ends)
    return Bootstrap(fit, lower, upper, level, count, n_diverging)


def _percentiles(fit: Any, draws: list[dict], level: float) -> tuple[dict, dict]:
    """Return the lower and the upper ends, under the keys of `_arrays`."""
    stacks = {key: np.array([draw[key] for draw in draws]) for key in draws[0]}
    covariances = stacks.pop("covariances", None)
    # With these plotting positions, few resamples do not narrow the interval.
    lower, upper = (
        {
            key: np.quantile(a, share, axis=0, method="weibull")
            for key, a in stacks.items()
        }
        for share in ((1 - level) / 2, (1 + level) / 2)
    )
    if covariances is not None:
        ends = lower["set_weights"], upper["set_weights"]
        ends = with_reflections(fit, *ends, covariances, level)
        lower["set_weights"], upper["set_weights"] = ends
    return lower, upper


def _as_bounds(fit: Any, end: dict) -> Bounds:
    end = {key: fit.placement.keep(array) for key, array in end.items()}
    named = {key: value for key, value in end.items() if isinstance(key, str)}
    if not isinstance(fit, SCAFit):
        named["factors"] = tuple(end.get(at) for at in range(len(fit.factors)))
        named["offsets"] = FrozenDict({t: end[t] for t in fit.offsets if t in end})
    return Bounds(**named)


def _resamples(
    fitter: Fitter,
    sample: Sample,
    mode: int,
    whole: Any,
    hidden: list[Array],
    seeds: list[int],
) -> list[Callable[[], Any]]:
    """Return a call for each seed, which gives the `_aligned_arrays` of its refit."""
    drawn, picks = zip(*(_draw(sample, mode, seed) for seed in seeds), strict=True)
    fitters = [each.fitter(fitter) for each in drawn]
    resamples = [each.data() for each in drawn]
    if can_restart(fitter):
        starts = [start_for(whole, mode, each) for each in picks]
        fits = refits(fitters, resamples, starts, seeds)
    else:
        fits = [*map(partial(partial, call), fitters, resamples, seeds)]
    pairs = zip(fits, drawn, strict=True)
    return [partial(_aligned_arrays, *pair, mode, whole, hidden) for pair in pairs]


def _draw(sample: Sample, mode: int, seed: int) -> tuple[Sample, Array]:
    rng, picks = np.random.default_rng(seed), []

    def choose(levels: Array) -> Array:
        picks.append(np.sort(rng.choice(levels, len(levels))))
        return picks[-1]

    return sample.drawn(mode, choose), picks[0]


def _aligned_arrays(
    refit: Callable[[], Any], drawn: Sample, mode: int, whole: Any, hidden: list[Array]
) -> dict[Any, Array] | None:
    """Return None for a degenerate refit. The fitter had masked ``hidden`` cells."""
    fit = refit()
    if hidden and [a.shape for a in hidden] == [a.shape for a in drawn.arrays]:
        # A mask that stays where it was hides other cells now.
        unseen = drawn.unseen(fit)
        triples = zip(unseen, hidden, drawn.arrays, strict=True)
        stays = (np.array_equal(now, old & ~np.isnan(a)) for now, old, a in triples)
        if all(stays) and any(each.any() for each in unseen):
            raise ValueError(REFUSALS["mask"])
    moved = drawn.moved_modes(fit, mode)
    name = "exposure" if isinstance(fit, PoissonFit) else "cell_weights"
    weights = getattr(fit, name, None)
    if weights is not None and drawn.weights is None and weights.shape[moved[0]] > 1:
        pair = [to_host(getattr(each, name)) for each in (fit, whole)]
        alike = pair[0].shape == pair[1].shape
        both: Any = (pair[0] > 0) & (pair[1] > 0) if alike else []
        if np.any(both) and np.ptp(pair[0][both]) and (pair[0] == pair[1])[both].all():
            raise ValueError(REFUSALS["cell_weights"].replace("cell_weights", name))
    if fit.degenerate:
        return None
    arrays = _arrays(fit := aligned(fit, whole, moved), moved)
    if "set_weights" in arrays and VARIANTS[fit.model].has_signed_weights:
        arrays["covariances"] = covariances_in(whole, fit)
    return arrays


def _arrays(fit: Any, moved: tuple[int, ...]) -> dict[Any, Array]:
    """Return what gets an interval, by name, by mode or by term."""
    arrays: dict[Any, Tensor] = {}
    if isinstance(fit, SCAFit):
        arrays = {"loadings": fit.loadings, "core": fit.core}
        if 2 not in moved:
            arrays |= {"set_weights": fit.set_weights, **fit._component_moments()}
    else:
        [mode] = moved
        arrays |= {at: fit.factors[at] for at in _determined_modes(fit) if at != mode}
        arrays |= {term: a for term, a in fit.offsets.items() if mode not in term}
        if isinstance(fit, CPFit):
            arrays["weights"] = fit.weights
        elif fit.rank[mode] is not None:
            arrays["core"] = fit.core
    return {key: to_host(array) for key, array in arrays.items()}


def _determined_modes(fit: Any) -> list[int]:
    """Leave out a square factor, which a rotation can turn into any other."""
    rotatable = [] if isinstance(fit, CPFit) else TuckerForm.of(fit).rotatable()
    factors = fit._arrays()[1]
    tall = [factor.shape[0] > factor.shape[1] for factor in factors]
    modes = (mode for mode, f in enumerate(factors) if not is_identity_view(f))
    return [mode for mode in modes if tall[mode] or mode not in rotatable]


def _roots(fit: SCAFit) -> Array:
    """Return the M_k for uncorrelated scores, (K, P, Q)."""
    root = HOST.run(symmetric_root, fetch(fit.score_covariances))
    return root @ fit.parts().core_slices()


def covariances_in(whole: SCAFit, refit: SCAFit) -> Array:
    """Return a refit's covariances on the loadings of the whole fit, (K, Q, Q)."""
    change = np.linalg.lstsq(whole.parts().loadings, refit.parts().loadings)[0]
    roots = _roots(refit) @ change.T
    return roots.mT @ roots


def with_reflections(
    fit: SCAFit, lower: Array, upper: Array, resampled: Array, level: float
) -> tuple[Array, Array]:
    """Return bounds (K, R) that also hold other sets' weights, if those would do.

    They do if they are mostly a rotation away, and give covariances as near to a set's
    own as ``level`` of the ``resampled`` ones (n, K, Q, Q) are.
    """
    roots, weights = _roots(fit), fit.parts().weights
    lower, upper = lower.copy(), upper.copy()
    # In these units the covariances of the mean set are the identity.
    whitening = HOST.run(inverse_root, (roots.mT @ roots).mean(0))
    roots, resampled = roots @ whitening, whitening @ resampled @ whitening
    covariances = roots.mT @ roots
    radii = np.quantile(_lengths(resampled - covariances), level, axis=0)
    squares = np.maximum(_lengths(covariances) ** 2, 1e-300)
    for k, (root, own) in enumerate(zip(roots, covariances, strict=True)):
        scales = np.sqrt(((covariances * own).sum((1, 2)) / squares).clip(0))
        others = roots * scales[:, None, None]
        moved = np.minimum(_lengths(others - root), _lengths(others + root))
        size = np.linalg.norm(root) / np.sqrt(len(own))  # which converts the units
        limits = np.minimum(radii[k], _MOSTLY_ROTATION * moved * size)
        alike = _lengths(others.mT @ others - own) < limits
        candidates = np.vstack([lower[k], upper[k], (weights * scales[:, None])[alike]])
        lower[k], upper[k] = candidates.min(0), candidates.max(0)
    return lower, upper


def _lengths(matrices: Array) -> Array:
    return np.linalg.norm(matrices, axis=(-2, -1))
