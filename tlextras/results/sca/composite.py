"""The results that consist of several SCA fits: clusterwise and multilevel ones."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from ...backend import Array, Placement, Tensor, fetch, to_host
from ...data.checks import some_of
from ..fit import Fit, Labelled
from .export import coordinates_of, labelled_arrays
from .sca_fit import SCAFit


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class CompositeFit(Fit):
    """A model whose parts are SCA fits, each with loadings of its own."""

    def _parts(self) -> tuple[SCAFit, ...]:
        raise NotImplementedError

    def _rotated(self, rotate: Callable[[SCAFit], SCAFit]) -> Self:
        """Return this fit with each part rotated by itself."""
        raise NotImplementedError

    @property
    def placement(self) -> Placement:
        """The backend, precision and device of this fit's arrays."""
        return self._parts()[0].placement

    def _centres(self) -> tuple[Array, Array, bool]:
        """Return what `SCAFit._centres` does."""
        raise NotImplementedError

    def _dims(self) -> list[str]:
        return ["row", "variable", "set"]


def marks_of(parts: dict[str, SCAFit]) -> dict[str, Any]:
    """Return the fields of a composite fit that tell what is wrong with a part."""
    return {
        "converged": all(fit.converged for fit in parts.values()),
        "diverging": any(fit.diverging for fit in parts.values()),
        "unobserved": any(fit.unobserved for fit in parts.values()),
        "cautions": tuple(
            f"{name}: {text}" for name, fit in parts.items() for text in fit.cautions
        ),
    }


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class ClusterwiseFit(CompositeFit):
    """A partition of the sets, with an SCA of each cluster.

    ``losses`` and ``start_histories`` follow the search for the partition.

    Attributes
    ----------
    clusters : NumPy array of int, of shape (K,)
        Clusters are numbered from 0, in the order of their first sets.
    fits : tuple of SCAFit
        Each has its sets in their original order, under their names or positions.
    """

    clusters: Array
    fits: tuple[SCAFit, ...]

    @property
    def model(self) -> str:
        """That of each cluster: "ecp" or "p"."""
        return self.fits[0].model

    @property
    def rank(self) -> int:
        """The number of components in each cluster."""
        return int(self.fits[0].rank)

    @property
    def n_clusters(self) -> int:
        """The number of clusters, of which none is empty."""
        return len(self.fits)

    @property
    def n_parameters(self) -> int:
        """The sum of those of the clusters. The partition itself does not count."""
        return sum(fit.n_parameters for fit in self.fits)

    @property
    def scales(self) -> Tensor:
        """What scaling divided the variables by, in all clusters, (J,)."""
        return self.fits[0].scales

    @property
    def row_labels(self) -> tuple[Array | None, ...]:
        """The labels of each set's rows, or None."""
        return tuple(self._by_set([fit.row_labels for fit in self.fits]))

    def to_slices(self) -> list[Tensor]:
        """Return the model of each set, with its centring and scaling undone.

        Returns
        -------
        list of tensors of shape (N_k, J)
        """
        return self._by_set([fit.to_slices() for fit in self.fits])

    def _by_set(self, by_cluster: Sequence[Sequence[Any]]) -> list[Any]:
        return in_order_of_sets(self.clusters, by_cluster)

    def _shapes(self) -> list[tuple[int, ...]]:
        return self._by_set([fit._shapes() for fit in self.fits])

    def _centres(self) -> tuple[Array, Array, bool]:
        means = np.array(self._by_set([[*to_host(fit.means)] for fit in self.fits]))
        return means, np.ones(len(means)), self.fits[0].centred

    def _parts(self) -> tuple[SCAFit, ...]:
        return self.fits

    def _rotated(self, rotate: Callable[[SCAFit], SCAFit]) -> Self:
        return replace(self, fits=tuple(map(rotate, self.fits)))

    def _term_percents(self) -> Array:
        terms = [fit._term_percents() * fit.sum_of_squares for fit in self.fits]
        return np.concatenate(terms) / self.sum_of_squares

    def _how_to_take_apart(self) -> str:
        return "Pass the fit of one cluster, such as fit.fits[0]."

    def _labelled(self) -> tuple[Labelled, Labelled]:
        own = [labelled_arrays(fit)[0] for fit in self.fits]
        lengths = [[len(a) for a in fit.scores or ()] for fit in self.fits]
        variables: Labelled = {"clusters": ("set", self.clusters)}
        for name, (dims, _) in own[0].items():
            dims = np.atleast_1d(dims).tolist()
            arrays = [fetch(each[name][1]) for each in own]
            if dims[0] == "set":
                variables[name] = dims, np.array(self._by_set(arrays))
            elif dims[0] == "row":
                pairs = zip(arrays, lengths, strict=True)
                sets = [np.split(a, np.cumsum(sizes)[:-1]) for a, sizes in pairs]
                variables[name] = dims, np.vstack(self._by_set(sets))
            else:
                variables[name] = ["cluster", *dims], np.array(arrays)
        about = self.labels, self._by_set(lengths), self.row_labels, None
        return variables, coordinates_of(variables, *about)

    def _title(self) -> str:
        n_rows = sum(sum(fit.n_obs) for fit in self.fits)
        return (
            f"Clusterwise SCA-{self.model.upper()} of rank {self.rank}, on "
            f"{len(self.clusters)} sets with {n_rows} rows and {len(self.scales)} "
            "variables"
        )

    def _details(self) -> list[tuple[str, str]]:
        lines = []
        for at, fit in enumerate(self.fits):
            names = self.labels.texts(2, np.flatnonzero(self.clusters == at))
            count = f"{len(names)} set{'s' * (len(names) > 1)}"
            text = f"{fit.fit_percent:.1f}% of {count}: {some_of(names)}"
            lines.append((f"cluster {at}", text))
        return lines


def in_order_of_sets(clusters: Array, by_cluster: Sequence[Sequence[Any]]) -> list[Any]:
    """Merge lists with an item for each set of a cluster."""
    items = [*map(iter, by_cluster)]
    return [next(items[cluster]) for cluster in clusters]


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class MultilevelFit(CompositeFit):
    """A component model of the sets' means, and an SCA of the centred sets.

    ``loss`` and ``sum_of_squares`` add up both parts, around the grand mean.

    Attributes
    ----------
    within : SCAFit
    between : SCAFit
        The principal components of the centred means, as one set with a row for each
        of the K sets. That row is multiplied by the root of N_k over the mean N_k.
    """

    within: SCAFit
    between: SCAFit

    @property
    def between_loadings(self) -> Tensor:
        """Of shape (J, R), in the unit of the loadings within the sets."""
        return self.between.loadings

    @property
    def between_scores(self) -> Tensor:
        """Of shape (K, R). Over all rows they have means of 0 and variances of 1."""
        scores = np.vstack(fetch(self.between.scores or ()))
        return self.placement.put(scores / row_weights(self.within))

    @property
    def between_percent(self) -> float:
        """The share of the sum of squares that lies between the sets."""
        return 100 * (1 - self.within.sum_of_squares / self.sum_of_squares)

    @property
    def between_fit_percent(self) -> float:
        """How much of that share the components explain."""
        return self.between.fit_percent

    @property
    def grand_mean(self) -> Tensor:
        """The mean of each variable over all rows, in the input's units, (J,)."""
        return self.placement.put(grand_mean(self.within))

    @property
    def n_parameters(self) -> int:
        """Those of both parts. The grand mean does not count."""
        return self.within.n_parameters + self.between.n_parameters - self.between.rank

    @property
    def scales(self) -> Tensor:
        """What scaling divided the variables by, in both parts, (J,)."""
        return self.within.scales

    @property
    def row_labels(self) -> tuple[Array | None, ...]:
        """The labels of each set's rows, or None."""
        return self.within.row_labels

    def to_slices(self) -> list[Tensor]:
        """Return the model of each set with both parts, in the input's units.

        Returns
        -------
        list of tensors of shape (N_k, J)
        """
        scores, loadings = fetch((self.between_scores, self.between_loadings))
        means = grand_mean(self.within) + scores @ loadings.T * fetch(self.scales)
        return replace(self.within, means=means).to_slices()

    def _shapes(self) -> list[tuple[int, ...]]:
        return self.within._shapes()

    def _centres(self) -> tuple[Array, Array, bool]:
        means = np.tile(to_host(self.grand_mean), (len(self.within.n_obs), 1))
        return means, self.within._row_weights(), False

    def _parts(self) -> tuple[SCAFit, ...]:
        return self.within, self.between

    def _rotated(self, rotate: Callable[[SCAFit], SCAFit]) -> Self:
        return replace(self, within=rotate(self.within), between=rotate(self.between))

    def _term_percents(self) -> Array:
        return self.within._term_percents() * (1 - self.between_percent / 100)

    def _how_to_take_apart(self) -> str:
        return "Pass fit.within, or fit.between for the components of the means."

    def _labelled(self) -> tuple[Labelled, Labelled]:
        variables, coordinates = self.within._labelled()
        between = {
            "between_loadings": (
                ("variable", "between_component"),
                self.between_loadings,
            ),
            "between_scores": (("set", "between_component"), self.between_scores),
            "grand_mean": ("variable", self.grand_mean),
        }
        return variables | between, coordinates

    def _title(self) -> str:
        return f"Multilevel {self.within._title()}"

    def _details(self) -> list[tuple[str, str]]:
        between = (
            f"{self.between_percent:.1f}% of the sum of squares, of which rank "
            f"{self.between.rank} explains {self.between_fit_percent:.1f}%"
        )
        within = (
            f"{100 - self.between_percent:.1f}%, of which rank {self.within.rank} "
            f"explains {self.within.fit_percent:.1f}%"
        )
        return [("between", between), ("within", within)]


def row_weights(within: SCAFit) -> Array:
    """Return the roots of the sets' sizes over their mean, (K, 1)."""
    return np.sqrt(np.array(within.n_obs) / np.mean(within.n_obs))[:, None]


def grand_mean(within: SCAFit) -> Array:
    """Return the mean of the sets' means, weighted by their sizes."""
    return np.average(fetch(within.means), 0, within.n_obs)
