"""A mask counts wherever NaN does."""

from functools import partial

import dask.array as da
import numpy as np
import pytest

import tlextras as tlx
from helpers import host
from tlextras import metrics, selection
from tlextras.data import limits

pytestmark = pytest.mark.long_on("pytorch", "jax")
X = tlx.simulate.cp((10, 8, 6), 2, noise=0.02, random_state=0).data
SEEN = np.random.default_rng(0).random(X.shape) > 0.1
SPOILED, WITH_NAN = np.where(SEEN, X, 99), np.where(SEEN, X, np.nan)
cp = partial(tlx.parafac, rank=2, random_state=0)


class TestMasks:
    def test_diagnostics(self, backend):
        masked, fit = cp(SPOILED, mask=SEEN), cp(WITH_NAN)
        np.testing.assert_array_equal(host(masked.mask), SEEN)
        for function in (
            partial(metrics.fit_per_level, mode=0),
            lambda *pair: metrics.residuals(*pair)[0][1],
            metrics.core_consistency,
            lambda *pair: tlx.plot.residuals(*pair).axes[0].lines[0].get_ydata(),
        ):
            np.testing.assert_allclose(
                host(function(SPOILED, masked)), host(function(WITH_NAN, fit))
            )

    def test_whole_rows_of_sets(self):
        seen = np.ones(X.shape, bool)
        seen[2, 3] = False
        fit = tlx.sca(data := np.where(seen, X, 99), 2, model="p", mask=seen)
        np.testing.assert_allclose(metrics.fit_per_level(data, fit, 2), fit.fit_per_set)

    def test_a_fitter_that_holds_the_mask(self):
        def fitter(data):
            return cp(data, mask=SEEN)

        validate = partial(selection.cross_validate, random_state=0)
        assert validate(fitter, SPOILED) == validate(cp, WITH_NAN)
        with pytest.raises(ValueError, match="mask cannot follow"):
            selection.bootstrap(fitter, SPOILED, n_resamples=2, random_state=0)

    def test_compare(self):
        criteria = ["press", "core_consistency"]
        compare = partial(selection.compare, tlx.parafac, ranks=[2], criteria=criteria)
        found = compare(SPOILED, mask=SEEN, random_state=0)
        assert dict(found.columns) == dict(compare(WITH_NAN, random_state=0).columns)

    def test_lists_of_masked_arrays(self):
        masked = np.ma.array(SPOILED, mask=~SEEN)
        for data in ([*masked], [[*each] for each in masked]):
            assert cp(data).loss == cp(WITH_NAN).loss


@pytest.mark.parametrize("small_cells", [2**22, 10])
@pytest.mark.parametrize("with_mask", [False, True])
def test_sets_in_blocks_keep_their_masks(monkeypatch, rng, small_cells, with_mask):
    monkeypatch.setattr(limits, "SMALL_CELLS", small_cells)
    sets = tlx.simulate.sca([40, 50], 6, 2, model="p", noise=0.1, random_state=0).data
    hidden = [rng.random(each.shape) < 0.05 for each in sets]
    pairs = [*zip(sets, hidden, strict=True)]
    masked = [np.ma.array(np.where(gaps, -999, x), mask=gaps) for x, gaps in pairs]
    mask = [rng.random(x.shape) > 0.02 for x in sets] if with_mask else None
    options = {"model": "p", "mask": mask, "random_state": 0}
    lazy = [da.from_array(each, chunks=(20, 6)) for each in masked]
    plain = [np.where(gaps, np.nan, x) for x, gaps in pairs]
    expected = tlx.sca(plain, 2, **options).loss
    assert tlx.sca(lazy, 2, **options).loss == pytest.approx(expected, rel=1e-6)
