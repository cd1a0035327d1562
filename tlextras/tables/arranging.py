"""Put the rows of a checked table in their places."""

from collections.abc import Hashable, Sequence
from math import prod
from typing import Any

import numpy as np

from ..data.checks import is_sequence, some_of
from ..data.labels import read_levels
from ..data.large.cell_list import CellList
from ..data.limits import MAX_CELLS
from ..exceptions import optional
from .frames import read_coords, read_frame, read_keys, read_values, value_columns


def to_tensor(
    frame: Any,
    *,
    index: Sequence[Hashable],
    values: Any = None,
    name: str | None = None,
    coords: Any = (),
) -> Any:
    """Arrange a table with a row per combination of keys as a labelled array.

    Levels are sorted: numbers, dates and intervals by value, text with its digits as
    numbers, and an ordered categorical in its own order. Absent combinations become
    NaN. Headers such as "230" stay text, and count as numbers for splines and plots.

    Parameters
    ----------
    frame : DataFrame of pandas or Polars, or an Arrow table
        Wholly empty rows are dropped, and so are such columns without a header.
    index : list of column names
        The keys. Each becomes a mode. Levels of the frame's index serve too.
    values : list of column names, optional
        They become the last mode. By default all columns but the keys and ``coords``.
        One name that is not in a list gives no such mode.
    name : str, optional
        The name of that mode. By default that of the frame's columns, or "variable".
    coords : list of column names, optional
        Columns that describe the levels of one key, such as each country's continent.
        They become coordinates, stay with a fit, and serve as ``color_by`` in plots.

    Returns
    -------
    xarray.DataArray of shape (levels of each key..., len(values))
        Beyond 500 million cells it holds only the observed ones. It can then be
        fitted, indexed, centred and scaled, and takes arithmetic cell by cell.

    Examples
    --------
    >>> import pandas as pd, tlextras as tlx
    >>> rows = {"pupil": ["b", "a", "a"], "week": [1, 1, 2], "read": [3, 4, 6]}
    >>> X = tlx.tables.to_tensor(pd.DataFrame(rows), index=["pupil", "week"])
    >>> X.dims, X.values[..., 0].tolist()
    (('pupil', 'week', 'variable'), [[4.0, 6.0], [3.0, nan]])
    """
    xarray = optional("xarray", "tables")
    frame, keys = read_frame(frame, index, "index")
    codes, levels = read_keys(frame, keys)
    described = read_coords(frame, coords, keys, codes)
    columns = value_columns(frame, values, keys, described)
    shape = (*map(len, levels), len(columns))
    # Keys with about a level for each row cross to nothing that could be fitted.
    is_hopeless = len(frame) <= sum(shape[:-1]) or prod(shape) >= 2**63
    if prod(shape) > MAX_CELLS and is_hopeless:
        raise ValueError(
            f"The keys {keys} cross to an array of shape {shape}, with only "
            f"{len(frame):,} rows for all those levels. Round a key to fewer levels, "
            "or use to_sets."
        )
    cells = np.ravel_multi_index(codes, shape[:-1])
    _, group, counts = np.unique(cells, return_inverse=True, return_counts=True)
    if len(repeated := np.flatnonzero(counts[group] > 1)):
        first = repeated[0]
        coded = zip(keys, levels, codes, strict=True)
        key = ", ".join(f"{k}={each[c[first]]}" for k, each, c in coded)
        raise ValueError(
            f"The rows {some_of(frame.index[group == group[first]])} of frame have the "
            f"same keys ({key}); in all, {len(repeated)} rows share theirs. Drop or "
            "average them, or add the column that tells them apart to index."
        )
    numbers = read_values(frame, columns)
    array: Any = CellList(shape, (*codes, None), np.ascontiguousarray(numbers.T))
    array = array if array.size > MAX_CELLS else np.asarray(array)
    dims = [*map(str, keys), name or str(frame.columns.name or "variable")]
    if len(set(dims)) < len(dims) and (values is None or is_sequence(values)):
        raise ValueError(
            f"The mode of the values is called {dims[-1]!r}, as a key is. Set name."
        )
    coordinates = dict(zip(dims, [*levels, read_levels(columns)], strict=True))
    if values is not None and not is_sequence(values):
        axes = [*zip(dims, levels, strict=False)]
        found = xarray.DataArray(array[..., 0], axes)
    else:
        found = xarray.DataArray(array, coordinates, dims)
    if taken := [each for each in described if str(each) in found.dims]:
        raise ValueError(f"coords names {taken[0]!r}, as a mode is called. Set name.")
    return found.assign_coords({str(key): each for key, each in described.items()})


def to_sets(frame: Any, *, by: Any, values: Any = None) -> dict[Any, Any]:
    """Split a table into sets for `sca`, sorted by name, with their rows in order.

    Parameters
    ----------
    frame : DataFrame of pandas or Polars, or an Arrow table
        Wholly empty rows are dropped, and so are such columns without a header.
    by : column name, or a list of them
        Which set a row belongs to.
    values : list of column names, optional
        The variables. By default all other columns, so leave out a time column here,
        or make it the frame's index, where it labels the rows.

    Returns
    -------
    dict
        ``{name: pandas.DataFrame of shape (N_k, len(values))}``.

    Examples
    --------
    >>> import pandas as pd, tlextras as tlx
    >>> frame = pd.DataFrame({"id": [2, 1, 2], "calm": [3, 4, 5], "tired": [1, 2, 2]})
    >>> {name: each.shape for name, each in tlx.tables.to_sets(frame, by="id").items()}
    {1: (1, 2), 2: (2, 2)}
    """
    frame, keys = read_frame(frame, by, "by")
    codes, levels = read_keys(frame, keys)
    columns = value_columns(frame, values, keys)
    table = type(frame)(read_values(frame, columns), index=frame.index, columns=columns)
    if shared := [key for key in keys if key not in frame.columns]:
        whole = len(shared) == table.index.nlevels
        table = table.reset_index(drop=True) if whole else table.droplevel(shared)
    names = [list(a) if a.dtype.kind in "Mm" else a.tolist() for a in levels]
    sets = {}
    for _, rows in sorted(table.groupby(codes).indices.items()):
        name = tuple(n[code[rows[0]]] for n, code in zip(names, codes, strict=True))
        sets[name if len(name) > 1 else name[0]] = table.iloc[rows]
    return sets
