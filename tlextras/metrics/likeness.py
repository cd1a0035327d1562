"""How alike two solutions are."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.optimize import linear_sum_assignment

from ..backend import Array
from ..decomposition import CPFit, Fit, SCAFit
from ..results.diagnostics.rivals import cosines
from ..results.reading import labels_of, read_aligned, read_solution, sca_aligned
from ..rotation.alignment import aligned, comparable
from ..tenalg.products import diagonal_core, host_mode_product


class Congruence(float):
    """The mean congruence of two solutions, and what it was taken over.

    Attributes
    ----------
    modes : tuple of int
        The modes of the first solution that were compared.
    names : tuple of str
        The same, by name.
    """

    modes: tuple[int, ...]
    names: tuple[str, ...]
    _partial = False

    def __repr__(self) -> str:
        return f"{self}" + f" (over {', '.join(self.names)})" * self._partial

    def __str__(self) -> str:
        return float.__repr__(self)


def congruence(fit: Any, other: Any, *, ignore: Any = ()) -> Congruence:
    """Return the mean congruence of matched components, which is 1 for equal ones.

    For CP it is the cosine between whole outer products, for the matching with the
    highest mean. For Tucker it is between the columns of the factors, and for SCA
    between those of the loadings, after `tlextras.rotation.align` with cores of
    length one, so that no unit matters.

    Parameters
    ----------
    fit, other : fits of one kind
        TensorLy's ``CPTensor`` serves too. CP solutions may differ in rank.
    ignore : mode or sequence of modes
        Modes to leave out. Those whose sizes or labels differ are left out anyway.
        The others are matched by name, and their levels by label.

    Returns
    -------
    Congruence
        A float, whose attribute ``modes`` tells which were compared.

    Examples
    --------
    >>> import tlextras as tlx
    >>> made = tlx.simulate.cp((8, 7, 6), 2, random_state=0)
    >>> round(tlx.metrics.congruence(tlx.parafac(made.data, 2), made.truth), 6)
    1.0
    """
    if isinstance(fit, Fit) and not isinstance(fit, CPFit):
        ignored = fit.labels.modes(ignore, "ignore")
        pairs = paired_factors(aligned(fit, other, ignore), other, ignored)
        return _over(mean_congruence([*pairs.values()]), [*pairs], fit, len(pairs))
    weights, factors = read_solution(fit, "fit")
    labels = labels_of(fit, len(factors))
    others, targets, unshared = read_aligned(other, "other", labels)
    if weights.ndim > 1 or others.ndim > 1 or len(factors) != len(targets):
        raise ValueError(
            "fit and other must both be CP solutions of one order. For Tucker, use "
            "agreement."
        )
    modes = comparable(factors, targets, [*labels.modes(ignore, "ignore"), *unshared])
    per_mode = [cosines(factors[mode], targets[mode]) for mode in modes]
    products = np.prod(per_mode, axis=0)
    products *= np.outer(np.sign(weights), np.sign(others))
    products[np.outer(weights == 0, others == 0)] = 1  # both have vanished
    if len(modes) < len(factors):  # a mode that is left out can take up any sign
        products = np.abs(products)
    best = products[linear_sum_assignment(products, maximize=True)]
    return _over(best.mean(), modes, fit, len(factors))


def _over(value: float, modes: list[int], fit: Any, order: int) -> Congruence:
    found, labels = Congruence(value), labels_of(fit, order)
    found.modes, found.names = tuple(modes), tuple(map(labels.name, modes))
    found._partial = len(modes) < len(labels.names) and not isinstance(fit, SCAFit)
    return found


def paired_factors(
    fit: Any, other: Any, ignored: Sequence[int]
) -> dict[int, tuple[Array, Array]]:
    """Return, by mode, the matrices by which two aligned solutions are compared."""
    if isinstance(fit, SCAFit):
        other = sca_aligned(other, "other", fit.labels, fit.row_labels)[0]
        return {1: (fit.parts().loadings, other.parts().loadings)}
    factors = fit._arrays()[1]
    _, targets, others = read_aligned(other, "other", fit.labels)
    if not isinstance(fit, CPFit):
        others += [mode for mode, rank in enumerate(fit.rank) if rank is None]
    modes = comparable(factors, targets, [*ignored, *others])
    return {mode: (factors[mode], targets[mode]) for mode in modes}


def mean_congruence(pairs: Sequence[tuple[Array, Array]]) -> float:
    """Return the mean cosine of corresponding columns."""
    return float(np.concatenate([np.diag(cosines(*pair)) for pair in pairs]).mean())


class Agreement(float):
    """The mean proportion of agreement of the factors, with its details.

    Attributes
    ----------
    per_mode : tuple of float
    core : float
    """

    per_mode: tuple[float, ...]
    core: float


def agreement(fit: Any, other: Any) -> Agreement:
    """Return how much of a reference Tucker solution ``fit`` recovers.

    Each factor of ``fit`` is regressed towards that of ``other``, and the core takes
    the inverses. A proportion of agreement is one minus the squared distance, over
    the reference's sum of squares (Timmerman, 2001, section 4.4.3).

    Parameters
    ----------
    fit, other : TuckerFit or TuckerTensor, with the same levels and ranks
        ``other`` is the reference. CP solutions count as Tucker ones.

    Returns
    -------
    Agreement
        A float for the factors, whose attribute ``core`` is for the core.

    Examples
    --------
    >>> import tlextras as tlx
    >>> made = tlx.simulate.tucker((8, 7, 6), (2, 3, 2), random_state=0)
    >>> found = tlx.metrics.agreement(tlx.tucker(made.data, (2, 3, 2)), made.truth)
    >>> round(found, 6), round(found.core, 6)
    (1.0, 1.0)
    """
    core, factors = read_solution(fit, "fit")
    labels = labels_of(fit, len(factors))
    goal, targets, others = read_aligned(other, "other", labels)
    if others:
        raise ValueError(
            f"fit and other have different levels in {labels.title(others[0])}. Use "
            "congruence, which compares the modes that they share."
        )
    if [each.shape for each in factors] != [each.shape for each in targets]:
        raise ValueError("fit and other must have factors of the same shapes.")
    order = len(factors)
    core, goal = (diagonal_core(c, order) if c.ndim == 1 else c for c in (core, goal))
    shares = []
    for mode, (factor, target) in enumerate(zip(factors, targets, strict=True)):
        rotation = np.linalg.lstsq(factor, target)[0]
        shares.append(_share(factor @ rotation, target))
        core = host_mode_product(core, np.linalg.pinv(rotation), mode)
    found = Agreement(np.mean(shares))
    found.per_mode, found.core = tuple(shares), _share(core, goal)
    return found


def _share(estimate: Array, reference: Array) -> float:
    return float(1 - ((estimate - reference) ** 2).sum() / ((reference**2).sum() or 1))
