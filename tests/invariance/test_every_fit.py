"""Two checks that every fitting function must pass, with and without gaps."""

import re
from typing import Any, NamedTuple

import numpy as np
import pytest
from scipy.special import xlogy

import tlextras as tlx
from cases import with_gaps

MADE = tlx.simulate.cp((24, 12, 4), 2, noise=0.2, random_state=0).data
SETS = tlx.simulate.sca([20, 25, 30, 35], 8, 2, model="ind", noise=0.1, random_state=0)
SETS = [each + np.sin(k * np.arange(8)) for k, each in enumerate(SETS.data)]
COUNTS = np.random.default_rng(0).poisson(5 * np.abs(MADE)).astype(float)
SPLINE = {1: tlx.Smooth(df=8)}


class Case(NamedTuple):
    function: Any
    data: Any
    options: dict
    takes_constant: bool = True

    def fit(self, share, unit=1.0, constant=0.0):
        """Return the changed data as a list, their model, and the fit."""
        are_sets = isinstance(self.data, list)
        listed = self.data if are_sets else [self.data]
        data = [
            with_gaps(x, share, at) * unit + constant for at, x in enumerate(listed)
        ]
        fit = self.function(
            data if are_sets else data[0], random_state=0, **self.options
        )
        model = fit.to_slices() if are_sets else [fit.to_tensor()]
        return np.concatenate(data), np.concatenate(model), fit


CASES = {
    "cp": Case(tlx.parafac, MADE, {"rank": 2, "offsets": [2]}),
    "smooth cp": Case(
        tlx.parafac,
        MADE,
        {"rank": 2, "offsets": [2], "constraints": SPLINE, "ridge": 0.01},
    ),
    "tucker": Case(tlx.tucker, MADE, {"rank": 2, "offsets": [(1, 2)]}),
    "mixed": Case(tlx.mixed_parafac, MADE, {"rank": 1}),
    "poisson": Case(tlx.poisson_parafac, COUNTS, {"rank": 1}, False),
    "sca-t3": Case(tlx.sca, SETS, {"rank": (2, 2, 2), "n_starts": 2}),
    "sca-p": Case(tlx.sca, SETS, {"rank": 2, "model": "p"}),
    "parafac2": Case(tlx.parafac2, SETS, {"rank": 1}, False),
    "clusterwise": Case(tlx.clusterwise_sca, SETS, {"rank": 2, "n_clusters": 2}),
    "multilevel": Case(tlx.multilevel_sca, SETS, {"between_rank": 1, "within_rank": 2}),
}
each_case = pytest.mark.parametrize("name", CASES)
each_share = pytest.mark.parametrize("share", [0, 0.1])


@each_case
@each_share
def test_the_loss_is_that_of_the_residuals(name, share):
    data, model, fit = CASES[name].fit(share)
    terms = (data - model) ** 2
    if name == "poisson":
        terms = 2 * (xlogy(data, data / model) - data + model)
    assert fit.loss == pytest.approx(np.nansum(terms), rel=1e-8)


@each_share
@pytest.mark.parametrize("name", [name for name in CASES if name != "poisson"])
def test_a_unit_and_a_large_constant_change_nothing_else(name, share):
    _, model, fit = CASES[name].fit(share)
    unit = 1e-7
    constant = 1e6 * unit * CASES[name].takes_constant
    _, other, moved = CASES[name].fit(share, unit, constant)
    np.testing.assert_allclose((other - constant) / unit, model, atol=2e-3)
    assert moved.net_fit_percent == pytest.approx(fit.net_fit_percent, abs=1e-3)
    assert (moved.n_parameters, moved.cautions) == (fit.n_parameters, fit.cautions)


@each_share
def test_the_unit_of_an_exposure_changes_no_expected_count(share):
    exposure, fits = 1 + np.arange(24.0)[:, None, None], []
    for unit in (1e-7, 1e7):
        options = {"rank": 1, "exposure": unit * exposure}
        fits.append(CASES["poisson"]._replace(options=options).fit(share)[1])
    np.testing.assert_allclose(*fits, rtol=1e-4)


@pytest.mark.parametrize("unit", [1, 1e-12])
def test_covariances_have_the_loss_of_their_sets(unit):
    fitter = {"rank": 2, "model": "ind", "random_state": 0}
    covariances = [unit * np.cov(each.T, ddof=0) for each in SETS]
    fit = tlx.sca_from_covariances(covariances, n_obs=[*map(len, SETS)], **fitter)
    assert fit.loss / unit == pytest.approx(tlx.sca(SETS, **fitter).loss)


def test_no_fitting_function_is_left_out():
    covered = {case.function for case in CASES.values()} | {tlx.sca_from_covariances}
    names = [name for name in tlx.__all__ if re.search("parafac|tucker|sca(_|$)", name)]
    assert covered == {getattr(tlx, name) for name in names}
