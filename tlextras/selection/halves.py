"""The stability of a solution over random halves of the data."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..backend import Array
from ..data.checks import Seed, check_integer, check_random_state
from ..decomposition import CPFit
from ..metrics.likeness import congruence, mean_congruence, paired_factors
from ..rotation import orthomax
from ..rotation.alignment import aligned
from .jobs import Fitter, call, check_fitter, draw_seeds, run_jobs
from .sample import Sample


@dataclass(frozen=True)
class SplitHalf:
    """The result of `split_half`.

    Attributes
    ----------
    congruence : float
        The mean of `tlextras.metrics.congruence` between the halves. 1 is best.
    stability : float
        SHS: the mean absolute difference between their loadings, or between their
        factors of the modes that were not split. 0 is best.
    congruences, stabilities : tuple of float
        The values of the single splits.
    n_diverging : int
        The splits in which a half was ``degenerate``. They count all the same.
    """

    congruence: float
    stability: float
    congruences: tuple[float, ...] = field(repr=False)
    stabilities: tuple[float, ...] = field(repr=False)
    n_diverging: int = 0


def split_half(
    fitter: Fitter,
    data: Any,
    *,
    mode: int | str = 0,
    n_splits: int = 50,
    rotate: str = "together",
    random_state: Seed = None,
    n_jobs: int | None = 1,
    verbose: bool = False,
) -> SplitHalf:
    """Fit random halves of the data, and compare their solutions.

    Parameters
    ----------
    fitter : callable
    data : array of shape (I_0, ..., I_N-1), or a list or dict of sets
    mode : int or str, default 0
        The mode to split. For sets, 0 splits the rows of each, and 2 the sets.
    n_splits : int, default 50
    rotate : {"together", "separately"}, default "together"
        Rotate one half towards the other, which judges the subspaces; or give each
        its own `tlextras.rotation.orthomax`, which judges the components as they
        would be interpreted. Unique models are only permuted and reflected.
    random_state, n_jobs, verbose
        As for `cross_validate`.

    Returns
    -------
    SplitHalf

    Examples
    --------
    >>> import functools, tlextras as tlx
    >>> X = tlx.simulate.cp((40, 7, 6), 2, noise=0.05, random_state=0).data
    >>> fitter = functools.partial(tlx.parafac, rank=2)
    >>> halves = tlx.selection.split_half(fitter, X, n_splits=3, random_state=0)
    >>> halves.congruence > 0.99
    True
    """
    check_fitter(fitter)
    if rotate not in ("together", "separately"):
        raise ValueError(
            f'rotate must be "together" or "separately", but is {rotate!r}.'
        )
    sample = Sample.of(data, fitter)
    mode = sample.read_mode(mode)
    seeds = draw_seeds(
        check_random_state(random_state), check_integer(n_splits, "n_splits", 1)
    )
    arguments = [(fitter, sample, mode, rotate == "together", seed) for seed in seeds]
    likeness, distances, degenerate = zip(
        *run_jobs(_halves, arguments, n_jobs, verbose, "split"), strict=True
    )
    means = float(np.mean(likeness)), float(np.mean(distances))
    return SplitHalf(*means, likeness, distances, sum(degenerate))


def _halves(
    fitter: Fitter, sample: Sample, mode: int, together: bool, seed: int
) -> tuple[float, float, bool]:
    fits = []
    for side in (0, 1):
        rng = np.random.default_rng(seed)  # both sides deal the same permutations

        def half(levels: Array, side: int = side, rng: Any = rng) -> Array:
            if len(levels) < 2:
                raise ValueError(
                    f"data needs two levels in {sample.labels.title(mode)} to split."
                )
            return np.sort(rng.permutation(levels)[side::2])

        part = sample.drawn(mode, half)
        fit = call(part.fitter(fitter), part.data(), seed + side)
        if sample.are_sets:
            sample.check_kind(fit)
        unique = isinstance(fit, CPFit) or getattr(fit, "model", "") in ("pf2", "ind")
        if not (together or unique or not fit.free_core):
            fit = orthomax(fit, random_state=seed)
        fits.append(fit)
    ignored = sample.moved_modes(fit, mode)
    first = aligned(fits[0], fits[1], ignored, together)
    pairs = [*paired_factors(first, fits[1], ignored).values()]
    distance = np.concatenate(
        [np.abs(first - second).ravel() for first, second in pairs]
    ).mean()
    likeness = (
        congruence(*fits, ignore=ignored)
        if isinstance(fit, CPFit)
        else mean_congruence(pairs)
    )
    return float(likeness), float(distance), any(f.degenerate for f in fits)
