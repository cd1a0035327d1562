from functools import partial

import numpy as np
import pytest

import datasets
import tlextras as tlx
from cases import with_gaps
from tlextras.selection import outliers
from tlextras.selection.trimming import robust_distances


def test_the_spoiled_samples_of_dorrit():
    data, fitter = datasets.dorrit(), partial(tlx.parafac, rank=4)
    found = outliers(fitter, data, random_state=0)
    assert {"QAB", "QAC", "QAE"} <= {*found.flagged} <= {"QAB", "QAC", "QAD", "QAE"}
    peaks = np.sort(data.emission.values[found.fit.factors[1].argmax(0)])
    np.testing.assert_allclose(peaks, [285, 319, 327, 363], atol=4)
    assert found.fit.shape[0] == len(data) - len(found.flagged)
    assert found.to_frame().query("flagged").index.tolist() == [*found.flagged]
    named = {text.get_text() for text in tlx.plot.outliers(found).axes[0].texts}
    assert named >= {*found.flagged}


@pytest.mark.parametrize("mode", [0, 2])
@pytest.mark.parametrize("function", [tlx.parafac, tlx.tucker])
def test_levels_that_a_plain_fit_would_follow(function, mode):
    data = tlx.simulate.cp((20, 8, 16), 2, offsets=[1], noise=0.05, random_state=0).data
    slabs = np.moveaxis(data := with_gaps(data, 0.05), mode, 0)
    slabs[[2, 7, 11]] = 5 * slabs[2, ::-1]
    fitter = partial(function, rank=2, offsets=[1], n_starts=2)
    found = outliers(fitter, data, mode=mode, random_state=0)
    assert {2, 7, 11} <= {*found.flagged} and len(found.flagged) <= 5


@pytest.mark.parametrize("model", ["t3", "p", "ind", "ecp"])
def test_a_set_with_other_loadings(model):
    made = tlx.simulate.sca([60] * 12, 7, 2, model="ecp", noise=0.1, random_state=0)
    sets = {
        name: np.array(x) for name, x in zip("abcdefghijkl", made.data, strict=True)
    }
    sets["e"] = with_gaps(sets["e"][:, ::-1], 0.02)
    rank = (2, 2, 2) if model == "t3" else 2
    fitter = partial(tlx.sca, rank=rank, model=model, n_starts=1)
    found = outliers(fitter, sets, n_subsets=3, random_state=0)
    assert "e" in found.flagged and found.residual_distances.argmax() == 4


def test_exact_data_have_no_outlier():
    data = tlx.simulate.cp((12, 5, 6), 2, random_state=0).data
    assert not outliers(partial(tlx.parafac, rank=2), data, random_state=0).flagged


def test_score_distances_ignore_a_cluster(rng):
    points = rng.normal(size=(400, 2)) @ [[1, 0.9], [0, 0.3]]
    clean = points[60:] - points[60:].mean(0)
    points[:60] += [6, -6]
    expected = (clean * np.linalg.solve(np.cov(clean.T), clean.T).T).sum(1) ** 0.5
    found = robust_distances(points, 300, rng)[0]
    np.testing.assert_allclose(found[60:], expected, atol=0.25)
    assert found[:60].min() > 10


@pytest.mark.parametrize(
    ("count", "options", "message"),
    [(3, {}, "4 or more"), (9, {"trim": 0.5}, "trim"), (9, {"mode": 3}, "mode")],
)
def test_bad_input(rng, count, options, message):
    with pytest.raises(ValueError, match=message):
        outliers(partial(tlx.parafac, rank=1), rng.random((count, 4, 4)), **options)
