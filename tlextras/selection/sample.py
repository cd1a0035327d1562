"""An array or a list of sets, in a form from which parts can be drawn."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from math import prod
from typing import Any

import numpy as np

from ..backend import Array, Placement, to_host
from ..constraints import Smooth
from ..data.alignment import Match, arranged_like, in_order_of
from ..data.cells import read_cell_weights, read_cells, returned_like
from ..data.covariates import of_subjects, read_covariates
from ..data.labels import LabelledArray, Labels, as_times, is_labelled, is_table, taken
from ..data.sets import arranged_sets, read_each
from ..decomposition import (
    ClusterwiseFit,
    CompositeFit,
    MixedFit,
    MultilevelFit,
    SCAFit,
    TensorFit,
    mixed_parafac,
    parafac,
    poisson_parafac,
    tucker,
)
from ..results.poisson_fit import deviances, refuse_counts

_EVEN = 1e-3  # the share of the expected counts that `deviances` spreads evenly
_OF_ARRAYS = parafac, tucker, mixed_parafac, poisson_parafac
_OF_SETS = SCAFit, ClusterwiseFit, MultilevelFit


@dataclass(frozen=True)
class Sample:
    """Host ``arrays`` with NaN in missing cells: one array, or a matrix per set.

    ``frames`` are the labelled inputs, whose labels the fitter gets back. ``weights``
    are those among a fitter's keywords, with all axes, which follow the levels: the
    cell weights, or an exposure. So do its ``covariates``, which belong to the mode
    ``subject``.
    """

    arrays: list[Array]
    frames: list[Any]
    keys: list[Any] | None
    are_sets: bool
    labels: Labels
    placement: Placement
    weights: Array | None = None
    covariates: Mapping[str, Any] | None = None
    subject: int = 0
    weights_name: str = "cell_weights"

    @classmethod
    def of(cls, data: Any, fitter: Any, mask: Any = None) -> "Sample":
        """Read the data. A list is taken for sets, unless the fitter takes arrays."""
        if are_sets := _are_sets(data, fitter):
            read, labels = read_each(data, mask, "data")
            inputs = arranged_sets(data, "data")[0]
        else:
            read, inputs = [read_cells(data, mask, "data")], [data]
            labels = read[0].labels
            if isinstance(data, list | tuple) and Labels.of(data[0], 0).names:
                inputs = [LabelledArray(read[0].values, labels)]
        keywords, subject = getattr(fitter, "keywords", {}), 0
        name = "exposure" if "exposure" in keywords else "cell_weights"
        weights, covariates = keywords.get(name), keywords.get("covariates")
        if covariates is not None and not are_sets:
            subject = labels.mode(keywords.get("subject", 0), "subject")
            count = read[0].shape[subject]
            covariates = read_covariates(covariates, labels, subject, count)
        if weights is not None and not are_sets:
            weights = to_host(read_cell_weights(weights, read[0], name))
        return cls(
            [cells.on_host().astype(cells.placement.dtype) for cells in read],
            [each if _keeps_labels(each) else None for each in inputs],
            list(data) if isinstance(data, Mapping) else None,
            are_sets,
            labels,
            read[0].placement,
            None if are_sets else weights,
            None if are_sets else covariates,
            subject,
            name,
        )

    def keywords(self) -> dict[str, Any]:
        """Return the cell weights and the covariates of this sample's levels."""
        given = {self.weights_name: self.weights, "covariates": self.covariates}
        return {name: each for name, each in given.items() if each is not None}

    def fitter(self, fitter: Any) -> Any:
        """Return a fitter with those `keywords`."""
        return partial(fitter, **self.keywords()) if self.keywords() else fitter

    def data(self) -> Any:
        """Return the arrays in the form in which the user gave them."""
        pairs = zip(self.frames, self.arrays, strict=True)
        built = [returned_like(frame, array, self.placement) for frame, array in pairs]
        if not self.are_sets:
            return built[0]
        return built if self.keys is None else dict(zip(self.keys, built, strict=True))

    def without(self, cells: list[Array]) -> "Sample":
        """Return this sample with NaN in the flagged cells of each array."""
        pairs = zip(cells, self.arrays, strict=True)
        return replace(self, arrays=[np.where(out, np.nan, x) for out, x in pairs])

    def errors(self, fit: Any) -> list[Array]:
        """Return each array less a fit's values, on the scale of the fit's loss."""
        if isinstance(fit, _OF_SETS):
            values = [*map(to_host, fit.to_slices())]
            weights = (
                fit._row_weights() if isinstance(fit, SCAFit) else [1] * len(values)
            )
            scales = [
                np.broadcast_to(to_host(fit.scales) / weight**0.5, x.shape)
                for x, weight in zip(values, weights, strict=True)
            ]
            models, units = self._as_arrays(fit, values), self._as_arrays(fit, scales)
        else:
            models = self._as_arrays(fit, to_host(fit.to_tensor()))
            units = [np.ones(())] * len(models)
            if fit.cell_weights is not None:
                # A fit keeps no weights for cells that it did not see.
                own = np.broadcast_to(to_host(fit.cell_weights), fit.shape)
                given = self._as_arrays(fit, own)
                given = given if self.weights is None else [self.weights]
                with np.errstate(divide="ignore"):
                    units = [1 / np.sqrt(each) for each in given]
        triples = zip(self.arrays, models, units, strict=True)
        return [np.subtract(x, model, dtype=float) / unit for x, model, unit in triples]

    def deviances(self, fit: Any) -> Array:
        """Return that of each cell under a Poisson fit.

        A count where a fit expects none would have an infinite deviance. So a
        thousandth of what is expected is spread evenly over the exposure.
        """
        expected = to_host(fit.to_tensor()).astype(float)
        exposure = np.ones(()) if fit.exposure is None else to_host(fit.exposure)
        even = exposure * (expected.mean() / exposure.mean())
        [expected] = self._as_arrays(fit, (1 - _EVEN) * expected + _EVEN * even)
        return deviances(self.arrays[0], expected)

    def prediction_errors(self, fit: Any, given: "Sample", mode: int) -> Array:
        """Return the array less its prediction from some cells, weighted."""
        [mode] = self.moved_modes(fit, mode)
        found = fit.predict(given.data(), mode=mode, **self.keywords())
        labelled = replace(fit, labels=found.labels)
        errors = self.arrays[0] - self._as_arrays(labelled, to_host(found.values))[0]
        return errors if self.weights is None else errors * np.sqrt(self.weights)

    def spreads(self, fit: Any) -> Any:
        """Return each measure's standard deviation for a mixed fit, and else one."""
        if not isinstance(fit, MixedFit):
            return 1.0
        axes = tuple(self.own_mode(fit, mode) for mode in fit._modes[:2])
        return np.nanstd(self.arrays[0], axes, dtype=float, keepdims=True)

    def own_mode(self, fit: Any, mode: int) -> int:
        """Return the mode of the array that is a certain mode of a fit."""
        modes = range(self.arrays[0].ndim)
        return next(each for each in modes if self.moved_modes(fit, each) == (mode,))

    def check_subjects_drawn(self, fit: Any, mode: int) -> None:
        """Refuse to take the times or the measures of a mixed fit for a sample."""
        if isinstance(fit, MixedFit) and self.own_mode(fit, fit._modes[0]) != mode:
            raise ValueError(
                "In a mixed fit only the subjects are a random sample, and the levels "
                f"of {self.labels.title(mode)} are not. Name the subjects' mode."
            )

    def check_predicts(self, fit: Any, mode: int) -> None:
        """Refuse a fit that cannot predict the levels which were kept from it."""
        self.check_subjects_drawn(fit, mode)
        refuse_counts(fit, "Holding out whole levels", "Name two modes or more.")
        if not isinstance(fit, TensorFit):
            raise TypeError(
                "To hold out the levels of one mode, the model must be CP or Tucker."
            )
        if any(each.any() for each in self.unseen(fit)) or (
            fit.cell_weights is not None and self.weights is None
        ):
            raise ValueError(
                "To hold out the levels of one mode, put NaN in the data for a mask, "
                "and give cell_weights as a keyword of functools.partial."
            )

    def unseen(self, fit: Any) -> list[Array]:
        """Return the cells of each array that have data, but that a fit did not see."""
        if fit.mask is None:
            return [np.zeros(array.shape, bool) for array in self.arrays]
        of_sets = isinstance(fit, _OF_SETS)
        mask = [*map(to_host, fit.mask)] if of_sets else to_host(fit.mask)
        pairs = zip(self.arrays, self._as_arrays(fit, mask), strict=True)
        return [~np.isnan(array) & ~seen for array, seen in pairs]

    def has_shape_of(self, fit: Any) -> bool:
        """Tell whether a fit has as many cells as this sample."""
        return sum(map(prod, fit._shapes())) == sum(array.size for array in self.arrays)

    def _as_arrays(self, fit: Any, values: Any) -> list[Array]:
        """Lay out a value for each of a fit's cells as the arrays are."""
        if isinstance(fit, MixedFit) and self.arrays[0].ndim == 2:
            values = _laid_out(values[..., 0], fit.labels.picked([0, 1]), self.labels)
        elif not self.are_sets and not isinstance(fit, _OF_SETS):
            values = _laid_out(values, fit.labels, self.labels)
        elif self.are_sets and isinstance(fit, _OF_SETS):
            columns = [each.levels[1] for each in (fit.labels, self.labels)]
            sets = [*zip(values, fit.row_labels, strict=True)]
            sets = in_order_of(sets, fit.labels.levels[2], self.labels.levels[2])
            values = [
                _laid_out(
                    each,
                    Labels((None, None), (rows, columns[0])),
                    Labels((None, None), (Labels.of(frame, 2).levels[0], columns[1])),
                )
                for (each, rows), frame in zip(sets, self.frames, strict=False)
            ]
        arrays = list(values) if self.are_sets else [np.asarray(values)]
        if [each.shape for each in arrays] != [each.shape for each in self.arrays]:
            raise ValueError(
                "fitter must return a model of data of the shape that it gets."
            )
        return arrays

    def named(self, fit: Any) -> Any:
        """Give a fit the headers of tables that its fitter got as plain arrays."""
        headers = self.labels.levels[1] if self.are_sets else None
        if headers is None or fit.labels.levels[1] is not None:
            return fit
        same = len(getattr(fit, "loadings", ())) == len(headers)
        return replace(fit, labels=fit.labels.with_levels(1, headers)) if same else fit

    def check_kind(self, fit: Any) -> None:
        """Refuse a fit whose modes are not those from which levels were drawn."""
        if isinstance(fit, CompositeFit):
            raise TypeError(
                "The refits must be matched as one model, but the fitter gives a "
                f"{type(fit).__name__}, which has several. Resample the sets of one "
                "cluster, or the part within the sets, with tlx.sca."
            )
        if isinstance(fit, SCAFit) != self.are_sets:
            raise TypeError(
                "data must be a list or a dict for an SCA fitter, and else an array."
            )

    def check_times_follow(self, fit: Any, mode: int) -> None:
        """Refuse smooth scores whose times would not follow what is drawn."""
        if not isinstance(spline := fit.constraints.get("scores"), Smooth):
            return
        are_timed = all(as_times(each) is not None for each in fit.row_labels)
        if 2 in self.moved_modes(fit, mode):
            follow = not isinstance(spline.times, tuple)
        else:
            follow = spline.times is None and are_timed
        if not (follow or are_timed or 2 in self.moved_modes(fit, mode)):
            raise ValueError(
                "The rows have no times as labels, so rows that are drawn would be "
                "smoothed as if they were evenly spaced. Give each set as a table with "
                "its times as the index, or draw whole sets with mode=2."
            )
        if not follow:
            raise ValueError(
                "The times of the smooth scores cannot follow the data as they are "
                "drawn. Make them the index of each set's table, and leave them out of "
                "Smooth."
            )

    def moved_modes(self, fit: Any, mode: int) -> tuple[int, ...]:
        """Return the modes of a fit whose levels change when those of one are drawn."""
        if not isinstance(fit, SCAFit):
            same = len(fit.labels.names) == len(self.labels.names)
            return (Match.of(self.labels, fit.labels).axes[mode] if same else mode,)
        # An array has its sets first.
        drawn = mode if self.are_sets else (2, 0, 1)[mode]
        return (0, 2) if drawn == 2 else (drawn,)

    def read_mode(self, mode: Any) -> int:
        """Check the mode whose levels are drawn."""
        index = self.labels.mode(mode, "mode")
        if self.are_sets and index == 1:
            raise ValueError(
                "For sets, mode must be 0 for the rows of each set, or 2 for whole "
                "sets."
            )
        return index

    def picked(self, mode: int, levels: Array) -> "Sample":
        """Return some levels of an array or some sets, each once, with their names."""
        part, names = self.drawn(mode, lambda _: levels), self.labels.levels[mode]
        if not self.are_sets:
            return part
        keys = self.keys and [self.keys[at] for at in levels]
        labels = self.labels.with_levels(2, None if names is None else names[levels])
        return replace(part, keys=keys, labels=labels)

    def drawn(self, mode: int, choose: Callable[[Array], Array]) -> "Sample":
        """Return the levels of a mode that ``choose`` picks from those with data."""
        if self.are_sets and mode == 2:
            picks = choose(np.arange(len(self.arrays)))
            arrays = [self.arrays[at] for at in picks]
            frames = [self.frames[at] for at in picks]
            labels = self.labels.with_levels(2, None)
            return replace(self, arrays=arrays, frames=frames, keys=None, labels=labels)
        arrays, frames = [], []
        for array, frame in zip(self.arrays, self.frames, strict=True):
            slabs = np.moveaxis(np.isnan(array), mode, 0)
            picks = choose(np.flatnonzero(~slabs.reshape(len(slabs), -1).all(1)))
            arrays.append(taken(array, mode, picks))
            frames.append(frame if frame is None else taken(frame, mode, picks))
        labels = self.labels if self.are_sets else Labels.of(frames[0], array.ndim)
        if (weights := self.weights) is not None and weights.shape[mode] > 1:
            weights = weights.take(picks, mode)
        found = replace(self, arrays=arrays, frames=frames, labels=labels)
        if (covariates := self.covariates) is not None and mode == self.subject:
            covariates = of_subjects(covariates, picks)
        return replace(found, weights=weights, covariates=covariates)


def _are_sets(data: Any, fitter: Any) -> bool:
    of_arrays = getattr(fitter, "func", fitter) in _OF_ARRAYS
    return isinstance(data, list | tuple | Mapping) and not of_arrays


def shape_of(data: Any, fitter: Any) -> tuple[int, ...]:
    """Return an array's shape, or the least rows, the variables and the sets."""
    if not _are_sets(data, fitter):
        return read_cells(data, None, "data").shape
    read = read_each(data, None, "data")[0]
    return min(each.shape[0] for each in read), read[0].shape[1], len(read)


def _keeps_labels(value: Any) -> bool:
    return is_labelled(value) or is_table(value) or isinstance(value, LabelledArray)


def _laid_out(values: Array, own: Labels, wanted: Labels) -> Array:
    given = LabelledArray(values, own)
    return arranged_like(given, wanted, "The fit", loose=range(values.ndim)).values
