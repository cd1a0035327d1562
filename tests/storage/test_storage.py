import io
import json
import zipfile
from pathlib import Path

import numpy as np
import pytest
import tensorly as tl

import tlextras as tlx
from helpers import assert_same, host, model_values

# Files of every released format. They must open for good, so never write them anew.
SAVED = Path(__file__).parents[1] / "saved"
EXPECTED = json.loads((SAVED / "expected.json").read_text())
FIT = tlx.parafac(np.arange(24.0).reshape(2, 3, 4), 1, random_state=0)


@pytest.mark.parametrize("name", EXPECTED)
def test_files_of_earlier_versions_open(backend, name, tmp_path):
    fit, expected = tlx.load(SAVED / name), EXPECTED[name]
    assert (
        tl.is_tensor(fit.fit_per_term) and fit.n_parameters == expected["n_parameters"]
    )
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
    tlx.save(fit, tmp_path / "again")
    with tl.backend_context("numpy"):
        assert_same(tlx.load(tmp_path / "again"), fit)


def rewritten(path, name, content):
    with zipfile.ZipFile(path) as archive:
        members = {each: archive.read(each) for each in archive.namelist()}
    with zipfile.ZipFile(path, "w") as archive:
        for each, data in (members | {name: content}).items():
            archive.writestr(each, data)


def as_npy(array):
    np.save(buffer := io.BytesIO(), array)
    return buffer.getvalue()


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
