"""The number of free parameters of a model.

For an array, it is the dimension of the offsets plus the rank of the Jacobian of PM at
a random point. A row of that Jacobian is the gradient of PM along a random outer
product, which is cheap. Beyond a small size each further level adds the same number, so
only small modes are ever formed. CP that is sure to be unique is counted by formula.

A set's model of rank m is an orthonormal basis of m columns times a root of its
cross-products. The bases are counted by formula, and the cross-products by the
rank of their Jacobian at a random point.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from math import prod
from typing import cast

import numpy as np

from ..backend import Array
from ..constraints import Constraint, Fixed, Orthogonal, Sparse, Spline
from ..data.offsets import CENTRED, MEAN, Terms, count_offsets, kronecker_projectors


def numerical_rank(matrix: Array) -> int:
    """Return the number of singular values that are clear of rounding."""
    values = np.linalg.svd(matrix, compute_uv=False)
    return int((values > 1e-10 * max(values[0], 1.0)).sum())


def extended(
    count: Callable[[Sequence[int]], int], sizes: Sequence[int], enough: Sequence[int]
) -> int:
    """Evaluate a count that is affine in each size from ``enough`` on."""
    for mode, (size, small) in enumerate(zip(sizes, enough, strict=True)):
        if size > small + 1:
            low, high = (
                extended(count, [*sizes[:mode], at, *sizes[mode + 1 :]], enough)
                for at in (small, small + 1)
            )
            return low + (high - low) * (size - small)
    return count(sizes)


def count_parameters(
    shape: Sequence[int],
    ranks: Sequence[int | None],
    entries: Array | None,
    constraints: Mapping[int, Constraint],
    terms: Terms,
) -> int:
    """Count for a core whose free ``entries`` are (order, n), or None if all are."""
    zeros = 0
    for mode, each in constraints.items():
        if isinstance(each, Sparse):
            # Some zeros only use up a rotation, or a mean that the offsets can hold.
            rank, others = ranks[mode] or 0, {*range(len(shape))} - {mode}
            free = (rank - 1) * (entries is None) + any(others <= {*t} for t in terms)
            zeros += rank * max(0, shape[mode] - each.n_nonzero - free)
    return _count_dense(shape, ranks, entries, constraints, terms) - zeros


def _count_dense(
    shape: Sequence[int],
    ranks: Sequence[int | None],
    entries: Array | None,
    constraints: Mapping[int, Constraint],
    terms: Terms,
) -> int:
    sizes = list(shape)
    for mode, each in constraints.items():
        if isinstance(each, Spline):
            sizes[mode] = each.n_coefficients()
    fixed = {m: _few_levels(c) for m, c in constraints.items() if isinstance(c, Fixed)}
    spare = 0  # the free entries of the levels that a pattern has lost there
    for mode, matrix in fixed.items():
        spare += cast(Fixed, constraints[mode]).n_free - int(np.isnan(matrix).sum())
        sizes[mode] = len(matrix)
    widths = [min(rank or size, size) for rank, size in zip(ranks, sizes, strict=True)]
    if entries is None and not terms and not fixed:
        pairs = zip(sizes, widths, strict=True)
        return prod(widths) + sum(width * (size - width) for size, width in pairs)
    orthogonal = [m for m, c in constraints.items() if isinstance(c, Orthogonal)]
    held = orthogonal if entries is not None else []
    counter = _Counter(ranks, entries, fixed, held, terms)
    reduced = prod(rank or 1 for rank in ranks)
    enough = [
        size if mode in fixed else (ranks[mode] or reduced) + 2
        for mode, size in enumerate(sizes)
    ]
    smooth = {m for m, c in constraints.items() if isinstance(c, Spline) and c.offsets}
    levels = [sizes[m] if m in smooth else size for m, size in enumerate(shape)]
    if not (fixed or held) and _is_unique_cp(sizes, ranks, entries):
        # A factor loses its means to offsets that vary over all other modes.
        modes = {*range(len(sizes))}
        lost = sum(any(modes - {mode} <= {*t} for t in terms) for mode in modes)
        own = cast(int, ranks[0]) * (sum(sizes) - lost - len(sizes) + 1)
        return count_offsets(terms, levels) + own
    return count_offsets(terms, levels) + spare + extended(counter.rank, sizes, enough)


def _is_unique_cp(
    sizes: Sequence[int], ranks: Sequence[int | None], entries: Array | None
) -> bool:
    """Tell whether a model is CP and meets Kruskal's condition, centred or not."""
    if entries is None or {*ranks} != {entries.shape[1]}:
        return False
    rank = entries.shape[1]
    k_ranks = [min(size - 1, rank) for size in sizes]
    is_cp = (entries == np.arange(rank)).all() and min(k_ranks) > 0
    return bool(is_cp and sum(k_ranks) >= 2 * rank + len(sizes) - 1)


def _few_levels(fixed: Fixed) -> Array:
    """Return the matrix with unit columns, and a few of its wholly free levels."""
    matrix = fixed.matrix / fixed.lengths()
    is_free = np.isnan(matrix).all(1)
    return matrix[~is_free | (is_free.cumsum() <= matrix.shape[1] + 2)]


@dataclass
class _Counter:
    ranks: Sequence[int | None]
    entries: Array | None
    fixed: Mapping[int, Array]  # with NaN in free entries
    orthogonal: list[int]
    terms: Terms

    def rank(self, sizes: Sequence[int]) -> int:
        """Return the rank of the Jacobian for modes of the given sizes."""
        rng = np.random.default_rng(0)
        factors = [self._factor(mode, size, rng) for mode, size in enumerate(sizes)]
        entries = self.entries
        if entries is None:
            entries = np.indices([f.shape[1] for f in factors]).reshape(len(sizes), -1)
        n_entries = entries.shape[1]
        core = rng.uniform(1, 2, n_entries) * rng.choice([-1, 1], n_entries)
        free = {
            mode: np.isnan(self.fixed.get(mode, np.nan * factors[mode]))
            for mode, rank in enumerate(self.ranks)
            if rank
        }
        free = {mode: flags for mode, flags in free.items() if flags.any()}
        n_probes = len(core) + sum(flags.sum() for flags in free.values()) + 5
        rows = []
        for projector in kronecker_projectors(self.terms, len(sizes)):
            modes = zip(sizes, projector, strict=True)
            probes = [_probes(n_probes, size, part, rng) for size, part in modes]
            triples = zip(probes, factors, entries, strict=True)
            scores = [(probe @ factor)[:, used] for probe, factor, used in triples]
            columns = [np.prod(scores, axis=0)]
            for mode, flags in free.items():
                others = core * np.prod(scores[:mode] + scores[mode + 1 :], axis=0)
                pull = others @ np.eye(factors[mode].shape[1])[entries[mode]]
                gradient = probes[mode][:, :, None] * pull[:, None]
                if mode in self.orthogonal:
                    gradient = _keeping_orthogonality(gradient, factors[mode])
                columns.append(gradient[:, flags])
            rows.append(np.hstack(columns))
        return numerical_rank(np.vstack(rows))

    def _factor(self, mode: int, size: int, rng: np.random.Generator) -> Array:
        if (matrix := self.fixed.get(mode)) is not None:
            drawn = rng.standard_normal(matrix.shape) / size**0.5
            return np.where(np.isnan(matrix), drawn, matrix)
        if (rank := self.ranks[mode]) is None:
            return np.eye(size)
        factor = rng.standard_normal((size, rank))
        orthogonal = mode in self.orthogonal
        return np.linalg.qr(factor)[0] if orthogonal else factor / size**0.5


def _probes(count: int, size: int, part: int, rng: np.random.Generator) -> Array:
    probes = rng.standard_normal((count, size))
    means = probes.mean(1, keepdims=True)
    if part == MEAN:
        return means * np.full(size, size**0.5)
    return probes - means if part == CENTRED else probes


def _keeping_orthogonality(gradient: Array, factor: Array) -> Array:
    """Project on the changes of orthonormal columns that keep them orthogonal."""
    inside = factor.T @ gradient
    symmetric = (inside + inside.mT) / 2 * (1 - np.eye(factor.shape[1]))
    return gradient - factor @ symmetric


def count_sca_parameters(
    mask: Array | None,
    fixed_weights: bool,
    rank: int,
    width: int,
    n_sets: int,
    rows: Array | None,
) -> int:
    """Count for a core with the free entries ``mask`` (R, P, Q), or None for SCA-P.

    ``rows`` gives the dimension of each set's columns, or None for covariances.
    """
    if mask is None:
        if rows is not None:
            return rank * (int(rows.sum()) + width - rank)
        return rank * (width - rank) + n_sets * rank * (rank + 1) // 2
    generic = np.random.default_rng(0).normal(size=mask.shape) * mask
    R = numerical_rank(generic.sum(0))
    span = numerical_rank(generic.reshape(-1, rank))
    structure_rank = partial(_structure_rank, mask, fixed_weights)
    enough = int(mask.sum()) + rank * rank
    count = span * (width - rank) + extended(structure_rank, [n_sets], [enough])
    if rows is None:
        return count
    return count + int((rows * R - R * (R + 1) // 2).sum())


def count_held(constraint: Constraint, shape: Sequence[int], rotatable: bool) -> int:
    """Return how many parameters a constraint takes from a matrix."""
    size, rank = shape
    if isinstance(constraint, Spline):
        return rank * (size - constraint.n_coefficients())
    if isinstance(constraint, Sparse):  # some zeros only use up a rotation
        return rank * max(0, size - constraint.n_nonzero - rotatable * (rank - 1))
    orthogonal = isinstance(constraint, Orthogonal) and not rotatable
    return rank * (rank - 1) // 2 if orthogonal else 0


def _structure_rank(mask: Array, fixed_weights: bool, sizes: Sequence[int]) -> int:
    """Return the rank of the map from (G, B, C) to the B M_k' M_k B', with J = Q."""
    rng, (R, _, rank) = np.random.default_rng(0), mask.shape
    core = rng.normal(size=mask.shape) * mask
    weights = rng.normal(size=(sizes[0], R))
    core_slices = np.tensordot(weights, core, 1)
    columns = []
    for _ in range(mask.sum() + rank * rank + weights.size + 5):  # random directions
        change = np.tensordot(weights, rng.normal(size=mask.shape) * mask, 1)
        change += core_slices @ rng.normal(size=(rank, rank))
        if not fixed_weights:
            change += np.tensordot(rng.normal(size=weights.shape), core, 1)
        product = core_slices.mT @ change
        columns.append((product + product.mT)[:, *np.triu_indices(rank)].ravel())
    return numerical_rank(np.array(columns))
