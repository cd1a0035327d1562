"""Offset terms and mean curves, and the projection P that removes them.

Removing a term's means is an orthogonal projection, and these projections
commute. Their product P turns the loss, minimised over all offsets, into
``||P(X - M)||^2``.
"""

from collections.abc import Mapping, Sequence
from copy import copy
from functools import cache, reduce
from math import prod
from typing import Any, TypeAlias

import numpy as np
import tensorly as tl

from ..backend import Array, Node, Tensor, compiled, fetch, on_host
from ..backend.primitives import eps, sum_axes, tiny
from ..tenalg.curves import CurveBasis, roughness_image
from ..tenalg.linalg import damping, inner, mean_last
from ..tenalg.products import model_to_tensor
from .checks import is_sequence
from .labels import Labels

Term: TypeAlias = tuple[int, ...]
Terms: TypeAlias = tuple[Term, ...]
Projectors: TypeAlias = tuple[tuple[int, ...], ...]

WHOLE, CENTRED, MEAN = range(3)  # what a Kronecker projector does to a mode
_MOST_STEPS = 5000  # of conjugate gradients


class MeanCurves(Node):
    """Offsets that are splines along the modes that have one of the ``bases``.

    Their penalty is the roughness of the means of the whole fit: of the offsets and the
    model's own means together, over all cells. Offsets are lists of batches (S, ...)
    with all axes kept. They add to those that have been removed from the data.
    ``of_model`` has the bases of all modes along which the model is penalised.
    """

    def __init__(
        self,
        shape: Sequence[int],
        bases: Mapping[int, CurveBasis],
        of_model: Mapping[int, CurveBasis],
    ) -> None:
        self.shape = tuple(shape)
        self.bases = {mode - len(shape): each for mode, each in bases.items()}
        self.of_model = {mode - len(shape): each for mode, each in of_model.items()}
        self.is_penalised = any(each.roughness is not None for each in bases.values())
        self.removed: list[Tensor] = []  # their images under the penalty's matrix
        self.removed_value = np.zeros(())

    def after(self, offsets: Sequence[Array], terms: Sequence[tuple]) -> "MeanCurves":
        """Return these curves for data from which further offsets have been removed."""
        curves = copy(self)
        with on_host():
            curves.removed = self.removed + self._images(offsets)
            curves.removed_value = np.asarray(self.value(offsets, terms)[0])
        return curves

    def smoothed(self, means: Array) -> Array:
        """Return the best offsets of one term of complete data, on the host."""
        for axis, basis in self.bases.items():
            if means.shape[axis] > 1:
                means = basis.smoothed(means.swapaxes(axis, -1)).swapaxes(axis, -1)
        return means

    def _images(self, offsets: Sequence[Tensor]) -> list[Tensor]:
        return [roughness_image(self.bases, each) for each in offsets]

    def _summed(self, arrays: Sequence[Tensor], term: tuple) -> Tensor:
        """Sum all cells of some arrays over the modes outside a term."""
        outside = [mode for mode in range(len(self.shape)) if mode not in term]
        total = 0.0
        for array in arrays:
            repeats = prod(self.shape[m] / array.shape[m + 1] for m in outside)
            total = total + repeats * sum_axes(array, tuple(m + 1 for m in outside))
        return total

    def hessian(self, offsets: Sequence[Tensor], term: tuple) -> Tensor:
        """Multiply offsets by one term's rows of the penalty's matrix."""
        return self._summed(self._images(offsets), term)

    def gradient(self, offsets: Sequence[Tensor], term: tuple) -> Tensor:
        """Return half the gradient of the penalty in one term."""
        return self._summed(self._images(offsets) + self.removed, term)

    def value(self, offsets: Sequence[Tensor], terms: Sequence[tuple]) -> Tensor:
        """Return the penalty for each start."""
        images = self._images(offsets) + [2 * each for each in self.removed]
        pairs = zip(offsets, terms, strict=True)
        return sum(
            (inner(a, self._summed(images, t)) for a, t in pairs), self.removed_value
        )

    def pulls_on_model(
        self, means: Sequence[Tensor], offsets: Sequence[Tensor]
    ) -> list[Tensor]:
        """Return half the gradient of all roughness, less that of the whole model's."""
        pulls = [*self.removed]
        for mean, offset in zip(means, offsets, strict=True):
            own = roughness_image(self.bases, mean + offset)
            pulls.append(own - roughness_image(self.of_model, mean))
        return pulls


class TermRegression(Node):
    """The map from a term's sums over the observed cells to its offsets.

    Free offsets are the sums over the ``counts``. Each mean curve is
    Q' (Q N Q' + n diag(e))^-1 Q times its sums, with its counts in N, and n cells at
    each time. As for a factor, only the leading coefficients are solved for together.
    """

    def __init__(
        self, counts: Tensor, term: tuple = (), curves: MeanCurves | None = None
    ) -> None:
        self.counts, self.rows = counts, None
        given = curves.bases if curves else {}
        bases = {axis: b for axis, b in given.items() if axis + counts.ndim in term}
        self.axes = tuple(bases)
        if not (curves and bases):
            return
        self.rows = rows = reduce(np.kron, [each.leading for each in bases.values()])
        self.all_rows = [each.rows for each in bases.values()]
        own = np.moveaxis(fetch(counts), self.axes, range(-len(bases), 0))
        own = own.reshape(-1, rows.shape[1])
        penalties = reduce(np.multiply.outer, map(_stiffness, bases.values())) - 1
        penalties *= prod(curves.shape) / prod(counts.shape)
        leading = tuple(slice(len(each.leading)) for each in bases.values())
        grams = np.stack([(rows * each) @ rows.T for each in own])
        grams += np.diag(penalties[leading].ravel())
        self.inverses = np.linalg.pinv(grams, 100 * eps(counts), hermitian=True)
        self.ranks = np.einsum("cab,cba->c", self.inverses, grams)
        self.rest = None  # (curves, m, ...) the step of each other coefficient
        if penalties.size > len(rows):
            self.rest = 1 / (np.add.outer(own.max(1), penalties) + 1e-300)
            self.rest[:, *leading] = 0

    def is_determined(self) -> bool:
        """Tell whether the observed cells fix every offset."""
        if self.rows is None:
            return bool(self.counts.min() > 0)
        return bool(self.ranks.min() > len(self.rows) - 0.5)

    def solve(self, sums: Tensor) -> Tensor:
        """Return the offsets for sums with all axes, and any before those."""
        if self.rows is None:
            return sums / tl.where(self.counts > 0, self.counts, 1.0)
        axes = [axis + sums.ndim for axis in self.axes]
        order = [*(axis for axis in range(sums.ndim) if axis not in axes), *axes]
        moved = tl.transpose(sums, order)
        flat = moved.reshape(-1, len(self.inverses), 1, self.rows.shape[1])
        curves = (flat @ self.rows.mT @ self.inverses @ self.rows).reshape(moved.shape)
        if self.rest is not None:
            rest = moved.reshape(-1, len(self.inverses), *moved.shape[-len(axes) :])
            for rows in self.all_rows:  # each goes to the end, so the order returns
                rest = tl.moveaxis(rest, 2, rest.ndim - 1) @ rows.mT
            rest = rest * self.rest
            for rows in self.all_rows:
                rest = tl.moveaxis(rest, 2, rest.ndim - 1) @ rows
            curves = curves + rest.reshape(moved.shape)
        return tl.transpose(curves, [*map(order.index, range(sums.ndim))])


def _stiffness(basis: CurveBasis) -> Array:
    return np.ones(len(basis.rows)) if basis.roughness is None else 1 + basis.roughness


def term_shape(shape: Sequence[int], term: Term) -> list[int]:
    """Return the shape of an offset term with all axes kept."""
    return [size if mode in term else 1 for mode, size in enumerate(shape)]


def other_axes(order: int, modes: tuple[int, ...]) -> tuple[int, ...]:
    """Return the axes that are not in ``modes``."""
    return tuple(axis for axis in range(order) if axis not in modes)


def read_terms(offsets: Any, labels: Labels) -> Terms:
    """Check the ``offsets`` argument, and return each term as a sorted tuple."""
    if offsets is None:
        return ()
    if not is_sequence(offsets):
        raise TypeError(
            f"offsets must be a list of terms, such as [1] or [(1, 2)], but is "
            f"{offsets!r}."
        )
    terms = tuple(labels.modes(term, "offsets") for term in offsets)
    for position, term in enumerate(terms):
        if term in terms[:position]:
            raise ValueError(f"offsets repeats the term {term}. List each term once.")
    return terms


@cache
def kronecker_projectors(terms: Terms, order: int, mode: int = 0) -> Projectors:
    """Write P as a short sum of Kronecker products that are mutually orthogonal.

    Each one gives `WHOLE`, `CENTRED` or `MEAN` for every mode. A part of the
    data survives P when the modes in which it is centred lie inside no one term.
    """
    if not terms:
        return ((WHOLE,) * (order - mode),)
    if mode == order:
        return ()
    holding = tuple(term for term in terms if mode in term)
    centred = kronecker_projectors(holding, order, mode + 1)
    mean = kronecker_projectors(terms, order, mode + 1)
    if centred == mean:
        return tuple((WHOLE, *rest) for rest in mean)
    return (*((CENTRED, *rest) for rest in centred), *((MEAN, *rest) for rest in mean))


def count_offsets(terms: Terms, shape: Sequence[int]) -> int:
    """Return the dimension of the space that the terms span."""
    sizes = [(size, size - 1, 1) for size in shape]
    projectors = kronecker_projectors(terms, len(shape))
    ranks = (prod(sizes[m][part] for m, part in enumerate(p)) for p in projectors)
    return prod(shape) - sum(ranks)


def term_sums(tensor: Tensor, term: Term) -> Tensor:
    """Sum a batch of tensors over the modes outside a term, keeping their axes."""
    return sum_axes(tensor, tuple(a + 1 for a in other_axes(tensor.ndim - 1, term)))


def per_level(terms: Terms) -> Terms:
    """Return terms for a stack of arrays, each of which has offsets of its own."""
    return tuple((0, *(mode + 1 for mode in term)) for term in terms)


def term_means(tensor: Tensor, terms: Terms) -> list[Tensor]:
    """Return the offsets that a batch of complete tensors holds."""
    terms = per_level(terms)
    return centred_in_turn([_term_means(tensor, term) for term in terms], terms)


def model_means(model: Any, terms: Terms) -> list[Tensor]:
    """Return `term_means` of a batch of models, from the means of their factors."""
    means = []
    for term in terms:
        core, factors = model[0], list(model[1])
        for mode in other_axes(len(factors), term):
            if factors[mode] is None:
                core = sum_axes(core, (mode + 1,)) / core.shape[mode + 1]
            else:
                factors[mode] = mean_last(factors[mode])
        means.append(model_to_tensor(core, factors))
    return centred_in_turn(means, per_level(terms))


def _term_means(array: Tensor, term: Term) -> Tensor:
    sums = term_sums(array[None], term)[0]
    return sums * (prod(sums.shape) / prod(array.shape))


def centred_in_turn(means: Sequence[Tensor], terms: Terms) -> list[Tensor]:
    """Turn an array's means for each term into offsets, less the earlier ones."""
    offsets: list[Tensor] = []
    for mean, term in zip(means, terms, strict=True):
        offsets.append(mean - sum(_term_means(each, term) for each in offsets))
    return offsets


def regress_on_terms(data: Any, terms: Terms, sums: Any = None) -> list[Tensor]:
    """Return the least-squares offsets of the observed cells, centred in turn.

    ``sums`` for each term put other values in place of those of the data.
    With missing cells, conjugate gradients solve the normal equations, with each term's
    own regression as the preconditioner.
    """
    run, sums = data.placement.run, sums or data.all_sums(terms)
    if data.is_complete:
        return run(_from_sums, sums, data.size, terms)
    summed, alone = data.offset_sums(terms), data.term_regressions(terms)
    state = run(_first_step, sums, alone)
    for _ in range(_MOST_STEPS):
        if float(state[-1]) <= damping(sums[0]) ** 2 * data.total:
            break
        state = run(_next_step, state, summed(state[2]), alone)
    return run(centred_parts, state[0], terms)


@compiled
def _from_sums(sums: list[Tensor], size: int, terms: Terms) -> list[Tensor]:
    return centred_in_turn([each * (prod(each.shape) / size) for each in sums], terms)


@compiled
def centred_parts(parts: list[Tensor], terms: Terms) -> list[Tensor]:
    """Return offsets with the sum of some others, but centred in turn."""
    means = [sum(_term_means(part, term) for part in parts) for term in terms]
    return centred_in_turn(means, terms)


def _solved(sums: list[Tensor], alone: list[TermRegression]) -> list[Tensor]:
    return [each.solve(a) for a, each in zip(sums, alone, strict=True)]


def _dot(first: list[Tensor], second: list[Tensor]) -> Tensor:
    return sum((a * b).sum() for a, b in zip(first, second, strict=True))


def _added(first: list[Tensor], times: Tensor, second: list[Tensor]) -> list[Tensor]:
    return [a + times * b for a, b in zip(first, second, strict=True)]


def shared_terms(terms: Terms) -> Terms:
    """Return for each pair of terms the modes of either."""
    return tuple(tuple(sorted({*a, *b})) for a in terms for b in terms)


@compiled
def sums_from_counts(offsets: Any, shared: list[Tensor], terms: Terms) -> list[Tensor]:
    """Sum offsets over the observed cells, from the counts of the `shared_terms`."""
    tables = iter(shared)
    return [
        sum(term_sums((next(tables) * each)[None], term)[0] for each in offsets)
        for term in terms
    ]


@compiled
def _first_step(sums: list[Tensor], alone: list[TermRegression]) -> tuple[Any, ...]:
    counts = [each.counts for each in alone]
    # A level without data gets the grand mean, which every term can hold.
    mean = sums[0].sum() / counts[0].sum()
    rest = _added(sums, -mean, counts)
    direction = _solved(rest, alone)
    solution = [0 * each + mean / len(sums) for each in sums]
    return solution, rest, direction, _dot(rest, direction)


@compiled
def _next_step(state: Any, image: Any, alone: list[TermRegression]) -> tuple[Any, ...]:
    solution, rest, direction, size = state
    # Overlapping terms make the equations singular, and rounding inconsistent.
    own = [a.counts * b for a, b in zip(alone, direction, strict=True)]
    image = _added(image, 8 * eps(size), own)
    length = size / (_dot(direction, image) + tiny(size))
    rest = _added(rest, -length, image)
    steepest = _solved(rest, alone)
    left = _dot(rest, steepest)
    solution = _added(solution, length, direction)
    return solution, rest, _added(steepest, left / size, direction), left
