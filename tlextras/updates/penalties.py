"""Penalties, which a CP or Tucker model adds to its loss.

Each is a quadratic form in the core, and in each factor. So every step of ALS is still
a regression, with a term added to its normal equations.
"""

from collections.abc import Iterator, Mapping
from copy import copy
from typing import Any, Self

from ..backend import HOST, Node, Tensor
from ..constraints import Regression
from ..tenalg.curves import CurveBasis
from ..tenalg.linalg import inner, mean_last
from .offsets import gram_parts


class Penalty(Node):
    """A term that `parafac` and `tucker` add to the loss, by their ``penalties``.

    To write your own, subclass this and implement `on_core` and `added_to`, with
    TensorLy's functions and no branch on a value. Both get the ``model`` that is swept,
    and a ``solution`` of S starts: its ``core`` is (S, R) for CP, and its ``factors``
    are (S, R, I). The term must be a quadratic form in the model's values or in its
    components, so that it has the unit of the loss. ``regression.plus`` adds a matrix
    over the components. A term that differs among levels goes into ``level_grams``.

    Parameters
    ----------
    strength : float
        It multiplies the term. With cell weights, so does their mean.

    Examples
    --------
    >>> import numpy as np, tlextras as tlx
    >>> class OnWeights(tlx.Penalty):
    ...     def on_core(self, model, solution, core):
    ...         return self.strength * core
    ...     def added_to(self, regression, model, solution, mode):
    ...         return regression.plus(self.strength * model.term_gram(solution, mode))
    >>> fit = tlx.parafac(np.ones((2, 2, 2)), 1, penalties=[OnWeights(1.0)])
    >>> round(fit.loss, 6), round(fit.penalty, 6)
    (2.0, 2.0)
    """

    def __init__(self, strength: float) -> None:
        self.strength = HOST.put(strength)

    def on_core(self, model: Any, solution: Any, core: Tensor) -> Tensor:
        """Multiply a core by this term's matrix, for the factors of a solution."""
        raise NotImplementedError(f"{type(self).__name__} must implement on_core.")

    def added_to(
        self, regression: Regression, model: Any, solution: Any, mode: int
    ) -> Regression:
        """Add this term to the regression for a factor, in CP with its weights."""
        raise NotImplementedError(f"{type(self).__name__} must implement added_to.")

    def value(self, model: Any, solution: Any) -> Tensor:
        """Return this term for each start, (S,)."""
        return inner(solution.core, self.on_core(model, solution, solution.core))

    def reads_levels(self, mode: int) -> bool:
        """Tell whether it needs more of a factor than its Gram matrix.

        If not, the search may compress that factor.
        """
        return True

    def times(self, multiplier: float) -> Self:
        """Return this penalty with another strength."""
        penalty = copy(self)
        penalty.strength = HOST.put(self.strength * multiplier)
        return penalty


class Ridge(Penalty):
    """The sum of squares of the separate terms: for unit factors, the core's."""

    def on_core(self, model: Any, solution: Any, core: Tensor) -> Tensor:
        """Scale the core."""
        return self.strength * core

    def added_to(
        self, regression: Regression, model: Any, solution: Any, mode: int
    ) -> Regression:
        """Add the Gram matrix of the terms."""
        return regression.plus(self.strength * model.term_gram(solution, mode))

    def reads_levels(self, mode: int) -> bool:
        """Return False."""
        return False


class Roughness(Penalty):
    """The roughness of all fibres of the model M along a mode, <PM, Omega PM>.

    For CP with curves C it is <C' Omega C, A'A * B'B>. It has no scale to fix, and is
    the same under every rotation of a Tucker model. P removes what offsets can hold.
    For several modes, I + Omega is the Kronecker product of those of each. So with
    complete data, the fit is the plain one of the data times (I + Omega)^-1/2 (Huang,
    Shen & Buja 2008).
    """

    def __init__(self, bases: Mapping[int, CurveBasis]) -> None:
        super().__init__(1.0)
        self.bases = dict(bases)

    def _summands(self, parts: list[Any], solution: Any, skip: int) -> Iterator[list]:
        """Yield the `gram_parts` of each Kronecker product, one for each mode.

        Each such mode's roughness is then added to its entry of ``parts``, in place.
        """
        for mode, basis in self.bases.items():
            if mode != skip:
                gram = basis.gram(solution.factors[mode])
                rough = (gram, gram, 0 * gram)[: len(parts[mode])]  # means are flat
                yield [*parts[:mode], rough, *parts[mode + 1 :]]
                parts[mode] = tuple(map(sum, zip(parts[mode], rough, strict=True)))

    def on_core(self, model: Any, solution: Any, core: Tensor) -> Tensor:
        """Multiply by the loss's Hessian, with C Omega C' in place of a mode's C C'."""
        parts = [gram_parts(factor, model.projectors) for factor in solution.factors]
        summands = self._summands(parts, solution, -1)
        return self.strength * sum(model.core_image(core, each) for each in summands)

    def added_to(
        self, regression: Regression, model: Any, solution: Any, mode: int
    ) -> Regression:
        """Add the other modes' roughness to the Gram matrices, and this mode's own."""
        core, projectors = solution.core, model.projectors
        factors = solution.with_factor(mode, None).factors
        parts = [gram_parts(factor, projectors) for factor in factors]
        for summand in self._summands(parts, solution, mode):
            gram, of_means = model.grams(core, summand, projectors, mode)
            gram = self.strength * gram
            if of_means is not None:
                of_means = self.strength * of_means
            if of_means is not None and regression.mean_gram is None:
                # With gaps, the regression has no matrix for the means. So they meet
                # `gram` too, and a linear term restores the gradient: a majorisation.
                means = mean_last(model.regressed(solution, mode))
                cross = regression.cross + (gram - of_means) @ means
                regression = regression._replace(cross=cross)
            regression = regression.plus(gram, of_means)
        if mode not in self.bases:
            return regression
        weights = self.strength * model.grams(core, parts, projectors, mode)[0]
        return regression._replace(roughness=(weights, self.bases[mode]))

    def reads_levels(self, mode: int) -> bool:
        """Tell whether it is a smooth mode."""
        return mode in self.bases
