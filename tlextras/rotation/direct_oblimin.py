"""Oblique rotation of the loadings of SCA-P and SCA-ECP."""

from functools import partial
from typing import Any

import numpy as np
from scipy.optimize import minimize

from ..backend import Array
from ..data.checks import Seed, check_number, check_random_state
from ..decomposition import CompositeFit, SCAFit
from ..results.fit import AnyFit, warn_if_degenerate
from ..updates.sca.sca_t3 import VARIANTS
from .forms import (
    check_rotatable,
    random_rotations,
    uncorrelated,
    with_ordered_loadings,
)
from .matching import each_rotated

_N_STARTS = 10


def oblimin(fit: AnyFit, *, gamma: float = 0.0, random_state: Seed = None) -> AnyFit:
    r"""Rotate to simple loadings, and let the components correlate.

    Direct oblimin minimises, over pairs of components p and q,

    .. math:: \sum_{p \ne q} \Big(\sum_j b_{jp}^2 b_{jq}^2
              - \frac{\gamma}{J} \sum_j b_{jp}^2 \sum_j b_{jq}^2\Big).

    The rows of the loadings are not normalised.

    Parameters
    ----------
    fit : SCAFit of SCA-P or SCA-ECP
        Or a clusterwise or multilevel fit, whose parts are rotated one by one.
    gamma : float, default 0.0
        0 is quartimin. Lower values give less correlated components.
    random_state : int, Generator or RandomState, optional

    Returns
    -------
    SCAFit
        ``loadings`` is the pattern, by decreasing size, and ``score_covariances`` shows
        how the components correlate. Over all sets they still have variance one, but
        their ``fit_per_term`` no longer add up.

    References
    ----------
    Jennrich, R. I. and Sampson, P. F. (1966). Rotation for simple loadings.
    *Psychometrika*, 31, 313-323.

    Examples
    --------
    >>> import numpy as np, tlextras as tlx
    >>> draws = np.random.default_rng(0).normal(size=(2, 500, 2))
    >>> scores = draws @ [[1, 0.6], [0, 0.8]]
    >>> fit = tlx.sca(list(scores @ [[2, 2, 0, 0], [0, 0, 1, 1]]), 2, model="p")
    >>> tlx.rotation.oblimin(fit).loadings.T.round(1) + 0
    array([[2., 2., 0., 0.],
           [0., 0., 1., 1.]])
    """
    rotate = partial(_oblimin, gamma=gamma, random_state=random_state)
    found: Any = (
        each_rotated(fit, rotate) if isinstance(fit, CompositeFit) else rotate(fit)
    )
    return found


def _oblimin(fit: Any, gamma: float, random_state: Seed) -> SCAFit:
    check_rotatable(fit)
    if not isinstance(fit, SCAFit) or VARIANTS[fit.model].has_weights:
        raise ValueError(
            "oblimin is for SCA-P and SCA-ECP. For an oblique rotation of a model with "
            "a core, use simplimax."
        )
    warn_if_degenerate(fit)
    gamma, fit = check_number(gamma, "gamma", -1e6, 1), uncorrelated(fit)
    parts, rng = fit.parts(), check_random_state(random_state)
    unit = parts.loadings / (np.abs(parts.loadings).max() or 1)
    options = {"gtol": 1e-11, "maxiter": 1000}
    starts = random_rotations(_N_STARTS, unit.shape[1], rng)
    settings = {"args": (unit, gamma), "jac": True, "options": options}
    found = [minimize(_criterion, start.ravel(), **settings) for start in starts]
    rotation = min(found, key=lambda each: each.fun).x.reshape(unit.shape[1], -1)
    rotation = rotation / np.linalg.norm(rotation, axis=0)
    if not np.linalg.cond(rotation) < 1e3:
        raise ValueError(
            f"With gamma={gamma:g} the components merge into one. Lower gamma or the "
            "rank."
        )
    return with_ordered_loadings(fit, rotation)


def _criterion(flat: Array, loadings: Array, gamma: float) -> tuple[float, Array]:
    """Return the value and its gradient, for a rotation with columns of any size."""
    rotation = flat.reshape(loadings.shape[1], -1)
    rotation = rotation / (lengths := np.linalg.norm(rotation, axis=0))
    inverse = np.linalg.pinv(rotation)
    pattern = loadings @ inverse.T
    others = (pattern**2).sum(1, keepdims=True) - pattern**2
    others = others - gamma * others.mean(0)
    slope = -4 * inverse.T @ (pattern * others).T @ pattern
    slope = (slope - rotation * (rotation * slope).sum(0)) / lengths
    return float((pattern**2 * others).sum()), slope.ravel()
