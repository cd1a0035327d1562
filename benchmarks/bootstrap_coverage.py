"""How often 95% bootstrap intervals cover the values of the sampled population."""

from functools import partial

import numpy as np
from common import arguments, in_parallel, print_table

import tlextras as tlx
from tlextras.rotation.alignment import aligned

NOISE, SAMPLE, POPULATION = 0.2, 100, 5000
PARTS = ("factors", "weights", "core", "offsets", "loadings", "set_weights")
CASES = {
    "CP with offsets": (tlx.parafac, {"rank": 2, "offsets": [1]}, 6),
    "Tucker with offsets": (tlx.tucker, {"rank": (3, 2, 2), "offsets": [1]}, 6),
    "Tucker, a mode of full rank": (tlx.tucker, {"rank": (3, 2, 3)}, 3),
    "SCA-P": (tlx.sca, {"rank": 2, "model": "p"}, 0),
    "SCA-IND": (tlx.sca, {"rank": 2, "model": "ind"}, 0),
    "SCA-PF2": (tlx.sca, {"rank": 2, "model": "pf2"}, 0),
    "SCA-T3": (tlx.sca, {"rank": (2, 2, 2)}, 0),
}


def arrays(found: object, name: str) -> dict:
    """Return the arrays that a fit, or one end of its intervals, has under a name."""
    value = getattr(found, name, None)
    if name in ("factors", "offsets") and value is not None:
        return dict(enumerate(value) if name == "factors" else value)
    return {None: value}


def covered(name: str, how: str, seed: int) -> list[float]:
    """Return the covered share of each part. Noise counts as part of the population."""
    (function, options, depth), rng = CASES[name], np.random.default_rng(seed)
    fitter = partial(function, **options, tol=1e-7)
    if function is tlx.sca:
        draw = partial(tlx.simulate.sca, [POPULATION] * 5, 8)
        population = draw(**options, noise=NOISE, random_state=rng).data
        sample, scale = [each[:SAMPLE] for each in population], 1
    else:
        draw = tlx.simulate.cp if function is tlx.parafac else tlx.simulate.tucker
        shape = (POPULATION, 8, depth)
        population = draw(shape, **options, noise=NOISE, random_state=rng).data
        # Factors have unit columns, so weights grow with the root of the sample size.
        sample, scale = population[:SAMPLE], np.sqrt(SAMPLE / POPULATION)
    truth = fitter(population, random_state=rng)
    if how == "init":
        fitter = partial(fitter, init=fitter(sample, random_state=rng))
    found = tlx.selection.bootstrap(fitter, sample, random_state=rng)
    truth, shares = aligned(truth, found.fit, ignore=0), []
    for part in PARTS:
        true, hits = arrays(truth, part), []
        for key, low in arrays(found.lower, part).items():
            if low is not None:
                high = arrays(found.upper, part)[key]
                value = true[key] * (scale if part in ("weights", "core") else 1)
                # What a convention fixes, such as a largest entry, does not count.
                hits += [*((low <= value) & (value <= high))[high - low > 1e-9]]
        shares.append(np.mean(hits) if hits else np.nan)
    return shares


def row(name: str, how: str) -> list:
    """Return the mean coverage of each part and its standard error, in percent."""
    cases = [(name, how, seed) for seed in range(options.replications)]
    shares = 100 * in_parallel(covered, cases, options.jobs)
    cells = []
    for column in shares.T:
        column = column[~np.isnan(column)]
        error = column.std(ddof=1) / np.sqrt(len(column)) if len(column) else None
        cells.append("" if error is None else f"{column.mean():.0f} ± {error:.0f}")
    return [name, how, *cells]


if __name__ == "__main__":
    options = arguments(__doc__, replications=40, jobs=-1)
    rows = (row(name, how) for name in CASES for how in ("default", "init"))
    print_table(["model", "call", *PARTS], rows)
