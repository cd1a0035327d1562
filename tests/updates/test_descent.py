"""No sweep raises the loss, as the residuals show it.

The driver rejects a step that does, and ``fit.losses`` is a running minimum. So these
tests take the sweeps that a fit builds, and apply them without the driver.
"""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import tlextras as tlx
from cases import CONSTRAINTS, CURVES, MODELS, SHAPE, with_gaps
from helpers import indicators
from tlextras.backend import with_batch
from tlextras.data.sets import read_sets
from tlextras.decomposition.sca_arguments import read_structure, restricted
from tlextras.search.sca.search import sca_p_start
from tlextras.tenalg.products import model_to_tensor
from tlextras.updates.sca.sca_p import SCAPSweep
from tlextras.updates.sca.sets import Solution, Stack

EVERY_CONSTRAINT = CONSTRAINTS | {
    "orthogonal": tlx.Orthogonal(),
    "smooth peak": [tlx.Smooth(n_knots=4), tlx.Unimodal(), tlx.NonNegative()],
    "sparse": tlx.Sparse(5),
    "both ways": tlx.Monotone(increasing=[True, False]),
}


class CaughtError(Exception):
    pass


def first_sweep(monkeypatch, fitter):
    """Return the sweep of the data that a fit builds, and its last start."""

    def catch(sweep, runs, *_, **__):
        raise CaughtError(sweep, with_batch(runs[-1].parameters))

    monkeypatch.setattr("tlextras.solver.together.run_als", catch)
    with pytest.raises(CaughtError) as caught:
        fitter(n_starts=3, tol=0, random_state=0)
    return caught.value.args


@pytest.mark.parametrize("missing", [0, 0.2, 0.55])
@pytest.mark.parametrize("offsets", [[], [1], [0, 1, 2]], ids=str)
@pytest.mark.parametrize("constraint", EVERY_CONSTRAINT)
@pytest.mark.parametrize("model", [*MODELS, "masked core"])
def test_sweeps_of_arrays(monkeypatch, model, constraint, offsets, missing):
    simulate, fit, rank = MODELS.get(model, MODELS["tucker"])
    made = simulate(SHAPE, rank, factors={2: CURVES}, noise=0.3, random_state=1)
    chosen = EVERY_CONSTRAINT[constraint]
    options = {"offsets": offsets, "constraints": chosen and {2: chosen}}
    if model == "masked core":
        options["core_mask"] = np.arange(12).reshape(rank) % 5 > 0
    data = with_gaps(made.data, missing)
    sweep, state = first_sweep(
        monkeypatch, lambda **run: fit(data, rank, **options, **run)
    )
    values = sweep.values  # without offsets, and on the span of any spline
    seen = (
        np.ones(values.size, bool)
        if sweep.weights is None
        else sweep.weights.ravel() > 0
    )
    design = indicators(values.shape, sweep.model.terms)
    basis, sizes, _ = np.linalg.svd(design, full_matrices=False)
    basis, lost = basis[:, sizes > 1e-9], sweep.total - (values**2).sum()
    true, reported = [], []
    for _ in range(12):
        state, loss, *_ = sweep(state)
        core, factors = sweep.unwrap(state)
        factors = [
            sweep.model.compressed(each, mode) for mode, each in enumerate(factors)
        ]
        model = model_to_tensor(core, factors)[0]
        if hasattr(state, "means"):  # this sweep has offsets of its own
            model = model - (basis @ (basis.T @ model.ravel())).reshape(model.shape)
            rest = (values - model - sum(each[0] for each in state.means)).ravel()
        else:
            rest = (values - model).ravel()
            rest -= basis @ (basis.T @ rest)
        true.append(lost + (rest[seen] ** 2).sum())
        reported.append(loss[0])
    assert (np.diff(true) <= 1e-9 * true[0]).all()
    assert reported == pytest.approx(true, rel=1e-8)


@pytest.mark.parametrize("missing", [0, 0.2, 0.55])
@pytest.mark.parametrize("model", MODELS)
@given(
    df=st.floats(2, 8),
    shape=st.sampled_from(
        [[], [tlx.NonNegative()], [tlx.Unimodal()], [tlx.Monotone()]]
    ),
    offsets=st.sampled_from([[], [1], [0, 2], [(1, 2)]]),
    means_too=st.booleans(),
    ridge=st.sampled_from([0, 0.05]),
)
def test_penalised_sweeps(model, missing, df, shape, offsets, means_too, ridge):
    """`test_penalties.py` shows that the sweeps report the true objective."""
    simulate, fit, rank = MODELS[model]
    made = simulate(SHAPE, rank, factors={2: CURVES}, noise=0.3, random_state=1)
    times = np.arange(SHAPE[2]) ** 1.5
    rules = {2: [tlx.Smooth(times, df=df, offsets=means_too), *shape]}
    options = {"offsets": offsets, "constraints": rules, "ridge": ridge}
    data = with_gaps(made.data, missing)
    with pytest.MonkeyPatch.context() as patch:
        sweep, state = first_sweep(
            patch, lambda **run: fit(data, rank, **options, **run)
        )
    objectives = []
    for _ in range(12):
        state, objective, *_ = sweep(state)
        objectives.append(objective[0])
    assert (np.diff(objectives) <= 1e-8 * objectives[0]).all()


@pytest.mark.parametrize("center", [False, True])
@pytest.mark.parametrize("missing", [0, 0.15])
@pytest.mark.parametrize("model", ["t3", "masked core", "p", "pf2", "ind", "ecp"])
def test_sweeps_of_sets(rng, model, missing, center):
    made = tlx.simulate.sca((20, 9, 14, 30), 6, (3, 3, 2), noise=0.3, random_state=0)
    data = [with_gaps(x + 2, missing, seed) for seed, x in enumerate(made.data)]
    sets = read_sets(data, None, center, False)
    mask = np.arange(18).reshape(3, 3, 2) % 5 > 0 if model == "masked core" else None
    free = model in ("t3", "masked core")
    structure = read_structure(
        "t3" if free else model, (3, 3, 2) if free else 3, mask, sets
    )
    stack, depth = Stack.of(sets.rows, center), structure.ranks[2]
    structure = restricted(structure, None, 0, sets, stack, None)
    if model == "p":
        sweep, start = SCAPSweep(stack), sca_p_start(stack, 3)
        start = start._replace(loadings=np.linalg.qr(rng.normal(size=(6, 3)))[0].T)
    else:
        sweep, allowed = structure.sweep(stack), structure.mask()
        core = rng.normal(size=(depth, 3, 3)) * (1 if allowed is None else allowed)
        weights = rng.random((depth, 4))
        start = Solution(
            core, rng.normal(size=(3, 6)), weights, stack.zero_imputation()
        )
    rows = [
        x / sets.unit - mean / sets.unit
        for x, mean in zip(data, sets.means, strict=True)
    ]
    state, true, reported = with_batch(start), [], []
    for _ in range(60):
        state, loss, *_ = sweep(state)
        true.append(loss_of_sets(rows, state, center))
        reported.append(loss[0])
    # The best scores for a solution are those of the next sweep.
    assert (np.diff(true) <= 1e-9 * true[0]).all() and true[-1] < true[0]
    assert (np.array(reported[1:]) <= np.array(true[:-1]) * (1 + 1e-9)).all()
    assert (np.array(reported) >= np.array(true) * (1 - 1e-9)).all()


def loss_of_sets(sets, solution, center):
    """Return the loss on the completed rows, with their best scores and means."""
    loadings, loss = solution.loadings[0], 0.0
    for k, rows in enumerate(sets):
        gaps = np.isnan(rows)
        rows, gappy = np.nan_to_num(rows), gaps.any(1)
        if gappy.any():
            rows[gappy] += solution.imputed[0, k, : gappy.sum()]
        rows = rows - center * rows.mean(0)
        if solution.core is None:
            model = rows @ loadings.T @ loadings
        else:
            pattern = solution.core_slices()[0, ..., k] @ loadings
            left, _, right = np.linalg.svd(rows @ pattern.T, full_matrices=False)
            model = left @ right @ pattern
        loss += ((rows - model) ** 2).sum()
    return loss
