"""The warnings that a fit can give."""

import inspect
import warnings


class ConvergenceWarning(UserWarning):
    """The best run reached ``n_iter_max`` while its loss was still falling."""


class DegeneracyWarning(UserWarning):
    """Components diverge or vanish, so they should not be interpreted."""


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Give a warning that points at the first caller outside this package."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith("tlextras."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
