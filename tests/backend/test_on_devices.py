"""The public functions and the textbook on a device, which ``--device`` can name."""

import runpy
import sys
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import tensorly as tl
from tensorly.datasets import load_indian_pines

import tlextras as tlx
from devices import on
from helpers import host, without_float64
from tlextras import textbook
from tlextras.tenalg.linalg import orthonormal_rows, partial_polar, polar

pytestmark = pytest.mark.filterwarnings(
    "ignore::tlextras.ConvergenceWarning", "ignore::tlextras.DegeneracyWarning"
)
QUICK = {"n_starts": 1, "n_iter_max": 2, "random_state": 0}
TIMES = np.linspace(0, 1, 9)
WHOLE = np.random.default_rng(0).random((6, 2)) @ [np.sin(3 * TIMES), TIMES]
WHOLE = WHOLE[:, None] * np.c_[1:6] + np.random.default_rng(1).random((6, 5, 9))
GAPPY = np.where(np.arange(WHOLE.size).reshape(WHOLE.shape) % 37, WHOLE, np.nan)
FLOOR, PEAK, SPLINE = tlx.NonNegative(), tlx.Unimodal(), tlx.Smooth(n_knots=2)


def cp(x, **options):
    return tlx.parafac(x, 2, **QUICK | options)


def tucker(x, **options):
    return tlx.tucker(x, 2, **QUICK | options)


def sca(x, model, **options):
    return tlx.sca(x, (2, 2, 2) if model == "t3" else 2, model=model, **QUICK | options)


def preprocessing(x, put, path):
    yield from (tlx.center(x, [0, 1]), tlx.scale(x, 1), tlx.scale(x, 1, to="range"))
    yield from (tlx.smooth(x, 2, c) for c in (tlx.Smooth(), tlx.Monotone(n_knots=2)))
    yield tlx.center(put(WHOLE, "int32"), 0)
    yield cp(put(10 * WHOLE, "int32")).weights
    yield sca(put(10 * WHOLE, "int32"), "p").loadings


def constraints(x, put, path):
    known = tlx.Fixed(np.where(np.eye(5, 2), 0, np.nan))
    yield cp(x, constraints={0: FLOOR, 1: PEAK, 2: tlx.Smooth(n_knots="cv")}).weights
    yield cp(x, constraints={0: tlx.Sparse(3), 1: known, 2: tlx.Monotone()}).weights
    means = {0: tlx.Orthogonal(), 2: tlx.Smooth(n_knots=2, offsets=True)}
    yield cp(x, constraints=means, offsets=[2]).offsets[(2,)]
    yield cp(x, cell_weights=put(WHOLE**2), ridge=0.1).weights
    yield tucker(x, constraints={0: FLOOR, 2: tlx.Monotone(n_knots=2)}).core
    yield tucker(x, constraints={"core": FLOOR}, offsets=[1]).to_tensor()
    yield tucker(x, core_mask=np.arange(8).reshape(2, 2, 2) % 3 > 0).to_tensor()
    yield tucker(put(WHOLE), compress=True).core


def penalties(x, put, path):
    """The data have one component, and a second one would depend on rounding."""
    options = {"rank": 1, "offsets": [2], **QUICK}
    fit = tlx.parafac(x, constraints={2: tlx.Smooth(offsets=True)}, **options)
    yield from (fit.to_tensor(), fit.predict(x).upper, fit.transform(x))
    yield tlx.tucker(put(WHOLE), constraints={2: tlx.Smooth()}, **options).to_tensor()
    rules = {2: [tlx.Smooth(df=4), FLOOR]}
    yield tlx.tucker(x, 1, constraints=rules, ridge=0.1, **QUICK).to_tensor()
    rules = {"loadings": tlx.Smooth(), "scores": tlx.Smooth(df=3)}
    yield tlx.sca(x, 1, model="ind", center=False, constraints=rules, **QUICK).loadings


def results(x, put, path):
    fit = tucker(x, offsets=[1], constraints={2: SPLINE})
    yield from (fit.to_tensor(), fit.curves(2, [1.5]), fit.decomposition.core)
    yield from (fit.transform(x), fit.transform(x, shrink=True), fit.predict(x).upper)
    yield fit.inverse_transform(fit.factors[0])
    yield tlx.rotation.orthomax(fit, random_state=0).core
    yield tlx.rotation.simplimax(fit, n_nonzero=4, random_state=0).core
    yield tlx.rotation.align(fit, fit).core
    yield tlx.metrics.fit_per_level(x, fit, 0)
    assert np.nansum(tlx.metrics.residuals(x, fit)[0][1] ** 2) == pytest.approx(
        fit.loss, 1e-4
    )
    tlx.save(fit, path)
    assert tlx.metrics.agreement(tlx.load(path), fit) == pytest.approx(1)
    assert tlx.plot.components(fit) and tlx.plot.residuals(x, fit) and fit.to_xarray()
    assert tlx.metrics.core_consistency(x, cp(x)) <= 100 and tlx.knot_scores(x, 2)
    yield tlx.recover_offsets(x, cp(tlx.center(x, 0)), [1]).to_tensor()


def sets(x, put, path):
    for model in ("p", "ecp", "ind", "pf2", "t3"):
        yield (fit := sca(x, model)).loadings
    yield from (*fit.to_slices(), tlx.rotation.orthomax(fit, random_state=0).core)
    assert tlx.plot.time_courses(fit) and fit.to_xarray()
    yield from (fit := sca(x, "p")).transform(x[:1])
    yield tlx.rotation.oblimin(fit, random_state=0).loadings
    covariances = [put(np.cov(each)) for each in WHOLE]
    yield tlx.sca_from_covariances(covariances, 2, model="ind", **QUICK).loadings
    yield tlx.unique_variances(covariances[:1], 1)


def more_sets(x, put, path):
    yield sca(x, "ind", constraints={"scores": SPLINE, "loadings": FLOOR}).loadings
    yield tlx.parafac2(x, 2, constraints={"scores": [PEAK, FLOOR]}, **QUICK).scores[0]
    yield tlx.parafac2(x, 2, **QUICK).decomposition.weights
    yield tlx.clusterwise_sca(x, 1, 2, model="p", **QUICK).fits[1].loadings
    yield tlx.multilevel_sca(x, 1, 2, **QUICK).between_loadings
    fitter = partial(tlx.sca, rank=1, model="p", **QUICK)
    test = tlx.selection.permutation_test
    assert test(fitter, x, baseline=fitter, n_permutations=1).p_value == 1


def mixed(x, put, path):
    options = {"covariates": {"dose": [0, 1, 2] * 2}, **QUICK, "n_iter_max": 10}
    fit = tlx.mixed_parafac(x, 1, serial=False, **options)
    yield from (fit.to_tensor(), fit.noise_variances, fit.mean_curves([1.5]))
    yield fit.predict(x, covariates=options["covariates"]).upper


def counts(x, put, path):
    x, options = 20 * abs(x), {"offsets": [1], "exposure": [[2.0]], **QUICK}
    fit = tlx.poisson_parafac(x, 1, constraints={2: tlx.Smooth(df=3)}, **options)
    yield from (
        fit.to_tensor(),
        fit.curves(2, [1.5]),
        fit.transform(x),
        fit.fit_per_term,
    )


def selection(x, put, path):
    fitter = partial(tlx.parafac, rank=1, **QUICK)
    yield tlx.selection.bootstrap(
        fitter, x, n_resamples=2, random_state=0
    ).lower.weights
    options = {"criteria": ["press", "split_half"], "n_folds": 2, "n_splits": 1}
    yield tlx.selection.compare(fitter, x, [1], **options).best_fit.weights
    yield tlx.selection.outliers(fitter, x, random_state=0).fit.weights
    yield from (fit.weights for fit in tlx.fit_each(fitter, [x, 2 * x]))
    scores = tlx.estimators.Scores(tlx.estimators.CP(1, **QUICK))
    assert scores.fit_transform(x).shape == (6, 1)


each_tour = pytest.mark.parametrize(
    "tour",
    [
        preprocessing,
        constraints,
        penalties,
        results,
        sets,
        more_sets,
        mixed,
        counts,
        selection,
    ],
)


def on_numpy(tour, path):
    return [*tour(GAPPY, lambda array, dtype=float: array.astype(dtype), path)]


def check_tour(tour, there, path, expected):
    for found, value in zip(
        tour(there.put(GAPPY), there.put, path), expected, strict=True
    ):
        assert there.holds(found)
        tolerance = 2e-2 * np.nanmax(np.abs(value))
        np.testing.assert_allclose(host(found), value, atol=tolerance)
    assert there.n_rounds


@each_tour
@pytest.mark.long_on("cuda", "jax")
def test_a_tour_stays_on_the_device_and_agrees_with_numpy(
    device, tour, tmp_path, pytestconfig
):
    if device == "jax cpu" and not pytestconfig.getoption("device"):
        pytest.skip("The next test takes this tour under JAX.")
    expected = on_numpy(tour, path := tmp_path / "fit.npz")
    with on(device) as there:
        check_tour(tour, there, path, expected)


@each_tour
@pytest.mark.long
def test_a_tour_needs_no_64_bit_mode_of_jax(tour, tmp_path):
    expected = on_numpy(tour, path := tmp_path / "fit.npz")
    with on("jax cpu") as there, without_float64():
        check_tour(tour, there, path, expected)


@pytest.mark.long_on("cuda", "mps", "jax")
def test_the_quickstart_is_swept_on_the_device(device, tmp_path, monkeypatch):
    if device == "emulated mps":
        pytest.skip("The emulator is slow, and the tours show what MPS lacks.")
    script = Path(__file__).parents[2] / "docs" / "examples" / "quickstart.py"
    compared = []

    def on_both(function, data, *arguments, **options):
        expected = function(data, *arguments, **options)
        with on(device) as there:
            fit = function(there.put(data), *arguments, **options)
            assert there.n_rounds and fit.converged
        assert fit.loss == pytest.approx(expected.loss, rel=1e-3)
        compared.append(function)
        return expected

    for name in ("tucker", "parafac", "sca"):
        monkeypatch.setattr(tlx, name, partial(on_both, getattr(tlx, name)))
    monkeypatch.setattr(sys, "argv", ["quickstart", "--figures", str(tmp_path)])
    runpy.run_path(str(script))
    assert len(compared) == 3


@pytest.mark.long_on("cuda", "jax")
def test_indian_pines_is_swept_on_the_device(device):
    image = load_indian_pines().tensor
    with on(device) as there:
        fit = tlx.parafac(there.put(image), 3, random_state=0)
        assert there.n_rounds and there.holds(fit.weights)
    expected = tlx.parafac(image, 3, random_state=0)
    assert fit.loss == pytest.approx(expected.loss, rel=1e-3)


@pytest.mark.parametrize("shape", [(6, 50), (40, 40), (70, 35)], ids=str)
@pytest.mark.long_on("jax")
def test_batched_bases_and_polar_factors_are_those_of_lapack(device, shape, rng):
    """The first two of three matrices have full rank, with unequal singular values."""
    size = min(shape)
    left, _, right = np.linalg.svd(rng.normal(size=(3, *shape)), full_matrices=False)
    values = np.geomspace([1e3, 1e-3, 1], [10, 1e-5, 0.1], size).T
    values[2, size // 2 :] = 0
    matrices = left * values[:, None] @ right
    wide = matrices if shape[0] == size else matrices.mT
    with on(device) as there:
        given = there.put(matrices, there.widest)
        whole, part = host(polar(given)), host(partial_polar(given))
        rows, triangle = map(host, orthonormal_rows(there.put(wide, there.widest)))
    tolerance = 1e-3 if there.widest == "float32" else 1e-11
    close = partial(np.testing.assert_allclose, atol=tolerance)
    close(whole[:2], (left @ right)[:2])
    close(np.linalg.svd(whole, compute_uv=False), 1)
    close(left[2].T[: size // 2] @ part[2], right[2, : size // 2])
    close(part[:2], whole[:2])
    close(rows @ rows.mT, [np.eye(size)] * 3)
    close(triangle.mT @ rows / values[:, :1, None], wide / values[:, :1, None])
    close(np.tril(triangle, -1) / values[:, :1, None], 0)


def textbook_models(x):
    """Yield the values of each model, after three iterations."""
    # The signs of singular vectors, and so the default start, depend on the device.
    loop = {"n_iter_max": 3, "tol": 0, "init": "random", "random_state": 0}
    for offsets, spline, to_tensor in (
        (textbook.parafac_offsets, textbook.parafac_spline, tl.cp_to_tensor),
        (textbook.tucker_offsets, textbook.tucker_spline, tl.tucker_to_tensor),
    ):
        model, found = offsets(x, 2, [2], **loop)
        yield to_tensor(model) + found[2]
        yield to_tensor(spline(x, 2, 2, textbook.bspline_basis(TIMES, 3), **loop))
        basis = textbook.ispline_basis(TIMES, 3)
        yield to_tensor(spline(x, 2, 2, basis, non_negative=True, **loop))
    scores, b, c, g = textbook.sca_t3([x[k] for k in range(6)], (2, 2, 2), **loop)
    yield tl.stack([a @ (g @ c[k]) @ b.T for k, a in enumerate(scores)])


RISING = np.einsum("i,j,k->ijk", np.arange(1, 7), np.arange(1, 6), 1 + np.arange(9))


@pytest.mark.parametrize("dtype", ["float32", "int32"])
@pytest.mark.long_on("jax")
def test_the_textbook_agrees_with_numpy(device, dtype):
    data = np.round(20 * WHOLE + RISING)
    expected = [((data - each) ** 2).sum() for each in textbook_models(data)]
    with on(device) as there:
        found = [*textbook_models(there.put(data, dtype))]
        assert all(map(there.holds, found))
        losses = [((data - host(each)) ** 2).sum() for each in found]
    np.testing.assert_allclose(losses, expected, rtol=1e-3)


@pytest.mark.parametrize("size", [1, 0])
@pytest.mark.long_on("jax")
def test_the_textbook_solves_singular_systems(device, size):
    """Two components are fitted to one, or to none."""
    with on(device) as there:
        for each in textbook_models(there.put(size * RISING)):
            np.testing.assert_allclose(host(each), size * RISING, atol=0.05)
