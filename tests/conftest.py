import os

# The arrays are small, and the workers of pytest-xdist already fill the cores.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault(
    "XLA_FLAGS",
    "--xla_force_host_platform_device_count=2 --xla_backend_optimization_level=0",
)
os.environ.setdefault("MPLBACKEND", "agg")

import numpy as np
import pytest
import tensorly as tl
from hypothesis import HealthCheck, settings

common = {
    "deadline": None,
    "database": None,
    "suppress_health_check": list(HealthCheck),
}
settings.register_profile("quick", max_examples=20, derandomize=True, **common)
settings.register_profile("long", max_examples=150, **common)
settings.load_profile("quick")


@pytest.fixture(params=("numpy", "pytorch", "jax"))
def backend(request):
    with tl.backend_context(request.param):
        yield request.param


@pytest.fixture
def rng():
    return np.random.default_rng(0)
