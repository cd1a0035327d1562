"""The plain ALS steps of CP and Tucker3 (Timmerman 2001, sections 2.3 and 2.4).

Both models are a core and a list of factors. CP has None for its superidentity core.
"""

from dataclasses import dataclass, fields
from typing import Any, TypeAlias

import tensorly as tl
from tensorly.decomposition._base_decomposition import DecompositionMixin
from tensorly.tenalg import khatri_rao, mode_dot, multi_mode_dot

Tensor: TypeAlias = Any
Model: TypeAlias = tuple[Tensor | None, list[Tensor]]


def as_float(tensor: Tensor) -> Tensor:
    """Give integers the backend's default precision. Floats keep their own."""
    return 1.0 * tensor


def filled(tensor: Tensor, mask: Tensor | None) -> tuple[Tensor, Tensor | None]:
    """Return floats with their mean in any missing cells, and the mask as floats."""
    tensor = as_float(tensor)
    if mask is None:
        return tensor, None
    mask = tl.tensor(mask, **tl.context(tensor))
    if tl.shape(mask) != tl.shape(tensor) or not tl.max(mask) > 0:
        raise ValueError("mask must have the shape of the data, and an observed cell.")
    tensor = tl.where(mask > 0, tensor, 0 * mask)
    return tensor + (1 - mask) * tl.sum(tensor) / tl.sum(mask), mask


def imputed(tensor: Tensor, residuals: Tensor, mask: Tensor | None) -> Tensor:
    """Put the model in the missing cells, which is the E step of EM (Kiers 1997)."""
    return tensor if mask is None else tensor - (1 - mask) * residuals


def squares(tensor: Tensor, mask: Tensor | None) -> Tensor:
    """Return the sum of squares of the observed cells."""
    return tl.sum(tensor**2 if mask is None else mask * tensor**2)


def pseudoinverse(matrix: Tensor) -> Tensor:
    """Return the Moore-Penrose inverse, by a complete orthogonal decomposition.

    ``tl.lstsq`` does not run on a GPU, and singular vectors have no gradient where
    their values are equal. So the SVD only tells the rank.
    """
    (n_rows, n_columns), context = tl.shape(matrix), tl.context(matrix)
    q, r = tl.qr(matrix)
    values = tl.svd(r, full_matrices=False)[1]
    rounding = 4 * (n_rows + n_columns) ** 0.5 * tl.eps(matrix.dtype) * values[0]
    if n_rows >= n_columns and values[-1] > rounding:
        return tl.solve(r, tl.transpose(q))
    if not values[0] > 0:
        return 0 * tl.transpose(matrix)
    # As many random mixtures of the columns as the rank is have the columns' span.
    rank = int(tl.sum(tl.where(values > rounding, tl.sign(values), 0 * values)))
    mixtures = tl.check_random_state(0).standard_normal((n_columns, rank))
    left = tl.qr(tl.dot(matrix, tl.tensor(mixtures, **context)))[0]
    right, triangle = tl.qr(tl.dot(tl.transpose(matrix), left))
    return tl.dot(right, tl.solve(tl.transpose(triangle), tl.transpose(left)))


def regress(targets: Tensor, design: Tensor) -> Tensor:
    """Return the W of least norm that minimises ``||targets - W design||``."""
    return tl.dot(targets, tl.transpose(pseudoinverse(tl.transpose(design))))


def design_matrix(core: Tensor | None, factors: list[Tensor], mode: int) -> Tensor:
    """Return Z in ``unfold(X, mode) = factors[mode] Z``: equations (2.5) and (2.7)."""
    if core is None:
        return tl.transpose(khatri_rao(factors, skip_matrix=mode))
    return tl.unfold(multi_mode_dot(core, factors, skip=mode), mode)


def residuals(tensor: Tensor, core: Tensor | None, factors: list[Tensor]) -> Tensor:
    """Return the tensor minus the model."""
    model = tl.dot(factors[0], design_matrix(core, factors, 0))
    return tensor - tl.fold(model, 0, tl.shape(tensor))


def update_core(tensor: Tensor, factors: list[Tensor]) -> Tensor:
    """Return the least-squares core: the tensor times each factor's pseudoinverse."""
    for mode, factor in enumerate(factors):
        tensor = mode_dot(tensor, pseudoinverse(factor), mode)
    return tensor


def leading_vectors(matrix: Tensor, count: int) -> Tensor:
    """Return at most ``count`` leading left singular vectors."""
    return tl.svd(matrix, full_matrices=count > tl.shape(matrix)[1])[0][:, :count]


def initialize(
    tensor: Tensor, rank: Any, init: Any, random_state: Any, *, has_core: bool
) -> Model:
    """Return the start that ``init`` asks for. "svd" is Tucker's method I."""
    shape, context = tl.shape(tensor), tl.context(tensor)
    if not tl.all(tl.abs(tensor) < float("inf")):
        raise ValueError("tensor must be finite. Mark missing cells in mask.")
    ranks = list(rank) if has_core and hasattr(rank, "__len__") else [rank] * len(shape)
    sizes = list(zip(shape, ranks, strict=False))
    too_high = has_core and any(r > size for size, r in sizes)
    if len(ranks) != len(shape) or min(ranks) < 1 or too_high:
        raise ValueError(f"A tensor of shape {shape} cannot have the rank {rank}.")
    if not isinstance(init, str):
        core, (first, *others) = init
        if [tl.shape(factor) for factor in (first, *others)] != sizes:
            raise ValueError(f"The factors of init must have the shapes {sizes}.")
        if has_core or core is None:
            return core, [first, *others]
        return None, [first * tl.reshape(core, (1, -1)), *others]
    if init not in ("svd", "random"):
        raise ValueError(f'init must be "svd", "random" or a solution, not {init!r}.')
    rng = tl.check_random_state(random_state)
    factors = [tl.tensor(rng.standard_normal(size), **context) for size in sizes]
    for mode, count in enumerate(ranks if init == "svd" else []):
        vectors = leading_vectors(tl.unfold(tensor, mode), count)
        factors[mode] = tl.concatenate([vectors, factors[mode]], axis=1)[:, :count]
    return update_core(tensor, factors) if has_core else None, factors


@dataclass
class Progress:
    """The losses of a fit to data with a ``total`` sum of squares."""

    total: Tensor
    tol: float | None
    verbose: bool

    def __post_init__(self) -> None:
        self.losses: list[Tensor] = []

    def has_converged(self, loss: Tensor) -> bool:
        """Note a loss, and tell whether it fell by a share below ``tol``."""
        self.losses.append(loss)
        if self.verbose:
            error = float(tl.to_numpy(self.errors()[-1]))
            print(f"iteration {len(self.losses)}, reconstruction error: {error:.6g}")
        if not self.tol or len(self.losses) < 2:
            return False
        return bool(self.losses[-2] - loss <= self.tol * self.losses[-2])

    def errors(self) -> list[Tensor]:
        """Return the norm of the residuals over that of the data, by iteration."""
        return [tl.sqrt(loss / self.total) for loss in self.losses]


@dataclass(kw_only=True)
class Estimator(DecompositionMixin):
    """The options of the loop, which every class passes on to its function."""

    n_iter_max: int = 1000
    tol: float | None = 1e-7
    init: Any = "svd"
    random_state: Any = None
    mask: Any = None
    verbose: bool = False

    def _arguments(self) -> dict[str, Any]:
        given = {field.name: getattr(self, field.name) for field in fields(self)}
        return given | {"return_errors": True}
