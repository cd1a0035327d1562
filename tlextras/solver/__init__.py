"""The one ALS driver: batched starts, extrapolation and stopping."""

from .driver import run_als, stacked
from .options import N_ITER_MAX, TOL, Callback, Monitor, Options, Progress, read_options
from .stopping import RIVAL, SAME, Run, Status, best_run, group_runs
from .sweep import Step, Sweep
from .together import NewRuns, run_together
