"""`mixed_parafac` beside statsmodels' MixedLM and interpolation, and what it costs."""

import resource
import sys
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np
from common import arguments, hardware, in_parallel, print_table, quietly, timed
from scipy.interpolate import BSpline
from statsmodels.regression.mixed_linear_model import MixedLM

import tlextras as tlx

sys.path.append(str(Path(__file__).parents[1] / "tests"))
import datasets
import untidy

#: The data, the rank, and the measures whose error is reported.
STUDIES = {
    "girls": (datasets.girls, 3, slice(None)),
    "liver": (datasets.liver_days, 3, slice(None)),
    "child height, cm": (datasets.child_growth, 3, slice(1, 2)),
    "CD4": (datasets.cd4, 2, slice(None)),
}


def splines(times: np.ndarray, visits: np.ndarray, count: int) -> np.ndarray:
    """Return ``count`` B-splines at some times, with knots at quantiles of visits."""
    degree = min(3, count - 1)
    inner = np.quantile(visits, np.linspace(0, 1, count - degree + 1)[1:-1])
    knots = np.r_[[times.min()] * (degree + 1), inner, [times.max()] * (degree + 1)]
    return BSpline.design_matrix(times, knots, degree).toarray()


class ByMeasure:
    """A mean curve of eight splines for each measure, and ``n_random`` for a subject.

    Without any, a subject's distances from the mean curve are joined by straight lines,
    and the last one is carried forward.
    """

    def __init__(self, data: Any, n_random: int) -> None:
        self.times, self.models = data[data.dims[1]].values.astype(float), []
        for values in np.moveaxis(data.values, 2, 0):
            subjects, levels = np.nonzero(~np.isnan(values))
            basis = partial(splines, self.times, self.times[levels])
            fixed, observed = basis(8), values[subjects, levels]
            if not n_random:
                means = fixed @ np.linalg.lstsq(fixed[levels], observed)[0]
                self.models.append((means, None, None))
                continue
            random = basis(n_random)
            model = MixedLM(observed, fixed[levels], subjects, random[levels])
            found = model.fit(method="bfgs")
            self.models.append(
                (fixed @ found.fe_params, random, found.cov_re / found.scale)
            )

    def predict(self, new: Any) -> SimpleNamespace:
        """Return each subject's curves, and no intervals."""
        found = np.empty(new.shape)
        for subject, measure in np.ndindex(len(new), new.shape[2]):
            means, random, ratios = self.models[measure]
            rest = new.values[subject, :, measure] - means
            seen, own = ~np.isnan(rest), 0
            if random is not None:
                across = random @ ratios @ random[seen].T
                own = across @ np.linalg.solve(
                    across[seen] + np.eye(seen.sum()), rest[seen]
                )
            elif seen.any():
                own = np.interp(self.times, self.times[seen], rest[seen])
            found[subject, :, measure] = means + own
        return SimpleNamespace(values=found, lower=found, upper=found)


def study_rows() -> Iterator[list]:
    """Yield the errors of each method, and the range of our measures' coverage."""
    for name, (load, rank, measures) in STUDIES.items():
        data, ours = load(), partial(tlx.mixed_parafac, rank=rank, random_state=0)
        peers = [partial(ByMeasure, n_random=count) for count in (2, 4, 0)]
        fitters = ours, partial(ours, serial=False), *peers
        found = np.array([quietly(untidy.by_measure, each, data) for each in fitters])
        errors = np.sqrt(np.nanmean(found[:, :, 0, ..., measures], (2, 3, 4))).T
        shares = 100 * np.nanmean(found[0, :, 1], (1, 2))
        for task, row, held in zip(("between", "ahead"), errors, shares, strict=True):
            coverage = f"{held.min():.0f} to {held.max():.0f}%"
            yield [name, task, *(f"{each:.3f}" for each in row), coverage]


def rejects(seed: int, effect: float) -> bool:
    """Tell whether the test of a covariate rejects at 5%, in 100 simulated subjects."""
    data = untidy.cohort(seed, 100, effect)[0]
    fit = tlx.mixed_parafac(data, 2, covariates=["arm"], random_state=seed)
    return fit.p_values["arm"] < 0.05


def cost(n_subjects: int) -> list:
    """Return the seconds from a table to a default fit, and this process's peak."""
    table, rank = datasets.liver_table(), 3
    if n_subjects:
        table, rank = untidy.visit_table(np.random.default_rng(0), n_subjects), 2

    def fitted(seed: int) -> Any:
        data = tlx.tables.to_tensor(table, index=["id", "day"], name="measure")
        return tlx.mixed_parafac(data, rank, random_state=seed)

    seeds = range(1 if n_subjects else 5)
    seconds = max(timed(partial(fitted, seed))[0] for seed in seeds)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    name = f"{n_subjects:,} subjects" if n_subjects else "liver, the slowest of 5 seeds"
    return [name, f"{seconds:.1f}", f"{peak:.2f}"]


def cost_rows() -> Iterator[list]:
    """Yield each `cost` from a process of its own."""
    for count in 0, 1000, 10_000, 100_000:
        with ProcessPoolExecutor(1, get_context("spawn")) as pool:
            yield pool.submit(cost, count).result()


if __name__ == "__main__":
    options = arguments(f"{__doc__} --table 1 to 3 makes one.", table=0, jobs=2)
    print(hardware())
    if options.table in (0, 1):
        methods = ["mixed", "serial=False", "random lines", "random cubics", "joined"]
        print_table(["data", "task", *methods, "coverage"], study_rows())
    if options.table in (0, 2):
        rows = []
        for effect, count in (0, 200), (0.8, 50):
            cases = [(seed, effect) for seed in range(count)]
            share = in_parallel(rejects, cases, options.jobs).mean()
            rows.append([effect, count, f"{share:.1%}"])
        print_table(["effect (SD)", "runs", "rejected"], rows)
    if options.table in (0, 3):
        print_table(["data", "s", "peak (GB)"], cost_rows())
