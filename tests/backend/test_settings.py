"""The caller's settings do not reach a fit, and are as before afterwards."""

from concurrent.futures import ThreadPoolExecutor
from functools import partial

import jax
import numpy as np
import pytest
import tensorly as tl
import torch
from threadpoolctl import ThreadpoolController
from torch.utils._python_dispatch import TorchDispatchMode

import tlextras as tlx
from helpers import host
from tlextras.backend import control
from tlextras.solver import driver

pytestmark = pytest.mark.usefixtures("on_device")
on_torch = pytest.mark.parametrize("backend", ["pytorch"], indirect=True)
on_jax = pytest.mark.parametrize("backend", ["jax"], indirect=True)

DATA = tlx.simulate.cp((30, 28, 32), 2, noise=0.01, random_state=0).data
SINGLE = DATA.astype(np.float32)


def tour(data):
    """Fit each family, and return the losses and some results of later calls."""
    options = {"n_starts": 2, "random_state": 0}
    cp = tlx.parafac(data, 2, offsets=[1], **options)
    sca = tlx.sca(data, 2, model="ind", **options)
    return [
        cp.loss,
        sca.loss,
        host(cp.to_tensor()).sum(),
        host(cp.transform(data)).sum(),
        host(sca.to_slices()[0]).sum(),
        tlx.knot_scores(data, 2, candidates=[4])[4],
    ]


class Products(TorchDispatchMode):
    """Record the type of every matrix product, and what a GPU would round it to."""

    def __init__(self, setting):
        super().__init__()
        self.setting, self.seen = setting, set()

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        if function.__name__.partition(".")[0] in ("mm", "bmm", "mv", "dot", "matmul"):
            self.seen.add((args[0].dtype.itemsize >= 4, self.setting()))
        return function(*args, **kwargs or {})


@on_torch
@pytest.mark.long
def test_autocast_and_tf32_are_off_within(backend):
    expected = tour(data := torch.tensor(SINGLE))
    torch.set_float32_matmul_precision("medium")
    try:
        with (
            torch.autocast("cpu", torch.bfloat16),
            Products(torch.get_float32_matmul_precision) as products,
        ):
            assert tour(data) == expected
            assert products.seen == {(True, "highest")}
            assert (data[0] @ data[0].T).dtype == torch.bfloat16
        assert torch.get_float32_matmul_precision() == "medium"
    finally:
        torch.set_float32_matmul_precision("highest")


@on_torch
@pytest.mark.skipif(not hasattr(torch.backends, "fp32_precision"), reason="old torch")
@pytest.mark.long
def test_the_newer_switch_is_put_back_after_an_error_too(backend):
    switch = torch.backends.cuda.matmul
    before, switch.fp32_precision = switch.fp32_precision, "tf32"

    class Failing(tlx.Constraint):
        def project(self, components):
            if torch.is_tensor(components):
                raise ArithmeticError
            return components

    try:
        with Products(lambda: switch.fp32_precision) as products:
            tour(torch.tensor(SINGLE))
            with pytest.raises(ArithmeticError):
                tlx.parafac(torch.tensor(SINGLE), 2, constraints={0: Failing()})
        assert products.seen == {(True, "ieee")} and switch.fp32_precision == "tf32"
    finally:
        switch.fp32_precision = before


@pytest.mark.long
@on_jax
def test_jax_multiplies_at_its_highest_precision(backend, monkeypatch):
    seen, product = set(), jax.lax.dot_general_p
    bind = product.bind

    def recorded(*args, **kwargs):
        seen.add(kwargs["precision"])
        return bind(*args, **kwargs)

    monkeypatch.setattr(product, "bind", recorded)
    control._program.cache_clear()
    with jax.default_matmul_precision("bfloat16"):
        tour(tl.tensor(SINGLE))
        assert jax.config.jax_default_matmul_precision == "bfloat16"
    assert seen == {(jax.lax.Precision.HIGHEST,) * 2}


@on_jax
def test_jax_without_64_bits_says_so(backend):
    jax.config.update("jax_enable_x64", False)
    try:
        with pytest.warns(UserWarning, match="computed in float32"):
            fit = tlx.parafac(DATA, 2, n_starts=1)
        assert fit.weights.dtype == np.float32 and fit.fit_percent > 98
        assert tlx.sca(list(SINGLE[:3]), 2, model="p").loadings.dtype == np.float32
    finally:
        jax.config.update("jax_enable_x64", True)


@on_jax
def test_a_sharded_array_is_refused(backend):
    mesh = jax.sharding.Mesh(np.array(jax.devices("cpu")), ("rows",))
    layout = jax.sharding.NamedSharding(mesh, jax.sharding.PartitionSpec("rows"))
    data, mask = jax.device_put((DATA, DATA > 0), layout)
    for call in (
        partial(tlx.parafac, data, 1),
        partial(tlx.tucker, DATA, 1, mask=mask),
        partial(tlx.center, data, 0),
        partial(tlx.sca, data, 1, model="p"),
        partial(tlx.sca, [DATA[0], jax.device_put(DATA[1], layout)], 1, model="p"),
    ):
        with pytest.raises(ValueError, match="sharded over 2 devices"):
            call()


@pytest.mark.long
@on_jax
def test_resamples_share_their_compiled_code(backend, rng, caplog):
    sets = tlx.simulate.sca([90] * 4, 6, 2, model="p", noise=0.1, random_state=0).data
    sets = [np.where(rng.random(x.shape) < 0.05, np.nan, x) for x in sets]
    resample = partial(tlx.selection.bootstrap, partial(tlx.sca, rank=2, model="p"))
    resample(sets, n_resamples=10, random_state=0)
    with jax.log_compiles():
        resample(sets, n_resamples=10, random_state=1)
    assert "Compiling" not in caplog.text


@pytest.mark.long
@on_jax
def test_old_programs_are_let_go(backend):
    double = control.compiled(lambda array, label: 2 * array)
    for label in range(control.MAX_PROGRAMS + 5):
        assert double(tl.ones(1), label) == 2
    assert control._program.cache_info().currsize == control.MAX_PROGRAMS


def checked_fit(data):
    assert tl.get_backend() == "pytorch" and torch.is_tensor(data)
    return tlx.parafac(data, 1, n_starts=1)


@pytest.mark.parametrize("n_jobs", [1, 2])
def test_workers_get_a_backend_that_is_local_to_the_thread(n_jobs):
    def work():
        tl.set_backend("pytorch", local_threadsafe=True)
        with tlx.config_context(host_cells=0):
            found = tlx.selection.cross_validate(checked_fit, DATA, n_jobs=n_jobs)
        return found.n_cells, tl.get_backend()

    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(work).result() == (DATA.size, "pytorch")
    assert tl.get_backend() == "numpy"


def test_a_thread_follows_the_global_backend_after_a_call():
    fitter = partial(tlx.parafac, rank=1, n_starts=1)
    with ThreadPoolExecutor(1) as pool:
        pool.submit(tlx.selection.bootstrap, fitter, DATA, n_resamples=2).result()
        with tl.backend_context("pytorch"):
            tl.set_backend("pytorch")
            assert pool.submit(tl.get_backend).result() == "pytorch"


@pytest.mark.parametrize("fitter", [tlx.parafac, partial(tlx.sca, model="ind")])
def test_the_hosts_blas_yields_to_a_backend_for_a_while(backend, fitter, monkeypatch):
    blas = ThreadpoolController().select(prefix="libscipy_openblas")
    if not blas.info():
        pytest.skip("NumPy and SciPy have no BLAS of their own here")

    def threads():
        return {each["num_threads"] for each in blas.info()}

    def interrupt(*_):
        raise InterruptedError(threads())

    monkeypatch.setattr(driver, "_advance", interrupt)
    with blas.limit(limits=2):
        with pytest.raises(InterruptedError) as caught:
            fitter(DATA, 2)
        assert caught.value.args == ({2 if backend == "numpy" else 1},)
        assert threads() == {2}
