"""Move arrays between the host and the device of a backend."""

import sys
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from importlib.util import find_spec
from typing import Any, TypeAlias

import numpy as np
import tensorly as tl
from numpy.typing import NDArray

Tensor: TypeAlias = Any  # an array of the active backend
Array: TypeAlias = NDArray[Any]  # a NumPy array on the host

SUPPORTED = ("numpy", "pytorch", "jax")


def installed_backends() -> list[str]:
    """Name the backends that can be used here, without importing any."""
    packages = zip(SUPPORTED, ("numpy", "torch", "jax"), strict=True)
    return [name for name, package in packages if find_spec(package)]


def library_of(value: Any) -> str | None:
    """Name the backend that ``value`` is an array of, without importing any."""
    if isinstance(value, np.ndarray):
        return "numpy"
    for module, kind, name in (("torch", "Tensor", "pytorch"), ("jax", "Array", "jax")):
        if isinstance(value, getattr(sys.modules.get(module), kind, ())):
            return name
    return None


def to_host(value: Any) -> Array:
    """View ``value`` as a NumPy array. Host memory is shared, not copied."""
    library = library_of(value)
    if library == "pytorch":
        value = value.detach().cpu()
        if value.is_floating_point() and value.element_size() < 4:
            value = value.float()
        return value.resolve_conj().resolve_neg().numpy()
    if library == "jax" and "float16" in value.dtype.name:
        return np.asarray(value, dtype=np.float32)
    return np.asarray(value)


@contextmanager
def using(backend: str) -> Iterator[None]:
    """Switch TensorLy's backend for a while, leaving other threads as they are."""
    active = tl.get_backend()
    tl.set_backend(backend, local_threadsafe=True)
    try:
        yield
    finally:
        tl.set_backend(active, local_threadsafe=True)


def on_host() -> AbstractContextManager[None]:
    """Run backend code on NumPy arrays."""
    return using("numpy")


@dataclass(frozen=True)
class Placement:
    """The backend, precision and device in which a fit works and is returned."""

    backend: str
    dtype: np.dtype[Any]
    device: Any = None

    @classmethod
    def for_input(cls, value: Any, dtype: Any, name: str) -> "Placement":
        """Place work beside the input ``value``, in the active backend."""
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
        if library == "pytorch":
            return cls(active, np.dtype(dtype), value.device)
        if library == "jax":
            return cls(active, np.dtype(dtype), min(value.devices(), key=str))
        if active == "jax":
            # JAX compiles anew for arrays that are not tied to a device.
            jax = sys.modules["jax"]
            return cls(active, np.dtype(dtype), jax.device_put(0.0).device)
        return cls(active, np.dtype(dtype))

    @classmethod
    def of(cls, tensor: Tensor) -> "Placement":
        """Return the placement of a result's array, whichever backend is active."""
        dtype = np.dtype(str(tensor.dtype).rpartition(".")[2])
        return cls(library_of(tensor) or "numpy", dtype, tensor.device)

    def __reduce__(self) -> tuple[Any, ...]:
        # A JAX device cannot be pickled, so a worker looks it up again.
        if self.backend == "jax":
            return _on_jax_device, (self.dtype, self.device.platform, self.device.id)
        return Placement, (self.backend, self.dtype, self.device)

    def put(self, array: Any) -> Tensor:
        """Move a host array here. Floats take this precision; other types stay."""
        array = np.asarray(array)
        dtype = self.dtype if array.dtype.kind == "f" else array.dtype
        array = np.asarray(array, dtype=dtype, order="C")
        if self.backend == "pytorch":
            if not array.flags.writeable or min(array.strides, default=0) < 0:
                array = array.copy()
            return sys.modules["torch"].from_numpy(array).to(self.device or "cpu")
        if self.backend == "jax":
            return sys.modules["jax"].device_put(array, self.device)
        return array

    def keep(self, array: Array) -> Tensor:
        """Copy a host array here for a result, read-only where that is possible."""
        tensor = self.put(np.array(array))
        if self.backend == "numpy":
            tensor.flags.writeable = False
        return tensor


def _on_jax_device(dtype: np.dtype[Any], platform: str, number: int) -> Placement:
    with using("jax"):  # this loads JAX, with 64-bit floats
        devices = sys.modules["jax"].devices(platform)
    return Placement(
        "jax", dtype, next((d for d in devices if d.id == number), devices[0])
    )
