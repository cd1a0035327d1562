"""The result of `sca` and `sca_from_covariances`."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from tensorly.parafac2_tensor import Parafac2Tensor

from ...backend import Array, Placement, Tensor, fetch, to_host
from ...constraints import Constraint, Smooth
from ...constraints.splines.sets import times_of_rows
from ...data.large.blocks import rows_of
from ...data.large.outputs import lazy_scores
from ...data.rows import Chunks, Rows
from ...data.sets import counted_rows
from ...exceptions import DegeneracyWarning, warn
from ...updates.sca.sca_t3 import VARIANTS, Structure
from ..counting import count_held, count_sca_parameters
from ..diagnostics.unobserved import Support, wild_rows
from ..fit import Fit, FrozenDict, Labelled, largest_terms, warn_if_degenerate
from .export import as_parafac2_tensor, labelled_arrays
from .identification import Parts
from .new_sets import score_sets, traced_scores
from .report import listed_scores


def _host(tensor: Tensor) -> Array:
    return to_host(tensor).astype(np.float64)


def _affine(rows: Tensor, matrix: Tensor, shift: Tensor) -> Tensor:
    return rows @ matrix + shift


def _weighted_squares(
    chunks: Chunks, scores: Tensor, core_slices: Tensor, weights: Tensor
) -> Tensor:
    return chunks.per_set((chunks.times(scores, core_slices) ** 2 * weights).sum(1))


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class SCAFit(Fit):
    r"""A simultaneous component analysis.

    For every model, after centring and scaling,

    .. math:: X_k \approx A_k \Big(\sum_r c_{kr} G_r\Big) B'.

    The stacked left-hand factors have columns with a mean square of one, and each
    :math:`G_r` has a largest absolute entry of one. The four earlier models have the
    identity as their core, and SCA-P and SCA-ECP have weights of one.

    The largest entry of each column of the loadings is positive, and so is the
    first weight of each set. Under SCA-IND all weights are. A constraint goes before
    these rules.

    Attributes
    ----------
    model : str
    rank : int or tuple
    loadings : tensor of shape (J, Q)
    set_weights : tensor of shape (K, R)
    core : tensor of shape (P, Q, R)
    scores : tuple of tensors of shape (N_k, P), or None for covariance input
        An empty row has scores of zero, unless they are smooth or unimodal, and so
        interpolated. With P > Q, the data determine only
        :math:`A_k \sum_r c_{kr} G_r`; the other P - Q directions are arbitrary.
    score_covariances : tensor of shape (K, P, P)
        :math:`A_k'A_k / N_k`. The identity, except under SCA-P and SCA-PF2,
        under SCA-ECP with constrained loadings, and after an oblique rotation.
    fit_per_set : tensor of shape (K,)
        The explained percentage of each set's sum of squares.
    n_obs : tuple of int
        N_k, which counts neither empty rows nor the nearly empty ones that `sca` sets
        aside. Ones for covariances weighed equally.
    means, scales : tensors of shapes (K, J) and (J,)
        The means of the model, if it is centred, and what scaling divided by.
    constraints : mapping
        Those on "scores", "loadings" and "set_weights", as far as there are any.
    feasibility_gap : float
        Non-negative or unimodal scores meet that constraint exactly. This is their
        relative distance from scores with the same cross-products in all sets. It is 0
        for other fits.
    sum_of_squares_per_set : tuple of float
        After centring and scaling. None in a fit from a file of format 1 or 2.
    balanced : bool
        Whether the sets count equally. Every sum of squares of this fit then gives a
        set's cells the weight of the mean N_k over its own.
    n_search_sweeps : int
        The sweeps in all stages of the search. Starts that were swept together count
        once. 0 if there was no search, or if a file did not keep it.
    """

    model: str
    rank: Any
    loadings: Tensor
    set_weights: Tensor
    core: Tensor
    scores: tuple[Tensor, ...] | None
    score_covariances: Tensor
    fit_per_set: Tensor
    n_obs: tuple[int, ...]
    means: Tensor
    scales: Tensor
    centred: bool
    core_mask: Array | None = None
    row_labels: tuple[Array | None, ...]
    constraints: Mapping[str, Constraint] = field(
        default_factory=lambda: FrozenDict({})
    )
    feasibility_gap: float = 0.0
    sum_of_squares_per_set: tuple[float, ...] | None = None
    balanced: bool = False
    n_search_sweeps: int = 0

    def _sizes(self) -> Array:
        """Return the rows for which each set counts in the loss."""
        return counted_rows(self.n_obs, self.balanced)

    def _row_weights(self) -> Array:
        return self._sizes() / self.n_obs

    def _centres(self) -> tuple[Array, Array, bool]:
        """Return the sets' origins (K, J) and weights, and whether each is centred."""
        return to_host(self.means), self._row_weights(), self.centred

    @property
    def free_core(self) -> bool:
        """Whether neither a mask nor a constraint forbids every rotation."""
        updater = self.constraints.get("loadings")
        held = not (VARIANTS[self.model].has_core or updater is None or updater.linear)
        return self.core_mask is None and not held

    @property
    def placement(self) -> Placement:
        """The backend, precision and device of this fit's arrays."""
        return Placement.of(self.loadings)

    def parts(self) -> Parts:
        """Return float64 NumPy copies of the core, the loadings and the weights."""
        rotations = np.tile(np.eye(len(self.core)), (len(self.n_obs), 1, 1))
        core, loadings = _host(self.core), _host(self.loadings)
        return Parts(core, loadings, _host(self.set_weights), rotations)

    def with_parts(self, parts: Parts) -> Self:
        """Return this fit with `parts` after a rotation, scaled as in the paper."""
        keep, rotations = self.placement.keep, parts.turns
        covariances = rotations.mT @ _host(self.score_covariances) @ rotations
        parts = parts.as_in_paper(self._sizes(), covariances)
        zeros = 0 * rotations[:, 0]
        scores = self.scores and tuple(map(keep, self._times(rotations, zeros)))
        return replace(
            self,
            core=keep(parts.core),
            loadings=keep(parts.loadings),
            set_weights=keep(parts.weights),
            scores=scores,
            score_covariances=keep(covariances),
        )

    def _times(self, matrices: Array, shifts: Array) -> list[Tensor]:
        """Multiply each set's scores by a matrix and add a row, where they lie."""
        site = self.placement.for_work(sum(self.n_obs) * len(self.loadings))
        sets = zip(self.scores or (), matrices, shifts, strict=True)
        return [self.placement.put(site.run(_affine, *each)) for each in sets]

    def _seen(self) -> Rows:
        """Return the mask as sets of ones and zeros."""
        site = self.placement.for_work(sum(self.n_obs) * len(self.loadings))
        return rows_of(self.mask, site)

    def _squares(self, observed: bool) -> Array:
        """Return those of each pair of a score and a loading column, (K, P, Q)."""
        loadings = _host(self.loadings) / self.sum_of_squares**0.5
        if not observed or self.mask is None:
            variances = np.einsum("kpp->kp", _host(self.score_covariances))
            return np.einsum("k,kp,jq->kpq", self._sizes(), variances, loadings**2)
        seen = self._seen()
        scores = seen.packed(self.scores or ()) ** 2
        weights = seen.projected(loadings**2, None)
        sums = seen.placement.run(Chunks.products, seen.chunks, scores, weights)
        return fetch(sums) * self._row_weights()[:, None, None]

    def _support(self) -> Iterator[Support]:
        core_slices = self.parts().core_slices() ** 2
        seen, whole = ((core_slices * self._squares(x)).sum(1).T for x in (True, False))
        rows = self._seen()
        shares = fetch(rows.column_sums(rows.values)).mean(1) / self.n_obs
        labels = replace(self.labels, names=("row", "variable", "set"))
        remedy = "Leave those sets out, or the variables that they lack."
        yield Support(labels, 2, seen, whole, shares, "", remedy)

    def _term_percents(self) -> Array:
        parts = self.parts()
        squares = np.einsum("kpq,kr->pqr", self._squares(True), parts.weights**2)
        terms = 100 * parts.core**2 * squares
        return terms if VARIANTS[self.model].has_core else terms.sum((0, 2))

    @property
    def fit_per_term(self) -> Tensor:
        """The sum of squares of each term in the observed cells, in percent of theirs.

        The shape is (P, Q, R) for SCA-T3, and (R,) for the other models. For
        complete data and orthogonal terms, they add up to ``fit_percent``.
        """
        return self.placement.put(self._term_percents())

    @property
    def fit_per_component(self) -> Tensor:
        """The percentage of each set that each component explains by itself, (K, Q).

        This is table 11 of Stegeman (2017), over the observed cells. Where components
        correlate, a set's percentages do not add up to its ``fit_per_set``.
        """
        if self.sum_of_squares_per_set is None:
            raise ValueError(
                "This fit is from a file that lacks the sum of squares of each set. "
                "Fit the data again, with it as init."
            )
        squares = _host(self.loadings) ** 2 / self.sum_of_squares
        if self.mask is None:
            variances = self._component_moments()["component_variances"]
            terms = self._sizes()[:, None] * variances * squares.sum(0)
        else:
            seen = self._seen()
            courses = seen.packed(self.scores or ()), self.parts().core_slices()
            arguments = seen.chunks, *courses, seen.projected(squares, None)
            terms = fetch(seen.placement.run(_weighted_squares, *arguments))
            terms = terms * self._row_weights()[:, None]
        shares = np.array(self.sum_of_squares_per_set)[:, None] / self.sum_of_squares
        return self.placement.put(100 * terms / np.where(shares > 0, shares, np.inf))

    def _component_moments(self) -> dict[str, Array]:
        """Return the covariances, variances and correlations of the time courses."""
        core_slices = self.parts().core_slices()
        among = core_slices.mT @ _host(self.score_covariances) @ core_slices
        variances = np.einsum("kqq->kq", among)
        spreads = np.sqrt(np.where(variances > 0, variances, np.inf))
        return {
            "component_covariances": among,
            "component_variances": variances,
            "component_correlations": among / spreads[:, None] / spreads[..., None],
        }

    @property
    def decomposition(self) -> Parafac2Tensor:
        """A copy of an SCA-PF2 model without its means, as a ``Parafac2Tensor``.

        Its factors are those of the sets, the scores and the variables. It has the
        input's units, and constrained scores within their ``feasibility_gap``.
        """
        if self.model != "pf2" or self.scores is None:
            raise AttributeError(
                "Of the SCA fits, only those of PARAFAC2 to rows of data have a form "
                "in TensorLy. Use loadings, set_weights, core and scores."
            )
        warn_if_degenerate(self)
        return as_parafac2_tensor(self)

    @cached_property
    def n_parameters(self) -> int:
        """The number of free parameters, scores included.

        Centred scores have one fewer per set and component; the means that were
        removed do not count. For covariance input, only the covariances do.
        """
        structure = Structure.of(self.model, self.rank, self.core_mask)
        P, rank, R = structure.ranks
        mask = structure.mask()
        if mask is None and not VARIANTS[self.model].free_covariances:
            mask = np.ones((R, P, rank), bool)
        rows = None if self.scores is None else np.array(self.n_obs) - self.centred
        if rows is not None and isinstance(
            spline := self.constraints.get("scores"), Smooth
        ):
            rows = np.minimum(rows, spline.n_coefficients() - self.centred)
        equal = structure.variant.has_equal_covariances
        sizes = len(self.loadings), len(self.n_obs)
        count = count_sca_parameters(mask, equal, rank, *sizes, rows)
        return count - sum(
            count_held(each, getattr(self, name).shape, structure.mask() is None)
            for name, each in self.constraints.items()
            if name != "scores"
        )

    def _patterns(self) -> Array:
        """Return what multiplies each set's scores, (K, P, J), in the input's units."""
        parts = self.parts()
        return parts.core_slices() @ (parts.loadings.T * _host(self.scales))

    def to_slices(self) -> list[Tensor]:
        """Return the model of each set, with its centring and scaling undone.

        Returns
        -------
        list of tensors of shape (N_k, J)
            Dask arrays, if the sets were large and in blocks.
        """
        if self.scores is None:
            raise ValueError("A fit to covariances has no rows. Use fit.covariances().")
        patterns, means = self._patterns(), _host(self.means)
        if lazy := lazy_scores(self.storage, self.scores, means.shape[1]):
            return [*map(_affine, lazy, patterns, means)]
        return self._times(patterns, means)

    def covariances(self) -> list[Tensor]:
        """Return the model of each set's covariances, in the input's units.

        The divisor is N_k. With ``center=False`` they are mean cross-products.

        Returns
        -------
        list of tensors of shape (J, J)
        """
        sets = zip(self._patterns(), _host(self.score_covariances), strict=True)
        return [self.placement.put(left.T @ inner @ left) for left, inner in sets]

    def transform(self, new: Any, *, mode: int | str = 0) -> Any:
        """Return the least-squares scores of new sets, or their weights.

        Each is centred by its own means and divided by this fit's scales. The
        loadings and the core stay as they are, and the set gets weights of its own.
        They have the same ``ridge``, and of a constraint only non-negativity. The
        scores keep theirs. Nearly empty rows get regression scores, as in `sca`.

        Parameters
        ----------
        new : list or dict of arrays of shape (N_k, J)
            NaN marks a missing cell.
        mode : {0, "scores", 2, "set_weights"}, default 0

        Returns
        -------
        list of tensors of shape (N_k, P), or weights of shape (K, R)

        Examples
        --------
        >>> import numpy as np, tlextras as tlx
        >>> sets = list(np.random.default_rng(0).normal(size=(4, 30, 5)))
        >>> fit = tlx.sca(sets[:3], 2, model="ind", random_state=0)
        >>> fit.transform(sets[3:])[0].shape, fit.transform(sets[3:], mode=2).shape
        ((30, 2), (1, 2))
        """
        named = {"scores": 0, "row": 0, "loadings": 1, "set_weights": 2, "set": 2}
        mode = named.get(mode, mode) if isinstance(mode, str) else mode
        if (mode := self.labels.mode(mode, "mode")) == 1:
            raise ValueError(
                "SCA takes no new variables. mode must be 0 for the scores of new "
                "sets, or 2 for their weights."
            )
        if (traced := traced_scores(self, new, mode)) is not None:
            return traced
        found = score_sets(self, new)
        if message := wild_rows(found.sets, found.scores, found.patterns):
            warn(message, DegeneracyWarning)
        if mode:
            return self.placement.put(found.weights)
        sets = replace(found.sets, placement=self.placement)
        return listed_scores(sets, found.all_scores(), self.constraints)

    def _time_courses(self) -> list[Array]:
        """Return each set's scores on the variables' components. Empty rows are NaN."""
        core_slices = self.parts().core_slices()
        pairs = zip(map(to_host, self.scores or ()), core_slices, strict=True)
        courses = []
        for (a, core_slice), count in zip(pairs, self.n_obs, strict=True):
            is_seen = a.any(1, keepdims=True) | (len(a) == count)
            courses.append(np.where(is_seen, a @ core_slice, np.nan))
        return courses

    def _spline_times(self) -> list[Array] | None:
        """Return the times of each set's rows, if the scores are smooth."""
        if not isinstance(spline := self.constraints.get("scores"), Smooth):
            return None
        return times_of_rows(
            spline.times, self.row_labels, [*map(len, self.scores or ())]
        )

    def _its_parts(self) -> str:
        return (
            "Its arrays are fit.scores, fit.loadings, fit.set_weights and fit.core. "
            "For PARAFAC2, fit.decomposition is TensorLy's Parafac2Tensor."
        )

    def _shapes(self) -> list[tuple[int, ...]]:
        return [(len(each), len(self.loadings)) for each in self.scores or ()]

    def _dims(self) -> list[str]:
        return ["row", "variable", "set"]

    def _notes(self) -> list[tuple[str, str]]:
        P, rank, _ = self.core.shape
        note = (
            f"only {rank} of the {P} dimensions of a set's scores are determined, "
            "those in scores @ core @ weights; the rest is arbitrary"
        )
        partly = rank < P and self.scores is not None
        return [("note", note)] * partly + super()._notes()

    def _labelled(self) -> tuple[Labelled, Labelled]:
        return labelled_arrays(self)

    def _title(self) -> str:
        source = f"sets with {sum(self.n_obs)} rows and"
        source = "covariance matrices of" if self.scores is None else source
        data = f"{len(self.n_obs)} {source} {len(self.loadings)} variables"
        return f"SCA-{self.model.upper()} of rank {self.rank}, on {data}"

    def _ending(self) -> str:
        search = f", at the end of a search of {self.n_search_sweeps} sweeps"
        return super()._ending() + search * bool(self.n_search_sweeps)

    def _details(self) -> list[tuple[str, str]]:
        percents = _host(self.fit_per_set)
        ends = [int(percents.argmin()), int(percents.argmax())]
        listed = [f"{name}: {each!r}" for name, each in self.constraints.items()]
        named = zip(percents[ends], self.labels.texts(2, ends), strict=True)
        spread = " to ".join(f"{value:.1f}% (set {name})" for value, name in named)
        centring = "centred within each set; tlx.parafac2 would not centre them"
        gap = f"{self.feasibility_gap:.1g}, from equal cross-products of the scores"
        return [
            *[("data", centring)] * (self.centred and self.model == "pf2"),
            *[("balance", "the sets count equally")] * self.balanced,
            ("fit per set", spread),
            *[("constraints", "; ".join(listed))] * bool(listed),
            *[("gap", gap)] * (self.feasibility_gap > 0),
            ("largest terms", largest_terms(self._term_percents())),
        ]
