"""Judge a model on data that it has not seen: a fold, or the other half."""

from collections import defaultdict
from collections.abc import Mapping
from copy import deepcopy
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from ..backend import Array
from ..data.alignment import Match
from ..data.checks import Seed, check_integer, check_random_state
from ..decomposition import CompositeFit, CPFit, MixedFit, PoissonFit
from ..exceptions import collecting, optional, warn
from ..metrics.likeness import congruence, mean_congruence, paired_factors
from ..results.diagnostics.rivals import cosines
from ..results.fit import FrozenDict, check_fit
from ..rotation import orthomax
from ..rotation.alignment import aligned
from ..rotation.forms import is_unique
from ..rotation.matching import best_order
from .folds import HeldOut
from .jobs import Fitter, call, check_fitter, draw_seeds, run_jobs
from .sample import Sample


@dataclass(frozen=True)
class CrossValidation:
    """The result of `cross_validate`, on the scale of the loss.

    Attributes
    ----------
    press : float
        The sum of squared errors in predicting the cells that were held out. After
        ``scale=True`` in `sca`, each error is divided by its fold's ``scales``.
        With ``cell_weights``, each square has its weight. For `mixed_parafac`, each
        error is that of ``predict``, divided by its measure's standard deviation. For
        `poisson_parafac` it is the deviance of those cells.
    fold_press : tuple of float
    n_cells : int
        The number of cells that were predicted.
    n_diverging : int
        The folds whose fit was ``degenerate``. Their errors count all the same.
    """

    press: float
    fold_press: tuple[float, ...]
    n_cells: int
    n_diverging: int = 0


def cross_validate(
    fitter: Fitter,
    data: Any,
    *,
    n_folds: int = 10,
    hold_out: Any = None,
    random_state: Seed = None,
    n_jobs: int | None = 1,
    verbose: bool = False,
) -> CrossValidation:
    """Predict each part of the cells from a fit to the others (EM cross-validation).

    The fitter gets the data with NaN in the cells that are held out, so they reach
    neither its centring and scaling, nor its knots, nor its starts. For the same
    reason, do not centre ``data`` beforehand: use ``offsets``, or the options of `sca`.

    Parameters
    ----------
    fitter : callable
        It must return a model in the units of the data that it gets. If it takes a
        ``random_state`` and has none, each call gets a seed. Cells that it masks by
        itself count as missing.
    data : array of shape (I_0, ..., I_N-1), or a list or dict of sets
    n_folds : int, default 10
        A cell is never held out if that would leave a row of a set empty, or a slab of
        a mode without curves.
    hold_out : a mode or a sequence of modes, optional
        Those that name what is held out as a whole: ``("id", "day")`` holds out visits,
        and all modes hold out cells. The default is cells, or fibres where most missing
        cells lie in whole fibres. With one mode, such as ``"id"``, a fit to the other
        levels predicts each half of a level's cells or fibres from the other half. Sets
        are held out by cells alone.
    random_state : int, Generator or RandomState, optional
    n_jobs : int, default 1
        The number of joblib's workers. The result does not depend on it.
    verbose : bool, default False
        Show a progress bar.

    Returns
    -------
    CrossValidation

    References
    ----------
    Louwerse, D. J., Smilde, A. K. and Kiers, H. A. L. (1999). Cross-validation of
    multiway component models. *Journal of Chemometrics*, 13, 491-510.

    Examples
    --------
    >>> import functools, tlextras as tlx
    >>> X = tlx.simulate.cp((8, 7, 6), 2, noise=0.05, random_state=0).data
    >>> fitters = [functools.partial(tlx.parafac, rank=rank) for rank in (1, 2)]
    >>> one, two = (tlx.selection.cross_validate(f, X, random_state=0) for f in fitters)
    >>> two.press < one.press
    True
    """
    check_fitter(fitter)
    sample, rng = Sample.of(data, fitter), check_random_state(random_state)
    again, settings = deepcopy(rng), (n_folds, hold_out, n_jobs, verbose)
    with collecting() as notices:
        found, unseen = _validate(fitter, sample, rng, *settings)
    if any(each.any() for each in unseen):
        # Only now is it known that some cells which were held out are not data.
        rest = sample.without(unseen)
        return _validate(fitter, rest, again, *settings)[0]
    for notice in notices:
        warn(*notice)
    return found


def _validate(
    fitter: Fitter,
    sample: Sample,
    rng: Any,
    n_folds: int,
    hold_out: Any,
    n_jobs: Any,
    verbose: bool,
) -> tuple[CrossValidation, list[Array]]:
    """Return the result, and the cells that some fit was given but did not see."""
    n_observed = sum(int((~np.isnan(array)).sum()) for array in sample.arrays)
    n_folds = check_integer(n_folds, "n_folds", 2, max(2, n_observed))
    held = HeldOut.read(hold_out, sample)
    if 1 < len(held.modes) < held.ndim:
        with collecting():
            fit = call(fitter, sample.data(), draw_seeds(rng, 1)[0])
        held = held.for_model(fit, sample, hold_out is None)
    folds = held.dealt(sample, n_folds, rng)
    seeds = enumerate(draw_seeds(rng, n_folds))
    arguments = [(fitter, sample, folds, fold, seed) for fold, seed in seeds]
    job = partial(_fold_of_levels, held.modes[0]) if held.is_levels else _fold
    errors, degenerate, unseen = zip(
        *run_jobs(job, arguments, n_jobs, verbose, "fold"), strict=True
    )
    hidden = [np.zeros(each.shape, bool) for each in folds]
    for places in unseen:
        for flags, cells in zip(hidden, places, strict=True):
            flags.flat[cells] = True
    n_cells = sum(int((each >= 0).sum()) for each in folds)
    return CrossValidation(sum(errors), errors, n_cells, sum(degenerate)), hidden


def _fold_of_levels(
    mode: int, fitter: Fitter, sample: Sample, folds: list[Array], fold: int, seed: int
) -> tuple[float, bool, list[Array]]:
    """Fit the levels of the other folds, and predict the halves of this one's."""
    own = np.moveaxis(folds[0], mode, 0).reshape(folds[0].shape[mode], -1).max(1)
    rest = sample.drawn(mode, lambda levels: levels[own[levels] != fold])
    new = sample.drawn(mode, lambda levels: levels[own[levels] == fold])
    fit, press = call(rest.fitter(fitter), rest.data(), seed), 0.0
    rest.check_predicts(fit, mode)
    units = HeldOut.read(None, sample)
    for half in units.halves(new.arrays[0], mode, np.random.default_rng(seed)):
        errors = new.prediction_errors(fit, new.without([half]), mode)
        press += float(((errors / sample.spreads(fit))[half] ** 2).sum())
    return press, fit.degenerate, [np.zeros(0, int)]


def _fold(
    fitter: Fitter, sample: Sample, folds: list[Array], fold: int, seed: int
) -> tuple[float, bool, list[Array]]:
    held = [each == fold for each in folds]
    given = sample.without(held)
    fit = call(fitter, given.data(), seed)
    if isinstance(fit, MixedFit):  # the visits near by tell more than its tensor does
        errors = sample.prediction_errors(
            fit, given, sample.own_mode(fit, fit._modes[0])
        )
        press = float(((errors / sample.spreads(fit))[held[0]] ** 2).sum())
    elif isinstance(fit, PoissonFit):
        press = float(sample.deviances(fit)[held[0]].sum())
    else:
        return _judged(fit, sample, given, held)
    return press, fit.degenerate, [*map(np.flatnonzero, given.unseen(fit))]


def _judged(
    fit: Any, sample: Sample, given: Sample, held: list[Array]
) -> tuple[float, bool, list[Array]]:
    errors, unseen = sample.errors(fit), given.unseen(fit)
    triples = [*zip(errors, held, unseen, strict=True)]
    press = sum(float((each[out] ** 2).sum()) for each, out, _ in triples)
    lost = sample.weights is None and getattr(fit, "cell_weights", None) is not None
    if lost and tuple(fit.cell_weights.shape) == fit.shape:
        raise ValueError(
            "PRESS needs the cell_weights of the cells that are held out. Give them as "
            "a keyword of functools.partial."
        )
    own = sum(np.nansum(each[~(out | hidden)] ** 2) for each, out, hidden in triples)
    if own > 10 * fit.loss + 0.1 * fit.sum_of_squares:
        warn(
            "The fitter's model is far from the very cells that it got, so PRESS means "
            "nothing. It must be in their units: do not centre or scale in the fitter."
        )
    return press, fit.degenerate, [*map(np.flatnonzero, unseen)]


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
    per_component : mapping
        ``{name of a mode: congruences of shape (n_splits, R)}``.
    """

    congruence: float
    stability: float
    congruences: tuple[float, ...] = field(repr=False)
    stabilities: tuple[float, ...] = field(repr=False)
    n_diverging: int = 0
    per_component: Mapping[str, Array] = field(
        default_factory=dict, repr=False, compare=False
    )

    def to_frame(self) -> Any:
        """Return each component's mean and lowest congruence, by mode, as a table."""
        rows = [
            (mode, at, values.mean(), values.min())
            for mode, columns in self.per_component.items()
            for at, values in enumerate(columns.T)
        ]
        names = ["mode", "component", "congruence", "lowest"]
        frame = optional("pandas", "tables").DataFrame(rows, columns=names)
        return frame.set_index(names[:2])


def split_half(
    fitter: Fitter,
    data: Any,
    *,
    mode: int | str = 0,
    n_splits: int = 50,
    rotate: str = "together",
    reference: Any = None,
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
    reference : CPFit, TuckerFit or SCAFit, optional
        The table of `SplitHalf.to_frame` numbers the components as this fit does, and
        else as a half of the first split does. It has no other effect.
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
    if reference is not None:
        check_fit(reference)
    sample = Sample.of(data, fitter)
    mode = sample.read_mode(mode)
    rng = check_random_state(random_state)
    seeds = draw_seeds(rng, check_integer(n_splits, "n_splits", 1))
    arguments = [(fitter, sample, mode, rotate == "together", seed) for seed in seeds]
    likeness, distances, degenerate, pairs = zip(
        *run_jobs(_halves, arguments, n_jobs, verbose, "split"), strict=True
    )
    means = float(np.mean(likeness)), float(np.mean(distances))
    return SplitHalf(
        *means, likeness, distances, sum(degenerate), _by_component(pairs, reference)
    )


def _by_component(halves: Any, reference: Any) -> Mapping[str, Array]:
    """Return the congruences of each mode, with the same component in each column."""
    first, ignored = halves[0][1:]
    reference, given = first if reference is None else reference, reference is not None
    names, found = reference._dims(), defaultdict(list)
    for one, other, _ in halves:
        # The reference goes first, so that its order of modes and levels holds.
        same = _same_modes(first, reference, ignored)
        pairs = [paired_factors(reference, each, same) for each in (one, other)]
        likeness = {m: np.abs(cosines(*pair)) for m, pair in pairs[1].items()}
        if any(len({*each.shape}) > 1 for each in likeness.values()):
            if given:
                raise ValueError("reference must have the ranks that the fitter gives.")
            return {}  # a fitter that chooses its rank has no lasting components
        for mode, each in likeness.items():
            joint = isinstance(reference, CPFit)
            order = best_order((np.prod([*likeness.values()], 0) if joint else each).T)
            own = np.diag(cosines(pairs[0][mode][1], pairs[1][mode][1]))
            found[names[mode]].append(own[order])
    return FrozenDict({name: np.array(rows) for name, rows in found.items()})


def _same_modes(fit: Any, other: Any, modes: tuple[int, ...]) -> list[int]:
    axes = Match.of(fit.labels, other.labels).axes
    return [axes[mode] for mode in modes]


def _halves(
    fitter: Fitter, sample: Sample, mode: int, together: bool, seed: int
) -> tuple[float, float, bool, Any]:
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
        try:
            fit = call(part.fitter(fitter), part.data(), seed + side)
        except ValueError as error:
            error.add_note("This is of a half of the data, which split_half has drawn.")
            raise
        if sample.are_sets or isinstance(fit, CompositeFit):
            sample.check_kind(fit)
            sample.check_times_follow(fit, mode)
        unique = is_unique(fit)
        if not (together or unique or not fit.free_core):
            fit = orthomax(fit, random_state=seed)
        fits.append(fit)
    ignored = sample.moved_modes(fit, mode)
    first = aligned(fits[0], fits[1], ignored, together)
    pairs = [*paired_factors(first, fits[1], ignored).values()]
    distance = np.concatenate([np.abs(a - b) for a, b in pairs], axis=None).mean()
    is_cp = isinstance(fit, CPFit)
    likeness = congruence(*fits, ignore=ignored) if is_cp else mean_congruence(pairs)
    degenerate = any(each.degenerate for each in fits)
    return float(likeness), float(distance), degenerate, (first, fits[1], ignored)
