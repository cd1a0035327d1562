"""What a CPU can show about running on a GPU."""

from collections import Counter
from functools import partial

import jax
import numpy as np
import pytest
import tensorly as tl
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import tlextras as tlx
from helpers import assert_same, running_on
from tlextras.backend import map_arrays, map_tuples
from tlextras.solver import driver
from tlextras.tenalg.products import mode_product

pytestmark = [
    pytest.mark.usefixtures("on_device"),
    pytest.mark.filterwarnings(
        "ignore::tlextras.ConvergenceWarning", "ignore::tlextras.DegeneracyWarning"
    ),
]
on_torch = pytest.mark.parametrize("backend", ["pytorch"], indirect=True)
on_jax = pytest.mark.parametrize("backend", ["jax"], indirect=True)

SCALAR_READS = ("_local_scalar_dense", "item", "is_nonzero")
SPARSE = np.arange(8).reshape(2, 2, 2) % 3 > 0
FITTERS = {
    "cp": partial(
        tlx.parafac,
        rank=2,
        offsets=[1],
        constraints={
            0: tlx.NonNegative(),
            1: tlx.Unimodal(),
            2: tlx.Monotone(n_knots=3),
        },
    ),
    "cp weighted": partial(
        tlx.parafac,
        rank=2,
        constraints={0: tlx.Orthogonal(), 1: tlx.Monotone(), 2: tlx.Smooth(n_knots=2)},
    ),
    "tucker": partial(
        tlx.tucker, rank=(None, 2, 2), offsets=[1, 2], constraints={2: tlx.Monotone()}
    ),
    "masked": partial(tlx.tucker, rank=2, core_mask=SPARSE),
    **{
        model: partial(tlx.sca, rank=2, model=model)
        for model in ("p", "pf2", "ind", "ecp")
    },
    "t3": partial(tlx.sca, rank=(2, 2, 2)),
}
each_fitter = pytest.mark.parametrize("name", FITTERS)


def gappy(size=6):
    data = np.random.default_rng(0).random((size, 7, 8))
    data[:, 0, 0] = np.nan
    return data


def tour(data):
    """Call every public function that returns arrays, and yield those."""
    options = {"n_starts": 2, "n_iter_max": 10, "random_state": 0}
    cp, tucker, t3 = (FITTERS[name](data, **options) for name in ("cp", "tucker", "t3"))
    yield from (
        tlx.center(data, 0),
        tlx.scale(data, 1),
        tlx.smooth(data, 2, tlx.Smooth(n_knots=2)),
    )
    for fit in (cp, tucker, tlx.rotation.orthomax(tucker), tlx.rotation.align(cp, cp)):
        yield from (
            *fit.factors,
            *fit.offsets.values(),
            fit.decomposition[0],
            fit.to_tensor(),
        )
        yield from (
            fit.transform(data),
            fit.curves(2, [1.5]),
            fit.fit_per_term,
            tlx.metrics.fit_per_level(data, fit, 0),
        )
    for fit in (
        t3,
        tlx.rotation.simplimax(t3, n_nonzero=4),
        tlx.rotation.align(t3, t3),
    ):
        yield from (
            fit.loadings,
            fit.core,
            *fit.scores,
            *fit.to_slices(),
            *fit.transform(data[:1]),
        )
    yield tlx.sca_from_covariances(t3.covariances(), 2, model="p").loadings
    plain = partial(tlx.parafac, rank=1, **options)
    yield tlx.recover_offsets(data, plain(tlx.center(data, 0)), [1]).weights
    yield tlx.selection.bootstrap(plain, data, n_resamples=2).lower.weights
    yield tlx.selection.compare(
        plain,
        data,
        [1],
        criteria=["press", "split_half", "core_consistency"],
        n_folds=2,
        n_splits=1,
    ).best_fit.weights
    assert tlx.metrics.agreement(tucker, tucker) == pytest.approx(
        tlx.metrics.congruence(cp, cp)
    )
    assert tlx.knot_scores(data, 2) and tlx.plot.residuals(data, cp) and cp.to_xarray()


@on_torch
def test_nothing_is_made_on_the_default_device(backend, tmp_path):
    data = torch.tensor(gappy(), dtype=torch.float32)
    with torch.device("meta"):
        assert {(each.device.type, each.dtype) for each in tour(data)} == {
            ("cpu", torch.float32)
        }
        for fitter in FITTERS.values():
            tlx.save(
                fit := fitter(data, n_starts=2, n_iter_max=10), tmp_path / "fit.npz"
            )
            assert_same(tlx.load(tmp_path / "fit.npz"), fit)


@pytest.mark.long_on("jax")
@on_jax
def test_results_stay_on_the_second_device(backend):
    second = jax.devices("cpu")[1]
    data = jax.device_put(gappy().astype(np.float32), second)
    assert {(each.device, each.dtype.name) for each in tour(data)} == {
        (second, "float32")
    }


@pytest.mark.long_on("jax")
@on_jax
@pytest.mark.parametrize("name", ["cp", "tucker", "t3"])
def test_a_second_fit_of_the_same_shapes_compiles_nothing(backend, name, caplog):
    first, second = (
        tlx.simulate.cp((6, 7, 9), 2, noise=0.05, random_state=seed).data
        for seed in (0, 1)
    )
    # Without a ridge one of them diverges, and the remedy is tried by another model.
    fitter = partial(FITTERS[name], n_starts=3, ridge=0.01)
    with jax.log_compiles():
        fitter(first, random_state=0)
        assert "Compiling" in caplog.text
        caplog.clear()
        fitter(second, random_state=1)
    assert "Compiling" not in caplog.text


class Recorder(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.calls = Counter()

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        self.calls[function.__name__.partition(".")[0]] += 1
        return function(*args, **kwargs or {})


@on_torch
@each_fitter
def test_the_host_reads_once_in_ten_sweeps(backend, name, monkeypatch):
    reads, numpy = [], torch.Tensor.numpy
    monkeypatch.setattr(
        torch.Tensor, "numpy", lambda self: reads.append(1) or numpy(self)
    )
    # The CPU stands in for a device here, so its values must not count as at hand.
    monkeypatch.setattr(torch.Tensor, "is_cpu", False)
    counts = []
    for sweeps in (10, 40):
        reads.clear()
        with Recorder() as recorder:
            FITTERS[name](gappy(), n_starts=2, n_iter_max=sweeps, tol=0, random_state=0)
        counts.append(len(reads) + sum(recorder.calls[op] for op in SCALAR_READS))
    assert counts[1] - counts[0] == 3


def operations(name, size, n_starts, monkeypatch):
    """Count the operations of one sweep on the meta device, which holds no values."""
    seen = []
    with monkeypatch.context() as patch:
        advance = driver._advance
        patch.setattr(
            driver, "_advance", lambda *args: seen.append(args) or advance(*args)
        )
        FITTERS[name](gappy(size), n_starts=1, n_iter_max=1)
    sweep, state, _, tol = map_arrays(lambda tensor: tensor.to("meta"), seen[-1])
    state = map_tuples(lambda tensor: torch.cat([tensor] * n_starts), state)
    advance(sweep, state, 1, tol)  # identity matrices are made only once
    with Recorder() as recorder:
        advance(sweep, state, 1, tol)
    # Whether a reshape is a view or a copy depends on the sizes.
    return {
        op: n
        for op, n in recorder.calls.items()
        if op not in ("view", "_unsafe_view", "clone")
    }


@on_torch
@each_fitter
def test_a_sweep_needs_no_values_and_its_operations_do_not_grow(
    backend, name, monkeypatch
):
    few, many = operations(name, 4, 2, monkeypatch), operations(name, 5, 7, monkeypatch)
    assert few == many and tl.get_backend() == "pytorch"
    assert not {"linalg_lstsq", "linalg_eig", "nonzero", *SCALAR_READS} & set(few)


class ByGradient(tlx.Constraint):
    """Non-negative, as the gradient of half the squares of the positive part."""

    def project(self, components):
        if not torch.is_tensor(components):
            return components.clip(0)
        point = components.detach().requires_grad_()
        return torch.autograd.grad((point.clip(0) ** 2).sum() / 2, point)[0]


@on_torch
@pytest.mark.parametrize("fitter", [tlx.parafac, tlx.tucker])
def test_a_users_constraint_may_take_gradients(backend, fitter):
    fitter = partial(fitter, rank=1, n_starts=2, random_state=0)
    own = fitter(torch.tensor(gappy()), constraints={1: ByGradient()})
    with running_on("numpy"):
        plain = fitter(gappy(), constraints={1: tlx.NonNegative()})
    assert own.loss == pytest.approx(plain.loss, rel=1e-6)


@on_jax
@pytest.mark.parametrize(("n_tensors", "n_starts"), [(1, 1), (1, 3), (3, 3)])
def test_jax_contracts_a_middle_mode_without_a_copy(backend, rng, n_tensors, n_starts):
    data, factor = rng.random((n_tensors, 30, 40, 100)), rng.random((n_starts, 2, 40))
    product = jax.jit(partial(mode_product, mode=1)).lower(data, factor).compile()
    expected = np.einsum("sijk,srj->sirk", data, factor)
    np.testing.assert_allclose(product(data, factor), expected, rtol=1e-12)
    assert product.memory_analysis().temp_size_in_bytes < data.nbytes / 2
