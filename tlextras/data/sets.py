"""Read several sets with the same variables."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..backend import Array, Placement
from .cells import Cells, arranged_like, read_cells, safe_unit
from .checks import is_sequence, some_of
from .labels import Labels, is_labelled, is_table, read_levels


@dataclass(frozen=True)
class Sets:
    """Checked sets on the host. The input is ``values * unit * scales + means``.

    ``values`` are zero in missing cells. ``labels`` are for the rows, which have
    no common levels, the variables and the sets.
    """

    values: list[Array]
    observed: list[Array | None]
    n_obs: Array  # (K,) rows that are not empty
    means: Array  # (K, J)
    scales: Array  # (J,)
    unit: float
    labels: Labels
    rows: tuple[Array | None, ...]  # the labels of each set's rows
    placement: Placement
    are_scores: bool = True
    centred: bool = False

    def title(self, position: int) -> str:
        """Return a set as a message refers to it."""
        return f"Set {self.labels.texts(2, [position])[0]}"


def split_sets(sets: Any, name: str) -> tuple[list[Any], Array | None]:
    """Return the sets as a list, and their names if they have any."""
    names: Array | None
    if isinstance(sets, Mapping):
        listed, names = list(sets.values()), read_levels(list(sets))
    elif (
        is_table(sets)
        or not is_sequence(sets)
        or getattr(sets, "ndim", 3) not in (1, 3)
    ):
        raise TypeError(
            f"{name} must be a list or a dict of matrices, but is a "
            f"{type(sets).__name__}. Put one set in a list, or split a table with "
            "tlx.tables.to_sets."
        )
    else:
        listed = list(sets)
        names = Labels.of(sets, 3).levels[0] if is_labelled(sets) else None
    if not listed:
        raise ValueError(f"{name} is empty. Give at least one set.")
    return listed, names


def read_each(
    sets: Any, mask: Any, name: str, like: Labels | None
) -> tuple[list[Cells], Labels]:
    """Check each set, and order its columns as ``like`` or the first table does."""
    listed, names = split_sets(sets, name)
    masks = [None] * len(listed)
    if isinstance(mask, Mapping) and isinstance(sets, Mapping):
        masks = [mask[key] for key in sets if key in mask]
    elif mask is not None:
        masks = split_sets(mask, "mask")[0]
    if len(masks) != len(listed):
        raise ValueError(f"mask must have an array for each of the {len(listed)} sets.")
    if like is None:
        labelled = (each for each in listed if is_table(each) or is_labelled(each))
        like = Labels.of(next((each for each in labelled if each.ndim == 2), None), 2)
    labels = Labels((*like.names[:2], None), (None, like.levels[1], names))
    columns = Labels(like.names[:2], labels.levels[:2])
    read: list[Cells] = []
    for text, each, flags in zip(
        labels.texts(2, range(len(listed))), listed, masks, strict=True
    ):
        title = f"set {text} of {name}"
        cells = read_cells(each, flags, title)
        if cells.values.ndim != 2:
            raise ValueError(
                f"The {title} must be a matrix, but has shape {cells.values.shape}."
            )
        if cells.labels.names == columns.names[::-1] != columns.names:
            cells = read_cells(arranged_like(each, columns, title), flags, title)
        if (order := columns.positions(1, cells.labels, title)) is not None:
            seen = None if cells.observed is None else cells.observed[:, order]
            cells = replace(cells, values=cells.values[:, order], observed=seen)
        if read and cells.values.shape[1] != read[0].values.shape[1]:
            raise ValueError(
                f"Set {text} of {name} has {cells.values.shape[1]} columns, but the "
                f"first has {read[0].values.shape[1]}. Give all the same variables."
            )
        read.append(cells)
    return read, labels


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
) -> Sets:
    """Check, centre and scale sets of scores. ``scale`` may give the divisors."""
    read, labels = read_each(sets, mask, name, like)
    placement, width = common_placement(read), read[0].values.shape[1]
    if isinstance(scale, np.ndarray) and len(scale) != width:
        raise ValueError(f"{name} must have {len(scale)} columns, but has {width}.")
    observed = [cells.observed for cells in read]
    counts = np.array(
        [
            np.full(width, len(cells.values))
            if cells.observed is None
            else cells.observed.sum(0)
            for cells in read
        ]
    )
    if like is None and len(unseen := np.flatnonzero(counts.sum(0) == 0)):
        raise ValueError(
            f"Column {some_of(labels.texts(1, unseen))} of {name} has no observed "
            "cell in any set. Leave it out."
        )
    largest = np.max([np.abs(cells.values).max(0) for cells in read], axis=0).astype(
        float
    )
    safe_unit(float(largest.max()), name)
    means = np.zeros(counts.shape)
    if center:
        sums = np.array([cells.values.sum(0, dtype=np.float64) for cells in read])
        overall = sums.sum(0) / np.maximum(counts.sum(0), 1)
        means = np.where(counts > 0, sums / np.maximum(counts, 1), overall)
    # Centre in float64 and near one, so that no digit is lost and no square overflows.
    sizes = np.where(largest > 0, largest, 1)
    values, squares = [], np.zeros(width)
    for cells, mean in zip(read, means, strict=True):
        centred = cells.values - mean
        centred *= 1 / sizes if cells.observed is None else cells.observed / sizes
        squares += np.einsum("ij,ij->j", centred, centred)
        values.append(centred.astype(placement.dtype, copy=False))
    spreads = np.sqrt(squares / np.maximum(counts.sum(0), 1))
    varies = spreads > 1e-14  # else only rounding is left of a constant column
    if not varies.any():
        raise ValueError(
            f"Every column of {name} is constant within each set, so centring leaves "
            "nothing to fit. Pass center=False."
        )
    scales = scale if isinstance(scale, np.ndarray) else np.ones(width)
    if scale is True:
        scales = np.where(varies, spreads * sizes, 1)
    unit = safe_unit(float((spreads * sizes / scales)[varies].max()), name)
    for each in values:
        each *= np.where(varies, sizes / scales / unit, 0)
    n_obs = np.array(
        [
            len(each) if seen is None else seen.any(1).sum()
            for each, seen in zip(values, observed, strict=True)
        ]
    )
    rows = tuple(cells.labels.levels[0] for cells in read)
    return Sets(
        values,
        observed,
        n_obs,
        means,
        scales,
        unit,
        labels,
        rows,
        placement,
        True,
        center,
    )
