"""Race tlextras on a GPU against TensorLy on that GPU, and against NumPy.

It uses the PyTorch and the JAX that are installed, and skips one that lacks the device.
Each problem has a process of its own, and a share of seven and a half minutes.
"""

import argparse
import multiprocessing
import os
import sys
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from importlib.metadata import version
from typing import Any

import device_data as data
import numpy as np
import tensorly as tl
from common import hardware, print_row, print_table, timed
from device_data import NON_NEGATIVE
from tensorly import decomposition as peer
from tensorly.parafac2_tensor import parafac2_to_slices

import tlextras as tlx

# JAX would otherwise leave PyTorch a quarter of the GPU's memory.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")

SECONDS = 450
CALLS = {"default": {}, "quick": {"n_starts": 1, "tol": 1e-4}}
HEADER = ["problem", "backend", "call", "first (s)", "later (s)", "NumPy / later"]
HEADER += ["loss (%)"]


@dataclass
class Device:
    """A backend's name for a card, and how to put arrays there and to wait for it."""

    backend: str
    card: str
    put: Callable[[np.ndarray], Any]
    wait: Callable[[], Any]


def torch_device(kind: str) -> Device:
    """Return PyTorch's device of some kind. It raises an error if there is none."""
    import torch

    put = partial(torch.as_tensor, device=kind)
    put(np.zeros(1, np.float32))
    card = torch.cuda.get_device_name() if kind == "cuda" else kind
    wait = getattr(torch, kind).synchronize
    return Device("pytorch", f"{card}, PyTorch {torch.__version__}", put, wait)


def jax_device(kind: str) -> Device:
    """Return JAX's device of some kind. It raises an error if there is none."""
    import jax

    device = jax.devices(kind)[0]
    return Device(
        "jax",
        f"{device.device_kind}, JAX {jax.__version__}",
        partial(jax.device_put, device=device),
        lambda: jax.block_until_ready(jax.live_arrays(kind)),
    )


def _centred_cp(array: Any, rank: int, **options: Any) -> Callable:
    """Take each slab's mean for its offset, as TensorLy cannot estimate that."""
    means = tl.reshape(tl.mean(tl.unfold(array, 0), axis=1), (-1, 1, 1))
    found = peer.parafac(array - means, rank, **options)
    return lambda: tl.cp_to_tensor(found) + means


def _cp(array: Any, rank: int, **options: Any) -> Callable:
    return partial(tl.cp_to_tensor, peer.parafac(array, rank, **options))


def _masked_cp(array: Any, rank: int, **options: Any) -> Callable:
    seen = array == array
    filled = tl.where(seen, array, 0.0)
    return _cp(filled, rank, mask=0 * filled + seen, **options)


def _hals(array: Any, rank: int, **options: Any) -> Callable:
    found = peer.non_negative_parafac_hals(array, rank, **options)
    return partial(tl.cp_to_tensor, found)


def _tucker(array: Any, rank: tuple, **options: Any) -> Callable:
    return partial(tl.tucker_to_tensor, peer.tucker(array, rank, **options))


def _parafac2(sets: list, rank: tuple, **options: Any) -> Callable:
    found = peer.parafac2(sets, rank[1], **options)
    return lambda: tl.stack(parafac2_to_slices(found))


@dataclass
class Problem:
    """Our call, and TensorLy's nearest. That returns what gives its model's values."""

    name: str
    make: Callable[[], Any]
    rank: Any
    ours: Callable
    theirs: Callable


def problems(shrink: int) -> Iterator[Problem]:
    """Yield the problems, with their modes shorter by some factor."""

    def cube(name: str, size: int, rank: int, **options: float) -> tuple:
        shape = (size // shrink,) * 3
        title = f"{name}, {shape[0]}^3 ({4e-9 * shape[0] ** 3:.2g} GB)"
        return title, partial(data.mixtures, shape, rank, **options)

    cp = tlx.parafac
    yield Problem("CP 20, Indian pines", data.pines, 20, cp, _cp)
    source = cube("CP 10, offsets", 600, 10, baseline=5)
    yield Problem(*source, 10, partial(cp, offsets=[0]), _centred_cp)
    smooth = partial(cp, constraints={1: tlx.Smooth()})
    yield Problem(*cube("smooth CP 10", 600, 10), 10, smooth, _cp)
    positive = partial(cp, constraints=NON_NEGATIVE)
    yield Problem(*cube("non-negative CP 12", 500, 12), 12, positive, _hals)
    source = cube("CP 10, 30% missing", 400, 10, missing=0.3)
    yield Problem(*source, 10, cp, _masked_cp)
    count, rank = 2000 // shrink, (4, 4, 3)
    source = f"SCA-T3, {count} sets of 200x50", partial(data.sets, count, 200, 50, rank)
    yield Problem(*source, rank, partial(tlx.sca, center=False), _parafac2)
    rank = (30, 20, 30)
    yield Problem(*cube(f"Tucker {rank}", 800, 30), rank, tlx.tucker, _tucker)
    yield Problem(*cube("CP 20", 1000, 20), 20, cp, _cp)
    yield Problem(*cube("CP 64", 300, 64), 64, cp, _cp)


def _their_loss(arrays: Any, values: Callable) -> float:
    """Return the loss in percent, slab by slab so as to need little memory."""
    loss = total = 0.0
    for slab, model in zip(arrays, values(), strict=True):
        slab, model = tl.to_numpy(slab), tl.to_numpy(model)
        loss += float(np.nansum((slab - model) ** 2))
        total += float(np.nansum(slab**2))
    return 100 * loss / total


def _our_loss(_: Any, fit: Any) -> float:
    return 100 - fit.fit_percent


def _twice(device: Device, arrays: Any, call: Callable, loss_of: Callable) -> tuple:
    """Return the seconds of a first and of a later call, and the loss."""

    def finished() -> Any:
        result = call(there)
        device.wait()
        return result

    with tl.backend_context(device.backend):
        there = data.each(device.put, arrays)
        device.wait()
        first = timed(finished)[0]
        later, result = timed(finished)
        return first, later, loss_of(there, result)


def race(problem: Problem, finders: list[Callable[[], Device]]) -> None:
    """Print the rows of one problem. TensorLy comes last, as it may run out of time."""
    arrays, devices = problem.make(), [find() for find in finders]
    given = {"rank": problem.rank, "random_state": 0}
    sides, on_numpy = [], {}
    for name, options in CALLS.items():
        call = partial(problem.ours, **given, **options)
        on_numpy[name], fit = timed(partial(call, arrays))
        loss = f"{_our_loss(arrays, fit):.4f}"
        print_row([problem.name, "numpy", name, f"{on_numpy[name]:.2f}", "", "", loss])
        sides.append((name, call, _our_loss))
    # Its default start is a full SVD of each unfolding, which the largest do not allow.
    sides.append(
        ("TensorLy", partial(problem.theirs, init="random", **given), _their_loss)
    )
    for name, call, loss_of in sides:
        for device in devices:
            try:
                first, later, loss = _twice(device, arrays, call, loss_of)
                ratio = on_numpy.get(name, on_numpy["default"]) / later
                cells = [f"{first:.2f}", f"{later:.2f}", f"{ratio:.2f}", f"{loss:.4f}"]
            except Exception as error:  # such as a lack of memory
                cells = [f"failed: {error!r:.150}", "", "", ""]
            print_row([problem.name, device.backend, name, *cells])


def usable(kind: str) -> list[Callable[[], Device]]:
    """Name the card under each backend, and return what finds it in those that can."""
    finders = []
    for name, find in (("PyTorch", torch_device), ("JAX", jax_device)):
        try:
            print(find(kind).card)
            finders.append(partial(find, kind))
        except (ImportError, AssertionError, RuntimeError) as error:
            print(f"{name} is skipped, as it has no {kind}: {error!r:.100}")
    return finders


def main() -> None:
    """Run the problems. What one leaves of its time goes to the others."""
    end = time.monotonic() + SECONDS
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", choices=["cuda", "mps", "cpu"], default="cuda")
    parser.add_argument("--shrink", type=int, default=1, help="divides each size")
    options = parser.parse_args()
    print(f"{hardware()}, NumPy {version('numpy')}, TensorLy {version('tensorly')}")
    if not (finders := usable(options.device)):
        sys.exit(f"No backend has the device {options.device}.")
    print_table(HEADER, [])
    waiting = list(problems(options.shrink))
    spawning = multiprocessing.get_context("spawn")
    while waiting:
        problem = waiting.pop(0)
        process = spawning.Process(target=race, args=(problem, finders))
        process.start()
        # It may take twice its share, since most problems need less than theirs.
        left = end - time.monotonic()
        process.join(left * 2 / (len(waiting) + 2))
        if process.exitcode != 0:
            cause = "out of time" if process.is_alive() else "its process failed"
            print_row([problem.name, "", "the rest", cause, "", "", ""])
        process.kill()
        process.join()


if __name__ == "__main__":
    main()
