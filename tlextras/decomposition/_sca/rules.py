"""The ridge and the constraints of an SCA model, as its sweeps apply them."""

from collections.abc import Mapping
from copy import copy
from dataclasses import replace
from typing import Any, Self

import numpy as np

from ...backend import Array, Node, Tensor, map_arrays, on_host, to_host
from ...backend.linalg import eye, orthonormal_rows, solve_gram, unit_rows
from ...constraints import Constraint, Fixed, ModeData, Orthogonal, Regression
from ...constraints.combining import combined, read_mapping
from ...data.dense import Dense
from ...data.sets import Sets
from .._multiway.model import spare_rows
from .stack import Stack

NAMES = ("loadings", "set_weights")


class Rule(Node):
    """What holds for the loadings, or for the weights.

    If their components ``mix``, they are kept orthonormal, and else of length one. The
    ``constraint`` is on the swept values over ``sizes``, which is what is reported.
    """

    def __init__(
        self,
        mixes: bool,
        constraint: Constraint | None = None,
        shape: tuple[int, int] = (0, 0),
        sizes: Array | None = None,
    ) -> None:
        self.could_mix, self.constraint, self.sizes = mixes, constraint, sizes
        self.spare = constraint and spare_rows(constraint, *shape)
        if self.spare is not None and sizes is not None:
            with on_host():
                self.spare = unit_rows(self.spare * sizes, 0.0)[0]

    @property
    def mixes(self) -> bool:
        """Whether any combination of the components would do as well."""
        return self.could_mix and (self.constraint is None or self.constraint.linear)

    @property
    def sign_free(self) -> bool:
        """Whether a component may change its sign."""
        return self.constraint is None or self.constraint.sign_free

    def separate(self, gram: Tensor) -> Tensor:
        """Return the part of a Gram matrix that the separate terms of a model have."""
        return gram if self.mixes else gram * eye(gram.shape[-1], gram)

    def best(self, current: Tensor, cross: Tensor, gram: Tensor) -> Tensor:
        """Solve normal equations, or under a constraint improve on ``current``."""
        if self.constraint is None:
            return solve_gram(gram, cross)
        if (sizes := self.sizes) is None:
            return self.constraint.update(current, Regression(cross, gram))
        levels = gram[:, None] * (sizes * sizes)[:, None, None]
        problem = Regression(cross * sizes, gram, None, levels)
        return self.constraint.update(current / sizes, problem) * sizes

    def normalised(self, factor: Tensor) -> tuple[Tensor, Tensor]:
        """Split a factor (S, R, I) into ``rows`` and ``mix``: factor = mix' rows."""
        if self.mixes:
            return orthonormal_rows(factor)
        rows, lengths = unit_rows(factor, factor if self.spare is None else self.spare)
        return rows, lengths[..., None] * eye(lengths.shape[-1], lengths)


class Rules(Node):
    """A rule for the loadings, one for the weights, and a ridge of shape () or None."""

    def __init__(self, loadings: Rule, weights: Rule, ridge: float = 0.0) -> None:
        self.loadings, self.weights = loadings, weights
        self.ridge = np.array(ridge) if ridge else None

    @classmethod
    def plain(cls, free_core: bool) -> Self:
        """Return rules without a constraint."""
        return cls(Rule(free_core), Rule(free_core))

    def relaxed(self, weights_too: bool) -> Self:
        """Return these rules without the constraint on the loadings, or without any."""
        rules = copy(self)
        rules.loadings = Rule(self.loadings.could_mix)
        rules.weights = Rule(self.weights.could_mix) if weights_too else self.weights
        return rules

    def count(self) -> int:
        """Return the number of constraints."""
        return sum(r.constraint is not None for r in (self.loadings, self.weights))


def read_constraints(
    constraints: Any, sets: Sets, stack: Stack, model: str, ranks: tuple[int, ...]
) -> dict[str, Constraint]:
    """Check the ``constraints`` argument, and settle each against the sets."""
    resolved, site = {}, stack.placement
    names = (None, sets.labels.names[1] or "variable", sets.labels.names[2] or "set")
    labels = replace(sets.labels, names=names)
    given = read_mapping(constraints, '{"loadings": tlx.NonNegative()}')
    if unknown := [key for key in given if key not in NAMES]:
        raise ValueError(
            f"constraints of SCA can name {NAMES}, but not {unknown[0]!r}."
        )
    for mode, name in enumerate(NAMES, 1):
        if name not in given:
            continue
        constraint = combined(given[name], f"constraints[{name!r}]")
        if isinstance(constraint, Fixed):
            raise ValueError(
                f"constraints[{name!r}] cannot be Fixed, since SCA scales its {name} "
                "by the data. To keep the loadings of a fit, use its transform."
            )
        if mode == 2 and model in ("p", "ecp"):
            raise ValueError(
                f"model={model!r} has no set weights to constrain. Leave that out of "
                'constraints, or use "ind", "pf2" or "t3".'
            )
        # Knots are chosen on the rows, or for the weights on the spreads of the sets.
        values = stack.completed(stack.zero_fill())
        if mode == 2:
            squares = site.run(_column_squares, values)
            values = (squares / site.put(1.0 * sets.n_obs[:, None, None])) ** 0.5
        cells = Dense(site.put(site.run(_sets_last, values)), None, site)
        independent = model in ("t3", "p", "ecp")
        data = ModeData(cells, labels, mode, ranks[mode], independent, site.dtype)
        resolved[name] = constraint.resolve(data)
    return resolved


def _column_squares(sets: Tensor) -> Tensor:
    return (sets * sets).sum(1)[:, None]


def _sets_last(sets: Tensor) -> Tensor:
    return sets.swapaxes(0, 1).mT


def rules_for(
    constraints: Mapping[str, Constraint],
    ridge: float,
    free_core: bool,
    ranks: tuple[int, ...],
    sets: Sets,
) -> Rules:
    """Bind resolved constraints."""
    rules, sizes = [], (None, np.sqrt(sets.n_obs / sets.n_obs.max()))
    for name, rank, size, own in zip(
        NAMES, ranks[1:], sets.means.shape[::-1], sizes, strict=True
    ):
        constraint = constraints.get(name)
        anyway = free_core and own is None and isinstance(constraint, Orthogonal)
        if constraint is None or anyway:
            rules.append(Rule(free_core))
        else:
            bound = map_arrays(to_host, constraint.bind(size))
            rules.append(Rule(free_core, bound, (rank, size), own))
    return Rules(rules[0], rules[1], ridge)
