"""Test whether sets differ in their covariances, by dealing their rows anew."""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from ..backend import Array, fetch
from ..data.checks import Seed, check_integer, check_random_state, some_of
from ..data.sets import split_sets
from ..decomposition import ClusterwiseFit, SCAFit, multilevel_sca, sca
from ..exceptions import DegeneracyWarning, collecting, optional, warn
from .jobs import Fitter, call, check_fitter, draw_seeds, run_jobs
from .sample import Sample


@dataclass(frozen=True, eq=False)
class PermutationTest:
    """The result of `permutation_test`.

    Attributes
    ----------
    statistic : float
        The ``fit_percent`` of the fitter, less that of the baseline.
    null : NumPy array of shape (n_permutations,)
        The same for each permutation.
    """

    statistic: float
    null: Array = field(repr=False)

    @property
    def p_value(self) -> float:
        """The share of permutations that reach the statistic. The data count as one."""
        reached = np.count_nonzero(self.null >= self.statistic - 1e-7)
        return (1 + int(reached)) / (1 + len(self.null))

    def to_xarray(self) -> Any:
        """Return an ``xarray.Dataset`` with ``null``, ``statistic`` and ``p_value``."""
        arrays = {"statistic": self.statistic, "p_value": self.p_value}
        null = "permutation", self.null.copy()
        return optional("xarray", "tables").Dataset({"null": null, **arrays})

    def __repr__(self) -> str:
        return (
            f"Permutation test: the model explains {self.statistic:.3g}% more than the "
            f"baseline, against {self.null.min():.3g} to {self.null.max():.3g}% in "
            f"{len(self.null)} permutations (p = {self.p_value:.2g})"
        )


def permutation_test(
    fitter: Fitter,
    sets: Any,
    *,
    baseline: Fitter | None = None,
    n_permutations: int = 200,
    random_state: Seed = None,
    n_jobs: int | None = 1,
    verbose: bool = False,
) -> PermutationTest:
    """Test whether the sets differ in their covariances by more than chance.

    A model with weights or clusters always fits better than one without, and shows
    groups of sets even in noise. So its gain over the baseline is compared with the
    gains after the centred rows are dealt anew among the sets, which keep their sizes.

    The rows must be independent. Time series that are autocorrelated differ by chance
    more than their shuffled rows do, so for those the p-value is too small.

    Parameters
    ----------
    fitter : callable
        From sets to a fit of `sca` or `clusterwise_sca`. It gets centred sets.
    sets : list or dict of arrays of shape (N_k, J)
        A row takes its missing cells along.
    baseline : callable, optional
        By default SCA-ECP with as many loading components, and scaled if the fit is.
    n_permutations : int, default 200
        Each takes one call of both.
    random_state, n_jobs, verbose
        As for `cross_validate`.

    Returns
    -------
    PermutationTest

    Examples
    --------
    >>> import functools, tlextras as tlx
    >>> made = tlx.simulate.sca([80] * 5, 6, 2, model="ind", noise=0.3, random_state=0)
    >>> fitter = functools.partial(tlx.sca, rank=2, model="p")
    >>> tlx.selection.permutation_test(fitter, made.data, n_permutations=19).p_value
    0.05
    """
    for each in (fitter,) if baseline is None else (fitter, baseline):
        check_fitter(each)
        if getattr(each, "func", each) is multilevel_sca:
            raise TypeError(
                "This tests the covariances within the sets, which it centres. That "
                "leaves multilevel_sca no means to fit. Pass sca with its within_rank."
            )
    count = check_integer(n_permutations, "n_permutations", 1)
    sample = _read(sets)
    first, *seeds = draw_seeds(check_random_state(random_state), count + 1)
    fit = call(fitter, sample.data(), first)
    model = fit.fits[0] if isinstance(fit, ClusterwiseFit) else fit
    if not isinstance(model, SCAFit):
        raise TypeError(
            "fitter must return a fit of sca or clusterwise_sca, but gave a "
            f"{type(fit).__name__}."
        )
    if "scores" in model.constraints:
        raise ValueError(
            "The fitter constrains the scores along the rows, whose order a "
            "permutation destroys. Leave that constraint out."
        )
    if baseline is None:
        scale = bool((fetch(model.scales) != 1).any())
        options: dict[str, Any] = {"model": "ecp", "scale": scale, "n_starts": 1}
        baseline = partial(sca, rank=model.loadings.shape[1], **options)
    statistic = fit.fit_percent - call(baseline, sample.data(), first).fit_percent
    arguments = [(fitter, baseline, sample, seed) for seed in seeds]
    null = np.array(run_jobs(_permuted, arguments, n_jobs, verbose, "permutation"))
    null.flags.writeable = False
    return PermutationTest(statistic, null)


def _read(sets: Any) -> Sample:
    """Return the centred sets."""
    sample = Sample.of(
        sets if hasattr(sets, "keys") else split_sets(sets, "sets")[0], sca
    )
    if len(sample.arrays) < 2:
        raise ValueError("sets has only one set, so there is nothing to compare.")
    if lacking := [k for k, x in enumerate(sample.arrays) if np.isnan(x).all(0).any()]:
        warn(
            f"Set {some_of(sample.labels.texts(2, lacking))} lacks a variable "
            "altogether, which no set does after a permutation. That alone can change "
            "the gain, so leave such variables out."
        )
    return replace(sample, arrays=[*map(_centred, sample.arrays)])


def _centred(rows: Array) -> Array:
    counts = np.maximum((~np.isnan(rows)).sum(0), 1)
    return (rows - np.nansum(rows, 0) / counts).astype(rows.dtype)


def _permuted(fitter: Fitter, baseline: Fitter, sample: Sample, seed: int) -> float:
    """Return the statistic after the rows are dealt anew. Empty ones stay in place."""
    rows = np.vstack(sample.arrays)
    places = np.flatnonzero(~np.isnan(rows).all(1))
    rows[places] = rows[np.random.default_rng(seed).permutation(places)]
    dealt = np.split(rows, np.cumsum([*map(len, sample.arrays)])[:-1])
    data = replace(sample, arrays=[*map(_centred, dealt)]).data()
    with collecting() as notices:
        fits = [call(each, data, seed) for each in (fitter, baseline)]
    for notice in notices:
        if notice[1] is not DegeneracyWarning:  # only the fit counts here
            warn(*notice)
    return fits[0].fit_percent - fits[1].fit_percent
