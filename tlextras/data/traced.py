"""Inputs that carry a gradient, or that stand for others under ``jit`` or ``vmap``.

The usual reductions look at the values, and take small arrays to the host. Neither is
possible here. So the calls that can be traced also have a plain formula, in which
everything that does not depend on the input is a constant.
"""

from dataclasses import dataclass
from typing import Any

import tensorly as tl

from ..backend import Tensor, dtype_of
from ..backend.arrays import is_transformed, refuse_transformed
from ..backend.control import as_floats, constant_like, is_traced
from ..backend.placement import check_backend, check_usable
from ..exceptions import warn
from .checks import working_type
from .labels import Labels


@dataclass(frozen=True)
class Traced:
    """A traced input, in float32 or float64. NaN marks a missing cell."""

    values: Tensor
    name: str

    @classmethod
    def read(cls, value: Any, name: str) -> "Traced | None":
        """Check an array or a list of slabs, or return None if it is not traced."""
        if isinstance(value, list | tuple) and any(map(is_traced, value)):
            check_backend(next(filter(is_traced, value)), name)
            value = tl.stack(list(value))
        if not is_traced(value):
            return None
        check_backend(value, name)
        if not is_transformed(value):
            check_usable(value, name)
        working_type(dtype_of(value), value, name)
        return cls(as_floats(value), name)

    @property
    def shape(self) -> tuple[int, ...]:
        """The sizes of the modes."""
        return tuple(self.values.shape)

    @property
    def labels(self) -> Labels:
        """Those of modes without names."""
        return Labels.of(None, len(self.shape))

    def constant(self, array: Any) -> Tensor:
        """Put host values beside these."""
        return constant_like(array, self.values)

    def observed(self) -> tuple[Tensor, Tensor]:
        """Return the values with zeros in the missing cells, and which are observed."""
        seen = self.values == self.values
        return tl.where(seen, self.values, 0.0), seen

    def shows_gaps(self) -> bool:
        """Tell whether a cell is missing. Under ``jit`` or ``vmap`` nobody can see."""
        values = self.values
        return not is_transformed(values) and not (values == values).all()

    def give_up(self, what: str) -> None:
        """Refuse a call that has no formula, or warn that it drops the gradient."""
        refuse_transformed(self.values, f"{what} cannot be traced. {self.name}")
        warn(
            f"{what} cannot be differentiated, so the result carries no gradient. The "
            "algorithms of tlextras.textbook can. To silence this, pass "
            f"{self.name}.detach()."
        )
