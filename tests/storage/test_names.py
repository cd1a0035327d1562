"""Any names survive saving and export, and serve in messages."""

import os
import re
from functools import partial

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import tlextras as tlx

X = tlx.simulate.cp((10, 8, 6), 2, noise=0.02, random_state=0).data


def named(*names):
    return xr.DataArray(X, [*zip(names, map(np.arange, X.shape), strict=True)])


@pytest.mark.parametrize("function", [tlx.parafac, tlx.tucker])
@pytest.mark.parametrize(
    "names",
    [
        ("component", "b", "component_"),
        ("weights", "core", "fit_per_term"),
        ("a", "a_component", "factor_a"),
        ("a", "b", "offset_b"),
    ],
)
def test_any_name_survives_saving_and_export(tmp_path, function, names):
    fit = function(named(*names), 2, offsets=[1], random_state=0)
    tlx.save(fit, tmp_path / "fit.npz")
    found = tlx.load(tmp_path / "fit.npz").to_xarray()
    assert len(found.data_vars) == 7  # three factors, the core, two shares, an offset
    for name, factor in zip(names, fit.factors, strict=True):
        key = f"factor_{name}"
        own = found[f"{key}_" if key in found.dims else key]
        assert own.dims[0] == name
        np.testing.assert_array_equal(own, factor)


def test_a_mode_named_core():
    data, positive = named("a", "core", "b"), tlx.NonNegative()
    with pytest.raises(ValueError, match=r"core of the model, or the mode.*number, 1"):
        tlx.tucker(data, 2, constraints={"core": positive})
    assert [*tlx.tucker(data, 2, constraints={"core": tlx.Smooth()}).constraints] == [1]


def test_saving_replaces_only_a_writable_file(tmp_path):
    fit, kept, pipe = tlx.parafac(X, 1), tmp_path / "kept.npz", tmp_path / "pipe"
    kept.write_text("mine")
    kept.chmod(0o444)
    os.mkfifo(pipe)
    for path in (kept, pipe, tmp_path):
        with pytest.raises(OSError, match=f"^{re.escape(str(path))} is "):
            tlx.save(fit, path)
    assert kept.read_text() == "mine" and pipe.is_fifo()


@pytest.mark.filterwarnings("ignore:.*Zarr (format 3|V3)")
@pytest.mark.filterwarnings("ignore:coordinate .* has a space")
@pytest.mark.parametrize("form", ["zarr", "netcdf"])
@pytest.mark.parametrize("function", [tlx.parafac, partial(tlx.sca, model="ind")])
def test_a_slash_in_a_name_survives_export(tmp_path, function, form):
    found = function(named("a", "b", "dose mg/kg"), 2, random_state=0).to_xarray()
    assert "dose mg/kg" in found.coords
    engine = "scipy" if form == "netcdf" else "zarr"
    if form == "netcdf":
        found.to_netcdf(tmp_path / "fit", engine=engine)
    else:
        found.to_zarr(tmp_path / "fit")
    with xr.open_dataset(tmp_path / "fit", engine=engine) as back:
        assert len(back.variables) == len(found.variables)
        for name, each in found.variables.items():
            np.testing.assert_array_equal(back[name.replace("/", "_")], each)


@pytest.mark.parametrize("function", [tlx.parafac, tlx.tucker])
def test_a_stacked_mode_can_be_unstacked(tmp_path, function):
    coordinates = {"site": ["north", "south"], "dose": [1, 2, 3, 4, 5]}
    data = xr.DataArray(X.reshape(2, 5, 8, 6), coordinates, ["site", "dose", "b", "c"])
    data = data.stack(sample=["site", "dose"])
    tlx.save(fit := function(data, 2, random_state=0), tmp_path / "fit.npz")
    found = tlx.load(tmp_path / "fit.npz").to_xarray()
    apart = found["factor_sample"].unstack("sample")
    np.testing.assert_array_equal(apart.sel(site="south", dose=2), fit.factors[2][6])
    found.to_netcdf(tmp_path / "fit.nc", engine="scipy")
    with xr.open_dataset(tmp_path / "fit.nc", engine="scipy") as back:
        assert back["site"].values.tolist() == found["site"].values.tolist()


def test_stacked_variables_of_sets_can_be_unstacked():
    columns = pd.MultiIndex.from_product(
        [["x", "y"], [1, 2, 3]], names=["scale", "item"]
    )
    fit = tlx.sca([pd.DataFrame(each, columns=columns) for each in X], 2, model="p")
    apart = fit.to_xarray()["loadings"].unstack("variable")
    np.testing.assert_array_equal(apart.sel(scale="y", item=1), fit.loadings[3])


@pytest.mark.parametrize("as_list", [False, True])
def test_sets_keep_the_names_of_their_dimensions(as_list):
    data = named("run", "minute", "nm").assign_coords(nm=np.arange(250, 256))
    fit = tlx.sca(list(data) if as_list else data, 2, model="p")
    found = fit.to_xarray()
    assert found["loadings"].dims == ("variable", "component")
    assert found["loadings"].nm.values.tolist() == [*range(250, 256)]
    assert found["scores"].minute.values.tolist() == [*range(8)] * 10
    assert as_list or "run" in found["set_weights"].coords


def test_new_data_that_lack_levels_are_told_so():
    data = named("a", "b", "c")
    with pytest.raises(ValueError, match=r"lacks some levels in mode 1 \(b\): 6, 7"):
        tlx.parafac(data, 1).transform(data[:, :6])
