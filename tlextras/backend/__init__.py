"""What sweeps need beyond TensorLy's API. No other package names torch or jax."""

from .arrays import (
    Array,
    Tensor,
    dtype_of,
    installed_backends,
    is_array,
    is_lazy,
    library_of,
    to_host,
)
from .config import config_context, get_config
from .control import (
    choose,
    compiled,
    compiles_per_shape,
    consuming,
    padded_size,
    per_start,
    repeat_until,
    scan,
)
from .costs import Cost
from .placement import HOST, Placement, check_usable, fetch
from .settings import on_host, using
from .transfers import Transfers
from .tree import Node, map_arrays, map_tuples, with_batch, without_batch
from .workers import Settings
