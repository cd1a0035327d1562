"""Three published kinds of analysis, from the table to the figures and the numbers."""

from functools import partial
from itertools import product

import numpy as np
import pytest

import datasets
import tlextras as tlx
from helpers import assert_legible
from tlextras import plot, selection


def test_fluorescence():
    X, model = datasets.dorrit(), partial(tlx.parafac, random_state=0)
    spoiled = selection.outliers(partial(model, rank=4), X, random_state=0)
    clean = X.drop_sel(sample=list(spoiled.flagged))
    model = partial(model, constraints=dict.fromkeys(X.dims, tlx.NonNegative()))
    fit = model(clean, 4)
    halves = selection.split_half(
        partial(model, rank=4, n_starts=3),
        clean,
        n_splits=3,
        reference=fit,
        random_state=0,
    )
    table = halves.to_frame()
    assert table.index.tolist() == [*product(["emission", "excitation"], range(4))]
    assert table.congruence.median() > 0.9
    *samples, emission, excitation = (figure := plot.components(fit)).axes
    assert [len(axes.lines[1].get_xdata()) for axes in samples] == [len(clean)] * 4
    assert not emission.patches and not excitation.patches
    np.testing.assert_array_equal(
        excitation.lines[1].get_data(), [X.excitation, fit.factors[2][:, 0]]
    )
    grid = product(range(1, 6), repeat=3)
    ranks = selection.compare(tlx.tucker, X, grid, n_starts=1, tol=1e-6, random_state=0)
    chosen = plot.selection(ranks)
    assert len(chosen.axes[0].texts) == sum(ranks.columns["on_hull"])
    assert_legible(figure, chosen, plot.outliers(spoiled))


def test_countries_by_continent(tmp_path):
    X = tlx.scale(tlx.center(datasets.gapminder(coords="continent"), (0,)), "indicator")
    model = partial(
        tlx.parafac, constraints={"year": tlx.Smooth(n_knots=3)}, n_starts=3
    )
    models = [{"rank": 2, "ridge": ridge} for ridge in (0.001, 0.01, 1)]
    found = selection.compare(
        model, X, models, criteria="press", n_folds=5, random_state=0
    )
    assert found.to_frame().ridge.tolist() == [0.001, 0.01, 1]
    assert found.best_rank["ridge"] < 1
    tlx.save(found.best_fit, tmp_path / "fit")
    fit = tlx.load(tmp_path / "fit")
    scores = fit.to_xarray()["factor_country"]
    assert scores.sel(country="Kenya").continent == "Africa"
    figure = plot.components(fit, color_by="continent")
    for axes, values in zip(figure.axes, scores.T, strict=False):
        ends = {str(values.idxmin().item()), str(values.idxmax().item())}
        assert ends <= {text.get_text() for text in axes.texts}
        africa = np.sort(values[values.continent == "Africa"])
        np.testing.assert_array_equal(axes.lines[1].get_ydata(), africa)
    assert "Africa" in [text.get_text() for text in figure.legends[0].texts]
    assert_legible(figure, plot.selection(found))


def test_infants_by_mode_of_delivery():
    X = datasets.infants(coords=["delivery"])
    fitter = partial(tlx.parafac, rank=2, ridge=0.01, tol=1e-6)
    found = selection.bootstrap(fitter, X, n_resamples=10, random_state=0)
    table = found.to_xarray()
    means = table["factor_infant"].groupby("delivery").mean()
    assert abs(means.diff("delivery")).max() > table["factor_infant"].std() / 2
    np.testing.assert_array_equal(table["factor_taxon_upper"], found.upper.factors[2])
    assert "factor_infant_lower" not in table and table.attrs["level"] == 0.95
    assert_legible(plot.components(found.fit, intervals=found, color_by="delivery"))


@pytest.mark.long
def test_the_mood_of_students():
    sets = tlx.tables.to_sets(datasets.table("student_mood").dropna(), by="id")
    sets = dict([*sets.items()][:35])
    models = [{"model": each, "rank": 2} for each in ("ecp", "ind", "pf2", "p")]
    models += [{"rank": (2, 2, 2)}, {"model": "ind", "rank": 1}]
    quick = {"n_folds": 5, "n_splits": 2, "n_starts": 1, "tol": 1e-5, "ridge": 0.01}
    found = selection.compare(
        tlx.sca,
        sets,
        models,
        criteria="thresholds",
        scale=True,
        random_state=0,
        **quick,
    )
    table = found.to_frame()
    assert table.model.tolist() == ["ecp", "ind", "pf2", "p", "t3", "ind"]
    within = table[(table.stability <= 0.1) & (table.press <= 1.01 * table.press.min())]
    assert found.best_index == within.n_parameters.idxmin()
    fit = tlx.rotation.orthomax(found.fits[4], random_state=0)
    numbers = fit.to_xarray()
    courses = numbers["time_courses"].groupby("set_of_row")
    np.testing.assert_allclose(courses.var(), numbers["component_variances"], atol=1e-9)
    np.testing.assert_allclose(
        numbers["time_courses"].values @ fit.loadings.T * fit.scales,
        np.vstack(
            [x - mean for x, mean in zip(fit.to_slices(), fit.means, strict=True)]
        ),
        atol=1e-9,
    )
    oblique = tlx.rotation.oblimin(found.fits[3], random_state=0).to_xarray()
    assert abs(oblique["score_covariances"].mean("set")[0, 1]) > 0.01
    figures = [
        each(fit) for each in (plot.loadings, plot.core, plot.set_weights, plot.joint)
    ]
    assert_legible(*figures, plot.time_courses(fit, [1, 2]), plot.selection(found))
