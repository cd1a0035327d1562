import io
from functools import partial

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.text import Text

import tlextras as tlx
from helpers import host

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
    figure = tlx.plot.set_weights(fit)
    figure.draw_without_rendering()
    boxes = [label.get_window_extent() for label in figure.axes[0].get_xticklabels()]
    assert len(boxes) > 20 and all(box.count_overlaps(boxes) == 1 for box in boxes)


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
