"""What a fit reports of data with missing cells."""

from functools import partial

import numpy as np
import pytest

import tlextras as tlx
from cases import fluorescence, with_gaps
from helpers import host, model_values

pytestmark = pytest.mark.long_on("pytorch", "jax")
X = tlx.simulate.cp((10, 8, 6), 2, noise=0.02, random_state=0).data
T = tlx.simulate.tucker((15, 12, 10), (3, 2, 2), noise=0.1, random_state=0).data
SEEN = np.random.default_rng(0).random(X.shape) > 0.1
SPOILED, WITH_NAN = np.where(SEEN, X, 99), np.where(SEEN, X, np.nan)
cp = partial(tlx.parafac, rank=2, random_state=0)


def peaks(fit):
    return fit.labels.levels[2][np.abs(fit.factors[2]).argmax(0)]


class TestMissingCells:
    @pytest.mark.parametrize("model", ["p", "t3", "pf2", "ind", "ecp"])
    def test_sca_estimates_its_means(self, backend, model):
        rank = (2, 2, 2) if model == "t3" else 2
        made = tlx.simulate.sca((30, 25, 40, 20), 9, rank, model=model, random_state=0)
        sets = [with_gaps(x + 5, 0.2, seed) for seed, x in enumerate(made.data)]
        fit = tlx.sca(sets, rank, model=model, n_starts=2, random_state=0)
        assert fit.fit_percent == pytest.approx(100)
        np.testing.assert_allclose(
            model_values(fit), np.vstack(made.data) + 5, atol=1e-4
        )
        np.testing.assert_allclose(host(fit.means), 5, atol=1e-4)
        scores = np.abs(host(fit.transform(sets[:1])[0]))
        np.testing.assert_allclose(scores, np.abs(host(fit.scores[0])), atol=1e-3)

    def test_terms_are_shares_of_the_observed_cells(self, backend):
        data = with_gaps(T, 0.5)
        fit = tlx.tucker(data, (3, 2, 2), n_starts=2, random_state=0)
        core, factors = fit.arrays()
        terms = np.einsum("pqr,ip,jq,kr->pqrijk", core, *factors)[..., ~np.isnan(data)]
        expected = 100 * (terms**2).sum(-1) / np.nansum(data**2)
        np.testing.assert_allclose(host(fit.fit_per_term), expected)
        assert expected.sum() == pytest.approx(fit.fit_percent, rel=0.05)

    def test_terms_of_sca(self, backend):
        fit = tlx.sca(WITH_NAN, 1, model="ind", n_starts=1, center=False)
        model = model_values(fit).reshape(X.shape)
        share = 100 * (model[SEEN] ** 2).sum() / fit.sum_of_squares
        assert host(fit.fit_per_term) == pytest.approx([share])

    @pytest.mark.parametrize("constraint", [None, tlx.NonNegative()])
    @pytest.mark.parametrize("seed", [0, 5])
    def test_a_component_in_the_scatter_region(self, seed, constraint):
        options = {
            "rank": 3,
            "constraints": constraint and dict.fromkeys(range(3), constraint),
        }
        with pytest.warns(tlx.DegeneracyWarning) as caught:
            fit = cp(data := fluorescence(seed), **options)
        message, astray = str(caught[-1].message), peaks(fit).argmax()
        assert (
            peaks(fit)[astray] >= 400 and fit.unobserved and "unobserved" in repr(fit)
        )
        assert (
            f"Component {astray} lies in unobserved" in message and "zeros" in message
        )
        assert sorted(peaks(cp(data.fillna(0), **options))) == [280, 320, 370]

    def test_gaps_at_random_raise_no_alarm(self):
        data = with_gaps(fluorescence(0).fillna(0), 0.7)
        assert not cp(data, rank=3, n_starts=2).degenerate
