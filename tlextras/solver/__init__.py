"""The one ALS driver, and the one loop that refines a stand-in."""

from .batch import stacked, with_batch, without_batch
from .driver import run_als
from .options import N_ITER_MAX, TOL, Options, read_options
from .refine import Nearby, Route, refine, settle
from .stopping import RIVAL, SAME, Run, Status, best_run, group_runs
from .sweep import Sweep
from .together import run_together

__all__ = [
    "N_ITER_MAX",
    "RIVAL",
    "SAME",
    "TOL",
    "Nearby",
    "Options",
    "Route",
    "Run",
    "Status",
    "Sweep",
    "best_run",
    "group_runs",
    "read_options",
    "refine",
    "run_als",
    "run_together",
    "settle",
    "stacked",
    "with_batch",
    "without_batch",
]
