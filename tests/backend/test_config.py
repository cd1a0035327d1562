"""Where small work runs, and that the other tests send it to their backend."""

import re
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import tensorly as tl

import tlextras as tlx
from helpers import BACKENDS
from tlextras.backend import library_of
from tlextras.solver import driver

DATA = np.random.default_rng(0).random((4, 5, 6))
FITTERS = [
    partial(tlx.parafac, rank=1, constraints={0: tlx.NonNegative()}),
    partial(tlx.tucker, rank=1, compress=True),
    partial(tlx.sca, rank=1, model="ind"),
]


def libraries_that_sweep(fitter, monkeypatch):
    seen, advance = set(), driver._advance

    def watched(sweep, state, *rest):
        seen.add(library_of(state.loss))
        return advance(sweep, state, *rest)

    monkeypatch.setattr(driver, "_advance", watched)
    fitter(DATA, n_starts=2, random_state=0)
    return seen


@pytest.mark.parametrize("fitter", FITTERS)
def test_the_backend_fixture_sweeps_on_its_backend(backend, fitter, monkeypatch):
    assert libraries_that_sweep(fitter, monkeypatch) == {backend}


@pytest.mark.parametrize("name", BACKENDS)
def test_by_default_the_host_sweeps_small_data(name, monkeypatch):
    with tl.backend_context(name):
        assert libraries_that_sweep(FITTERS[0], monkeypatch) == {"numpy"}


def test_no_test_elsewhere_switches_the_backend_alone():
    """It would then compare NumPy with NumPy. They use `running_on`."""
    here = Path(__file__).parent
    assert not [
        path.name
        for path in here.parent.rglob("test_*.py")
        if path.parent != here
        and re.search(r"tl\.(backend_context|set_backend)\(", path.read_text())
    ]


def test_a_setting_holds_in_its_block_and_thread_only():
    before = tlx.get_config()
    with pytest.raises(KeyError), tlx.config_context(host_cells=5):
        with tlx.config_context(), ThreadPoolExecutor(1) as pool:
            assert tlx.get_config() == {"host_cells": 5}
            assert pool.submit(tlx.get_config).result() == before
        raise KeyError
    assert tlx.get_config() == before


@pytest.mark.parametrize("value", [-1, 0.5, True, "0"])
def test_a_bad_setting_is_named(value):
    with (
        pytest.raises((TypeError, ValueError), match="host_cells must be"),
        tlx.config_context(host_cells=value),
    ):
        pass
