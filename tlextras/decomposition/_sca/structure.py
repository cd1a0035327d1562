"""The five SCA models, as cases of one structure."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from ...backend import Array
from ...constraints import Constraint
from ...data.checks import check_integer, check_number, is_sequence
from ...data.limits import MAX_RANK
from ...data.sets import Sets
from .._ranks import check_products, read_core_mask
from .rules import Rules, read_constraints, rules_for
from .stack import Stack
from .sweep import Structured

MODELS = ("t3", "p", "pf2", "ind", "ecp")
_MAX_SISTER_RANK = 70  # SCA-PF2 solves for the square of this many core entries


@dataclass(frozen=True)
class Structure:
    """A model's name, its (P, Q, R) as swept, and what else a user has asked of it."""

    model: str
    ranks: tuple[int, int, int]
    core_mask: Array | None = None  # (P, Q, R)
    constraints: Mapping[str, Constraint] = field(default_factory=dict)
    ridge: float = 0.0
    rules: Rules | None = None  # the sweep's own plain ones, until `under`

    @classmethod
    def of(cls, model: str, rank: Any, core_mask: Array | None = None) -> "Structure":
        """Return the structure for checked arguments."""
        if model == "t3":
            return cls(model, rank, core_mask)
        return cls(model, (rank, rank, rank if model in ("pf2", "ind") else 1))

    def mask(self) -> Array | None:
        """Return the free entries of the core as (R, P, Q), or None if all are."""
        if self.model not in ("pf2", "ind"):
            return None if self.core_mask is None else np.moveaxis(self.core_mask, 2, 0)
        r, p, q = np.indices(self.ranks)
        return (q == r) & ((p == r) | (self.model == "pf2"))

    def under(self, constraints: Any, ridge: Any, sets: Sets, stack: Stack) -> Self:
        """Check ``constraints`` and ``ridge``."""
        ridge = check_number(ridge, "ridge", 0)
        found = read_constraints(constraints, sets, stack, self.model, self.ranks)
        rules = rules_for(found, ridge, self.mask() is None, self.ranks, sets)
        return replace(self, constraints=found, ridge=ridge, rules=rules)

    def sweep(self, stack: Stack) -> Structured:
        """Return the sweep of this model. SCA-P has one of its own."""
        fixed = self.model == "ecp"
        return Structured(stack, self.ranks, self.mask(), fixed, rules=self.rules)


def read_structure(model: Any, rank: Any, core_mask: Any, sets: Sets) -> Structure:
    """Check ``model``, ``rank`` and ``core_mask`` against the sets."""
    if not isinstance(model, str) or model not in MODELS:
        raise ValueError(f"model must be one of {MODELS}, but is {model!r}.")
    n_sets, width = sets.means.shape
    if model != "t3":
        if core_mask is not None:
            raise ValueError(f'core_mask needs model="t3": {model!r} has no free core.')
        most = min(width, _MAX_SISTER_RANK if model in ("pf2", "ind") else MAX_RANK)
        structure = Structure.of(
            model, check_integer(rank, f"For model={model!r}, rank", 1, most)
        )
    else:
        if not is_sequence(rank) or len(listed := list(rank)) != 3:
            raise (ValueError if is_sequence(rank) else TypeError)(
                'For model="t3", rank must be (P, Q, R): the numbers of components of '
                f"the scores, the variables and the sets. It is {rank!r}."
            )
        names = ("the scores (P)", "the variables (Q)", "the sets (R)")
        ranks = tuple(
            check_integer(each, f"The rank of {name}", 1, min(most, MAX_RANK))
            for each, name, most in zip(
                listed, names, (MAX_RANK, width, n_sets), strict=True
            )
        )
        # R = K leaves the sets unreduced, which is SCA-P.
        check_products(ranks, names, (0, 1) if ranks[2] == n_sets else (0, 1, 2))
        structure = Structure.of(model, ranks, read_core_mask(core_mask, ranks))
    if sets.are_scores:
        check_rows(sets, structure.ranks[0])
    return structure


def check_rows(sets: Sets, n_components: int) -> None:
    """Refuse a set that is too short for its scores."""
    if len(short := np.flatnonzero(sets.n_obs < n_components)):
        raise ValueError(
            f"{sets.title(short[0])} has {sets.n_obs[short[0]]} rows with data, fewer "
            f"than the {n_components} components of its scores. Leave it out, or lower "
            "the rank."
        )
