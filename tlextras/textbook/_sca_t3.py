"""SCA-T3, as in section 3.1 of Stegeman (2017).

"Simultaneous component analysis by means of Tucker3", *Psychometrika*. Within the loop
the scores and the weights are the paper's matrices with a tilde, which are orthonormal.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import tensorly as tl
from tensorly.tenalg import mode_dot, multi_mode_dot

from . import _als as als
from ._als import Tensor

Solution = tuple[list[Tensor], Tensor, Tensor, Tensor]


def update_scores(
    slices: Sequence[Tensor], loadings: Tensor, weights: Tensor, core: Tensor
) -> list[Tensor]:
    """Step 1: A_k = P_k Q_k', from the SVD of X_k B (sum_r c_kr G_r)'.

    The paper prints no transpose, which is needed for P other than Q.
    """
    core_slices, scores = mode_dot(core, weights, 2), []
    for k, x in enumerate(slices):
        target = tl.dot(tl.dot(x, loadings), tl.transpose(core_slices[:, :, k]))
        left, _, right = tl.svd(target, full_matrices=False)
        scores.append(tl.dot(left, right))
    return scores


def project(slices: Sequence[Tensor], scores: Sequence[Tensor]) -> Tensor:
    """Return the P x J x K array with the slices A_k' X_k."""
    pairs = zip(scores, slices, strict=True)
    return tl.stack([tl.dot(tl.transpose(a), x) for a, x in pairs], axis=2)


def update_core(projected: Tensor, loadings: Tensor, weights: Tensor) -> Tensor:
    """Solve the regression (4) of section 2.1, whose predictors are orthonormal."""
    return multi_mode_dot(projected, [loadings, weights], [1, 2], transpose=True)


def update_tucker2(projected: Tensor, weights: Tensor, rank: int) -> list[Tensor]:
    """Step 2: one iteration of Tucker2 ALS (Kroonenberg & De Leeuw 1980): B, C, G."""
    partial = mode_dot(projected, tl.transpose(weights), 2)
    loadings = als.leading_vectors(tl.unfold(partial, 1), rank)
    partial = mode_dot(projected, tl.transpose(loadings), 1)
    weights = als.leading_vectors(tl.unfold(partial, 2), tl.shape(weights)[1])
    return [loadings, weights, update_core(projected, loadings, weights)]


def _initialize(
    slices: Sequence[Tensor], rank: Sequence[int], init: str, random_state: Any
) -> Solution:
    """Return the paper's rational or random starting values."""
    (p, q, r), rng = rank, tl.check_random_state(random_state)
    if init not in ("svd", "random"):
        raise ValueError(f'init must be "svd", "random" or a solution, not {init!r}.')

    def basis(matrix: Tensor, count: int) -> Tensor:
        if init == "svd":
            return als.leading_vectors(matrix, count)
        draws = rng.standard_normal((tl.shape(matrix)[0], count))
        return tl.qr(tl.tensor(draws, **tl.context(matrix)))[0]

    projected = project(slices, scores := [basis(x, p) for x in slices])
    b, c = basis(tl.unfold(projected, 1), q), basis(tl.unfold(projected, 2), r)
    return scores, b, c, update_core(projected, b, c)


def sca_t3(
    slices: Sequence[Tensor],
    rank: Sequence[int],
    *,
    n_iter_max: int = 1000,
    tol: float | None = 1e-7,
    init: Any = "svd",
    random_state: Any = None,
    mask: Any = None,
    verbose: bool = False,
    return_errors: bool = False,
) -> Any:
    r"""Fit SCA-T3 to sets with the same columns. It does not centre them.

    .. math:: \min \sum_k \| X_k - A_k (\sum_r c_{kr} G_r) B' \|^2,
              \quad A_k' A_k = N_k I

    Parameters
    ----------
    slices : list of K tensors of shape (N_k, J)
    rank : (P, Q, R)
    n_iter_max : int, default 1000
    tol : float, default 1e-7
        Stop once an iteration lowers the loss by less than this share. 0 never stops.
    init : "svd", "random", or the four results of a call, default "svd"
    random_state : int or RandomState, optional
    mask : list of K tensors of the same shapes, optional
        1 where a cell is observed, and 0 where it is missing.
    verbose : bool, default False
        Print the error of each iteration.
    return_errors : bool, default False

    Returns
    -------
    scores : list of K tensors of shape (N_k, P)
    loadings : tensor of shape (J, Q)
    set_weights : tensor of shape (K, R)
    core : tensor of shape (P, Q, R)
    errors : list
        With ``return_errors``, the four are one tuple, and these follow: the relative
        norm of each iteration's residuals.

    References
    ----------
    Stegeman, A. (2017). Simultaneous component analysis by means of Tucker3.
    *Psychometrika*. https://doi.org/10.1007/s11336-017-9568-7

    Examples
    --------
    >>> slices = [tl.tensor([[3.0, 4], [-3, -4]]), tl.tensor([[6.0, 8]])]
    >>> scores, loadings, set_weights, core = sca_t3(slices, (1, 1, 1))
    >>> [round(abs(float(each)), 2) for each in loadings[:, 0]]
    [0.6, 0.8]
    """
    masks = [None] * len(slices) if mask is None else mask
    slices, masks = zip(
        *(als.filled(*each) for each in zip(slices, masks, strict=True)), strict=True
    )
    n_rows, widths = zip(*map(tl.shape, slices), strict=True)
    total = sum(map(als.squares, slices, masks))
    most = min(n_rows), widths[0], len(n_rows)
    if len(set(widths)) > 1 or not total < float("inf"):
        raise ValueError("slices must be finite matrices with the same columns.")
    if len(rank) != 3 or not all(1 <= a <= b for a, b in zip(rank, most, strict=True)):
        raise ValueError(f"rank must be (P, Q, R), at most {most}, but is {rank}.")
    sizes = tl.sqrt(tl.tensor([[n] for n in n_rows], **tl.context(slices[0])))
    if isinstance(init, str):
        scores, loadings, weights, core = _initialize(slices, rank, init, random_state)
    else:
        scores, loadings, weights, core = init
        if tl.shape(core) != tuple(rank):
            raise ValueError(f"The core of init must have the shape {tuple(rank)}.")
        scores = [a / n**0.5 for a, n in zip(scores, n_rows, strict=True)]
        weights, triangle = tl.qr(weights * sizes)
        core = mode_dot(core, triangle, 2)
    progress = als.Progress(total, tol, verbose)
    for _ in range(n_iter_max):
        scores = update_scores(slices, loadings, weights, core)
        projected = project(slices, scores)
        loadings, weights, core = update_tucker2(projected, weights, rank[1])
        # With orthonormal A_k, B and C, the model's sum of squares is the core's.
        loss = tl.abs(total - tl.sum(core**2))
        if mask is not None:
            models = sca_t3_to_slices((scores, loadings, weights, core))
            residuals = [x - model for x, model in zip(slices, models, strict=True)]
            slices = [*map(als.imputed, slices, residuals, masks)]
            loss = sum(map(als.squares, residuals, masks))
        if progress.has_converged(loss):
            break
    # Rescale, so that A_k' A_k = N_k I.
    scores = [a * n**0.5 for a, n in zip(scores, n_rows, strict=True)]
    solution = scores, loadings, weights / sizes, core
    return (solution, progress.errors()) if return_errors else solution


def sca_t3_to_slices(solution: Solution) -> list[Tensor]:
    """Return the model of each set, from what `sca_t3` returns.

    Parameters
    ----------
    solution : tuple
        The scores, the loadings, the set weights and the core.

    Returns
    -------
    list of K tensors of shape (N_k, J)

    Examples
    --------
    >>> slices = [tl.tensor([[3.0, 4], [-3, -4]]), tl.tensor([[6.0, 8]])]
    >>> [round(float(x), 2) for x in sca_t3_to_slices(sca_t3(slices, (1, 1, 1)))[1][0]]
    [6.0, 8.0]
    """
    scores, loadings, weights, core = solution
    patterns = multi_mode_dot(core, [loadings, weights], [1, 2])
    return [tl.dot(a, patterns[:, :, k]) for k, a in enumerate(scores)]


@dataclass
class SCAT3(als.Estimator):
    """`sca_t3` as a class, with the same arguments."""

    rank: Sequence[int]

    def fit_transform(self, slices: Sequence[Tensor]) -> Solution:
        """Set ``decomposition_`` and ``errors_``, and return the former."""
        self.decomposition_, self.errors_ = sca_t3(slices, **self._arguments())
        return self.decomposition_
