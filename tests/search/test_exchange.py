"""Components that all starts miss are found in the residuals."""

import tracemalloc
from functools import partial

import dask.array as da
import numpy as np
import pytest
from scipy.sparse import coo_array

import tlextras as tlx
from helpers import host
from tlextras.backend import HOST
from tlextras.data.cells import read_cells
from tlextras.decomposition.tensor_arguments import bind_all
from tlextras.search import strategy
from tlextras.search.compression import CompressedTensor
from tlextras.search.exchange import largest_component
from tlextras.updates.cp import CP
from tlextras.updates.model import Parameters
from untidy import cp, unit_factors


def with_weak_component():
    rng = np.random.default_rng(1)
    first, *others = factors = unit_factors(rng, (30, 30, 30), 3)
    return cp(first * [1, 1, 0.01], *others) + rng.normal(0, 2.5e-5, (30,) * 3), factors


def with_spike(height, corner):
    rng, shape = np.random.default_rng(0), (150, 140, 130)
    data = 1650 * cp(*unit_factors(rng, shape, 2)) + rng.normal(size=shape)
    data[*(slice(at, at + 2) for at in corner)] += height
    return data


@pytest.mark.long_on("jax")
def test_a_weak_component(backend):
    fit = tlx.parafac(with_weak_component()[0], 3, random_state=0)
    np.testing.assert_allclose(host(fit.weights), [1, 1, 0.01], rtol=0.01)
    assert len(fit.start_losses) == 10 and fit.n_best_starts == 1


@pytest.mark.parametrize("corner", [(0, 0, 0), (70, 31, 99)])
@pytest.mark.parametrize(
    ("function", "height"),
    [
        (tlx.parafac, 45),
        (tlx.parafac, 20),
        (tlx.tucker, 20),
        (partial(tlx.tucker, core_mask=cp(*[np.eye(3)] * 3) > 0), 45),
    ],
)
def test_a_spike_that_the_compression_loses(function, height, corner):
    data = with_spike(height, corner)
    spike = function(data, 3, random_state=0).to_tensor()
    spike -= with_spike(0, corner)
    assert spike[*(slice(at, at + 2) for at in corner)].mean() == pytest.approx(
        height, abs=2
    )


def test_a_huge_cell_of_a_sparse_array(rng):
    data = rng.poisson(0.3 * cp(*rng.random((3, 40, 2)))).astype(float)
    data[3, 4, 5] = 1e7
    dense, sparse = (tlx.parafac(x, 3, random_state=0) for x in (data, coo_array(data)))
    assert sparse.loss == pytest.approx(dense.loss, rel=1e-3)
    assert sparse.weights[1] < 100 and "exact" not in repr(dense)


@pytest.mark.parametrize("stored", [np.asarray, coo_array, da.from_array])
@pytest.mark.parametrize("shape", [(40, 30, 20), (12, 600, 3), (30, 1, 1, 400)])
@pytest.mark.parametrize("terms", [(), ((1,),)])
def test_the_largest_component_is_that_of_a_fit(monkeypatch, rng, stored, shape, terms):
    monkeypatch.setattr("tlextras.data.limits.SMALL_CELLS", 10)
    rows = [each.T for each in unit_factors(rng, shape, 2)]
    parts = [
        np.einsum(*(x for m, f in enumerate(rows) for x in (f[r], [m]))) for r in (0, 1)
    ]
    data = 100 * parts[0] + 5 * parts[1] + rng.normal(0, 0.01, shape)
    known = Parameters(np.array([100.0]), tuple(each[:1] for each in rows))
    read = read_cells(stored(data)).read(HOST).without_offsets(terms)[1]
    model = CP(shape, [1] * len(shape), bind_all({}, shape), terms)
    found = largest_component(CompressedTensor.of(read, model), known)
    rest = data - 100 * parts[0]
    if terms:
        rest -= rest.mean((0, *range(2, rest.ndim)), keepdims=True)
    assert found.weight == pytest.approx(tlx.parafac(rest, 1).weights[0], rel=1e-3)


@pytest.mark.parametrize("kind", ["fixed", "directions", "unreduced"])
def test_models_without_a_smaller_form(kind):
    data, factors = with_weak_component()
    function, rank, options = tlx.parafac, 3, {}
    if kind == "fixed":
        options = {"constraints": {0: tlx.Fixed(factors[0])}}
    elif kind == "unreduced":
        function, rank = tlx.tucker, (None, 3, 3)
    else:
        curves = np.sort(factors[2], 0) ** [1, 3, 5] * [1, -1, 1]
        data = data - cp(factors[0] * [1, 1, 0.01], *factors[1:])
        data += cp(
            factors[0] * [1, 1, 0.01],
            factors[1],
            curves / np.linalg.norm(curves, axis=0),
        )
        options = {"constraints": {2: tlx.Monotone(increasing=[True, False, True])}}
    assert (
        function(data, rank, random_state=0, **options).loss < 1.05 * 27000 * 2.5e-5**2
    )


def test_starts_on_one_compression_count_once():
    data = tlx.simulate.cp((40, 40, 40), 2, noise=0.1, random_state=0).data
    shared, apart = (
        tlx.parafac(data, 2, compress=c, random_state=0) for c in (True, False)
    )
    assert shared.n_best_starts == 1 and "9 more on the same compressed" in repr(shared)
    assert apart.n_best_starts == 10 and apart.compressed_starts == ()


@pytest.mark.parametrize("compress", [False, True])
def test_many_starts_are_drawn_in_batches(monkeypatch, compress):
    monkeypatch.setattr(strategy, "_ENTRIES", 2**17)
    data = tlx.simulate.cp((2000, 3, 3), 2, noise=0.1, random_state=0).data
    options = {"constraints": {0: tlx.Orthogonal()} if compress else {}}
    options |= {"compress": compress, "random_state": 0, "tol": 1e-5}
    peaks, fits = [], []
    for count in (64, 640):
        tracemalloc.start()
        fits.append(tlx.parafac(data, 2, n_starts=count, **options))
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.5 * peaks[0]
    assert len(fits[1].start_losses) == 640
    assert fits[1].loss <= fits[0].loss * (1 + 1e-4)
