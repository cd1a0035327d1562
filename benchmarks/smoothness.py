"""Tables 4.1 and 4.2 of Timmerman (2001): recovery with and without smoothing."""

from itertools import product

import numpy as np
from common import arguments, in_parallel, print_table
from scipy.optimize import brentq

import tlextras as tlx

CP_SHAPES = ((10, 10, 20), (10, 10, 50), (10, 50, 20), (10, 50, 50))
TUCKER_SHAPES = (*CP_SHAPES, (10, 20, 20), (10, 20, 50), (30, 20, 20), (30, 20, 50))
TUCKER_RANKS = ((2, 2, 2), (2, 4, 2), (2, 2, 4), (4, 4, 4))
NOISES = (0.02, 0.26, 0.5)
CONDITIONS = {2: (2, 6), 4: (6, 42)}
SPLINES = (None, {2: tlx.Smooth(n_knots="cv")}, {2: tlx.Smooth(n_knots=3)})
PAPER = {
    "CP": ((348, 3, 43, 86), (348, 3, 40, 89)),
    "Tucker": ((811, 7, 63, 79), (808, 10, 62, 80)),
}


def curves(n_times: int, rank: int, condition: float) -> np.ndarray:
    """Return exponential and logistic curves with a given condition number."""
    times = np.linspace(0, 1, n_times)

    def at(rate: float) -> np.ndarray:
        columns = np.column_stack(
            [
                np.exp(-rate * times),
                1 / (1 + np.exp(-2 * rate * (times - 0.3))),
                np.exp(rate * times),
                1 / (1 + np.exp(2 * rate * (times - 0.7))),
            ]
        )[:, :rank]
        return columns / np.linalg.norm(columns, axis=0)

    return at(brentq(lambda rate: np.linalg.cond(at(rate)) - condition, 0.1, 20))


def cp_case(
    shape: tuple, rank: int, low: float, severe: int, noise: float, seed: int
) -> list[bool]:
    """Tell for each analysis whether it recovers one simulated CP model."""
    rng = np.random.default_rng(seed)
    factors = {mode: low + rng.random((shape[mode], rank)) for mode in (0, 1)}
    factors[2] = curves(shape[2], rank, CONDITIONS[rank][severe])
    made = tlx.simulate.cp(shape, rank, factors=factors, noise=noise, random_state=rng)
    fits = (
        tlx.parafac(
            made.data, rank, constraints=c, n_starts=5, tol=1e-6, random_state=rng
        )
        for c in SPLINES
    )
    return [tlx.metrics.congruence(fit, made.truth) >= 0.75 for fit in fits]


def tucker_case(
    shape: tuple, ranks: tuple, low: float, noise: float, seed: int
) -> list[bool]:
    """Tell for each analysis whether it recovers one simulated Tucker model."""
    rng = np.random.default_rng(seed)
    spans = [rng.random((shape[mode], ranks[mode])) for mode in (0, 1)]
    spans.append(curves(shape[2], ranks[2], CONDITIONS[ranks[2]][0]))
    factors = {mode: np.linalg.qr(span)[0] for mode, span in enumerate(spans)}
    made = tlx.simulate.tucker(
        shape,
        ranks,
        core=low + rng.random(ranks),
        factors=factors,
        noise=noise,
        random_state=rng,
    )
    fits = (
        tlx.tucker(
            made.data, ranks, constraints=c, n_starts=5, tol=1e-6, random_state=rng
        )
        for c in SPLINES
    )
    found = (tlx.metrics.agreement(fit, made.truth) for fit in fits)
    return [min(each, each.core) > 0.9 for each in found]


def rows(name: str, case: object, *levels: tuple) -> list[list]:
    """Cross the plain analysis with each smooth one."""
    cells = list(product(*levels)) * options.replications
    good = in_parallel(
        case, [(*cell, seed) for seed, cell in enumerate(cells)], options.jobs
    )
    table = []
    for column, knots in ((1, "cross-validated"), (2, "3")):
        counts = [
            ((good[:, 0] == a) & (good[:, column] == b)).sum()
            for a, b in product((1, 0), repeat=2)
        ]
        pairs = zip(counts, PAPER[name][column - 1], strict=True)
        table.append([name, knots, *(f"{ours} ({paper})" for ours, paper in pairs)])
    return table


if __name__ == "__main__":
    options = arguments(__doc__, replications=5, jobs=-1)
    print("Numbers of data sets, with the paper's in brackets:")
    print_table(
        [
            "model",
            "knots",
            "both good",
            "only plain good",
            "only smooth good",
            "both bad",
        ],
        rows("CP", cp_case, CP_SHAPES, (2, 4), (0, 0.5), (0, 1), NOISES)
        + rows("Tucker", tucker_case, TUCKER_SHAPES, TUCKER_RANKS, (0, 0.5), NOISES),
    )
