"""Fit a grid of ranks, and judge it by several criteria in one table."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from math import prod
from typing import Any

import numpy as np

from ..data.checks import check_integer, check_random_state, is_integer, is_sequence
from ..decomposition import CPFit, SCAFit
from ..decomposition._result import FrozenDict
from ..exceptions import DegeneracyWarning, optional, warn
from ..metrics import core_consistency
from .halves import split_half
from .jobs import call, check_fitter, draw_seeds, run_jobs
from .sample import Sample
from .scree import chull, diffit
from .validation import cross_validate

CRITERIA = ("chull", "diffit", "press", "split_half", "core_consistency")
_ALIASES = {"cv": "press", "cross_validate": "press", "cross_validation": "press"}
_STABLE, _CONSISTENT = 0.95, 80  # the least congruence and core consistency accepted


@dataclass(frozen=True, repr=False)
class Comparison:
    """The result of `compare`.

    Attributes
    ----------
    ranks, fits : tuples with an entry per model
    columns : mapping
        ``{name: a value per model}``: the table of `to_frame`.
    choices : mapping
        ``{criterion: the rank that it chooses}``.
    skipped : tuple
        The ranks that were redundant, or too large for the data.
    """

    ranks: tuple[Any, ...]
    fits: tuple[Any, ...]
    columns: Mapping[str, tuple[Any, ...]]
    choices: Mapping[str, Any]
    skipped: tuple[Any, ...]

    @property
    def best_rank(self) -> Any:
        """The rank that the first criterion chooses."""
        return next(iter(self.choices.values()))

    @property
    def best_fit(self) -> Any:
        """The fit of that rank."""
        return self.fits[self.ranks.index(self.best_rank)]

    def to_frame(self) -> Any:
        """Return a ``pandas.DataFrame`` with a row per model."""
        return optional("pandas", "tables").DataFrame(dict(self.columns))

    def __repr__(self) -> str:
        chosen = ", ".join(
            f"{name} chooses {rank}" for name, rank in self.choices.items()
        )
        return f"Comparison of {len(self.ranks)} models: {chosen}"


def compare(
    fit_function: Callable[..., Any],
    data: Any,
    ranks: Iterable[Any],
    *,
    criteria: str | Sequence[str] = ("chull",),
    n_jobs: int | None = 1,
    n_folds: int = 10,
    n_splits: int = 20,
    **options: Any,
) -> Comparison:
    """Fit every rank of a grid, and let criteria choose among them.

    Parameters
    ----------
    fit_function : callable
        `parafac`, `tucker`, `sca`, or another with ``(data, rank, **options)``.
    data : array of shape (I_0, ..., I_N-1), or a list or dict of sets
    ranks : iterable of ints or of tuples
        For example ``itertools.product(range(1, 5), repeat=3)``. A tuple is skipped
        if one rank exceeds the product of the others, or its mode's size.
    criteria : sequence of str, default ("chull",)
        The first decides ``best_rank``. None chooses a ``degenerate`` fit, which the
        column "diverging" marks. A choice at the upper edge of the grid warns.

        - "chull": `chull` of ``n_parameters`` and ``net_fit_percent``.
        - "diffit": `diffit` of the same, for Tucker and SCA-T3.
        - "press": the lowest `cross_validate`, with the same folds for all.
        - "split_half": the best fit whose halves have a congruence of 0.95.
        - "core_consistency": the best CP fit with a core consistency of 80.
    n_jobs : int, default 1
    n_folds, n_splits : int
        For "press" and "split_half".
    **options
        For ``fit_function``. ``random_state`` also seeds the criteria, and ``verbose``
        shows one progress bar for the grid.

    Returns
    -------
    Comparison

    Examples
    --------
    >>> import itertools, tlextras as tlx
    >>> X = tlx.simulate.tucker((15, 14, 13), (3, 2, 2), noise=0.1, random_state=0).data
    >>> grid = itertools.product(range(1, 5), range(1, 4), range(1, 4))
    >>> tlx.selection.compare(tlx.tucker, X, grid, n_starts=1).best_rank
    (3, 2, 2)
    """
    check_fitter(fit_function, refused=())
    names = [
        _ALIASES.get(c, c)
        for c in ([criteria] if isinstance(criteria, str) else criteria)
    ]
    if not names or not set(names) <= set(CRITERIA):
        raise ValueError(f"criteria must list some of {CRITERIA}, but is {criteria!r}.")
    verbose = bool(options.pop("verbose", False))
    seed = draw_seeds(check_random_state(options.pop("random_state", None)), 1)[0]
    sample = Sample.of(data, fit_function, options.get("mask"))
    if {"press", "split_half"} & {*names} and options.pop("mask", None) is not None:
        data = sample.data()  # with NaN, which follows the data as they are split
    shape = _shape(sample)
    del sample  # it holds a copy of the data
    kept, skipped = _read_grid(ranks, shape)
    settings = (
        check_integer(n_folds, "n_folds", 2),
        check_integer(n_splits, "n_splits", 1),
    )
    fitters = [partial(fit_function, rank=rank, **options) for rank in kept]
    arguments = [(fitter, data, names, *settings, seed) for fitter in fitters]
    fits, rows = zip(
        *run_jobs(_judge, arguments, n_jobs, verbose, "model"), strict=True
    )
    columns = {"rank": tuple(kept)} | {
        name: tuple(row[name] for row in rows) for name in rows[0]
    }
    if all(columns["diverging"]):
        warn(
            "Every model diverges or lies in unobserved cells, so the choice is of no "
            "use. Try lower ranks, or follow the warnings of the fits.",
            DegeneracyWarning,
        )
    choices = {name: kept[_choose(name, columns, shape)] for name in names}
    _check_edges(choices, kept, shape, isinstance(fits[0], CPFit))
    return Comparison(
        tuple(kept), fits, FrozenDict(columns), FrozenDict(choices), tuple(skipped)
    )


def _shape(sample: Sample) -> tuple[int, ...]:
    """Return an array's shape, or the least rows, the variables and the sets."""
    if not sample.are_sets:
        return sample.blocks[0].shape
    return min(map(len, sample.blocks)), sample.blocks[0].shape[1], len(sample.blocks)


def _read_grid(ranks: Any, shape: tuple[int, ...]) -> tuple[list[Any], list[Any]]:
    if not is_sequence(ranks):
        raise TypeError(f"ranks must list the ranks to try, but is {ranks!r}.")
    kept: list[Any] = []
    skipped = []
    for rank in ranks:
        if is_integer(rank):
            rank = int(rank)
        elif is_sequence(rank):
            rank = tuple(
                r if r is None else check_integer(r, "A rank in ranks", 1) for r in rank
            )
            widths = [r or size for r, size in zip(rank, shape, strict=False)]
            limits = zip(rank, shape, strict=False)
            if any(r and (r > size or r * r > prod(widths)) for r, size in limits):
                skipped.append(rank)
                continue
        if rank not in kept:
            kept.append(rank)
    if not kept:
        raise ValueError(f"ranks leaves no model to fit to data of shape {shape}.")
    return kept, skipped


def _judge(
    fitter: Any, data: Any, names: list[str], n_folds: int, n_splits: int, seed: int
) -> tuple[Any, dict[str, Any]]:
    fit = call(fitter, data, seed)
    row = {
        name: getattr(fit, name)
        for name in ("n_parameters", "fit_percent", "net_fit_percent", "converged")
    }
    row["diverging"] = fit.degenerate
    if "press" in names:
        row["press"] = cross_validate(
            fitter, data, n_folds=n_folds, random_state=seed
        ).press
    if "split_half" in names:
        halves = split_half(fitter, data, n_splits=n_splits, random_state=seed)
        row |= {"congruence": halves.congruence, "stability": halves.stability}
    if "core_consistency" in names:
        if isinstance(fit, SCAFit):
            raise ValueError('"core_consistency" needs CP fits.')
        row["core_consistency"] = core_consistency(data, fit)
    return fit, row


def fit_column(columns: Mapping[str, Sequence[Any]]) -> str:
    """Name the percentage to judge by: the net one, if all have the same offsets."""
    if "net_fit_percent" not in columns:
        return "fit_percent"
    gross, net = (
        100 - np.array(columns[n]) for n in ("fit_percent", "net_fit_percent")
    )
    bases = gross[gross > 0] / net[gross > 0]
    same = np.allclose(bases, bases[:1], rtol=1e-3, atol=0)
    return "net_fit_percent" if same else "fit_percent"


def _check_edges(
    choices: Mapping[str, Any], ranks: list[Any], shape: tuple[int, ...], is_cp: bool
) -> None:
    """Warn of choices beyond which the grid has nothing, though the data have room."""
    widths = [_widths(r, shape) for r in ranks if isinstance(r, int | tuple)]
    if [len(each) for each in widths] != [len(shape)] * len(ranks):
        return  # a function of the user's has ranks of its own kind
    table = np.array(widths)
    room = is_cp | (table.max(0) < shape)
    room = room if any(map(is_sequence, ranks)) else np.full(len(shape), room.all())
    open_ended = (table.min(0) < table.max(0)) & room
    edges = [
        f"{name} chooses {rank}"
        for name, rank in choices.items()
        if (open_ended & (table[ranks.index(rank)] == table.max(0))).any()
    ]
    if edges:
        warn(
            f"{', '.join(edges)}, at the edge of the grid. A larger model may be "
            "better: add higher ranks."
        )


def _widths(rank: Any, shape: tuple[int, ...]) -> list[int]:
    if not is_sequence(rank):
        return [rank] * len(shape)
    return [r or size for r, size in zip(rank, shape, strict=False)]


def _choose(
    name: str, columns: dict[str, tuple[Any, ...]], shape: tuple[int, ...]
) -> int:
    """Return the index that a criterion chooses, and add its columns to the table."""
    fits, count = np.array(columns[fit_column(columns)]), len(columns["rank"])
    excluded = np.array(columns["diverging"]) & ~np.all(columns["diverging"])
    if name == "chull":
        hull = chull(columns["n_parameters"], fits, excluded=excluded)
        ratios = dict(zip(hull.hull, hull.scree_ratios, strict=True))
        columns["on_hull"] = tuple(at in ratios for at in range(count))
        columns["scree_ratio"] = tuple(ratios.get(at, 0.0) for at in range(count))
        return hull.best
    if name == "diffit":
        full = [_widths(rank, shape) for rank in columns["rank"]]
        found = diffit(full, fits, shape=shape, excluded=excluded)
        saliences = dict(zip(found.candidates, found.saliences, strict=True))
        columns["salience"] = tuple(saliences.get(at, 0.0) for at in range(count))
        return found.best
    if name == "press":
        return int(np.where(excluded, np.inf, columns["press"]).argmin())
    column, least = (
        ("congruence", _STABLE) if name == "split_half" else (name, _CONSISTENT)
    )
    values = np.where(excluded, -np.inf, columns[column])
    passed = values >= min(least, values.max())
    return int(np.where(passed, fits, -np.inf).argmax())
