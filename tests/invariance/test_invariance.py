"""Nothing depends on the order of labels, on masks, units, constants or containers.

Each function below gives what must be the same in every scene. A public function that
none of them `covers` fails the last test.
"""

import inspect
import tempfile
import warnings
from functools import partial
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import tlextras as tlx
from helpers import BACKENDS, host, running_on
from scenes import DAYS, LEVELS, RUN, ArrayScene, SetsScene
from tlextras import metrics, plot, rotation, selection
from tlextras.decomposition import Prediction

ARRAYS, SETS = ("cp", "tucker"), ("t3", "p", "pf2", "ind", "ecp")
CHECKS, COVERED = [], set()


def covers(models, *functions, unless=()):
    def register(observe):
        COVERED.update(getattr(each, "fget", each) for each in functions)
        CHECKS.append((observe, models, unless))
        return observe

    return register


def sizes(values):
    """Return what is left of an array where order and signs are conventions."""
    return np.sort(np.abs(host(values)), axis=None)


@covers(ARRAYS, tlx.parafac, tlx.tucker, tlx.CPFit.to_tensor, tlx.CPFit.curves)
def array_fits(s):
    again = s.fitter(s.data, **s.masking, init=s.plain.fit, n_starts=1)
    return (
        (s.per_cell(s.fit.to_tensor()) - s.constant) / s.unit,
        sizes(s.fit.curves(s.mode("day"), [0.5, 9])),
        sizes(s.fit.net_fit_per_term),
        [s.fit.loss / s.unit**2, s.fit.net_fit_percent, s.fit.n_parameters],
        again.losses[0] / s.unit**2 if "unit" not in s.changes else s.plain.fit.loss,
    )


@covers(ARRAYS + SETS, tlx.CPFit.to_xarray, tlx.CPFit.sizes, unless=["constant"])
def percentages(s):
    exported = s.fit.to_xarray()
    return (
        sizes(exported["fit_per_term"].values),
        exported.attrs["fit_percent"],
        sorted(s.fit.sizes().values()),
    )


@covers(ARRAYS, tlx.CPFit.transform, tlx.CPFit.arrays, unless=["unit", "constant"])
def new_rows(s):
    return s.per_level(s.plain.fit.transform(s.with_nan), "case"), sizes(
        s.fit.arrays()[0]
    )


@covers(
    ARRAYS,
    tlx.CPFit.predict,
    tlx.CPFit.inverse_transform,
    Prediction.to_xarray,
    plot.prediction,
)
def predictions(s):
    found = s.fit.predict(s.with_nan, mode=s.mode("case"))
    again = s.fit.inverse_transform(found.scores, mode=s.mode("case"))
    first = found.labels.levels[found.mode]
    figure = plot.prediction(found, 0 if first is None else first[0])
    return (
        (s.per_cell(found.values) - s.constant) / s.unit,
        (s.per_cell(again) - s.constant) / s.unit,
        s.per_cell(found.upper - found.lower) / s.unit,
        [len(found.to_xarray()), len(figure.axes)],
    )


@covers(
    ["cp"],
    tlx.mixed_parafac,
    tlx.MixedFit.predict,
    tlx.MixedFit.transform,
    tlx.MixedFit.mean_curves,
    plot.effects,
)
def mixed_effects(s):
    modes = {"subject": s.mode("case"), "time": s.mode("day"), "times": s.spline.times}
    doses = np.arange(12)[s.orders["case"] if "order" in s.changes else slice(None)]
    covariates = {"covariates": {"dose": doses % 5}}
    fit = tlx.mixed_parafac(s.with_nan, 1, serial=False, **modes, **covariates, **RUN)
    found = fit.predict(s.with_nan, **covariates)
    means = s.per_level(host(fit.mean_curves([0.5, 9])).T, "test")
    return (
        (s.per_cell(found.upper) - s.constant) / s.unit,
        (means - s.constant) / s.unit,
        s.per_level(fit.transform(s.with_nan, **covariates), "case"),
        [fit.p_values["dose"], len(plot.effects(fit).axes)],
    )


@covers(
    ["cp"],
    tlx.poisson_parafac,
    tlx.PoissonFit.to_tensor,
    tlx.PoissonFit.transform,
    tlx.PoissonFit.predict,
    unless=["constant"],
)
def poisson(s):
    counts = s.presented(abs(s.labelled))
    given = counts.fillna(s.hidden) if s.masking else counts
    options = {"offsets": [s.mode("test")], **s.masking, **RUN}
    fit = tlx.poisson_parafac(given, 1, **options)
    with pytest.raises(TypeError, match="rests on least squares"):
        fit.predict(counts)
    return (
        s.per_cell(fit.to_tensor()) / s.unit,
        s.per_level(fit.transform(counts, mode=s.mode("case")), "case"),
        [fit.loss / s.unit, fit.fit_percent],
    )


@covers(ARRAYS, tlx.recover_offsets)
def successive_method(s):
    centred = tlx.center(s.with_nan, s.mode("case"))
    if "mask" in s.changes:
        centred = centred.fillna(s.hidden)
    first = s.fitter(centred, **s.masking, offsets=[], constraints=None)
    fit = tlx.recover_offsets(s.data, first, [s.mode("test")], across=s.mode("case"))
    return fit.loss / s.unit**2, fit.net_fit_percent


@covers(["cp"], tlx.center, tlx.scale, tlx.smooth, tlx.knot_scores)
def preprocessing(s):
    centred = tlx.center(s.with_nan, s.mode("case"))
    smoothed = tlx.smooth(
        s.with_nan, s.mode("day"), tlx.Smooth(s.spline.times, n_knots=2, degree=1)
    )
    scores = tlx.knot_scores(s.with_nan, s.mode("day"), s.spline.times, degree=1)
    return (
        s.per_cell(centred) / s.unit,
        s.per_cell(tlx.scale(centred, s.mode("test"))),
        (s.per_cell(smoothed) - s.constant) / s.unit,
        np.array([*scores.values()]) / s.unit**2,
    )


@covers(ARRAYS, metrics.residuals, metrics.fit_per_level, tlx.save, tlx.load)
def array_diagnostics(s):
    with tempfile.TemporaryDirectory() as folder:
        tlx.save(s.fit, Path(folder, "fit"))
        fit = tlx.load(Path(folder, "fit"))
    # The plain data have the same values, but another order or container.
    data = s.data if "unit" in s.changes else s.plain.data
    return (
        s.per_cell(metrics.residuals(data, fit)[0][1]) / s.unit,
        s.per_level(metrics.fit_per_level(s.data, fit, s.mode("day"), net=True), "day"),
    )


@covers(["cp"], metrics.core_consistency)
def core_consistency(s):
    return (metrics.core_consistency(s.data, s.fit),)


@covers(ARRAYS, metrics.congruence, metrics.agreement, rotation.align)
def array_likeness(s):
    aligned = rotation.align(s.plain.fit, s.fit)
    return (
        metrics.congruence(s.fit, s.plain.fit),
        metrics.agreement(s.fit, s.plain.fit),
        host(aligned.factors[1]).sum(0) ** 2 @ [1, 1],
        sizes(aligned.arrays()[0]),
    )


@covers(["tucker", "t3"], rotation.simplimax, rotation.orthomax_criterion)
def core_rotations(s):
    simple = rotation.simplimax(s.fit, n_nonzero=3 + (s.model != "t3"), random_state=0)
    terms = getattr(simple, "net_fit_per_term", simple.fit_per_term)
    return rotation.orthomax_criterion(s.fit), sizes(terms)[:2].sum() + 1


@covers(["tucker", "t3", "p", "ecp"], rotation.orthomax)
def orthomax(s):
    simple = rotation.orthomax(s.fit, random_state=0)
    return (sizes(getattr(simple, "net_fit_per_term", simple.fit_per_term)),)


@covers(["p", "ecp"], rotation.oblimin)
def oblimin(s):
    simple = rotation.oblimin(s.fit, random_state=0)
    return (np.abs(s.per_variable(simple.loadings, simple)),)


@covers(
    ["cp", "t3"], tlx.tables.fit_per_level, tlx.tables.convergence, tlx.tables.joint
)
def tables(s):
    modes = (1, 2) if s.model in SETS else (s.mode("test"), s.mode("day"))
    shares = tlx.tables.joint(s.fit, modes=modes).attrs["shares"]
    return (
        sizes(tlx.tables.fit_per_level(s.data, s.fit, modes[0], net=True).to_numpy()),
        tlx.tables.convergence(s.fit).min(axis=None) / s.fit.loss,
        sum(shares),
    )


@covers(SETS, tlx.sca, tlx.SCAFit.to_slices, tlx.SCAFit.covariances, tlx.SCAFit.parts)
def set_fits(s):
    fit, heights = s.fit, [*s.heights.values()]
    again = s.fitter(s.data, **s.masking, init=s.plain.fit, n_starts=1)
    values = s.per_cell(fit.to_slices(), fit) - np.repeat(s.constants, heights, 0)
    variances = sum(np.diag(host(each)) for each in fit.covariances())
    return (
        values / s.units,
        s.per_variable(variances, fit) / s.units**2,
        np.abs(s.per_variable(fit.parts().loadings, fit)),
        sizes(fit.fit_per_set),
        [fit.loss, fit.fit_percent, fit.n_parameters],
        again.losses[0] if "unit" not in s.changes else s.plain.fit.loss,
    )


@covers(SETS, tlx.SCAFit.transform, unless=["unit"])
def new_sets(s):
    return (np.abs(s.per_row(s.plain.fit.transform(s.with_nan), s.fit)),)


@covers(SETS, tlx.SCAFit.with_parts)
def set_diagnostics(s):
    with tempfile.TemporaryDirectory() as folder:
        tlx.save(s.fit.with_parts(s.fit.parts()), Path(folder, "fit"))
        fit = tlx.load(Path(folder, "fit"))
    data = s.plain.data if "order" in s.changes else s.data
    aligned = rotation.align(s.fit, s.plain.fit)
    return (
        s.per_cell([rest for _, rest in metrics.residuals(data, fit)], fit),
        s.per_variable(metrics.fit_per_level(data, fit, 1), fit),
        metrics.congruence(s.fit, s.plain.fit),
        s.per_variable(aligned.loadings, aligned) - host(s.plain.fit.loadings) + 1,
        s.per_row(aligned.scores, aligned)
        - s.plain.per_row(s.plain.fit.scores, s.plain.fit)
        + 1,
    )


@covers(SETS, tlx.sca_from_covariances, unless=["unit"])
def covariances(s):
    matrices, n_obs = s.covariances()
    fit = tlx.sca_from_covariances(matrices, s.rank, model=s.model, n_obs=n_obs, **RUN)
    return fit.loss, np.abs(s.per_variable(fit.loadings, fit))


def methods(*kinds):
    return [
        f for kind in kinds for _, f in inspect.getmembers(kind, inspect.isfunction)
    ]


@covers(["p"], tlx.clusterwise_sca, plot.clusters, *methods(tlx.ClusterwiseFit))
def clusters(s):
    fit = tlx.clusterwise_sca(s.data, 2, 2, **s.options | {"n_starts": 8}, **s.masking)
    return (
        [fit.loss, len(fit.to_slices())],
        sizes(fit.to_xarray()["loadings"].values),
        drawn(plot.clusters(fit)),
    )


@covers(["p"], tlx.multilevel_sca, *methods(tlx.MultilevelFit), unless=["constant"])
def levels(s):
    def with_means(sets):
        shifts = dict(zip(s.heights, range(5), strict=True))
        return {name: x + shifts[name] for name, x in sets.items()}

    data = s.presented(with_means(s.labelled))
    fit = tlx.multilevel_sca(data, 1, 2, **s.options)
    return (
        [fit.between_percent, fit.between_fit_percent],
        s.per_cell(fit.to_slices(), fit.within),
        sizes(fit.to_xarray()["between_loadings"].values),
    )


@covers(["p"], selection.permutation_test, selection.PermutationTest.to_xarray)
def permutations(s):
    found = selection.permutation_test(s.fitter, s.with_nan, n_permutations=1)
    return (float(found.to_xarray()["statistic"]),)


@covers(["p"], tlx.unique_variances, tlx.parafac2, unless=["unit", "constant"])
def factors_and_peaks(s):
    unique = tlx.unique_variances(s.covariances()[0], 2)
    return sizes(unique), tlx.parafac2(s.data, 1, **RUN, **s.masking).loss


@covers(ARRAYS, tlx.fit_each, *methods(tlx.estimators.Scores))
def many_arrays_and_scores(s):
    fits = tlx.fit_each(s.fitter, [s.with_nan] * 2)
    kind = tlx.estimators.CP if s.model == "cp" else tlx.estimators.Tucker
    scores = tlx.estimators.Scores(kind(s.rank, **s.options))
    found = scores.fit_transform(s.with_nan)
    own = host(scores.estimator_.result_.transform(s.with_nan))
    return [fit.net_fit_percent for fit in fits], np.abs(found - own).max() + 1


@covers(ARRAYS + SETS, *methods(tlx.estimators.CP))
def estimators(s):
    kinds = {"cp": tlx.estimators.CP, "tucker": tlx.estimators.Tucker}
    estimator = kinds.get(s.model, tlx.estimators.SCA)(s.rank, **s.options)
    estimator.set_params(**estimator.get_params() | s.masking)
    estimator.fit_transform(s.data)
    return (estimator.result_.net_fit_percent,)


@covers(
    ARRAYS + SETS,
    selection.Bootstrap.to_xarray,
    selection.cross_validate,
    selection.split_half,
    selection.bootstrap,
)
def resampling(s):
    fitter, data = s.resampling()
    press = selection.cross_validate(fitter, data, n_folds=5, random_state=0).press
    halves = selection.split_half(fitter, data, n_splits=1, random_state=0)
    found = selection.bootstrap(fitter, data, n_resamples=2, random_state=0)
    if s.model in SETS:
        ends = [each.loadings for each in (found.lower, found.upper)]
    else:
        at = found.fit.labels.mode(s.mode("test"), "")
        ends = [each.factors[at] for each in (found.lower, found.upper)]
    return (
        press / getattr(s, "unit", 1) ** 2,
        [halves.congruence, halves.stability],
        sizes(halves.to_frame().to_numpy()),
        len(found.to_xarray()),
        sizes(host(ends[1]) - host(ends[0])) + 0.1,
    )


@covers(["cp", "ind"], selection.outliers, plot.outliers)
def trimming(s):
    fitter, data = s.resampling()
    found = selection.outliers(fitter, data, trim=0, n_subsets=1, random_state=0)
    return (
        sizes(found.residual_distances / found.residual_limit),
        len(drawn(plot.outliers(found))),
    )


@covers(ARRAYS + SETS, selection.compare, plot.selection)
def comparison(s):
    lowest = (1, 1, 1) if s.model in ("tucker", "t3") else 1
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*(no bend|edge of the grid)")
        found = selection.compare(
            s.fitter.func, s.data, [lowest, s.rank], **s.options, **s.masking
        )
    return found.columns["net_fit_percent"], drawn(plot.selection(found))


def drawn(figure):
    """Return the sizes of all that a figure shows as bars, points, lines or colours."""
    values = []
    for axes in figure.axes:
        values += [
            line.get_ydata()
            for line in axes.lines
            if line.get_marker() != "None" or len(line.get_ydata()) > 2
        ]
        values += [bars.datavalues for bars in axes.containers]
        values += [image.get_array().ravel() for image in axes.images]
    plt.close(figure)
    values = np.concatenate(values)
    return sizes(values[np.isfinite(values)])


@covers(ARRAYS + SETS, plot.components, plot.core, plot.residuals, plot.convergence)
def figures(s):
    title = plot.convergence(s.fit).axes[0].get_title()
    if "unit" in s.changes and s.model in ARRAYS:  # the axes are in the new unit
        return (drawn(plot.components(s.fit)), *s.plain.seen["figures"][1:])
    core = drawn(plot.core(s.fit))
    # Not every container labels the rows of a set, so their times are left out.
    untimed = plt.subplots(3)[1] if s.model in SETS else None
    return (
        drawn(plot.components(s.fit)),
        core if s.model != "t3" else core[-1],
        drawn(plot.residuals(s.data, s.fit, ax=untimed)),
        title.startswith(str(s.fit.n_best_starts)),
    )


@covers(ARRAYS, plot.offsets, plot.joint, unless=["constant"])
def array_figures(s):
    pair = [s.mode("test"), s.mode("day")]
    joint = plot.joint(s.fit, modes=pair).axes[0]
    shares = [float(text[8:-2]) for text in (joint.get_xlabel(), joint.get_ylabel())]
    return drawn(plot.offsets(s.fit)) / s.unit, shares


@covers(SETS, plot.loadings, plot.set_weights, plot.time_courses)
def set_figures(s):
    plots = (plot.loadings, plot.set_weights, plot.time_courses)
    return [drawn(each(s.fit)) for each in plots]


def check(scene):
    plain = scene.plain
    for observe, covered, unless in CHECKS:
        if scene.model not in covered or {*scene.changes} & {*unless}:
            continue
        if (name := observe.__name__) not in plain.seen:
            plain.seen[name] = observe(plain)
        for at, pair in enumerate(zip(observe(scene), plain.seen[name], strict=True)):
            tolerance = 1e-3 * np.nanmax(np.abs(pair[1]))
            np.testing.assert_allclose(*pair, atol=tolerance, err_msg=f"{name} {at}")
    plt.close("all")


CASES = [("numpy", model) for model in ARRAYS + SETS]
CASES += [(name, model) for name in BACKENDS[1:] for model in (*ARRAYS, "t3")]
SLOW = ("tucker", "t3", "pf2")


@pytest.mark.long_on("pytorch", "jax")
@pytest.mark.parametrize(
    "changes", [("order", "mask"), ("unit", "constant"), ("container",)], ids="-".join
)
@pytest.mark.parametrize(
    ("name", "model"),
    [
        pytest.param(*case, marks=[pytest.mark.long] * (case[1] in SLOW))
        for case in CASES
    ],
)
def test_changes_that_must_not_matter(name, model, changes):
    kind = SetsScene if model in SETS else ArrayScene
    # One example runs every function, so a quick run has one, and a container each.
    containers = np.roll(kind.containers, CASES.index((name, model))).tolist()
    scenes = st.builds(
        kind,
        st.just(model),
        st.integers(0, 1000),
        st.sampled_from([True, "mask" in changes]),
        st.just(changes),
        st.sampled_from(containers),
        st.sampled_from([np.inf, 99.0, -1e30, 0.0]),
        st.sampled_from([1e3, 1e5, 1e-3]),
    )
    few = settings(max_examples=settings().max_examples // 20, phases=[Phase.generate])
    with running_on(name):
        few(given(scenes)(lambda scene: check(scene)))()


@given(
    st.permutations(range(42)),
    st.permutations(["id", "day", "x", "y"]),
    st.sampled_from([pd.DataFrame, pl.from_pandas, pa.Table.from_pandas]),
)
def test_tables_in_any_order_and_container(rows, columns, container):
    values = np.random.default_rng(0).normal(size=(6, 7, 2))
    ids, days = np.meshgrid(LEVELS["case"][:6], DAYS, indexing="ij")
    frame = pd.DataFrame(values.reshape(42, 2), columns=["x", "y"])
    frame = frame.assign(id=ids.ravel(), day=days.ravel())
    table = container(frame.loc[rows, columns].reset_index(drop=True))
    array = tlx.tables.to_tensor(table, index=["id", "day"])
    np.testing.assert_array_equal(array.sel(variable=["x", "y"]), values)
    sets = tlx.tables.to_sets(table, by="id")
    assert [*sets] == ids[:, 0].tolist()
    for each, expected in zip(sets.values(), values, strict=True):
        np.testing.assert_array_equal(each.sort_values("day")[["x", "y"]], expected)


def public_functions():
    for module in (tlx, metrics, plot, rotation, selection, tlx.tables, tlx.estimators):
        for each in map(partial(getattr, module), module.__all__):
            if inspect.isfunction(each):
                yield each
            elif hasattr(each, "to_xarray") or hasattr(each, "fit_transform"):
                members = inspect.getmembers(each, inspect.isfunction)
                yield from (method for name, method in members if name[0] != "_")


def test_every_public_function_is_covered():
    by_the_table_test = {tlx.tables.to_tensor, tlx.tables.to_sets}
    without_data_or_fit = {selection.chull, selection.diffit}
    without_data_or_fit |= {tlx.config_context, tlx.get_config}
    missing = (
        set(public_functions()) - COVERED - by_the_table_test - without_data_or_fit
    )
    assert not missing
