"""Orthogonal rotation to simple structure, by planar rotations from many starts."""

from collections.abc import Sequence
from functools import partial
from itertools import combinations
from typing import Any, TypeVar

import numpy as np

from ..backend import Array
from ..data.checks import Seed, check_random_state, read_finite
from ..decomposition import (
    CompositeFit,
    SCAFit,
    TuckerFit,
)
from ..results.factors import is_identity_view
from ..results.fit import warn_if_degenerate
from ..tenalg.products import host_mode_product
from ..updates.sca.sca_t3 import VARIANTS
from .forms import (
    TuckerForm,
    check_rotatable,
    random_rotations,
    uncorrelated,
    with_ordered_loadings,
)
from .matching import each_rotated

Rotatable = TypeVar("Rotatable", TuckerFit, SCAFit)
_N_STARTS = 30


def orthomax(
    fit: Any, *, weights: Sequence[float] | None = None, random_state: Seed = None
) -> Any:
    """Rotate the core and the factors to simple structure together.

    This maximises `orthomax_criterion` over orthogonal rotations of all modes. A
    mode that is unreduced, or whose constraint a rotation would break, stays as it
    is. For SCA-P and SCA-ECP it is the varimax rotation of the loadings.

    Parameters
    ----------
    fit : TuckerFit or SCAFit
        Or a clusterwise or multilevel fit, whose parts are rotated one by one.
    weights : sequence of N floats, optional
        How much each factor's simplicity counts beside the core's. The default of
        ones gives Kiers' natural weights, and zeros make the core alone simple. For
        SCA-T3 they are for the scores, the loadings and the set weights, and the
        first is always taken as zero.
    random_state : int, Generator or RandomState, optional

    Returns
    -------
    TuckerFit or SCAFit
        Its components are ordered by size.

    References
    ----------
    Kiers, H. A. L. (1998). Joint orthomax rotation of the core and component
    matrices resulting from three-mode principal components analysis. *Journal of
    Classification*, 15, 245-263.

    Examples
    --------
    >>> import numpy as np, tlextras as tlx
    >>> fit = tlx.tucker(tlx.simulate.tucker((8, 7, 6), (2, 3, 2)).data, (2, 3, 2))
    >>> simple = tlx.rotation.orthomax(fit, weights=(0, 1, 1), random_state=0)
    >>> np.allclose(simple.to_tensor(), fit.to_tensor())
    True
    """
    if isinstance(fit, CompositeFit):
        return each_rotated(
            fit, partial(orthomax, weights=weights, random_state=random_state)
        )
    check_rotatable(fit)
    warn_if_degenerate(fit)
    rng = check_random_state(random_state)
    if isinstance(fit, SCAFit) and not VARIANTS[fit.model].has_core:
        return _varimax(uncorrelated(fit), rng)
    form = TuckerForm.of(fit).orthonormal()
    modes, relative = form.rotatable(), _read_weights(fit, weights)
    rotations = best_rotations(form, modes, relative, rng)
    for mode, rotation in zip(modes, rotations, strict=True):
        form = form.rotated(mode, rotation)
    return form.tidied(modes).result()


def orthomax_criterion(
    fit: TuckerFit | SCAFit, weights: Sequence[float] | None = None
) -> float:
    r"""Return the simplicity of a solution, which `orthomax` maximises.

    With :math:`V(L) = \sum l_{ij}^4 - \frac1m \sum_j (\sum_i l_{ij}^2)^2` for a
    matrix of m rows, ranks :math:`r_n` and factors :math:`F_n` with unit columns,

    .. math:: \frac{\prod r_n}{\|G\|^4} \sum_n \frac{r_n}{\sum r} V(G_{(n)}')
              + \sum_n w_n \frac{I_n}{r_n} V(F_n).

    Parameters
    ----------
    fit : TuckerFit, or an SCAFit of SCA-T3
    weights : sequence of N floats, optional
        As for `orthomax`.

    Returns
    -------
    float

    Examples
    --------
    >>> import tlextras as tlx
    >>> fit = tlx.tucker(tlx.simulate.tucker((8, 7, 6), (2, 3, 2)).data, (2, 3, 2))
    >>> simple = tlx.rotation.orthomax(fit)
    >>> tlx.rotation.orthomax_criterion(simple) > tlx.rotation.orthomax_criterion(fit)
    True
    """
    check_rotatable(fit)
    form = TuckerForm.of(fit)
    factors = [factor[None] for factor in form.factors]
    relative = _read_weights(fit, weights)
    return float(_criterion(_unit(form.core)[None], factors, relative)[0])


def best_rotations(
    form: TuckerForm, modes: list[int], weights: Array, rng: np.random.Generator
) -> list[Array]:
    """Return the orthogonal matrices for some modes that maximise the criterion."""
    core = np.repeat(_unit(form.core)[None], _N_STARTS, 0)
    rotations = {m: random_rotations(_N_STARTS, form.core.shape[m], rng) for m in modes}
    for mode, rotation in rotations.items():
        core = host_mode_product(core, rotation.mT, mode)
    value, ranks = np.full(_N_STARTS, -np.inf), form.core.shape
    for _ in range(500):
        for mode, factor in ((mode, form.factors[mode]) for mode in modes):
            slabs = np.moveaxis(core, mode + 1, -1).reshape(_N_STARTS, -1, ranks[mode])
            terms = [(slabs, form.core.size, ranks[mode] / sum(ranks))]
            if weights[mode]:
                weight = weights[mode] * len(factor) / ranks[mode]
                terms.append((factor @ rotations[mode], weight, 1))
            step = _planar_sweep(terms)
            core = host_mode_product(core, step.mT, mode)
            rotations[mode] = rotations[mode] @ step
        pairs = enumerate(form.factors)
        factors = [f @ rotations[m] if m in rotations else f[None] for m, f in pairs]
        before, value = value, _criterion(core, factors, weights)
        if (value - before).max() < 1e-13 * (1 + value.max()):
            break
    return [rotations[mode][value.argmax()] for mode in modes]


def _unit(core: Array) -> Array:
    core = core / (np.abs(core).max() or 1)
    return core / (np.linalg.norm(core) or 1)


def _read_weights(fit: Any, weights: Any) -> Array:
    order = fit.core.ndim
    relative = np.ones(order) if weights is None else read_finite(weights, "weights")
    if relative.shape != (order,) or relative.min() < 0:
        raise ValueError(
            f"weights must give {order} numbers of at least 0, one per mode, but is "
            f"{weights!r}."
        )
    relative[0] *= isinstance(fit, TuckerFit)
    return relative


def _simplicity(matrices: Array) -> Array:
    if is_identity_view(matrices[0]):
        return np.array([matrices.shape[1] - 1.0])
    squares = matrices**2
    return (squares**2).sum((1, 2)) - (squares.sum(1) ** 2).sum(1) / matrices.shape[1]


def _criterion(cores: Array, factors: Sequence[Array], weights: Array) -> Array:
    ranks, total = cores.shape[1:], np.zeros(len(cores))
    for mode, (rank, factor) in enumerate(zip(ranks, factors, strict=True)):
        slabs = np.moveaxis(cores, mode + 1, -1).reshape(len(cores), -1, rank)
        total += cores[0].size * rank / sum(ranks) * _simplicity(slabs)
        total += weights[mode] * factor.shape[1] / rank * _simplicity(factor)
    return total


def _planar_sweep(terms: Sequence[tuple[Array, float, float]]) -> Array:
    """Rotate each pair of columns by its best angle, and return the whole rotation.

    A term is (S, m, r) matrices, their weight, and their orthomax gamma.
    """
    count, _, rank = terms[0][0].shape
    matrices = [each.copy() for each, _, _ in terms]
    matrices.append(np.tile(np.eye(rank), (count, 1, 1)))
    for pair in map(list, combinations(range(rank), 2)):
        pull = np.zeros(count, complex)
        for matrix, (_, weight, gamma) in zip(matrices, terms, strict=False):
            squares = (matrix[..., pair] @ [1, 1j]) ** 2
            pull += weight * (
                (squares**2).sum(1) - gamma * squares.sum(1) ** 2 / matrix.shape[1]
            )
        cos, sin = np.cos(np.angle(pull) / 4), np.sin(np.angle(pull) / 4)
        plane = np.array([[cos, -sin], [sin, cos]]).transpose(2, 0, 1)
        for matrix in matrices:
            matrix[..., pair] = matrix[..., pair] @ plane
    return matrices[-1]


def _varimax(fit: SCAFit, rng: np.random.Generator) -> Any:
    loadings = _unit(fit.parts().loadings)
    rotations = random_rotations(_N_STARTS, loadings.shape[1], rng)
    for _ in range(500):
        step = _planar_sweep([(loadings @ rotations, 1, 1)])
        rotations = rotations @ step
        if np.abs(step - np.eye(len(step[0]))).max() < 1e-10:
            break
    best = _simplicity(loadings @ rotations).argmax()
    return with_ordered_loadings(fit, rotations[best])
