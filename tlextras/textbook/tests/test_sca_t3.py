import numpy as np
import pytest
import tensorly as tl
from tensorly.testing import assert_class_wrapper_correctly_passes_arguments

from .. import SCAT3, sca_t3, sca_t3_to_slices
from .common import GAPPY, INTEGERS, SEEN, as_tensor

ROWS = (9, 14, 6, 11)


def loss_of(sets, solution):
    scores, *others = solution
    b, c, g = map(tl.to_numpy, others)
    return sum(
        ((x - tl.to_numpy(a) @ (g @ weights) @ b.T) ** 2).sum()
        for x, a, weights in zip(sets, scores, c, strict=True)
    )


def noise():
    return [np.random.default_rng(n).normal(size=(n, 5)) for n in ROWS]


@pytest.mark.parametrize("init", ["svd", "random"])
def test_the_core_of_equation_13_is_fitted_exactly(init):
    rng = np.random.default_rng(0)
    pattern = np.diag([1.5, 0.8, 0.6]) @ rng.normal(size=(3, 6))
    sets = [n * np.linalg.qr(rng.normal(size=(n, 3)))[0] @ pattern for n in ROWS]
    found = sca_t3([*map(as_tensor, sets)], (3, 3, 1), init=init, random_state=0)
    assert loss_of(sets, found) < 1e-9
    for scores in map(tl.to_numpy, found[0]):
        np.testing.assert_allclose(
            scores.T @ scores / len(scores), np.eye(3), atol=1e-9
        )
    sizes = np.abs(tl.to_numpy(found[2]))[:, 0] / np.sqrt(ROWS)
    np.testing.assert_allclose(sizes, sizes[0])


def test_as_many_set_components_as_sets_give_sca_p():
    """Section 2.2. SCA-P is the PCA of the stacked sets."""
    sets = noise()
    found = sca_t3([*map(as_tensor, sets)], (2, 2, 4), tol=1e-12)
    rest = np.linalg.svd(np.vstack(sets), compute_uv=False)[2:]
    assert loss_of(sets, found) == pytest.approx((rest**2).sum(), rel=1e-8)


@pytest.mark.parametrize("rank", [(2, 2, 2), (3, 2, 2), (2, 3, 2), (6, 3, 2)], ids=str)
def test_no_iteration_raises_the_loss(rank):
    sets, found, losses = noise(), "svd", []
    for _ in range(5):
        found = sca_t3([*map(as_tensor, sets)], rank, n_iter_max=1, init=found)
        losses.append(loss_of(sets, found))
    assert (np.diff(losses) < 0).all()


def test_bad_arguments_are_named():
    with pytest.raises(ValueError, match="same columns"):
        sca_t3([tl.ones((3, 2)), tl.ones((3, 4))], (1, 1, 1))
    with pytest.raises(ValueError, match=r"at most \(6, 5, 4\)"):
        sca_t3([*map(as_tensor, noise())], (7, 2, 2))


def test_the_class(monkeypatch):
    assert_class_wrapper_correctly_passes_arguments(
        monkeypatch, sca_t3, SCAT3, {"return_errors"}, rank=(2, 2, 2)
    )


def test_integers_are_fitted_as_floats():
    slices = [tl.tensor(x, dtype=tl.backend.int64) for x in INTEGERS]
    found = sca_t3_to_slices(sca_t3(slices, (1, 1, 1)))
    np.testing.assert_allclose([*map(tl.to_numpy, found)], INTEGERS, rtol=1e-3)


def test_missing_cells_are_recovered_and_errors_reported():
    options = {
        "mask": [as_tensor(x.T) for x in SEEN],
        "n_iter_max": 60,
        "return_errors": True,
    }
    found, errors = sca_t3([as_tensor(x.T) for x in GAPPY], (1, 1, 1), **options)
    rest = INTEGERS - [tl.to_numpy(x).T for x in sca_t3_to_slices(found)]
    assert np.abs(rest).max() < 0.01 * INTEGERS.max()
    error = np.linalg.norm(rest[SEEN]) / np.linalg.norm(INTEGERS[SEEN])
    assert float(errors[-1]) == pytest.approx(error, abs=1e-9)
