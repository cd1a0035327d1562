"""CP and Tucker3 with offset terms.

The model is equation (1) of Harshman & Lundy (1997). All other numbers refer to Kiers'
addendum to "Properties of and algorithms for fitting three-way component models with
offset terms". Its steps 1 to 3 are printed for mode A. Here each mode takes them in
turn, and then they minimise the loss over all parameters.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import tensorly as tl
from tensorly.cp_tensor import CPTensor
from tensorly.tucker_tensor import TuckerTensor

from . import _als as als
from ._als import Tensor

Offsets = dict[int, Tensor]


def split_offsets(tensor: Tensor, modes: Sequence[int]) -> tuple[Offsets, Tensor]:
    """Return the least-squares offsets, (29) and (33), and what they leave.

    The first takes the grand mean, so the others sum to zero as (30) asks.
    """
    offsets = {}
    for mode in modes:
        unfolded = tl.unfold(tensor, mode)
        offsets[mode] = tl.mean(unfolded, axis=1)
        unfolded = unfolded - tl.reshape(offsets[mode], (-1, 1))
        tensor = tl.fold(unfolded, mode, tl.shape(tensor))
    return offsets, tensor


def update_factor(
    tensor: Tensor, design: Tensor, mode: int, modes: Sequence[int]
) -> Tensor:
    """Minimise (26) or (30) over one factor, A = A^c + 1 a', and all offsets."""
    # Step 1: centring across this mode removes the other modes' offsets (27).
    unfolded = tl.unfold(tensor, mode)
    means = tl.reshape(tl.mean(unfolded, axis=0), (1, -1))
    # Step 2: regress the centred data for A^c. This mode's offset is an intercept.
    intercept = tl.reshape(tl.mean(design, axis=1), (-1, 1)) if mode in modes else 0
    centred_factor = als.regress(unfolded - means, design - intercept)
    # Step 3: regress the means for a', on the design less its offsets, (28) and (31).
    slab = [1 if at == mode else size for at, size in enumerate(tl.shape(tensor))]
    rows = [split_offsets(tl.reshape(row, slab), modes)[1] for row in design]
    return centred_factor + als.regress(means, tl.unfold(tl.stack(rows), 0))


def _fit(
    tensor: Tensor,
    rank: Any,
    modes: Sequence[int],
    mask: Tensor | None,
    n_iter_max: int,
    tol: float | None,
    verbose: bool,
    **start: Any,
) -> tuple[als.Model, Offsets, list[Tensor]]:
    if len(set(modes) & set(range(tl.ndim(tensor)))) < len(modes):
        raise ValueError(f"modes must list different modes of tensor, not {modes}.")
    tensor, mask = als.filled(tensor, mask)
    core, factors = als.initialize(split_offsets(tensor, modes)[1], rank, **start)
    progress = als.Progress(als.squares(tensor, mask), tol, verbose)
    for _ in range(n_iter_max):
        tensor_rest = split_offsets(tensor, modes)[1]
        for mode in range(len(factors)):
            design = als.design_matrix(core, factors, mode)
            factors[mode] = update_factor(tensor_rest, design, mode, modes)
        if core is not None:  # fit it to the data less the offsets
            residuals = als.residuals(tensor, core, factors)
            constants = residuals - split_offsets(residuals, modes)[1]
            factors = [tl.qr(factor)[0] for factor in factors]
            core = als.update_core(tensor - constants, factors)
        rest = split_offsets(als.residuals(tensor, core, factors), modes)[1]
        tensor = als.imputed(tensor, rest, mask)
        if progress.has_converged(als.squares(rest, mask)):
            break
    offsets = split_offsets(als.residuals(tensor, core, factors), modes)[0]
    return (core, factors), offsets, progress.errors()


def parafac_offsets(
    tensor: Tensor,
    rank: int,
    modes: Sequence[int],
    *,
    n_iter_max: int = 1000,
    tol: float | None = 1e-7,
    init: Any = "svd",
    random_state: Any = None,
    mask: Any = None,
    verbose: bool = False,
    return_errors: bool = False,
) -> Any:
    r"""Fit CP together with an offset for each level of some modes.

    .. math:: x_{ijk} \approx \sum_r a_{ir} b_{jr} c_{kr} + \mu_j + \nu_k

    Parameters
    ----------
    tensor : tensor of shape (I_0, ..., I_N-1)
    rank : int
    modes : list of int
        ``[1]`` is Kiers' E1, ``[1, 2]`` is E2, and ``[0, 1, 2]`` is extended PARAFAC.
    n_iter_max : int, default 1000
    tol : float, default 1e-7
        Stop once an iteration lowers the loss by less than this share. 0 never stops.
    init : "svd", "random" or CPTensor, default "svd"
    random_state : int or RandomState, optional
    mask : tensor of the same shape, optional
        1 where a cell is observed, and 0 where it is missing.
    verbose : bool, default False
        Print the error of each iteration.
    return_errors : bool, default False

    Returns
    -------
    CPTensor
    dict
        ``{mode: tensor of shape (I_mode,)}``. All but the first sum to zero.
    errors : list
        With ``return_errors``: the relative norm of each iteration's residuals.

    References
    ----------
    Kiers, H. A. L. Addendum to "Properties of and algorithms for fitting three-way
    component models with offset terms". University of Groningen.

    Examples
    --------
    >>> X = tl.reshape(tl.tensor([11.0, 12, 22, 24, 12, 14, 24, 28]), (2, 2, 2))
    >>> cp, offsets = parafac_offsets(X, 1, [1])
    >>> [round(float(each), 2) for each in offsets[1]]
    [10.0, 20.0]
    """
    start = {"init": init, "random_state": random_state, "has_core": False}
    loop = n_iter_max, tol, verbose
    model, offsets, errors = _fit(tensor, rank, modes, mask, *loop, **start)
    if return_errors:
        return CPTensor(model), offsets, errors
    return CPTensor(model), offsets


def tucker_offsets(
    tensor: Tensor,
    rank: int | Sequence[int],
    modes: Sequence[int],
    *,
    n_iter_max: int = 1000,
    tol: float | None = 1e-7,
    init: Any = "svd",
    random_state: Any = None,
    mask: Any = None,
    verbose: bool = False,
    return_errors: bool = False,
) -> Any:
    """Fit Tucker3 together with an offset for each level of some modes.

    Parameters
    ----------
    tensor, modes, n_iter_max, tol, random_state, mask, verbose, return_errors
        As for `parafac_offsets`.
    rank : int or list of N ints
    init : "svd", "random" or TuckerTensor, default "svd"

    Returns
    -------
    TuckerTensor
        With orthonormal factors.
    dict
        ``{mode: tensor of shape (I_mode,)}``. All but the first sum to zero.
    errors : list
        With ``return_errors``: the relative norm of each iteration's residuals.

    References
    ----------
    Kiers, H. A. L. Addendum to "Properties of and algorithms for fitting three-way
    component models with offset terms". University of Groningen.

    Examples
    --------
    >>> X = tl.reshape(tl.tensor([11.0, 12, 22, 24, 12, 14, 24, 28]), (2, 2, 2))
    >>> tucker, offsets = tucker_offsets(X, [1, 1, 1], [1])
    >>> [round(float(each), 2) for each in offsets[1]]
    [10.0, 20.0]
    """
    start = {"init": init, "random_state": random_state, "has_core": True}
    loop = n_iter_max, tol, verbose
    model, offsets, errors = _fit(tensor, rank, modes, mask, *loop, **start)
    if return_errors:
        return TuckerTensor(model), offsets, errors
    return TuckerTensor(model), offsets


@dataclass
class CPOffsets(als.Estimator):
    """`parafac_offsets` as a class, with the same arguments."""

    rank: int
    modes: Sequence[int]

    def fit_transform(self, tensor: Tensor) -> CPTensor:
        """Set ``decomposition_``, ``offsets_`` and ``errors_``. Return the first."""
        found = parafac_offsets(tensor, **self._arguments())
        self.decomposition_, self.offsets_, self.errors_ = found
        return self.decomposition_


@dataclass
class TuckerOffsets(als.Estimator):
    """`tucker_offsets` as a class, with the same arguments."""

    rank: int | Sequence[int]
    modes: Sequence[int]

    def fit_transform(self, tensor: Tensor) -> TuckerTensor:
        """Set ``decomposition_``, ``offsets_`` and ``errors_``. Return the first."""
        found = tucker_offsets(tensor, **self._arguments())
        self.decomposition_, self.offsets_, self.errors_ = found
        return self.decomposition_
