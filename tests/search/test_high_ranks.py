"""Searches whose sweeps are costly."""

import numpy as np
import pytest

import tlextras as tlx
from helpers import host, on_backend
from tlextras.search import strategy
from tlextras.tenalg.products import multi_mode_product


@pytest.fixture
def costly(monkeypatch):
    monkeypatch.setattr(strategy, "_COSTLY", 1)


def test_no_start_is_added_once_three_agree(costly):
    data = tlx.simulate.tucker((9, 8, 7), (3, 3, 3), noise=0.1, random_state=0).data
    few, every = (tlx.tucker(data, 3, n_starts=n, random_state=0) for n in (None, 10))
    assert (len(few.start_losses), few.n_best_starts) == (3, 3)
    assert len(every.start_losses) == 10 and few.loss == pytest.approx(every.loss)


def test_starts_that_disagree_are_followed_by_more(costly, rng):
    data = rng.normal(size=(12, 12, 12))
    fit = tlx.parafac(data, 5, ridge=0.01, random_state=0)
    assert len(fit.start_losses) == 10


def test_a_costly_fit_that_diverges_ends_sooner(monkeypatch):
    a, b = np.random.default_rng(0).normal(size=(2, 6))
    terms = (
        (a, a, b),
        (a, b, a),
        (b, a, a),
    )  # which have no best approximation of rank 2
    data = sum(np.einsum("i,j,k->ijk", *each) for each in terms)
    data += 0.05 * np.random.default_rng(1).normal(size=data.shape)
    with pytest.warns(tlx.DegeneracyWarning, match="diverge"):
        patient = tlx.parafac(data, 2, offsets=[1], random_state=0)
        monkeypatch.setattr(strategy, "_COSTLY", 1)
        quick = tlx.parafac(data, 2, offsets=[1], random_state=0)
    assert quick.diverging and quick.n_iter < patient.n_iter
    assert quick.loss == pytest.approx(patient.loss, rel=0.02)


def test_only_the_best_costly_start_goes_on_to_the_end(monkeypatch):
    data = np.random.default_rng(0).normal(size=(12, 11, 10))
    options = {"n_starts": 6, "random_state": 0}
    patient = tlx.tucker(data, (9, 9, 9), **options)
    monkeypatch.setattr(strategy, "_COSTLY", 1)
    quick = tlx.tucker(data, (9, 9, 9), **options)
    sweeps = [sum(map(len, fit.start_histories)) for fit in (quick, patient)]
    assert sweeps[0] < sweeps[1] and quick.loss == pytest.approx(patient.loss, 1e-7)


def test_one_heavy_cell_does_not_rule_out_compression():
    data = tlx.simulate.cp((40, 40, 40), 2, offsets=[0], noise=0.1, random_state=0).data
    weights = np.ones(data.shape)
    weights[0, 0, 0] = 30
    options = {"offsets": [0], "cell_weights": weights, "random_state": 0}
    auto, direct = (
        tlx.parafac(data, 2, compress=c, **options) for c in ("auto", False)
    )
    assert auto.compressed_starts and auto.loss == pytest.approx(direct.loss, 1e-7)


@pytest.mark.parametrize("n_tensors", [1, 2])
def test_products_along_tiny_modes(backend, rng, n_tensors):
    data = rng.normal(size=(n_tensors, 40, 30, 3, 3))
    factors = [
        rng.normal(size=(2, r, n)) for r, n in ((20, 40), (14, 30), (2, 3), (3, 3))
    ]
    expected = np.einsum("sijkl,sai,sbj,sck,sdl->sabcd", data, *factors, optimize=True)
    found = multi_mode_product(*on_backend(data, factors))
    np.testing.assert_allclose(host(found), expected, atol=1e-9)
