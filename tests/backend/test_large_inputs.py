"""Large inputs stay where they lie."""

from contextlib import contextmanager
from functools import cache, partial

import jax
import numpy as np
import pytest
import tensorly as tl
from torch.overrides import TorchFunctionMode

import tlextras as tlx
from cases import with_gaps
from helpers import BACKENDS, host


@pytest.fixture(params=BACKENDS[1:])
def backend(request):
    """Unlike the common fixture, leave it to the sizes where work runs."""
    with tl.backend_context(request.param):
        yield request.param


@contextmanager
def counting_reads(monkeypatch):
    """List the sizes of the tensors that are handed to NumPy or to Python."""
    sizes = []

    class Counting(TorchFunctionMode):
        def __torch_function__(self, function, types, args=(), kwargs=None):
            if function.__name__ in ("numpy", "__array__", "tolist", "item"):
                sizes.append(args[0].numel())
            return function(*args, **kwargs or {})

    def counted(convert, value, *args, **kwargs):
        if isinstance(value, jax.Array):
            sizes.append(value.size)
        return convert(value, *args, **kwargs)

    with monkeypatch.context() as patch, Counting():
        for name in ("asarray", "array", "ascontiguousarray"):
            patch.setattr(np, name, partial(counted, getattr(np, name)))
        yield sizes


@cache
def cube():
    factors = {2: tlx.simulate.growth_curves(200, 2)}
    options = {"factors": factors, "noise": 0.1, "random_state": 0}
    return tlx.simulate.cp((200, 200, 200), 2, **options).data


@cache
def sets():
    rows = np.linspace(500, 1500, 100).round().astype(int)
    made = tlx.simulate.sca(rows, 30, 3, model="ind", noise=0.1, random_state=0)
    return made.data


CP = partial(tlx.parafac, rank=2, random_state=0)
TUCKER = partial(tlx.tucker, rank=2, random_state=0)
CALLS = {
    "cp with offsets": (partial(CP, offsets=[(1, 2)]), 0),
    "monotone cp": (partial(CP, constraints={2: tlx.Monotone()}), 0),
    "cp with gaps": (CP, 0.1),
    "smooth tucker": (partial(TUCKER, constraints={2: tlx.Smooth()}), 0),
    "tucker with gaps and offsets": (partial(TUCKER, offsets=[1]), 0.1),
    "knots with gaps": (partial(tlx.knot_scores, mode=2, candidates=range(2, 9)), 0.1),
    "center": (partial(tlx.center, across=0), 0),
    "center with gaps": (partial(tlx.center, across=(0, 1)), 0.1),
    "scale": (partial(tlx.scale, within=1), 0.1),
}


def outcome(result):
    if isinstance(result, dict):
        return list(result.values())
    return result.loss if hasattr(result, "loss") else host(result)


@cache
def on_numpy(name):
    call, missing = CALLS[name]
    with tl.backend_context("numpy"):
        return np.ravel(outcome(call(with_gaps(cube(), missing))))[::101].copy()


def test_the_count_sees_a_copy(backend, monkeypatch):
    data = tl.ones((3, 4))
    with counting_reads(monkeypatch) as sizes:
        host(data)
    assert sizes == [12]


@pytest.mark.long_on("pytorch", "jax")
@pytest.mark.parametrize("name", CALLS)
def test_little_of_an_array_is_read_back(backend, name, monkeypatch):
    call, missing = CALLS[name]
    data = tl.tensor(with_gaps(cube(), missing))
    with counting_reads(monkeypatch) as sizes:
        result = call(data)
    assert sum(sizes) <= cube().size / 10
    found = np.ravel(outcome(result))[::101]
    np.testing.assert_allclose(found, on_numpy(name), rtol=1e-6, atol=1e-9)


@pytest.mark.long_on("jax")
@pytest.mark.parametrize(
    ("model", "rank", "missing"), [("t3", (3, 3, 2), 0), ("p", 3, 0.01)], ids=str
)
def test_little_of_the_sets_is_read_back(backend, model, rank, missing, monkeypatch):
    given = [with_gaps(each, missing, seed) for seed, each in enumerate(sets())]
    data = [tl.tensor(each) for each in given]
    with counting_reads(monkeypatch) as sizes:
        fit = tlx.sca(data, rank, model=model, random_state=0)
    assert sum(sizes) <= sum(each.size for each in given) / 10
    pairs = zip(given[:3], fit.to_slices(), host(fit.fit_per_set), strict=False)
    for each, values, percent in pairs:
        total = np.nansum((each - np.nanmean(each, 0)) ** 2)
        loss = np.nansum((each - host(values)) ** 2)
        assert percent == pytest.approx(100 * (1 - loss / total), abs=0.01)
