from dataclasses import replace

import numpy as np
import pytest

import tlextras as tlx
from helpers import indicators, jacobian_rank


@pytest.mark.filterwarnings("ignore::tlextras.ConvergenceWarning")
@pytest.mark.parametrize(
    "terms", [[], [(1,)], [(0,), (1,), (2,)], [(1, 2)], [(0, 1), (0, 2)]], ids=str
)
@pytest.mark.parametrize("kind", ["cp", "tucker", "tucker2", "masked"])
@pytest.mark.parametrize("constraint", ["free", "smooth", "fixed", "orthogonal"])
def test_n_parameters_is_the_rank_of_the_jacobian(rng, kind, terms, constraint):
    shape, ranks = (
        (7, 5, 9),
        {"cp": (2, 2, 2), "tucker2": (7, 2, 2)}.get(kind, (3, 2, 2)),
    )
    free = np.ones(ranks, bool)
    if kind in ("cp", "masked"):
        free = np.zeros(ranks, bool)
        free[0, 0, 0] = free[1, 1, 1] = True
        free[-1, 0, 1] = kind == "masked"
    known = np.column_stack([np.ones(9), rng.normal(size=9)])
    constraints = {
        "free": {},
        "smooth": {2: tlx.Smooth(n_knots=2)},
        "fixed": {2: tlx.Fixed(known)},
        "orthogonal": {2: tlx.Orthogonal()},
    }[constraint]
    design = indicators(shape, terms)
    sizes = [free.size, *np.multiply(shape, ranks), design.shape[1]]

    def model(x):
        core, a, b, c, offsets = np.split(x, np.cumsum(sizes)[:-1])
        c = c.reshape(9, 2)
        c = {
            "free": c,
            "smooth": np.vander(np.linspace(-1, 1, 9), 4) @ c[:4],
            "fixed": known,
            "orthogonal": c
            - np.outer(c[:, 0], [0, c[:, 0] @ c[:, 1] / (c[:, 0] @ c[:, 0])]),
        }[constraint]
        factors = a.reshape(7, -1), b.reshape(5, -1), c
        return (
            np.einsum("pqr,ip,jq,kr->ijk", core.reshape(ranks) * free, *factors).ravel()
            + design @ offsets
        )

    options = {
        "offsets": terms,
        "constraints": constraints,
        "n_iter_max": 1,
        "n_starts": 1,
    }
    data = rng.normal(size=shape)
    if kind == "cp":
        fit = tlx.parafac(data, 2, **options)
    else:
        fit = tlx.tucker(
            data,
            (None, 2, 2) if kind == "tucker2" else ranks,
            core_mask=free,
            **options,
        )
    assert fit.n_parameters == jacobian_rank(model, sum(sizes), rng)


@pytest.mark.parametrize("shape", [(5, 4, 6), (9, 3, 4), (3, 4, 2, 5)])
@pytest.mark.parametrize(
    "offsets",
    [[], [()], [0, 1, 2], [(1, 2)], [(0, 1), (1, 2), (0, 2)], [(0, 1, -1), 2]],
    ids=str,
)
def test_the_formula_for_unique_cp_agrees_with_the_jacobian(
    monkeypatch, shape, offsets
):
    if len(shape) == 3 and (0, 1, -1) in offsets:
        offsets = [(0, 1), 2]
    fit = tlx.simulate.cp(shape, 3, offsets=offsets, random_state=0).truth
    by_formula = replace(fit).n_parameters
    monkeypatch.setattr("tlextras.results.counting._is_unique_cp", lambda *_: False)
    assert fit.n_parameters == by_formula
