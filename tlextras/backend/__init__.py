"""What sweeps need beyond TensorLy's API. No other package names torch or jax."""

from .arrays import (
    Array,
    Node,
    Tensor,
    dtype_of,
    installed_backends,
    is_array,
    is_lazy,
    library_of,
    map_arrays,
    map_tuples,
    to_host,
    with_batch,
    without_batch,
)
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
from .placement import HOST, Cost, Placement, Transfers, check_usable, fetch
from .settings import Settings, config_context, get_config, on_host, using
