"""How often 95% bootstrap intervals cover the true loadings."""

from functools import partial

import numpy as np
from common import arguments, in_parallel, print_table

import tlextras as tlx

SHAPE, NOISE = (100, 8, 6), 0.2


def tensor_case(model: str, seed: int) -> float:
    """Return the covered share of the factors of the two fixed modes."""
    rng = np.random.default_rng(seed)
    if model == "CP":
        made = tlx.simulate.cp(SHAPE, 2, offsets=[1], noise=NOISE, random_state=rng)
        fitter = partial(tlx.parafac, rank=2, offsets=[1], n_starts=2, tol=1e-7)
    else:
        made = tlx.simulate.tucker(SHAPE, (3, 2, 2), noise=NOISE, random_state=rng)
        fitter = partial(tlx.tucker, rank=(3, 2, 2), n_starts=1, tol=1e-7)
    found = tlx.selection.bootstrap(fitter, made.data, random_state=rng)
    truth = tlx.rotation.align(made.truth, found.fit, ignore=0)
    return np.concatenate(
        [
            (found.lower.factors[m] <= truth.factors[m])
            & (truth.factors[m] <= found.upper.factors[m])
            for m in (1, 2)
        ]
    ).mean()


def sca_case(model: str, seed: int) -> float:
    """Return the covered share of the loadings of the population that is sampled.

    Noise adds to SCA loadings, so the true ones are those of the noisy population.
    """
    rng, rank = np.random.default_rng(seed), (2, 2, 2) if model == "t3" else 2
    population = tlx.simulate.sca(
        [20_000] * 5, 8, rank, model=model, noise=NOISE, random_state=rng
    ).data
    fitter = partial(tlx.sca, rank=rank, model=model, tol=1e-7)
    sample = [each[:150] for each in population]
    start = fitter(sample, random_state=rng)
    found = tlx.selection.bootstrap(
        partial(fitter, init=start), sample, random_state=rng
    )
    truth = tlx.rotation.align(
        fitter(population, random_state=rng), found.fit, ignore=0
    )
    return (
        (found.lower.loadings <= truth.loadings)
        & (truth.loadings <= found.upper.loadings)
    ).mean()


def row(name: str, case: object, model: str) -> list:
    """Return the mean coverage and its standard error, in percent."""
    shares = 100 * in_parallel(
        case, [(model, seed) for seed in range(options.replications)], options.jobs
    )
    return [
        name,
        f"{shares.mean():.1f}",
        f"{shares.std(ddof=1) / np.sqrt(len(shares)):.1f}",
    ]


if __name__ == "__main__":
    options = arguments(__doc__, replications=40, jobs=-1)
    cases = (
        ("CP with offsets", tensor_case, "CP"),
        ("Tucker", tensor_case, "Tucker"),
        ("SCA-P", sca_case, "p"),
        ("SCA-IND", sca_case, "ind"),
        ("SCA-T3", sca_case, "t3"),
    )
    print_table(
        ["model", "coverage (%)", "standard error"], (row(*each) for each in cases)
    )
