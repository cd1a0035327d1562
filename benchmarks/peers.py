"""Time to the loss that TensorLy and pyttb reach at their best settings, on NumPy."""

from collections.abc import Callable, Iterator
from contextlib import redirect_stdout
from dataclasses import dataclass
from functools import partial
from itertools import product

import numpy as np
import pyttb
import tensorly as tl
from common import timed
from tensorly import decomposition as peer
from tensorly.datasets import load_kinetic
from tensorly.parafac2_tensor import parafac2_to_slices

import tlextras as tlx

TOL, SWEEPS = 1e-8, 1000  # TensorLy's default tolerance, for both peers
HEADER = ["work", "peer", "peer (s)", "ours (s)", "ratio"]


@dataclass
class Race:
    """One problem. A setting maps a seed to a model, whose values `expand` gives."""

    work: str
    data: np.ndarray
    ours: Callable
    n_starts: int
    peers: dict[str, tuple[Callable, list[Callable]]]  # expand, settings

    def results(self, repeats: int) -> Iterator[list]:
        """Yield a row for each peer. The ratio is zero if we miss its loss."""
        for name, (expand, settings) in self.peers.items():
            runs = [self._peer(each, expand, 1) for each in settings]
            lowest = min(loss for _, loss in runs)
            good = [
                (t, at)
                for at, (t, loss) in enumerate(runs)
                if loss <= lowest * (1 + 1e-5)
            ]
            seconds, loss = self._peer(settings[min(good)[1]], expand, repeats)
            ours = partial(self.ours, self.data, n_starts=self.n_starts, random_state=0)
            own, fit = timed(ours, 3 * repeats)  # our runs are short, and so vary more
            ratio = seconds / own * (fit.loss <= loss * (1 + 1e-5))
            yield [self.work, name, f"{seconds:.2f}", f"{own:.3f}", f"{ratio:.1f}"]

    def _peer(
        self, setting: Callable, expand: Callable, repeats: int
    ) -> tuple[float, float]:
        seconds, models = timed(
            lambda: [setting(seed) for seed in range(self.n_starts)], repeats
        )
        return seconds, min(
            np.nansum((self.data - expand(model)) ** 2) for model in models
        )


def _tensorly(
    function: Callable, data: object, rank: object, inits: tuple, **choices: tuple
) -> list[Callable]:
    """Return a setting for each way to start, and each combination of the choices."""

    def run(init: str, options: dict, seed: int) -> object:
        init = init if seed == 0 else "random"
        return function(
            data, rank, init=init, random_state=seed, n_iter_max=SWEEPS, **options
        )

    combinations = [
        dict(zip(choices, each, strict=True)) for each in product(*choices.values())
    ]
    return [partial(run, *each) for each in product(inits, combinations)]


def _pyttb(function: Callable, data: np.ndarray, rank: object) -> list[Callable]:
    tensor = pyttb.tensor(np.asfortranarray(data))

    def run(init: str, seed: int) -> object:
        np.random.seed(seed)  # noqa: NPY002 (pyttb draws from the global state)
        init = init if seed == 0 else "random"
        with redirect_stdout(None):
            return function(
                tensor, rank, init=init, stoptol=TOL, maxiters=SWEEPS, printitn=0
            )[0]

    return [partial(run, init) for init in ("random", "nvecs")]


def _full(model: object) -> np.ndarray:
    return model.full().data


def _slices(model: object) -> np.ndarray:
    return np.array(parafac2_to_slices(model))


def _cp(work: str, data: np.ndarray, rank: int, n_starts: int) -> Race:
    missing = np.isnan(data)
    choices = {"tol": (TOL,), "linesearch": (False, True)}
    choices |= {"mask": (1.0 * ~missing,)} if missing.any() else {}
    settings = _tensorly(
        peer.parafac, np.nan_to_num(data), rank, ("random", "svd"), **choices
    )
    peers = {"TensorLy": (tl.cp_to_tensor, settings)}
    if not missing.any():  # its cp_als takes no missing cells
        peers["pyttb"] = (_full, _pyttb(pyttb.cp_als, data, rank))
    return Race(work, data, partial(tlx.parafac, rank=rank), n_starts, peers)


def _chromatograms(count: int, length: int, rng: np.random.Generator) -> Race:
    """Draw peaks that shift from sample to sample, times their spectra."""
    places = np.linspace(0.25, 0.75, 4) + rng.uniform(-0.08, 0.08, (count, 1, 1))
    peaks = np.exp(-(((np.linspace(0, 1, length)[:, None] - places) / 0.08) ** 2))
    data = peaks * rng.uniform(0.2, 1, (count, 1, 4)) @ rng.random((4, 30)) ** 2
    data += 0.1 * data.std() * rng.normal(size=data.shape)
    choices = {"tol": (TOL,), "linesearch": (False, True), "nn_modes": ([0, 2],)}
    settings = _tensorly(peer.parafac2, list(data), 4, ("random", "svd"), **choices)
    rules = dict.fromkeys(["loadings", "set_weights"], tlx.NonNegative())
    return Race(
        f"non-negative SCA-PF2, {count} sets of {length}x30, rank 4",
        data,
        partial(tlx.sca, rank=4, model="pf2", center=False, constraints=rules),
        1,
        {"parafac2 with nn_modes": (_slices, settings)},
    )


def races(quick: bool) -> Iterator[Race]:
    """Yield the problems. ``quick`` makes them smaller, and skips the kinetic data."""
    rng, size = np.random.default_rng(0), 100 if quick else 200
    draw = partial(tlx.simulate.cp, noise=0.1, random_state=rng)
    for name, low in (("mildly", 0), ("severely", 0.5)):  # as in Timmerman (2001)
        factors = {
            mode: low + rng.random((n, 4)) for mode, n in enumerate((10, 50, 50))
        }
        data = draw((10, 50, 50), 4, factors=factors).data
        yield _cp(f"CP {name} collinear 10x50x50, rank 4, 5 starts", data, 4, 5)
    half = (size // 2,) * 3
    collinear = {mode: rng.random((n, 5)) for mode, n in enumerate(half)}
    yield _cp(
        f"CP mildly collinear {half[0]}^3, rank 5, 5 starts",
        draw(half, 5, factors=collinear).data,
        5,
        5,
    )
    yield _cp(f"CP {size}^3, rank 8", draw((size,) * 3, 8).data, 8, 1)
    if not quick:
        kinetic = load_kinetic()
        data = np.where(kinetic.missing_values_position, np.nan, kinetic.tensor)
        yield _cp("CP kinetic data with missing cells, rank 3", data, 3, 1)

    ranks = (8, 8, 8)
    data = tlx.simulate.tucker((size,) * 3, ranks, noise=0.1, random_state=rng).data
    peers = {
        "TensorLy": (
            tl.tucker_to_tensor,
            _tensorly(peer.tucker, data, ranks, ("random", "svd"), tol=(TOL,)),
        ),
        "pyttb": (_full, _pyttb(pyttb.tucker_als, data, ranks)),
    }
    yield Race(
        f"Tucker {size}^3, ranks (8, 8, 8)",
        data,
        partial(tlx.tucker, rank=ranks),
        1,
        peers,
    )

    data = draw((50, 50, 50), 3, factors={2: tlx.simulate.growth_curves(50, 3)}).data
    settings = _tensorly(
        peer.constrained_parafac, data, 3, ("random", "svd"), monotonicity=({2: True},)
    )
    ours = partial(tlx.parafac, rank=3, constraints={2: tlx.Monotone()})
    yield Race(
        "monotone CP 50^3, rank 3",
        data,
        ours,
        1,
        {"constrained_parafac": (tl.cp_to_tensor, settings)},
    )

    data = draw(half, 5, factors=collinear).data
    settings = _tensorly(
        peer.non_negative_parafac_hals, data, 5, ("random", "svd"), tol=(TOL,)
    )
    ours = partial(
        tlx.parafac, rank=5, constraints=dict.fromkeys(range(3), tlx.NonNegative())
    )
    peers = {"non_negative_parafac_hals": (tl.cp_to_tensor, settings)}
    yield Race(f"non-negative CP {half[0]}^3, rank 5", data, ours, 1, peers)

    ranks = (4, 4, 4)
    parts = rng.random(ranks) ** 4, [rng.random((n, 4)) ** 2 for n in half]
    data = tl.tucker_to_tensor(parts)
    data += 0.1 * data.std() * rng.normal(size=half)
    settings = _tensorly(
        peer.non_negative_tucker_hals,
        data,
        ranks,
        ("random", "svd"),
        tol=(TOL,),
        algorithm=("fista", "active_set"),
    )
    rules = dict.fromkeys([0, 1, 2, "core"], tlx.NonNegative())
    yield Race(
        f"non-negative Tucker {half[0]}^3, ranks (4, 4, 4)",
        data,
        partial(tlx.tucker, rank=ranks, constraints=rules),
        1,
        {"non_negative_tucker_hals": (tl.tucker_to_tensor, settings)},
    )

    count = 40 if quick else 200
    sets = tlx.simulate.sca(
        [300] * count, 30, 4, model="pf2", noise=0.1, random_state=rng
    ).data
    settings = _tensorly(
        peer.parafac2, sets, 4, ("random", "svd"), tol=(TOL,), linesearch=(False, True)
    )
    ours = partial(tlx.sca, rank=4, model="pf2", center=False)
    peers = {"parafac2": (_slices, settings)}
    yield Race(
        f"SCA-PF2, {count} sets of 300x30, rank 4", np.array(sets), ours, 1, peers
    )
    yield _chromatograms(count, 300, rng)
    yield _chromatograms(count // 4, 100, rng)
