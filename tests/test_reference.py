"""Published and independently computed fits of real data, with default settings."""

import warnings

import numpy as np
import pytest
import tensorly as tl
from tensorly.datasets import load_indian_pines

import datasets
import tlextras as tlx
from helpers import host

pytestmark = [pytest.mark.usefixtures("backend"), pytest.mark.long_on("pytorch", "jax")]


def percent(value):
    return pytest.approx(value, abs=0.005)


def test_reading_tucker():
    fit = tlx.tucker(datasets.reading()[0], (2, 1, 2), random_state=0)
    loadings = host(fit.factors[1])[:, 0]
    assert fit.fit_percent == percent(96.2647)
    assert loadings / loadings.max() == percent([0.91, 1.00, 0.87, 0.99, 0.58])


def test_reading_knots():
    scores, weeks = datasets.reading()
    found = tlx.knot_scores(scores, 2, weeks, candidates=range(3, 9))
    expected = [0.00963, 0.00889, 0.00888, 0.00869, 0.00885, 0.00970]
    assert list(found.values()) == pytest.approx(expected, abs=1e-5)
    fit = tlx.tucker(
        scores,
        (2, 1, 2),
        constraints={2: tlx.Smooth(weeks, n_knots="cv")},
        random_state=0,
    )
    assert fit.constraints[2].n_knots == 6
    assert fit.fit_percent == percent(96.1816)


def test_reading_monotone_smoothing():
    scores, weeks = datasets.reading()
    curves = tlx.Monotone(weeks, n_knots=7, bounds=(0, 50), non_negative=True)
    fit = tlx.tucker(tlx.smooth(scores, 2, curves), (2, 1, 2), random_state=0)
    unexplained = ((scores - host(fit.to_tensor())) ** 2).sum() / (scores**2).sum()
    assert 100 * (1 - unexplained) == percent(96.1635)


def test_reading_monotone_cp():
    scores, weeks = datasets.reading()
    spline = tlx.Monotone(weeks, n_knots=7, non_negative=True)
    fit = tlx.parafac(scores, 1, constraints={2: spline}, random_state=0)
    assert fit.fit_percent == percent(94.353)
    with pytest.warns(tlx.DegeneracyWarning):
        fit = tlx.parafac(
            scores, 2, constraints={2: tlx.Monotone(weeks)}, random_state=0
        )
    assert fit.fit_percent >= 97.127


TV = [
    ([], 60444.77, 53120.83),
    ([2], 54453.85, 46767.05),
    ([1, 2], 49700, 44816.07),
    ([0, 1, 2], 48000, 42896.70),
    ([(0, 2)], 47062.61, 39660.52),
    ([(0, 1), (0, 2)], 29563.96, 25178.78),
]


@pytest.mark.parametrize(("offsets", "cp", "tucker"), TV)
def test_tv_offsets(offsets, cp, tucker):
    ratings = datasets.tv()
    fit = tlx.tucker(ratings, (2, 3, 3), offsets=offsets, random_state=0)
    assert fit.loss == pytest.approx(tucker, rel=1e-5)
    if isinstance(cp, int):  # a bound, as a component imitates a missing term
        with pytest.warns(tlx.DegeneracyWarning, match=r"offset term \(1, 2\)"):
            fit = tlx.parafac(ratings, 2, offsets=offsets, random_state=0)
        assert fit.loss <= cp
    else:
        fit = tlx.parafac(ratings, 2, offsets=offsets, random_state=0)
        assert fit.loss == pytest.approx(cp, rel=1e-5)
    assert fit.loss == pytest.approx(((ratings - host(fit.to_tensor())) ** 2).sum())


def test_tv_centred():
    ratings = tlx.center(datasets.tv(), across=(1, 2))
    assert tlx.parafac(ratings, 2, random_state=0).fit_percent == percent(42.7517)
    assert tlx.tucker(ratings, (2, 3, 3), random_state=0).fit_percent == percent(
        51.2433
    )
    with pytest.warns(tlx.DegeneracyWarning, match="Orthogonal"):
        diverged = tlx.parafac(ratings, 3, random_state=0)
    assert diverged.n_iter < 1000 and not diverged.converged
    fit = tlx.parafac(ratings, 3, constraints={2: tlx.Orthogonal()}, random_state=0)
    assert fit.fit_percent == percent(51.0733)


def test_amino_acids():
    spectra = datasets.cube("amino_fluorescence")[0]
    assert tlx.parafac(spectra, 3, random_state=0).fit_percent == pytest.approx(
        99.9373, abs=1e-4
    )
    constraints = dict.fromkeys(range(3), tlx.NonNegative())
    fit = tlx.parafac(spectra, 3, constraints=constraints, random_state=0)
    assert fit.fit_percent == pytest.approx(99.9368, abs=1e-4)


def test_indian_pines():
    image = tl.tensor(tl.to_numpy(load_indian_pines().tensor).astype(float))
    assert tlx.parafac(image, 3, random_state=0).fit_percent == percent(98.8677)
    with pytest.warns(tlx.DegeneracyWarning, match="diverge"):
        assert tlx.parafac(image, 5, random_state=0).fit_percent >= 99.1283
    constraints = dict.fromkeys(range(3), tlx.NonNegative())
    fit = tlx.parafac(image, 8, constraints=constraints, random_state=0)
    assert fit.fit_percent >= 99.2574
    assert tlx.tucker(image, (30, 30, 10), random_state=0).fit_percent >= 99.7665


def test_girls():
    growth = tlx.scale(tlx.center(datasets.cube("girls_growth")[0], across=0), within=2)
    assert tlx.parafac(growth, 2, random_state=0).fit_percent == percent(70.4374)
    assert tlx.tucker(growth, (3, 2, 3), random_state=0).fit_percent == percent(77.0852)


SCA = [
    ("us_alcohol", 2, (80.6618, 78.7968, 78.6836, 55.8386, 79.7482)),
    ("ability_tests", 3, (68.9377, 68.9189, 68.8325, 68.2630, 68.9222)),
    ("student_mood", 3, (41.5932, 40.8523, 40.7766, 35.2491, 40.4705)),
]


@pytest.mark.parametrize(("name", "rank", "values"), SCA)
def test_sca(name, rank, values):
    sets, found = datasets.sets(name), {}
    for model, value in zip(("p", "pf2", "ind", "ecp", "t3"), values, strict=True):
        ranks = (rank, rank, 2) if model == "t3" else rank
        with warnings.catch_warnings():
            if model == "pf2":  # its best solution may lie at infinity
                warnings.simplefilter("ignore", tlx.DegeneracyWarning)
            fit = tlx.sca(sets, ranks, model=model, scale=True, random_state=0)
        found[model] = fit.fit_percent
        assert fit.fit_percent >= value - 1e-4
        pairs = zip(sets, fit.to_slices(), strict=True)
        loss = sum((((x - host(y)) / host(fit.scales)) ** 2).sum() for x, y in pairs)
        assert fit.loss == pytest.approx(loss)
    assert [found["p"], found["ecp"]] == percent([values[0], values[3]])
    assert found["ecp"] <= found["ind"] <= found["pf2"] <= found["p"] >= found["t3"]


def test_ability_covariances():
    sets = [each - each.mean(0) for each in datasets.sets("ability_tests")]
    spreads = np.sqrt((np.vstack(sets) ** 2).mean(0))
    covariances = [np.cov(each / spreads, rowvar=False, bias=True) for each in sets]
    fit = tlx.sca_from_covariances(covariances, (3, 3, 2), random_state=0)
    assert fit.fit_percent >= 68.9914 - 1e-4


def test_mood_fits_with_its_missing_cells_and_empty_rows():
    sets = datasets.sets("student_mood", complete=False)
    fit = tlx.sca(sets, (3, 3, 2), scale=True, random_state=0)
    pairs = zip(sets, fit.to_slices(), strict=True)
    loss = sum(np.nansum(((x - host(y)) / host(fit.scales)) ** 2) for x, y in pairs)
    assert fit.converged and fit.loss == pytest.approx(loss)
    assert fit.fit_percent == pytest.approx(40.47, abs=0.1)


def test_liver_by_smoothing_and_by_a_direct_fit():
    visits, years = datasets.liver(least_visits=7)
    visits = visits[((~np.isnan(visits)).sum(1) >= 6).all(1)]
    assert np.isnan(visits).mean() > 0.7
    spline, common = tlx.Smooth(years, n_knots=2, degree=1), np.linspace(0, 5, 11)
    smoothed = tlx.parafac(tlx.smooth(visits, 1, spline, at=common), 1, random_state=0)
    direct = tlx.parafac(visits, 1, constraints={1: spline}, random_state=0)
    curve = host(direct.curves(1, common))[:, 0]
    assert abs(curve @ host(smoothed.factors[1])[:, 0]) > 0.99 * np.linalg.norm(curve)
    assert abs(host(direct.factors[0]).T @ host(smoothed.factors[0])) > 0.99
