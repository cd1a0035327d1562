"""The results of `parafac` and `tucker`."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any

import numpy as np
from tensorly.cp_tensor import CPTensor
from tensorly.tucker_tensor import TuckerTensor

from ...backend import Array, Placement, Tensor, on_host, to_host
from ...constraints import Constraint, NonNegative, Spline
from ...data.cells import arranged_like, read_cells
from ...data.checks import some_of
from ..fit import Fit, Labelled, largest_terms
from .counting import count_parameters
from .scoring import design_of, score_rows


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class TensorFit(Fit):
    """What a CP and a Tucker fit share.

    Attributes
    ----------
    factors : tuple of tensors of shape (I_n, R_n)
    offsets : mapping
        ``{term: tensor}``, with one axis per mode of the term. Later terms are
        centred against earlier ones.
    offsets_identified : bool
        False where the offsets and the means of the components can trade off. The
        means are then as small as the constraints allow.
    constraints : mapping
        ``{mode: constraint}``, with the times and ``n_knots`` that were used.
    """

    factors: tuple[Tensor, ...]
    offsets: Mapping[tuple[int, ...], Tensor]
    offsets_identified: bool
    constraints: Mapping[int, Constraint]

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the data."""
        return tuple(len(factor) for factor in self.factors)

    @property
    def placement(self) -> Placement:
        """The backend, precision and device of this fit's arrays."""
        return Placement.of(self.factors[0])

    @property
    def fit_per_term(self) -> Tensor:
        """The sum of squares of each term, in percent of the data's.

        It has the shape of the core, or of the weights. For complete data,
        orthogonal factors and no offsets, the percentages add up to ``fit_percent``.
        """
        return self.placement.put(self._term_percents())

    def arrays(self) -> tuple[Array, list[Array]]:
        """Return float64 NumPy copies of the weights or core, and of the factors."""
        factors = [to_host(factor).astype(np.float64) for factor in self.factors]
        return to_host(self._core()).astype(np.float64), factors

    def _core(self) -> Tensor:
        raise NotImplementedError

    def _is_reduced(self, mode: int) -> bool:
        return True

    def _offset(self, term: tuple[int, ...]) -> Array:
        shape = [size if mode in term else 1 for mode, size in enumerate(self.shape)]
        return to_host(self.offsets[term]).reshape(shape)

    def to_tensor(self) -> Tensor:
        """Return the model's values, offsets included.

        Returns
        -------
        tensor of shape (I_0, ..., I_N-1)
        """
        core, factors = self.arrays()
        values = np.tensordot(factors[0], design_of(core, factors, 0, reduced=True), 1)
        for term in self.offsets:
            values += self._offset(term)
        return self.placement.put(values)

    def curves(self, mode: int | str, times: Any) -> Tensor:
        """Evaluate the components of a smooth or monotone mode at any times.

        Without knots, a monotone component is linear between its times.

        Parameters
        ----------
        mode : int or str
        times : array of shape (T,)

        Returns
        -------
        tensor of shape (T, R)

        Examples
        --------
        >>> import numpy as np, tlextras as tlx
        >>> X = np.einsum("i,j,k->ijk", [1, 2], [1, 3], np.arange(8.0))
        >>> fit = tlx.parafac(X, 1, constraints={2: tlx.Smooth(n_knots=2)})
        >>> (fit.curves(2, [1.5, 6.5])[:, 0] / fit.factors[2][1, 0]).round(6)
        array([1.5, 6.5])
        """
        mode = self.labels.mode(mode, "mode")
        if not isinstance(spline := self.constraints.get(mode), Spline):
            raise ValueError(
                f"The {self.labels.title(mode)} has no curves. Fit it with "
                "tlx.Smooth or tlx.Monotone in constraints."
            )
        times = spline.read_new_times(times, "times")
        return self.placement.put(spline.evaluate(self.arrays()[1][mode], times))

    def transform(self, new: Any) -> Tensor:
        """Return the least-squares scores of new levels of mode 0.

        They are on the scale of ``factors[0]``. Offsets that vary over mode 0 are
        estimated anew for each row. Of the constraints on mode 0, only
        `NonNegative` concerns single rows, and only it is applied.

        Parameters
        ----------
        new : array of shape (n, I_1, ..., I_N-1)
            NaN marks a missing cell.

        Returns
        -------
        tensor of shape (n, R_0)
            If mode 0 is unreduced, the new slabs of the core, (n, R_1, ..., R_N-1).

        Examples
        --------
        >>> import numpy as np, tlextras as tlx
        >>> X = np.random.default_rng(0).random((6, 5, 4))
        >>> fit = tlx.parafac(X, 1, random_state=0)
        >>> np.allclose(fit.transform(X[:2]), fit.factors[0][:2], atol=1e-5)
        True
        """
        cells = read_cells(arranged_like(new, self.labels, "new", first=1), name="new")
        if cells.values.shape[1:] != self.shape[1:]:
            raise ValueError(
                f"new must have shape (n, {some_of(self.shape[1:], 99)}), but has "
                f"{cells.values.shape}."
            )
        if len(empty := np.flatnonzero(cells.observed_per_level(0) == 0)):
            raise ValueError(
                f"new has no observed cell in row {some_of(empty)}. Leave it out."
            )
        shared = [self._offset(term) for term in self.offsets if 0 not in term]
        rows = cells.values.astype(np.float64) - sum(shared)
        own = tuple(
            tuple(m - 1 for m in term[1:]) for term in self.offsets if 0 in term
        )
        core, factors = self.arrays()
        design = design_of(core, factors, 0, self._is_reduced(0))
        non_negative = isinstance(self.constraints.get(0), NonNegative)
        scores = score_rows(rows, cells.observed, design, own, non_negative)
        if not self._is_reduced(0):
            scores = scores.reshape(-1, *core.shape[1:])
        return self.placement.put(scores)

    def _labelled(self) -> tuple[Labelled, Labelled]:
        dims = [name or f"mode_{mode}" for mode, name in enumerate(self.labels.names)]
        is_cp = self._core().ndim == 1
        inner = ["component" if is_cp else f"{dim}_component" for dim in dims]
        variables: Labelled = {
            f"factor_{dim}": ((dim, component), factor)
            for dim, component, factor in zip(dims, inner, self.factors, strict=True)
        }
        axes = inner[:1] if is_cp else inner
        variables["weights" if is_cp else "core"] = (axes, self._core())
        variables["fit_per_term"] = (axes, self._term_percents())
        for term, offset in self.offsets.items():
            named = [dims[mode] for mode in term]
            variables["_".join(["offset", *named])] = (named, offset)
        return variables, {
            dim: (dim, each) for dim, each in zip(dims, self.labels.levels, strict=True)
        }

    def _data_text(self) -> str:
        sizes = zip(self.shape, self.labels.names, strict=True)
        return " x ".join(
            f"{size} ({name})" if name else str(size) for size, name in sizes
        )

    def _details(self) -> list[tuple[str, str]]:
        details = []
        if self.offsets:
            terms = (
                " x ".join(map(self.labels.name, term)) or "grand"
                for term in self.offsets
            )
            note = "" if self.offsets_identified else " (not identified)"
            details.append(("offsets", ", ".join(terms) + note))
        if self.constraints:
            listed = (
                f"{self.labels.name(m)}: {c!r}" for m, c in self.constraints.items()
            )
            details.append(("constraints", "; ".join(listed)))
        return [*details, ("largest terms", largest_terms(self._term_percents()))]

    def _term_percents(self) -> Array:
        core, factors = self.arrays()
        squares = [(factor**2).sum(0) for factor in factors]
        combine = np.multiply if core.ndim == 1 else np.multiply.outer
        return 100 * core**2 * reduce(combine, squares) / self.sum_of_squares


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class CPFit(TensorFit):
    """The result of `parafac`.

    The factors have unit columns, in order of decreasing weight. In each mode whose
    signs are free, the largest entry of a column is positive; the first such mode
    takes the sign that is left. A `Fixed` matrix keeps its scale and its order.

    Attributes
    ----------
    weights : tensor of shape (R,)
    """

    weights: Tensor

    @property
    def rank(self) -> int:
        """The number of components."""
        return len(self.weights)

    @property
    def decomposition(self) -> CPTensor:
        """A copy of the model without its offsets, as TensorLy's ``CPTensor``."""
        core, factors = self.arrays()
        with on_host():
            decomposition = CPTensor((core, factors))
        decomposition.weights = self.placement.put(core)
        decomposition.factors = [self.placement.put(factor) for factor in factors]
        return decomposition

    @cached_property
    def n_parameters(self) -> int:
        """The number of free parameters. Inequalities do not lower it."""
        order = len(self.shape)
        entries = np.tile(np.arange(self.rank), (order, 1))
        return count_parameters(
            self.shape,
            [self.rank] * order,
            entries,
            self.constraints,
            tuple(self.offsets),
        )

    def _core(self) -> Tensor:
        return self.weights

    def _title(self) -> str:
        return f"CP of rank {self.rank}, on {self._data_text()}"


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class TuckerFit(TensorFit):
    """The result of `tucker`.

    Before any rotation, a factor that is unconstrained or `Smooth` is orthonormal,
    lies on its principal axes, and has a positive largest entry in each column.
    Under other constraints, or a ``core_mask``, factors have unit columns. An
    unreduced mode has the identity.

    Attributes
    ----------
    core : tensor of shape (R_0, ..., R_N-1)
    rank : tuple
        As it was asked for, with None for an unreduced mode.
    core_mask : boolean array or None
    """

    core: Tensor
    rank: tuple[int | None, ...]
    core_mask: Array | None = None

    @property
    def decomposition(self) -> TuckerTensor:
        """A copy of the model without its offsets, as TensorLy's ``TuckerTensor``."""
        core, factors = self.arrays()
        with on_host():
            decomposition = TuckerTensor((core, factors))
        decomposition.core = self.placement.put(core)
        decomposition.factors = [self.placement.put(factor) for factor in factors]
        return decomposition

    @cached_property
    def n_parameters(self) -> int:
        """The number of free parameters. Inequalities do not lower it."""
        entries = (
            None if self.core_mask is None else np.array(np.nonzero(self.core_mask))
        )
        return count_parameters(
            self.shape, self.rank, entries, self.constraints, tuple(self.offsets)
        )

    def _core(self) -> Tensor:
        return self.core

    def _is_reduced(self, mode: int) -> bool:
        return self.rank[mode] is not None

    def _title(self) -> str:
        free = (
            ""
            if self.core_mask is None
            else f" with {self.core_mask.sum()} free core entries"
        )
        return f"Tucker of ranks {self.rank}{free}, on {self._data_text()}"
