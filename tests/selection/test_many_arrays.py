"""`fit_each` against a loop."""

from functools import partial

import numpy as np
import pytest
import tensorly as tl
import xarray as xr

import tlextras as tlx
from helpers import assert_same, host, model_values, running_on
from tlextras.solver import driver


def arrays(count=9, shape=(6, 5, 7), gaps=False):
    """Return arrays whose units and levels of noise differ widely."""
    made = []
    for seed in range(count):
        x = tlx.simulate.cp(shape, 2, noise=0.3 / 10 ** (seed % 4), random_state=seed)
        is_gap = gaps & (np.random.default_rng(seed).random(shape) < 0.03)
        made.append(np.where(is_gap, np.nan, x.data) * 10.0 ** (seed - 4))
    return made


def assert_as_a_loop(fitter, given, rel=1e-6):
    for fit, array in zip(tlx.fit_each(fitter, given), given, strict=True):
        with running_on("numpy"):
            alone = fitter(array if hasattr(array, "dims") else host(array))
        assert fit.loss + fit.penalty == pytest.approx(alone.loss + alone.penalty, rel)
        assert fit.converged and fit.labels.names == alone.labels.names
        values = model_values(alone)
        np.testing.assert_allclose(model_values(fit), values, atol=1e-2 * values.std())


@pytest.fixture
def widths(monkeypatch):
    seen, stack = [], driver.Batch.of.__func__
    watched = classmethod(lambda *given: seen.append(len(given[1])) or stack(*given))
    monkeypatch.setattr(driver.Batch, "of", watched)
    return seen


@pytest.mark.long_on("jax")
@pytest.mark.parametrize("function", [tlx.parafac, tlx.tucker])
def test_all_starts_share_a_batch_on_each_backend(backend, function, widths):
    fitter = partial(function, rank=2, n_starts=3, random_state=0)
    assert_as_a_loop(fitter, tl.tensor(np.array(arrays())))
    assert widths[0] == 27


@pytest.mark.parametrize("function", [tlx.parafac, tlx.tucker])
@pytest.mark.parametrize("gaps", [False, True])
@pytest.mark.parametrize(
    "options",
    [
        {"offsets": ["b"], "ridge": 0.01},
        {"constraints": {"a": tlx.Orthogonal(), "c": tlx.Smooth()}},
        {"compress": True, "cell_weights": np.arange(1.0, 8)},
    ],
    ids=["offsets", "constraints", "weights"],
)
def test_options_labels_and_gaps(function, gaps, options):
    given = [xr.DataArray(x, dims=[*"abc"]) for x in arrays(4, gaps=gaps)]
    assert_as_a_loop(
        partial(function, rank=2, n_starts=4, random_state=0, **options), given
    )


def test_other_shapes_other_fitters_and_workers():
    given = arrays(3) + arrays(2, (30, 30, 30)) + arrays(2, gaps=True)
    fitter = partial(tlx.parafac, rank=2, random_state=0)
    assert_as_a_loop(fitter, given)
    assert_same(tlx.fit_each(fitter, given, n_jobs=2), tlx.fit_each(fitter, given))
    assert_as_a_loop(lambda x: tlx.sca(x, 2, model="p"), given[:2])
    assert tlx.fit_each(fitter, []) == []


@pytest.mark.parametrize("backend", ["pytorch"], indirect=True)
def test_a_batch_in_float32_loses_nothing(backend):
    given = [x.astype(np.float32) for x in arrays()]
    with tlx.config_context(host_cells=5000):  # one array is below that, all are above
        assert_as_a_loop(partial(tlx.parafac, rank=2, random_state=0), given, 1e-4)


def test_errors_name_the_array_and_warnings_are_counted():
    given, fitter = arrays(3), partial(tlx.parafac, rank=2)
    with pytest.raises(ValueError, match=r"arrays\[1\]"):
        tlx.fit_each(fitter, [given[0], 0 * given[1]])
    with pytest.raises(TypeError, match="Pass its values"):
        tlx.fit_each(fitter, {"a": given[0]})
    with pytest.warns(tlx.ConvergenceWarning, match="In 3 of 3 arrays"):
        tlx.fit_each(partial(fitter, n_iter_max=2), given)
    seen = []
    fits = tlx.fit_each(partial(fitter, callback=lambda p: not seen.append(p)), given)
    assert len(seen) == 3 and not any(fit.converged for fit in fits)
