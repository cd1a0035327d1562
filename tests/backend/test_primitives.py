"""The array functions that have a form of their own in some library."""

import jax
import numpy as np
import pytest
import tensorly as tl

from helpers import running_on
from tlextras.backend.primitives import solve


@pytest.mark.parametrize("batches", [((7, 9), (7, 9)), ((1, 9), (7, 1))])
def test_a_compiled_solve_takes_a_large_batch_in_parts(rng, batches):
    matrices = rng.normal(size=(*batches[0], 20, 20)) + 9 * np.eye(20)
    right = rng.normal(size=(*batches[1], 20, 3))
    with running_on("jax"):
        arrays = tl.tensor(matrices), tl.tensor(right)
        assert "scan" in str(jax.make_jaxpr(solve)(*arrays))
        found = jax.jit(solve)(*arrays)
    np.testing.assert_allclose(found, np.linalg.solve(matrices, right), atol=1e-10)
