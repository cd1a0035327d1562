"""Data in blocks give what they give in memory, and are never made whole."""

import pickle
from functools import partial

import dask.array as da
import numpy as np
import pytest
import xarray as xr
from dask.distributed import Client

import tlextras as tlx
from cases import with_gaps
from helpers import assert_same, model_values
from tlextras.backend import is_lazy
from tlextras.solver import SAME

SHAPE, CHUNKS = (50, 41, 36), ((7, 30, 0, 13), (40, 1), (20, 16))
CURVES = tlx.simulate.growth_curves(36, 2)
DATA = tlx.simulate.cp(
    SHAPE, 2, factors={2: CURVES}, offsets=[1], noise=0.1, random_state=0
).data
GAPPY = with_gaps(DATA, 0.05)
UNEVEN = np.where(
    (np.arange(50)[:, None, None] < 5) & (np.arange(36) % 4 > 0), np.nan, GAPPY
)
RUN = {"n_starts": 3, "random_state": 0}
OPTIONS = {
    "plain": {},
    "offsets": {"offsets": [0, 1, 2], "ridge": 0.001},
    "table": {"offsets": [(1, 2)]},
    "smooth": {"offsets": [1], "constraints": {2: tlx.Smooth()}},
    "weights": {"offsets": [1], "cell_weights": 1 + np.arange(36.0), "ridge": 0.01},
}
SIZES = (300, 45, 1500, 170)
SETS = [
    3 + each
    for each in tlx.simulate.sca(SIZES, 6, (2, 2, 2), noise=0.2, random_state=0).data
]


@pytest.fixture(autouse=True)
def large(monkeypatch):
    """Let these arrays count as too large for memory."""
    monkeypatch.setattr("tlextras.data.limits.SMALL_CELLS", 5000)
    monkeypatch.setattr("tlextras.data.limits.WHOLE_CELLS", 10_000)
    monkeypatch.setattr("tlextras.data.large.dask_tasks._SLAB", 15_000)


def blocks(array, chunks=CHUNKS):
    return da.from_array(array, chunks)


def assert_same_fit(fit, expected):
    assert fit.storage == "blocks" and fit.converged
    total = expected.loss + expected.penalty
    assert fit.loss + fit.penalty == pytest.approx(total, rel=SAME)
    values = model_values(expected)
    np.testing.assert_allclose(model_values(fit), values, atol=2e-3 * values.std())


@pytest.mark.parametrize("name", OPTIONS)
@pytest.mark.parametrize("data", [DATA, UNEVEN], ids=["complete", "gaps"])
@pytest.mark.parametrize("function", [tlx.parafac, tlx.tucker])
def test_the_same_fit(function, data, name):
    options = OPTIONS[name] | RUN
    rank = 3 if name == "plain" else 2
    fit, expected = (function(x, rank, **options) for x in (blocks(data), data))
    if name == "smooth" and data is UNEVEN:  # its knots come from a sample of fibres
        options["constraints"] = fit.constraints
        expected = function(data, rank, **options)
    assert_same_fit(fit, expected)
    assert fit.net_fit_percent == pytest.approx(expected.net_fit_percent, abs=1e-3)


@pytest.mark.parametrize("data", [DATA, UNEVEN], ids=["complete", "gaps"])
def test_a_constraint_that_leaves_the_compressed_span(data):
    fitter = partial(tlx.parafac, rank=2, offsets=[1], constraints={2: tlx.Monotone()})
    assert_same_fit(fitter(blocks(data), **RUN), fitter(data, **RUN))


@pytest.mark.parametrize(
    "options",
    [{"rank": (2, None, 2)}, {"rank": 2, "n_iter_max": 40}, {"rank": 2, "init": True}],
    ids=str,
)
def test_other_ways_to_the_same_fit(options):
    fitter = partial(tlx.tucker, offsets=[1], **RUN | options)
    expected = fitter(GAPPY, init=None, n_iter_max=5000)
    fit = fitter(blocks(GAPPY), init=expected if "init" in options else None)
    assert_same_fit(fit, expected)


def test_results_are_on_the_backend(backend):
    fit = tlx.parafac(blocks(GAPPY.astype(np.float32)), 2, offsets=[1], **RUN)
    expected = tlx.parafac(GAPPY, 2, offsets=[1], **RUN)
    assert (fit.placement.backend, fit.placement.dtype) == (backend, np.float32)
    assert fit.loss == pytest.approx(expected.loss, rel=1e-5)


@pytest.mark.parametrize("data", [DATA, UNEVEN], ids=["complete", "gaps"])
def test_the_analysis_around_a_fit(tmp_path, data):
    array = xr.DataArray(blocks(data), {"k": np.arange(36.0)}, ["i", "j", "k"])
    fit = tlx.parafac(array, 2, offsets=["j"], **RUN)
    dense = tlx.parafac(data, 2, offsets=[1], init=fit)
    for function, mode in (
        (tlx.center, (0, 2)),
        (tlx.scale, 1),
        (partial(tlx.scale, to="range"), 2),
    ):
        found = function(array, mode)
        assert is_lazy(found.data) and found.dims == array.dims
        np.testing.assert_allclose(found, function(data, mode), atol=1e-8)
    for mode in range(3):
        for function in (
            lambda x, f, m=mode: f.transform(x, mode=m),
            partial(tlx.metrics.fit_per_level, mode=mode, net=True),
        ):
            expected = function(data, dense)
            np.testing.assert_allclose(function(array, fit), expected, 1e-3, 1e-4)
    [(_, rest)] = tlx.metrics.residuals(array, fit)
    assert is_lazy(rest) and is_lazy(fit.to_tensor())
    assert np.nansum(rest**2).compute() == pytest.approx(fit.loss)
    np.testing.assert_allclose(fit.fit_per_term, dense.fit_per_term, 1e-3)
    tlx.save(fit, tmp_path / "fit")
    for again in (tlx.load(tmp_path / "fit"), pickle.loads(pickle.dumps(fit))):
        assert repr(again) == repr(fit)
        assert_same(again.factors, fit.factors)
        assert data is DATA or (np.asarray(again.mask) == ~np.isnan(data)).all()
    assert tlx.plot.components(fit).axes
    with pytest.raises(ValueError, match=r"0.00059 GB .* \(50, 41, 36\)"):
        tlx.selection.bootstrap(partial(tlx.parafac, rank=2), array)


@pytest.mark.parametrize("data", [DATA, UNEVEN], ids=["complete", "gaps"])
def test_the_same_recovered_offsets(data):
    centred = tlx.parafac(tlx.center(data, 0), 2, **RUN)
    fit, expected = (tlx.recover_offsets(x, centred, [1]) for x in (blocks(data), data))
    assert fit.loss == pytest.approx(expected.loss)
    np.testing.assert_allclose(fit.offsets[(1,)], expected.offsets[(1,)], atol=1e-8)


def test_the_same_core_consistency():
    fit = tlx.parafac(DATA, 3, offsets=[1], **RUN)
    found = tlx.metrics.core_consistency(blocks(DATA), fit)
    assert found == pytest.approx(tlx.metrics.core_consistency(DATA, fit))


@pytest.mark.parametrize("lazy", [False, True])
def test_a_mask(lazy):
    seen = ~np.isnan(GAPPY)
    mask = blocks(1.0 * seen, 25) if lazy else seen
    fit = tlx.parafac(blocks(np.where(seen, DATA, np.inf)), 3, mask=mask, **RUN)
    assert_same_fit(fit, tlx.parafac(GAPPY, 3, **RUN))


def test_a_memory_map_of_integers(tmp_path):
    values = (1000 * DATA).astype(np.int32)
    np.save(tmp_path / "x.npy", values)
    mapped = np.load(tmp_path / "x.npy", mmap_mode="r")
    fitter = partial(tlx.parafac, rank=2, offsets=[1], **RUN)
    assert_same_fit(fitter(mapped), fitter(values))


def test_a_small_array_is_simply_read(tmp_path):
    small = DATA[:9, :8, :7]
    fitter = partial(tlx.parafac, rank=2, offsets=[1], **RUN)
    assert_same(fitter(blocks(small, 4)), fitter(small))
    np.testing.assert_allclose(tlx.center(blocks(small, 4), 0), tlx.center(small, 0))


@pytest.mark.parametrize("gaps", [False, True])
@pytest.mark.parametrize("model", ["t3", "p", "pf2", "ind", "ecp"])
@pytest.mark.long
def test_the_same_fit_of_sets(monkeypatch, model, gaps):
    monkeypatch.setattr("tlextras.data.large.dask_tasks._SLAB", 2000)
    sets = [with_gaps(each, 0.01 * gaps) for each in SETS]
    sets[0][5] = np.nan
    lazy = [blocks(each, (111, 4)) for each in sets[:3]] + sets[3:]
    rank = (2, 2, 2) if model == "t3" else 2
    fit, expected = (
        tlx.sca(x, rank, model=model, scale=True, **RUN) for x in (lazy, sets)
    )
    assert_same_fit(fit, expected)
    assert is_lazy(fit.to_slices()[0]) and fit.n_obs == expected.n_obs
    np.testing.assert_array_equal(fit.mask[0], expected.mask[0])
    np.testing.assert_allclose(fit.fit_per_term, expected.fit_per_term, atol=1e-2)
    np.testing.assert_allclose(
        fit.transform(lazy)[2], fit.transform(sets)[2], atol=1e-3
    )
    np.testing.assert_allclose(
        tlx.metrics.fit_per_level(lazy, fit, 1),
        tlx.metrics.fit_per_level(sets, expected, 1),
        atol=1e-2,
    )


@pytest.mark.long
def test_on_a_cluster():
    fitter = partial(tlx.parafac, rank=2, offsets=[1], **RUN)
    of_sets = partial(tlx.sca, rank=2, model="ind", **RUN)
    where = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with Client(n_workers=2, **where) as client:
        found = fitter(blocks(GAPPY)), of_sets([blocks(each, 200) for each in SETS])
        counts = client.run(lambda dask_worker: dask_worker.state.executed_count)
    assert len(counts) == 2 and min(counts.values()) > 0
    assert_same_fit(found[0], fitter(GAPPY))
    assert_same_fit(found[1], of_sets(SETS))


def test_few_passes_whatever_the_starts(capsys):
    reads = []

    def counted(block):
        reads.append(block.size)
        return block

    array = blocks(DATA).map_blocks(counted, meta=DATA[:0])
    tlx.parafac(array, 2, offsets=[1, 2], ridge=0.001, random_state=0, verbose=True)
    passes = sum(reads) / DATA.size
    assert passes <= 25
    assert f"passes over the data: {passes:.0f}pass" in capsys.readouterr().err


def test_bad_blocks():
    def broken(block, block_id=None):
        if block_id == (1, 0, 1):
            raise OSError("the disk is gone")
        return block

    with pytest.raises(OSError, match="disk is gone"):
        tlx.parafac(blocks(DATA).map_blocks(broken, meta=DATA[:0]), 2)
    infinite = DATA.copy()
    infinite[40, 3, 22] = -np.inf
    with pytest.raises(ValueError, match=r"infinite in cell \(40, 3, 22\)"):
        tlx.parafac(blocks(infinite, 20), 2)
    array = blocks(DATA)
    with pytest.raises(ValueError, match="compute_chunk_sizes"):
        tlx.parafac(array[array[:, 0, 0] > 0], 2)
    with pytest.raises(TypeError, match="real numbers"):
        tlx.parafac(1j * array, 2)
