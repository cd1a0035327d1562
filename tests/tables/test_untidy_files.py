"""Tables as people and spreadsheets write them."""

import io
import re
from functools import partial

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr

import tlextras as tlx
from tlextras.tables import to_sets, to_tensor

X = tlx.simulate.cp((10, 8, 6), 2, noise=0.02, random_state=0).data
L = xr.DataArray(X, {"person": [*"abcdefghij"], "item": [*"stuvwxyz"], "day": range(6)})
cp = partial(tlx.parafac, rank=2, random_state=0)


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
