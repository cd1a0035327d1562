"""Our settings and those of other libraries, for a block of code or a worker."""

import os
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from contextvars import ContextVar
from dataclasses import dataclass
from functools import cache
from numbers import Integral
from typing import Any

import scipy.linalg  # noqa: F401 (loads the BLAS that JAX borrows)
import tensorly as tl
from threadpoolctl import ThreadpoolController

from .arrays import jax_has_float64


class _Default(int):
    """A value that no user has chosen, also after it has passed through their hands."""


_DEFAULT = _Default(200_000)
_host_cells: ContextVar[int] = ContextVar("host_cells", default=_DEFAULT)


def is_placed_by_cost() -> bool:
    """Tell whether ``host_cells`` is unset, so that more than the cells may count."""
    return isinstance(_host_cells.get(), _Default)


def get_config() -> dict[str, int]:
    """Return the present settings, as keywords of `config_context`.

    Examples
    --------
    >>> import tlextras as tlx
    >>> tlx.get_config()
    {'host_cells': 200000}
    """
    return {"host_cells": _host_cells.get()}


@contextmanager
def config_context(*, host_cells: int | None = None) -> Iterator[None]:
    """Change settings within a ``with`` block.

    They hold for this thread and for the workers of ``n_jobs``.

    Parameters
    ----------
    host_cells : int, optional
        Work on fewer cells, counted over all its starts, runs in NumPy and in float64
        under every backend, and all other work on the active backend. With 0, every
        sweep of data in memory runs there, in the precision of the data. Unless it is
        set, it is 200,000, and a sweep goes to the device only if it has enough
        arithmetic for each operation that it launches.

    Examples
    --------
    >>> import numpy as np, tlextras as tlx
    >>> with tlx.config_context(host_cells=0):
    ...     tlx.parafac(np.ones((2, 3, 4)), 1).converged
    True
    """
    cells = _host_cells.get() if host_cells is None else host_cells
    message = f"host_cells must be an integer of at least 0, but is {cells!r}."
    if isinstance(cells, bool) or not isinstance(cells, Integral):
        raise TypeError(message)
    if cells < 0:
        raise ValueError(message)
    token = _host_cells.set(cells if isinstance(cells, _Default) else int(cells))
    try:
        yield
    finally:
        _host_cells.reset(token)


@contextmanager
def using(backend: str) -> Iterator[None]:
    """Switch TensorLy's backend for a while, leaving other threads as they are."""
    # TensorLy has no public way to let a thread follow the global backend again.
    local = vars(tl.backend._THREAD_LOCAL_DATA)
    before = dict(local)
    tl.set_backend(backend, local_threadsafe=True)
    try:
        yield
    finally:
        del local["backend"]
        local.update(before)


def on_host() -> AbstractContextManager[None]:
    """Run backend code on NumPy arrays."""
    return nullcontext() if tl.get_backend() == "numpy" else using("numpy")


@contextmanager
def in_full_precision(backend: str, device: Any) -> Iterator[None]:
    """Use a backend, and multiply float32 matrices in float32: not in TF32 or less.

    A loss that is found by subtraction does not survive any less.
    """
    with using(backend), ExitStack() as settings:
        if backend == "jax":
            highest = sys.modules["jax"].default_matmul_precision("highest")
            settings.enter_context(highest)
        elif backend == "pytorch":
            settings.enter_context(_torch_in_full(device))
        yield


class _ForAllThreads:
    """A setting of the whole process. Its first user makes it, and its last undoes it.

    ``change`` returns the calls that undo it, each as a function and its arguments.
    """

    def __init__(self, change: Callable[[], list[tuple[Any, ...]]]) -> None:
        self.change, self.lock, self.users = change, threading.Lock(), 0

    def __enter__(self) -> None:
        with self.lock:
            if not self.users:
                self.undo = self.change()
            self.users += 1

    def __exit__(self, *_: object) -> None:
        with self.lock:
            self.users -= 1
            for setter, *arguments in [] if self.users else self.undo:
                setter(*arguments)


@contextmanager
def _torch_in_full(device: Any) -> Iterator[None]:
    """Autocast is per thread, but the other switches are not."""
    torch, kind = sys.modules["torch"], getattr(device, "type", "cpu")
    casts = torch.amp.is_autocast_available(kind) and torch.is_autocast_enabled(kind)
    with _no_tf32, torch.autocast(kind, enabled=False) if casts else nullcontext():
        yield


def _switch_off_tf32() -> list[tuple[Any, ...]]:
    torch = sys.modules["torch"]
    owners = [getattr(torch.backends, n) for n in ("cuda", "mkldnn")]
    switches = [each.matmul for each in owners if hasattr(each, "matmul")]
    # Since PyTorch 2.9 each library has its own switch, beside the older common one.
    switches = [each for each in switches if len(switches) == len(owners)]
    undo: list[tuple[Any, ...]] = []
    try:
        common = torch.get_float32_matmul_precision()
    except RuntimeError:  # the caller has set the newer switches
        common = "highest"
    for switch in switches:
        if (value := switch.fp32_precision) not in ("ieee", "none"):
            # A switch at "none" shows what it inherits, and should go on inheriting.
            switch.fp32_precision = "none"
            inherited = switch.fp32_precision == value
            switch.fp32_precision = "ieee"
            value = "none" if inherited else value
        undo.append((setattr, switch, "fp32_precision", value))
    if common != "highest":
        torch.set_float32_matmul_precision("highest")
        undo.insert(0, (torch.set_float32_matmul_precision, common))
    return undo


@cache
def _host_blas() -> ThreadpoolController:
    """Find the BLAS of NumPy's and SciPy's wheels. Any other may be PyTorch's too."""
    return ThreadpoolController().select(prefix="libscipy_openblas")


def _limit_host_blas() -> list[tuple[Any, ...]]:
    return [(_host_blas().limit(limits=1).restore_original_limits,)]


_no_tf32 = _ForAllThreads(_switch_off_tf32)
one_blas_thread = _ForAllThreads(_limit_host_blas)


@dataclass(frozen=True)
class Settings:
    """The backend, this package's own settings, and JAX's 64-bit mode."""

    backend: str
    config: dict[str, int]
    jax_float64: bool

    @classmethod
    def current(cls) -> "Settings":
        """Return those of this thread."""
        backend = tl.get_backend()
        return cls(backend, get_config(), backend == "jax" and jax_has_float64())

    def __reduce__(self) -> tuple[Any, ...]:
        return _in_worker, (self.backend, self.config, self.jax_float64)

    @contextmanager
    def applied(self) -> Iterator[None]:
        """Use these settings for a while."""
        with using(self.backend), config_context(**self.config), self._precision():
            yield

    def _precision(self) -> Any:
        if self.backend != "jax":
            return nullcontext()
        jax = sys.modules["jax"]
        home = jax if hasattr(jax, "enable_x64") else jax.experimental  # in older ones
        return home.enable_x64(self.jax_float64)


def _in_worker(backend: str, config: dict[str, int], jax_float64: bool) -> Settings:
    """Prepare another process. The settings are unpickled before any array of a job."""
    if backend == "jax":  # each process would claim three quarters of a GPU's memory
        os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
        with using(backend):  # this loads JAX with 64-bit floats, which arrays may have
            pass
    return Settings(backend, config, jax_float64)
