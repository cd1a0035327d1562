"""Opens the device that a test is given by name: a real one, or an emulated one."""

from collections.abc import Callable
from contextlib import contextmanager
from dataclasses import dataclass
from unittest.mock import patch

import numpy as np
import pytest
import torch

from emulator import emulated
from helpers import running_on
from tlextras.search.exchange import Exchange
from tlextras.solver.driver import Batch


@dataclass
class Device:
    """Puts arrays on a device, and tells if they are there."""

    backend: str
    widest: str  # the name of its most precise float
    upload: Callable
    holds: Callable
    n_rounds: int = 0  # of sweeps

    def put(self, data, dtype="float32"):
        if isinstance(data, dict):
            return {key: self.put(each, dtype) for key, each in data.items()}
        if isinstance(data, list):
            return [self.put(each, dtype) for each in data]
        return self.upload(np.array(data, dtype))


def _of_pytorch(kind, upload):
    return Device(
        "pytorch",
        "float32" if kind == "mps" else "float64",
        upload,
        lambda array: torch.is_tensor(array) and array.device.type == kind,
    )


def _of_jax(kind):
    jax = pytest.importorskip("jax")
    try:
        place = jax.devices(kind)[-1]  # where there are two, not the default one
    except RuntimeError:
        pytest.skip(f"JAX has no {kind}.")
    return Device(
        "jax",
        "float64",
        lambda array: jax.device_put(array, place),
        lambda array: isinstance(array, jax.Array) and array.device == place,
    )


@contextmanager
def _opened(name):
    runtime, kind = name.split()
    if runtime == "emulated":
        with emulated(kind) as device:
            yield _of_pytorch(kind, device.tensor)
    elif runtime == "pytorch":
        yield _of_pytorch(kind, lambda array: torch.from_numpy(array).to(kind))
    else:
        yield _of_jax(kind)


@contextmanager
def on(name):
    """Yield a `Device`, such as "jax cuda". A sweep of data elsewhere is a failure."""
    advance, smaller = Batch.advance, Exchange._smaller

    def unwatched(*arguments):
        """This fits a model to the core of another, and not to any data."""
        with patch.object(Batch, "advance", advance):
            return smaller(*arguments)

    def watched(batch, *arguments):
        assert device.holds(batch.state.loss), "A sweep has left the device."
        device.n_rounds += 1
        advance(batch, *arguments)

    with (
        _opened(name) as device,
        running_on(device.backend),
        patch.object(Batch, "advance", watched),
        patch.object(Exchange, "_smaller", unwatched),
    ):
        yield device
