"""The regression of random scores on the subjects' covariates, on the host.

The curves and the residuals stay those of the fit without covariates, so all that a
subject's data say of its scores is in a `Posterior`'s information and gradient.
"""

from typing import NamedTuple

import numpy as np

from ..backend import Array
from ..updates.mixed import Posterior

_MOST_STEPS, _SETTLED = 200, 1e-4


class Regression(NamedTuple):
    """For q columns of a design, of which the first is constant."""

    scores: Array  # (N, R) posterior means
    prior: Array  # (R, R) the covariances of the scores around the regression
    deviance: float
    effects: Array  # (q, R)
    errors: Array  # (q R, q R) the covariances of the effects


def _evidence(posterior: Posterior) -> tuple[Array, Array]:
    """Return each subject's information (N, R, R) and gradient (N, R, 1)."""
    gradient = posterior.gradient[0].T[..., None]
    return posterior.information[0].T.reshape(*gradient.shape[:2], -1), gradient


def conditioned(
    posterior: Posterior, means: Array, prior: Array
) -> tuple[Array, Array]:
    """Return subjects' scores (N, R) and their covariances, for a normal prior."""
    information, gradient = _evidence(posterior)
    own = np.linalg.solve(np.eye(len(prior)) + prior @ information, prior)
    return means + (own @ (gradient - information @ means[..., None]))[..., 0], own


def _deviance(posterior: Posterior, means: Array, prior: Array) -> float:
    """Return the part of the deviance that depends on the prior of the scores."""
    information, gradient = _evidence(posterior)
    rest = (gradient - information @ means[..., None])[..., 0]
    shifts = conditioned(posterior, means, prior)[0] - means
    logs = np.linalg.slogdet(np.eye(len(prior)) + prior @ information)[1].sum()
    return float(logs - (means * (gradient[..., 0] + rest) + shifts * rest).sum())


def regressed(posterior: Posterior, given: Array | None, prior: Array) -> Regression:
    """Alternate generalised least squares with EM for the scores' covariances.

    ``posterior`` is for a mean of zero and ``prior``. ``given`` (N, q - 1) is the
    design without its constant.
    """
    scores, deviance = posterior.scores[0].T, float(posterior.deviances.sum())
    if given is None:
        return Regression(scores, prior, deviance, *np.zeros((2, 0, 0)))
    deviance -= _deviance(posterior, 0 * scores, prior)
    # Effects are estimated for standardised columns, and reported for those given.
    change = np.diag(np.append(1, 1 / given.std(0)))
    change[0, 1:] = -given.mean(0) / given.std(0)
    design = np.insert((given - given.mean(0)) / given.std(0), 0, 1, axis=1)
    rank, (count, width) = len(prior), design.shape
    information, gradient = _evidence(posterior)
    both = np.concatenate([information, gradient], 2)
    pairs = (design[:, :, None] * design[:, None]).reshape(count, -1)
    for _ in range(_MOST_STEPS):
        solved = np.linalg.solve(np.eye(rank) + information @ prior, both)
        hessian = pairs.T @ solved[..., :-1].reshape(count, -1)
        hessian = hessian.reshape(width, width, rank, rank).swapaxes(1, 2)
        errors = np.linalg.pinv(hessian.reshape(width * rank, -1), 1e-12, True)
        effects = (errors @ (design.T @ solved[..., -1]).ravel()).reshape(width, rank)
        means = design @ effects
        scores, own = conditioned(posterior, means, prior)
        rest, before = scores - means, prior
        prior = (rest.T @ rest + own.sum(0)) / count
        if np.abs(prior - before).max() < _SETTLED * before.max():
            break
    # As restricted maximum likelihood does, allow for what was estimated.
    errors = errors * count / max(1, count - width - rank)
    of_all = np.kron(change, np.eye(rank))
    return Regression(
        conditioned(posterior, means, prior)[0],
        prior,
        deviance + _deviance(posterior, means, prior),
        change @ effects,
        of_all @ errors @ of_all.T,
    )
