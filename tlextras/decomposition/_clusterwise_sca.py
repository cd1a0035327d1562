"""`clusterwise_sca`: find the partition, and fit each cluster."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..backend import Array, fetch
from ..data.checks import Seed, check_flag, check_integer
from ..data.large.dask_tasks import reduction_progress
from ..data.nearly_empty import without_nearly_empty
from ..data.sets import Sets, read_sets
from ..exceptions import collecting, warn
from ..results.diagnostics.marks import history
from ..results.sca.composite import ClusterwiseFit, marks_of
from ..results.sca.new_sets import score_read_sets
from ..results.sca.sca_fit import SCAFit
from ..search.sca.partitions import Clusterwise, in_first_order, search_partitions
from ..search.sca.search import imputed_by_sca_p
from ..search.sca.starts import principal_axes
from ..search.strategy import CLUSTERWISE_STARTS, clusterwise_axes
from ..solver import (
    N_ITER_MAX,
    TOL,
    Callback,
    Monitor,
    Options,
    Run,
    best_run,
    read_options,
)
from ..updates.sca.sca_t3 import Structure
from ..updates.sca.sets import Stack, cross_products
from .prepared_sca import PreparedSCAFit
from .sca_arguments import read_structure


def clusterwise_sca(
    sets: Any,
    rank: int,
    n_clusters: int,
    *,
    model: str = "ecp",
    center: bool = True,
    scale: bool = False,
    mask: Any = None,
    n_starts: int | None = None,
    n_iter_max: int = N_ITER_MAX,
    tol: float = TOL,
    random_state: Seed = None,
    verbose: bool = False,
    callback: Callback = None,
) -> ClusterwiseFit:
    r"""Divide the sets into clusters that have loadings of their own.

    The model of a set k in cluster c is :math:`X_k \approx F_k B_c'`.

    Parameters
    ----------
    sets : list or dict of arrays of shape (N_k, J)
    rank : int
        The number of components in each cluster.
    n_clusters : int
        From 1 to the number of sets. No cluster is left empty.
    model : {"ecp", "p"}, default "ecp"
        With "ecp" the sets of a cluster also share the variances and correlations of
        their components. With "p" those are free, so only the loadings divide the sets.
    center, scale, mask
        As for `sca`. The scales are those of all sets together.
    n_starts : int, optional
        The number of random partitions: by default 16 for "ecp", and 80 for "p".
    n_iter_max, tol, random_state, verbose
        As for `sca`, for the fit of each cluster.
    callback : callable, optional
        As for `parafac`. It is called after each start of the search for the partition.

    Returns
    -------
    ClusterwiseFit

    See Also
    --------
    sca : The same loadings for all sets.
    tlextras.selection.permutation_test : Test for more than one cluster.

    References
    ----------
    De Roover, K., Ceulemans, E., Timmerman, M. E., Vansteelandt, K., Stouten, J. and
    Onghena, P. (2012). Clusterwise simultaneous component analysis for analyzing
    structural differences in multivariate multiblock data. *Psychological Methods*, 17,
    100-119.

    Examples
    --------
    >>> import tlextras as tlx
    >>> made = [tlx.simulate.sca((30, 40), 6, 2, model="ecp") for _ in range(2)]
    >>> fit = tlx.clusterwise_sca([*made[0].data, *made[1].data], 2, 2)
    >>> fit.clusters, fit.fits[1].loadings.shape
    (array([0, 0, 1, 1]), (6, 2))
    """
    if not isinstance(model, str) or model not in CLUSTERWISE_STARTS:
        raise ValueError(f'model must be "ecp" or "p", but is {model!r}.')
    center, scale = check_flag(center, "center"), check_flag(scale, "scale")
    with reduction_progress(verbose):
        read = read_sets(sets, mask, center, scale)
        structure = read_structure(model, rank, None, read)
        name = f"For {len(read.n_obs)} sets, n_clusters"
        n_clusters = check_integer(n_clusters, name, 1, len(read.n_obs))
        run = n_starts, n_iter_max, tol, random_state, verbose, callback
        options, _ = read_options(read.placement, CLUSTERWISE_STARTS[model], None, *run)
        options.monitor.begin(read.unit**2)
        runs, is_exact = _search(read, structure, n_clusters, options)
        best = best_run(runs, 0.0)
        with collecting() as notices:
            found = _Clusters(read, structure, best.parameters.clusters, options)
        while not (is_exact or options.is_stopped):
            with collecting() as later:
                moved = found.reassigned()
            if moved is None:
                break
            found, notices = moved, later
    fit = found.result(best, runs)
    if options.is_stopped:
        return replace(fit, converged=False)
    for notice in notices:
        warn(*notice)
    return fit


def _search(
    sets: Sets, structure: Structure, n_clusters: int, options: Options
) -> tuple[list[Run], bool]:
    """Search on the cross-products. Also tells whether those hold all of the loss.

    They do not if cells had to be imputed, or many variables to be compressed.
    """
    rank = structure.ranks[1]
    sets, aside = without_nearly_empty(sets, rank)
    stack = Stack.of(sets.rows, sets.centred)
    roots = stack.completed(imputed_by_sca_p(stack, rank, options))
    count = min(clusterwise_axes(rank, n_clusters), width := len(sets.scales))
    squares, axes = principal_axes(roots, count)
    products = fetch(stack.placement.run(cross_products, roots, axes))
    is_free = structure.variant.free_covariances
    model = Clusterwise(products, 1.0 * sets.n_obs, rank, is_free)
    if n_clusters in (1, len(products)):  # there is only one partition
        options = replace(options, n_starts=1)
    left_out = float(squares[count:].sum())
    runs = search_partitions(model, n_clusters, replace(options, discarded=left_out))
    runs = [run.shifted(run.parameters, left_out) for run in runs]
    return runs, stack.rows is None and not aside and count == width


class _Clusters:
    """A partition, with the SCA of each cluster."""

    def __init__(
        self, sets: Sets, structure: Structure, clusters: Array, options: Options
    ) -> None:
        self.sets, self.structure, self.options = sets, structure, options
        self.clusters = in_first_order(clusters)
        self.fits = [*map(self._fit, range(clusters.max() + 1))]
        self.loss = sum(fit.loss for fit in self.fits)

    def _fit(self, cluster: int) -> SCAFit:
        members = self.sets.picked(np.flatnonzero(self.clusters == cluster))
        if not members.rows.total:
            raise ValueError(
                f"{members.title(0)} is constant, so it forms a cluster that has no "
                "loadings. Leave it out."
            )
        options = replace(self.options, n_starts=1, monitor=Monitor())
        with collecting() as notices:
            fit = PreparedSCAFit(
                members, self.structure, None, None, 0, None, options
            ).fit()
        for message, category in notices:
            warn(f"In cluster {cluster}: {message}", category)
        return fit

    def reassigned(self) -> "_Clusters | None":
        """Move each set to the cluster that fits its own cells best, if that helps."""
        everyone = np.arange(len(self.clusters))
        scored = (score_read_sets(f, self.sets.picked(everyone)) for f in self.fits)
        nearest = np.argmin([each.mean_squares() for each in scored], 0)
        if (nearest == self.clusters).all() or len({*nearest}) < len(self.fits):
            return None
        moved = _Clusters(self.sets, self.structure, nearest, self.options)
        return moved if moved.loss < self.loss * (1 - 1e-9) else None

    def result(self, best: Run, runs: list[Run]) -> ClusterwiseFit:
        """Return the fit, with the runs that searched for its partition."""
        sets, unit = self.sets, self.sets.unit**2
        masks = sets.rows.masks(sets.placement)
        shift = self.loss / unit - best.loss  # by which the search's losses were off
        marks = marks_of({f"Cluster {at}": fit for at, fit in enumerate(self.fits)})
        self.clusters.flags.writeable = False
        return ClusterwiseFit(
            clusters=self.clusters,
            fits=tuple(self.fits),
            loss=self.loss,
            sum_of_squares=sum(fit.sum_of_squares for fit in self.fits),
            labels=sets.labels,
            mask=masks and tuple(map(sets.placement.keep, masks)),
            storage=sets.rows.storage,
            **history(best, runs, self.loss, unit, shift) | marks,
        )
