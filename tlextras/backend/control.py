"""Compiled code and its loops, and arrays whose operations a library records."""

import sys
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import lru_cache, wraps
from typing import Any, TypeVar

import numpy as np
import tensorly as tl

from .arrays import (
    Tensor,
    dtype_of,
    flatten,
    is_transformed,
    library_of,
    map_tuples,
    unflatten,
)
from .settings import in_full_precision

State = TypeVar("State")

MAX_PROGRAMS = 256  # compiled functions that are kept; a fit needs up to about 50


def compiles_per_shape() -> bool:
    """Tell whether a new array shape costs a compilation on the active backend."""
    return tl.get_backend() == "jax"


def padded_size(size: int) -> int:
    """Round up a size that differs among resamples, so that they share their code."""
    if not compiles_per_shape():
        return size
    step = 2 ** max(0, size.bit_length() - 2)  # at most half as much again
    return -(-size // step) * step


def compiled(
    function: Callable[..., Any], consumes: bool = False
) -> Callable[..., Any]:
    """Compile ``function`` under JAX, once per structure and shape of its arguments.

    If it ``consumes`` its first argument, the result takes over that array's memory.
    """

    @wraps(function)
    def call(*arguments: Any) -> Any:
        if not compiles_per_shape():
            return function(*arguments)
        arrays: list[Tensor] = []
        structure = flatten(arguments, arrays)
        shapes = tuple((each.shape, each.dtype) for each in arrays)
        return _program(function, structure, shapes, consumes)(*arrays)

    return call


def consuming(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function that uses up its first argument."""
    return compiled(function, consumes=True)


@lru_cache(maxsize=MAX_PROGRAMS)
def _program(
    function: Callable[..., Any], structure: Any, shapes: Any, consumes: bool
) -> Any:
    """Return a function for one set of shapes. JAX frees its code along with it."""

    def traced(*arrays: Tensor) -> Any:
        return function(*unflatten(structure, iter(arrays)))

    traced.__name__ = function.__name__
    jit = sys.modules["jax"].jit
    return jit(traced, donate_argnums=(0,) * consumes, keep_unused=consumes)


def per_start(values: Tensor, like: Tensor) -> Tensor:
    """Give (S,) values as many axes as another batch has."""
    return values.reshape((-1,) + (1,) * (like.ndim - 1))


def choose(flags: Tensor, first: State, second: State) -> State:
    """Take each start's arrays from ``first`` where it is flagged, else ``second``."""
    if tl.get_backend() == "numpy" and flags.all():  # which only the host sees for free
        return first
    return map_tuples(lambda a, b: tl.where(per_start(flags, a), a, b), first, second)


def scan(
    step: Callable[[State], State],
    state: State,
    n_steps: int,
    report: Callable[[State], Tensor],
    at_rest: Callable[[State], Tensor] | None,
) -> tuple[State, Tensor]:
    """Apply ``step`` ``n_steps`` times, and stack a ``report`` of each state.

    Steps from a state that is ``at_rest`` are skipped, but not by PyTorch: to look
    after each would make a GPU wait for the host.
    """
    if compiles_per_shape():
        jax = sys.modules["jax"]

        def guarded(carry: State, _: None) -> tuple[State, Tensor]:
            if at_rest is None:
                carry = step(carry)
            else:
                carry = jax.lax.cond(at_rest(carry), lambda same: same, step, carry)
            return carry, report(carry)

        return jax.lax.scan(guarded, state, length=n_steps)
    may_look, reports = tl.get_backend() != "pytorch", []
    for _ in range(n_steps):
        if not (may_look and at_rest and at_rest(state)):
            state = step(state)
        reports.append(report(state))
    return state, tl.stack(reports)


def repeat_until(
    step: Callable[[State], tuple[State, Tensor]],
    state: State,
    n_steps: int,
    done: Tensor = False,
) -> State:
    """Apply ``step`` until it reports that it is ``done``, at most ``n_steps`` times.

    A step after that must change nothing. On a GPU, PyTorch takes all of the steps,
    because to look at the report would make it wait for the host.
    """
    if compiles_per_shape():
        return sys.modules["jax"].lax.while_loop(
            lambda carry: ~carry[1] & (carry[2] < n_steps),
            lambda carry: (*step(carry[0]), carry[2] + 1),
            (state, done, 0),
        )[0]
    for _ in range(n_steps):
        if _is_in_host_memory(done) and done:
            break
        state, done = step(state)
    return state


def _is_in_host_memory(value: Tensor) -> bool:
    return library_of(value) != "pytorch" or value.is_cpu


def is_traced(value: Any) -> bool:
    """Tell whether a detour through the host would lose something of an array."""
    if is_transformed(value):
        return True
    if library_of(value) != "pytorch":
        return False
    torch = sys.modules["torch"]
    has_tangent = torch.autograd.forward_ad.unpack_dual(value).tangent is not None
    return has_tangent or (value.requires_grad and torch.is_grad_enabled())


def untraced() -> AbstractContextManager[Any]:
    """Compute with constants at once, although a caller is tracing."""
    if tl.get_backend() == "pytorch":
        return sys.modules["torch"]._C._DisableFuncTorch()
    if tl.get_backend() == "jax":
        return sys.modules["jax"].ensure_compile_time_eval()
    return nullcontext()


def as_floats(traced: Tensor) -> Tensor:
    """Return a traced array in float32 or float64."""
    is_double = dtype_of(traced) == np.float64
    if library_of(traced) == "jax":
        return (
            traced if is_double else traced.astype(float if _is_whole(traced) else "f4")
        )
    if _is_whole(traced) and traced.device.type != "mps":
        return traced.double()
    return traced if is_double else traced.float()


def _is_whole(traced: Tensor) -> bool:
    return dtype_of(traced).kind != "f"


def constant_like(array: Any, traced: Tensor) -> Tensor:
    """Return host values with the type and the device of a traced array."""
    if library_of(traced) == "jax":
        return sys.modules["jax"].numpy.asarray(array, traced.dtype)
    floats = sys.modules["torch"].from_numpy(np.array(array, dtype_of(traced)))
    return floats.to(traced.device)


def moveaxis(traced: Tensor, source: int, destination: int) -> Tensor:
    """Move an axis. PyTorch's function of this name does not work under ``vmap``."""
    if library_of(traced) == "pytorch":
        return traced.movedim(source, destination)
    return tl.moveaxis(traced, source, destination)


def precisely(traced: Tensor) -> AbstractContextManager[Any]:
    """Multiply matrices at the full precision of a traced array."""
    library = str(library_of(traced))
    return in_full_precision(library, traced.device if library == "pytorch" else None)
