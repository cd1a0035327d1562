"""Fit a grid of ranks, and judge it by several criteria in one table."""

import inspect
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial, reduce
from math import prod
from typing import Any

import numpy as np

from ..backend import Array
from ..data.checks import (
    check_integer,
    check_number,
    check_random_state,
    is_integer,
    is_sequence,
)
from ..decomposition import CPFit, MixedFit, TensorFit
from ..exceptions import DegeneracyWarning, optional, warn
from ..metrics import core_consistency
from ..results.fit import FrozenDict
from .jobs import call, check_fitter, draw_seeds, run_jobs
from .sample import Sample, shape_of
from .scree import chull, diffit
from .similarity import similarities
from .validation import cross_validate, split_half

CRITERIA = (
    "chull",
    "diffit",
    "press",
    "split_half",
    "thresholds",
    "core_consistency",
    "similarity",
)
_ALIASES = {"cv": "press", "cross_validate": "press", "cross_validation": "press"}
_STABLE, _CONSISTENT = 0.95, 80  # the least congruence and core consistency accepted
_SLACK = 1.01  # times the lowest PRESS, within which a simpler model is preferred


@dataclass(frozen=True)
class Grid:
    """The ``entries`` that suit data of some ``shape``, and those that do not.

    For sets, the shape is the least rows, the variables and the sets.
    """

    entries: list[Any]
    skipped: list[Any]
    shape: tuple[int, ...]

    @classmethod
    def of(cls, ranks: Any, shape: tuple[int, ...]) -> "Grid":
        """Check the ``ranks`` argument."""
        if not is_sequence(ranks):
            raise TypeError(f"ranks must list the ranks to try, but is {ranks!r}.")
        grid = cls([], [], shape)
        for given in ranks:
            entry = dict(given) if isinstance(given, Mapping) else {"rank": given}
            if "rank" in entry:
                entry["rank"] = _plain(entry["rank"])
            redundant = _is_redundant(entry.get("rank"), shape)
            listed = grid.skipped if redundant else grid.entries
            entry = entry if isinstance(given, Mapping) else entry["rank"]
            # Keywords may hold arrays, which cannot be compared.
            if isinstance(entry, dict) or entry not in grid.entries:
                listed.append(entry)
        if not grid.entries:
            raise ValueError(f"ranks leaves no model to fit to data of shape {shape}.")
        return grid

    def keywords(self) -> list[dict[str, Any]]:
        """Return those of each entry."""
        return [e if isinstance(e, dict) else {"rank": e} for e in self.entries]

    def columns(self, function: Any, options: Mapping[str, Any]) -> dict[str, tuple]:
        """Return each keyword's values. Where an entry has none, the default holds."""
        try:
            known = inspect.signature(function).parameters.values()
            defaults = {p.name: p.default for p in known if p.default is not p.empty}
        except (TypeError, ValueError):
            defaults = {}
        listed, defaults = self.keywords(), defaults | dict(options)
        names = dict.fromkeys(["rank", *(name for each in listed for name in each)])
        return {n: tuple(e.get(n, defaults.get(n)) for e in listed) for n in names}

    def widths(self, rank: Any) -> list[int]:
        """Return the number of components in each mode."""
        if not is_sequence(rank):
            return [rank] * len(self.shape)
        return [r or size for r, size in zip(rank, self.shape, strict=False)]

    def is_at_edge(self, at: int, ranks: Sequence[Any], is_cp: bool) -> bool:
        """Tell whether a model had no higher rank tried, though the data have room."""
        kinds = [text_of({**each, "rank": None}) for each in self.keywords()]
        own = [r for r, kind in zip(ranks, kinds, strict=True) if kind == kinds[at]]
        widths = [self.widths(r) for r in own if isinstance(r, int | tuple)]
        if [len(each) for each in widths] != [len(self.shape)] * len(own):
            return False  # a function of the user's has ranks of its own kind
        table = np.array(widths)
        room = is_cp | (table.max(0) < self.shape)
        room = room if any(map(is_sequence, own)) else np.full(len(room), room.all())
        open_ended = (table.min(0) < table.max(0)) & room
        return bool((open_ended & (self.widths(ranks[at]) == table.max(0))).any())

    def check_edges(
        self, chosen: Mapping[str, int], columns: Mapping[str, Any], is_cp: bool
    ) -> None:
        """Warn of choices beyond which the grid has nothing."""
        ranks = columns["rank"]
        counts = columns.get("n_clusters", [0] * len(ranks))
        is_open = min(counts) < max(counts) < self.shape[-1]
        far = {
            name: at
            for name, at in chosen.items()
            if self.is_at_edge(at, ranks, is_cp)
            or (is_open and counts[at] == max(counts))
        }
        edges = [f"{name} chooses {self.entries[at]}" for name, at in far.items()]
        if edges:
            warn(
                f"{', '.join(edges)}, at the edge of the grid. A larger model may be "
                "better: add higher ranks" + " or more clusters" * is_open + "."
            )


def _plain(rank: Any) -> Any:
    if is_sequence(rank):
        what = "A rank in ranks"
        return tuple(r if r is None else check_integer(r, what, 1) for r in rank)
    return int(rank) if is_integer(rank) else rank


def _is_redundant(rank: Any, shape: tuple[int, ...]) -> bool:
    pairs = [*zip(rank, shape, strict=False)] if isinstance(rank, tuple) else []
    cells = prod(r or size for r, size in pairs)
    return any(r and (r > size or r * r > cells) for r, size in pairs)


def text_of(entry: Any) -> str:
    """Write an entry briefly, as a figure names it."""
    if not isinstance(entry, dict):
        return str(entry).replace(" ", "").replace("'", "")
    bare = [text_of(entry[name]) for name in ("model", "rank") if name in entry]
    rest = {name: each for name, each in entry.items() if name not in ("model", "rank")}
    named = (f"{name}={text_of([each])[1:-1]}" for name, each in rest.items())
    return " ".join([*bare, *named])


@dataclass(frozen=True, repr=False)
class Comparison:
    """The result of `compare`.

    Attributes
    ----------
    ranks, fits : tuples with an entry per model
        A model that was given as a dict of keywords stands as that dict.
    columns : mapping
        ``{name: a value per model}``: the table of `to_frame`.
    choices : mapping
        ``{criterion: the rank that it chooses}``.
    skipped : tuple
        The ranks that were redundant, or too large for the data.
    limits : mapping
        ``{column: the limit that a criterion put on it}``.
    """

    ranks: tuple[Any, ...]
    fits: tuple[Any, ...]
    columns: Mapping[str, tuple[Any, ...]]
    choices: Mapping[str, Any]
    skipped: tuple[Any, ...]
    limits: Mapping[str, float] = field(default_factory=lambda: FrozenDict({}))

    @property
    def best_rank(self) -> Any:
        """The rank that the first criterion chooses."""
        return next(iter(self.choices.values()))

    @property
    def best_index(self) -> int:
        """Its row in the table."""
        same = [at for at, each in enumerate(self.ranks) if each is self.best_rank]
        return same[0] if same else self.ranks.index(self.best_rank)

    @property
    def best_fit(self) -> Any:
        """The fit of that rank."""
        return self.fits[self.best_index]

    def to_frame(self) -> Any:
        """Return a ``pandas.DataFrame`` with a row per model."""
        return optional("pandas", "tables").DataFrame(dict(self.columns))

    def __repr__(self) -> str:
        chosen = ", ".join(f"{n} chooses {rank}" for n, rank in self.choices.items())
        return f"Comparison of {len(self.ranks)} models: {chosen}"


def compare(
    fit_function: Callable[..., Any],
    data: Any,
    ranks: Iterable[Any],
    *,
    criteria: str | Sequence[str] = ("chull",),
    n_jobs: int | None = 1,
    n_folds: int = 10,
    hold_out: Any = None,
    n_splits: int = 20,
    max_press: float | None = None,
    max_stability: float = 0.1,
    **options: Any,
) -> Comparison:
    """Fit every model of a grid, and let criteria choose among them.

    Parameters
    ----------
    fit_function : callable
        `parafac`, `tucker`, `sca`, `mixed_parafac`, `poisson_parafac`, or another
        with ``(data, rank, **options)``.
    data : array of shape (I_0, ..., I_N-1), or a list or dict of sets
    ranks : iterable of ints, of tuples, or of dicts of keywords
        For example ``itertools.product(range(1, 5), repeat=3)``. A tuple is skipped
        if one rank exceeds the product of the others, or its mode's size. A dict, such
        as ``{"model": "ind", "rank": 3}`` or ``{"rank": 2, "offsets": [1]}``, overrides
        ``options``, and each of its keywords becomes a column of the table. For
        `clusterwise_sca`, give dicts with "rank" and "n_clusters".
    criteria : sequence of str, default ("chull",)
        The first decides ``best_rank``. None chooses a ``degenerate`` fit, which the
        column "diverging" marks. A choice at the upper edge of the grid warns.

        - "chull": `chull` of ``n_parameters`` and ``net_fit_percent``, or the
          ``log_likelihood`` of mixed fits. For clusterwise SCA
          it first chooses the number of clusters, by the mean fit over the ranks,
          and then the rank. It cannot choose the fewest clusters that were tried.
        - "diffit": `diffit` of the same, for Tucker and SCA-T3.
        - "press": the lowest `cross_validate`, with the same folds for all. For Poisson
          fits that is the held-out deviance.
        - "split_half": the best fit whose halves have a congruence of 0.95.
        - "thresholds": the model with the fewest parameters whose PRESS and split-half
          stability are within the two limits below (Stegeman, 2017, section 3.5).
        - "core_consistency": the best CP fit with a core consistency of 80.
        - "similarity": the best CP fit whose random starts have a median congruence of
          0.95 with the best solution (Williams et al. 2018). Each of ten is fitted by
          itself, to the end. The column "similarities" has them all.
    n_jobs : int, default 1
    n_folds, n_splits : int
        For "press", "split_half" and "thresholds".
    hold_out : a mode or a sequence of modes, optional
        As for `cross_validate`.
    max_press : float, optional
        By default 1% above the lowest PRESS of the stable models.
    max_stability : float, default 0.1
        It is in the unit of the loadings. The default suits SCA with ``scale=True``.
    **options
        For ``fit_function``. ``random_state`` also seeds the criteria, and ``verbose``
        shows one progress bar for the grid.

    Returns
    -------
    Comparison

    See Also
    --------
    cross_validate, split_half : Judge one model.
    tlextras.plot.selection : Draw the comparison.

    Examples
    --------
    >>> import itertools, tlextras as tlx
    >>> X = tlx.simulate.tucker((15, 14, 13), (3, 2, 2), noise=0.1, random_state=0).data
    >>> grid = itertools.product(range(1, 5), range(1, 4), range(1, 4))
    >>> tlx.selection.compare(tlx.tucker, X, grid, n_starts=1).best_rank
    (3, 2, 2)
    """
    check_fitter(fit_function, refused=())
    given = [criteria] if isinstance(criteria, str) else criteria
    names = [_ALIASES.get(name, name) for name in given]
    if not names or not set(names) <= set(CRITERIA):
        raise ValueError(f"criteria must list some of {CRITERIA}, but is {criteria!r}.")
    verbose = bool(options.pop("verbose", False))
    seed = draw_seeds(check_random_state(options.pop("random_state", None)), 1)[0]
    press = None if max_press is None else check_number(max_press, "max_press", 0)
    max_stability = check_number(max_stability, "max_stability", 0)
    wanted = {*names, *("press", "split_half") * ("thresholds" in names)}
    grid = Grid.of(ranks, shape_of(data, fit_function))
    if {"press", "split_half"} & wanted and options.get("mask") is not None:
        # NaN follows the data as they are split.
        data = Sample.of(data, fit_function, options.pop("mask")).data()
    n_folds = check_integer(n_folds, "n_folds", 2)
    settings = n_folds, hold_out, check_integer(n_splits, "n_splits", 1)
    fitters = [partial(fit_function, **options | each) for each in grid.keywords()]
    arguments = [(fitter, data, wanted, *settings, seed) for fitter in fitters]
    judged = run_jobs(_judge, arguments, n_jobs, verbose, "model")
    fits, rows = zip(*judged, strict=True)
    columns = grid.columns(fit_function, options) | {
        name: tuple(row[name] for row in rows) for name in rows[0]
    }
    _check_comparable(fits, columns, names)
    limits = _limits(names, columns, press, max_stability)
    chosen = {name: _choose(name, columns, grid, limits) for name in names}
    grid.check_edges(chosen, columns, isinstance(fits[0], CPFit))
    choices = FrozenDict({name: grid.entries[at] for name, at in chosen.items()})
    entries, skipped = tuple(grid.entries), tuple(grid.skipped)
    return Comparison(entries, fits, FrozenDict(columns), choices, skipped, limits)


def _check_comparable(fits: Any, columns: Mapping[str, Any], names: list[str]) -> None:
    if all(columns["diverging"]):
        warn(
            "Every model diverges or lies in unobserved cells, so the choice is of no "
            "use. Try lower ranks, or follow the warnings of the fits.",
            DegeneracyWarning,
        )
    totals = [fit.sum_of_squares for fit in fits]
    if not np.allclose(totals, totals[0], rtol=0.01, atol=0):
        warn(
            "The models have different sums of squares to explain, so their fit and "
            "PRESS cannot be compared. Centre, scale and weigh the data alike for all."
        )
    if len({fit.ridge for fit in fits}) > 1 and {"chull", "diffit"} & {*names}:
        warn(
            "A ridge lowers the fit but not the number of parameters, so chull and "
            'diffit always prefer the least. Choose among ridges by "press".'
        )


def _judge(
    fitter: Any,
    data: Any,
    names: set[str],
    n_folds: int,
    hold_out: Any,
    n_splits: int,
    seed: int,
) -> tuple[Any, dict[str, Any]]:
    fit = call(fitter, data, seed)
    fields = "n_parameters", "fit_percent", "net_fit_percent", "converged"
    row = {name: getattr(fit, name) for name in fields}
    row["diverging"] = fit.degenerate
    if isinstance(fit, MixedFit):
        row["log_likelihood"] = fit.log_likelihood
    if "press" in names:
        validated = cross_validate(
            fitter, data, n_folds=n_folds, hold_out=hold_out, random_state=seed
        )
        row["press"] = validated.press
    if "split_half" in names:
        halves = split_half(fitter, data, n_splits=n_splits, random_state=seed)
        row |= {"congruence": halves.congruence, "stability": halves.stability}
    if "core_consistency" in names:
        if not isinstance(fit, TensorFit):
            raise ValueError('"core_consistency" needs CP fits.')
        row["core_consistency"] = core_consistency(data, fit)
    if "similarity" in names:
        row["similarities"] = similarities(fitter, data, fit, seed)
        row["similarity"] = float(np.median(row["similarities"]))
    return fit, row


def fit_column(columns: Mapping[str, Sequence[Any]]) -> str:
    """Name the fit to judge by: the net percentage, if all have the same offsets."""
    if "log_likelihood" in columns:
        return "log_likelihood"
    if "net_fit_percent" not in columns:
        return "fit_percent"
    gross = 100 - np.array(columns["fit_percent"])
    net = 100 - np.array(columns["net_fit_percent"])
    bases = gross[gross > 0] / net[gross > 0]
    same = np.allclose(bases, bases[:1], rtol=1e-3, atol=0)
    return "net_fit_percent" if same else "fit_percent"


def _excluded(columns: Mapping[str, Any]) -> Array:
    """Flag the models that diverge, unless all do."""
    return np.array(columns["diverging"]) & ~np.all(columns["diverging"])


def _limits(
    names: list[str], columns: Mapping[str, Any], press: float | None, stability: float
) -> FrozenDict[str, float]:
    """Return the limits of the criteria that have any, by the column that they bind."""
    limits: dict[str, float] = {}
    if "thresholds" in names:
        if press is None:
            own = np.where(_excluded(columns), np.inf, columns["stability"])
            is_stable = own <= max(stability, own.min())
            press = _SLACK * float(np.array(columns["press"])[is_stable].min())
        limits |= {"press": press, "stability": stability}
    if "split_half" in names:
        limits["congruence"] = _STABLE
    if "core_consistency" in names:
        limits["core_consistency"] = _CONSISTENT
    if "similarity" in names:
        limits["similarity"] = _STABLE
    return FrozenDict(limits)


def _choose(
    name: str, columns: dict[str, tuple[Any, ...]], grid: Grid, limits: Any
) -> int:
    """Return the index that a criterion chooses, and add its columns to the table."""
    fits, count = np.array(columns[fit_column(columns)]), len(columns["rank"])
    excluded = _excluded(columns)
    if name == "chull":
        rows = _of_best_cluster_count(columns, fits)
        sizes = np.array(columns["n_parameters"])[rows]
        if len(rows) == 1 < count:
            return int(rows[0])
        hull = chull(sizes, fits[rows], excluded=excluded[rows] & ~excluded[rows].all())
        ratios = dict(zip(rows[[*hull.hull]], hull.scree_ratios, strict=True))
        columns["on_hull"] = tuple(at in ratios for at in range(count))
        columns["scree_ratio"] = tuple(ratios.get(at, 0.0) for at in range(count))
        return int(rows[hull.best])
    if name == "diffit":
        full = [*map(grid.widths, columns["rank"])]
        found = diffit(full, fits, shape=grid.shape, excluded=excluded)
        saliences = dict(zip(found.candidates, found.saliences, strict=True))
        columns["salience"] = tuple(saliences.get(at, 0.0) for at in range(count))
        return found.best
    if name == "press":
        return int(np.where(excluded, np.inf, columns["press"]).argmin())
    if name == "thresholds":
        return _simplest_within(columns, excluded, limits["press"], limits["stability"])
    column = "congruence" if name == "split_half" else name
    values = np.where(excluded, -np.inf, columns[column])
    passed = values >= min(limits[column], values.max())
    return int(np.where(passed, fits, -np.inf).argmax())


def _of_best_cluster_count(columns: dict[str, tuple[Any, ...]], fits: Array) -> Array:
    """Return the models with the best number of clusters, and add its scree ratios.

    A component costs a score for each row, and a cluster only its loadings, so no one
    hull can weigh the two. De Roover et al. (2012) therefore choose them in turn.
    """
    counts = np.array(columns.get("n_clusters", [0] * len(fits)))
    tried = np.unique(counts)
    if len(tried) == 1:
        return np.arange(len(fits))
    ranks = np.array(columns["rank"])
    shared = np.isin(ranks, reduce(np.intersect1d, (ranks[counts == c] for c in tried)))
    if not shared.any():
        raise ValueError(
            "To choose the number of clusters, chull needs a rank that is tried with "
            "each of them."
        )
    hull = chull(tried, [fits[shared & (counts == c)].mean() for c in tried])
    ratios = dict(zip(tried[[*hull.hull]], hull.scree_ratios, strict=True))
    columns["cluster_scree_ratio"] = tuple(ratios.get(c, 0.0) for c in counts)
    return np.flatnonzero(counts == tried[hull.best])


def _simplest_within(
    columns: dict[str, tuple[Any, ...]],
    excluded: Any,
    max_press: float,
    max_stability: float,
) -> int:
    press, stability = (
        np.where(excluded, np.inf, columns[name]) for name in ("press", "stability")
    )
    within = (press <= max_press) & (stability <= max_stability)
    columns["within_thresholds"] = tuple(within.tolist())
    if within.any():
        return int(np.lexsort((press, columns["n_parameters"], ~within))[0])
    warn(
        f"No model has both a PRESS within {max_press:.6g} and a stability within "
        f"{max_stability:g}, so the nearest is chosen. Set max_press and max_stability "
        "from the table."
    )
    ratios = press / (max_press or 1e-300), stability / (max_stability or 1e-300)
    excess = np.maximum(*ratios)
    return int(excess.argmin())
