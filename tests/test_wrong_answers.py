"""Ordinary inputs on which an analysis could go wrong without a word."""

import io
import itertools
import re
from dataclasses import replace
from decimal import Decimal
from functools import partial

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr

import datasets
import tlextras as tlx
from cases import fluorescence, with_gaps
from helpers import host, model_values
from tlextras import metrics, rotation, selection
from tlextras.tables import to_sets, to_tensor

pytestmark = pytest.mark.long_on("pytorch", "jax")

X = tlx.simulate.cp((10, 8, 6), 2, noise=0.02, random_state=0).data
L = xr.DataArray(X, {"person": [*"abcdefghij"], "item": [*"stuvwxyz"], "day": range(6)})
T = tlx.simulate.tucker((15, 12, 10), (3, 2, 2), noise=0.1, random_state=0).data
SEEN = np.random.default_rng(0).random(X.shape) > 0.1
SPOILED, WITH_NAN = np.where(SEEN, X, 99), np.where(SEEN, X, np.nan)
cp = partial(tlx.parafac, rank=2, random_state=0)


class TestLabels:
    @pytest.mark.parametrize("other", [L[:, ::-1], L.T, L[::-1].transpose(..., "item")])
    def test_another_order(self, backend, other):
        fit, second = cp(L), cp(other)
        assert metrics.congruence(fit, second) == pytest.approx(1)
        assert metrics.agreement(fit, second) == pytest.approx(1)
        aligned = rotation.align(second, fit).to_xarray()["factor_item"]
        xr.testing.assert_allclose(
            aligned.sortby("item"), fit.to_xarray()["factor_item"], atol=1e-4
        )
        assert (metrics.residuals(other, fit)[0][1] ** 2).sum() == pytest.approx(
            fit.loss
        )
        assert cp(other, init=fit).losses[0] == pytest.approx(fit.loss)

    def test_an_unreduced_mode_in_another_order(self):
        fit = tlx.tucker(L, (None, 2, 2), random_state=0)
        second = tlx.tucker(L[::-1].T, (2, 2, None), init=fit)
        assert second.losses[0] == pytest.approx(fit.loss)
        assert metrics.agreement(second, fit).core == pytest.approx(1)

    def test_other_persons(self):
        found = metrics.congruence(first := cp(L[:5]), last := cp(L[5:]))
        assert found > 0.99 and found.modes == (1, 2) and "item, day" in repr(found)
        with pytest.raises(ValueError, match=r"different levels in mode 0 \(person\)"):
            metrics.agreement(first, last)

    def test_a_start_from_more_levels(self):
        part = cp(L[7:1:-1], init=cp(L))
        assert part.losses[0] < 1.05 * part.loss

    @pytest.mark.parametrize("table", [pl.DataFrame, pa.table])
    def test_columnar_sets(self, table):
        frames = [table(dict(zip("abcdef", each.T, strict=True))) for each in X]
        frames[3] = frames[3].select([*"fedcba"])
        fit = tlx.sca(frames, 2, model="p")
        assert fit.loss == pytest.approx(tlx.sca(X, 2, model="p").loss)
        assert fit.labels.levels[1].tolist() == [*"abcdef"]

    def test_a_plain_mask_follows_the_columns_of_its_set(self):
        frames = [pd.DataFrame(each, columns=[*"abcdef"]) for each in SPOILED]
        masks = [*SEEN[:-1], SEEN[-1, :, ::-1]]
        fit = tlx.sca(
            [*frames[:-1], frames[-1].iloc[:, ::-1]], 1, model="p", mask=masks
        )
        assert fit.loss == pytest.approx(tlx.sca(WITH_NAN, 1, model="p").loss)

    def test_large_numbers_are_not_rounded(self):
        data = L.assign_coords(item=1.7e12 + 10 * np.arange(8))
        fit = cp(data)
        np.testing.assert_allclose(fit.transform(data[:, ::-1]), fit.transform(data))
        assert len(set(fit.labels.texts(1, range(8)))) == 8
        with pytest.raises(ValueError, match="other levels"):
            fit.transform(data.assign_coords(item=data.coords["item"] + 1))

    def test_labels_that_differ_by_rounding_or_by_type(self):
        fit = cp(L.assign_coords(day=np.arange(6) * 0.1))
        for days in (
            np.arange(6) / 10,
            np.float32(range(6)) / 10,
            [f"0.{d}" for d in range(6)],
        ):
            new = L.assign_coords(day=days)[..., ::-1]
            np.testing.assert_allclose(fit.transform(new), fit.transform(X))

    def test_labelled_options(self, rng):
        matrix = pd.DataFrame(rng.random((8, 2)), L.coords["item"].values)
        fit = cp(L, constraints={"item": tlx.Fixed(matrix[::-1])}, n_starts=1)
        np.testing.assert_array_equal(fit.factors[1], matrix)
        spline = tlx.Smooth(matrix[0][::-1], n_knots=2)
        fit = cp(L, rank=1, constraints={"item": spline})
        np.testing.assert_array_equal(fit.constraints[1].times, matrix[0])

    def test_slabs_that_share_some_labels(self):
        slabs = [
            pd.DataFrame(x, columns=[*"abcde", f"f{at}"]) for at, x in enumerate(X)
        ]
        with pytest.warns(UserWarning, match="matched by position"):
            assert cp(slabs).loss == cp(X).loss


class TestAxes:
    def test_a_further_coordinate_gives_the_times(self):
        days = [0, 1, 2, 4, 30, 90]
        data = xr.DataArray(X, {"day": ("visit", days)}, ("person", "item", "visit"))
        smooth = partial(cp, rank=1, constraints={"visit": tlx.Smooth(degree=1)})
        fit = smooth(data)
        assert fit.constraints[2].times.tolist() == days
        assert fit.to_xarray()["day"].values.tolist() == days
        assert tlx.plot.components(fit).axes[2].get_xlabel() == "day"
        assert metrics.congruence(fit, smooth(data[..., ::-1])) == pytest.approx(1)
        with pytest.raises(ValueError, match="'day', 'dose'"):
            smooth(data.assign_coords(dose=("visit", range(6))))

    def test_headers_that_are_numbers(self):
        waves = np.r_[230:330:5, 340:450:10]
        frame = pd.DataFrame(
            np.outer(range(1, 7), np.sin(waves / 90)), columns=[*map(str, waves)]
        )
        frame = frame.assign(a=[0, 0, 0, 1, 1, 1], b=[0, 1, 2] * 2)
        data = to_tensor(frame, index=["a", "b"])
        assert data.sel(variable="235")[0, 0] == frame["235"][0]
        fit = cp(data, rank=1, constraints={2: tlx.Smooth(n_knots=4)})
        np.testing.assert_array_equal(fit.constraints[2].times, waves)
        line = tlx.plot.components(cp(data, rank=1)).axes[2].lines[-1]
        np.testing.assert_array_equal(line.get_xdata(), waves)

    @pytest.mark.parametrize(
        "keys",
        [
            [*map(Decimal, ("0.25", "0.5", "2"))],
            ["-10", "-2.5", "0.25"],
            pd.IntervalIndex.from_breaks([-10, -5, 0, 5]),
            pd.Categorical(pd.IntervalIndex.from_breaks([-np.inf, -5, -2, 5])),
            pd.array(
                pd.date_range("2020-01-30", periods=3).date, pd.ArrowDtype(pa.date32())
            ),
            pd.Series(
                [*pd.to_timedelta([-2, 9, 10], "h").to_pytimedelta()], dtype=object
            ),
        ],
    )
    def test_keys_are_sorted_by_value(self, keys):
        frame = pd.DataFrame({"key": keys, "x": [1, 2, 3]}).iloc[[1, 2, 0]]
        assert to_tensor(frame, index=["key"], values="x").values.tolist() == [1, 2, 3]
        assert [x.iloc[0, 0] for x in to_sets(frame, by="key").values()] == [1, 2, 3]


class TestMasks:
    def test_diagnostics(self, backend):
        masked, fit = cp(SPOILED, mask=SEEN), cp(WITH_NAN)
        np.testing.assert_array_equal(host(masked.mask), SEEN)
        for function in (
            partial(metrics.fit_per_level, mode=0),
            lambda *pair: metrics.residuals(*pair)[0][1],
            metrics.core_consistency,
            lambda *pair: tlx.plot.residuals(*pair).axes[0].lines[0].get_ydata(),
        ):
            np.testing.assert_allclose(
                host(function(SPOILED, masked)), host(function(WITH_NAN, fit))
            )

    def test_whole_rows_of_sets(self):
        seen = np.ones(X.shape, bool)
        seen[2, 3] = False
        fit = tlx.sca(data := np.where(seen, X, 99), 2, model="p", mask=seen)
        np.testing.assert_allclose(metrics.fit_per_level(data, fit, 2), fit.fit_per_set)

    def test_a_fitter_that_holds_the_mask(self):
        def fitter(data):
            return cp(data, mask=SEEN)

        validate = partial(selection.cross_validate, random_state=0)
        assert validate(fitter, SPOILED) == validate(cp, WITH_NAN)
        with pytest.raises(ValueError, match="mask cannot follow"):
            selection.bootstrap(fitter, SPOILED, n_resamples=2, random_state=0)

    def test_compare(self):
        criteria = ["press", "core_consistency"]
        compare = partial(selection.compare, tlx.parafac, ranks=[2], criteria=criteria)
        found = compare(SPOILED, mask=SEEN, random_state=0)
        assert dict(found.columns) == dict(compare(WITH_NAN, random_state=0).columns)

    def test_lists_of_masked_arrays(self):
        masked = np.ma.array(SPOILED, mask=~SEEN)
        for data in ([*masked], [[*each] for each in masked]):
            assert cp(data).loss == cp(WITH_NAN).loss


def peaks(fit):
    return fit.labels.levels[2][np.abs(fit.factors[2]).argmax(0)]


class TestMissingCells:
    @pytest.mark.parametrize("model", ["p", "t3", "pf2", "ind", "ecp"])
    def test_sca_estimates_its_means(self, backend, model):
        rank = (2, 2, 2) if model == "t3" else 2
        made = tlx.simulate.sca((30, 25, 40, 20), 9, rank, model=model, random_state=0)
        sets = [with_gaps(x + 5, 0.2, seed) for seed, x in enumerate(made.data)]
        fit = tlx.sca(sets, rank, model=model, n_starts=2, random_state=0)
        assert fit.fit_percent == pytest.approx(100)
        np.testing.assert_allclose(
            model_values(fit), np.vstack(made.data) + 5, atol=1e-4
        )
        np.testing.assert_allclose(host(fit.means), 5, atol=1e-4)
        scores = np.abs(host(fit.transform(sets[:1])[0]))
        np.testing.assert_allclose(scores, np.abs(host(fit.scores[0])), atol=1e-3)

    def test_terms_are_shares_of_the_observed_cells(self, backend):
        data = with_gaps(T, 0.5)
        fit = tlx.tucker(data, (3, 2, 2), n_starts=2, random_state=0)
        core, factors = fit.arrays()
        terms = np.einsum("pqr,ip,jq,kr->pqrijk", core, *factors)[..., ~np.isnan(data)]
        expected = 100 * (terms**2).sum(-1) / np.nansum(data**2)
        np.testing.assert_allclose(host(fit.fit_per_term), expected)
        assert expected.sum() == pytest.approx(fit.fit_percent, rel=0.05)

    def test_terms_of_sca(self, backend):
        fit = tlx.sca(WITH_NAN, 1, model="ind", n_starts=1, center=False)
        model = model_values(fit).reshape(X.shape)
        share = 100 * (model[SEEN] ** 2).sum() / fit.sum_of_squares
        assert host(fit.fit_per_term) == pytest.approx([share])

    @pytest.mark.parametrize("constraint", [None, tlx.NonNegative()])
    @pytest.mark.parametrize("seed", [0, 5])
    def test_a_component_in_the_scatter_region(self, seed, constraint):
        options = {
            "rank": 3,
            "constraints": constraint and dict.fromkeys(range(3), constraint),
        }
        with pytest.warns(tlx.DegeneracyWarning) as caught:
            fit = cp(data := fluorescence(seed), **options)
        message, astray = str(caught[-1].message), peaks(fit).argmax()
        assert (
            peaks(fit)[astray] >= 400 and fit.unobserved and "unobserved" in repr(fit)
        )
        assert (
            f"Component {astray} lies in unobserved" in message and "zeros" in message
        )
        assert sorted(peaks(cp(data.fillna(0), **options))) == [280, 320, 370]

    def test_gaps_at_random_raise_no_alarm(self):
        data = with_gaps(fluorescence(0).fillna(0), 0.7)
        assert not cp(data, rank=3, n_starts=2).degenerate


class TestUnits:
    def test_press_is_on_the_scale_of_the_loss(self):
        sets = datasets.sets("ability_tests")
        larger = [each * np.where(np.arange(9) == 1, 1000, 1) for each in sets]
        options = {"model": "p", "scale": True, "criteria": "press", "random_state": 0}
        with pytest.warns((tlx.ConvergenceWarning, tlx.DegeneracyWarning)):
            first, second = (
                selection.compare(tlx.sca, x, range(1, 5), **options)
                for x in (sets, larger)
            )
        assert first.best_rank == second.best_rank == 3
        assert first.columns["press"][:3] == pytest.approx(second.columns["press"][:3])

    def test_a_fitter_that_changes_the_units(self):
        with pytest.warns(UserWarning, match="do not centre or scale"):
            selection.cross_validate(lambda x: cp(tlx.scale(x, 1)), 100 * X, n_folds=3)

    def test_diffit_beside_a_constant(self):
        grid = itertools.product(range(1, 5), repeat=3)
        options = {
            "offsets": [1],
            "criteria": "diffit",
            "n_starts": 1,
            "random_state": 0,
        }
        found = selection.compare(tlx.tucker, T + 10 * T.std(), grid, **options)
        assert found.best_rank == (3, 2, 2)

    def test_the_summary_beside_a_constant(self):
        fit = tlx.tucker(T + 100 * T.std(), 1, offsets=[1], random_state=0)
        rest = T - T.mean((0, 2), keepdims=True)
        net = 100 * (1 - fit.loss / (rest**2).sum())
        assert fit.net_fit_percent == pytest.approx(net) and 30 < net < 36
        shown = [float(each) for each in re.findall(r"([\d.]+)%", repr(fit))]
        assert shown == pytest.approx([net, fit.fit_percent, net], abs=0.05)
        assert f"{net:.1f}%" in tlx.plot.core(fit).axes[0].texts[0].get_text()
        assert cp(X).net_fit_percent == cp(X).fit_percent


class TestBadFits:
    @pytest.fixture
    def tv(self):
        return tlx.center(datasets.tv(), (1, 2))

    def test_no_criterion_chooses_a_diverging_fit(self, tv):
        criteria = ["press", "chull", "diffit", "split_half", "core_consistency"]
        options = {"n_folds": 3, "n_splits": 2, "n_starts": 2, "random_state": 0}
        with pytest.warns(UserWarning):
            found = selection.compare(
                tlx.parafac, tv, [1, 2, 3], criteria=criteria, **options
            )
        assert found.to_frame()["diverging"].tolist() == [False, False, True]
        assert found.best_rank == 2 and 3 not in found.choices.values()
        legend = tlx.plot.selection(found).axes[0].get_legend()
        assert "diverging" in [text.get_text() for text in legend.texts]

    def test_the_mark_goes_with_the_fit(self, tv, tmp_path):
        with pytest.warns(tlx.DegeneracyWarning):
            fit = cp(tv, rank=3)
        for name in ("components", "core", "joint", "convergence"):
            assert "DIVERGING" in getattr(tlx.plot, name)(fit).get_suptitle()
        assert "DIVERGING" in tlx.plot.residuals(tv, fit=fit).get_suptitle()
        attributes = fit.to_xarray().attrs
        assert attributes["diverging"] == 1 and "diverge" in attributes["warning"]
        tlx.save(fit, tmp_path / "fit")
        assert tlx.load(tmp_path / "fit").diverging
        bad = replace(tlx.tucker(X, 2), diverging=True)
        for use in (
            lambda: fit.decomposition,
            lambda: rotation.align(fit, fit),
            lambda: rotation.orthomax(bad),
            lambda: rotation.simplimax(bad, n_nonzero=2),
        ):
            with pytest.warns(tlx.DegeneracyWarning, match="diverge"):
                assert getattr(use(), "diverging", True)

    def test_diverging_resamples_are_left_out(self):
        calls = itertools.count()

        def fitter(data):
            fit = cp(data, n_starts=1)
            wild = replace(fit, weights=1e6 * fit.weights, diverging=True)
            return wild if next(calls) % every == every - 1 else fit

        every = 4
        with pytest.warns(tlx.DegeneracyWarning, match="3 of 12 resamples"):
            found = selection.bootstrap(fitter, X, n_resamples=12, random_state=0)
        assert (
            found.n_diverging == 3
            and (found.upper.weights < 3 * found.fit.weights).all()
        )
        every = 1
        with pytest.warns(tlx.DegeneracyWarning, match="10 of 10 resamples"):
            assert selection.bootstrap(fitter, X, n_resamples=200).n_resamples == 10
        with pytest.warns(tlx.DegeneracyWarning, match="2 of 2 resamples"):
            assert np.isnan(
                selection.bootstrap(fitter, X, n_resamples=2).upper.weights
            ).all()

    def test_a_tiny_last_step_decides_nothing(self):
        data = datasets.cube("dorrit_fluorescence")[0]
        grid = itertools.product(range(1, 7), repeat=3)
        found = selection.compare(tlx.tucker, data, grid, n_starts=1, random_state=0)
        assert found.best_rank == (2, 2, 2)
        # A weak component counts if it is much of what is left.
        assert (
            selection.chull(range(5), [50, 99.5, 99.99, 99.99001, 99.99002]).best == 2
        )

    def test_a_choice_at_the_edge_warns(self):
        grid = itertools.product(range(1, 4), range(1, 5), range(1, 5))
        with pytest.warns(UserWarning, match=r"\(3, 2, 2\), at the edge"):
            selection.compare(tlx.tucker, T, grid, n_starts=1, random_state=0)

    def test_scores_that_are_partly_arbitrary(self):
        fit = tlx.sca(T, (3, 2, 2), n_starts=1, random_state=0)
        assert "only 2 of the 3 dimensions" in repr(fit)
        assert "arbitrary" in fit.to_xarray().attrs["note"]
        assert "arbitrary" not in repr(tlx.sca(T, (2, 2, 1), random_state=0))


class TestTables:
    text = "id,day,x,y\n1,0,1.5,2\n1,1,3,4\n2,0,5,6\n2,1,7,8\n"

    @pytest.mark.parametrize("read", [pd.read_csv, pl.read_csv])
    def test_empty_margins(self, read):
        padded = self.text.replace("\n", ",\n").replace("2,0", ",,,,\n2,0") + ",,,,\n"
        clean, frame = (read(io.StringIO(text)) for text in (self.text, padded))
        xr.testing.assert_identical(
            *(to_tensor(x, index=["id", "day"]) for x in (frame, clean))
        )
        assert [*map(repr, to_sets(frame, by="id"))] == ["1", "2"]

    @pytest.mark.parametrize("mark", [";", "\t"])
    @pytest.mark.parametrize("decimal", [".", ","])
    def test_another_separator(self, mark, decimal):
        text = self.text.replace(",", mark).replace(".", decimal)
        frame, remedy = pd.read_csv(io.StringIO(text)), re.escape(f"sep={mark!r}")
        with pytest.raises(ValueError, match=remedy):
            to_tensor(frame, index=["id", "day"])
        with pytest.raises(ValueError, match=remedy):
            to_sets(frame, by=frame.columns[0])

    @pytest.mark.parametrize("title", ["Study\n", "Study,,,\n", "Study,,,\n,,,\n"])
    def test_a_title_line(self, title):
        count = title.count("\n")
        with pytest.raises(
            ValueError, match=f"Row {count - 1} .* header.*header={count}"
        ):
            to_tensor(pd.read_csv(io.StringIO(title + self.text)), index=["id", "day"])

    @pytest.mark.parametrize(
        "keys",
        [
            ["05/01/2024", "02/11/2024"],
            ["5 Jan 2024", "2 Nov 2024"],
            ["O'Neil", "O\u2019Neil"],
        ],
    )
    def test_keys_that_are_not_what_they_seem(self, keys):
        with pytest.warns(UserWarning, match="dates as text|a slip"):
            to_tensor(pd.DataFrame({"key": keys, "x": [1, 2]}), index=["key"])

    def test_iso_dates_space_a_spline(self):
        dates = [f"2024-{month:02}-01" for month in (1, 2, 3, 5, 9, 12)]
        spline = {"day": tlx.Smooth(n_knots=2)}
        fit = cp(L.assign_coords(day=dates), rank=1, constraints=spline)
        assert (fit.constraints[2].times == np.array(dates, "datetime64[D]")).all()
