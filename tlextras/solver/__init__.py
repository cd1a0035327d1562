"""The one ALS driver. It knows a model only as a sweep and its starts."""

from .driver import Sweep, run_als, with_batch, without_batch
from .options import N_ITER_MAX, TOL, Options, read_options
from .polish import polish
from .stopping import Run, Status, best_run, group_runs

__all__ = [
    "N_ITER_MAX",
    "TOL",
    "Options",
    "Run",
    "Status",
    "Sweep",
    "best_run",
    "group_runs",
    "polish",
    "read_options",
    "run_als",
    "with_batch",
    "without_batch",
]
