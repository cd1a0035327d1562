"""Cross-validation that holds out whole visits, or whole subjects."""

from functools import partial

import numpy as np
import pytest

import tlextras as tlx
from tlextras.selection import compare, cross_validate
from untidy import cohort

CURVES = {"constraints": {1: tlx.Smooth(n_knots=3)}, "ridge": 1e-4, "n_starts": 2}


def visits(seed=0):
    """Return data of rank 1, in which all measures of a visit share a disturbance."""
    rng = np.random.default_rng(seed)
    curve = 1 + np.sin(np.linspace(0, 3, 100))
    data = np.einsum("i,j,k->ijk", rng.normal(size=60), curve, rng.uniform(0.5, 1.5, 8))
    data += rng.normal(0, 0.7, (60, 100, 1)) + rng.normal(0, 0.3, data.shape)
    return np.where(rng.random((60, 100, 1)) < 0.08, data, np.nan)


def given_to(fitter, data, **options):
    """Return the result, and which cells each of the fits to a fold was given."""
    seen = []

    def watched(part):
        seen.append(~np.isnan(np.asarray(part)))
        return fitter(part)

    found = cross_validate(watched, data, n_folds=3, random_state=0, **options)
    return found, seen[-3:]


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("hold_out", [None, 0])
def test_press_is_not_misled_by_what_the_measures_of_a_visit_share(hold_out):
    options = {"n_folds": 5, "hold_out": hold_out, "random_state": 0, **CURVES}
    options |= {"n_starts": 1, "n_iter_max": 100}
    found = compare(tlx.parafac, visits(), [1, 3, 5], criteria="press", **options)
    assert found.best_rank == 1


@pytest.mark.parametrize("function", [tlx.parafac, tlx.tucker])
def test_each_visit_is_held_out_once_and_whole(function):
    data, fitter = visits(), partial(function, rank=1, random_state=0, **CURVES)
    found, seen = given_to(fitter, data)
    held = np.array([~np.isnan(data) & ~each for each in seen])
    assert (held.all(-1) == held.any(-1)).all() and held.sum(0).max() == 1
    assert found.n_cells == held.sum() > 0.99 * np.isfinite(data).sum()
    errors = [(data - fitter(np.where(h, np.nan, data)).to_tensor())[h] for h in held]
    assert found.press == pytest.approx((np.concatenate(errors) ** 2).sum())
    cells = given_to(fitter, data, hold_out=(0, 1, 2))[1][0]
    assert (cells.all(-1) != cells.any(-1)).any()


def test_subjects_that_are_held_out_are_absent_from_the_fit():
    data = visits()
    found, seen = given_to(partial(tlx.parafac, rank=1, **CURVES), data, hold_out=0)
    assert [len(each) for each in seen] == [40] * 3
    assert 0.55 < found.press / found.n_cells < 0.9  # the noise has 0.58


@pytest.mark.parametrize("hold_out", [None, "id"])
def test_press_chooses_the_rank_of_a_mixed_fit_in_any_units(hold_out):
    data = cohort(0, 60)[0]
    options = {"n_starts": 1, "n_folds": 2, "hold_out": hold_out, "random_state": 0}
    options["covariates"] = {"arm": data.arm.values}
    with pytest.warns(UserWarning, match="edge of the grid"):
        found = compare(tlx.mixed_parafac, data, [1, 2], criteria="press", **options)
    assert found.best_rank == 2


def test_what_cannot_be_held_out():
    data, fitter = visits(), partial(tlx.parafac, rank=1, n_starts=1)
    with pytest.raises(ValueError, match="different modes"):
        cross_validate(fitter, data, hold_out=(0, 0))
    with pytest.raises(ValueError, match="offsets of its own"):
        whole = np.nan_to_num(data)
        cross_validate(partial(fitter, offsets=[(0, 1)]), whole, hold_out=(0, 1))
    mixed = partial(tlx.mixed_parafac, rank=1, n_starts=1, serial=False)
    with pytest.raises(ValueError, match="only the subjects"):
        cross_validate(mixed, data, hold_out=1)
