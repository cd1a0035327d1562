"""Simplimax: oblique rotation to a core with few large entries."""

from itertools import permutations
from typing import Any

import numpy as np

from ..backend import Array
from ..data.checks import Seed, check_integer, check_random_state, read_flags
from ..decomposition import SCAFit
from ..results.fit import warn_if_degenerate
from ..tenalg.products import host_mode_product
from ..updates.sca.sca_t3 import VARIANTS
from .forms import TuckerForm, check_rotatable, random_rotations
from .joint_orthomax import Rotatable, best_rotations

_N_STARTS, _N_STEPS = 200, 150
_BUDGET = 2**22  # entries of the Jacobians of all starts


def simplimax(
    fit: Rotatable,
    *,
    n_nonzero: int | None = None,
    pattern: Any = None,
    random_state: Seed = None,
) -> Rotatable:
    """Rotate obliquely so that as little as possible lies outside a few core entries.

    The factors keep unit columns, but are no longer orthogonal. The other entries
    become small, and are not set to zero: the model does not change. A mode that is
    unreduced, or whose constraint a rotation would break, stays as it is.

    Parameters
    ----------
    fit : TuckerFit, or an SCAFit of SCA-T3
    n_nonzero : int, optional
        The number of large entries, wherever they fall.
    pattern : boolean array of the shape of the core, optional
        True where the large entries should be. Give this or ``n_nonzero``.
    random_state : int, Generator or RandomState, optional

    Returns
    -------
    TuckerFit or SCAFit

    References
    ----------
    Kiers, H. A. L. (1998). Three-way SIMPLIMAX for oblique rotation of the
    three-mode factor analysis core to simple structure. *Computational Statistics
    & Data Analysis*, 28, 307-324.

    Examples
    --------
    >>> import numpy as np, tlextras as tlx
    >>> fit = tlx.tucker(tlx.simulate.cp((8, 7, 6), 3, random_state=0).data, 3)
    >>> simple = tlx.rotation.simplimax(fit, n_nonzero=3, random_state=0)
    >>> int((abs(simple.core) > 1e-6).sum())
    3
    """
    check_rotatable(fit)
    if isinstance(fit, SCAFit) and not VARIANTS[fit.model].has_core:
        raise ValueError("SCA-P and SCA-ECP have no core to simplify. Use orthomax.")
    if (n_nonzero is None) == (pattern is None):
        raise ValueError("Give either n_nonzero or pattern, and not both.")
    warn_if_degenerate(fit)
    form, rng = TuckerForm.of(fit).orthonormal(), check_random_state(random_state)
    shape, modes = form.core.shape, form.rotatable(oblique=True)
    if pattern is None:
        least = max(shape[mode] for mode in form.movable() or [0])
        goal: Any = check_integer(n_nonzero, "n_nonzero", least, form.core.size)
    else:
        goal = ~read_flags(pattern, shape, "pattern").ravel()
    if mixed := [mode for mode in modes if shape[mode] > 1]:
        for mode, rotation in zip(mixed, _search(form, mixed, goal, rng), strict=True):
            form = form.rotated(mode, rotation)
    return form.tidied(modes, reorder=pattern is None).result()


def _search(
    form: TuckerForm, modes: list[int], goal: Any, rng: np.random.Generator
) -> list[Array]:
    """Return the best rotations that Levenberg-Marquardt finds from many starts."""
    core = form.core / (np.abs(form.core).max() or 1)
    size = core.size * sum(core.shape[mode] ** 2 for mode in modes)
    count = int(np.clip(_BUDGET // size, 10, _N_STARTS))
    rotations = [random_rotations(count, core.shape[mode], rng) for mode in modes]
    for rotation, simple in zip(
        rotations, best_rotations(form, modes, np.zeros(core.ndim), rng), strict=True
    ):
        rotation[1] = simple
    cores = _rotated(core, modes, rotations)
    damping = np.full(count, 1.0)
    for _ in range(_N_STEPS):
        small = _small(cores, goal)
        values = ((cores.reshape(count, -1) * small) ** 2).sum(1)
        trial = _stepped(cores, modes, rotations, small, damping)
        new_cores = _rotated(core, modes, trial)
        rest = new_cores.reshape(count, -1) * _small(new_cores, goal)
        better = (rest**2).sum(1) < values
        for old, new in zip([cores, *rotations], [new_cores, *trial], strict=True):
            old[better] = new[better]
        damping = np.clip(np.where(better, damping / 3, damping * 5), 1e-10, 1e10)
        if damping.min() > 1e6:
            break
    flat = cores.reshape(count, -1)
    values = ((flat * _small(cores, goal)) ** 2).sum(1)
    # Of equally simple cores, the smallest belongs to the least oblique factors.
    tied = values <= values.min() * (1 + 1e-6) + 1e-14
    best = np.where(tied, (flat**2).sum(1), np.inf).argmin()
    return [rotation[best] for rotation in rotations]


def _rotated(core: Array, modes: list[int], rotations: list[Array]) -> Array:
    cores = core[None]
    for mode, rotation in zip(modes, rotations, strict=True):
        cores = host_mode_product(cores, np.linalg.inv(rotation), mode)
    return np.ascontiguousarray(cores)


def _small(cores: Array, goal: Any) -> Array:
    """Return which entries of each flattened core should be zero."""
    flat = np.abs(cores.reshape(len(cores), -1))
    if isinstance(goal, int):
        return (-flat).argsort(1).argsort(1) >= goal
    return np.broadcast_to(goal, flat.shape)


def _stepped(
    cores: Array, modes: list[int], rotations: list[Array], small: Array, damping: Array
) -> list[Array]:
    """Return the rotations after one damped Gauss-Newton step."""
    count, rows, places = len(cores), [], []
    for at, (mode, rotation) in enumerate(zip(modes, rotations, strict=True)):
        slabs, cosines = np.moveaxis(cores, mode + 1, 1), rotation.mT @ rotation
        for i, j in permutations(range(len(rotation[0])), 2):
            # Take some of column i from column j, and give that length one again.
            change = np.zeros_like(slabs)
            change[:, i] = slabs[:, j]
            change[:, j] = -(slabs[:, j].T * cosines[:, i, j]).T
            rows.append(np.moveaxis(change, 1, mode + 1).reshape(count, -1) * small)
            places.append((at, i, j))
    jacobian = np.stack(rows, 1)
    hessian = jacobian @ jacobian.mT
    ridge = damping * (np.einsum("sii->s", hessian) / len(rows) + 1e-30)
    hessian += ridge[:, None, None] * np.eye(len(rows))
    steps = np.linalg.solve(hessian, -jacobian @ cores.reshape(count, -1, 1))[..., 0]
    lengths = np.linalg.norm(steps, axis=1, keepdims=True)
    steps *= 0.9 / np.maximum(lengths, 0.9)  # which keeps a rotation non-singular
    moved = [rotation.copy() for rotation in rotations]
    for (at, i, j), step in zip(places, steps.T, strict=True):
        moved[at][:, :, j] -= step[:, None] * rotations[at][:, :, i]
    return [each / np.linalg.norm(each, axis=1, keepdims=True) for each in moved]
