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

BACKENDS = ("numpy", "pytorch", "jax")


@pytest.fixture(params=BACKENDS)
def backend(request):
    with tl.backend_context(request.param):
        yield request.param


@pytest.fixture
def rng():
    return np.random.default_rng(0)
