"""Exchange a component of the best solution for the largest one of its residuals.

All starts can miss the same component. If it is weak, they rather split a strong one in
two, or fit noise. If it lies in a few cells, their common compression may have lost it.
Either way the best solution M has a component to spare, and the residuals hold a larger
one. So the new start is

    the best approximation of M with one component fewer
    + the best approximation of the residuals of rank one.

Its loss is about that of M, plus what the first part loses, less what the second gains.
The first part needs no data, so it costs little to see that a fit has nothing to spare.
Sums of squares here are over all cells, observed or not.
"""

from dataclasses import replace
from functools import reduce
from math import inf, prod
from typing import NamedTuple

import numpy as np

from ..backend import HOST, Array, on_host, with_batch, without_batch
from ..data.dense import Dense, model_values
from ..data.limits import is_small
from ..data.offsets import Terms
from ..solver import Options, Run, run_als
from ..tenalg.products import host_mode_product, host_unfold
from ..updates.model import Model, Parameters
from ..updates.sweeps import TensorSweep
from .compression import CompressedTensor, basis_for
from .starts import oriented_component
from .strategy import is_tiny

_MOST_STEPS, _SETTLED = 12, 1.02  # and the growth of the gain in one that ends them
Places = dict[int, int]  # one component in each of some modes

_CANDIDATES = 4  # components of CP that are left out in turn
_SWEEPS = 200  # at most, of a model with fewer components
_DEEPEST = 3  # exchanges within exchanges, of which a high rank would take very many
_SEEN = 0.25  # of what would be observed of a component if the gaps were at random
_REDUNDANT = 0.1  # of the gain that is in sight


class Component(NamedTuple):
    """An array of rank one: a weight times the outer product of unit vectors."""

    weight: float
    vectors: list[Array]


def largest_component(source: CompressedTensor, solution: Parameters) -> Component:
    """Fit rank one to the residuals, with vectors for the levels of the data.

    The weight is that over all cells, if the gaps are at random.
    """
    data, inside = source.data, source.compress(solution, every=True)
    offsets = data.best_offsets(inside, source.original.terms)
    residuals, bases = data.compressed_residuals(inside, offsets)
    found = (_power_method(residuals, start) for start in _starts(residuals))
    weight, vectors = max(found, key=lambda component: component.weight)
    for each in (bases, source.bases):
        pairs = zip(vectors, each, strict=True)
        vectors = [vector if rows is None else vector @ rows for vector, rows in pairs]
    # Zeros in the gaps shrink the weight by the observed share.
    share = data.observed_share(0).mean()
    return Component(weight / (share if residuals.is_complete else share**0.5), vectors)


def may_hold(data: Dense, solution: Parameters, terms: Terms, squares: float) -> bool:
    """Tell whether the residuals may hold a component with so large a sum of squares.

    None exceeds the largest squared singular value of an unfolding. That bound is only
    cheaper than the search for a small complete array.
    """
    if not is_tiny(data):
        return True
    residuals = data.minus(solution, data.best_offsets(solution, terms)).to(HOST).values
    mode = int(np.argmin([abs(n - data.size**0.5) for n in data.shape]))
    return bool(np.linalg.norm(host_unfold(residuals, mode), 2) ** 2 > squares)


def _starts(residuals: Dense) -> list[list[Array]]:
    """Return the leading singular vectors, or else constants and the fullest levels."""
    shape = residuals.shape
    if residuals.has_dominant_slabs:
        squares = [residuals.level_squares(mode) for mode in range(len(shape))]
        fullest = [1e-6 + (each == each.max()) for each in squares]
        return [[np.ones(size) for size in shape], fullest]
    vectors = {}
    for mode in sorted(range(len(shape)), key=shape.__getitem__):
        rows = residuals.leading_rows(mode, 1)
        vectors[mode], residuals = rows[0], residuals.contract(rows, mode)
    return [[vectors[mode] for mode in range(len(shape))]]


def _power_method(residuals: Dense, start: list[Array]) -> Component:
    """Take ALS steps of rank one, which is the higher-order power method.

    The weight is the root of the sum of squares that the component explains.
    """
    rows, weight = [each[None] / np.linalg.norm(each) for each in start], 0.0
    for _ in range(_MOST_STEPS):
        before = weight
        for mode in range(len(rows)):
            image = residuals.right_hand_side((np.ones(1), tuple(rows)), mode)
            best = image
            if not residuals.is_complete:  # each level regresses on its own cells
                squares = np.ones(1), tuple(each**2 for each in rows)
                seen = residuals.observed().right_hand_side(squares, mode)
                best = image / (seen + 0.1 * seen.mean() + 1e-300)
            if weight := float((best * image).sum() ** 0.5):
                rows[mode] = best / np.linalg.norm(best)
        if weight**2 <= _SETTLED * before**2:
            break
    return Component(weight, [each[0] for each in rows])


class Exchange:
    """A solution, and what it would cost to give up one of its components."""

    def __init__(
        self,
        data: Dense,
        model: Model,
        solution: Parameters,
        options: Options,
        depth: int = 0,
    ) -> None:
        self.depth = depth  # the number of exchanges that this one serves
        self.model, self.solution = model, _on_principal_axes(model, solution)
        quick = options.aside().limited(_SWEEPS, 1e-3)
        self.options = replace(quick, placement=HOST, verbose=False)
        self.costs = _least_costs(model, self.solution)
        self.is_unobserved = self._is_weakest_unobserved(data)
        if self.is_unobserved:
            self.costs = dict.fromkeys(self.costs, 0.0)
        #: A sum of squares that a new component must at least gain.
        self.least_cost = min(self.costs.values(), default=inf)

    def _is_weakest_unobserved(self, data: Dense) -> bool:
        """Tell whether it lies in missing cells, where it fits a poor imputation."""
        if data.is_complete or not self.costs:
            return False
        places = _most_expendable(self.model, self.solution, [*self.costs])[0]
        pair = self.solution, _zeroed(self.model, self.solution, places)
        before, after = (data.misfit(each, self.model.terms)[1] for each in pair)
        expected = data.observed_share(0).mean() * max(self.costs.values())
        return bool(after - before < _SEEN * expected)

    def start_with(self, component: Component) -> Parameters | None:
        """Return the solution with a new component, unless that would lose more."""
        model, solution, gain = self.model, self.solution, component.weight**2
        if not (modes := [mode for mode, cost in self.costs.items() if cost < gain]):
            return None
        if self.is_unobserved or not _can_lose_component(model, modes):
            places = _most_expendable(model, solution, modes)[0]
            return _with_component(model, solution, places, component)
        for mode, factor in enumerate(solution.factors):
            if mode not in modes and factor is not None:  # which Tucker keeps
                inside = np.linalg.qr(factor.T)[0].T @ component.vectors[mode]
                gain *= inside @ inside
        if (smaller := self._smaller(model, solution, modes, gain)) is None:
            return None
        # Sweeps of CP blow up components that are redundant, so all of those go.
        while model.diagonal and (smallest := self._smaller(*smaller, modes, gain / 2)):
            smaller = smallest
        padded = _padded(model, smaller[1], self.options.rng)
        return _with_component(model, padded, dict.fromkeys(modes, -1), component)

    def _smaller(
        self, model: Model, start: Parameters, modes: list[int], limit: float
    ) -> tuple[Model, Parameters] | None:
        """Fit the solution with one component fewer than a start, to below a loss."""
        if not _can_lose_component(model, modes):
            return None
        if min(_least_costs(model, start).values()) >= limit:
            return None
        ranks = [rank and rank - (m in modes) for m, rank in enumerate(model.ranks)]
        fewer = model.with_ranks(ranks)
        target = replace(_as_tensor(self.model, self.solution), original=fewer)

        def fitted(starts: list[Parameters]) -> tuple[float, Parameters]:
            runs = [Run(target.compress(each)) for each in starts]
            sweep = TensorSweep(target.model, target.data)
            run_als(sweep, runs, self.options, to_beat=limit)
            best = min(runs, key=lambda run: run.loss)
            return best.loss, target.expand(best.parameters)

        choices = _most_expendable(model, start, modes)
        loss, found = fitted([_without(model, start, places) for places in choices])
        # This fit can miss a weak component too. Singular values can only show that
        # it has one to spare if some mode has as many levels as it has components.
        is_testable = model.diagonal and len(found.core) <= max(model.shape)
        if loss >= limit and is_testable and self.depth < _DEEPEST:
            inner = Exchange(target.data, fewer, found, self.options, self.depth + 1)
            is_redundant = inner.least_cost < _REDUNDANT * limit
            if is_redundant and (
                new := inner.start_with(largest_component(target, found))
            ):
                loss, found = fitted([new])
        return (fewer, found) if loss < limit else None


def _on_principal_axes(model: Model, solution: Parameters) -> Parameters:
    """Rotate Tucker's orthonormal factors, so that one component is the weakest."""
    for mode, (_, gram) in model.regressions(solution).items():
        if model.is_rotatable(mode):
            rotation = np.linalg.eigh(gram)[1].T
            core = host_mode_product(solution.core, rotation, mode)
            solution = solution.with_factor(mode, rotation @ solution.factors[mode])
            solution = solution._replace(core=core)
    return solution


def _least_costs(model: Model, solution: Parameters) -> dict[int, float]:
    """Return for some modes the least sum of squares that goes with one component.

    By Eckart and Young, that is the last squared singular value of the model's
    unfolding. CP loses the component in all modes, so each gets the largest of these.
    """
    costs = {}
    for mode, (factor, gram) in model.regressions(solution).items():
        if model.diagonal or len(factor) < model.shape[mode]:
            costs[mode] = float(
                np.abs(np.linalg.eigvals(factor @ factor.T @ gram)).min()
            )
    if model.diagonal:
        return dict.fromkeys(costs, max(costs.values(), default=0.0))
    return costs


def _most_expendable(
    model: Model, solution: Parameters, modes: list[int]
) -> list[Places]:
    """Return some choices of a component, from the one that would be missed least.

    To leave row r out of a regression F'Z costs ||f_r||^2 over entry (r, r) of the
    inverse of ZZ'.
    """
    if model.core_mask is not None:  # a new component needs an entry that is free
        sizes = np.where(model.core_mask.mask, np.abs(solution.core), inf)
        entry = np.unravel_index(sizes.argmin(), sizes.shape)
        return [{mode: int(entry[mode]) for mode in modes}]
    costs = {}
    for mode, (factor, gram) in model.regressions(solution).items():
        ridge = (1e-12 * np.trace(gram) + 1e-200) * np.eye(len(gram))
        costs[mode] = (factor**2).sum(1) / np.linalg.inv(gram + ridge).diagonal()
    if not model.diagonal:
        return [{mode: int(costs[mode].argmin()) for mode in modes}]
    order = np.argsort(np.min([*costs.values()], axis=0))[:_CANDIDATES]
    return [dict.fromkeys(modes, int(at)) for at in order]


def _can_lose_component(model: Model, modes: list[int]) -> bool:
    """Tell whether the model has a form with one component fewer, and a small one."""
    cells = prod(map(min, model.widths(), model.shape))
    changed = range(len(model.shape)) if model.diagonal else modes
    is_tied = any(model.updaters[m].keeps_order or model.ranks[m] == 1 for m in changed)
    return model.core_mask is None and not is_tied and is_small(cells)


def _as_tensor(model: Model, solution: Parameters) -> CompressedTensor:
    """Return a model's values, compressed on its own factors, which loses nothing."""
    bases = tuple(basis_for(model, factor) for factor in solution.factors)
    pairs = zip(solution.factors, bases, strict=True)
    inside = tuple(
        factor if rows is None else factor @ rows.T for factor, rows in pairs
    )
    values = model_values((solution.core, inside), (), HOST)
    return CompressedTensor(Dense(values, None, HOST), model, bases).without_offsets()


def _without(model: Model, solution: Parameters, places: Places) -> Parameters:
    """Leave a component out."""
    core, factors = solution.core, list(solution.factors)
    for mode, at in places.items():
        factors[mode] = np.delete(factors[mode], at, 0)
        if model.diagonal:
            core = np.delete(solution.core, at)
        else:
            core = np.delete(core, at, mode)
    return Parameters(core, tuple(factors))


def _zeroed(model: Model, solution: Parameters, places: Places) -> Parameters:
    """Give a component a weight of zero."""
    core = solution.core.copy()
    for mode, at in places.items():
        np.moveaxis(core, 0 if model.diagonal else mode, 0)[at] = 0
    return solution._replace(core=core)


def _padded(model: Model, solution: Parameters, rng: np.random.Generator) -> Parameters:
    """Add random components with weights of zero, up to the ranks of a model."""
    factors, extra = list(solution.factors), [0] * len(model.shape)
    for mode in model.free_modes():
        extra[mode] = len(model.fallbacks[mode]) - len(factors[mode])
        rows = rng.standard_normal((extra[mode], model.shape[mode]))
        factors[mode] = np.vstack([factors[mode], rows / model.shape[mode] ** 0.5])
    core = np.pad(solution.core, [(0, count) for count in extra[: solution.core.ndim]])
    return Parameters(core, tuple(factors))


def _with_component(
    model: Model, solution: Parameters, places: Places, component: Component
) -> Parameters:
    """Put a component in some places. In other modes, Tucker's factors express it."""
    core, factors = _zeroed(model, solution, places).core, list(solution.factors)
    coordinates = oriented_component(model, component.vectors, places)
    for mode, (factor, vector) in enumerate(zip(factors, coordinates, strict=True)):
        if mode in places:
            factors[mode] = factor.copy()
            factors[mode][places[mode]] = vector
            coordinates[mode] = np.eye(len(factor))[places[mode]]
        elif factor is not None:
            coordinates[mode] = np.linalg.lstsq(factor.T, vector)[0]
    if model.diagonal:
        core[[*places.values()]] = component.weight
        return Parameters(core, tuple(factors))
    core += component.weight * reduce(np.multiply.outer, coordinates)
    core = core if model.core_mask is None else core * model.core_mask.mask
    core = np.abs(core) if model.non_negative else core
    batch = with_batch(Parameters(core, tuple(factors)))
    with on_host():
        for mode in places:
            batch = model.normalised(batch, mode)
    return without_batch(batch)
