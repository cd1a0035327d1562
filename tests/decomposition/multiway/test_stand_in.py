import numpy as np
import pytest

import tlextras as tlx
from cases import MODELS, with_gaps
from tlextras.decomposition._multiway.route import Moving


@pytest.fixture
def rounds(monkeypatch):
    """A list that gets an entry for each move of a stand-in."""
    found, near = [], Moving.near
    monkeypatch.setattr(Moving, "near", lambda *args: found.append(1) or near(*args))
    return found


@pytest.mark.parametrize("offsets", [[], [1], [(0, 1), 2]], ids=str)
@pytest.mark.parametrize("model", MODELS)
def test_the_compressed_route_finds_the_same_minimum(model, offsets):
    simulate, fit_model, rank = MODELS[model]
    data = simulate((40, 30, 35), rank, offsets=offsets, noise=0.3, random_state=0).data
    fit = fit_model(data, rank, offsets=offsets, n_starts=10, random_state=0)
    direct = fit_model(
        data, rank, offsets=offsets, n_iter_max=49, n_starts=3, random_state=0
    )
    assert fit.loss == pytest.approx(direct.loss, rel=1e-7)
    assert fit.loss == pytest.approx(((data - fit.to_tensor()) ** 2).sum())
    assert len(fit.start_losses) == 10 and (np.diff(fit.losses) <= 0).all()


@pytest.mark.parametrize("model", MODELS)
def test_data_with_a_gap_in_their_spectrum_need_one_round(model, rounds):
    simulate, fit_model, rank = MODELS[model]
    data = simulate((80, 70, 90), rank, noise=0.1, random_state=0).data
    fit = fit_model(data, rank, n_starts=1, random_state=0)
    assert len(rounds) == 1 and fit.converged
    with pytest.warns(tlx.ConvergenceWarning):
        further = fit_model(data, rank, init=fit, tol=0, n_iter_max=4)
    assert further.loss == pytest.approx(fit.loss, rel=1e-9)


def without_a_gap(missing):
    """Return an array whose spectrum falls slowly, as that of real data does."""
    rng, sizes = np.random.default_rng(0), (40, 36, 44)
    factors = [rng.random((size, 25)) ** 4 for size in sizes]
    data = np.einsum("r,ir,jr,kr->ijk", 0.7 ** np.arange(25), *factors)
    return with_gaps(data + 0.01 * rng.normal(size=sizes), missing)


@pytest.mark.filterwarnings("ignore::tlextras.ConvergenceWarning")
@pytest.mark.parametrize(("missing", "moves"), [(0, False), (0, True), (0.1, True)])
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
    model, options, missing, moves, rounds, monkeypatch
):
    if moves and not missing:  # as for a larger array
        monkeypatch.setattr("tlextras.decomposition._multiway.route._WORTH_MOVING", 0)
    (_, fit_model, rank), data = MODELS[model], without_a_gap(missing)
    fit = fit_model(data, rank, random_state=0, **options)
    assert bool(rounds) == moves and fit.converged
    assert fit.loss == pytest.approx(np.nansum((data - fit.to_tensor()) ** 2))
    rounds.clear()
    further = fit_model(data, rank, init=fit, tol=0, n_iter_max=100, **options)
    assert not rounds and further.loss == pytest.approx(fit.loss, rel=1e-6)
    assert fit_model(data, rank, init=fit, **options).loss <= fit.loss * (1 + 1e-9)
