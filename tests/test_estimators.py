import numpy as np
import pytest
import tensorly as tl
from tensorly.testing import assert_class_wrapper_correctly_passes_arguments

import tlextras as tlx
from helpers import host
from tlextras.estimators import CP, SCA, Tucker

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
