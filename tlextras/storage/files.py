"""Write and read the archive."""

import json
import os
import uuid
import zipfile
import zlib
from dataclasses import fields
from math import prod
from numbers import Real
from pathlib import Path
from tokenize import TokenError
from typing import Any

import numpy as np
from numpy.lib import format as npy

from ..backend import Array
from ..data.limits import MAX_CELLS
from ..decomposition import ClusterwiseFit, CompositeFit, Fit, SCAFit
from .encoding import FITS, VERSION, decode, encode, from_version_1

_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    TokenError,
    EOFError,
    OSError,
    RuntimeError,
    AttributeError,
    LookupError,
    SyntaxError,
    TypeError,
    ValueError,
)


class _TooNewError(Exception):
    pass


def save(fit: Fit, path: str | os.PathLike[str]) -> None:
    """Write a fit to one ``.npz`` file, which any backend and later version can load.

    The file appears whole or not at all: if writing fails, an earlier file at
    ``path`` is intact.

    Parameters
    ----------
    fit : the result of any fitting function
    path : str or path
        It is used as given, without adding a suffix.

    Examples
    --------
    >>> import pathlib, tempfile, numpy as np, tlextras as tlx
    >>> fit = tlx.parafac(np.arange(24.0).reshape(2, 3, 4), 1)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     tlx.save(fit, pathlib.Path(folder, "fit.npz"))
    ...     tlx.load(pathlib.Path(folder, "fit.npz")).loss == fit.loss
    True
    """
    if type(fit) not in FITS:
        raise TypeError(
            f"fit must be a result of tlextras, but is a {type(fit).__name__}. The "
            "call is save(fit, path)."
        )
    arrays: dict[str, Array] = {}
    header = {"format": "tlextras", "version": VERSION, "fit": encode(fit, arrays)}
    text = json.dumps(header)
    arrays["metadata"] = np.frombuffer(text.encode(), np.uint8)
    target = Path(path).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(
            f"The folder of {path} does not exist. Create it first."
        )
    if target.is_dir():
        raise IsADirectoryError(f"{path} is a folder. Give the name of a file.")
    if target.exists() and not target.is_file():
        raise OSError(f"{path} is not a regular file. Save to another path.")
    # Renaming onto a file needs no right to write to it, so that is checked here.
    writable = os.access(target, os.W_OK) and target.stat().st_mode & 0o222
    if target.exists() and not writable:
        raise PermissionError(f"{path} is read-only. Save to another path.")
    draft = target.with_name(f".{uuid.uuid4().hex}.part")
    try:
        with draft.open("xb") as file:
            np.savez(file, allow_pickle=False, **arrays)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            draft.chmod(target.stat().st_mode)
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)


def load(path: str | os.PathLike[str]) -> Any:
    """Read a fit that `save` wrote, into the active backend. No code in it is run.

    Parameters
    ----------
    path : str or path

    Returns
    -------
    Fit
        Of the class that was saved.

    Raises
    ------
    ValueError
        If the file is damaged, of another kind, or from a newer version.

    Examples
    --------
    >>> import tlextras as tlx
    >>> fit = tlx.load("fit.npz")  # doctest: +SKIP
    """
    with open(os.fspath(path), "rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                return _read_fit(archive, os.fstat(file.fileno()).st_size)
        except _TooNewError as error:
            raise ValueError(
                f"{path} has format version {error}, which is newer than {VERSION}. "
                "Upgrade tlextras to load it."
            ) from None
        except _DAMAGE as error:
            raise ValueError(
                f"{path} is damaged, or was not written by tlx.save "
                f"({type(error).__name__}: {error})."
            ) from error


def _read_fit(archive: zipfile.ZipFile, size: int) -> Any:
    # Deflate expands about 1000 times at most, so more than that is a lie.
    declared = sum(member.file_size for member in archive.infolist())
    if declared > min(8 * MAX_CELLS, 1100 * size):
        raise ValueError(f"it declares {declared:,} bytes")
    metadata = json.loads(_read_array(archive, "metadata.npy").tobytes())
    if metadata["format"] != "tlextras":
        raise ValueError(f"its format is {metadata['format']!r}")
    if metadata["version"] > VERSION:
        raise _TooNewError(metadata["version"])
    members = archive.namelist()
    arrays = {n.removesuffix(".npy"): _read_array(archive, n) for n in members}
    fit = decode(metadata["fit"], arrays)
    if not isinstance(fit, FITS):
        raise ValueError("it holds no fit")
    _check_fields(fit)
    return from_version_1(fit) if metadata["version"] == 1 else fit


def _check_fields(fit: Any) -> None:
    for part in fit._parts() if isinstance(fit, CompositeFit) else ():
        _check_fields(part)
    if isinstance(fit, ClusterwiseFit):
        sizes = [len(each.n_obs) for each in fit.fits]
        if np.bincount(fit.clusters).tolist() != sizes:
            raise ValueError("its clusters do not suit their fits")
    if isinstance(fit, SCAFit):
        shapes = fit.means.shape, (len(fit.n_obs), *fit.scales.shape)
        if {*map(tuple, shapes)} != {(len(fit.set_weights), len(fit.loadings))}:
            raise ValueError("its means, scales or sizes do not suit its model")
    for field in fields(fit):
        kind = Real if field.type is float else field.type
        value = getattr(fit, field.name)
        if kind in (Real, bool, str) and not isinstance(value, kind):
            raise ValueError(f"its {field.name} is {value!r}")
    if not all(isinstance(each, Real) for each in (*fit.losses, *fit.start_losses)):
        raise ValueError("its history is no list of losses")
    masks = fit.mask if isinstance(fit.mask, tuple) else [fit.mask]
    if fit.mask is not None and [tuple(each.shape) for each in masks] != fit._shapes():
        raise ValueError("its mask does not suit its model")
    fit.sizes()  # this fails if the other arrays disagree


def _read_array(archive: zipfile.ZipFile, name: str) -> Array:
    with archive.open(name) as member:
        first = npy.read_magic(member) == (1, 0)
        shape, _, dtype = (
            npy.read_array_header_1_0 if first else npy.read_array_header_2_0
        )(member)
        if dtype.hasobject:
            raise ValueError(f"{name} holds a pickle, which is never loaded")
        size = archive.getinfo(name).file_size - member.tell()
        if prod(shape) * dtype.itemsize != size or prod(shape) > size:
            raise ValueError(f"{name} declares the shape {shape}, but has {size} bytes")
        member.seek(0)
        return npy.read_array(member, allow_pickle=False)
