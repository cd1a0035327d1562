import numpy as np
import pytest
import tensorly as tl

from .. import (
    bspline_basis,
    parafac_offsets,
    parafac_spline,
    sca_t3,
    tucker_offsets,
    tucker_spline,
)
from .._als import pseudoinverse
from .common import as_tensor, to_array


@pytest.mark.parametrize("rank", [0, 1, 3, 4])
@pytest.mark.parametrize("shape", [(9, 4), (4, 4), (4, 6)], ids=str)
def test_the_pseudoinverse_is_that_of_numpy(shape, rank):
    rng = np.random.default_rng(0)
    matrix = rng.normal(size=(shape[0], rank)) @ rng.normal(size=(rank, shape[1]))
    found = tl.to_numpy(pseudoinverse(as_tensor(matrix)))
    np.testing.assert_allclose(found, np.linalg.pinv(matrix, 1e-12), atol=1e-9)


def test_integers_are_fitted_as_floats():
    times = np.arange(8)
    data = np.einsum("i,j,k->ijk", [1, 2, 3], [2, 1, 4, 3], 1 + times**2)
    tensor, basis = tl.tensor(data, dtype=tl.backend.int64), bspline_basis(times, 3)
    for kind, function in (("cp", parafac_spline), ("tucker", tucker_spline)):
        found = to_array(kind, function(tensor, 1, 2, basis))
        np.testing.assert_allclose(found, data, rtol=1e-3)
    for kind, function in (("cp", parafac_offsets), ("tucker", tucker_offsets)):
        model, offsets = function(tensor, 1, [2])
        found = to_array(kind, model) + tl.to_numpy(offsets[2])
        np.testing.assert_allclose(found, data, atol=0.01)
    scores, *others = sca_t3([tensor[k] for k in range(3)], (1, 1, 1))
    loadings, weights, core = map(tl.to_numpy, others)
    found = tl.to_numpy(scores[2]) @ (core @ weights[2]) @ loadings.T
    np.testing.assert_allclose(found, data[2], rtol=1e-3)
