"""What calls ask of a device, counted on the emulated one."""

import os
from functools import partial

import jax
import numpy as np
import pytest
import scipy.sparse
import tensorly as tl
import torch
from tensorly.datasets import load_indian_pines

import tlextras as tlx
from emulator import emulated
from helpers import host, without_float64
from tlextras.backend import library_of, primitives
from tlextras.selection.jobs import run_jobs
from tlextras.solver import driver

pytestmark = pytest.mark.filterwarnings(
    "ignore::tlextras.ConvergenceWarning", "ignore::tlextras.DegeneracyWarning"
)
FLOOR = tlx.NonNegative()


@pytest.mark.parametrize(("model", "rank"), [("pf2", 4), ("t3", (3, 3, 2))])
def test_many_small_sets_launch_few_operations(model, rank):
    made = tlx.simulate.sca(
        [80] * 100, 30, rank, model=model, noise=0.3, random_state=0
    )
    with emulated("cuda") as device:
        sets = [device.tensor(each, "float32") for each in made.data]
        device.uploads = 0
        fit = tlx.sca(sets, rank, model=model, random_state=0)
        assert fit.converged and fit.loadings.is_cuda
    assert device.operations.total() <= 20_000 and device.uploads <= 400


def test_a_device_gets_the_data_once_and_sweeps_all_starts_together(monkeypatch):
    data = np.random.default_rng(0).random((30, 30, 30)).astype(np.float32)
    widths, sent = [], []
    stack = driver.Batch.of.__func__
    monkeypatch.setattr("tlextras.solver.driver.CACHE_BUDGET", 1)
    monkeypatch.setattr(
        driver.Batch,
        "of",
        classmethod(lambda *given: widths.append(given[2]) or stack(*given)),
    )
    from_numpy = torch.from_numpy
    monkeypatch.setattr(
        torch, "from_numpy", lambda a: sent.append(a.size) or from_numpy(a)
    )
    with emulated("cuda") as device, tlx.config_context(host_cells=200_000):
        options = {"n_starts": 12, "n_iter_max": 1, "compress": False}
        tlx.parafac(device.tensor(data), 1, constraints={0: FLOOR}, **options)
    assert max(widths) == 12 and sent.count(data.size) == 2  # once by this test


def test_the_emulator_refuses_and_counts_as_the_devices_would(rng):
    square = rng.random((3, 40, 40))
    with emulated("mps") as device:
        with pytest.raises(TypeError, match="float64"):
            device.tensor(square)
        with pytest.raises(NotImplementedError, match="eigh"):
            tl.eigh(device.tensor(square, "float32"))
    with emulated("cuda") as device:
        there = device.tensor(square)
        with pytest.raises(RuntimeError, match="gels"):
            tl.lstsq(there[0], there[1])
        with pytest.raises(RuntimeError, match="the host and the device"):
            there + torch.ones(40)
        with pytest.raises(TypeError, match="copied to the host"):
            np.asarray(there)
        tl.svd(there), tl.qr(there), tl.svd(there[:, :32, :32]), float(there.sum())
    assert (device.launches, device.looped, device.reads) == (9, 4, 1)


def rounds(monkeypatch):
    """Return a list that gets the library and the live runs of each ten sweeps."""
    seen, advance = [], driver.Batch.advance

    def watched(self, *arguments):
        live = sum(run is not None for run in self.slots)
        seen.append((library_of(self.state.loss), live))
        advance(self, *arguments)

    monkeypatch.setattr(driver.Batch, "advance", watched)
    return seen


def test_light_sweeps_go_to_the_host_unless_host_cells_is_set(monkeypatch, rng):
    data, seen = rng.random((30, 30, 30)), rounds(monkeypatch)
    options = {"n_starts": 12, "n_iter_max": 2, "compress": False}
    for settings, expected in (
        (tlx.get_config(), "numpy"),
        ({"host_cells": 200_000}, "pytorch"),
        ({"host_cells": 400_000}, "numpy"),
    ):
        seen.clear()
        with emulated("cuda") as device, tlx.config_context(**settings):
            assert tlx.parafac(device.tensor(data), 1, **options).weights.is_cuda
        assert seen[0][0] == expected


def test_a_large_array_is_swept_on_the_device_and_never_read_back(monkeypatch, rng):
    data, seen = rng.random((100, 100, 100)), rounds(monkeypatch)
    with emulated("cuda") as device:
        tlx.parafac(device.tensor(data), 1, n_starts=1, compress=False)
    assert set(seen) == {("pytorch", 1)} and device.cells_read < data.size / 20


def test_the_last_runs_go_on_at_the_host_as_they_would_have(monkeypatch):
    data = tlx.simulate.cp((60, 60, 60), 8, noise=0.3, random_state=0).data
    options = {"n_starts": 40, "init": "random", "compress": False, "random_state": 0}
    expected, seen = tlx.parafac(data, 8, **options), rounds(monkeypatch)
    with emulated("cuda") as device:
        fit = tlx.parafac(device.tensor(data), 8, **options)
    assert seen[0] == ("pytorch", 40) and seen[-1][0] == "numpy"
    assert fit.loss == pytest.approx(expected.loss, rel=1e-9)
    assert fit.n_iter == expected.n_iter and fit.weights.is_cuda


SWEEPS = {
    "CP": partial(tlx.parafac, rank=3),
    "offsets": partial(tlx.parafac, rank=3, offsets=[1]),
    "non-negative 4": partial(tlx.parafac, rank=4, constraints={0: FLOOR, 2: FLOOR}),
    "non-negative 30": partial(tlx.parafac, rank=30, constraints={0: FLOOR, 2: FLOOR}),
    "orthogonal": partial(tlx.parafac, rank=3, constraints={1: tlx.Orthogonal()}),
    "unimodal": partial(tlx.parafac, rank=2, constraints={0: tlx.Unimodal()}),
    "Tucker": partial(tlx.tucker, rank=(3, 34, 34)),
    "SCA-T3": partial(tlx.sca, rank=(4, 4, 2)),
    "PARAFAC2": partial(tlx.parafac2, rank=3, constraints={"scores": FLOOR}),
}


@pytest.mark.parametrize("name", SWEEPS)
def test_a_sweep_launches_what_it_estimates_and_loops_over_no_batch(
    name, monkeypatch, rng
):
    counts, advance = [], driver.Batch.advance

    def counted(self, sweep, n_sweeps, tol):
        launches, looped = device.launches, device.looped
        advance(self, sweep, n_sweeps, tol)
        assert device.looped == looped
        counts.append(((device.launches - launches) / n_sweeps, sweep.cost().launches))

    monkeypatch.setattr(driver.Batch, "advance", counted)
    options = {"n_starts": 4, "n_iter_max": 2, "init": "random", "random_state": 0}
    with emulated("cuda") as device, tlx.config_context(host_cells=0):
        SWEEPS[name](device.tensor(rng.random((100, 40, 36))), **options)
    launches, estimate = max(counts)
    assert estimate / 2 < launches < 2 * estimate


@pytest.mark.parametrize(
    "options",
    [{"rank": 5}, {"rank": 8, "constraints": dict.fromkeys(range(3), FLOOR)}],
)
@pytest.mark.long
def test_default_calls_on_real_data_launch_little(options):
    with emulated("cuda") as device:
        image = device.tensor(load_indian_pines().tensor, "float32")
        tlx.parafac(image, **options, random_state=0)
    assert device.launches <= 3_000


def test_jax_compiles_nothing_for_a_fit_that_the_host_ends_sooner(caplog):
    data = host(tlx.simulate.cp((80, 50, 80), 3, noise=0.1, random_state=0).data) ** 2
    with tl.backend_context("jax"):
        there = jax.device_put(data)
        with jax.log_compiles():
            fit = tlx.parafac(there, 3, constraints=dict.fromkeys(range(3), FLOOR))
    assert "Compiling" not in caplog.text and isinstance(fit.weights, jax.Array)


def test_long_dots_and_large_batches_are_split(monkeypatch, rng):
    monkeypatch.setattr(primitives, "_LONGEST_DOT", 9000)
    monkeypatch.setattr(primitives, "_LARGEST_EIGH_BATCH", 4)
    cells, roots = rng.random(10_000), rng.random((2, 5, 3, 3))
    with emulated("cuda") as device:
        total = primitives.sum_of_squares(device.tensor(cells))
        values, vectors = map(host, primitives.eigh(device.tensor(roots @ roots.mT)))
        assert float(total) == pytest.approx(cells @ cells)
    assert device.operations["bmm"] == 1 and device.operations["_linalg_eigh"] == 3
    np.testing.assert_allclose(
        vectors * values[..., None, :] @ vectors.mT, roots @ roots.mT
    )


def test_jax_workers_keep_the_precision_and_share_the_gpu():
    def look():
        return jax.numpy.ones(1).dtype.name, os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"]

    with without_float64():
        assert run_jobs(look, [()] * 2, 2, False, "job") == [("float32", "false")] * 2
    with tl.backend_context("jax"):
        assert run_jobs(look, [()], 2, False, "job") == [("float64", "false")]


def test_arrays_that_cannot_be_read_get_a_clear_error(rng):
    data = rng.random((6, 5, 9))

    class OnAnotherGPU:
        shape, dtype = (2, 2, 2), np.float32

        def __array__(self, *_, **__):
            raise TypeError("Implicit conversion is not allowed.")

    with pytest.raises(TypeError, match=r"OnAnotherGPU .* one of the backends"):
        tlx.parafac(OnAnotherGPU(), 1)
    with tl.backend_context("pytorch"):
        for call in (tlx.parafac, partial(tlx.sca, model="p"), tlx.center):
            with pytest.raises(TypeError, match="sparse PyTorch tensor"):
                call(torch.tensor(data).to_sparse(), 1)
        assert tlx.parafac(scipy.sparse.coo_array(data), 1).storage == "sparse"
