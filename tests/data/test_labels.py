"""Labels are matched by name, and give a mode its times."""

from decimal import Decimal
from functools import partial

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr

import tlextras as tlx
from tlextras import metrics, rotation
from tlextras.tables import to_sets, to_tensor

pytestmark = pytest.mark.long_on("pytorch", "jax")
X = tlx.simulate.cp((10, 8, 6), 2, noise=0.02, random_state=0).data
L = xr.DataArray(X, {"person": [*"abcdefghij"], "item": [*"stuvwxyz"], "day": range(6)})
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
