from functools import partial

import dask.array as da
import numpy as np
import pytest
from scipy.sparse import coo_array

import tlextras as tlx
from cases import CONSTRAINTS, CURVES, MODELS, with_gaps
from tlextras.search.compression import Recompression
from tlextras.solver import driver


@pytest.fixture
def rounds(monkeypatch):
    """A list that gets an entry for each round of recompression."""
    found, call = [], Recompression.__call__
    monkeypatch.setattr(
        Recompression, "__call__", lambda *a: found.append(1) or call(*a)
    )
    return found


@pytest.mark.parametrize("offsets", [[], [1], [(0, 1), 2]], ids=str)
@pytest.mark.parametrize("model", MODELS)
def test_compression_finds_the_same_minimum(model, offsets):
    simulate, fit_model, rank = MODELS[model]
    data = simulate((40, 30, 35), rank, offsets=offsets, noise=0.3, random_state=0).data
    fit = fit_model(data, rank, offsets=offsets, n_starts=10, random_state=0)
    direct = fit_model(data, rank, offsets=offsets, compress=False, random_state=0)
    assert fit.loss == pytest.approx(direct.loss, rel=1e-7)
    assert fit.loss == pytest.approx(((data - fit.to_tensor()) ** 2).sum())
    assert len(fit.start_losses) == 10


@pytest.mark.parametrize("model", MODELS)
def test_data_with_a_gap_in_their_spectrum_need_one_round(model, rounds):
    simulate, fit_model, rank = MODELS[model]
    data = simulate((80, 70, 90), rank, noise=0.1, random_state=0).data
    fit = fit_model(data, rank, n_starts=1, random_state=0)
    assert len(rounds) == 1 and fit.converged
    further = fit_model(data, rank, init=fit, tol=0, n_iter_max=4)
    assert further.loss == pytest.approx(fit.loss, rel=1e-9)


def without_a_gap(missing):
    """Return an array whose spectrum falls slowly, as that of real data does."""
    rng, sizes = np.random.default_rng(0), (40, 36, 44)
    factors = [rng.random((size, 25)) ** 4 for size in sizes]
    data = np.einsum("r,ir,jr,kr->ijk", 0.7 ** np.arange(25), *factors)
    return with_gaps(data + 0.01 * rng.normal(size=sizes), missing)


@pytest.mark.filterwarnings("ignore::tlextras.ConvergenceWarning")
@pytest.mark.parametrize(
    ("missing", "compress"), [(0, "auto"), (0, True), (0.1, "auto")]
)
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"offsets": [0, (1, 2)]},
        {"constraints": dict.fromkeys(range(3), tlx.NonNegative())},
        {"offsets": [1], "constraints": {2: tlx.Smooth(n_knots=20)}},
        {"constraints": {0: tlx.Orthogonal(), 1: tlx.Unimodal()}},
    ],
    ids=str,
)
@pytest.mark.parametrize("model", MODELS)
def test_sweeps_on_the_data_cannot_improve_the_result(
    model, options, missing, compress, rounds
):
    (_, fit_model, rank), data = MODELS[model], without_a_gap(missing)
    fit = fit_model(data, rank, compress=compress, random_state=0, **options)
    assert bool(rounds) == (compress is True or missing > 0) and fit.converged
    assert fit.loss == pytest.approx(np.nansum((data - fit.to_tensor()) ** 2))
    rounds.clear()
    further = fit_model(data, rank, init=fit, tol=0, n_iter_max=100, **options)
    assert not rounds and further.loss == pytest.approx(fit.loss, rel=1e-6)
    assert fit_model(data, rank, init=fit, **options).loss <= fit.loss * (1 + 1e-9)


@pytest.mark.parametrize("missing", [0, 0.1])
@pytest.mark.parametrize("model", MODELS)
def test_no_round_of_recompression_raises_the_loss(model, missing):
    """A history is a running minimum, so each loss is taken from the residuals."""
    (_, fit_model, rank), data = MODELS[model], without_a_gap(missing)
    options = {"compress": True, "n_starts": 1, "random_state": 0}
    with pytest.warns(tlx.ConvergenceWarning):
        start = fit_model(data, rank, n_iter_max=1, **options)
        fits = [
            fit_model(data, rank, init=start, n_iter_max=n_sweeps, **options)
            for n_sweeps in (1, 6, 11, 16, 41, 46, 131)
        ]
    losses = [np.nansum((data - fit.to_tensor()) ** 2) for fit in (start, *fits)]
    assert (np.diff(losses) <= 1e-9 * losses[0]).all() and losses[-1] < losses[1]


@pytest.fixture
def swept_shapes(monkeypatch):
    """A list that gets the shape of the data of each batch of sweeps."""
    found, advance = [], driver._advance

    def watched(sweep, *rest):
        found.append(getattr(sweep, "sweep", sweep).model.shape)  # resamples wrap it
        return advance(sweep, *rest)

    monkeypatch.setattr(driver, "_advance", watched)
    return found


def stored(data, storage):
    if storage == "sparse":
        return coo_array(data)
    return da.from_array(data, 16) if storage == "blocks" else data


@pytest.mark.parametrize(
    ("storage", "missing"),
    [("memory", 0), ("memory", 0.3), ("blocks", 0), ("blocks", 0.3), ("sparse", 0)],
)
@pytest.mark.parametrize("smooth", [False, True])
@pytest.mark.parametrize("model", MODELS)
def test_the_user_chooses(model, smooth, storage, missing, swept_shapes, monkeypatch):
    monkeypatch.setattr("tlextras.data.limits.SMALL_CELLS", 1000)
    (simulate, fit_model, rank), shape = MODELS[model], (20, 12, 14)
    made = simulate(
        shape, rank, factors={2: CURVES}, offsets=[1], noise=0.1, random_state=0
    )
    data, losses = stored(with_gaps(made.data, missing), storage), []
    constraints = {2: CONSTRAINTS["smooth"]} if smooth else None
    fitter = partial(fit_model, data, rank, offsets=[1], constraints=constraints)
    for compress in (False, True, "auto"):
        swept_shapes.clear()
        fit = fitter(compress=compress, n_starts=3, random_state=0)
        assert fit.converged and fit.storage == storage
        losses.append(fit.loss)
        if compress is False:
            assert set(swept_shapes) == {shape}
        if compress is True:
            assert swept_shapes[0][0] < 12
    assert losses == pytest.approx([losses[0]] * 3, rel=1e-6)


@pytest.mark.parametrize("n_sweeps", [1, 3, 60])
@pytest.mark.parametrize("compress", ["auto", True, False])
def test_each_choice_takes_the_sweeps_that_are_asked_for(compress, n_sweeps):
    data = tlx.simulate.cp((20, 20, 20), 2, noise=0.1, random_state=0).data
    fit = tlx.parafac(data, 2, compress=compress, n_iter_max=n_sweeps, tol=0)
    assert fit.n_iter == n_sweeps


def test_resamples_keep_the_choice(swept_shapes):
    data = tlx.simulate.cp((12, 8, 14), 2, factors={2: CURVES}, noise=0.1).data
    options = {"rank": 2, "constraints": {2: CONSTRAINTS["smooth"]}, "compress": False}
    tlx.selection.bootstrap(partial(tlx.parafac, **options), data, n_resamples=3)
    assert set(swept_shapes) == {data.shape}


def test_data_too_large_for_memory_must_be_compressed():
    with pytest.raises(ValueError, match='compress="auto"'):
        tlx.parafac(da.ones((400, 400, 400)), 1, compress=False)


@pytest.mark.parametrize("compress", ["yes", None, 2])
def test_a_bad_choice_is_named(compress):
    with pytest.raises(TypeError, match='compress, unless "auto",'):
        tlx.tucker(np.ones((2, 3, 4)), 1, compress=compress)
