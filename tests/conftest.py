import os
import sys
from importlib.metadata import version
from importlib.util import find_spec

# The arrays are small, and the workers of pytest-xdist already fill the cores.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault(
    "XLA_FLAGS",
    "--xla_force_host_platform_device_count=2 --xla_backend_optimization_level=0"
    # Compiling takes most of a JAX test, and half as long without these emitters.
    # XLA aborts on a flag that it does not know, hence the check of the version.
    + (
        " --xla_cpu_use_fusion_emitters=false"
        if find_spec("jax") and version("jax").startswith("0.10.")
        else ""
    ),
)
os.environ.setdefault("MPLBACKEND", "agg")

import numpy as np
import pytest
from hypothesis import HealthCheck, settings

import tlextras as tlx
from helpers import check_examined, running_on

common = {
    "deadline": None,
    "database": None,
    "suppress_health_check": list(HealthCheck),
}
settings.register_profile("quick", max_examples=20, derandomize=True, **common)
settings.register_profile("long", max_examples=150, **common)
settings.load_profile("quick")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    if config.getoption("device"):
        items[:] = [item for item in items if "device" in item.fixturenames]
        return
    for item in items:
        params = getattr(getattr(item, "callspec", None), "params", {})
        where = params.get("backend") or params.get("device") or params.get("name")
        for mark in list(item.iter_markers("long_on")):
            if isinstance(where, str) and set(where.split()) & set(mark.args):
                item.add_marker("long")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call():
    try:
        return (yield)
    finally:
        check_examined()


@pytest.fixture(autouse=True, scope="module")
def _forget_compiled_programs():
    """JAX keeps every program that it has compiled, which would fill the memory."""
    yield
    if jax := sys.modules.get("jax"):
        jax.clear_caches()


@pytest.fixture(params=("numpy", "pytorch", "jax"))
def backend(request):
    with running_on(request.param):
        yield request.param


@pytest.fixture
def on_device():
    """Under NumPy too, keep small float32 inputs in their own precision."""
    with tlx.config_context(host_cells=0):
        yield


@pytest.fixture
def rng():
    return np.random.default_rng(0)
