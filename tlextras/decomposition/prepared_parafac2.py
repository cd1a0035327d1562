"""From checked sets to a PARAFAC2 result with non-negative or unimodal scores."""

from collections.abc import Mapping
from typing import Any

from ..backend import Array, Tensor
from ..constraints import Constraint, NonNegative
from ..constraints.combining import combined, has_floor
from ..data.sets import Sets
from ..results.sca.report import fields_of
from ..results.sca.rescaling import parafac2_parts
from ..search.sca.constrained_scores import search_parafac2, start_from
from ..solver import Options, Run
from ..updates.sca.five_models import Structure
from ..updates.sca.parafac2_admm import PARAFAC2Sweep
from ..updates.sca.sets import Stack
from .initial_solution import read_sca_init
from .prepared_sca import PreparedSCAFit
from .sca_arguments import restricted


class PreparedPARAFAC2Fit(PreparedSCAFit):
    """An SCA-PF2 fit by AO-ADMM."""

    def __init__(
        self,
        sets: Sets,
        structure: Structure,
        on_scores: Constraint,
        constraints: Mapping[str, Any],
        ridge: Any,
        init: Any,
        options: Options,
    ) -> None:
        self.options, self.sets = options, sets
        self.stack, self.present = Stack.padded(sets.rows, sets.centred)
        constraints = _with_floor_on_weights(constraints)
        self.structure = restricted(
            structure, constraints, ridge, sets, self.stack, on_scores
        )
        self.sweep, self.start = self._new_sweep(), None
        if init is not None:
            given = read_sca_init(init, sets, self.structure, self.stack)
            self.start = start_from(self.sweep, given.loadings, given.imputed)

    def _new_sweep(self) -> PARAFAC2Sweep:
        bound = self.structure.constraints["scores"].bind(self.present.shape[1])
        updaters, rank = self.structure.updaters, self.structure.ranks[0]
        assert updaters is not None
        return PARAFAC2Sweep(self.stack, self.present.mT, bound, updaters, rank)

    def _search(self) -> list[Run]:
        sets = self.sets
        free = self.structure.sweep(Stack.of(sets.rows, sets.centred))
        return search_parafac2(self.sweep, free, sets.n_obs, self.start, self.options)

    def from_init(self) -> None:
        """Return None, since the driver batches only the resamples of ALS."""

    def _fields(
        self, sets: Sets, solution: Any, imputed: Tensor | None, totals: Array
    ) -> tuple[dict[str, Any], str | None]:
        bases, parts, gap = parafac2_parts(sets, solution, self.sweep.updaters)
        fields, wild = fields_of(sets, self.structure, bases, parts, totals)
        return fields | {"feasibility_gap": gap}, wild

    def _remedy(self, ridge: str) -> str:
        return f"{ridge} Lower the rank, or constrain the loadings too.".strip()


def _with_floor_on_weights(constraints: Mapping[str, Any]) -> dict[str, Any]:
    """Keep the weights non-negative, since a negative one would overturn a profile."""
    name = "With constrained scores, the set weights are non-negative. So their list"
    weights = constraints.get("set_weights", NonNegative())
    if not has_floor(weights := combined(weights, "constraints['set_weights']")):
        weights = combined([weights, NonNegative()], name)
    return {**constraints, "set_weights": weights}
