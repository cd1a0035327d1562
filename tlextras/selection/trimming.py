"""Find outlying levels, by the fit that suits all but a share of them best."""

from dataclasses import dataclass
from math import ceil
from typing import Any, NamedTuple

import numpy as np
from scipy.stats import chi2, median_abs_deviation, norm

from ..backend import Array
from ..data.checks import Seed, check_integer, check_number, check_random_state, some_of
from ..data.offsets import other_axes
from ..decomposition import MixedFit, SCAFit
from ..exceptions import collecting, optional
from ..results.poisson_fit import refuse_counts
from ..results.sca.new_sets import score_sets
from ..results.scores import score_levels
from .jobs import Fitter, call, check_fitter, draw_seeds, run_jobs
from .many_arrays import can_restart
from .sample import Sample

_LEVEL = 0.975
_MOST_STEPS = 20
_STARTS, _STEPS = 50, 15


@dataclass(frozen=True, repr=False, eq=False)
class Outliers:
    """The result of `outliers`.

    Attributes
    ----------
    flagged : tuple
        The labels of the levels beyond ``residual_limit``, or else their positions.
    fit : CPFit, TuckerFit or SCAFit
        The fit without them.
    residual_distances : array of shape (I,)
        The norm of each level's residuals under the trimmed fit. It is scaled to the
        mean number of observed cells, and is NaN for a level that has none.
    score_distances : array of shape (I,)
        The robust Mahalanobis distance of its scores, or of a set's weights.
    residual_limit, score_limit : float
        What 97.5% of regular levels stay within. A level that only its scores set apart
        is extreme but follows the model, and is not flagged.
    names : tuple of str
        Those of all levels.
    """

    flagged: tuple[Any, ...]
    fit: Any
    residual_distances: Array
    score_distances: Array
    residual_limit: float
    score_limit: float
    names: tuple[str, ...]

    def to_frame(self) -> Any:
        """Return a ``pandas.DataFrame`` with a row per level."""
        columns = {
            "residual_distance": self.residual_distances,
            "score_distance": self.score_distances,
            "flagged": self.residual_distances > self.residual_limit,
        }
        return optional("pandas", "tables").DataFrame(columns, list(self.names))

    def __repr__(self) -> str:
        beyond = np.array(self.names)[self.residual_distances > self.residual_limit]
        listed = f": {some_of(beyond, 20)}" * bool(len(beyond))
        return f"{len(beyond)} of {len(self.names)} levels are outliers{listed}"


class _Trial(NamedTuple):
    """What the fit to some levels says of all."""

    mean_squares: Array
    scores: Array


def outliers(
    fitter: Fitter,
    data: Any,
    *,
    mode: int | str = 0,
    trim: float = 0.25,
    n_subsets: int = 8,
    random_state: Seed = None,
    n_jobs: int | None = 1,
    verbose: bool = False,
) -> Outliers:
    """Flag the levels of a mode that do not follow the model, and fit without them.

    Spoiled levels draw a least-squares fit towards them, and so hide in its residuals.
    Here a fit to a small random subset scores all levels, the best of them are fitted,
    and so on until they stay the same. The subset that ends with the lowest loss judges
    all levels. It flags those whose residual distance, to the power 2/3, is beyond the
    97.5% limit of a robustly fitted normal distribution.

    Parameters
    ----------
    fitter : callable
        It must return a model in the units of the data that it gets.
    data : array of shape (I_0, ..., I_N-1), or a list or dict of sets
    mode : int or str, default 0
        The mode whose levels are judged. Of sets, the whole sets are.
    trim : float, default 0.25
        The share of the levels that may be outliers, below 0.5.
    n_subsets : int, default 8
    random_state, n_jobs, verbose
        As for `cross_validate`.

    Returns
    -------
    Outliers

    References
    ----------
    Engelen, S. and Hubert, M. (2011). Detecting outlying samples in a parallel factor
    analysis model. *Analytica Chimica Acta*, 705, 155-165.

    Examples
    --------
    >>> import functools, numpy as np, tlextras as tlx
    >>> X = np.array(tlx.simulate.cp((12, 7, 6), 2, noise=0.05, random_state=0).data)
    >>> X[3] = X[3, ::-1]
    >>> fitter = functools.partial(tlx.parafac, rank=2)
    >>> 3 in tlx.selection.outliers(fitter, X, random_state=0).flagged
    True
    """
    check_fitter(fitter)
    sample, rng = Sample.of(data, fitter), check_random_state(random_state)
    mode = sample.read_mode(mode)
    mode = 2 if sample.are_sets else mode
    seed = draw_seeds(rng, 1)[0]
    if not can_restart(fitter):  # it may hide cells by a mask of its own making
        with collecting():
            whole = call(fitter, sample.data(), seed)
        sample.check_kind(whole)
        if sample.has_shape_of(whole):
            sample = sample.without(sample.unseen(whole))
    counts = _observed_cells(sample, mode)
    levels, trim = np.flatnonzero(counts), check_number(trim, "trim", 0, 0.5)
    if len(levels) < 4:
        raise ValueError(
            f"data has {len(levels)} levels to judge, and outliers needs 4 or more."
        )
    size = ceil((1 - trim) * len(levels) - 1e-9)
    n_subsets = check_integer(n_subsets, "n_subsets", 1)
    subsets = [rng.permutation(levels).tolist() for _ in range(n_subsets)]
    trials: dict[tuple[int, ...], _Trial] = {}
    wanted, least = [*map(tuple, subsets)], min(size, max(4, min(len(levels) // 4, 12)))
    for step in range(_MOST_STEPS):
        common = fitter, sample, levels, mode, size if step else least, seed
        with collecting():  # only the last fit is the user's to read
            found = run_jobs(
                _trial, [(*common, each) for each in wanted], n_jobs, verbose, "subset"
            )
        trials |= dict(zip(wanted, found, strict=True))
        best = (np.argsort(each.mean_squares, kind="stable")[:size] for each in found)
        chosen = (tuple(np.sort(levels[each]).tolist()) for each in best)
        wanted = [each for each in dict.fromkeys(chosen) if each not in trials]
        if not wanted:
            break
    winner = min(trials.values(), key=lambda t: np.sort(t.mean_squares)[:size].sum())
    residuals, scores = np.full((2, len(counts)), np.nan)
    residuals[levels] = np.sqrt(winner.mean_squares * counts[levels].mean())
    scores[levels], width = robust_distances(winner.scores, size, rng)
    limit = normal_limit(residuals[levels] ** (2 / 3), _LEVEL) ** 1.5
    limit = max(limit, _rounding(sample, len(levels)))
    beyond, labels = residuals > limit, sample.labels.levels[mode]
    rest = sample.picked(mode, levels[~beyond[levels]])
    return Outliers(
        tuple((np.flatnonzero(beyond) if labels is None else labels[beyond]).tolist()),
        call(rest.fitter(fitter), rest.data(), seed),
        residuals,
        scores,
        float(limit),
        float(np.sqrt(chi2.ppf(_LEVEL, max(width, 1)))),
        tuple(sample.labels.texts(mode, range(len(counts)))),
    )


def _observed_cells(sample: Sample, mode: int) -> Array:
    seen = [~np.isnan(array) for array in sample.arrays]
    if sample.are_sets:
        return np.array([each.sum() for each in seen])
    cells = seen[0] if sample.weights is None else seen[0] & (sample.weights > 0)
    return cells.sum(other_axes(cells.ndim, (mode,)))


def _rounding(sample: Sample, count: int) -> float:
    """Return a residual distance that an exact fit can have."""
    weights = 1.0 if sample.weights is None else sample.weights
    total = sum(np.nansum(weights * np.square(x, dtype=float)) for x in sample.arrays)
    return float(np.sqrt(total / count * np.finfo(sample.placement.dtype).eps)) * 10


def _trial(
    fitter: Fitter,
    sample: Sample,
    levels: Array,
    mode: int,
    count: int,
    seed: int,
    order: tuple[int, ...],
) -> _Trial:
    """Fit the first levels of an order, or more if the fitter refuses so few."""
    while True:
        part = sample.picked(mode, np.sort(order[:count]))
        try:
            fit = call(part.fitter(fitter), part.data(), seed)
            break
        except ValueError:
            if count >= len(order):
                raise
            count *= 2
    sample.check_kind(fit)
    refuse_counts(
        fit, "outliers", "See metrics.fit_per_level for levels that fit badly."
    )
    if isinstance(fit, MixedFit):
        raise TypeError(
            "outliers trims a least-squares fit, whose residuals share one unit. Those "
            "of a mixed fit do not. Use parafac on scaled measures, or see which "
            "visits lie outside the intervals of fit.predict."
        )
    whole = sample.picked(mode, levels)
    if isinstance(fit, SCAFit):
        sets = score_sets(fit, whole.data())
        return _Trial(sets.mean_squares(), sets.spreads(fit.model))
    [mode] = sample.moved_modes(fit, mode)
    found = score_levels(fit, whole.data(), mode, whole.weights)
    return _Trial(found.mean_squares(), found.scores)


def normal_limit(values: Array, level: float) -> float:
    """Return a quantile of the normal distribution with their median and MAD."""
    spread = median_abs_deviation(values, scale="normal")
    return float(np.median(values) + norm.ppf(level) * spread)


def robust_distances(
    points: Array, size: int, rng: np.random.Generator
) -> tuple[Array, int]:
    """Return the Mahalanobis distances of rows (n, p), and the dimensions that count.

    The metric is the reweighted minimum covariance determinant of ``size`` rows.
    """
    points = points - np.median(points, 0)
    left, values, _ = np.linalg.svd(points - points.mean(0), full_matrices=False)
    width = min(int((values > 1e-6 * np.abs(points).max() + 1e-12).sum()), size // 2)
    if not width:
        return np.zeros(len(points)), 0
    points = left[:, :width]
    chosen = rng.random((_STARTS, len(points))).argsort(1)[:, : width + 1]
    for _ in range(_STEPS):
        squares, volumes = _distances(points, chosen)
        chosen = squares.argsort(1)[:, :size]
    squares = squares[volumes.argmin()]
    near = np.flatnonzero(squares <= _bound(squares, size, width))
    return np.sqrt(_distances(points, near[None])[0][0] / _widening(width)), width


def _distances(points: Array, chosen: Array) -> tuple[Array, Array]:
    """Return squared distances from each subset (S, m), and its log-determinant."""
    centred = points - points[chosen].mean(1, keepdims=True)
    own = np.take_along_axis(centred, chosen[..., None], 1)
    covariances = own.mT @ own / (chosen.shape[1] - 1) + 1e-14 * np.eye(own.shape[-1])
    squares = (centred * np.linalg.solve(covariances, centred.mT).mT).sum(-1)
    return squares, np.linalg.slogdet(covariances)[1]


def _bound(squares: Array, size: int, width: int) -> float:
    """Return the 97.5% point of squared distances, on the scale of the nearest."""
    share = (size - 0.5) / len(squares)
    ratio = chi2.ppf(0.975, width) / chi2.ppf(share, width)
    return float(np.sort(squares)[size - 1] * max(1, ratio))


def _widening(width: int) -> float:
    """Return what restores a variance whose outer 2.5% were cut off."""
    return float(0.975 / chi2.cdf(chi2.ppf(0.975, width), width + 2))
