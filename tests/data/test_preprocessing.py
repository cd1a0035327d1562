import numpy as np
import pytest
import tensorly as tl

import tlextras as tlx
from helpers import host, indicators
from tlextras.data.offsets import count_offsets


@pytest.mark.parametrize("across", [0, (1, 2), -1])
def test_center_skips_missing_cells(backend, on_device, rng, across):
    data = np.where(rng.random((5, 6, 7)) < 0.2, np.nan, rng.normal(3, size=(5, 6, 7)))
    centred = tlx.center(tl.tensor(data), across)
    assert tl.is_tensor(centred)
    np.testing.assert_array_equal(np.isnan(host(centred)), np.isnan(data))
    for mode in np.atleast_1d(across):
        np.testing.assert_allclose(np.nanmean(host(centred), mode), 0, atol=1e-10)


def test_scale_gives_slabs_a_root_mean_square_of_one(backend, on_device, rng):
    data = rng.normal(size=(5, 4, 7)) * np.array([1e-200, 1, 1e200, 0])[:, None]
    data[0, :, 0] = np.nan
    np.testing.assert_allclose(
        np.nanmean(host(tlx.scale(data, 1)) ** 2, (0, 2)), [1, 1, 1, 0]
    )


@pytest.mark.parametrize(
    "terms", [((),), ((0,), (2,)), ((0, 1), (1, 2), (3,)), ((0, 1, 2), (2, 3))], ids=str
)
def test_the_number_of_offsets_is_the_rank_of_their_design(terms):
    assert count_offsets(terms, (2, 3, 4, 3)) == np.linalg.matrix_rank(
        indicators((2, 3, 4, 3), terms)
    )
