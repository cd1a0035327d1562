"""Time each pair of options, against the dearer of the two by itself.

Every call is a default one, on simulated data that meet its constraints. Two
constraints go on two modes, and also on one if they can share it.
"""

import argparse
from collections.abc import Callable, Iterator
from functools import cache, partial
from itertools import combinations
from typing import Any

import numpy as np
from common import hardware, print_table, timed

import tlextras as tlx

SIZE, RANK, NOISE = 60, 3, 0.2
CONSTRAINTS = ("NonNegative", "Smooth", "Monotone", "Unimodal", "Orthogonal", "Sparse")
OPTIONS = ("offsets", *CONSTRAINTS, "Fixed", "gaps", "weights", "ridge")
SHARING = (
    ("NonNegative", "Smooth"),
    ("NonNegative", "Monotone"),
    ("NonNegative", "Unimodal"),
    ("NonNegative", "Sparse"),
    ("Smooth", "Unimodal"),
)
ON_SCORES = ("NonNegative", "Smooth", "Unimodal")
Modes = tuple[tuple[str, ...], ...]  # the constraints of each mode that has any


def factor(names: tuple[str, ...], rng: np.random.Generator) -> np.ndarray:
    """Return a factor that meets some constraints."""
    distances = np.linspace(0, 1, SIZE)[:, None] - np.linspace(0.2, 0.8, RANK)
    if "Monotone" in names:
        return 1 / (1 + np.exp(-25 * distances))
    if "Smooth" in names or "Unimodal" in names:
        return np.exp(-((distances / 0.15) ** 2))
    drawn = rng.normal(size=(SIZE, RANK))
    if "Sparse" in names:
        drawn *= drawn.argsort(0) < SIZE // 4
    if "Orthogonal" in names:
        return np.linalg.qr(drawn)[0]
    return np.abs(drawn) if "NonNegative" in names else drawn


def constraints(names: tuple[str, ...], truth: np.ndarray) -> list:
    """Return those of one mode. `Fixed` knows the first component."""
    first = np.where(np.arange(RANK) == 0, truth, np.nan)
    arguments = {"Sparse": [SIZE // 4], "Fixed": [first]}
    return [getattr(tlx, name)(*arguments.get(name, [])) for name in names]


def tensor_call(model: str, modes: Modes, others: tuple[str, ...]) -> Callable:
    """Return CP or Tucker."""
    rng = np.random.default_rng(0)
    places = dict(zip((2, 1), modes, strict=False))
    factors = {mode: factor(places.get(mode, ()), rng) for mode in range(3)}
    rank = RANK if model == "CP" else (RANK,) * 3
    options: dict[str, Any] = {"offsets": [0] if "offsets" in others else []}
    draw = tlx.simulate.cp if model == "CP" else tlx.simulate.tucker
    made = draw(
        (SIZE,) * 3, rank, factors=factors, noise=NOISE, random_state=0, **options
    )
    options["constraints"] = {m: constraints(places[m], factors[m]) for m in places}
    if "weights" in others:
        options["cell_weights"] = rng.lognormal(0, 0.5, made.data.shape)
    fitter = tlx.parafac if model == "CP" else tlx.tucker
    return _call(fitter, made.data, rank, others, options, rng)


def parafac2_call(modes: Modes, others: tuple[str, ...]) -> Callable:
    """Return PARAFAC2 of 20 sets. The first constraint binds the scores, if it can."""
    rng = np.random.default_rng(0)
    modes = tuple(sorted(modes, key=lambda names: not {*names} <= {*ON_SCORES}))
    roles = ("loadings", "set_weights")
    if modes and {*modes[0]} <= {*ON_SCORES}:
        roles = ("scores", "loadings")
    places = dict(zip(roles, modes, strict=False))
    loadings = factor(places.get("loadings", ()), rng)
    weights = factor(places.get("set_weights", ("NonNegative",)), rng)[::3]
    peaks = factor(("Unimodal",), rng)
    padded = np.pad(peaks, ((10, 10), (0, 0)))
    scores = np.array([np.roll(padded, shift, 0) for shift in rng.integers(-5, 6, 20)])
    data = (scores * weights[:, None]) @ loadings.T
    data += rng.normal(0, np.sqrt((data**2).mean() * NOISE / (1 - NOISE)), data.shape)
    rules = {role: constraints(names, loadings) for role, names in places.items()}
    if "Sparse" in places.get("set_weights", ()):
        rules["set_weights"] = tlx.Sparse(int((weights != 0).sum(0).max()))
    fitter = partial(tlx.sca, model="pf2", center="offsets" in others)
    return _call(fitter, data, RANK, others, {"constraints": rules}, rng)


def _call(
    fitter: Callable, data: Any, rank: Any, others: Any, options: dict, rng: Any
) -> Callable:
    if "gaps" in others:
        data = np.where(rng.random(data.shape) < 0.2, np.nan, data)
    ridge = 0.01 if "ridge" in others else 0.0
    return partial(fitter, data, rank, ridge=ridge, random_state=0, **options)


@cache
def seconds(model: str, names: tuple[str, ...], share: bool = False) -> float | None:
    """Return the time of a call with some options, or None if it is refused."""
    rules = tuple(name for name in names if name[0].isupper())
    others = tuple(name for name in names if name not in rules)
    modes = (rules,) if share else tuple((name,) for name in rules)
    if model == "PARAFAC2":
        call = parafac2_call(modes, others)
    else:
        call = tensor_call(model, modes, others)
    try:
        first = timed(call)[0]
    except ValueError:
        return None
    return first if first > 1 else timed(call, 3)[0]


def rows(model: str) -> Iterator[tuple[float, list]]:
    """Yield the ratio and the row of each pair that the model takes."""
    lacking = ("Fixed", "weights") if model == "PARAFAC2" else ()
    options = [name for name in OPTIONS if name not in lacking]
    pairs = [(pair, False) for pair in combinations(options, 2)]
    for pair, share in pairs + [(pair, True) for pair in SHARING]:
        alone = [seconds(model, (name,)) for name in pair]
        both = seconds(model, pair, share)
        if both is not None:
            title = " and ".join(pair) + (", on one mode" if share else "")
            times = (f"{each:.2f}" for each in (*alone, both))
            yield both / max(alone), [model, title, *times, f"{both / max(alone):.1f}"]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", nargs="+", default=["CP", "Tucker", "PARAFAC2"])
    parser.add_argument("--worst", type=int, default=3, help="rows for each model")
    given = parser.parse_args()
    print(hardware())
    header = ["model", "options", "first (s)", "second (s)", "both (s)", "ratio"]
    for name in given.models:
        found = sorted(rows(name), reverse=True)
        print_table(header, (row for _, row in found[: given.worst]))
        median = np.median([ratio for ratio, _ in found])
        print(f"\nThe median ratio of all {len(found)} pairs is {median:.1f}.")
