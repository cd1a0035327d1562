"""Simultaneous against successive fitting of offsets."""

from collections.abc import Iterator
from functools import partial
from itertools import product

import numpy as np
from common import arguments, in_parallel, print_table, quietly
from tensorly import datasets

import tlextras as tlx

SHAPE, RANK = (20, 10, 10), 3
TERMS = {"E1": [1], "E2": [1, 2]}


def case(model: str, terms: str, noise: float, seed: int) -> list[float]:
    """Return both methods' losses and errors, and whether the first diverged."""
    rng, offsets = np.random.default_rng(seed), TERMS[terms]
    factors = {
        mode: 0.5 + rng.normal(size=(size, RANK)) for mode, size in enumerate(SHAPE)
    }
    simulate, fit, rank = {
        "CP": (tlx.simulate.cp, tlx.parafac, RANK),
        "Tucker": (tlx.simulate.tucker, tlx.tucker, (RANK,) * 3),
    }[model]
    made = simulate(
        SHAPE, rank, factors=factors, offsets=offsets, noise=noise, random_state=rng
    )
    together = fit(made.data, rank, offsets=offsets, random_state=rng)
    centred = fit(tlx.center(made.data, across=0), rank, random_state=rng)
    fits = together, tlx.recover_offsets(made.data, centred, offsets)
    true = np.concatenate(list(made.truth.offsets.values()))
    errors = [
        np.linalg.norm(np.concatenate(list(f.offsets.values())) - true)
        / np.linalg.norm(true)
        for f in fits
    ]
    return [fits[1].loss / together.loss, *errors, together.diverging]


def row(*cell: object) -> list:
    """Summarise the replications of one cell of the design."""
    found = in_parallel(
        case, [(*cell, seed) for seed in range(options.replications)], options.jobs
    )
    ratio, together, successive = np.median(found[:, :3], axis=0)
    worse = (found[:, 0] < 1 - 1e-7).sum()
    return [
        *cell,
        f"{ratio:.4f}",
        worse,
        f"{together:.4f}",
        f"{successive:.4f}",
        int(found[:, 3].sum()),
    ]


def real_rows() -> Iterator[list]:
    """Yield the ratio of the two losses on the data that TensorLy installs."""
    kinetic = datasets.load_kinetic()
    arrays = {
        "kinetic": np.where(kinetic.missing_values_position, np.nan, kinetic.tensor),
        "IL-2": datasets.load_IL2data().tensor,
        "serology": datasets.load_covid19_serology().tensor,
        "Indian pines": np.ascontiguousarray(
            datasets.load_indian_pines().tensor, float
        ),
    }
    for name, data in arrays.items():
        ratios = []
        for fit, offsets in product((tlx.parafac, tlx.tucker), TERMS.values()):
            fitter = partial(quietly, fit, rank=RANK, random_state=0)
            centred = fitter(tlx.center(data, across=0))
            after = quietly(tlx.recover_offsets, data, centred, offsets)
            ratios.append(f"{after.loss / fitter(data, offsets=offsets).loss:.2f}")
        yield [name, *ratios]


if __name__ == "__main__":
    options = arguments(__doc__, replications=50, jobs=-1)
    print(f"Medians and counts over {options.replications} data sets:")
    print_table(
        [
            "model",
            "offsets",
            "noise",
            "successive / simultaneous loss",
            "simultaneous worse",
            "offset error, simultaneous",
            "offset error, successive",
            "diverged",
        ],
        (row(*cell) for cell in product(("CP", "Tucker"), TERMS, (0.1, 0.5))),
    )
    print_table(["data", "CP, E1", "CP, E2", "Tucker, E1", "Tucker, E2"], real_rows())
