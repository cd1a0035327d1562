"""SCA solutions that need no sweeps, on the host.

No model with Q loading components fits better than SCA-P. Its scores have
cross-products S_k, and any M_k with M_k'M_k = S_k fit just as well. So if the model
can express the symmetric roots of the S_k, they are its global minimum. SCA-T3
with P >= Q can if Q = 1, if R = K, or if the S_k are proportional.
"""

import numpy as np

from ...backend import HOST, Array
from ...backend.linalg import symmetric_root
from ...solver import Options, Run, Status, with_batch
from .stack import principal_axes
from .sweep import Solution, Structured


def nearest_mixes(sweep: Structured, roots: Array, n_obs: Array) -> tuple[Array, Array]:
    """Return the free core (R, P, Q) and weights (R, K) nearest to ``roots``.

    The roots are (K, Q, Q), and lose rows or gain rows of zeros to have P.
    """
    height, rank, depth = sweep.ranks
    mixes = (np.eye(height, rank) @ roots).reshape(len(roots), -1)
    if sweep.fixed_weights:
        weights = equal_weights(n_obs)
    else:
        weights = principal_axes(mixes.T, depth)[1]
    return (weights @ mixes).reshape(depth, height, rank), weights


def equal_weights(n_obs: Array) -> Array:
    """Return the weights (1, K) that give all sets the same covariances."""
    return np.sqrt(n_obs / n_obs.sum())[None]


def closed_form(
    sweep: Structured,
    grams: Array,
    loadings: Array,
    bound: float,
    n_obs: Array,
    options: Options,
) -> Run | None:
    """Return a finished run within ``tol`` of SCA-P, or None if a search is needed.

    SCA-P has the ``loadings``, scores with the cross-products ``grams``, and the loss
    ``bound``.
    """
    stack, (height, rank, _) = sweep.stack, sweep.ranks
    if sweep.mask is not None or stack.rows is not None or height < rank:
        return None
    roots = HOST.run(symmetric_root, grams)
    core, weights = nearest_mixes(sweep, roots, n_obs)
    solution = Solution(core, loadings, weights)
    gaps = with_batch(solution).mixes()[0]
    gaps[:, :rank] -= roots
    excess = (gaps**2).sum()  # the loss is at most this much above the bound
    if excess > options.tol * bound + sweep.noise(options):
        return None
    return Run(solution, [bound], status=Status.CONVERGED)
