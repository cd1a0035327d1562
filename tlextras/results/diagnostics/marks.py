"""Mark a new fit that should not be read as it stands, and warn of it.

A sweep finds its loss as the difference of two sums the size of the data's. If large
constants, or a few levels, make up nearly all of that, the rest of the data can be lost
in its rounding error. A loss as small as that error is no sign of this by itself, since
an exact fit has one too.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ...backend import Array, fetch
from ...data.checks import some_of
from ...data.dense import Dense
from ...data.labels import Labels
from ...data.sets import Sets
from ...exceptions import ConvergenceWarning, DegeneracyWarning, warn
from ...search.strategy import is_hidden_by_rounding
from ...solver import Options, Run, Status
from ..fit import AnyFit

# What dominates the data, the sum of squares that it leaves, and the remedy.
Causes = Iterable[tuple[str, float, str]]

_BLURRED = 1e-4  # of the rest, at which rounding blurs its components by 1%
_EXACT = 1e-6  # of the rest, below which a loss is that of an exact fit
_FEW = 3  # levels that can dominate


class Findings(NamedTuple):
    """What is wrong with a solution, each as a message or None."""

    hidden: str | None = None  # some of it lies in missing cells, which a ridge mends
    unconnected: str | None = None  # groups of cells, which nothing but more data links
    imprecise: str | None = None  # rounding has ended the run
    arbitrary: str | None = None  # some offsets, on which no component depends


def history(
    run: Run, runs: Sequence[Run], loss: float, unit: float, shift: float = 0.0
) -> dict[str, Any]:
    """Return the fields that tell how a run went.

    ``loss`` comes from the residuals and the penalty, and replaces the run's own last
    value, which was found by subtraction. ``unit`` is that of the runs' losses,
    which lack the constant ``shift``.
    """

    def rescaled(each: Run) -> tuple[float, ...]:
        losses = [max(loss, (value + shift) * unit) for value in each.losses]
        return (*losses[:-1], loss if each.loss <= run.loss else losses[-1])

    shared = (at for at, each in enumerate(runs) if each.shares_compression)
    return {
        "losses": rescaled(run),
        "start_histories": tuple(map(rescaled, runs)),
        "compressed_starts": tuple(shared),
        "converged": run.status is Status.CONVERGED,
        "diverging": run.status is Status.DIVERGING,
    }


def marked(
    fit: AnyFit,
    findings: Findings,
    options: Options,
    ridge_advice: Callable[[], str],
    divergence_advice: Callable[[str], str],
) -> AnyFit:
    """Return a fit with its marks. Advice takes trial fits, so it is called for."""
    hidden, unconnected, imprecise, arbitrary = findings
    if options.is_stopped:  # what is wrong with so early a solution may yet pass
        return replace(_with_findings(fit, findings), converged=False)
    ridge = ridge_advice() if fit.diverging or hidden else ""
    if fit.diverging:
        warn(
            "The components diverge: they grow far beyond the data and cancel each "
            "other or the offsets, so they should not be interpreted. "
            + divergence_advice(ridge),
            DegeneracyWarning,
        )
    elif not (fit.converged or imprecise) and options.tol:  # 0 asks for all sweeps
        warn(
            f"The loss was still falling after {fit.n_iter} sweeps. Raise "
            "n_iter_max, or go on from this fit by passing it as init.",
            ConvergenceWarning,
        )
    if imprecise:
        warn(imprecise, ConvergenceWarning)
    if arbitrary:
        warn(arbitrary)
    if unconnected:
        warn(unconnected, DegeneracyWarning)
    if hidden:
        warn(f"{hidden} {ridge}".strip(), DegeneracyWarning)
    return _with_findings(fit, findings)


def _with_findings(fit: AnyFit, findings: Findings) -> AnyFit:
    hidden, unconnected, imprecise, _ = findings
    return replace(
        fit,
        converged=fit.converged and not imprecise,
        unobserved=bool(hidden or unconnected),
        cautions=tuple(filter(None, findings)),
    )


def warn_if_vanished(flags: Array, place: str = "") -> bool:
    """Warn of the flagged components, which a constraint has forced to zero."""
    if flags.any():
        warn(
            f"Component {some_of(np.flatnonzero(flags))}{place} has vanished: under "
            "these constraints the data hold nothing for it. Lower the rank, or relax "
            "a constraint.",
            DegeneracyWarning,
        )
    return bool(flags.any())


def lost_precision(
    loss: float, noise: float, total: float, dtype: Any, causes: Callable[[], Causes]
) -> str | None:
    """Return a warning if a loss with a rounding error ``noise`` cannot be trusted.

    ``total`` is the sum of squares of the input, and ``dtype`` its precision.
    """
    floor = (10 * float(np.finfo(dtype).eps)) ** 2 * total  # the rounding of the cells
    if not is_hidden_by_rounding(loss, noise) or loss <= floor:
        return None
    for cause, rest, remedy in causes():
        if floor < rest < min(noise / _BLURRED, loss / _EXACT):
            return (
                f"Precision ended the fit: {cause} so large that rounding hides the "
                f"rest of the data, and the other components may be wrong. {remedy}"
            )
    return None


def causes_in_array(data: Dense, labels: Labels) -> Causes:
    """Yield constants, and then the largest levels of each mode."""
    modes = range(len(data.shape))
    for mode in modes:
        name = labels.names[mode] or mode
        remedy = f"Add {name!r} to offsets, or centre the data.".replace("'", '"')
        yield "constants are", data.without_offsets(((mode,),))[1].total, remedy
    rest = data.without_offsets(tuple((mode,) for mode in modes))[1].total
    yield "constants are", rest, f"Pass offsets={[*modes]}, or centre the data."
    for mode in modes:
        levels, rest = _largest(data.level_squares(mode))
        cause = (
            f"level {some_of(labels.texts(mode, levels))} of {labels.title(mode)} is"
        )
        yield cause, rest, "Check it for a wrong value, or use tlx.scale on that mode."


def causes_in_sets(sets: Sets) -> Causes:
    """Yield the means of sets that were not centred, and then the largest variables."""
    rows = sets.rows
    if not sets.centred:
        counts = fetch(rows.column_sums(rows.weights)).clip(1)
        means = fetch(rows.column_sums(rows.values)) / counts
        rest = rows.losses(rows.chunks.present, means[:, None]).sum()
        yield "the means of the sets are", rest, "Pass center=True."
    levels, rest = _largest(rows.level_squares(2))
    cause = f"variable {some_of(sets.labels.texts(1, levels))} is"
    yield cause, rest, "Pass scale=True."


def _largest(squares: Array) -> tuple[Array, float]:
    """Return the few levels that stand out, and the sum of squares of the others."""
    order = np.argsort(-squares)
    count = min(_FEW, len(order) // 2)
    rest = float(squares[order[count:]].sum())
    return order[:count][squares[order[:count]] > rest], rest
