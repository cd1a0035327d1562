"""Covariates of the subjects, as the columns of a design matrix."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..backend import Array
from .checks import is_sequence, some_of
from .labels import Labels, find_levels, is_pandas, level_texts, read_levels

#: Each covariate's name, and its categories. Numbers have none.
Coding = tuple[tuple[str, tuple[str, ...]], ...]


def read_covariates(
    given: Any, labels: Labels, mode: int, count: int
) -> dict[str, Any]:
    """Return each covariate's value for each subject, from a table or coordinates."""
    given = [given] if isinstance(given, str) else given
    if isinstance(given, list | tuple) and all(isinstance(n, str) for n in given):
        coordinates = labels.described(mode)
        absent = [name for name in given if name not in coordinates]
        if absent:
            raise ValueError(
                f"covariates names {absent[0]!r}, which is no coordinate of "
                f"{labels.title(mode)}. Pass a table with a row for each subject."
            )
        return {name: coordinates[name] for name in given}
    if is_pandas(given):
        given = _rows_of_subjects(given, labels, mode)
    elif not isinstance(given, Mapping):
        if not is_sequence(given):
            raise TypeError(f"covariates must be a table or names, but is {given!r}.")
        columns = np.asarray(given).reshape(len(given), -1).T
        given = {f"covariate {at}": column for at, column in enumerate(columns)}
    for name in given:
        if len(given[name]) != count:
            raise ValueError(
                f"The covariate {name!r} has {len(given[name])} values, but there are "
                f"{count} subjects. Give one for each."
            )
    return {str(name): given[name] for name in given}


def of_subjects(columns: Mapping[str, Any], picks: Array) -> dict[str, Any]:
    """Return the values of the covariates for the subjects at some places."""
    return {
        name: column.iloc[picks] if is_pandas(column) else np.asarray(column)[picks]
        for name, column in columns.items()
    }


def _rows_of_subjects(table: Any, labels: Labels, mode: int) -> Any:
    """Match a table to the subjects, by a column named as their mode, or its index."""
    table = table.to_frame() if table.ndim == 1 else table
    if labels.names[mode] in table.columns:
        table = table.drop_duplicates().set_index(labels.names[mode])
    own, wanted = Labels.stated(table, 2).levels[0], labels.levels[mode]
    if own is None or wanted is None:
        return table
    if table.index.has_duplicates:
        raise ValueError(
            "covariates has several rows for a subject. Give each one row."
        )
    places = find_levels(wanted, own)
    if places.min() < 0:
        absent = some_of(level_texts(wanted[places < 0]))
        raise ValueError(f"covariates has no row for subject {absent}.")
    return table.iloc[places]


def coding_of(columns: Mapping[str, Any]) -> Coding:
    """Find the categories of the covariates that are not numbers, in their order."""
    coding = []
    for name, column in columns.items():
        values = _values(name, column)
        categories: Any = ()
        if hasattr(column, "cat"):
            categories = column.cat.remove_unused_categories().cat.categories
        elif values.dtype.kind not in "iuf":
            categories = np.unique(values)
        coding.append((name, tuple(map(str, categories))))
    return tuple(coding)


def _values(name: str, column: Any) -> Array:
    values = np.asarray(column)
    if is_pandas(column):
        absent = column.isna().to_numpy()
    else:
        absent = np.array([v is None or v != v for v in values.tolist()])
    if absent.any() or (values.dtype.kind == "f" and np.isinf(values).any()):
        raise ValueError(
            f"The covariate {name!r} is missing or infinite for some subjects. Leave "
            "those out, or fill in their values."
        )
    return read_levels(values.tolist())


def design_of(columns: Mapping[str, Any], coding: Coding) -> Array:
    """Return numbers as they are, and categories as contrasts with their first."""
    design = []
    for name, categories in coding:
        if name not in columns:
            raise ValueError(f"covariates lacks {name!r}, which the fit has.")
        values = _values(name, columns[name])
        if not categories:
            design.append(values.astype(float))
            continue
        texts = np.array([*map(str, values)])
        if len(unknown := np.setdiff1d(texts, categories)):
            raise ValueError(
                f"The covariate {name!r} has {some_of(unknown)}, which the fit has not."
            )
        design += [texts == category for category in categories[1:]]
    count = len(next(iter(columns.values())))
    return np.array(design, float).reshape(-1, count).T


def terms_of(coding: Coding) -> list[tuple[str, str]]:
    """Return the covariate of each column of the design, and the column's name."""
    terms = []
    for name, categories in coding:
        own = [f"{name}[{each}]" for each in categories[1:]] if categories else [name]
        terms += [(name, each) for each in own]
    return terms


def check_design(design: Array, coding: Coding, rank: int) -> None:
    """Refuse a covariate that is constant, or that the earlier ones determine."""
    if len(design) < design.shape[1] + rank + 2:
        raise ValueError(
            f"data has too few subjects, {len(design)}, for a rank of {rank} and "
            f"covariates with {design.shape[1]} terms. Text has a term for each value."
        )
    owners = [name for name, _ in terms_of(coding)]
    centred = design - design.mean(0)
    lengths = np.linalg.norm(centred, axis=0)
    for name, _ in coding:
        own = [at for at, owner in enumerate(owners) if owner == name]
        if not own or not np.ptp(design[:, own], axis=0).all():
            raise ValueError(
                f"The covariate {name!r} is the same for all subjects with data. Leave "
                "it out."
            )
        so_far = centred[:, : own[-1] + 1] / lengths[: own[-1] + 1]
        if np.linalg.matrix_rank(so_far, 1e-7) < so_far.shape[1]:
            raise ValueError(
                f"The covariate {name!r} is collinear with the others, so its effect "
                "cannot be told from theirs. Leave one out."
            )
