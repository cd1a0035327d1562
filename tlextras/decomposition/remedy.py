"""What to tell the user of a degenerate fit. Each value is first tried on that fit."""

from collections.abc import Callable
from dataclasses import replace
from math import log10, prod

import numpy as np

from ..backend import on_host, with_batch
from ..data.offsets import Term
from ..exceptions import collecting, is_collecting
from ..results.fit import Fit
from ..results.identification import canonical
from ..solver import Run, Status
from ..updates.model import Model, Parameters, Problem

_FLAT = 0.25  # of a column's sum of squares around its mean, up to which it is flat
_TRIALS = 3  # ridges, each ten times the last


def ridge_advice(fit: Fit, observed_share: float, refit: Callable[[float], Fit]) -> str:
    """Name the smallest of a few ridges with which ``refit`` is sound, if there is one.

    A ridge counts all cells and the loss only those observed, so the components shrink
    by about the ridge over the observed share. The first aims at 1%, or for a fit that
    does not diverge at 0.1%.
    """
    if is_collecting():  # then nobody reads the advice
        return ""
    first = 10.0 ** round(log10(observed_share * (0.01 if fit.diverging else 0.001)))
    for step in range(_TRIALS):
        ridge = float(f"{max(first, 10 * fit.ridge) * 10**step:.3g}")
        with collecting():
            trial = refit(ridge)
        if not trial.degenerate:
            return (
                f"Pass ridge={np.format_float_positional(ridge, trim='-')}, which in a "
                "trial kept the components bounded, and shrank them by "
                f"{100 * trial.shrinkage:.2g}%."
            )
    return ""


def joined(*remedies: str) -> str:
    """Offer some remedies one after another, leaving out those that are empty."""
    first, *others = filter(None, remedies)
    return " ".join([first, *(f"Or {each[0].lower()}{each[1:]}" for each in others)])


def remedy_for(
    problem: Problem,
    model: Model,
    solution: Parameters,
    refit: Callable[[Problem, Model], Run],
    ridge: str,
) -> str:
    """Name an offset term with which a trial fit converges, and the ``ridge``."""
    for term in imitated(model, solution) if not is_collecting() else ():
        terms = (*model.terms, term)
        data = problem.data.without_offsets(terms)[1]
        rest = replace(problem, data=data, terms=terms)
        if refit(rest, model.with_terms(terms)).status is Status.CONVERGED:
            names = tuple(problem.labels.names[mode] or mode for mode in term)
            written = repr(names if len(term) > 1 else names[0]).replace("'", '"')
            cause = f"A component imitates the offset term {written}"
            return joined(f"{cause}: add that to offsets.", ridge)
    other = "put tlx.Orthogonal() on a mode"
    if not model.diagonal and model.core_mask is None:
        other = "leave out levels that have few observed cells"
    return joined(ridge, f"Lower the rank, or {other}.")


def imitated(model: Model, solution: Parameters) -> list[Term]:
    """Return the terms that the largest component may stand for, the smallest first.

    It grows while the offsets cancel it, so it gets ever flatter in some modes. What is
    left of it varies over the others, and over one of the flat ones.
    """
    if not model.terms:
        return []
    with on_host():
        core, factors = canonical(model, with_batch(solution))
    largest = np.unravel_index(np.abs(core[0]).argmax(), core[0].shape)
    largest = largest * len(factors) if model.diagonal else largest
    spreads = [
        1.0 if f is None else f[0, at].var() * f.shape[-1]
        for f, at in zip(factors, largest, strict=True)
    ]
    modes = {*range(len(factors))}
    varying = {mode for mode in modes if spreads[mode] > _FLAT}
    if any(varying <= {*term} for term in model.terms):
        found = [varying | {mode} for mode in modes - varying]
    else:
        found = [varying]
    new = [each for each in found if not any(each <= {*t} for t in model.terms)]
    terms = [tuple(sorted(each)) for each in new if each < modes]
    return sorted(terms, key=lambda term: prod(model.shape[mode] for mode in term))[:2]
