"""What the summary and the warnings of a fit say."""

import warnings
from functools import partial

import numpy as np
import pytest

import tlextras as tlx

X = tlx.simulate.cp((10, 8, 6), 2, noise=0.02, random_state=0).data


def test_an_exact_fit_says_why_the_search_ended():
    sets = tlx.simulate.sca([30] * 8, 6, 3, model="pf2", random_state=0).data
    fit = tlx.sca(sets, 3, model="pf2", random_state=0)
    assert fit.n_best_starts < 16 and "ended at an exact fit" in repr(fit)


@pytest.mark.parametrize(
    "function", [tlx.parafac, tlx.tucker, partial(tlx.sca, model="pf2")]
)
def test_a_fixed_number_of_sweeps_is_no_cause_for_a_warning(function):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        fit = function(X, 2, tol=0, n_iter_max=1, random_state=0)
    assert fit.n_iter == 1 and not fit.converged


def test_the_summary_tells_of_terms_that_overlap():
    first = np.einsum("i,j,k->ijk", [1, 0.2], [1, 0.3, 1], [1, 2, 0.1])
    second = np.einsum("i,j,k->ijk", [1, -0.5], [1, -0.6, 1], [1.5, 1, 0.7])
    assert "overlap" in repr(tlx.parafac(first - second, 2, random_state=0))
    assert "overlap" not in repr(tlx.tucker(first - second, 2, random_state=0))
