import numpy as np
import pytest
import tensorly as tl
from tensorly.testing import assert_class_wrapper_correctly_passes_arguments

from .. import CPOffsets, TuckerOffsets, parafac_offsets, tucker_offsets
from .common import (
    GAPPY,
    INTEGERS,
    RANKS,
    SEEN,
    as_tensor,
    draw,
    minimise,
    to_array,
    values,
)

SHAPE = (6, 5, 7)
FITS = {"cp": parafac_offsets, "tucker": tucker_offsets}


def spread(offsets):
    return sum(
        np.expand_dims(tl.to_numpy(each), [m for m in range(3) if m != mode])
        for mode, each in offsets.items()
    )


@pytest.mark.parametrize("modes", [[], [1], [1, 2], [0, 1, 2]], ids=str)
@pytest.mark.parametrize("kind", FITS)
def test_the_minimum_is_that_of_a_general_optimiser(kind, modes):
    rng = np.random.default_rng(0)
    core, factors = draw(kind, SHAPE, rng)
    offsets = [5 * rng.normal(size=SHAPE[mode]) for mode in modes]

    def model(g, a, b, c, *vectors):
        own = values(core if kind == "cp" else g, [a, b, c])
        return own + spread(dict(zip(modes, vectors, strict=True)))

    data = model(core, *factors, *offsets) + 0.05 * rng.normal(size=SHAPE)
    best = minimise(lambda *each: data - model(*each), [core, *factors, *offsets])
    found, offsets = FITS[kind](as_tensor(data), RANKS[kind], modes, tol=1e-10)
    loss = ((data - to_array(kind, found) - spread(offsets)) ** 2).sum()
    assert loss == pytest.approx(best, rel=1e-7)
    assert all(abs(float(tl.sum(offsets[mode]))) < 1e-9 for mode in modes[1:])


@pytest.mark.parametrize("kind", FITS)
def test_no_iteration_raises_the_loss(kind):
    data, init, losses = np.random.default_rng(1).normal(size=SHAPE), "random", []
    for _ in range(6):
        init, offsets = FITS[kind](
            as_tensor(data),
            RANKS[kind],
            [2, 0],
            n_iter_max=1,
            init=init,
            random_state=0,
        )
        losses.append(((data - to_array(kind, init) - spread(offsets)) ** 2).sum())
    assert (np.diff(losses) < 0).all()


def test_four_modes_in_float32_and_a_rank_above_a_size():
    data = np.random.default_rng(2).normal(size=(2, 4, 3, 5))
    tensor = tl.tensor(data, dtype=tl.float32)
    cp, offsets = parafac_offsets(tensor, 3, [3], n_iter_max=3, random_state=0)
    rest = data - to_array("cp", cp) - tl.to_numpy(offsets[3])
    np.testing.assert_allclose(rest.mean((0, 1, 2)), 0, atol=1e-5)
    assert {each.dtype for each in (*cp.factors, offsets[3])} == {tensor.dtype}


@pytest.mark.parametrize(
    ("value", "rank", "modes", "init", "message"),
    [
        (np.nan, 2, [1], "svd", "finite"),
        (1, 6, [1], "svd", "cannot have the rank"),
        (1, 2, [1, 1], "svd", "different modes"),
        (1, 2, [3], "svd", "different modes"),
        (1, 2, [1], "pca", "init must be"),
        (1, 2, [1], (None, []), "init"),
    ],
)
def test_bad_arguments_are_named(value, rank, modes, init, message):
    if not isinstance(init, str):
        init = None, [tl.ones((size, 1)) for size in SHAPE]
    with pytest.raises(ValueError, match=message):
        tucker_offsets(as_tensor(np.full(SHAPE, value)), [rank] * 3, modes, init=init)


@pytest.mark.parametrize(
    ("function", "kind"),
    [(parafac_offsets, CPOffsets), (tucker_offsets, TuckerOffsets)],
)
def test_the_classes(monkeypatch, function, kind):
    assert_class_wrapper_correctly_passes_arguments(
        monkeypatch, function, kind, {"return_errors"}, 3, rank=2, modes=[1]
    )


@pytest.mark.parametrize("kind", FITS)
def test_integers_are_fitted_as_floats(kind):
    model, offsets = FITS[kind](tl.tensor(INTEGERS, dtype=tl.backend.int64), 1, [2])
    np.testing.assert_allclose(
        to_array(kind, model) + spread(offsets), INTEGERS, atol=0.01
    )


@pytest.mark.parametrize("kind", FITS)
def test_missing_cells_are_recovered_and_errors_reported(kind, capsys):
    options = {"mask": as_tensor(SEEN), "verbose": True, "return_errors": True}
    model, offsets, errors = FITS[kind](
        as_tensor(GAPPY + 5), 1, [2], n_iter_max=60, **options
    )
    rest = INTEGERS + 5 - to_array(kind, model) - spread(offsets)
    assert np.abs(rest).max() < 0.01 * INTEGERS.max()
    error = np.linalg.norm(rest[SEEN]) / np.linalg.norm(INTEGERS[SEEN] + 5)
    assert float(errors[-1]) == pytest.approx(error, rel=0.1, abs=1e-9)
    assert len(capsys.readouterr().out.splitlines()) == len(errors)
