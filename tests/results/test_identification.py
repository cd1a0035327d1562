import numpy as np
import pytest

import tlextras as tlx
from cases import MODELS, SHAPE


def test_later_terms_are_centred_against_earlier_ones(rng):
    fit = tlx.tucker(
        rng.normal(5, size=(5, 6, 7)), 1, offsets=[(), 2, (1, 2)], random_state=0
    )
    assert fit.offsets[()].shape == () and fit.offsets[(1, 2)].shape == (6, 7)
    assert fit.offsets[(2,)].mean() == pytest.approx(0, abs=1e-12)
    np.testing.assert_allclose(fit.offsets[(1, 2)].mean(0), 0, atol=1e-12)


@pytest.mark.parametrize("model", MODELS)
def test_unidentified_offsets_leave_centred_components(model):
    simulate, fit_model, rank = MODELS[model]
    data = simulate(SHAPE, rank, offsets=[(1, 2)], noise=0.1, random_state=0).data
    fit = fit_model(data, rank, offsets=[(1, 2)], random_state=0)
    assert not fit.offsets_identified
    np.testing.assert_allclose(fit.factors[0].mean(0), 0, atol=1e-10)
    np.testing.assert_allclose(fit.offsets[(1, 2)], data.mean(0), atol=1e-10)


def test_cp_of_a_matrix_with_gaps_lies_on_its_principal_axes():
    data = tlx.simulate.cp((100, 30, 1), 2, noise=0.1, random_state=0).data
    data = np.where(np.random.default_rng(0).random(data.shape) < 0.7, np.nan, data)
    fits = [tlx.parafac(data, 2, init="random", random_state=seed) for seed in (0, 1)]
    left, values, _ = np.linalg.svd(fits[0].to_tensor()[..., 0])
    for fit in fits:
        np.testing.assert_allclose(fit.weights, values[:2], rtol=1e-3)
        np.testing.assert_allclose(
            abs(left[:, :2].T @ fit.factors[0]), np.eye(2), atol=1e-3
        )


@pytest.mark.parametrize(
    ("shape", "rank"),
    [
        ((9, 8, 1), 2),
        ((9, 8, 1), 1),
        ((2, 2, 2), 2),
        ((3, 3, 3), 4),
        ((9, 3, 2), 3),
        ((9, 3, 2), 4),
    ],
)
def test_a_note_tells_where_the_shape_leaves_cp_open(shape, rank):
    fit = tlx.simulate.cp(shape, rank, random_state=0).truth
    is_open = fit.n_parameters < rank * (sum(shape) - 2)  # by the rank of the Jacobian
    assert ("not unique" in repr(fit)) == is_open


def test_offsets_without_an_observed_cell_are_named():
    data = tlx.simulate.cp((30, 13, 18), 2, noise=0.1, random_state=0).data + 288
    data[:, :2, 3:5] = np.nan
    named = r"4 offsets of mode 1 x mode 2 have no observed cell: \(0, 3\), \(0, 4\)"
    with pytest.warns(UserWarning, match=named):
        fit = tlx.parafac(data, 2, offsets=[(1, 2)], n_starts=1)
    assert "arbitrary" in repr(fit) and not fit.degenerate
    spline = tlx.Smooth(offsets=True)
    smooth = tlx.parafac(data, 2, offsets=[(1, 2)], constraints={2: spline}, n_starts=1)
    assert not smooth.cautions
