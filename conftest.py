"""Shared by the tests and by the examples in docstrings."""

import os
import sys
from collections.abc import Generator, Iterator
from pathlib import Path

import pytest

# The files whose tests take a ``device``. They import no more than the extra "gpu" has.
DEVICE_TESTS = ("test_on_devices.py", "test_options_together.py")


def pytest_addoption(parser: pytest.Parser) -> None:
    """Add ``--seed`` and ``--device``."""
    parser.addoption(
        "--seed", type=int, default=0, help="seeds the calls with no random_state"
    )
    parser.addoption(
        "--device",
        choices=["cuda", "mps", "cpu"],
        help="runs only the tests of a device, and on this one instead of an emulator",
    )


@pytest.hookimpl(wrapper=True)
def pytest_cmdline_main(config: pytest.Config) -> Generator:
    """Let several workers share the device that is asked for, and else claim none."""
    kind = config.getoption("device")
    if kind is None:
        os.environ.setdefault("JAX_PLATFORMS", "cpu")
    elif not hasattr(config, "workerinput"):
        import torch

        if not getattr(torch, kind).is_available():
            raise pytest.UsageError(f"PyTorch {torch.__version__} finds no {kind}.")
        # Each process of JAX would otherwise take three quarters of the GPU's memory.
        os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"
        if config.option.numprocesses is None:
            config.option.numprocesses = "auto"
    return (yield)


def pytest_ignore_collect(collection_path: Path, config: pytest.Config) -> bool | None:
    """With ``--device``, import no other tests."""
    if config.getoption("device") and collection_path.is_file():
        return collection_path.name not in DEVICE_TESTS
    return None


def pytest_generate_tests(metafunc: pytest.Metafunc) -> None:
    """Give the argument ``device`` each name that ``devices.on`` should open."""
    if "device" not in metafunc.fixturenames:
        return
    assert metafunc.definition.path.name in DEVICE_TESTS
    if kind := metafunc.config.getoption("device"):
        metafunc.parametrize("device", [f"pytorch {kind}", f"jax {kind}"])
    else:
        metafunc.parametrize("device", ["emulated mps", "emulated cuda", "jax cpu"])


@pytest.fixture(autouse=True)
def repeatable(pytestconfig: pytest.Config, monkeypatch: pytest.MonkeyPatch) -> None:
    """Give each unseeded generator a stream of its own, the same in every run."""
    import numpy as np  # not before tests/conftest.py has limited its threads

    make = np.random.default_rng
    seeds = np.random.SeedSequence(pytestconfig.getoption("seed"))
    monkeypatch.setattr(
        np.random,
        "default_rng",
        lambda seed=None: make(seeds.spawn(1)[0] if seed is None else seed),
    )


@pytest.fixture(autouse=True)
def close_figures() -> Iterator[None]:
    """Free the figures that a test has opened."""
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")
