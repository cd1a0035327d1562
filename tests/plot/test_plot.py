import io
from dataclasses import replace
from functools import partial

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.text import Text

import tlextras as tlx
from helpers import assert_legible, host

ODD = ["$x_1", "<b>", r"$\bad$", "_hidden"]


def labelled():
    data = tlx.simulate.cp(
        (30, 4, 12),
        2,
        factors={2: tlx.simulate.growth_curves(12, 2)},
        noise=0.02,
        random_state=0,
    ).data
    return xr.DataArray(
        data,
        {"<i>": ODD, "$day$": pd.date_range("2020-01-01", periods=12)},
        ["case", "<i>", "$day$"],
    )


def texts(figure):
    """Draw the figure, and return the texts that are not read as formulas."""
    figure.savefig(io.BytesIO(), format="raw", dpi=30)
    return {
        each.get_text() for each in figure.findobj(Text) if not each.get_parse_math()
    }


@pytest.mark.parametrize("function", [tlx.parafac, tlx.tucker])
def test_labels_are_shown_as_typed(function):
    X = labelled()
    fit = function(
        X,
        2,
        offsets=[(), "<i>", (1, 2)],
        constraints={"$day$": tlx.Smooth()},
        n_starts=2,
        random_state=0,
    )
    for figure in (
        tlx.plot.components(fit),
        tlx.plot.offsets(fit),
        tlx.plot.residuals(X, fit),
    ):
        assert {*ODD, "<i>", "$day$"} <= texts(figure)
    assert set(ODD) & texts(tlx.plot.joint(fit)) and texts(tlx.plot.core(fit))
    assert "&lt;i&gt;" in fit._repr_html_() and "<i>" not in fit._repr_html_()


def test_the_figures_hold_the_numbers_of_the_fit(backend):
    X, times = labelled().values, np.arange(12) ** 1.3
    fitter = partial(
        tlx.tucker, rank=2, constraints={2: tlx.Smooth(times, n_knots=3)}, n_starts=2
    )
    found = tlx.selection.bootstrap(fitter, X, n_resamples=3, random_state=0)
    fit = found.fit
    _, bars, curves = tlx.plot.components(fit, intervals=found).axes
    np.testing.assert_allclose(
        [bar.get_height() for bar in bars.patches], host(fit.factors[1]).T.ravel()
    )
    x, y = curves.lines[1].get_data()
    np.testing.assert_allclose(y, host(fit.curves(2, x))[:, 0])
    assert x[-1] == times[-1] and len(curves.collections) == 2
    assert (
        f"{host(fit.fit_per_term)[0, 0, 0]:.1f}%"
        in tlx.plot.core(fit).axes[0].texts[0].get_text()
    )
    assert len(tlx.plot.convergence(fit).axes[0].lines) == 3
    points = [
        line.get_xydata()
        for line in tlx.plot.joint(fit).axes[0].lines
        if line.get_marker() == "."
    ]
    core, factors = fit.arrays()
    np.testing.assert_allclose(
        points[0] @ points[1].T, factors[1] @ core[0] @ factors[2].T, atol=1e-10
    )
    with pytest.raises(ValueError, match="another solution"):
        tlx.plot.components(tlx.rotation.orthomax(fit), intervals=found)


@pytest.mark.parametrize("model", ["t3", "p", "pf2"])
@pytest.mark.long
def test_sca_figures_stay_readable_with_many_sets(model):
    rank = (2, 2, 2) if model == "t3" else 2
    made = tlx.simulate.sca([12] * 79, 4, rank, model=model, noise=0.05, random_state=0)
    sets = {
        f"student {k}": pd.DataFrame(each, columns=ODD)
        for k, each in enumerate(made.data)
    }
    fit = tlx.sca(sets, rank, model=model, n_starts=1, tol=1e-4, random_state=0)
    for plot in (
        tlx.plot.components,
        tlx.plot.loadings,
        partial(tlx.plot.residuals, sets),
    ):
        assert set(ODD) <= texts(plot(fit))
    assert "set student 7" in texts(tlx.plot.time_courses(fit, ["student 7"]))
    assert texts(tlx.plot.core(fit)) and texts(tlx.plot.joint(fit))
    figure = tlx.plot.set_weights(fit, color_by={name: len(name) for name in sets})
    worst = f"student {fit.fit_per_set.argmin()}"
    assert worst in {text.get_text() for text in figure.axes[-1].texts}
    assert_legible(figure)


def test_the_selection_plot_marks_the_choice():
    found = tlx.selection.compare(
        tlx.tucker,
        labelled(),
        [1, 2, 3],
        criteria=["chull", "press"],
        n_folds=3,
        n_starts=1,
        tol=1e-4,
        random_state=0,
    )
    hull, press = tlx.plot.selection(found).axes
    assert hull.lines[2].get_xydata().tolist() == [
        [found.best_fit.n_parameters, found.best_fit.fit_percent]
    ]
    assert press.get_ylabel() == "PRESS"


def test_every_plot_draws_into_given_axes():
    X = labelled()
    fit = tlx.tucker(X, 2, offsets=[1], n_starts=1, random_state=0)
    sets = tlx.simulate.sca((9, 9, 9), 5, (2, 2, 2)).truth
    fitter = partial(tlx.parafac, rank=1, n_starts=1)
    with pytest.warns(UserWarning, match="ridge|no bend"):
        ridges = tlx.selection.compare(fitter, X, [{"ridge": 0}, {"ridge": 1}])
    plots = tlx.plot
    for draw, count in (
        (partial(plots.components, fit), 3),
        (partial(plots.offsets, fit), 1),
        (partial(plots.core, fit), 2),
        (partial(plots.joint, fit), 1),
        (partial(plots.convergence, fit), 1),
        (partial(plots.residuals, X, fit), 4),
        (partial(plots.loadings, sets), 2),
        (partial(plots.set_weights, sets), 2),
        (partial(plots.time_courses, sets), 3),
        (partial(plots.selection, ridges), 1),
        (partial(plots.outliers, tlx.selection.outliers(fitter, X, n_subsets=1)), 1),
    ):
        plt.close("all")
        figure, grid = plt.subplots(count, figsize=(5, 4))
        assert draw(ax=grid) is figure and len(plt.get_fignums()) == 1
        assert all(axes.has_data() for axes in np.ravel(grid))
        assert figure.get_size_inches().tolist() == [5, 4] and not figure.get_suptitle()
    with pytest.raises(ValueError, match="has 3 panels, but ax has 1"):
        plots.components(fit, ax=grid)
    plots.convergence(replace(fit, diverging=True), ax=grid)
    assert "DIVERGING" in grid.get_title()


@pytest.mark.parametrize(
    ("levels", "mode", "ordered", "lines"),
    [
        (range(1, 9), 0, None, False),  # subjects
        (range(1, 9), 0, [0], True),
        (range(1, 9), 1, None, True),  # visits
        (range(1, 9), 1, [], False),
        (range(1950, 1990, 5), 0, None, True),
        ([101, 107, 230, 231, 290, 400, 402, 977], 0, None, False),
        ([str(each) for each in range(230, 270, 5)], 2, None, True),
        ([*"abcdefgh"], 1, None, False),
    ],
)
def test_which_modes_get_lines(rng, levels, mode, ordered, lines):
    X = xr.DataArray(rng.random((8, 8, 8)), {"abc"[mode]: [*levels]}, [*"abc"])
    figure = tlx.plot.components(tlx.parafac(X, 1), ordered=ordered)
    assert bool(figure.axes[mode].patches) != lines


def test_colours_by_a_measure_and_bad_groups():
    X = labelled().assign_coords(
        age=("case", np.arange(30.0)), name=("case", ODD[:1] * 30)
    )
    fit = tlx.parafac(X, 1, n_starts=1, random_state=0)
    figure = tlx.plot.components(fit, color_by="age")
    np.testing.assert_array_equal(figure.axes[0].collections[0].get_array(), X.age)
    assert ODD[0] in texts(tlx.plot.components(fit, color_by="name"))
    with pytest.raises(ValueError, match="'age', 'name'"):
        tlx.plot.components(fit, color_by="sex")
    with pytest.raises(ValueError, match="a group for every level"):
        tlx.plot.components(fit, color_by={ODD[0]: 1})
