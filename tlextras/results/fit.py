"""What the results of all models share."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from html import escape
from typing import Any, NoReturn, TypeVar

import numpy as np

from ..backend import Array, to_host
from ..data.cells import Cells
from ..data.labels import Labels
from ..exceptions import DegeneracyWarning, optional, warn
from .diagnostics.rivals import ALIKE, Rival
from .diagnostics.unobserved import Support
from .factors import is_identity_view

Key = TypeVar("Key")
Value = TypeVar("Value")
AnyFit = TypeVar("AnyFit", bound="Fit")
Labelled = dict[str, tuple[Any, Any]]
_EXACT = 1e-9  # share of the sum of squares below which a loss counts as none
_FLAGS = ("converged", "diverging", "unobserved")


class FrozenDict(Mapping[Key, Value]):
    """A dictionary that cannot be changed, but can be pickled."""

    def __init__(self, items: Mapping[Key, Value]) -> None:
        self._items = dict(items)

    def __getitem__(self, key: Key) -> Value:
        return self._items[key]

    def __iter__(self) -> Iterator[Key]:
        return iter(self._items)

    def __len__(self) -> int:
        return len(self._items)

    def __repr__(self) -> str:
        return repr(self._items)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Fit:
    """A fitted model. It cannot be changed.

    Attributes
    ----------
    loss : float
        The residual sum of squares over the observed cells, times any cell weights.
    ridge : float
        The argument.
    penalty, roughness : float
        What the ridge, the splines and any other penalties add to ``loss`` in the sum
        that is minimised; and the part of that which is the splines'.
    sum_of_squares : float
        That of the observed cells themselves.
    losses : tuple of float
        The lowest loss plus penalty of the winning run after each sweep. Under ADMM it
        is the loss of that sweep, which may rise.
    start_histories : tuple of tuples of float
        The same for every start. Starts that could not win were stopped early, and
        starts that found one minimum on compressed data go on as one.
    compressed_starts : tuple of int
        Which of the starts ran on one compressed tensor.
    rivals : tuple of Rival
        The other minima that were found within 0.1% of the loss, from the best down.
    converged : bool
        False if the run reached ``n_iter_max``, diverged, or was ended by rounding or
        by a ``callback``.
    diverging : bool
        Whether components were growing without bound.
    unobserved : bool
        Whether part of the model rests on cells that were not observed.
    cautions : tuple of str
        Which levels or rows those are, which rows of sets were nearly empty, which
        offsets are arbitrary, and whether precision ended the fit.
    labels : Labels
        The names and levels of the modes, as far as the input had them.
    mask : boolean tensor of the shape of the data, or None if none was missing
        The cells that the fit saw. For SCA, a tuple with one for each set.
    mask_lost : bool
        True if cells were missing, but a file of format 1 did not keep which.
    storage : {"memory", "blocks", "sparse", "observed"}
        How the data were read. For large data in blocks, ``mask`` is a Dask array.
        For a table too large to be an array, it too lists only the observed cells.
    """

    loss: float
    ridge: float = 0.0
    penalty: float = 0.0
    roughness: float = 0.0
    sum_of_squares: float
    losses: tuple[float, ...]
    start_histories: tuple[tuple[float, ...], ...]
    compressed_starts: tuple[int, ...] = ()
    rivals: tuple[Rival, ...] = ()
    converged: bool
    diverging: bool = False
    unobserved: bool = False
    cautions: tuple[str, ...] = ()
    labels: Labels
    mask: Any = None
    mask_lost: bool = False
    storage: str = "memory"
    _LOSS = "loss"  # as the summary names it

    @property
    def fit_percent(self) -> float:
        """The explained share of the data: 100 (1 - loss / sum_of_squares)."""
        return 100 * (1 - self.loss / self.sum_of_squares)

    @property
    def net_fit_percent(self) -> float:
        """The explained share of what offsets alone leave. Without any, the same."""
        return 100 * (1 - self.loss / self._base())

    @property
    def shrinkage(self) -> float:
        """The share by which the penalties have shrunk the model in the observed cells.

        Without its offsets, the model would fit best times 1 / (1 - shrinkage).
        """
        # At a minimum, <data, model> is the model's sum of squares plus the penalty.
        product = self._base() - self.loss - self.penalty
        return self.penalty and self.penalty / max(product, self.penalty)

    @property
    def degenerate(self) -> bool:
        """Whether the fit is ``diverging`` or ``unobserved``, and not to be read."""
        return self.diverging or self.unobserved

    @property
    def start_losses(self) -> tuple[float, ...]:
        """The last loss of each start."""
        return tuple(losses[-1] for losses in self.start_histories)

    @property
    def n_iter(self) -> int:
        """The number of sweeps of the winning run."""
        return len(self.losses)

    @property
    def n_best_starts(self) -> int:
        """The number of starts that ended within a relative 1e-5 of the best one.

        They got there independently. What a search copies counts for one start, and so
        do all ``compressed_starts``, which share what their compression has lost.
        """
        best, shared = self._best_starts(), {*self.compressed_starts}
        return len(best - shared) + bool(best & shared)

    def _best_starts(self) -> set[int]:
        total, losses = np.fmin(self._base(), self.sum_of_squares), self.start_losses
        limit = min(losses) * (1 + 1e-5) + 1e-12 * total
        return {at for at, loss in enumerate(losses) if loss <= limit}

    def to_xarray(self) -> Any:
        r"""Return the arrays of this fit as an ``xarray.Dataset``, with their labels.

        Its attributes tell how the fit went. A degenerate one has a ``warning``.
        ``[name].to_pandas()`` makes a table of any of them. A stacked mode keeps its
        ``MultiIndex``.

        For SCA, ``time_courses`` are the scores on the components of the variables,
        :math:`A_k \sum_r c_{kr} G_r`. ``component_variances``,
        ``component_covariances`` and ``component_correlations`` are theirs in each set.
        The dimensions are always "row", "variable" and "set", and the names of the
        input are coordinates on them.

        Examples
        --------
        >>> import numpy as np, tlextras as tlx
        >>> fit = tlx.parafac(np.arange(24.0).reshape(2, 3, 4), 1)
        >>> fit.to_xarray()["factor_mode_2"].dims
        ('mode_2', 'component')
        """
        variables, coordinates = self._labelled()
        attributes = {
            "model": self._title(),
            "fit_percent": self.fit_percent,
            "net_fit_percent": self.net_fit_percent,
            "loss": self.loss,
            **({"ridge": self.ridge, "penalty": self.penalty} if self.penalty else {}),
            # NetCDF has no booleans.
            **{name: int(getattr(self, name)) for name in _FLAGS},
            **dict(self._notes()),
        }
        arrays = {n: (dims, _own_copy(a)) for n, (dims, a) in variables.items()}
        given = {n: each for n, each in coordinates.items() if each[1] is not None}
        taken, dims, renamed = {*variables, *given, *self.sizes()}, self._dims(), {}
        for mode, name, values in self.labels.coords:
            renamed[mode, name] = name + "_label" * (name in taken)
            given[renamed[mode, name]] = (dims[mode], values)
        stacked = {
            dims[m]: [renamed[m, n] for n in names] for m, names in self.labels.stacked
        }
        return as_dataset(arrays, given, attributes, stacked)

    def sizes(self) -> dict[str, int]:
        """Return the length of each dimension of `to_xarray`."""
        sizes: dict[str, int] = {}
        variables, coordinates = self._labelled()
        for name, (dims, array) in (variables | coordinates).items():
            dims = [dims] if isinstance(dims, str) else dims
            if array is not None and tuple(array.shape) != tuple(
                sizes.setdefault(dim, size)
                for dim, size in zip(dims, array.shape, strict=True)
            ):
                raise ValueError(f"The shape of {name} does not suit the other arrays.")
        return sizes

    def _labelled(self) -> tuple[Labelled, Labelled]:
        """Return the variables and the coordinates, each as (dimensions, array)."""
        raise NotImplementedError

    def _shapes(self) -> list[tuple[int, ...]]:
        """Return the shape of the array that was fitted, or that of each set."""
        raise NotImplementedError

    def _dims(self) -> list[str]:
        """Return the dimension of each mode in `to_xarray`."""
        raise NotImplementedError

    def _how_to_take_apart(self) -> str | None:
        """Return advice for what needs one model, if this fit consists of several."""
        return None

    def _base(self) -> float:
        """Return the loss of a model without components."""
        return self.sum_of_squares

    def _term_percents(self) -> Array:
        """Return ``fit_per_term`` on the host."""
        raise NotImplementedError

    def _support(self) -> Iterator[Support]:
        """Yield, mode by mode, how much of each component the fit has seen."""
        raise NotImplementedError

    def _notes(self) -> list[tuple[str, str]]:
        """Return what whoever reads the components must know."""
        text = " ".join([*[caution(self)] * self.degenerate, *self.cautions])
        return [("warning", text)] * bool(text)

    def _title(self) -> str:
        raise NotImplementedError

    def _details(self) -> list[tuple[str, str]]:
        raise NotImplementedError

    def _ending(self) -> str:
        ending = "converged" if self.converged else "not converged"
        ending = "DIVERGING" if self.diverging else ending
        return f"{ending} after {self.n_iter} sweep{'s' * (self.n_iter != 1)}"

    def _shares(self) -> str:
        whole = f"{self.fit_percent:.4f}%"
        if self._base() != self.sum_of_squares and np.isfinite(self._base()):
            return f"{self.net_fit_percent:.4f}% beyond the offsets, {whole} in all"
        return whole

    def _summary(self) -> list[tuple[str, str]]:
        penalties = []
        if self.ridge:
            text = (
                f"{self.ridge:g} (penalty {self.penalty - self.roughness:.7g}), which"
            )
            text += " with the roughness" if self.roughness else ""
            text += f" shrinks the components by {100 * self.shrinkage:.2g}%"
            penalties.append(("ridge", text))
        elif self.penalty > self.roughness:
            penalties.append(("penalty", f"{self.penalty - self.roughness:.7g}"))
        if self.roughness:
            penalties.append(("roughness", f"{self.roughness:.7g}"))
        return [
            ("fit", f"{self._shares()} ({self._LOSS} {self.loss:.7g})"),
            *penalties,
            ("run", self._ending()),
            ("starts", self._agreement()),
            *self._rivalry(),
            *self._details(),
            *self._notes(),
        ]

    def _agreement(self) -> str:
        count, n_agreeing = len(self.start_losses), len(self._best_starts())
        text = f"{self.n_best_starts} of {count} reached the best loss"
        if more := n_agreeing - self.n_best_starts:
            text += f", and {more} more on the same compressed tensor"
        if n_agreeing < count and self._is_exact():
            return f"the search ended at an exact fit, when {text}"
        if self.rivals and 2 * n_agreeing < count:
            return f"{text}; they disagree, so more starts may find a lower one"
        return text

    def _is_exact(self) -> bool:
        """Tell whether the loss is negligible, also beside all but the largest term."""
        others = np.sort(self._term_percents(), axis=None)[:-1].sum() / 100 or 1
        shares = self.loss / self._base(), self.loss / self.sum_of_squares / others
        return not self.cautions and shares[0] <= _EXACT and shares[1] <= 1e3 * _EXACT

    def _rivalry(self) -> list[tuple[str, str]]:
        if not (unlike := [each for each in self.rivals if each.congruence < ALIKE]):
            return []
        first = unlike[0]
        text = (
            f"another solution fits about as well ({first.fit_percent:.4f}%) but would "
            f"be read differently (congruence {first.congruence:.2f})"
        )
        others = f", as would {len(unlike) - 1} more" * (len(unlike) > 1)
        return [("rivals", text + others)]

    def __getitem__(self, index: Any) -> NoReturn:
        # Unpacking ends here too. With `__iter__`, other libraries would see a list.
        kind = type(self).__name__
        raise TypeError(f"A {kind} cannot be unpacked or indexed. {self._its_parts()}")

    def _its_parts(self) -> str:
        """Say where the arrays are, to one who expected a tuple of TensorLy's."""
        return self._how_to_take_apart() or ""

    def __repr__(self) -> str:
        lines = (f"  {name:<13} {text}" for name, text in self._summary())
        return "\n".join([self._title(), *lines])

    def _repr_html_(self) -> str:
        left = 'style="text-align: left"'
        rows = "".join(
            f"<tr><th {left}>{escape(name)}</th><td {left}>{escape(text)}</td></tr>"
            for name, text in self._summary()
        )
        return f"<table><caption {left}>{escape(self._title())}</caption>{rows}</table>"


def _own_copy(array: Any) -> Array:
    return array if is_identity_view(array) else np.array(to_host(array))


def check_fit(fit: Any) -> None:
    """Refuse what is no result of this package, or one with several models."""
    if not isinstance(fit, Fit):
        raise TypeError(
            f"fit must be a result of tlextras, but is a {type(fit).__name__}."
        )
    if advice := fit._how_to_take_apart():
        raise TypeError(f"This needs one model, but fit consists of several. {advice}")


def check_cells_known(fit: Fit, data: Sequence[Cells]) -> None:
    """Warn if neither a fit nor its data can tell which cells were missing."""
    if fit.mask_lost and all(cells.read().is_complete for cells in data):
        warn(
            "fit is from a file of format 1, which did not keep its mask, so all cells "
            "count. Put NaN in those that were missing."
        )


def caution(fit: Fit) -> str:
    """Say why a degenerate fit should not be interpreted."""
    cause = "diverge" if fit.diverging else "lie partly in unobserved cells"
    return f"The components {cause}, so they should not be interpreted."


def warn_if_degenerate(fit: Fit) -> None:
    """Warn whoever goes on to work with the components of a degenerate fit."""
    if fit.degenerate:
        warn(f"{caution(fit)} See the warning of the fit.", DegeneracyWarning)


def explained_percents(losses: Array, totals: Array) -> Array:
    """Return 100 (1 - losses / totals), and zero where there is nothing to explain."""
    shares = losses / np.where(totals > 0, totals, 1)
    return np.where(totals > 0, 100 * (1 - shares), 0.0)


def largest_terms(percents: Array, count: int = 4) -> str:
    """List the largest entries of a host array of percentages, with their indices."""
    order = np.argsort(-percents, axis=None, kind="stable")[:count]
    indices = np.transpose(np.unravel_index(order, percents.shape)).tolist()
    listed = (f"{tuple(i) if i[1:] else i[0]}: {percents[*i]:.1f}%" for i in indices)
    overlap = "; the terms overlap, and add up to more than the fit"
    return ", ".join(listed) + overlap * bool(percents.sum() > 101)


def as_dataset(
    variables: dict, coordinates: dict, attributes: dict, stacked: dict[str, list[str]]
) -> Any:
    """Return a dataset, with a ``MultiIndex`` of some coordinates for ``stacked``."""
    kind = optional("xarray", "tables").Dataset
    if stacked or any("/" in name for name in {*variables, *coordinates}):
        from .dataset import ExportableDataset as kind
    coordinates = {
        name: each for name, each in coordinates.items() if name not in stacked
    }
    return kind(variables, coordinates, attributes).set_index(stacked)
