"""Data with a known model, as in the simulation studies of the source papers."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .backend import HOST, Array, Placement, to_host
from .backend.primitives import sum_of_squares
from .data.checks import (
    Seed,
    check_integer,
    check_number,
    check_random_state,
    is_sequence,
    read_finite,
)
from .data.dense import Dense
from .data.labels import Labels
from .data.offsets import read_terms, term_shape
from .data.sets import read_sets
from .decomposition import CPFit, Fit, SCAFit, TuckerFit
from .decomposition.sca_arguments import read_structure
from .results.fit import FrozenDict
from .results.sca.identification import Parts, by_component
from .results.sca.report import fields_of
from .updates.sca.sca_t3 import VARIANTS

_EXACT: dict = {"losses": (0.0,), "start_histories": ((0.0,),), "converged": True}


@dataclass(frozen=True)
class Simulation:
    """Simulated data.

    Attributes
    ----------
    data : NumPy array, or a list of them
    truth : CPFit, TuckerFit or SCAFit
        The model behind the data, as an exact fit to them without their noise.
    """

    data: Any
    truth: Fit


def growth_curves(n_times: int, rank: int) -> Array:
    """Return rising curves at even times, logistic and exponential in rotation.

    Parameters
    ----------
    n_times : int
        The number of times, T.
    rank : int
        The number of curves, R.

    Returns
    -------
    array of shape (T, R)
        Its columns have length one.

    Examples
    --------
    >>> import tlextras as tlx
    >>> tlx.simulate.growth_curves(20, 4).shape
    (20, 4)
    """
    times = np.linspace(0, 1, check_integer(n_times, "n_times", 2))[:, None]
    numbers = np.arange(check_integer(rank, "rank", 1))
    place = (numbers // 2 + 0.5) / ((rank + 1) // 2)  # of a curve among its kind
    logistic = 1 / (1 + np.exp(-14 * (times - 0.9 + 0.6 * place)))
    exponential = 1 - np.exp(-(1 + 60 * (1 - place) ** 3) * (times + 0.02))
    curves = np.where(numbers % 2, exponential, logistic)
    return curves / np.linalg.norm(curves, axis=0)


def cp(
    shape: Sequence[int],
    rank: int,
    *,
    factors: Mapping[int, Any] | None = None,
    offsets: Sequence[Any] = (),
    noise: float = 0.0,
    random_state: Seed = None,
) -> Simulation:
    """Draw data from a CP model.

    Parameters
    ----------
    shape : sequence of int
    rank : int
    factors : dict, optional
        ``{mode: array of shape (I, R)}``. The other factors are standard normal.
    offsets : list of terms
        As for `parafac`. They are normal, with the spread of the model's values.
    noise : float, default 0
        The expected share of normal noise in the sum of squares, offsets aside.
    random_state : int, Generator or RandomState, optional

    Returns
    -------
    Simulation

    Examples
    --------
    >>> import tlextras as tlx
    >>> made = tlx.simulate.cp((10, 12, 14), 2, noise=0.1, random_state=0)
    >>> fit = tlx.parafac(made.data, 2, random_state=0)
    >>> tlx.metrics.congruence(fit, made.truth) > 0.99
    True
    """
    rng, rank = check_random_state(random_state), check_integer(rank, "rank", 1)
    matrices = _factors(shape, [rank] * len(shape), factors, rng, orthonormal=False)
    lengths = [np.linalg.norm(matrix, axis=0) for matrix in matrices]
    matrices = [each / n for each, n in zip(matrices, lengths, strict=True)]
    weights = _keep(np.prod(lengths, axis=0))
    return _with_noise(CPFit(weights=weights, **_fields(matrices)), offsets, noise, rng)


def tucker(
    shape: Sequence[int],
    rank: Sequence[int],
    *,
    core: Any = None,
    factors: Mapping[int, Any] | None = None,
    offsets: Sequence[Any] = (),
    noise: float = 0.0,
    random_state: Seed = None,
) -> Simulation:
    """Draw data from a Tucker model.

    Parameters
    ----------
    shape, rank : sequences of N ints
    core : array of shape ``rank``, optional
        By default a random core whose components have about equal strength.
    factors : dict, optional
        ``{mode: array of shape (I, R)}``. The others are random and orthonormal.
    offsets, noise, random_state
        As for `cp`.

    Returns
    -------
    Simulation

    Examples
    --------
    >>> import tlextras as tlx
    >>> tlx.simulate.tucker((10, 12, 14), (3, 2, 2), random_state=0).data.shape
    (10, 12, 14)
    """
    rng = check_random_state(random_state)
    matrices = _factors(shape, rank, factors, rng, orthonormal=True)
    ranks = tuple(matrix.shape[1] for matrix in matrices)
    core = _keep(_core(core, ranks, rng))
    truth = TuckerFit(core=core, rank=ranks, **_fields(matrices))
    return _with_noise(truth, offsets, noise, rng)


def sca(
    n_rows: Sequence[int],
    n_variables: int,
    rank: int | Sequence[int],
    *,
    model: str = "t3",
    core: Any = None,
    center: bool = True,
    noise: float | Sequence[float] = 0.0,
    random_state: Seed = None,
) -> Simulation:
    """Draw sets from an SCA model.

    SCA-T3 follows section 4 of Stegeman (2017): the scores, the loadings and the
    weights are orthonormal bases of normal matrices.

    Parameters
    ----------
    n_rows : sequence of K ints
    n_variables : int
    rank, model
        As for `tlextras.sca`.
    core : array of shape (P, Q, R), optional
        For SCA-T3. By default as for `tucker`.
    center : bool, default True
        Give the scores a mean of zero.
    noise : float, or one for each set
        The expected share of normal noise in a set's sum of squares.
    random_state : int, Generator or RandomState, optional

    Returns
    -------
    Simulation

    Examples
    --------
    >>> import tlextras as tlx
    >>> [each.shape for each in tlx.simulate.sca((9, 7), 5, 2, model="ind").data]
    [(9, 5), (7, 5)]
    """
    rng = check_random_state(random_state)
    width = check_integer(n_variables, "n_variables", 1)
    sizes = np.array([check_integer(size, "A size in n_rows", 1) for size in n_rows])
    blank = read_sets([np.ones((size, width)) for size in sizes], None, False, False)
    structure = read_structure(model, rank, None, replace(blank, n_obs=sizes - center))
    P, rank, R = structure.ranks
    bases = [_basis(size, P, rng, centred=center) for size in sizes]
    rotations = np.sqrt(sizes)[:, None, None] * np.eye(P)
    if VARIANTS[model].has_core:
        weights = _basis(len(sizes), R, rng) / np.sqrt(sizes)[:, None]
        core = _core(core, structure.ranks, rng)
        parts = Parts(core, _basis(width, rank, rng), weights, rotations)
        parts = parts.as_in_paper(sizes, np.eye(P))
    else:
        weights = np.ones((len(sizes), rank))
        if VARIANTS[model].is_unique:
            weights = rng.uniform(0.3, 1.7, weights.shape)
        if VARIANTS[model].correlated:
            core_slices = rng.normal(
                size=(len(sizes) if VARIANTS[model].free_covariances else 1, rank, rank)
            )
            rotations = rotations @ (np.eye(rank) + 0.3 * core_slices)
            pooled = (rotations.mT @ rotations).sum(0) / sizes.sum()
            # Over all sets, SCA-P scores are uncorrelated, and all have variance one.
            if not VARIANTS[model].free_covariances:
                pooled = np.diag(np.diag(pooled))
            rotations = rotations @ np.linalg.inv(np.linalg.cholesky(pooled)).T
        loadings = rng.normal(size=(width, rank))
        parts = by_component(loadings, weights, rotations, sizes, model)
    patterns = parts.turns @ parts.core_slices() @ parts.loadings.T
    signal = [basis @ pattern for basis, pattern in zip(bases, patterns, strict=True)]
    sets = read_sets(signal, None, center, False)
    packed = sets.rows.packed(bases)
    fields = fields_of(sets, structure, packed, parts, sets.rows.losses())[0]
    count = len(sizes)
    shares = [*noise] if isinstance(noise, Sequence | np.ndarray) else [noise] * count
    if len(shares) != len(sizes):
        raise ValueError(
            f"noise must be one number, or one for each of {len(sizes)} sets."
        )
    data = [x + _noise(x, s, rng) for x, s in zip(signal, shares, strict=True)]
    return Simulation(data, SCAFit(**fields, **_EXACT))


def _keep(array: Array) -> Any:
    return Placement.for_input(array, np.float64, "data").keep(array)


def _basis(
    size: int, rank: int, rng: np.random.Generator, centred: bool = False
) -> Array:
    draws = rng.standard_normal((size, rank))
    return np.linalg.qr(draws - centred * draws.mean(0))[0]


def _noise(signal: Array, share: float, rng: np.random.Generator) -> Array:
    share = check_number(share, "noise", 0, 1)
    variance = sum_of_squares(signal) / signal.size * share / (1 - share)
    return rng.standard_normal(signal.shape) * np.sqrt(variance)


def _core(core: Any, ranks: tuple[int, ...], rng: np.random.Generator) -> Array:
    if core is not None:
        if (given := read_finite(core, "core")).shape != ranks:
            raise ValueError(f"core must have shape {ranks}, but has {given.shape}.")
        return given
    drawn = rng.standard_normal(ranks)
    for mode in list(range(len(ranks))) * 3:  # even out each mode's singular values
        slabs = np.moveaxis(drawn, mode, 0)
        left, values, right = np.linalg.svd(slabs.reshape(len(slabs), -1), False)
        drawn = np.moveaxis((left * values**0.5 @ right).reshape(slabs.shape), 0, mode)
    return drawn


def _factors(
    shape: Sequence[int],
    ranks: Any,
    given: Any,
    rng: np.random.Generator,
    orthonormal: bool,
) -> list[Array]:
    if not is_sequence(ranks) or len(ranks) != len(shape) or len(shape) < 3:
        raise ValueError("shape needs three modes or more, and rank a number for each.")
    labels = Labels.of(None, len(shape))
    given = {labels.mode(mode, "factors"): each for mode, each in (given or {}).items()}
    factors = []
    for mode, (size, rank) in enumerate(zip(shape, ranks, strict=True)):
        size = check_integer(size, "A size in shape", 1)
        most = size if orthonormal else None
        rank = check_integer(rank, f"The rank of mode {mode}", 1, most)
        sizes = size, rank
        factor = _basis(*sizes, rng) if orthonormal else rng.standard_normal(sizes)
        factors.append(read_finite(given.get(mode, factor), f"factors[{mode}]"))
        if factors[-1].shape != factor.shape:
            raise ValueError(f"factors[{mode}] must have shape {factor.shape}.")
    return factors


def _fields(factors: list[Array]) -> dict[str, Any]:
    return _EXACT | {
        "factors": tuple(map(_keep, factors)),
        "offsets": FrozenDict({}),
        "offsets_identified": True,
        "constraints": FrozenDict({}),
        "loss": 0.0,
        "sum_of_squares": 1.0,
        "labels": Labels.of(None, len(factors)),
    }


def _with_noise(
    truth: CPFit | TuckerFit, offsets: Any, share: float, rng: np.random.Generator
) -> Simulation:
    terms, signal = read_terms(offsets, truth.labels), to_host(truth.to_tensor())
    spread = np.sqrt(sum_of_squares(signal) / signal.size)
    constants = np.zeros(signal.shape)
    for term in terms:
        shape = term_shape(signal.shape, term)
        constants += spread * rng.standard_normal(shape)
    found = Dense(constants, None, HOST).without_offsets(terms)[0]
    pairs = zip(terms, found, strict=True)
    named = {t: _keep(a.reshape([signal.shape[m] for m in t])) for t, a in pairs}
    total = float(sum_of_squares(signal + constants))
    rest = Dense(signal, None, HOST).without_offsets(terms)[1].total if terms else None
    truth = replace(
        truth, offsets=FrozenDict(named), sum_of_squares=total, offsets_loss=rest
    )
    return Simulation(signal + constants + _noise(signal, share, rng), truth)
