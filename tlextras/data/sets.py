"""Read sets of rows, or covariance matrices as sets with the same cross-products."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from math import prod
from typing import Any

import numpy as np
import tensorly as tl
from scipy.sparse import issparse

from ..backend import (
    Array,
    Placement,
    Tensor,
    check_usable,
    compiled,
    dtype_of,
    fetch,
    is_lazy,
    library_of,
)
from ..backend.indexing import unstacked
from .alignment import Match, arranged_like, in_order_of
from .cells import Cells, power_of_two, read_cells, safe_unit
from .checks import check_integer, is_sequence, read_flags, some_of
from .labels import Labels, is_columnar, is_labelled, is_table, read_levels
from .large.blocks import rows_of
from .large.cell_list import CellList
from .large.sparse_rows import SparseRows
from .limits import is_small
from .rows import Rows, Spans


@dataclass(frozen=True)
class Sets:
    """Checked sets. The input is ``rows * unit * scales + means``.

    ``labels`` are for the rows, which have no common levels, the variables and the
    sets. ``placement`` is that of the result. If they are ``balanced``, each set's
    ``rows`` have also been multiplied by its entry of `multipliers`.
    """

    rows: Rows
    n_obs: Array  # (K,) rows that are not empty
    means: Tensor  # (K, J)
    scales: Array  # (J,)
    unit: float
    labels: Labels
    row_labels: tuple[Array | None, ...]
    placement: Placement
    are_scores: bool = True
    centred: bool = False
    spans: Spans | None = None  # in which the scores must lie
    balanced: bool = False

    @property
    def sizes(self) -> Array:
        """The rows for which each set counts in the loss, (K,)."""
        return counted_rows(self.n_obs, self.balanced)

    @property
    def multipliers(self) -> Array:
        """The roots of the weights of each set's rows, (K, 1)."""
        return np.sqrt(self.sizes / self.n_obs)[:, None]

    def picked(self, positions: Array) -> "Sets":
        """Return some sets as they are centred and scaled, named by their places."""
        rows, names = self.rows, self.labels.levels[2]
        cells = rows.unpacked(rows.with_gaps(), rows.placement)
        coords = tuple(
            (mode, name, values[positions] if mode == 2 else values)
            for mode, name, values in self.labels.coords
        )
        labels = self.labels.with_levels(
            2, positions if names is None else names[positions]
        )
        return replace(
            self,
            rows=rows_of([cells[at] for at in positions], rows.placement),
            n_obs=self.n_obs[positions],
            means=rows.placement.put(fetch(self.means)[positions]),
            labels=replace(labels, coords=coords),
            row_labels=tuple(self.row_labels[at] for at in positions),
        )

    def title(self, position: int) -> str:
        """Return a set as a message refers to it."""
        return f"Set {self.labels.texts(2, [position])[0]}"


def counted_rows(n_obs: Any, balanced: bool) -> Array:
    """Return the sizes of some sets, or for balanced ones their mean size for each."""
    return np.full(len(n_obs), np.mean(n_obs)) if balanced else np.array(n_obs)


def split_sets(sets: Any, name: str) -> tuple[list[Any], Array | None]:
    """Return the sets as a list, and their names if they have any."""
    check_usable(sets, name)
    names: Array | None
    if isinstance(sets, Mapping):
        listed, names = list(sets.values()), read_levels(list(sets))
    elif (
        is_table(sets)
        or is_columnar(sets)
        or not is_sequence(sets)
        or getattr(sets, "ndim", 3) not in (1, 3)
    ):
        raise TypeError(
            f"{name} must be a list or a dict of matrices, but is a "
            f"{type(sets).__name__}. Put one set in a list, or split a table with "
            "tlx.tables.to_sets."
        )
    else:
        listed = unstacked(sets)
        names = Labels.of(sets, 3).levels[0]
    if not listed:
        raise ValueError(f"{name} is empty. Give at least one set.")
    return listed, names


def arranged_sets(
    sets: Any, name: str, like: Labels | None = None
) -> tuple[list[Any], Labels]:
    """List the sets with their columns as in ``like``, or else as in the first table.

    Also returns the labels of the rows, the variables and the sets.
    """
    if is_labelled(sets) and isinstance(sets.data, CellList):
        raise ValueError(
            f"{name} holds only the observed cells of a large table. For sets, split "
            "that table with tlx.tables.to_sets."
        )
    own = Labels.of(None, 3)
    if is_labelled(sets) and sets.ndim == 3:
        if like is not None:
            sets = arranged_like(sets, like.picked([2, 0, 1]), name, free=(0, 1))
        own = Labels.of(sets, 3).picked([None, None, 0])
    listed, names = split_sets(sets, name)
    if like is None:
        found = (Labels.of(each, 0) for each in listed)
        like = next((each for each in found if len(each.names) == 2), own)
    labels = Labels(
        (*like.names[:2], own.names[2]),
        (None, like.levels[1], names),
        like.picked([None, 1]).coords + own.coords,
        like.picked([None, 1]).stacked + own.stacked,
    )
    columns = labels.picked([0, 1])
    named = zip(labels.texts(2, range(len(listed))), listed, strict=True)
    sets = [arranged_like(x, columns, f"set {k} of {name}", (0,)) for k, x in named]
    return sets, labels


def read_each(
    sets: Any, mask: Any, name: str, like: Labels | None = None, sparse: bool = False
) -> tuple[list[Cells], Labels]:
    """Check each of the `arranged_sets`, with its mask.

    With ``sparse``, large sparse sets stay so if none of their cells is missing.
    """
    listed, labels = arranged_sets(sets, name, like)
    masks = [None] * len(listed)
    if mask is not None:
        if is_labelled(mask) and mask.ndim == 3:
            mask = arranged_like(mask, labels.picked([2, 0, 1]), "mask", range(3))
        masks = in_order_of(*split_sets(mask, "mask"), labels.levels[2])
        if len(masks) != len(listed):
            raise ValueError(
                f"mask must have an array for each of the {len(listed)} sets."
            )
        # A mask without labels lies as its set did, before the columns were ordered.
        masks = [*map(_mask_of, split_sets(sets, name)[0], masks, listed)]
    read: list[Cells] = []
    for text, each, flags in zip(
        labels.texts(2, range(len(listed))), listed, masks, strict=True
    ):
        title = f"set {text} of {name}"
        cells = read_cells(each, flags, title)
        if len(cells.shape) != 2:
            raise ValueError(
                f"The {title} must be a matrix, but has shape {cells.shape}."
            )
        if read and cells.shape[1] != read[0].shape[1]:
            raise ValueError(
                f"Set {text} of {name} has {cells.shape[1]} columns, but the "
                f"first has {read[0].shape[1]}. Give all the same variables."
            )
        read.append(cells)
    if sparse and mask is None and _stay_sparse([cells.values for cells in read]):
        return read, labels
    return [cells.dense() for cells in read], labels


def _stay_sparse(sets: Sequence[Any]) -> bool:
    if not any(map(issparse, sets)) or is_small(sum(prod(x.shape) for x in sets)):
        return False
    stored = (x.data if issparse(x) else x for x in sets)
    return all(type(x) is np.ndarray and np.isfinite(x).all() for x in stored)


def _mask_of(given: Any, mask: Any, arranged: Any) -> Any:
    if given is arranged or Labels.of(mask, 0).names:
        return mask
    flags = read_flags(mask, tuple(given.shape), "mask")
    match = Match.of(Labels.of(arranged, 2), Labels.of(given, 2))
    flags, order = flags.transpose(match.axes), match.places(1)
    return flags if order is None else flags[:, order]


def common_placement(read: Sequence[Cells]) -> Placement:
    """Return the first set's device, with the highest precision of any."""
    dtype = np.result_type(*{cells.placement.dtype for cells in read})
    return replace(read[0].placement, dtype=dtype)


def read_sets(
    sets: Any,
    mask: Any,
    center: bool,
    scale: bool | Array,
    name: str = "sets",
    like: Labels | None = None,
    *,
    balance: bool = False,
    sparse: bool = False,
) -> Sets:
    """Check, centre and scale sets of scores. ``scale`` may give the divisors.

    ``sparse`` says that the caller needs only the reductions of `SparseRows`.
    """
    check_usable(sets, name)
    # In a plain array the first set speaks for all, so it need not be taken apart.
    whole = mask is None and _is_plain_array(sets)
    read, labels = read_each(sets[:1] if whole else sets, mask, name, like, sparse)
    placement, width = common_placement(read), read[0].shape[1]
    if isinstance(scale, np.ndarray) and len(scale) != width:
        raise ValueError(f"{name} must have {len(scale)} columns, but has {width}.")
    if whole:
        rows = Rows.of_array(sets, placement.for_work(prod(sets.shape)))
        row_labels: tuple[Array | None, ...] = (None,) * len(sets)
    else:
        rows = _read_rows(read, placement)
        row_labels = tuple(cells.labels.levels[0] for cells in read)
    is_finite = isinstance(rows, SparseRows)
    if (
        not (is_finite or np.isfinite(rows.total))
        or not rows.column_sums(None).min() > 0
    ):
        for each in read_each(sets, mask, name, like)[0]:
            each.read(rows.placement)  # if one is infinite or empty, this names it
    run, counts = rows.placement.run, rows.column_sums(rows.weights)
    n_obs = fetch(rows.column_sums(None))[:, 0].astype(int)
    totals = fetch(counts.sum(0)) + np.zeros(width)
    if like is None and len(unseen := np.flatnonzero(totals == 0)):
        raise ValueError(
            f"Column {some_of(labels.texts(1, unseen))} of {name} has no observed "
            "cell in any set. Leave it out."
        )
    largest, dtype = rows.level_largest(2), rows.placement.dtype
    safe_unit(float(largest.max()), name)
    sizes = power_of_two(largest, dtype)
    rows = rows.scaled(1 / sizes)
    means = rows.placement.put(np.zeros((len(n_obs), width)))
    # In float32 a second centring wins back the digits that the first loses.
    for _ in range(center * 8 // dtype.itemsize):
        step = run(column_means, rows.column_sums(rows.values), counts)
        rows, means = rows.shifted(step), means + step * rows.placement.put(sizes)
    if balance:
        multipliers = np.sqrt(n_obs.mean() / n_obs)[:, None]
        rows, totals = rows.scaled(multipliers), (fetch(counts) * multipliers**2).sum(0)
    spreads = sizes * np.sqrt(rows.level_squares(2) / np.where(totals > 0, totals, 1))
    # Below this, only rounding is left of a constant column.
    varies = spreads > max(1e-14, np.finfo(dtype).eps ** 1.5) * largest
    if not varies.any():
        raise ValueError(
            f"Every column of {name} is constant within each set, so centring leaves "
            "nothing to fit. Pass center=False."
        )
    scales = scale if isinstance(scale, np.ndarray) else np.ones(width)
    if scale is True:
        scales = np.where(varies, spreads, 1)
    unit = safe_unit(float((spreads / scales)[varies].max()), name)
    rows = rows.scaled(np.where(varies, sizes / scales / unit, 0))
    about = labels, row_labels, placement
    return Sets(rows, n_obs, means, scales, unit, *about, True, center, None, balance)


def _is_plain_array(sets: Any) -> bool:
    """Tell whether the sets are one array, and not masked, mapped or labelled."""
    plain = type(sets) is np.ndarray or library_of(sets) not in (None, "numpy")
    return plain and sets.ndim == 3 and dtype_of(sets).kind in "fiub"


def _read_rows(read: Sequence[Cells], placement: Placement) -> Rows:
    """Put the sets into one array, beside the first if they are large."""
    sets = [each.values for each in read]
    if any(map(issparse, sets)):
        return SparseRows.of_matrices(sets)
    site = placement.for_work(sum(map(len, sets)) * read[0].shape[1])
    for at, each in enumerate(read):
        if is_lazy(each.values):
            sets[at] = each.in_blocks()
        elif each.mask is not None:
            values = site.put(each.values, as_float=True)
            sets[at] = site.run(tl.where, site.put(each.mask), values, np.nan)
    return rows_of(sets, site)


@compiled
def column_means(sums: Tensor, counts: Tensor) -> Tensor:
    """Return each set's means. A column that it lacks gets the mean of all sets."""
    totals = counts.sum(0)
    overall = sums.sum(0) / tl.where(totals > 0, totals, 1.0)
    return tl.where(counts > 0, sums / tl.where(counts > 0, counts, 1.0), overall)


def check_rows(sets: Sets, n_components: int) -> None:
    """Refuse a set that is too short for its scores."""
    if len(short := np.flatnonzero(sets.n_obs < n_components)):
        raise ValueError(
            f"{sets.title(short[0])} has {sets.n_obs[short[0]]} rows with data, fewer "
            f"than the {n_components} components of its scores. Leave it out, or lower "
            "the rank."
        )


def read_covariances(covariances: Any, n_obs: Any) -> Sets:
    """Check covariance matrices, and return square roots of them as sets."""
    roots, labels, placement = read_roots(covariances)
    count = len(roots)
    if isinstance(n_obs, Mapping) and labels.levels[2] is not None:
        n_obs = in_order_of([*n_obs.values()], read_levels([*n_obs]), labels.levels[2])
    names = Labels.stated(n_obs, 1).levels[0]
    given = [1] * count if n_obs is None else list(n_obs) if is_sequence(n_obs) else []
    given = in_order_of(given, names, labels.levels[2])
    if len(given) != count:
        raise ValueError(f"n_obs must list the size of each of the {count} sets.")
    sizes = np.array([_whole(size) for size in given])
    roots = [root * np.sqrt(size) for root, size in zip(roots, sizes, strict=True)]
    largest = np.sqrt(max((root**2).sum() for root in roots) / roots[0].size)
    unit, width = safe_unit(float(largest), "covariances"), len(roots[0])
    rows = Rows.of([r / unit for r in roots], placement.for_work(count * width**2))
    preprocessing = np.zeros((count, width)), np.ones(width), unit
    about = labels, (None,) * count, placement
    return Sets(rows, sizes, *preprocessing, *about, are_scores=False)


def read_roots(covariances: Any) -> tuple[list[Array], Labels, Placement]:
    """Check covariance matrices, and return a square root of each on the host."""
    read, labels = read_each(covariances, None, "covariances")
    headers = (Labels.of(each, 2) for each in split_sets(covariances, "covariances")[0])
    named = zip(read, headers, labels.texts(2, range(len(read))), strict=True)
    roots = [_root(c, own, f"Set {text} of covariances") for c, own, text in named]
    return roots, labels, common_placement(read)


def _whole(size: Any) -> int:
    size = size.item() if hasattr(size, "item") else size
    whole = isinstance(size, float) and size.is_integer()
    return check_integer(int(size) if whole else size, "A size in n_obs", 1)


def _root(cells: Cells, given: Labels, title: str) -> Array:
    matrix = cells.on_host()
    if matrix.shape[0] != matrix.shape[1] or np.isnan(matrix).any():
        raise ValueError(
            f"{title} must be a square matrix without missing cells. For scores, use "
            "tlx.sca."
        )
    # Rows without the labels of the columns are in the order that these were given in.
    columns = Labels((None,), cells.labels.levels[1:])
    for rows in (cells.labels.levels[0], given.levels[1]):
        match = Match.of(columns, Labels((None,), (rows,)))
        if rows is not None and match.shares(0):
            matrix = matrix if (order := match.places(0)) is None else matrix[order]
            break
    # Matrices copied from print are rounded to two decimals or more.
    spreads = np.sqrt(np.abs(np.diag(matrix)))
    spreads = np.where(spreads > 0, spreads, spreads.max() or 1)
    scaled = matrix / np.outer(spreads, spreads)
    if np.abs(scaled - scaled.T).max() > 1e-3:
        raise ValueError(f"{title} is not symmetric. Fill in both of its triangles.")
    values, vectors = np.linalg.eigh(scaled + scaled.T)
    if values[0] / 2 < -0.006 * np.sqrt(len(matrix)):
        raise ValueError(
            f"{title} is indefinite: as correlations it has the eigenvalue "
            f"{values[0] / 2:.3g}. Compute it from complete rows, or pass the scores "
            "to tlx.sca."
        )
    return (vectors * np.sqrt(np.maximum(values / 2, 0))).T * spreads
