"""Under another backend, no function of NumPy's runs within a sweep."""

import sys
from functools import partial

import numpy as np
import pytest

import tlextras as tlx
from cases import CONSTRAINTS, SHAPE, with_gaps
from tlextras.exceptions import collecting
from tlextras.solver import driver

pytestmark = pytest.mark.parametrize("backend", ["pytorch"], indirect=True)
DATA = np.random.default_rng(0).random(SHAPE)
POSITIVE = tlx.NonNegative()
FITTERS = {
    **{
        f"{function.__name__}, {name}": partial(
            function, rank=2, offsets=[1], constraints=each and {2: each}
        )
        for function in (tlx.parafac, tlx.tucker)
        for name, each in CONSTRAINTS.items()
    },
    "core": partial(tlx.tucker, rank=2, constraints={"core": POSITIVE}, ridge=0.01),
    "mixed": partial(tlx.mixed_parafac, rank=2),
    "poisson": partial(
        tlx.poisson_parafac, rank=2, offsets=[1], constraints={2: tlx.Smooth(df=3)}
    ),
    "t3": partial(tlx.sca, rank=(3, 2, 2), constraints={"loadings": POSITIVE}),
    **{m: partial(tlx.sca, rank=3, model=m) for m in ("pf2", "ind", "ecp")},
    "p": partial(tlx.sca, rank=2, model="p", constraints={"loadings": POSITIVE}),
}


def numpy_calls(function, *arguments):
    """Return a function's result, and what it ran of NumPy, in Python or in C."""
    calls = []

    def note(frame, event, called):
        owner = type(getattr(called, "__self__", None)).__module__
        modules = (
            frame.f_globals.get("__name__"),
            getattr(called, "__module__", ""),
            owner,
        )
        if event in ("call", "c_call") and "numpy" in (
            str(m).split(".")[0] for m in modules
        ):
            calls.append(frame.f_code.co_name)

    sys.setprofile(note)
    try:
        return function(*arguments), calls
    finally:
        sys.setprofile(None)


def test_the_watch_sees_numpy(backend):
    for function in (lambda: np.zeros(2), lambda: DATA.copy(), lambda: np.eye(2)):
        assert numpy_calls(function)[1]


@pytest.mark.parametrize("missing", [0, 0.55])
@pytest.mark.parametrize("name", FITTERS)
def test_a_sweep_calls_no_numpy(backend, name, missing, monkeypatch):
    seen, advance = [], driver._advance

    def watched(*arguments):
        result, calls = numpy_calls(advance, *arguments)
        seen.append(calls)
        return result

    monkeypatch.setattr(driver, "_advance", watched)
    with collecting():
        FITTERS[name](with_gaps(DATA, missing), n_starts=2, n_iter_max=2)
    assert seen and not any(seen)
