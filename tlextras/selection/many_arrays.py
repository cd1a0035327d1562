"""Fit many arrays, or many resamples, with their starts in one batch."""

import inspect
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from math import prod
from typing import Any

import numpy as np

from ..backend import Array, check_usable
from ..backend.indexing import unstacked
from ..data.checks import is_sequence
from ..decomposition import SCAFit
from ..decomposition._parafac import parafac, prepare_parafac
from ..decomposition._sca import parafac2, prepare_parafac2, prepare_sca, sca
from ..decomposition._tucker import prepare_tucker, tucker
from ..decomposition.arguments import refuse_tensorly_keywords
from ..decomposition.prepared import PreparedFit, fit_together
from ..results.factors import identity
from ..updates.sca.sca_t3 import VARIANTS
from .jobs import Fitter, call, check_fitter, draw_seeds, run_jobs, seeded

_MOST, _CELLS = 200, 2**19  # arrays in one job, and their cells
_FEWEST = 8  # in a job. Larger arrays keep a device busy by themselves.
_PREPARE: dict = {
    parafac: prepare_parafac,
    tucker: prepare_tucker,
    sca: prepare_sca,
    parafac2: prepare_parafac2,
}
_SIGNATURES = {function: inspect.signature(function) for function in _PREPARE}
_MOST_RESAMPLES, _RESAMPLE_CELLS = 100, 2**21  # resamples in a batch, and their cells


def fit_each(
    fitter: Fitter, arrays: Any, *, n_jobs: int | None = 1, verbose: bool = False
) -> list[Any]:
    """Fit each of many arrays by itself, sooner than a loop would.

    If the fitter is a ``functools.partial`` of `parafac` or `tucker`, the starts of all
    small arrays of one shape are swept as one batch. Each array has its own starts, and
    gets the fit that a call of its own would give, within ``tol``.

    Parameters
    ----------
    fitter : callable
        From data to a fit. A ``random_state`` of its own is the same for every array.
    arrays : list of n arrays, or an array of shape (n, I_0, ..., I_N-1)
        For a fitter of SCA, a list of n lists of sets.
    n_jobs : int, default 1
        The number of joblib's workers. The result does not depend on it.
    verbose : bool, default False
        Show a progress bar.

    Returns
    -------
    list of n fits
        Warnings of one kind are counted, and given once.

    Examples
    --------
    >>> import functools, tlextras as tlx
    >>> arrays = [tlx.simulate.cp((6, 5, 4), 2, random_state=n).data for n in range(3)]
    >>> fits = tlx.fit_each(functools.partial(tlx.parafac, rank=2), arrays)
    >>> [round(fit.fit_percent, 4) for fit in fits]
    [100.0, 100.0, 100.0]
    """
    check_fitter(fitter, refused=())
    check_usable(arrays, "arrays")
    if not is_sequence(arrays):
        advice = " Pass its values." * isinstance(arrays, Mapping)
        raise TypeError(
            f"arrays must list the arrays, but is a {type(arrays).__name__}.{advice}"
        )
    listed = unstacked(arrays)
    seeds = draw_seeds(np.random.default_rng(), len(listed))
    size = _job_size(fitter, listed)
    firsts = range(0, len(listed), size)
    jobs = [
        (fitter, at, listed[at : at + size], seeds[at : at + size]) for at in firsts
    ]
    return run_jobs(_fit, jobs, n_jobs, verbose, "array", len(listed))


def _job_size(fitter: Any, arrays: Sequence[Any]) -> int:
    """Return how many arrays share a job. The workers have no say in that."""
    if not (can_share_batch(fitter) and fitter.func in (parafac, tucker) and arrays):
        return 1
    cells = max(prod(getattr(each, "shape", ())) for each in arrays)
    count = min(_MOST, _CELLS // max(1, cells))
    return count if count >= _FEWEST else 1


def _fit(
    fitter: Any, first: int, arrays: Sequence[Any], seeds: Sequence[int]
) -> list[Callable[[], Any]]:
    """Sweep the starts of some arrays. Each call then gives a fit."""
    if len(arrays) == 1:
        return [partial(_fit_alone, fitter, first, arrays[0], seeds[0])]
    prepared = []
    for at, (array, seed) in enumerate(zip(arrays, seeds, strict=True), first):
        with _naming(at):
            prepared.append(prepared_call(fitter, array, **seeded(fitter, seed)))
    return fit_together(prepared, [each.from_all_starts() for each in prepared])


def _fit_alone(fitter: Fitter, at: int, array: Any, seed: int) -> Any:
    with _naming(at):
        return call(fitter, array, seed)


@contextmanager
def _naming(position: int) -> Iterator[None]:
    try:
        yield
    except (TypeError, ValueError) as error:
        error.add_note(f"This happened with arrays[{position}].")
        raise


def can_restart(fitter: Any) -> bool:
    """Tell whether a fitter is known to do nothing but fit."""
    return isinstance(fitter, partial) and fitter.func in _PREPARE


def can_share_batch(fitter: Any) -> bool:
    """Tell the same, and that no callback waits to see each fit by itself."""
    return can_restart(fitter) and fitter.keywords.get("callback") is None


def prepared_call(fitter: Any, data: Any, **keywords: Any) -> PreparedFit:
    """Check the arguments of a fitter that `can_restart`, with some others."""
    refuse_tensorly_keywords(fitter.func, fitter.keywords)
    signature = _SIGNATURES[fitter.func]
    arguments = signature.bind(*fitter.args, data, **fitter.keywords | keywords)
    arguments.apply_defaults()
    return _PREPARE[fitter.func](**arguments.arguments)


def batch_size(fitter: Any, cells: int) -> int:
    """Return how many resamples share a job. The workers have no say in that."""
    count = min(_MOST_RESAMPLES, _RESAMPLE_CELLS // cells)
    # Large arrays gain more from compression.
    return count if can_share_batch(fitter) and count >= 10 else 1


def refits(
    fitters: Sequence[Any],
    resamples: Sequence[Any],
    starts: Sequence[Any],
    seeds: Sequence[int],
) -> list[Callable[[], Any]]:
    """Sweep each resample from its start. Each call gives a result."""
    prepared = []
    jobs = zip(fitters, resamples, starts, seeds, strict=True)
    for fitter, data, start, seed in jobs:
        alone = {"init": start, "n_starts": 1, "verbose": False, "random_state": seed}
        prepared.append(prepared_call(fitter, data, **alone))
        prepared[-1].try_nearby_minima()
    if len(prepared) == 1:
        return [prepared[0].fit]
    return fit_together(prepared, [each.from_init() for each in prepared])


def start_for(whole: Any, mode: int, picks: Array) -> Any:
    """Return the model of some levels of a fit, to be matched by position."""
    if not isinstance(whole, SCAFit):
        core, factors = whole._arrays()
        if core.ndim > 1 and whole.rank[mode] is None:
            core, factors[mode] = core.take(picks, mode), identity(len(picks))
        else:
            factors[mode] = factors[mode][picks]
        return core, factors
    if VARIANTS[whole.model].free_covariances and whole.mask is None:
        return None  # it has a closed form
    start = replace(whole, scores=None, labels=whole.labels.with_levels(2, None))
    return replace(start, set_weights=whole.set_weights[picks]) if mode else start
