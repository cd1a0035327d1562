"""The identity of a long unreduced mode is formed only for whoever asks for it."""

import operator
import pickle
import tracemalloc
from functools import partial

import numpy as np
import pytest

import tlextras as tlx
from helpers import assert_same, host
from tlextras.results import factors as identity_factors


def analysis(data, path, **options):
    fit = tlx.tucker(data, (None, 2, 2), random_state=0, **options)
    tlx.save(tlx.rotation.orthomax(fit, random_state=0), path)
    fit = pickle.loads(pickle.dumps(tlx.load(path)))
    again = tlx.tucker(data, (None, 2, 2), init=fit, **options)
    fitter = partial(tlx.tucker, rank=(None, 2, 2), n_starts=1, **options)
    found = tlx.selection.bootstrap(fitter, data, n_resamples=2, random_state=0)
    return fit, [
        fit.to_tensor(),
        fit.transform(data[:5]),
        fit.transform(data[:, :2], mode=1),
        fit.to_xarray()["fit_per_term"].values,
        fit.net_fit_per_term,
        tlx.metrics.fit_per_level(data, fit, 0),
        np.array([again.loss, fit.n_parameters, len(repr(fit))]),
        found.lower.factors[1],
    ]


def long_array(size, share):
    data = tlx.simulate.tucker((size, 6, 5), (4, 2, 2), noise=0.05, random_state=0).data
    return np.where(
        np.random.default_rng(0).random(data.shape) < share, np.nan, host(data)
    )


@pytest.mark.parametrize(
    ("share", "options"), [(0, {}), (0.02, {"offsets": [1], "ridge": 1e-3})]
)
@pytest.mark.long
def test_memory_follows_the_data(tmp_path, share, options):
    data = long_array(8000, share)
    tracemalloc.start()
    analysis(data, tmp_path / "fit.npz", **options)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 8000**2 / 5


def test_results_are_those_with_the_identity_formed(monkeypatch, tmp_path):
    data, options = long_array(40, 0.02), {"offsets": [1], "ridge": 1e-3}
    expected = analysis(data, tmp_path / "fit.npz", **options)[1]
    monkeypatch.setattr(identity_factors, "_FEW_LEVELS", 3)
    for pair in zip(
        analysis(data, tmp_path / "fit.npz", **options)[1], expected, strict=True
    ):
        np.testing.assert_allclose(*pair, atol=1e-6)


def test_the_factors_are_still_a_tuple(backend, monkeypatch):
    monkeypatch.setattr(identity_factors, "_FEW_LEVELS", 3)
    fit = tlx.tucker(long_array(9, 0), (None, 2, 2), n_starts=1)
    first, _, _ = fit.factors
    assert isinstance(fit.factors, tuple) and type(first) is type(fit.core)
    joined = operator.add(fit.factors, ())
    for same in (fit.factors[:1], [*fit.factors], joined, fit.decomposition.factors):
        assert_same(same[0], first)
    np.testing.assert_array_equal(host(first), np.eye(9))
    assert fit.arrays()[1][0].flags.writeable
