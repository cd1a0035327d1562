"""Shared by the tests and by the examples in docstrings."""

import sys
from collections.abc import Iterator

import pytest


def pytest_addoption(parser: pytest.Parser) -> None:
    """Add ``--seed``."""
    parser.addoption(
        "--seed", type=int, default=0, help="seeds the calls with no random_state"
    )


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
