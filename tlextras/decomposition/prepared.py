"""A fit whose arguments are checked, and the ``init`` from which it may start."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, Generic, NamedTuple

import numpy as np
import tensorly as tl

from ..backend import HOST, fetch, on_host, with_batch, without_batch
from ..constraints import Fixed
from ..data.sets import Sets
from ..results.factors import as_rows
from ..results.fit import AnyFit
from ..results.reading import read_solution, sca_aligned
from ..results.sca.sca_fit import SCAFit
from ..solver import Monitor, NewRuns, Options, run_together
from ..tenalg.linalg import symmetric_root
from ..tenalg.products import diagonal_core, tucker_to_tensor
from ..updates.model import Model, Parameters
from ..updates.sca.sca_t3 import Structure
from ..updates.sca.sets import Solution, Stack


class Pending(NamedTuple):
    """The starts of a fit, and what makes the result once those have been swept."""

    starts: NewRuns
    finish: Callable


class PreparedFit(Generic[AnyFit]):
    """What `parafac`, `tucker` and `sca` make of their arguments."""

    options: Options

    def fit(self) -> AnyFit:
        """Search, and return the result."""
        raise NotImplementedError

    def _options_of_trial(self) -> Options:
        """Return options for a quick run from the solution, with one thing changed."""
        options = self.options.limited(1000, 1e-4)
        return replace(options, n_starts=1, verbose=False, monitor=Monitor())

    def try_nearby_minima(self) -> None:
        """Move ``init`` to a better minimum nearby, in a model that has many."""

    def from_init(self) -> Pending | None:
        """Return the run from ``init`` alone, if it can share a batch with others."""
        raise NotImplementedError

    def from_all_starts(self) -> Pending | None:
        """Return the starts of the whole search, if they can share a batch."""
        return None


def fit_together(
    prepared: Sequence[PreparedFit[AnyFit]], pending: Sequence[Pending | None]
) -> list[Callable[[], AnyFit]]:
    """Sweep the starts of several fits. Each call then gives a result."""
    run_together([each.starts for each in pending if each])
    pairs = zip(prepared, pending, strict=True)
    return [own.finish if own else each.fit for each, own in pairs]


def as_parameters(solution: Any, model: Model, unit: float, name: str) -> Parameters:
    """Check a solution against a model, and bring it into the form that is swept."""
    core, factors = read_solution(solution, name)
    if model.diagonal and core.ndim > 1:
        raise TypeError(f"{name} is a Tucker solution. Give parafac a CP solution.")
    if not model.diagonal and core.ndim == 1:
        core = diagonal_core(core, len(factors))
    shapes = [factor.shape for factor in factors]
    wanted = list(zip(model.shape, model.ranks, strict=True))
    if len(shapes) != len(wanted) or any(
        shape[0] != size or rank not in (None, shape[1])
        for shape, (size, rank) in zip(shapes, wanted, strict=True)
    ):
        raise ValueError(
            f"{name} has factors of shapes {shapes}, but the data and the rank call "
            f"for {[(size, rank or size) for size, rank in wanted]}."
        )
    pairs = zip(factors, as_rows(factors), model.ranks, strict=True)
    rows = tuple(own if rank is None else factor.T for factor, own, rank in pairs)
    parameters = with_batch(Parameters(core / unit, rows))
    with on_host():
        for mode, updater in enumerate(model.updaters):
            if model.ranks[mode] is None:
                only = [None] * len(factors)
                only[mode] = parameters.factors[mode]
                core = tucker_to_tensor(parameters.core, only)
                parameters = parameters.with_factor(mode, None)._replace(core=core)
                continue
            parameters = model.normalised(parameters, mode)
            if isinstance(updater, Fixed):
                parameters = parameters.with_factor(mode, model.fallbacks[mode][None])
    return without_batch(parameters)


def read_sca_init(
    init: Any, sets: Sets, structure: Structure, stack: Stack
) -> Solution:
    """Bring an earlier fit into the form that is swept."""
    if not isinstance(init, SCAFit):
        raise TypeError(
            f"init must be an earlier SCA fit, but is a {type(init).__name__}."
        )
    init = sca_aligned(init, "init", sets.labels, sets.row_labels, as_start=True)[0]
    parts, (P, rank, R) = init.parts(), structure.ranks
    shapes = (len(parts.weights), *parts.loadings.shape, len(parts.core))
    if shapes != (*sets.means.shape, rank, P):
        raise ValueError(
            f"init has (K, J, Q, P) = {shapes}, but the data and the rank call for "
            f"{(*sets.means.shape, rank, P)}."
        )
    sizes = np.sqrt(sets.sizes)
    loadings, imputed = parts.loadings.T / sets.unit, stack.zero_imputation()
    if imputed is not None and init.scores is not None:
        pairs = zip(init.scores, sets.rows.lengths, strict=True)
        known = [a if len(a) == n else np.zeros((n, P)) for a, n in pairs]
        weighted = zip(known, sets.multipliers[:, 0].tolist(), strict=True)
        scores = sets.rows.packed([a * by for a, by in weighted])
        if stack.roots.shape[1]:
            [scores] = sets.rows.incomplete(scores)
        else:  # the stack has kept all rows
            [scores] = sets.rows.padded(scores)
        imputed = stack.placement.run(tl.matmul, scores, parts.core_slices() @ loadings)
        imputed = stack.placement.run(Stack.with_means, stack, imputed * stack.missing)
    if structure.variant.free_covariances:
        return Solution(None, loadings, None, imputed)
    root = HOST.run(symmetric_root, fetch(init.score_covariances).mean(0))
    core, weights = np.einsum("ap,pqr->raq", root, parts.core), parts.weights.T * sizes
    if structure.variant.has_equal_covariances:
        core, weights = core.sum(0, keepdims=True), sizes[None] / np.linalg.norm(sizes)
        core = core * np.linalg.norm(sizes)
    if len(core) != R:
        raise ValueError(
            f"init has {len(core)} components of the sets, but rank has {R}."
        )
    mask = structure.mask()
    start = Solution(core if mask is None else core * mask, loadings, weights)
    with on_host():
        start = without_batch(structure.sweep(stack).normalised(with_batch(start)))
    return start._replace(imputed=imputed)
