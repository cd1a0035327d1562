"""Fit a grid of ranks, and judge it by several criteria in one table."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from math import prod
from typing import Any

import numpy as np

from ..data.checks import check_integer, check_random_state, is_integer, is_sequence
from ..decomposition import SCAFit
from ..decomposition._result import FrozenDict
from ..exceptions import optional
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
        The first decides ``best_rank``.

        - "chull": `chull` of ``n_parameters`` and ``fit_percent``.
        - "diffit": `diffit`, for Tucker and SCA-T3.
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
    shape = _shape(data)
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
    choices = {name: kept[_choose(name, columns, shape)] for name in names}
    return Comparison(
        tuple(kept), fits, FrozenDict(columns), FrozenDict(choices), tuple(skipped)
    )


def _shape(data: Any) -> tuple[int, ...]:
    """Return an array's shape, or the least rows, the variables and the sets."""
    sample = Sample.of(data)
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
        for name in ("n_parameters", "fit_percent", "converged")
    }
    if "press" in names:
        row["press"] = cross_validate(
            fitter, data, n_folds=n_folds, random_state=seed
        ).press
    if "split_half" in names:
        halves = split_half(fitter, data, n_splits=n_splits, random_state=seed)
        row |= {"congruence": halves.congruence, "stability": halves.stability}
    if "core_consistency" in names:
        if isinstance(fit, SCAFit) or fitter.keywords.get("mask") is not None:
            raise ValueError(
                '"core_consistency" needs CP fits, with NaN in place of a mask.'
            )
        row["core_consistency"] = core_consistency(data, fit)
    return fit, row


def _choose(
    name: str, columns: dict[str, tuple[Any, ...]], shape: tuple[int, ...]
) -> int:
    """Return the index that a criterion chooses, and add its columns to the table."""
    fits, count = np.array(columns["fit_percent"]), len(columns["rank"])
    if name == "chull":
        hull = chull(columns["n_parameters"], fits)
        ratios = dict(zip(hull.hull, hull.scree_ratios, strict=True))
        columns["on_hull"] = tuple(at in ratios for at in range(count))
        columns["scree_ratio"] = tuple(ratios.get(at, 0.0) for at in range(count))
        return hull.best
    if name == "diffit":
        full = [
            [r or size for r, size in zip(rank, shape, strict=False)]
            if is_sequence(rank)
            else [rank] * len(shape)
            for rank in columns["rank"]
        ]
        found = diffit(full, fits, shape=shape)
        saliences = dict(zip(found.candidates, found.saliences, strict=True))
        columns["salience"] = tuple(saliences.get(at, 0.0) for at in range(count))
        return found.best
    if name == "press":
        return int(np.argmin(columns["press"]))
    column, least = (
        ("congruence", _STABLE) if name == "split_half" else (name, _CONSISTENT)
    )
    values = np.array(columns[column])
    passed = values >= min(least, values.max())
    return int(np.where(passed, fits, -np.inf).argmax())
