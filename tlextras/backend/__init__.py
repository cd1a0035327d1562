"""What sweeps need beyond TensorLy's API. No other package names torch or jax."""

from .arrays import (
    Array,
    Placement,
    Tensor,
    installed_backends,
    library_of,
    on_host,
    to_host,
    using,
)
from .control import compiled, compiles_per_shape, repeat_until, scan
from .tree import Node, map_arrays, map_tuples

__all__ = [
    "Array",
    "Node",
    "Placement",
    "Tensor",
    "compiled",
    "compiles_per_shape",
    "installed_backends",
    "library_of",
    "map_arrays",
    "map_tuples",
    "on_host",
    "repeat_until",
    "scan",
    "to_host",
    "using",
]
