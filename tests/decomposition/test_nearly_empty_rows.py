"""Rows of a set that have too few cells for scores of their own, or none."""

from functools import partial

import dask.array as da
import numpy as np
import pytest

import datasets
import tlextras as tlx
from helpers import host
from tlextras.data import limits

NAMED = "scores of row 5 of set 0, row 7 of set 3. Such rows do not shape"
PLACES = (0, 5), (3, 7)


def questionnaire(n_rows=300, n_items=3, noise=0.3):
    """Return sets with two rows of a few items, and the same with those rows empty."""
    sizes = [n_rows + 10 * k for k in range(6)]
    made = tlx.simulate.sca(sizes, 12, 3, model="p", noise=noise, random_state=0)
    sets, without = ([x + k for k, x in enumerate(made.data)] for _ in range(2))
    for k, row in PLACES:
        sets[k][row, n_items:] = without[k][row] = np.nan
    return sets, without


def test_two_such_rows_change_neither_the_rank_nor_the_loadings():
    sets, without = questionnaire()
    options = {"model": "p", "random_state": 0}
    found = tlx.selection.compare(tlx.sca, sets, range(1, 7), **options)
    assert found.best_rank == 3 and not any(found.columns["diverging"])
    assert np.allclose(found.best_fit.loadings, tlx.sca(without, 3, **options).loadings)
    assert NAMED in repr(found.best_fit)


@pytest.mark.long_on("jax")
@pytest.mark.parametrize(
    "options",
    [
        {"model": "p", "rank": 3},
        {"model": "p", "rank": 3, "center": False},
        {"model": "ind", "rank": 2, "balance": True},
        {"model": "t3", "rank": (3, 2, 2)},
    ],
)
def test_they_get_regression_scores_and_count_in_the_loss(backend, options):
    sets, without = questionnaire(n_rows=40)
    for each in (*sets, *without):  # weak items make the scores of such rows wild
        each[:, :3] *= 0.01
    for k, row in PLACES:
        sets[k][row, :3] += [0.5, -0.5, 0.5]
    fitter = partial(tlx.sca, n_starts=1, **options)
    fit = fitter(sets)
    assert NAMED in fit.cautions[0]
    rest = fitter(without)
    assert np.allclose(host(fit.loadings), host(rest.loadings), atol=1e-4)
    pairs = tlx.metrics.residuals(sets, fit)
    totals, losses = np.array([np.nansum(np.square(p), (1, 2)) for p in pairs]).T
    assert fit.loss == pytest.approx(losses.sum()) == fit.losses[-1]
    assert fit.sum_of_squares_per_set == pytest.approx(totals)
    assert host(fit.fit_per_set) == pytest.approx(100 * (1 - losses / totals))
    noise = rest.loss / sum(rest.n_obs) / (12 - fit.loadings.shape[1])
    for k, row in PLACES:  # the conditional mean of a normal distribution
        covariances, means = host(fit.covariances()[k]), host(fit.means)[k]
        given = covariances[:3, :3] + noise * np.eye(3)
        wanted = covariances[:, :3] @ np.linalg.solve(
            given, sets[k][row, :3] - means[:3]
        )
        assert host(fit.to_slices()[k])[row] == pytest.approx(means + wanted, abs=1e-4)
        assert host(fit.mask[k]).sum() == (~np.isnan(sets[k])).sum()


def test_new_sets_get_the_same_scores():
    sets, _ = questionnaire(n_rows=40)
    fit = tlx.sca(sets, 3, model="p", scale=True)
    again = fit.transform(sets)
    assert np.allclose(np.vstack(again), np.vstack(fit.scores), atol=0.01)


def test_exact_rows_are_recovered_exactly():
    sets, whole = questionnaire(40, 4, noise=0)[0], questionnaire(40, 12, noise=0)[0]
    fit = tlx.sca(sets, 3, model="p")
    assert fit.cautions and np.allclose(
        np.vstack(fit.to_slices()), np.vstack(whole), atol=1e-6
    )


def test_sets_in_blocks_give_the_same(monkeypatch):
    sets, _ = questionnaire(n_rows=40)
    fit = tlx.sca(sets, 3, model="p")
    monkeypatch.setattr(limits, "SMALL_CELLS", 0)
    lazy = tlx.sca([da.from_array(x, (20, 12)) for x in sets], 3, model="p")
    assert lazy.storage == "blocks" and lazy.loss == pytest.approx(fit.loss)
    assert np.allclose(np.vstack(lazy.scores), np.vstack(fit.scores))


def test_rows_that_alone_have_some_variable_stay_in_the_fit():
    sets = tlx.simulate.sca([40, 40], 12, 1, model="p", noise=0.1, random_state=0).data
    for each in sets:
        each[:8, 4:] = each[8:, 0] = np.nan
    assert tlx.sca(sets, 1, model="p").n_obs == (40, 40)


def test_the_mood_of_students_has_a_rank():
    sets = datasets.sets("student_mood", complete=False)
    found = tlx.selection.compare(tlx.sca, sets, range(1, 7), model="p")
    complete = datasets.sets("student_mood")
    wanted = tlx.selection.compare(tlx.sca, complete, range(1, 7), model="p")
    assert found.best_rank == wanted.best_rank and not any(found.columns["diverging"])


def test_an_empty_row_does_not_split_a_peak(backend):
    peaks = [np.exp(-((np.arange(20) - at) ** 2) / 9) for at in (8, 10, 11)]
    slices = [np.outer(peak, [1, 2, 3]) for peak in peaks]
    slices[1][[0, 10]] = np.nan
    fit = tlx.parafac2(slices, 1, constraints={"scores": tlx.Unimodal()}, n_starts=1)
    for scores in (fit.scores, fit.transform(slices)):
        profile = host(scores[1])[:, 0]
        assert profile[10] == pytest.approx((profile[9] + profile[11]) / 2)
        assert profile[0] == profile[1] and profile[10] > 0.99 * profile.max()
