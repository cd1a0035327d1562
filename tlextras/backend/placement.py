"""Where work runs, whether it is worth a device, and the copies that go there."""

import sys
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, TypeVar
from weakref import ref

import numpy as np
import tensorly as tl

from ..exceptions import warn
from .arrays import (
    SUPPORTED,
    Tensor,
    dtype_of,
    is_lazy,
    jax_has_float64,
    library_of,
    map_arrays,
    refuse_transformed,
    to_host,
)
from .settings import (
    get_config,
    in_full_precision,
    is_placed_by_cost,
    one_blas_thread,
    using,
)

_MEMORY_SHARE = 4  # a batch leaves the rest for temporaries, and for other processes
_SMALL_GPU = 2**32  # bytes
LARGE = 1_000_000  # cells, from which an array stays on its device whatever the work
# All are in multiply-adds of a matrix product, which two cores take 30 billion of in a
# second. An estimate need only be right within a factor of about two.
_WORTH_A_LAUNCH = 1_250_000  # 40 microseconds, of which a launch takes about ten
CELL = 50  # of a working array, which a sweep passes over several times
DECOMPOSITION = 50_000  # of one small matrix in a batch
T = TypeVar("T")


@dataclass(frozen=True)
class Placement:
    """The backend, precision and device in which a fit works and is returned."""

    backend: str
    dtype: np.dtype[Any]
    device: Any = None

    @classmethod
    def for_input(cls, value: Any, dtype: Any, name: str) -> "Placement":
        """Place work beside the input ``value``, in the active backend."""
        active, library = check_backend(value, name), library_of(value)
        check_usable(value, name)
        device = value.device if library == "pytorch" else None
        if active == "jax":  # which compiles anew for arrays that have no fixed device
            beside = value if library == "jax" else sys.modules["jax"].device_put(0.0)
            device = next(iter(beside.devices()))
        placement = cls(active, np.dtype(dtype), device)
        if (widest := placement.widest()).dtype.itemsize >= placement.dtype.itemsize:
            return placement
        if library != active:  # else the input holds integers, and had no float64
            warn(
                "JAX's 64-bit mode is off, so this is computed in float32. Call "
                'jax.config.update("jax_enable_x64", True), or pass float32 data.'
            )
        return widest

    @classmethod
    def of(cls, tensor: Tensor) -> "Placement":
        """Return the placement of a result's array, whichever backend is active."""
        library = library_of(tensor) or "numpy"
        device = None if library == "numpy" else tensor.device
        return cls(library, dtype_of(tensor), device)

    def __reduce__(self) -> tuple[Any, ...]:
        # A JAX device cannot be pickled, so a worker looks it up again.
        if self.backend == "jax":
            return _on_jax_device, (self.dtype, self.device.platform, self.device.id)
        return Placement, (self.backend, self.dtype, self.device)

    @property
    def compiles(self) -> bool:
        """Whether code is compiled here, so that one large call beats many small."""
        return self.backend == "jax"

    @property
    def kind(self) -> str:
        """The type of the device, such as "cpu", "cuda", "gpu" or "mps"."""
        return getattr(self.device, "type", getattr(self.device, "platform", "cpu"))

    @property
    def is_cpu(self) -> bool:
        """Whether the arrays lie in the host's memory."""
        return self.kind == "cpu"

    def spare_memory(self) -> int | None:
        """Return the bytes that working arrays may take on a GPU, or None on a CPU."""
        if self.is_cpu:
            return None
        return max(1, _free_memory(self) // _MEMORY_SHARE)

    @property
    def counts_launches(self) -> bool:
        """Whether work that is too light for its operations is left to the host."""
        return self.backend != "numpy" and is_placed_by_cost()

    def for_work(self, cells: int) -> "Placement":
        """Return this placement for work on so many cells, or the host for little."""
        if cells < get_config()["host_cells"]:
            return HOST
        if self.compiles and self.counts_launches and cells < LARGE:
            return self.on_host()  # which is done before the compiler would be
        return self

    def on_host(self) -> "Placement":
        """Return the host, in this precision."""
        return Placement("numpy", self.dtype)

    def widest(self) -> "Placement":
        """Return this device in float64, if it has that."""
        single = not jax_has_float64() if self.backend == "jax" else self.kind == "mps"
        return replace(self, dtype=np.dtype(np.float32 if single else np.float64))

    def active(self) -> AbstractContextManager[Any]:
        """Run backend code on arrays that lie here, at their full precision."""
        if self.backend == "numpy" == tl.get_backend():
            return nullcontext()
        return in_full_precision(self.backend, self.device)

    def with_all_cores(self) -> AbstractContextManager[Any]:
        """Keep the host's BLAS from the cores while PyTorch or JAX works on a CPU.

        Its threads spin after even a tiny call, as is each solve in a sweep of JAX.
        On two cores that halves the speed of the large products.
        """
        shares_cores = self.backend != "numpy" and self.is_cpu
        return one_blas_thread if shares_cores else nullcontext()

    def run(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """Move the arrays among the arguments here, and call backend code on them."""
        with self.active():
            return function(*map_arrays(self.put, arguments))

    def put(self, array: Any, as_float: bool = False) -> Tensor:
        """Move an array here, if it is not. Floats take this precision."""
        if self.backend == "numpy" and type(array) is np.ndarray:
            floats = as_float or array.dtype.kind == "f"
            return np.asarray(array, self.dtype if floats else None, "C")
        if self.backend == "numpy" or library_of(array) != self.backend:
            array = to_host(array)
        dtype = dtype_of(array)
        dtype = self.dtype if as_float or dtype.kind == "f" else dtype
        if library_of(array) == "numpy":
            array = np.asarray(array, dtype=dtype, order="C")
        if self.backend == "pytorch":
            return _torch_on(array, self.device, dtype)
        return _jax_on(array, self.device, dtype) if self.backend == "jax" else array

    def cast(self, tensor: Tensor) -> Tensor:
        """Give this precision to an array that lies here, also in compiled code."""
        if self.backend == "jax":
            return tensor.astype(self.dtype)
        return self.put(tensor, as_float=True)

    def keep(self, array: Any, copy: bool = True) -> Tensor:
        """Put an array here for a result, read-only where that is possible."""
        if is_lazy(array):
            return array
        is_copied = copy and library_of(array) == "numpy"
        tensor = self.put(np.array(array) if is_copied else array)
        if self.backend == "numpy":
            tensor.flags.writeable = False
        return tensor


HOST = Placement("numpy", np.dtype(np.float64))


def fetch(tree: Any) -> Any:
    """Bring the small arrays in a structure to the host, in float64."""
    return map_arrays(HOST.put, tree)


def check_backend(value: Any, name: str) -> str:
    """Return the active backend, if it is supported and can take ``value``."""
    active, library = tl.get_backend(), library_of(value)
    if active not in SUPPORTED:
        raise ValueError(
            f"tlextras does not run on the {active!r} backend. "
            f"Call tl.set_backend with one of {SUPPORTED}."
        )
    if library not in (None, "numpy", active):
        raise TypeError(
            f"{name} is a {library} array, but TensorLy's backend is {active!r}. "
            f"Call tl.set_backend({library!r}), or pass a NumPy array."
        )
    return active


def check_usable(value: Any, name: str) -> None:
    """Refuse a backend's array that is traced, sparse, or on several devices."""
    refuse_transformed(value, name)
    if library_of(value) == "pytorch" and value.layout != sys.modules["torch"].strided:
        raise TypeError(
            f"{name} is a sparse PyTorch tensor. Call its to_dense(), or pass a "
            "scipy.sparse.coo_array, which parafac and tucker keep sparse."
        )
    if library_of(value) == "jax" and len(value.devices()) > 1:
        raise ValueError(
            f"{name} is sharded over {len(value.devices())} devices, and tlextras "
            "works on one. Move it there with jax.device_put(array, device)."
        )


def _free_memory(placement: Placement) -> int:
    """Ask a GPU for its free bytes. Not every driver tells, so assume a small one."""
    with suppress(AssertionError, AttributeError, KeyError, RuntimeError, TypeError):
        if placement.backend == "jax":
            stats = placement.device.memory_stats()
            return stats["bytes_limit"] - stats["bytes_in_use"]
        torch, device = sys.modules["torch"], placement.device
        if placement.kind == "mps":
            in_use = torch.mps.current_allocated_memory()
            return torch.mps.recommended_max_memory() - in_use
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(
            device
        )
        return torch.cuda.mem_get_info(device)[0] + cached
    return _SMALL_GPU


def _torch_on(array: Any, device: Any, dtype: np.dtype[Any]) -> Tensor:
    if library_of(array) == "numpy":
        shared = array.flags.writeable and min(array.strides, default=0) >= 0
        array = sys.modules["torch"].from_numpy(array if shared else array.copy())
    array = array.detach()
    if array.device != device or array.dtype != _torch_type(dtype):
        array = array.to(device or "cpu", _torch_type(dtype))
    return array.contiguous()


@cache
def _torch_type(dtype: np.dtype[Any]) -> Any:
    return getattr(sys.modules["torch"], dtype.name)


def _jax_on(array: Any, device: Any, dtype: np.dtype[Any]) -> Tensor:
    if library_of(array) == "numpy" or not array.committed or array.device != device:
        array = sys.modules["jax"].device_put(array, device)
    return array if array.dtype == dtype or dtype.kind != "f" else array.astype(dtype)


def _on_jax_device(dtype: np.dtype[Any], platform: str, number: int) -> Placement:
    with using("jax"):  # this loads JAX, with 64-bit floats
        devices = sys.modules["jax"].devices(platform)
    device = next((d for d in devices if d.id == number), devices[0])
    return Placement("jax", dtype, device)


@dataclass(frozen=True)
class Cost:
    """An estimate of one start's arithmetic, and of the operations of a whole batch."""

    arithmetic: float = 0
    launches: float = 0

    def __add__(self, other: "Cost") -> "Cost":
        return Cost(self.arithmetic + other.arithmetic, self.launches + other.launches)

    def __rmul__(self, count: float) -> "Cost":
        return Cost(count * self.arithmetic, count * self.launches)

    def is_worth_launching(self, n_starts: int) -> bool:
        """Tell whether the host would take much longer than the launches do."""
        return n_starts * self.arithmetic >= _WORTH_A_LAUNCH * self.launches


class Transfers:
    """Copies of arrays in other places, each for as long as its original lives."""

    def __init__(self) -> None:
        self._copies: dict[tuple[int, Placement], tuple[ref, Tensor]] = {}

    def placed(self, tree: T, placement: Placement) -> T:
        """Move the arrays of a structure. Nobody may write to them afterwards."""
        copies = {key: c for key, c in self._copies.items() if c[0]() is not None}
        self._copies = copies

        def put(array: Tensor) -> Tensor:
            if library_of(array) == placement.backend:
                return placement.put(array)
            if (key := (id(array), placement)) not in copies:
                if Placement.of(array).is_cpu and placement.is_cpu:
                    return placement.put(array)  # which shares its memory
                copies[key] = ref(array), placement.put(array)
            return copies[key][1]

        return map_arrays(put, tree)
