"""The results of `parafac` and `tucker`."""

from dataclasses import dataclass, replace
from functools import cached_property
from math import prod
from typing import Self

import numpy as np
from tensorly.cp_tensor import CPTensor
from tensorly.tucker_tensor import TuckerTensor

from ..backend import Array, Tensor, on_host
from .counting import count_parameters
from .fit import warn_if_degenerate
from .tensor_fit import TensorFit


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class CPFit(TensorFit):
    """The result of `parafac`.

    The factors have unit columns, in order of decreasing weight. In each mode whose
    signs are free, the largest entry of a column is positive; the first such mode
    takes the sign that is left. A `Fixed` matrix keeps its scale and its order.
    Where only two modes have several levels, components that are free to rotate lie on
    their principal axes.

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
        warn_if_degenerate(self)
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
        ranks, terms = [self.rank] * order, tuple(self.offsets)
        return count_parameters(self.shape, ranks, entries, self.constraints, terms)

    def _core(self) -> Tensor:
        return self.weights

    def _rearranged(self, order: Array, signs: Array) -> Self:
        """Return the components in another order, and then times signs (N, R)."""
        (weights, factors), keep = self.arrays(), self.placement.keep
        moved = (keep(f[:, order] * s) for f, s in zip(factors, signs, strict=True))
        return replace(self, weights=keep(weights[order]), factors=tuple(moved))

    def _notes(self) -> list[tuple[str, str]]:
        is_free = all(each.linear for each in self.constraints.values())
        is_open = is_free and not self.ridge and _has_many_cps(self.shape, self.rank)
        note = (
            f"CP of rank {self.rank} is not unique for this shape, so other components "
            "give the very same model"
        )
        return [("note", note)] * is_open + super()._notes()

    def _title(self) -> str:
        return f"CP of rank {self.rank}, on {self._data_text()}"


def _has_many_cps(shape: tuple[int, ...], rank: int) -> bool:
    """Tell whether every array of this shape and rank has infinitely many CP forms.

    A mode has at most ``rank`` dimensions in use. The components then have more
    parameters than there are cells.
    """
    sizes = [min(size, rank) for size in shape]
    return rank * (sum(sizes) - len(sizes) + 1) > prod(sizes)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class TuckerFit(TensorFit):
    """The result of `tucker`.

    Before any rotation, a factor that is unconstrained or `Smooth` is orthonormal,
    lies on its principal axes, and has a positive largest entry in each column.
    Under other constraints, or with a constrained core, factors have unit columns. An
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
        warn_if_degenerate(self)
        core, factors = self.arrays()
        with on_host():
            decomposition = TuckerTensor((core, factors))
        decomposition.core = self.placement.put(core)
        decomposition.factors = [self.placement.put(factor) for factor in factors]
        return decomposition

    @cached_property
    def n_parameters(self) -> int:
        """The number of free parameters. Inequalities do not lower it."""
        mask = self.core_mask
        entries = None if mask is None else np.array(np.nonzero(mask))
        return count_parameters(
            self.shape, self.rank, entries, self.constraints, tuple(self.offsets)
        )

    @property
    def free_core(self) -> bool:
        """Whether the core has neither a mask nor a constraint, and may be rotated."""
        return self.core_mask is None and "core" not in self.constraints

    def _core(self) -> Tensor:
        return self.core

    def _is_reduced(self, mode: int) -> bool:
        return self.rank[mode] is not None

    def _title(self) -> str:
        mask = self.core_mask
        free = "" if mask is None else f" with {mask.sum()} free core entries"
        return f"Tucker of ranks {self.rank}{free}, on {self._data_text()}"
