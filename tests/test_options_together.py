"""Ridges, cell weights and combined constraints, with the features around a fit."""

from functools import partial

import numpy as np
import pytest
import xarray as xr

import tlextras as tlx
from cases import with_gaps
from devices import on
from helpers import assert_same, host, model_values, running_on
from tlextras import plot, rotation, selection

pytestmark = pytest.mark.long_on("jax")

NN, RNG = tlx.NonNegative(), np.random.default_rng(0)
PEAKS = np.exp(-(((np.arange(12)[:, None] - [1, 10]) / 4) ** 2))
VALUES = np.einsum("ir,jr,kr->ijk", RNG.random((14, 2)), RNG.random((6, 2)) ** 2, PEAKS)
VALUES = with_gaps(VALUES + 0.01 * RNG.normal(size=VALUES.shape), 0.05)
ARRAY = xr.DataArray(
    VALUES, {"case": range(14), "test": [*"abcdef"], "day": np.arange(12.0)}
)
WEIGHTS = xr.DataArray(1 + RNG.random((14, 6)), ARRAY.isel(day=0, drop=True).coords)
MADE = tlx.simulate.sca(
    (30, 25, 40, 20, 22), 7, 2, model="ind", noise=0.1, random_state=0
)
SETS = [with_gaps(each, 0.03) for each in MADE.data]
PEAK = [tlx.Smooth(n_knots=5), tlx.Unimodal(), NN]
FITTERS = {
    "peak": partial(
        tlx.parafac,
        rank=2,
        offsets=["test"],
        cell_weights=WEIGHTS,
        constraints={"day": PEAK, "test": [tlx.Sparse(5), NN]},
    ),
    "both ways": partial(
        tlx.parafac,
        rank=2,
        constraints={"day": tlx.Monotone(n_knots=4, increasing=[False, True])},
    ),
    "tucker": partial(tlx.tucker, rank=2, offsets=["test"], cell_weights=WEIGHTS),
    "core": partial(
        tlx.tucker, rank=2, constraints={0: NN, 1: NN, 2: PEAK, "core": NN}
    ),
    "pf2": partial(tlx.sca, rank=2, model="pf2", constraints={"set_weights": NN}),
    "t3": partial(tlx.sca, rank=(2, 2, 2), constraints={"loadings": tlx.Sparse(5)}),
    "p": partial(tlx.sca, rank=2, model="p", constraints={"loadings": tlx.Sparse(5)}),
}


def case(name):
    fitter = partial(FITTERS[name], ridge=0.01, n_starts=4, random_state=0)
    return fitter, SETS if fitter.func is tlx.sca else ARRAY


def unlabelled(options, put):
    """Return options with the modes by number, and with the weights on a device."""
    numbers = {name: at for at, name in enumerate(ARRAY.dims)}
    rules = options.get("constraints", {})
    plain = {"constraints": {numbers.get(key, key): rules[key] for key in rules}}
    if "offsets" in options:
        plain["offsets"] = [numbers[name] for name in options["offsets"]]
    if "cell_weights" in options:
        plain["cell_weights"] = put(WEIGHTS.values[..., None])
    return plain


@pytest.mark.filterwarnings("ignore::tlextras.ConvergenceWarning")
@pytest.mark.long_on("cuda")
@pytest.mark.parametrize("name", FITTERS)
def test_backends_agree(name, device):
    """Both take a few sweeps from the same random start, far from the minimum."""
    fitter, data = case(name)
    fitter = partial(fitter, init="random", n_starts=1, n_iter_max=6, tol=0)
    expected = fitter(data)
    with on(device) as there:
        put = partial(there.put, dtype=there.widest)
        fit = fitter(put(data), **unlabelled(fitter.keywords, put))
        found = model_values(fit)
    assert there.n_rounds
    rounding = 1e-3 if there.widest == "float32" else 1e-7
    total = expected.loss + expected.penalty
    assert fit.loss + fit.penalty == pytest.approx(total, rel=rounding)
    np.testing.assert_allclose(found, model_values(expected), atol=rounding)


@pytest.mark.parametrize("name", FITTERS)
def test_the_analysis_around_a_fit(tmp_path, name):
    fitter, data = case(name)
    fit = fitter(data)
    assert "ridge" in repr(fit) and fit.penalty > 0
    tlx.save(fit, tmp_path / "fit")
    assert_same(tlx.load(tmp_path / "fit"), fit)
    aligned = rotation.align(fit, fitter(data, random_state=1))
    np.testing.assert_allclose(model_values(aligned), model_values(fit), atol=1e-9)
    press = selection.cross_validate(fitter, data, n_folds=5, random_state=0).press
    assert 0.5 * fit.loss < press < 10 * fit.loss
    found = selection.bootstrap(fitter, data, n_resamples=8, random_state=0)
    own, low, high = (
        each.loadings if data is SETS else each.factors[2]
        for each in (fit, found.lower, found.upper)
    )
    assert np.median(np.abs(own - (low + high) / 2)) < 0.1 * np.abs(own).max()
    assert (
        selection.split_half(fitter, data, n_splits=2, random_state=0).congruence > 0.7
    )
    assert plot.components(fit).axes and plot.residuals(data, fit).axes


def test_a_weight_of_zero_is_a_missing_cell_and_a_common_one_a_unit():
    options = {"offsets": [1], "ridge": 0.01, "random_state": 0, "tol": 1e-12}
    plain = tlx.parafac(VALUES, 2, **options)
    weights = 4.0 * ~np.isnan(VALUES)
    fit = tlx.parafac(np.nan_to_num(VALUES, nan=99), 2, cell_weights=weights, **options)
    assert fit.loss == pytest.approx(4 * plain.loss, rel=1e-5)
    np.testing.assert_array_equal(fit.mask, plain.mask)


def test_weights_are_matched_by_their_labels():
    fitter, data = case("tucker")
    turned = WEIGHTS.T.isel(case=slice(None, None, -1))
    assert fitter(data, cell_weights=turned).loss == pytest.approx(fitter(data).loss)


@pytest.mark.parametrize("options", [{"ridge": 0.01}, {"cell_weights": "random"}])
@pytest.mark.parametrize("function", [tlx.parafac, tlx.tucker])
def test_a_large_array_ends_where_its_own_sweeps_do(backend, function, options):
    data = host(tlx.simulate.cp((50, 45, 40), 2, noise=0.2, random_state=0).data)
    if "cell_weights" in options:
        weights = 0.8 + 0.2 * RNG.random(data.shape)
        options = {"cell_weights": weights, "ridge": 0.01}
    fit = function(data, 2, offsets=[1], n_starts=2, random_state=0, **options)
    with running_on("numpy"):
        more = function(data, 2, offsets=[1], init=fit, tol=0, n_iter_max=30, **options)
    assert fit.loss + fit.penalty == pytest.approx(more.loss + more.penalty, rel=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"ridge": -1}, "ridge"),
        ({"ridge": np.nan}, "ridge"),
        ({"cell_weights": -np.ones(12)}, "not negative"),
        ({"cell_weights": np.ones(14)}, "does not broadcast"),
        ({"cell_weights": np.zeros(12)}, "zero in every"),
        ({"constraints": {2: [tlx.Sparse(2), tlx.Smooth()]}}, "can share a mode"),
        ({"constraints": {2: [NN, NN]}}, "cannot be combined"),
        ({"constraints": {2: tlx.Sparse(13)}}, "n_nonzero"),
        ({"constraints": {2: tlx.Monotone(increasing=[True] * 3)}}, "increasing"),
        ({"constraints": {"core": NN}}, "core"),
    ],
)
def test_bad_options_of_arrays(options, message):
    with pytest.raises(ValueError, match=message):
        tlx.parafac(VALUES, 2, **options)


@pytest.mark.parametrize(
    ("model", "rules", "message"),
    [
        ("p", {"set_weights": NN}, "no set weights"),
        ("ind", {"core": NN}, "can name"),
        ("ind", {"scores": NN}, 'only for model="pf2"'),
        ("ind", {"loadings": tlx.Fixed(np.ones((7, 2)))}, "cannot be Fixed"),
    ],
)
def test_bad_constraints_of_sets(model, rules, message):
    with pytest.raises(ValueError, match=message):
        tlx.sca(SETS, 2, model=model, constraints=rules)
