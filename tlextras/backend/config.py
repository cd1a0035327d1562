"""The settings that a user can change for a block of code."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from numbers import Integral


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
