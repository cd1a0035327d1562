import numpy as np
import pytest
import tensorly as tl

from .._als import pseudoinverse
from .common import as_tensor


@pytest.mark.parametrize("rank", [0, 1, 3, 4])
@pytest.mark.parametrize("shape", [(9, 4), (4, 4), (4, 6)], ids=str)
def test_the_pseudoinverse_is_that_of_numpy(shape, rank):
    rng = np.random.default_rng(0)
    matrix = rng.normal(size=(shape[0], rank)) @ rng.normal(size=(rank, shape[1]))
    found = tl.to_numpy(pseudoinverse(as_tensor(matrix)))
    np.testing.assert_allclose(found, np.linalg.pinv(matrix, 1e-12), atol=1e-9)
