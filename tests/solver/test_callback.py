"""The callback of every fitting function."""

from functools import partial

import numpy as np
import pytest

import tlextras as tlx

SMALL = tlx.simulate.cp((9, 8, 7), 3, noise=0.5, random_state=0).data * 1e7
LARGE = tlx.simulate.cp((70, 60, 50), 3, noise=0.5, random_state=0).data
SETS = tlx.simulate.sca([30] * 6, 12, (2, 2, 2), noise=0.5, random_state=0).data
FLOOR = tlx.NonNegative()


def with_gaps(array):
    return np.where(np.random.default_rng(0).random(array.shape) < 0.05, np.nan, array)


FITTERS = {
    "cp": partial(tlx.parafac, SMALL, 2, offsets=[1], ridge=0.01),
    "bounded": partial(tlx.parafac, SMALL, 2, constraints={0: FLOOR}, ridge=0.01),
    "compressed": partial(tlx.parafac, LARGE, 2),
    "imputed": partial(tlx.tucker, with_gaps(LARGE), 2),
    "sca": partial(tlx.sca, SETS, (2, 2, 2), scale=True),
    "sca with gaps": partial(tlx.sca, [*map(with_gaps, SETS)], 2, model="ind"),
    "covariances": partial(
        tlx.sca_from_covariances, [x.T @ x for x in SETS], 2, model="pf2"
    ),
    "admm": partial(tlx.parafac2, [*map(abs, SETS)], 1, constraints={"scores": FLOOR}),
    "clusterwise": partial(tlx.clusterwise_sca, SETS, 2, 2),
}


@pytest.fixture(params=FITTERS)
def fitter(request):
    return partial(FITTERS[request.param], random_state=0)


def test_a_callback_follows_the_best_loss_and_changes_nothing(fitter):
    seen = []
    fit = fitter(callback=seen.append)
    assert fit.loss == fitter().loss and fit.converged
    sweeps, losses, seconds = np.array(
        [[p.n_sweeps, p.loss, p.seconds] for p in seen]
    ).T
    assert (np.diff(sweeps) > 0).all() and (np.diff(seconds) > 0).all()
    assert (np.diff(losses) <= 0).all()
    assert losses[-1] == pytest.approx(fit.loss + fit.penalty, rel=1e-3)


@pytest.mark.parametrize("n_calls", [1, 2, 4, 9])
def test_true_ends_the_fit_with_its_best_solution(fitter, n_calls):
    seen = []
    fit = fitter(
        callback=lambda progress: seen.append(progress) or len(seen) == n_calls
    )
    assert len(seen) <= n_calls and fit.converged == (len(seen) < n_calls)
    assert fit.loss + fit.penalty <= seen[-1].loss * (1 + 1e-3)


def test_the_sweeps_of_one_start_are_counted_on_each_backend(backend):
    seen = []
    fit = tlx.parafac(SMALL, 2, n_starts=1, n_iter_max=25, tol=0, callback=seen.append)
    assert [each.n_sweeps for each in seen] == [10, 20, 25]
    assert seen[0].loss == pytest.approx(fit.losses[9])
    with pytest.raises(TypeError, match="callback must be a function"):
        tlx.parafac(SMALL, 2, callback=True)


def test_a_pilot_fit_reports_no_loss():
    made = tlx.simulate.cp((20, 9, 8), 2, offsets=[1], noise=0.1, random_state=0)
    seen, options = [], {"offsets": [1], "constraints": {0: FLOOR}, "random_state": 0}
    fit = tlx.parafac(made.data, 1, callback=seen.append, **options)
    assert fit.loss <= seen[0].loss * (1 + 1e-9) < 0.99 * fit.offsets_loss
