"""One EM iteration of CP with random scores, mean curves and serial residuals.

    x_ij(t) = mu_j(t) + sum_r a_ir b_jr c_r(t) + e_ij(t),    a_i ~ N(0, Sigma).

The e_ij have the covariances s_j^2 K over time. K is given here, so the data enter
only through their `Statistics`. The update lowers the deviance, minus twice the
log-likelihood, plus the roughness of each mean curve and of each component. A
component's is multiplied by Sigma_rr |b_r|^2, so that no scale needs to be fixed.

The M-step is ALS with E[a_i a_i'] in place of a_i a_i'. It also moves the mean of the
scores into the mean curves, which is parameter expansion (Liu, Rubin & Wu 1998).
"""

from math import log, pi, prod
from typing import NamedTuple

import tensorly as tl

from ..backend import HOST, Cost, Tensor
from ..backend.indexing import scattered_sums, take_last
from ..backend.placement import CELL
from ..backend.primitives import eigh, eps, eye, solve
from ..data.visits import Statistics
from ..solver import Step, Sweep
from ..tenalg.linalg import (
    damped,
    diagonal,
    kronecker_rows,
    row_pairs,
    solve_gram,
    symmetric_root,
    unit_rows,
)

_WORST = 40  # deviance of a cell: a wild extrapolation must not overflow the loss


class MixedSolution(NamedTuple):
    """The parameters of S starts. Curves are coefficients in a basis of m splines."""

    loadings: Tensor  # (S, R, J)
    curves: Tensor  # (S, R, m)
    means: Tensor  # (S, J, m)
    root: Tensor  # (S, R, R) of Sigma
    log_variances: Tensor  # (S, J)

    def covariances(self) -> Tensor:
        """Return Sigma."""
        return self.root @ self.root.mT

    def sizes(self) -> Tensor:
        """Return each component's Sigma_rr |b_r|^2, (S, R)."""
        return diagonal(self.covariances()) * (self.loadings * self.loadings).sum(-1)


class Posterior(NamedTuple):
    """The E-step. Subjects are the last axis, and their R x R matrices are flat."""

    information: Tensor  # (S, R * R, N) Z'K^-1 Z / s^2, for the design Z of the scores
    gradient: Tensor  # (S, R, N) Z'K^-1 (x - mu) / s^2
    scores: Tensor  # (S, R, N)
    moments: Tensor  # (S, R * R, N) E[a a']
    deviances: Tensor  # (S, N) which are each subject's own if the mean curves are zero


def _outer(first: Tensor, second: Tensor) -> Tensor:
    """Return the outer products of each of (S, P, m) with each of (S, Q, m), flat."""
    products = first[:, :, None, :, None] * second[:, None, :, None, :]
    return products.reshape(len(products), first.shape[1] * second.shape[1], -1)


def _inverses(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """Invert positive definite (S, R, R, N), and also return their log-determinants."""
    rank, logs = matrices.shape[1], 0.0
    identity = eye(rank, matrices)[..., None]
    both = tl.concatenate([matrices, identity + 0 * matrices], axis=2)
    for at in range(rank):  # Gauss-Jordan elimination
        pivot = both[:, at, at]
        row = both[:, at] / pivot[:, None]
        both = both - (both[:, :, at] - identity[at])[:, :, None] * row[:, None]
        logs = logs + tl.log(pivot)
    return both[:, :, rank:], logs


def _measure_sums(data: Statistics) -> tuple[Tensor, Tensor]:
    """Return each measure's F'K^-1 F and F'K^-1 x, over all subjects."""
    products = data.products.sum(0).reshape(len(data.cells), -1)
    return (data.measures @ data.grams).reshape(*products.shape, -1), products


def _change_by(means: Tensor, data: Statistics) -> Tensor:
    """Return what removing the mean curves adds to each x'K^-1 x, (S, J)."""
    grams, products = _measure_sums(data)
    images = (grams @ means[..., None])[..., 0]
    return (means * (images - 2 * products)).sum(-1)


def e_step(data: Statistics, solution: MixedSolution) -> Posterior:
    """Return the distribution of each subject's scores, given the data."""
    loadings, curves, means, root, log_variances = solution
    (S, R, J), N = loadings.shape, len(data.products)
    precisions = tl.exp(-log_variances)[:, None]
    weighted = loadings * precisions
    pairs = (row_pairs(loadings) * precisions) @ data.measures
    grams = _outer(curves, curves) @ data.grams.mT
    information = scattered_sums(pairs * grams, data.subjects, N)
    design = (weighted[..., None] * curves[:, :, None]).reshape(S, R, -1)
    of_means = (_outer(curves, means) @ data.grams.mT).reshape(S, R, J, -1)
    of_means = (weighted[..., None] * of_means * data.measures).sum(2)
    gradient = design @ data.products.mT - scattered_sums(of_means, data.subjects, N)
    # With a = root z, the prior of z is standard normal, even if Sigma is singular.
    change = _outer(root, root)
    inside = (change.mT @ information).reshape(S, R, R, N) + eye(R, root)[..., None]
    inverses, logs = _inverses(inside)
    covariances = change @ inverses.reshape(S, -1, N)
    scores = (covariances.reshape(S, R, R, N) * gradient[:, None]).sum(2)
    squares = data.squares + _change_by(means, data)[..., None] / N
    deviances = logs - (scores * gradient).sum(1) + (precisions @ squares)[:, 0]
    constants = (log_variances + log(2 * pi)) @ data.cells + data.log_determinants
    moments = covariances + row_pairs(scores)
    return Posterior(information, gradient, scores, moments, deviances + constants)


def curve_hessian(data: Statistics, solution: MixedSolution, moments: Tensor) -> Tensor:
    """Return that of the components' curves, without a penalty, (S, R, R, m, m)."""
    S, R, m = solution.curves.shape
    precisions = tl.exp(-solution.log_variances)[:, None]
    pairs = (row_pairs(solution.loadings) * precisions) @ data.measures
    sums = (pairs * take_last(moments, data.subjects)) @ data.grams
    return sums.reshape(S, R, R, m, m)


class MixedSweep(Sweep):
    """The EM iteration. ``of_curves`` (R, m) and ``of_means`` (J, m) are the penalties.

    Its loss is n exp(objective / n) for n cells, but for a constant factor. That is
    positive, and behaves as a residual sum of squares does. It belongs to the solution
    that the sweep was given, and so bounds that of the one returned.
    """

    def __init__(self, data: Statistics, of_curves: Tensor, of_means: Tensor) -> None:
        self.statistics, self.of_curves, self.of_means = data, of_curves, of_means
        self.total = HOST.put(data.counts.sum())

    def roughness(self, solution: MixedSolution) -> Tensor:
        """Return the penalty, (S,)."""
        of_curves = (self.of_curves * solution.curves**2).sum(-1) * solution.sizes()
        return of_curves.sum(-1) + (self.of_means * solution.means**2).sum(-1).sum(-1)

    def __call__(self, solution: MixedSolution, warm_start: None = None) -> Step:
        """Take an E-step, and then update each kind of parameter once."""
        data, (loadings, curves, means, _, log_variances) = self.statistics, solution
        (S, R, J), m = loadings.shape, curves.shape[-1]
        _, _, scores, moments, deviances = e_step(data, solution)
        objective = deviances.sum(-1) + self.roughness(solution)
        variances, identity = tl.exp(log_variances), eye(m, curves)
        # The sums over each measure's subjects of a_ir F'K^-1 x, and of a_ir F'K^-1 F.
        with_data = (scores @ data.products).reshape(S, R, J, m)
        flagged = kronecker_rows(take_last(scores, data.subjects), data.measures)
        with_grams = (flagged @ data.grams).reshape(S, R, J, m, m)

        def around(means: Tensor) -> Tensor:
            return with_data - (with_grams @ means[:, None, ..., None])[..., 0]

        # The components' curves, all at once.
        right = (around(means) * (loadings / variances[:, None])[..., None]).sum(2)
        hessian = curve_hessian(data, solution, moments).swapaxes(2, 3)
        penalty = (solution.sizes()[..., None] * self.of_curves).reshape(S, -1, 1)
        hessian = hessian.reshape(S, R * m, R * m)
        hessian = damped(hessian) + penalty * eye(R * m, curves)
        curves = solve(hessian, right.reshape(S, -1, 1)).reshape(S, R, m)

        # Each measure's loadings.
        grams = _outer(curves, curves) @ data.grams.mT
        grams = grams * take_last(moments, data.subjects)
        grams = (grams @ data.measures.mT).mT.reshape(S, J, R, R)
        rough = (self.of_curves * curves**2).sum(-1)
        rough = rough * diagonal(solution.covariances())
        ridges = variances[..., None] * rough[:, None]
        right = (around(means) * curves[:, :, None]).sum(-1).mT[..., None]
        columns = solve_gram(grams + ridges[..., None] * eye(R, curves), right)
        loadings = columns[..., 0].mT

        # Each measure's mean curve, and its variance.
        terms = loadings[..., None] * curves[:, :, None]
        hessian, right = _measure_sums(data)
        right = right - (with_grams @ terms[..., None])[..., 0].sum(1)
        penalty = (variances[..., None] * self.of_means)[..., None] * identity
        means = solve(damped(hessian) + penalty, right[..., None])[..., 0]
        products = (around(means) * terms).sum(-1).sum(1)
        squares = data.squares.sum(-1) + _change_by(means, data) - 2 * products
        squares = squares + (columns.mT @ grams @ columns)[..., 0, 0]
        log_variances = tl.log((squares / data.counts).clip(eps(curves) ** 0.6))

        solution = MixedSolution(loadings, curves, means, solution.root, log_variances)
        solution = self._with_best_prior(solution, scores, moments)
        per_cell = objective / self.total - 1 - log(2 * pi)
        loss = self.total * tl.exp(per_cell.clip(None, _WORST))
        return Step(solution, loss, 0 * loss)

    def _with_best_prior(
        self, solution: MixedSolution, scores: Tensor, moments: Tensor
    ) -> MixedSolution:
        """Update the mean and the covariances of the scores, and remove that mean."""
        loadings, curves, means, _, log_variances = solution
        (S, R, N), before = scores.shape, solution.covariances()
        terms = (loadings[..., None] * curves[:, :, None]).reshape(S, R, -1)
        pulled = before @ (terms * self.of_means.reshape(-1))
        sums = scores.sum(-1)[..., None]
        right = sums - pulled @ means.reshape(S, -1, 1)
        shift = solve(N * eye(R, sums) + pulled @ terms.mT, right)
        means = means + (shift.mT @ terms).reshape(means.shape)
        scatter = moments.sum(-1).reshape(S, R, R) + N * shift @ shift.mT
        scatter = scatter - shift @ sums.mT - sums @ shift.mT
        # With unit loadings and curves, Sigma solves N Sigma + Sigma D Sigma = scatter.
        loadings, lengths = unit_rows(loadings, solution.loadings)
        curves, others = unit_rows(curves, solution.curves)
        scales = (lengths * others)[..., None]
        half = symmetric_root(scales * scatter * scales.mT)
        rough = (self.of_curves * curves**2).sum(-1)[:, None]
        values, vectors = eigh((half * rough) @ half)
        shrunk = 2 / (N + tl.sqrt(N * N + 4 * abs(values)))
        root = symmetric_root((half @ vectors * shrunk[:, None]) @ (half @ vectors).mT)
        return MixedSolution(loadings, curves, means, root, log_variances)

    def cells(self) -> tuple[int, int]:
        """Return the size of the statistics and of one start's working arrays."""
        data, rank = self.statistics, len(self.of_curves)
        working = 4 * rank * (2 * rank + len(data.cells)) * len(data.grams)
        return prod(data.grams.shape) + prod(data.products.shape), working

    def cost(self) -> Cost:
        """Count the products with the series' Gram matrices."""
        (size, working), rank = self.cells(), len(self.of_curves)
        products = rank * (3 * rank + 2 * len(self.of_means)) * size
        return Cost(products + CELL * working, 300)
