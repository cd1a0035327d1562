"""Tell which library holds an array, read it, and take nested arrays apart."""

import sys
from collections.abc import Callable, Iterator
from functools import cache
from importlib.util import find_spec
from typing import Any, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

Tensor: TypeAlias = Any  # an array of the active backend
Array: TypeAlias = NDArray[Any]  # a NumPy array on the host

SUPPORTED = ("numpy", "pytorch", "jax")
# The types met so far, and some common ones. Every sweep asks many times.
_LIBRARIES: dict[type, str | None] = dict.fromkeys((tuple, list, float, type(None)))
T = TypeVar("T")


def installed_backends() -> list[str]:
    """Name the backends that can be used here, without importing any."""
    packages = zip(SUPPORTED, ("numpy", "torch", "jax"), strict=True)
    return [name for name, package in packages if find_spec(package)]


def library_of(value: Any) -> str | None:
    """Name the backend that ``value`` is an array of, without importing any."""
    if (kind := type(value)) in _LIBRARIES:
        return _LIBRARIES[kind]
    bases = ("numpy", "ndarray"), ("torch", "Tensor"), ("jax", "Array")
    for name, (module, base) in zip(SUPPORTED, bases, strict=True):
        if isinstance(value, getattr(sys.modules.get(module), base, ())):
            return _LIBRARIES.setdefault(kind, name)
    # No type of Python's or of ours can become an array by a later import.
    if kind.__module__.partition(".")[0] in ("builtins", __name__.partition(".")[0]):
        _LIBRARIES[kind] = None
    return None


def is_transformed(value: Any) -> bool:
    """Tell whether an array stands for others, under ``jit``, ``vmap`` or ``grad``."""
    if (library := library_of(value)) == "jax":
        return isinstance(value, sys.modules["jax"].core.Tracer)
    if library == "pytorch":
        return sys.modules["torch"]._C._functorch.is_functorch_wrapped_tensor(value)
    return False


def refuse_transformed(value: Any, name: str) -> None:
    """Refuse an array whose values cannot be read."""
    if is_transformed(value):
        raise TypeError(
            f"{name} is being traced by jit, vmap or grad, but this call must look at "
            "its values. Make the call outside. The fits of tlextras.textbook have "
            "gradients, by backward() or jax.grad. These calls can be traced: center, "
            "scale, inverse_transform, smooth with given knots, and transform without "
            "constraints, weights or shrinking."
        )


def jax_has_float64() -> bool:
    """Tell whether JAX's 64-bit mode is on."""
    return sys.modules["jax"].dtypes.canonicalize_dtype(float) == np.float64


def is_lazy(value: Any) -> bool:
    """Tell whether ``value`` is a Dask array, without importing Dask."""
    return isinstance(value, getattr(sys.modules.get("dask.array"), "Array", ()))


def is_array(value: Any) -> bool:
    """Tell whether ``value`` is an array of a backend, or of Dask."""
    return bool(library_of(value)) or is_lazy(value)


def dtype_of(tensor: Tensor) -> np.dtype[Any]:
    """Return an array's type as NumPy names it. Short floats count as float32."""
    if isinstance(tensor.dtype, np.dtype) and tensor.dtype.kind != "V":
        return tensor.dtype
    return _nearest_type(tensor.dtype)


@cache
def _nearest_type(dtype: Any) -> np.dtype[Any]:
    name = str(dtype).rpartition(".")[2]
    return np.dtype("float32" if "float" in name and name != "float64" else name)


def to_host(value: Any) -> Array:
    """View ``value`` as a NumPy array. Host memory is shared, not copied."""
    if (library := library_of(value)) in (None, "numpy"):
        return np.asarray(value)
    refuse_transformed(value, "An argument")
    if library == "pytorch":
        value = value.detach().cpu()
        if value.is_floating_point() and value.element_size() < 4:
            value = value.float()
        return value.resolve_conj().resolve_neg().numpy()
    if library == "jax" and "float16" in value.dtype.name:
        return np.asarray(value, dtype=np.float32)
    return np.asarray(value)


class Node:
    """An object whose array attributes travel to the device with it.

    Its other attributes must be hashable: they select the compiled code.
    """


def flatten(tree: Any, arrays: list[Tensor]) -> tuple[Any, ...]:
    """Append the arrays in ``tree`` to ``arrays``, and describe the rest."""
    if library_of(tree):
        arrays.append(tree)
        return ("array",)
    if isinstance(tree, Node | dict):
        items = vars(tree) if isinstance(tree, Node) else tree
        children = tuple(flatten(child, arrays) for child in items.values())
        return ("named", type(tree), children, tuple(items))
    if isinstance(tree, tuple | list):
        return ("listed", type(tree), tuple(flatten(child, arrays) for child in tree))
    return ("static", tree)


def unflatten(structure: Any, arrays: Iterator[Tensor]) -> Any:
    """Undo `flatten`, with other arrays if wished."""
    if structure[0] == "array":
        return next(arrays)
    if structure[0] == "static":
        return structure[1]
    kind = structure[1]
    children = [unflatten(child, arrays) for child in structure[2]]
    if structure[0] == "listed":
        return _sequence(kind, children)
    items = dict(zip(structure[3], children, strict=True))
    if issubclass(kind, dict):
        return items
    node = object.__new__(kind)
    vars(node).update(items)
    return node


def map_arrays(function: Callable[[Tensor], Tensor], tree: T) -> T:
    """Return ``tree`` with ``function`` applied to each of its arrays."""
    found: Any = tree
    if library_of(tree):
        found = function(tree)
    elif isinstance(tree, tuple | list):
        found = _sequence(type(tree), [map_arrays(function, each) for each in tree])
    elif isinstance(tree, dict):
        found = {name: map_arrays(function, each) for name, each in tree.items()}
    elif isinstance(tree, Node):
        found = object.__new__(type(tree))
        vars(found).update(map_arrays(function, vars(tree)))
    return found


def map_tuples(function: Callable[..., Tensor], *trees: Any) -> Any:
    """Combine nested tuples of arrays of one structure, leaf by leaf."""
    first = trees[0]
    if isinstance(first, tuple):
        children = [map_tuples(function, *each) for each in zip(*trees, strict=True)]
        return tuple.__new__(type(first), children)
    return None if first is None else function(*trees)


def _sequence(kind: Any, children: list[Any]) -> Any:
    return kind(*children) if hasattr(kind, "_fields") else kind(children)


def with_batch(parameters: Any) -> Any:
    """Turn one start's parameters into a batch of one."""
    return map_tuples(lambda array: array[None], parameters)


def without_batch(parameters: Any) -> Any:
    """Return a batch of one as one start's parameters."""
    return map_tuples(lambda array: array[0], parameters)
