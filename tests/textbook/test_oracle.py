"""Our fits against the papers' algorithms, which share no code with them.

Both sides run on the backend. JAX compiles for each shape, so it gets fewer of them.
"""

import numpy as np
import pytest
import tensorly as tl
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import tlextras as tlx
from helpers import host, model_values, settled
from tlextras import textbook
from tlextras.testing import strategies as draw
from tlextras.textbook._als import pseudoinverse

pytestmark = [
    pytest.mark.long_on("jax"),
    pytest.mark.filterwarnings(
        "ignore::tlextras.ConvergenceWarning", "ignore::tlextras.DegeneracyWarning"
    ),
]
few = settings(max_examples=settings.default.max_examples // 2)
each_kind = pytest.mark.parametrize("kind", ["cp", "tucker"])
OURS = {"cp": tlx.parafac, "tucker": tlx.tucker}
TO_TENSOR = {"cp": tl.cp_to_tensor, "tucker": tl.tucker_to_tensor}
TIGHT = {"tol": 1e-12, "random_state": 0}


def unless_jax(strategy, value):
    return st.just(value) if tl.get_backend() == "jax" else strategy


def ranks(kind, shape):
    if kind == "cp":
        return unless_jax(st.integers(1, 2), 2)
    return unless_jax(draw.tucker_ranks(shape), (2, 2, 2))


def loss_of(data, values):
    return ((data - values) ** 2).sum()


def assert_no_gain(data, fit, values):
    assert loss_of(data, values) == pytest.approx(fit.loss, rel=1e-7)


def assert_same_minimum(data, fit, values):
    assert loss_of(data, values) == pytest.approx(fit.loss, rel=1e-6)
    assert loss_of(model_values(fit), values) < 1e-4 * fit.loss


def offset_problem(choose, kind, noise):
    """Return data, our fit, and the textbook as a function of its options."""
    shape = choose.draw(unless_jax(draw.shapes(min_size=5), (5, 6, 7)))
    rank, seed = choose.draw(ranks(kind, shape)), choose.draw(draw.seeds())
    modes = st.lists(st.integers(0, len(shape) - 1), min_size=1, unique=True)
    modes = choose.draw(unless_jax(modes, [1, 2]))
    made = getattr(tlx.simulate, kind)(
        shape, rank, offsets=modes, noise=noise, random_state=seed
    )
    fit = OURS[kind](made.data, rank, offsets=modes, **TIGHT)
    settled(fit)

    def theirs(**loop):
        function = textbook.parafac_offsets if kind == "cp" else textbook.tucker_offsets
        model, offsets = function(tl.tensor(made.data), rank, modes, **loop)
        values = host(TO_TENSOR[kind](model))
        for mode, each in offsets.items():
            values = values + host(each).reshape(-1, *[1] * (len(shape) - 1 - mode))
        return values

    return made.data, fit, theirs


def spline_problem(choose, kind, noise, monotone):
    """Return the same for curves in mode 2. The monotone ones are flat in part."""
    shape = (*choose.draw(unless_jax(draw.shapes(max_order=3), (5, 6, 7)))[:2], 12)
    rank, seed = choose.draw(ranks(kind, shape)), choose.draw(draw.seeds())
    n_knots = choose.draw(unless_jax(st.integers(3, 5), 4))
    if monotone and kind == "tucker":  # several curves could rotate to avoid the bounds
        rank = (2, 2, 1)
    times = np.linspace(0, 1, 12) ** 1.2
    curves = np.column_stack([times.clip(0.6) - 0.55, times.clip(0, 0.3), times**2])
    factors = {2: curves[:, : np.broadcast_to(rank, 3)[2]]}
    made = getattr(tlx.simulate, kind)(
        shape, rank, factors=factors, noise=noise, random_state=seed
    )
    spline = (tlx.Monotone if monotone else tlx.Smooth)(
        times, n_knots=n_knots, non_negative=monotone
    )
    fit = OURS[kind](made.data, rank, constraints={2: spline}, n_starts=10, **TIGHT)
    settled(fit)

    def theirs(**loop):
        basis = (textbook.ispline_basis if monotone else textbook.bspline_basis)(
            times, n_knots
        )
        function = textbook.parafac_spline if kind == "cp" else textbook.tucker_spline
        model = function(
            tl.tensor(made.data), rank, 2, basis, non_negative=monotone, **loop
        )
        return host(TO_TENSOR[kind](model))

    return made.data, fit, theirs


def sca_problem(choose, rank, noise):
    rows = st.lists(st.integers(6, 25), min_size=3, max_size=5)
    rows, seed = choose.draw(unless_jax(rows, [8, 8, 12])), choose.draw(draw.seeds())
    sets = tlx.simulate.sca(rows, 5, rank, noise=noise, random_state=seed).data
    fit = tlx.sca(sets, rank, center=False, n_starts=2, **TIGHT)
    settled(fit)

    def theirs(**loop):
        scores, b, c, g = textbook.sca_t3([*map(tl.tensor, sets)], rank, **loop)
        assert tl.is_tensor(g)
        pairs = zip(scores, host(c), strict=True)
        return np.vstack([host(a) @ (host(g) @ w) @ host(b).T for a, w in pairs])

    return np.vstack(sets), fit, theirs


@each_kind
def test_the_textbook_cannot_improve_our_offsets(backend, kind):
    @few
    @given(st.data())
    def check(choose):
        data, fit, theirs = offset_problem(choose, kind, noise=0.3)
        assert_no_gain(data, fit, theirs(init=fit.decomposition, n_iter_max=10, tol=0))

    check()


@pytest.mark.parametrize("monotone", [False, True])
@each_kind
def test_the_textbook_cannot_improve_our_splines(backend, kind, monotone):
    @few
    @given(st.data())
    def check(choose):
        data, fit, theirs = spline_problem(choose, kind, 0.3, monotone)
        assert_no_gain(data, fit, theirs(init=fit.decomposition, n_iter_max=10, tol=0))

    check()


@pytest.mark.long_on("pytorch")
def test_the_textbook_cannot_improve_our_sca(backend):
    @few
    @given(st.data(), unless_jax(draw.tucker_ranks((3, 3, 2)), (3, 2, 2)))
    def check(choose, rank):
        data, fit, theirs = sca_problem(choose, rank, noise=0.3)
        init = fit.scores, fit.loadings, fit.set_weights, fit.core
        assert_no_gain(data, fit, theirs(init=init, n_iter_max=10, tol=0))

    check()


@each_kind
def test_both_find_the_same_offsets(backend, kind):
    @few
    @given(st.data())
    def check(choose):
        data, fit, theirs = offset_problem(choose, kind, noise=0.01)
        assert_same_minimum(data, fit, theirs(tol=1e-11))

    check()


@pytest.mark.parametrize("monotone", [False, True])
@each_kind
def test_both_find_the_same_splines(backend, kind, monotone):
    @few
    @given(st.data())
    def check(choose):
        data, fit, theirs = spline_problem(choose, kind, 0.01, monotone)
        assert_same_minimum(data, fit, theirs(tol=1e-11))

    check()


def test_both_find_the_same_sca(backend):
    """With R = 1, the paper found no local minimum (its table 2)."""

    @few
    @given(st.data(), unless_jax(st.integers(1, 3), 2))
    def check(choose, rank):
        data, fit, theirs = sca_problem(choose, (rank, rank, 1), noise=0.05)
        assert_same_minimum(data, fit, theirs(tol=1e-11))

    check()


def gradient_cases():
    times, loop = np.arange(6), {"n_iter_max": 2, "tol": 0}
    for kind, rank in (("cp", 2), ("tucker", [2, 2, 2])):
        offsets = textbook.parafac_offsets if kind == "cp" else textbook.tucker_offsets
        spline = textbook.parafac_spline if kind == "cp" else textbook.tucker_spline

        def with_offsets(x, function=offsets, kind=kind, rank=rank):
            model, found = function(x, rank, [1, 2], **loop)
            return TO_TENSOR[kind](model), *found.values()

        def smooth(x, function=spline, kind=kind, rank=rank):
            return TO_TENSOR[kind](
                function(x, rank, 2, textbook.bspline_basis(times, 2), **loop)
            )

        def monotone(x, function=spline, kind=kind, rank=rank):
            basis = textbook.ispline_basis(times, 3)
            return TO_TENSOR[kind](
                function(x, rank, 2, basis, non_negative=True, **loop)
            )

        for each in (with_offsets, smooth, monotone):
            yield pytest.param(each, id=f"{kind} {each.__name__}")

    def sets(x):
        scores, b, c, g = textbook.sca_t3(list(x), (2, 2, 2), **loop)
        return torch.einsum("knp,jq,kr,pqr->knj", torch.stack(scores), b, c, g)

    yield pytest.param(sets, id="sca")


@pytest.mark.parametrize("backend", ["pytorch"], indirect=True)
@pytest.mark.parametrize("function", [*gradient_cases()])
def test_gradients_are_those_of_finite_differences(backend, function):
    factors = {2: tlx.simulate.growth_curves(6, 2)}
    data = tlx.simulate.cp(
        (3, 4, 6), 2, factors=factors, noise=0.05, random_state=0
    ).data
    assert torch.autograd.gradcheck(
        function, torch.tensor(data, requires_grad=True), fast_mode=True
    )


@pytest.mark.parametrize("backend", ["pytorch"], indirect=True)
def test_a_singular_regression_has_gradients(backend, rng):
    def fitted(left, right):
        return pseudoinverse(torch.nn.functional.pad(left @ right, (0, 2)))

    parts = [torch.tensor(rng.normal(size=size)) for size in ((6, 2), (2, 3))]
    assert torch.autograd.gradcheck(fitted, [each.requires_grad_() for each in parts])
