"""The choice among the ways to run a fit, with every threshold that decides it.

- *Direct*: all starts sweep the data.
- *Compressed*: the starts sweep a small tensor (`compression`), and the best minima go
  on with sweeps of the data.
- *Recompressed*: before those sweeps, the data are compressed anew around the solution
  for some rounds.
- *Out-of-core* is recompressed to the end, for data that cannot be swept.

Of mostly missing data only the observed cells are listed, and those are swept directly.
"""

from collections.abc import Sequence
from math import prod
from typing import Any, NamedTuple

from ..data.dense import Dense
from ..data.rows import Rows
from ..solver import Options, Sweep
from ..updates.model import Model
from ..updates.sca.sca_t3 import SCAT3Sweep
from ..updates.sweeps import ImputingSweep, ObservedSweep, TensorSweep

_SMALL = 20_000  # cells below which a sweep costs little more than its Python calls
_LEAST_SAVING = 4  # the factor by which a compression must shrink the data
# Complete cells below which one start sweeps the data about as fast as a compressed
# tensor. Rounds of recompression would only reset its extrapolation.
_RECOMPRESS_FROM = 200_000
_FEW_SWEEPS = 50  # below which a user counts them, so that all must sweep the data
_EXTRA_ROWS = 8  # of a compressed mode at most, beside a factor and its gradient
# Imputed cells hide minima unless there are about this many observed cells for each
# entry of the factors, times the share that is missing.
_OBSERVED_PER_ENTRY = 500
_EVEN = 0.95  # of the mean share of observed cells, above which a slab is like the rest
_MOSTLY_MISSING = 0.5  # the observed share of a slab below which EM is slow
_LISTED_FROM = 50_000  # cells, below which a sweep of them all costs little
_LISTED_COST, _LISTED_COST_CP = 12, 100  # of a listed cell, in cells of a dense sweep
_MORE_STARTS_UP_TO = 100_000  # cells, for models in which local minima are common
# The share of the loss from which a component stands out in a sketch of the fibres.
_CONSPICUOUS = 0.02
_ROUNDING = 1e-3  # of a loss, from which its rounding error may have ended a run
_ENTRIES, _FEWEST_AT_ONCE = 2**21, 32  # of all starts that are drawn at a time
_TINY = 4000  # cells, up to which an SVD of the residuals costs less than their search
_COSTLY = 2_000_000  # cells that are swept, times the highest rank
ENOUGH_AGREE = 3  # starts, after which a costly search by default draws no more
_FEW_SETS = 8  # up to which each shapes a masked core too much to be changed alone
SCA_AXES = 3  # principal axes that compressed sets keep for each loading component
SCA_STARTS = 16
_COSTLY_SCA = 2000  # entries of the M_k of all sets
_WIDE, _WIDE_EACH = 500, 20  # variables: at least, and for each component
# SCA-P has more local minima among the partitions, but a start costs far less.
CLUSTERWISE_STARTS = {"ecp": 16, "p": 80}


class Strategy(NamedTuple):
    """Whether the starts run on a compressed tensor, and whether it is renewed."""

    compress: bool
    recompress: bool


def choose_strategy(
    data: Dense, model: Model, options: Options, compress: bool | str
) -> Strategy:
    """Choose for CP or Tucker. ``compress`` is the user's: "auto", True or False."""
    if data.is_listed:
        return Strategy(compress=False, recompress=False)
    if compress != "auto":  # rounds end by themselves, whatever the sweeps asked for
        rounds = runs_to_convergence(options) or not data.can_be_swept
        return Strategy(bool(compress), bool(compress) and rounds)
    if not data.can_be_swept:
        return Strategy(is_large(data, model), recompress=True)
    pays = runs_to_convergence(options) and is_large(data, model)
    small = data.is_complete and data.size < _RECOMPRESS_FROM
    return Strategy(pays and _can_impute(data, model), recompress=not small)


def listing_limits(
    shape: Sequence[int], ranks: Sequence[int | None], compress: Any, is_plain_cp: bool
) -> tuple[float, float]:
    """Return the most cells that are worth listing, and the most cost of that.

    CP without offsets sweeps dense cells far faster than EM imputation does. Data with
    enough cells to impute the others are compressed instead.
    """
    size = prod(shape)
    if compress is True or None in ranks or size < _LISTED_FROM:
        return 0, 0
    entries = sum(n * (rank or 0) for n, rank in zip(shape, ranks, strict=True))
    most = size / 3
    if compress is not False:
        most = min(most, _OBSERVED_PER_ENTRY * entries)
    return most, size / (_LISTED_COST_CP if is_plain_cp else _LISTED_COST)


def runs_to_convergence(options: Options) -> bool:
    """Tell whether a user has asked for a minimum, and not for a number of sweeps."""
    return options.n_iter_max >= _FEW_SWEEPS and options.tol > 0


def compressed_shape(shape: Sequence[int], model: Model) -> list[int]:
    """Return the shape of a compressed tensor. With offsets it holds the constants."""
    rows = [r and 2 * r + min(r, _EXTRA_ROWS) + bool(model.terms) for r in model.ranks]
    return [min(size, most or size) for size, most in zip(shape, rows, strict=True)]


def is_large(data: Dense, model: Model) -> bool:
    """Tell whether compressing would save more than it costs."""
    least = max(_SMALL, _LEAST_SAVING * prod(compressed_shape(data.shape, model)))
    return data.gains_by_compression and data.size > least


def is_basis_worth_using(data: Dense, mode: int, n_rows: int) -> bool:
    """Tell whether to compress a mode on a basis although its constraint stays."""
    return data.size > _SMALL and _LEAST_SAVING * n_rows < data.shape[mode]


def _can_impute(data: Dense, model: Model) -> bool:
    share = data.observed_share(0).mean()
    if data.is_weighted:  # Kish's effective sample size, which for gaps is the same
        share = share**2 * data.size / data.observed().total
    entries = sum(each.size for each in model.fallbacks if each is not None)
    return bool(share * data.size >= _OBSERVED_PER_ENTRY * entries * (1 - share))


def is_evenly_observed(data: Dense) -> bool:
    """Tell whether all slabs have about the same share of observed cells."""
    shares = map(data.observed_share, range(len(data.shape)))
    return all(each.min() > _EVEN * each.mean() for each in shares)


def choose_sweep(model: Model, data: Dense, discarded: float) -> TensorSweep:
    """Return the fastest sweep that is right for these data."""
    if data.is_listed:
        return ObservedSweep(model, data)
    if data.is_complete or (model.diagonal and not model.terms):
        return TensorSweep(model, data, discarded)
    least = min(data.observed_share(mode).min() for mode in range(len(data.shape)))
    return ImputingSweep(model, data, weighted_step=bool(least < _MOSTLY_MISSING))


def default_starts(data: Dense, model: Model) -> int:
    """Return the number of starts for CP or Tucker."""
    local_minima = not model.has_linear_constraints() or (
        bool(model.terms) if model.diagonal else model.core_mask is not None
    )
    return 30 if local_minima and data.size <= _MORE_STARTS_UP_TO else 10


def is_costly(data: Dense, model: Model) -> bool:
    """Tell whether one start's products are so large that a batch saves little."""
    is_counted = data.gains_by_compression or data.is_listed
    return is_counted and _cost(data, model) >= _COSTLY


def has_costly_constraints(model: Model) -> bool:
    """Tell the same of the updates under constraints, which no compression shortens."""
    modes = zip(model.updaters, model.widths(), model.shape, strict=True)
    costs = (updater.cost(rank, size).arithmetic for updater, rank, size in modes)
    return sum(costs) >= _COSTLY


def _cost(data: Dense, model: Model) -> float:
    cells = _LISTED_COST_CP * data.n_observed() if data.is_listed else data.size
    return cells * max(filter(None, model.ranks))


def diverging_tol(data: Dense, model: Model, tol: float) -> float:
    """Return the tolerance of a run that diverges. Costly sweeps must gain more.

    Such a fit is not to be interpreted, so its last digits are worth little. With the
    default, it ends once 100 sweeps gain under 0.1%, or for the largest problems 1%.
    """
    if not is_costly(data, model):
        return tol
    return 100 * tol * min(10, _cost(data, model) / _COSTLY)


def batch_sizes(count: int, n_entries: int, in_turn: bool = False) -> list[int]:
    """Split starts with so many entries each, to bound memory or to look in between."""
    size = max(_FEWEST_AT_ONCE, _ENTRIES // (n_entries + 1000))
    if in_turn and count > ENOUGH_AGREE:
        second = min(ENOUGH_AGREE, count - ENOUGH_AGREE)
        return [n for n in (ENOUGH_AGREE, second, count - ENOUGH_AGREE - second) if n]
    return [min(size, count - done) for done in range(0, count, size)] or [0]


def survives_compression(squares: float, loss: float) -> bool:
    """Tell whether a truncated HOSVD has kept all components with so many squares."""
    return squares > _CONSPICUOUS * loss


def is_tiny(data: Dense) -> bool:
    """Tell whether an array is dense, complete, and small enough for an SVD."""
    return data.is_complete and data.gains_by_compression and data.size <= _TINY


def is_hidden_by_rounding(loss: float, noise: float) -> bool:
    """Tell whether the rounding error of a loss may have ended a run too soon."""
    return noise > _ROUNDING * loss


def clusterwise_axes(rank: int, n_clusters: int) -> int:
    """Return on how many principal axes at most the partition of sets is searched."""
    return max(48, SCA_AXES * rank * n_clusters)


def is_wide(rows: Rows, rank: int, options: Options) -> bool:
    """Tell whether some sets cost less by products with thin matrices than by roots."""
    if not rows.has_roots:
        return True
    is_worth = rows.shape[2] >= max(_WIDE, _WIDE_EACH * rank) and rows.is_complete
    is_tall = sum(rows.lengths) > 2 * SCA_AXES * rank * len(rows.lengths)
    return is_worth and is_tall and rows.can_be_swept and runs_to_convergence(options)


def is_costly_sca(sweep: SCAT3Sweep) -> bool:
    """Tell whether a few starts are enough to outweigh the Python calls of a sweep."""
    P, rank, _ = sweep.ranks
    return len(sweep.stack.roots) * P * rank >= _COSTLY_SCA


def is_costly_poisson(sweep: Sweep) -> bool:
    """Tell the same of one start of Poisson CP."""
    return sweep.cost().arithmetic >= 5 * _COSTLY


def has_few_masked_sets(sweep: SCAT3Sweep) -> bool:
    """Tell whether a set's weights can only change along with the core."""
    return sweep.mask is not None and len(sweep.stack.roots) <= _FEW_SETS
