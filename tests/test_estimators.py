import numpy as np
import pytest
import tensorly as tl
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.utils import estimator_checks
from tensorly.testing import assert_class_wrapper_correctly_passes_arguments

import tlextras as tlx
from helpers import host
from tlextras.estimators import CP, SCA, Scores, Tucker

pytestmark = pytest.mark.long_on("jax")

DATA = tlx.simulate.cp((8, 7, 6), 2, noise=0.1, random_state=0).data


@pytest.mark.parametrize(
    ("function", "kind"), [(tlx.parafac, CP), (tlx.tucker, Tucker), (tlx.sca, SCA)]
)
def test_the_classes_pass_every_argument(monkeypatch, function, kind):
    assert_class_wrapper_correctly_passes_arguments(monkeypatch, function, kind, rank=2)


def test_decompositions_work_with_tensorly(backend):
    data, estimator = tl.tensor(DATA), CP(2, random_state=0)
    cp, tucker = (
        estimator.fit_transform(data),
        Tucker(2, random_state=0).fit_transform(data),
    )
    error = tl.norm(data - tl.cp_to_tensor(tl.cp_normalize(cp))) / tl.norm(data)
    assert float(error) == pytest.approx(estimator.errors_[-1])
    refit = tl.decomposition.tucker(data, [2, 2, 2], init=tucker)
    np.testing.assert_allclose(
        host(tl.tucker_to_tensor(refit)), host(tucker.to_tensor()), atol=1e-3
    )


def test_decompositions_work_with_tlviz():
    import tlviz

    fit = tlx.parafac(DATA, 2, random_state=0)
    assert 100 * tlviz.model_evaluation.fit(fit.decomposition, DATA) == pytest.approx(
        fit.fit_percent
    )
    even = tlviz.factor_tools.distribute_weights_evenly(fit.decomposition)
    assert tlviz.model_evaluation.core_consistency(even, DATA) == pytest.approx(
        tlx.metrics.core_consistency(DATA, fit)
    )
    assert len(tlviz.visualisation.components_plot(fit.decomposition)[1]) == 3


@pytest.mark.parametrize("kind", [CP, Tucker, SCA])
def test_clones_pipelines_and_searches_of_scikit_learn(kind):
    options = {"model": "ind", "center": False} if kind is SCA else {}
    estimator = kind(1, n_starts=2, random_state=0, **options)
    twin = clone(estimator).set_params(ridge=0.1, rank=2)
    assert twin.get_params() == estimator.get_params() | {"ridge": 0.1, "rank": 2}
    assert make_pipeline(twin).fit(DATA, None)[0].result_.ridge == 0.1
    with pytest.raises(ValueError, match="no parameter 'rnk'"):
        twin.set_params(rnk=2)

    def fit_percent(fitted, *_):
        return fitted.result_.fit_percent

    search = GridSearchCV(estimator, {"ridge": [1, 0]}, scoring=fit_percent, cv=2)
    assert search.fit(DATA).best_params_ == {"ridge": 0}
    assert Scores(twin).fit_transform(DATA).shape == (8, 2)


def test_a_regression_on_scores_finds_the_rank_that_it_needs(backend, rng):
    amounts, first, second = (rng.normal(size=(n, 2)) for n in (30, 6, 5))
    data = np.einsum("ir,jr,kr->ijk", amounts * [3, 1], first, second)
    data += 0.01 * rng.normal(size=data.shape)
    estimator = CP(1, n_starts=2, random_state=0)
    pipeline = make_pipeline(Scores(estimator), LinearRegression())
    search = GridSearchCV(pipeline, {"scores__estimator__rank": [1, 2]}, cv=2)
    search.fit(data, amounts[:, 1])
    assert search.best_params_ == {"scores__estimator__rank": 2}
    assert search.best_score_ > 0.999 and not hasattr(estimator, "result_")


@pytest.mark.parametrize("function", [tlx.parafac, tlx.tucker, tlx.parafac2])
def test_init_takes_tensorlys_words(function):
    def first_loss(init, seed):
        fit = function(
            DATA, 2, init=init, n_starts=1, n_iter_max=1, tol=0, random_state=seed
        )
        return fit.loss

    assert first_loss("svd", 0) == first_loss(None, 0) != first_loss("random", 0)
    assert first_loss("random", 0) != first_loss("random", 1)
    with pytest.raises(ValueError, match='"svd", "random" or a fit'):
        function(DATA, 2, init="nvecs")


@pytest.mark.parametrize(
    "estimator", [CP(2, tol=0.1), Tucker(2), SCA(2), Scores(CP(2))]
)
@pytest.mark.parametrize(
    "check",
    [
        "check_do_not_raise_errors_in_init_or_set_params",
        "check_estimator_cloneable",
        "check_estimator_repr",
        "check_estimator_tags_renamed",
        "check_get_params_invariance",
        "check_mixin_order",
        "check_no_attributes_set_in_init",
        "check_set_params",
        "check_valid_tag_types",
    ],
)
def test_the_checks_of_scikit_learn_that_need_no_matrix(estimator, check):
    getattr(estimator_checks, check)(type(estimator).__name__, estimator)


@pytest.mark.parametrize("estimator", [CP(2), Tucker((None, 2, 1))])
def test_scores_have_names_and_an_inverse(estimator):
    scores = clone(Scores(estimator).set_output(transform="pandas"))
    with pytest.raises(NotFittedError):
        scores.transform(DATA)
    table = scores.fit_transform(DATA)
    assert [*table.columns] == ["scores0", "scores1"] and scores.n_features_in_ == 7
    expected = scores.estimator_.result_.to_tensor()
    np.testing.assert_allclose(scores.inverse_transform(table), expected, atol=1e-3)


def test_a_repr_shows_the_options_that_differ_from_the_defaults():
    assert repr(clone(Scores(CP(2, offsets=[1])))) == "Scores(CP(rank=2, offsets=[1]))"


@pytest.mark.long
def test_workers_of_scikit_learn_take_pytorch_data():
    import torch

    pipeline = make_pipeline(Scores(CP(1, random_state=0)), LinearRegression())
    found, expected = (
        cross_val_score(pipeline, data, DATA[:, 0, 0], cv=2, n_jobs=n_jobs)
        for data, n_jobs in ((torch.tensor(DATA), 2), (DATA, 1))
    )
    np.testing.assert_allclose(found, expected, 1e-6)
