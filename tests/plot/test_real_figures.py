"""Figures of real data, and the names and legends of all."""

import re
from functools import partial
from string import ascii_letters

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from matplotlib.legend import Legend
from matplotlib.text import Text

import datasets
import tlextras as tlx
from helpers import assert_legible

QUICK = {"n_starts": 1, "tol": 1e-4, "ridge": 1e-3, "random_state": 0}


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


def words(figure):
    return {each.get_text() for each in figure.findobj(Text)}


def legend_of(figure):
    [legend] = figure.findobj(Legend)
    return [each.get_text() for each in legend.texts]


def test_spectra_are_lines_and_sets_can_be_overlaid():
    fit = tlx.parafac2(datasets.tea(), 3, **QUICK)
    for axes, column in zip(tlx.plot.loadings(fit).axes, fit.loadings.T, strict=True):
        assert not axes.patches
        np.testing.assert_array_equal(axes.lines[1].get_ydata(), column)
    courses = fit.to_xarray()["time_courses"].values.reshape(len(fit.scores), -1, 3)
    figure = tlx.plot.time_courses(fit, overlay=True)
    drawn = [[line.get_ydata() for line in axes.lines] for axes in figure.axes[:3]]
    np.testing.assert_array_equal(drawn, courses.transpose(2, 0, 1))
    assert legend_of(tlx.plot.time_courses(fit, [0, 2], overlay=True)) == ["0", "2"]


def test_offsets_over_time_are_curves_with_bands():
    X = datasets.girls()
    fitter = partial(tlx.parafac, rank=3, offsets=[X.dims[1:]], **QUICK)
    found = tlx.selection.bootstrap(fitter, X, n_resamples=4, random_state=0)
    figure = tlx.plot.offsets(found.fit, intervals=found)
    [axes] = figure.axes
    curves = [line.get_ydata() for line in axes.lines[1:]]
    np.testing.assert_array_equal(curves, found.fit.offsets[(1, 2)].T)
    assert len(axes.collections) == 8 and legend_of(figure) == [*X.measure.values]
    assert tlx.plot.offsets(found.fit, ordered=[]).axes[0].images
    [axes] = tlx.plot.offsets(found.fit, intervals=found, ordered=[]).axes
    assert len(axes.collections) == 8


@pytest.mark.parametrize(("data", "rank"), [(datasets.girls, 3), (datasets.dorrit, 4)])
def test_few_bars_one_legend_and_a_colour_bar(data, rank):
    fit = tlx.parafac(X := data(), rank, **QUICK)
    figure = tlx.plot.components(fit)
    assert max(len(axes.patches) for axes in figure.axes) < 90
    assert legend_of(figure) == [*map(str, range(rank))]
    assert_legible(figure)
    given = plt.subplots(3)[1]  # one for each mode is enough for up to 120 values
    assert len(tlx.plot.components(fit, ax=given).axes[0].lines) == 1 + rank
    assert ("cells" in words(tlx.plot.residuals(X, fit))) == (X.size > 3000)


def test_components_take_names_in_every_plot():
    names, plots = ["$a", "_b"], tlx.plot
    cp = tlx.simulate.cp((40, 5, 4), 2).truth
    tucker = tlx.simulate.tucker((6, 5, 4), (3, 2, 2)).truth
    made = tlx.simulate.sca((9, 9, 9), 5, 2, model="ind", noise=0.1, random_state=0)
    for draw in (
        *(
            partial(f, fit)
            for f in (plots.components, plots.core)
            for fit in (cp, tucker)
        ),
        *(partial(f, made.truth) for f in (plots.loadings, plots.set_weights)),
        *(
            partial(plots.time_courses, made.truth, overlay=each)
            for each in (False, True)
        ),
        partial(plots.clusters, tlx.clusterwise_sca(made.data, 2, 2, n_starts=1)),
    ):
        (figure := draw(names=names)).draw_without_rendering()
        assert {*names} <= words(figure) and len(figure.findobj(Legend)) <= 1
    t3 = tlx.simulate.sca((9, 9, 9), 5, (2, 2, 2)).truth
    assert legend_of(plots.set_weights(t3, names=names)) == names
    own = {0: [*"xyz"], 2: names}
    shown = legend_of(plots.components(tucker, names=own))
    assert shown == ["component", *"xyz", "component", "0", "1", "component", *names]
    assert "for y of" in plots.joint(tucker, component=1, names=own).axes[0].get_title()
    with pytest.raises(ValueError, match="each of the 2 components"):
        plots.components(cp, names=["a"])


@pytest.mark.parametrize("color_by", [["sex", "kind"], {"girl": "sex", 2: "kind"}])
def test_several_modes_are_coloured(color_by):
    X = datasets.girls()
    X = X.rename({X.dims[0]: "girl"})
    X = X.assign_coords(sex=("girl", [*"ab"] * 15), kind=("measure", [*"uv"] * 4))
    fit = tlx.parafac(X, 2, **QUICK)
    shown = legend_of(tlx.plot.components(fit, color_by=color_by))
    assert shown == ["sex", *"ab", "component", *"01", "kind", *"uv"]
    with pytest.raises(ValueError, match="two groupings"):
        tlx.plot.components(fit, color_by=["sex", "sex"])


@pytest.mark.parametrize("unit", [1e-7, 1, 300, 1e9])
def test_the_core_has_one_format(unit):
    fit = tlx.tucker(unit * datasets.girls(), (3, 2, 2), **QUICK)
    panels = tlx.plot.core(fit).axes[:2]
    texts = [text.get_text().split()[0] for axes in panels for text in axes.texts]
    assert len({len(text.partition(".")[2]) for text in texts}) == 1
    assert all(re.fullmatch(r"-?\d+(\.\d+)?", text) for text in texts)
    found, core = np.array(texts, float), np.moveaxis(fit.core, 2, 0).ravel()
    np.testing.assert_allclose(found / found[0], core / core[0], atol=0.01)


def test_the_selection_plot_draws_its_limits_and_spreads_close_models():
    sets = datasets.sets("panas_studies")[:4]
    models = [{"model": m, "rank": q} for m in ("ecp", "p") for q in (1, 2)]
    options = {
        "n_folds": 3,
        "n_splits": 1,
        "max_stability": 0.2,
        "scale": True,
        **QUICK,
    }
    with tlx.exceptions.collecting():
        found = tlx.selection.compare(
            tlx.sca, sets, models, criteria="thresholds", **options
        )
    _, press, stability = tlx.plot.selection(found).axes
    lowest = min(found.columns["press"])
    assert press.lines[-1].get_xdata()[0] == pytest.approx(1.01 * lowest)
    assert stability.lines[-1].get_xdata()[0] == 0.2
    ends = press.transData.transform([[lowest, 0], [1.01 * lowest, 0]])[:, 0]
    assert np.diff(ends) > 0.1 * press.bbox.width


def visits(days, n_measures=4):
    made = tlx.simulate.cp((12, len(days), n_measures), 1, noise=0.1, random_state=0)
    coords = {"id": range(12), "day": days, "measure": [*ascii_letters[:n_measures]]}
    return xr.DataArray(made.data, coords)


@pytest.mark.parametrize("origin", [0, np.datetime64("2020-01-01")])
def test_residuals_are_drawn_against_time(origin):
    X = visits(origin + np.array([0, 1, 3, 7, 20, 50]))
    fit = tlx.parafac(X, 1)
    *_, axes = tlx.plot.residuals(X, fit).axes
    days, rest = axes.lines[0].get_data()
    assert axes.get_xlabel() == "day" and np.ptp(days) == 50
    np.testing.assert_allclose(rest, (X - fit.to_tensor()).values.ravel())
    assert len(tlx.plot.residuals(X, fit, ax=plt.subplots(4)[1]).axes) == 4
    sets = [each.to_pandas() for each in X]
    *_, axes = tlx.plot.residuals(sets, tlx.sca(sets, 1, model="p")).axes
    assert axes.get_xlabel() == "day" and np.ptp(axes.lines[0].get_xdata()) == 50


def test_a_wild_level_flattens_no_panel():
    X = visits(np.arange(6))
    fit = tlx.parafac(X, 1)
    X[3] *= 0.01
    X[5, 0, 0] = 1e3
    cloud, subjects, *_ = tlx.plot.residuals(X, fit).axes
    assert subjects.get_ylim()[0] > -50 and subjects.get_title().endswith("%: 3")
    assert cloud.get_ylim()[1] < 50 and "1 at the edge" in cloud.get_title()


def test_a_heat_map_spaces_days_by_their_times():
    X = visits(np.array([0, 1, 3, 7, 20, 50]), 12)
    fit = tlx.parafac(X, 1, offsets=[("day", "measure")])
    figure = tlx.plot.offsets(fit, ordered=[])
    edges = figure.axes[0].collections[0].get_coordinates()[:, 0, 1]
    np.testing.assert_allclose(edges, [-0.5, 0.5, 2, 5, 13.5, 35, 65])
    assert (
        not figure.get_suptitle() and "trade off" in figure.axes[0].texts[0].get_text()
    )
    assert_legible(figure)


def test_subjects_have_scores():
    figure = tlx.plot.components(tlx.parafac(visits(np.arange(6)), 1))
    assert [a.get_ylabel() for a in figure.axes] == ["score", "loading", "loading"]
