"""Run the starts of a CP or Tucker fit, on the smallest array that serves."""

from typing import Any

from ...backend import on_host
from ...data.offsets import remove_offsets, split_means
from ...solver import Options, Run, best_run, polish, run_als, with_batch
from .compression import Compression
from .model import Model, Parameters
from .problem import Problem
from .starts import draw_starts
from .sweeps import Direct, Filled, Imputed, sweep_for


def search(
    problem: Problem, model: Model, init: Parameters | None, options: Options
) -> tuple[Run, list[Run]]:
    """Return the best run, and the histories of all."""
    exact = Compression.none(problem.values, model)
    if problem.observed is None:
        exact = exact.on_splines()
    sweep = sweep_for(exact.model, exact.values, problem.observed)
    count = options.n_starts - (init is not None)
    # With few sweeps allowed, or a set number of them, all go to the data.
    patient = options.n_iter_max >= 50 and options.tol > 0
    runs: list[Run] = []
    if count and patient and problem.observed is None and exact.is_large():
        runs = _through_truncation(exact, sweep, count, options)
        starts = []
    else:
        starts = draw_starts(
            exact.model, exact.values, problem.observed, count, options
        )
        starts = [sweep.wrap(start) for start in starts]
    if init is not None:
        starts.insert(0, _warm(sweep, exact.lower(init), problem))
    if fresh := [Run(start) for start in starts]:
        run_als(sweep, fresh, options)
    runs = fresh + runs
    best = best_run(runs, sweep.noise(options.placement))
    lost = 0.0
    if exact.values is not problem.values:
        lost = max(0.0, float(Direct(model, problem.values).total - sweep.total))
    solution = exact.lift(sweep.unwrap(best.parameters))
    return best.shifted(solution, lost), [run.shifted(None, lost) for run in runs]


def _through_truncation(
    exact: Compression, sweep: Direct, count: int, options: Options
) -> list[Run]:
    rough = Compression.none(exact.values, exact.model).truncated()
    small = Direct(rough.model, rough.values.astype(float))
    starts = draw_starts(rough.model, small.data[0], None, count, options)
    runs = [Run(start) for start in starts]
    lost = max(0.0, float(sweep.total - small.total))
    run_als(
        small,
        runs,
        options.for_starts(options.n_iter_max // 20 * 10),
        stage="compressed",
    )
    return polish(sweep, runs, rough.lift, lost, options)


def _warm(sweep: Direct, init: Parameters, problem: Problem) -> Any:
    """Return the user's start, with the offsets that suit it best."""
    if not isinstance(sweep, Imputed):
        return init
    with on_host():
        values = sweep.model.expand(with_batch(init))
    own = split_means(values, problem.terms)[0]
    offsets = remove_offsets(
        problem.values - values[0], problem.observed, problem.terms
    )[0]
    return Filled(init, tuple(a + b[0] for a, b in zip(offsets, own, strict=True)))
