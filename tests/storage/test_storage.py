import io
import json
import zipfile
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import tensorly as tl

import tlextras as tlx
from helpers import assert_same, host, model_values, running_on
from tlextras.decomposition import CompositeFit

# Files of every released format. They must open for good, so never write them anew.
SAVED = Path(__file__).parents[1] / "saved"
EXPECTED = {
    name: expected
    for path in sorted(SAVED.glob("expected*.json"))
    for name, expected in json.loads(path.read_text()).items()
}
FIT = tlx.parafac(np.arange(24.0).reshape(2, 3, 4), 1, random_state=0)


@pytest.mark.parametrize("name", EXPECTED)
def test_files_of_earlier_versions_open(backend, name, tmp_path):
    fit, expected = tlx.load(SAVED / name), EXPECTED[name]
    parts = fit._parts() if isinstance(fit, CompositeFit) else [fit]
    assert all(tl.is_tensor(part.fit_per_term) for part in parts)
    assert fit.n_parameters == expected["n_parameters"]
    assert (
        fit.fit_percent == expected["fit_percent"]
        and list(fit.labels.names) == expected["names"]
    )
    assert [
        repr(each) for each in getattr(fit, "constraints", {}).values()
    ] == expected["constraints"]
    assert fit.labels.texts(1, [0, 1]) == expected["levels"]
    values = host(fit.covariances()[0]) if "covariances" in name else model_values(fit)
    np.testing.assert_allclose(values.ravel()[::17][:5], expected["values"], rtol=1e-5)
    if "missing" in expected:
        masks = fit.mask if isinstance(fit.mask, tuple) else [fit.mask]
        seen = np.concatenate([host(each) for each in masks])
        assert np.flatnonzero(~seen).tolist() == expected["missing"]
        assert fit.net_fit_percent == expected["net_fit_percent"]
        assert [name for _, name, _ in fit.labels.coords] == expected["coords"]
    assert "fit_per_term" in fit.to_xarray() and "nan" not in repr(fit)
    tlx.save(fit, tmp_path / "again")
    with running_on("numpy"):
        assert_same(tlx.load(tmp_path / "again"), fit)


def digest(array):
    """Return one number that depends on every entry, and on its place."""
    flat = np.asarray(array, float).ravel()
    return np.nansum(flat * np.cos(np.arange(flat.size)))


@pytest.mark.parametrize("name", [n for n in EXPECTED if n.startswith("v3")])
def test_files_of_version_3_open_whole(name):
    fit, expected = tlx.load(SAVED / name), EXPECTED[name]
    assert type(fit).__name__ == expected["class"]
    for attribute, value in expected["attributes"].items():
        assert getattr(fit, attribute) == value
    arrays = fit.to_xarray()
    for variable, value in expected["arrays"].items():
        assert digest(arrays[variable]) == pytest.approx(value, rel=1e-5, abs=1e-9)
    assert (fit.mask is not None) == ("n_seen" in expected)
    if fit.mask is not None:
        masks = fit.mask if isinstance(fit.mask, tuple) else [fit.mask]
        assert sum(np.nansum(np.asarray(each)) for each in masks) == expected["n_seen"]
    if "spline" in expected:
        mode, knots, times, curves = expected["spline"].values()
        if isinstance(times[0], str):
            times = np.array(times, "datetime64[D]")
        np.testing.assert_allclose(fit.constraints[mode].knot_positions(), knots)
        np.testing.assert_allclose(fit.curves(mode, times), curves, atol=1e-12)


def rewritten(path, name, content):
    with zipfile.ZipFile(path) as archive:
        members = {each: archive.read(each) for each in archive.namelist()}
    with zipfile.ZipFile(path, "w") as archive:
        for each, data in (members | {name: content}).items():
            archive.writestr(each, data)


def as_npy(array):
    np.save(buffer := io.BytesIO(), array)
    return buffer.getvalue()


def through_version_1(fit, path):
    """Save a fit without what version 2 added, and load it."""
    tlx.save(fit, path)
    metadata = json.loads(np.load(path)["metadata"].tobytes())
    fields = metadata["fit"]["fields"]
    for name in ("mask", "mask_lost", "unobserved", "offsets_loss"):
        fields.pop(name, None)
    del fields["labels"]["fields"]["coords"]
    text = json.dumps(metadata | {"version": 1}).encode()
    rewritten(path, "metadata.npy", as_npy(np.frombuffer(text, np.uint8)))
    return tlx.load(path)


@pytest.mark.parametrize(
    "fitter",
    [
        partial(tlx.parafac, rank=2),
        partial(tlx.parafac, rank=2, offsets=[1, 2]),
        partial(tlx.tucker, rank=(None, 2, 2), offsets=[(), (1, 2)]),
        partial(tlx.sca, rank=2, model="ind", n_starts=1),
    ],
)
def test_the_migration_from_version_1(tmp_path, rng, fitter):
    data = tlx.simulate.cp((9, 8, 7), 2, offsets=[1], noise=0.1, random_state=0).data
    fit = fitter(data, random_state=0)
    old = through_version_1(fit, tmp_path / "fit.npz")
    assert not old.mask_lost and old.net_fit_percent == pytest.approx(
        fit.net_fit_percent
    )
    seen = rng.random(data.shape) > 0.05
    fit = fitter(data, mask=seen, random_state=0)
    old = through_version_1(fit, tmp_path / "fit.npz")
    with pytest.warns(UserWarning, match="did not keep its mask"):
        tlx.metrics.residuals(data, old)
    np.testing.assert_allclose(
        tlx.metrics.fit_per_level(np.where(seen, data, np.nan), old, 1),
        tlx.metrics.fit_per_level(data, fit, 1),
    )


def test_a_mask_of_another_shape_is_refused(tmp_path):
    tlx.save(replace(FIT, mask=np.ones((4, 3, 2), bool)), tmp_path / "fit.npz")
    with pytest.raises(ValueError, match="mask does not suit"):
        tlx.load(tmp_path / "fit.npz")


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


def test_bad_files_get_a_clear_error(tmp_path):
    path, sprung = tmp_path / "fit.npz", tmp_path / "sprung"
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        header, {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)}
    )
    newer = np.frombuffer(b'{"format": "tlextras", "version": 99}', np.uint8)
    damages = [
        (lambda: path.write_bytes(path.read_bytes()[:-200]), "damaged"),
        (lambda: path.write_text("pupil,week"), "not written by tlx.save"),
        (lambda: np.savez(path, x=np.ones(3)), "not written by tlx.save"),
        (lambda: rewritten(path, "metadata.npy", as_npy(newer)), "version 99.*Upgrade"),
        (
            lambda: rewritten(path, "array_0.npy", as_npy(np.array([Trap(sprung)]))),
            "pickle",
        ),
        (
            lambda: rewritten(path, "array_0.npy", header.getvalue()),
            "declares the shape",
        ),
        (lambda: rewritten(path, "array_0.npy", as_npy(np.ones((2, 5)))), "damaged"),
    ]
    for damage, message in damages:
        tlx.save(FIT, path)
        damage()
        with pytest.raises(ValueError, match=message):
            tlx.load(path)
    assert not sprung.exists()


def test_a_failed_save_leaves_the_earlier_file(tmp_path, monkeypatch):
    def fail(file, **arrays):
        file.write(b"half")
        raise OSError("disk full")

    tlx.save(FIT, tmp_path / "fit.npz")
    monkeypatch.setattr(np, "savez", fail)
    with pytest.raises(OSError, match="disk full"):
        tlx.save(FIT, tmp_path / "fit.npz")
    assert_same(tlx.load(tmp_path / "fit.npz"), FIT)
    assert len(list(tmp_path.iterdir())) == 1


def test_a_users_constraint_is_saved_by_name(tmp_path, rng):
    class Positive(tlx.NonNegative):
        pass

    data = tlx.simulate.cp(
        (4, 5, 6), 2, factors={0: rng.random((4, 2))}, random_state=0
    ).data
    fit = tlx.tucker(data, 2, constraints={0: Positive()}, random_state=0)
    with pytest.warns(UserWarning, match="only its name"):
        tlx.save(fit, tmp_path / "fit.npz")
    loaded = tlx.load(tmp_path / "fit.npz")
    assert repr(loaded) == repr(fit) and loaded.n_parameters == fit.n_parameters
    np.testing.assert_allclose(tlx.rotation.orthomax(loaded).factors[0], fit.factors[0])
