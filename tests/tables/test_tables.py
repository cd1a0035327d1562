from functools import partial

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import datasets
import tlextras as tlx
from helpers import assert_same, host
from tlextras.tables import to_sets, to_tensor

KEYS = ["pupil", "week"]


@pytest.fixture
def frame(rng):
    keys = pd.MultiIndex.from_product(
        [["p1", "p2", "p10"], [1, 2, 4, 8, 9, 12]], names=KEYS
    )
    scores = rng.integers(1, 9, (18, 4)) + 3 * np.arange(18)[:, None] % 18
    return pd.DataFrame(scores, keys, list("dcba")).reset_index()


def test_untidy_tables_give_the_clean_array(frame):
    clean = to_tensor(frame, index=KEYS)
    np.testing.assert_array_equal(clean, frame.iloc[:, 2:].to_numpy().reshape(3, 6, 4))
    assert clean.dims == (*KEYS, "variable") and list(clean["pupil"]) == [
        "p1",
        "p2",
        "p10",
    ]
    categories = pd.CategoricalDtype(["p10", "unused", "p2", "p1"])
    for other in (
        frame.sample(frac=1, random_state=0),
        frame.convert_dtypes(),
        frame.set_index(KEYS),
        frame.astype({"pupil": categories, "week": "category", "a": "category"}),
    ):
        xr.testing.assert_equal(to_tensor(other, index=KEYS), clean)
        assert list(to_sets(other, by="pupil")) == ["p1", "p2", "p10"]
    gappy = frame.convert_dtypes().drop(index=7)
    gappy.loc[0, "d"] = pd.NA
    assert np.argwhere(np.isnan(to_tensor(gappy, index=KEYS).values)).tolist() == [
        [0, 0, 0]
    ] + [[1, 1, n] for n in range(4)]
    assert to_tensor(frame, index=KEYS, values="a").shape == (3, 6)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            lambda f: pd.concat([f, f.iloc[[4]]], ignore_index=True),
            r"rows 4, 18 .*pupil=p1, week=9",
        ),
        (lambda f: f.assign(b=["1,5"] + ["2"] * 17), r"column 'b'.*'1,5' in row 0"),
        (
            lambda f: f.assign(week=f.week.where(f.index != 3)),
            "'week' is missing in row 3",
        ),
        (lambda f: f.assign(pupil=f.pupil.where(f.index != 3, "p1 ")), "look alike"),
        (lambda f: f.assign(**{"Unnamed: 0": f.index}), "no header"),
        (lambda f: f.drop(columns="week"), "'week', which frame lacks"),
    ],
)
def test_faults_of_a_table_are_named(frame, change, message):
    with pytest.raises(ValueError, match=message):
        to_tensor(change(frame), index=KEYS)


def test_slips_in_keys_do_not_pass_silently(frame):
    with pytest.raises(ValueError, match="look alike"):
        to_sets(
            frame.assign(pupil=frame.pupil.where(frame.index != 3, "p\uff11")),
            by="pupil",
        )
    with pytest.raises(ValueError, match="missing in row 3"):
        to_tensor(
            frame.assign(week=frame.week.where(frame.index != 3, np.inf)), index=KEYS
        )
    for key, slip in (("pupil", "P1"), ("week", "#N/A")):
        with pytest.warns(UserWarning, match=slip):
            to_tensor(
                frame.assign(
                    **{key: frame[key].astype(str).where(frame.index != 3, slip)}
                ),
                index=KEYS,
            )


def test_a_huge_cross_of_keys_is_refused():
    frame = pd.DataFrame(dict.fromkeys("abcd", range(5000)))
    with pytest.raises(ValueError, match=r"\(5000, 5000, 5000, 1\)"):
        to_tensor(frame, index=["a", "b", "c"])


def test_modes_go_by_name_and_labels_reach_the_results(backend, frame):
    X = to_tensor(frame, index=KEYS, name="test")
    options = {"rank": 1, "n_starts": 1, "random_state": 0}
    fit = tlx.parafac(
        X, offsets=["test"], constraints={"week": tlx.Smooth(n_knots=2)}, **options
    )
    plain = tlx.parafac(
        X.values,
        offsets=[2],
        constraints={1: tlx.Smooth(X["week"], n_knots=2)},
        **options,
    )
    assert_same(fit.factors, plain.factors)
    labelled = fit.to_xarray()
    assert labelled["offset_test"].sel(test="a") == host(fit.offsets[(2,)])[3]
    assert labelled["factor_week"].dims == ("week", "component") and "6 (week)" in repr(
        fit
    )
    assert_same(
        fit.transform(X.transpose("test", ...).sortby("test")), fit.transform(X)
    )
    assert tlx.scale(tlx.center(X, "pupil"), "test").dims == X.dims
    assert list(tlx.smooth(X, "week", tlx.Monotone(), at=[3, 5])["week"]) == [3, 5]
    assert tlx.rotation.orthomax(tlx.tucker(X, **options)).labels.names == X.dims
    with pytest.raises(ValueError, match="Use 'pupil', 'week', 'test'"):
        tlx.parafac(X, 1, offsets=["tests"])
    with pytest.raises(ValueError, match=r"level p2 of mode 0 \(pupil\)"):
        tlx.parafac(X.where(X["pupil"] != "p2"), 1)
    with pytest.warns(UserWarning, match="not numbers or dates"):
        tlx.smooth(X, "test", tlx.Monotone())


def test_columns_of_sets_are_matched_by_name(frame):
    sets = to_sets(frame.set_index("week"), by="pupil")
    shuffled = sets | {"p2": sets["p2"][list("abcd")]}
    fit = tlx.sca(sets, 2, model="p")
    assert_same(tlx.sca(shuffled, 2, model="p"), fit)
    assert_same(fit.transform([shuffled["p2"]]), fit.transform([sets["p2"]]))
    assert list(fit.to_xarray()["row_label"][:3]) == [1, 2, 4] and "set p" in repr(fit)
    covariances = [
        tlx.sca_from_covariances([x.cov() for x in each.values()], 2, model="p")
        for each in (sets, shuffled)
    ]
    np.testing.assert_allclose(*(each.loadings for each in covariances))
    fitter = lambda data: tlx.sca(data, 1, model="p")  # noqa: E731
    presses = [
        tlx.selection.cross_validate(fitter, each, random_state=0).press
        for each in (sets, shuffled)
    ]
    assert presses[0] == presses[1]
    with pytest.raises(ValueError, match=r"set p2 .*other levels.*a, z"):
        tlx.sca(sets | {"p2": sets["p2"].rename(columns={"a": "z"})}, 2, model="p")


def test_from_a_file_to_a_figure():
    frame = pd.read_csv(datasets.path_of("learning_to_read"))
    X = tlx.tables.to_tensor(frame, index=["pupil", "week"], name="test") / [
        47,
        10,
        10,
        15,
        15,
    ]
    rules = {"week": tlx.Smooth(n_knots="cv")}
    fit = tlx.tucker(X, (2, 2, 1), constraints=rules, random_state=0)
    assert fit.fit_percent == pytest.approx(96.1816, abs=0.005)
    assert [axes.get_xlabel() for axes in tlx.plot.components(fit).axes] == [
        "pupil",
        "week",
        "test",
    ]

    sets = tlx.tables.to_sets(pd.read_csv(datasets.path_of("student_mood")), by="id")
    fit = tlx.rotation.orthomax(tlx.sca(sets, (3, 3, 2), scale=True, random_state=0))
    assert (
        fit.to_xarray()["loadings"].sel(variable="Nervous", variable_component=0) > 0.7
    )


def test_columns_that_describe_a_key():
    rows = {"id": [2, 2, 1, 1, 3], "visit": [1, 2, 1, 2, 1], "x": [1, 2, 3, 4, 5]}
    frame = pd.DataFrame(rows).assign(
        arm=["b", None, "a", "a", None], day=[0, 7, 0, 7, 0]
    )
    read = partial(tlx.tables.to_tensor, index=["id", "visit"], coords=["arm", "day"])
    array = read(frame)
    assert array.shape == (3, 2, 1) and array.day.dims == ("visit",)
    assert array.arm.values.tolist() == ["a", "b", "unknown"]
    with pytest.raises(ValueError, match="'arm' in coords describes no single key"):
        read(frame.assign(arm=["b", "a", "a", "a", "c"]))
    with pytest.raises(ValueError, match="look alike"):
        read(frame.assign(arm=["b", "b", "b ", "b ", "a"]))
    with pytest.raises(ValueError, match="coords names 'sex'"):
        read(frame, coords="sex")


def test_the_numbers_of_the_plots():
    X = datasets.gapminder()
    fit = tlx.tucker(X, 2, offsets=["indicator"], n_starts=2, random_state=0)
    core, factors = fit.arrays()
    table = tlx.tables.joint(fit)
    products = table.loc["year"] @ table.loc["indicator"].T
    np.testing.assert_allclose(products, factors[1] @ core[0] @ factors[2].T, atol=1e-9)
    rest, own = (each.sel(country="Chad") for each in (X - fit.to_tensor(), X))
    percent = 100 * (1 - (rest**2).sum() / (own**2).sum())
    assert tlx.tables.fit_per_level(X, fit, "country")["Chad"] == pytest.approx(percent)
    assert tlx.tables.convergence(fit).min().tolist() == [*fit.start_losses]
