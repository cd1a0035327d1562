import itertools
import warnings

import numpy as np
import pytest
import tensorly as tl
from scipy.optimize import minimize
from tensorly.decomposition import parafac as peer_parafac
from tensorly.decomposition import tucker as peer_tucker

import tlextras as tlx
from helpers import BACKENDS, host, indicators, jacobian_rank

SHAPE, TIMES = (9, 8, 14), np.linspace(0, 1, 14)
CURVES = np.column_stack(
    [1 + TIMES**2, 0.2 + 2 * TIMES - TIMES**2]
)  # rising quadratics
CONSTRAINTS = {
    "free": None,
    "smooth": tlx.Smooth(TIMES, n_knots=4),
    "smooth positive": tlx.Smooth(TIMES, n_knots=3, non_negative=True),
    "i-splines": tlx.Monotone(TIMES, n_knots=4),
    "falling": tlx.Monotone(-TIMES, n_knots=3, knots="quantile", increasing=False),
    "order": tlx.Monotone(TIMES),
    "positive": tlx.NonNegative(),
    "unimodal": tlx.Unimodal(),
    "fixed": tlx.Fixed(CURVES),
}
MODELS = {
    "cp": (tlx.simulate.cp, tlx.parafac, 2),
    "tucker": (tlx.simulate.tucker, tlx.tucker, (3, 2, 2)),
}


def with_gaps(data, share, seed=0):
    return np.where(
        np.random.default_rng(seed).random(data.shape) < share, np.nan, data
    )


def check_exact(model, constraint, offsets, missing):
    simulate, fit_model, rank = MODELS[model]
    made = simulate(SHAPE, rank, factors={2: CURVES}, offsets=offsets, random_state=1)
    constraints = CONSTRAINTS[constraint] and {2: CONSTRAINTS[constraint]}
    fit = fit_model(
        with_gaps(made.data, missing),
        rank,
        offsets=offsets,
        constraints=constraints,
        random_state=0,
    )
    size = np.abs(made.data).max()
    assert fit.converged and fit.loss < 1e-11 * fit.sum_of_squares
    np.testing.assert_allclose(host(fit.to_tensor()), made.data, atol=1e-4 * size)
    assert fit.offsets_identified
    for term, truth in made.truth.offsets.items():
        np.testing.assert_allclose(
            host(fit.offsets[term]), host(truth), atol=1e-3 * size
        )


@pytest.mark.parametrize("missing", [0, 0.2])
@pytest.mark.parametrize("offsets", [[], [1], [0, 1, 2]])
@pytest.mark.parametrize("constraint", CONSTRAINTS)
@pytest.mark.parametrize("model", MODELS)
def test_noise_free_data_are_fitted_exactly(model, constraint, offsets, missing):
    check_exact(model, constraint, offsets, missing)


@pytest.mark.parametrize("backend", BACKENDS[1:], indirect=True)
@pytest.mark.parametrize(
    "case",
    [
        ("cp", "smooth", [1], 0),
        ("cp", "i-splines", [1, 2], 0),
        ("cp", "order", [], 0.2),
        ("cp", "unimodal", [0], 0),
        ("cp", "smooth", [], 0.2),
        ("cp", "fixed", [1], 0.2),
        ("tucker", "smooth", [1, 2], 0),
        ("tucker", "falling", [1], 0.2),
        ("tucker", "order", [0, 1, 2], 0),
        ("tucker", "positive", [1], 0),
    ],
    ids=str,
)
def test_noise_free_data_on_the_other_backends(backend, case):
    check_exact(*case)


@pytest.mark.parametrize("model", MODELS)
def test_one_seed_gives_one_loss_on_all_backends(model):
    simulate, fit_model, rank = MODELS[model]
    data = simulate(
        SHAPE, rank, factors={2: CURVES}, offsets=[1], noise=0.05, random_state=2
    ).data
    losses = []
    for name in BACKENDS:
        with tl.backend_context(name):
            options = {"offsets": [1], "constraints": {2: CONSTRAINTS["smooth"]}}
            losses.append(
                fit_model(tl.tensor(data), rank, random_state=3, **options).loss
            )
    assert losses == pytest.approx([losses[0]] * 3, rel=1e-6)


@pytest.mark.parametrize(
    "shape", [(6, 7, 8), (5, 4, 6, 3), (3, 4, 3, 4, 3), (40, 30, 35)]
)
def test_no_worse_than_tensorly(shape):
    data = tlx.simulate.cp(shape, 2, noise=0.2, random_state=0).data
    peer = tl.cp_to_tensor(peer_parafac(data, 2, tol=1e-12, n_iter_max=500))
    assert tlx.parafac(data, 2, random_state=0).loss == pytest.approx(
        ((data - peer) ** 2).sum()
    )
    peer = tl.tucker_to_tensor(peer_tucker(data, [2] * len(shape), tol=1e-12))
    assert tlx.tucker(data, 2, random_state=0).loss == pytest.approx(
        ((data - peer) ** 2).sum()
    )


@pytest.mark.parametrize("terms", [[(1,)], [(1,), (2,)], [(0, 1), (2,)], [()]], ids=str)
@pytest.mark.parametrize("missing", [0, 0.15])
def test_offsets_match_a_general_optimiser(terms, missing):
    made = tlx.simulate.cp((5, 4, 6), 1, offsets=terms, noise=0.05, random_state=3)
    data = with_gaps(made.data, missing)
    seen = ~np.isnan(data).ravel()
    design = indicators(data.shape, terms)[seen]
    annihilator = np.eye(seen.sum()) - design @ np.linalg.pinv(design)

    def loss(x):
        model = np.einsum("i,j,k->ijk", x[:5], x[5:9], x[9:])
        return ((annihilator @ (data - model).ravel()[seen]) ** 2).sum()

    weights, factors = made.truth.arrays()
    peer = minimize(loss, np.concatenate(factors)[:, 0] * weights ** (1 / 3))
    fit = tlx.parafac(data, 1, offsets=terms, random_state=0)
    assert fit.loss == pytest.approx(peer.fun, rel=1e-6)


def test_later_terms_are_centred_against_earlier_ones(rng):
    fit = tlx.tucker(
        rng.normal(5, size=(5, 6, 7)), 1, offsets=[(), 2, (1, 2)], random_state=0
    )
    assert fit.offsets[()].shape == () and fit.offsets[(1, 2)].shape == (6, 7)
    assert fit.offsets[(2,)].mean() == pytest.approx(0, abs=1e-12)
    np.testing.assert_allclose(fit.offsets[(1, 2)].mean(0), 0, atol=1e-12)


@pytest.mark.parametrize("model", MODELS)
def test_unidentified_offsets_leave_centred_components(model):
    simulate, fit_model, rank = MODELS[model]
    data = simulate(SHAPE, rank, offsets=[(1, 2)], noise=0.1, random_state=0).data
    fit = fit_model(data, rank, offsets=[(1, 2)], random_state=0)
    assert not fit.offsets_identified
    np.testing.assert_allclose(fit.factors[0].mean(0), 0, atol=1e-10)
    np.testing.assert_allclose(fit.offsets[(1, 2)], data.mean(0), atol=1e-10)


def test_a_constant_component_makes_offsets_unidentified(rng):
    curves = np.column_stack([np.ones(14), TIMES])
    data = tlx.simulate.cp(
        SHAPE, 2, factors={2: curves}, offsets=[1], random_state=0
    ).data
    assert not tlx.parafac(data, 2, offsets=[1], random_state=0).offsets_identified


@pytest.mark.parametrize("offsets", [[], [1], [(1, 2)], [0, 2]], ids=str)
@pytest.mark.parametrize(
    "rank", [(None, 2, 2), (2, None, 2), (2, None, None), (None, None, 2)]
)
def test_unreduced_modes_equal_full_ranks(rng, rank, offsets):
    data = tlx.simulate.tucker((4, 4, 4), (2, 2, 2), noise=0.05, random_state=0).data
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tlx.DegeneracyWarning)
        fit = tlx.tucker(data, rank, offsets=offsets, random_state=0)
        full = tlx.tucker(data, [r or 4 for r in rank], offsets=offsets, random_state=0)
    assert fit.loss == pytest.approx(full.loss, rel=1e-5)
    assert fit.n_parameters == full.n_parameters
    np.testing.assert_array_equal(fit.factors[rank.index(None)], np.eye(4))


def test_tucker2_with_offsets_on_every_backend(backend):
    data = tlx.simulate.tucker(SHAPE, (3, 2, 2), offsets=[1], random_state=0).data
    fit = tlx.tucker(data, (None, 2, 2), offsets=[1], random_state=0)
    np.testing.assert_allclose(host(fit.to_tensor()), data, atol=1e-6)


def test_core_mask_recovers_a_sparse_core(backend, rng):
    free = np.zeros((3, 3, 2), bool)
    free[0, 0, 0] = free[1, 1, 1] = free[2, 2, 0] = free[0, 1, 1] = True
    made = tlx.simulate.tucker(
        SHAPE,
        (3, 3, 2),
        core=free * rng.uniform(1, 2, free.shape),
        offsets=[1],
        random_state=0,
    )
    fit = tlx.tucker(made.data, (3, 3, 2), core_mask=free, offsets=[1], random_state=0)
    assert fit.loss < 1e-11 * fit.sum_of_squares and not host(fit.core)[~free].any()


@pytest.mark.parametrize("missing", [0, 0.2])
@pytest.mark.parametrize("offsets", [[], [0, 1]])
def test_orthogonal_components_are_recovered(rng, offsets, missing):
    basis = np.linalg.qr(rng.normal(size=(8, 2)))[0]
    made = tlx.simulate.cp(
        SHAPE, 2, factors={1: basis}, offsets=offsets, random_state=0
    )
    options = {
        "offsets": offsets,
        "constraints": {1: tlx.Orthogonal()},
        "random_state": 0,
    }
    fit = tlx.parafac(with_gaps(made.data, missing), 2, **options)
    np.testing.assert_allclose(fit.to_tensor(), made.data, atol=1e-4)
    np.testing.assert_allclose(fit.factors[1].T @ fit.factors[1], np.eye(2), atol=1e-12)


@pytest.mark.parametrize("offsets", [[], [1]])
@pytest.mark.parametrize("model", MODELS)
def test_fibres_at_different_times(rng, model, offsets):
    """Each subject is seen at 5 of 60 times, and the curves come back between them."""
    simulate, fit_model, rank = MODELS[model]
    times = np.sort(rng.random(60))
    curves = np.column_stack([1 + times, np.cos(3) + times**3 - times**2])
    made = simulate(
        (40, 5, 60), rank, factors={2: curves}, offsets=offsets, random_state=0
    )
    seen = rng.random((40, 1, 60)).argsort(2) < 5
    spline = tlx.Smooth(times, n_knots=2)
    data = np.where(seen, made.data, np.nan)
    fit = fit_model(
        data, rank, offsets=offsets, constraints={2: spline}, random_state=0
    )
    np.testing.assert_allclose(
        fit.to_tensor(), made.data, atol=1e-3 * np.abs(made.data).max()
    )
    np.testing.assert_allclose(
        fit.curves(2, times[::7]), fit.factors[2][::7], atol=1e-10
    )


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


def test_cp_results_follow_the_conventions(backend):
    data = tlx.simulate.cp(SHAPE, 3, noise=0.1, random_state=0).data
    fit = tlx.parafac(tl.tensor(data), 3, n_starts=4, random_state=0)
    weights, factors = fit.arrays()
    assert (
        tl.is_tensor(fit.weights) and (np.diff(weights) < 0).all() and weights.min() > 0
    )
    np.testing.assert_allclose([np.linalg.norm(f, axis=0) for f in factors], 1)
    assert all((f.max(0) > -f.min(0)).all() for f in factors[1:])
    assert (
        fit.losses[-1] == fit.loss == min(fit.start_losses)
        and len(fit.start_losses) == 4
    )
    np.testing.assert_allclose(
        host(tl.cp_to_tensor(fit.decomposition)), host(fit.to_tensor())
    )
    with pytest.raises(AttributeError):
        fit.loss = 0


def test_tucker_results_follow_the_conventions(backend):
    data = tlx.simulate.tucker(SHAPE, (3, 2, 2), noise=0.1, random_state=0).data
    fit = tlx.tucker(data, (3, 2, 2), random_state=0)
    core, factors = fit.arrays()
    for mode, factor in enumerate(factors):
        np.testing.assert_allclose(
            factor.T @ factor, np.eye(factor.shape[1]), atol=1e-12
        )
        slabs = np.moveaxis(core, mode, 0).reshape(factor.shape[1], -1)
        np.testing.assert_allclose(
            slabs @ slabs.T, np.diag(np.sort((slabs**2).sum(1))[::-1]), atol=1e-10
        )
    assert host(fit.fit_per_term).sum() == pytest.approx(fit.fit_percent)
    np.testing.assert_allclose(
        host(tl.tucker_to_tensor(fit.decomposition)), host(fit.to_tensor())
    )


def test_all_modes_fixed_is_a_regression(backend, rng):
    matrices, data = [rng.normal(size=(n, 2)) for n in SHAPE], rng.normal(size=SHAPE)
    fit = tlx.parafac(data, 2, constraints=dict(enumerate(map(tlx.Fixed, matrices))))
    design = np.einsum("ir,jr,kr->ijkr", *matrices).reshape(-1, 2)
    np.testing.assert_allclose(
        host(fit.weights), np.linalg.lstsq(design, data.ravel())[0]
    )


@pytest.mark.parametrize("offsets", [[], [1, 2], [0, (0, 2), 1]], ids=str)
@pytest.mark.parametrize("model", MODELS)
def test_transform_scores_new_rows(model, offsets):
    simulate, fit_model, rank = MODELS[model]
    data = simulate((12, 8, 7), rank, offsets=offsets, random_state=0).data
    fit = fit_model(data[:9], rank, offsets=offsets, random_state=0)
    np.testing.assert_allclose(fit.transform(data[:9]), fit.factors[0], atol=1e-5)
    new = fit.transform(data[9:])
    np.testing.assert_allclose(fit.transform(with_gaps(data[9:], 0.2)), new, atol=1e-4)
    with pytest.raises(ValueError, match=r"shape \(n, 8, 7\)"):
        fit.transform(data[:, :3])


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


CASES = [(0, [1]), (0, [1, 2]), (1, [0, 2]), (2, [(0, 1)]), (2, [()])]


@pytest.mark.parametrize(("across", "offsets"), CASES, ids=str)
@pytest.mark.parametrize(
    ("model", "missing"), list(itertools.product(MODELS, [0, 0.1]))
)
def test_the_successive_step_is_one_regression(model, missing, across, offsets):
    simulate, fit_model, rank = MODELS[model]
    data = with_gaps(
        simulate((6, 5, 7), rank, offsets=offsets, noise=0.1, random_state=0).data,
        missing,
    )
    centred = fit_model(tlx.center(data, across), rank, random_state=0)
    fit = tlx.recover_offsets(data, centred, offsets, across=across)
    core, factors = centred.arrays()
    core = np.einsum("r,rs,rt->rst", core, *[np.eye(2)] * 2) if model == "cp" else core
    columns = []
    for unit in np.eye(core.shape[across]):
        means = [
            *factors[:across],
            np.tile(unit, (data.shape[across], 1)),
            *factors[across + 1 :],
        ]
        columns.append(tl.tucker_to_tensor((core, means)).ravel())
    design = np.column_stack([*columns, indicators(data.shape, list(fit.offsets))])
    rest = (data - centred.to_tensor()).ravel()
    seen = ~np.isnan(rest)
    expected = (
        centred.to_tensor().ravel()
        + design @ np.linalg.lstsq(design[seen], rest[seen])[0]
    )
    np.testing.assert_allclose(fit.to_tensor().ravel(), expected, atol=1e-7)
    assert type(fit) is type(centred)
    assert fit.loss == pytest.approx(np.nansum((data - fit.to_tensor()) ** 2))


def test_recover_offsets_takes_tensorly_models(backend):
    made = tlx.simulate.cp(SHAPE, 2, offsets=[1, 2], random_state=0)
    centred = tlx.center(made.data, 0)
    for peer in (peer_parafac(centred, 2, tol=1e-14), peer_tucker(centred, [2, 2, 2])):
        fit = tlx.recover_offsets(made.data, peer, [1, 2])
        np.testing.assert_allclose(
            host(fit.offsets[(2,)]), host(made.truth.offsets[(2,)]), atol=1e-5
        )
    with pytest.raises(ValueError, match="does not remove it"):
        tlx.recover_offsets(made.data, peer, [0, 1])
