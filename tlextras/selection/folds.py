"""What cross-validation holds out as a whole, and how that is dealt to the folds."""

from typing import Any, NamedTuple

import numpy as np

from ..backend import Array
from ..constraints.splines.spline import Spline
from ..data.checks import is_sequence
from ..data.offsets import other_axes
from ..decomposition import TensorFit
from .sample import Sample


class HeldOut(NamedTuple):
    """The ``modes`` whose levels together name a cell, a fibre or a slab."""

    modes: tuple[int, ...]
    ndim: int
    with_curves: tuple[int, ...] = ()

    @classmethod
    def read(cls, hold_out: object, sample: Sample) -> "HeldOut":
        """Check the ``hold_out`` argument, or choose by how the cells are missing."""
        ndim = sample.arrays[0].ndim
        if hold_out is None:
            return cls(other_axes(ndim, _fibre_mode(sample)), ndim)
        if sample.are_sets:
            raise ValueError(
                "Sets are held out by cells, as a whole row or set has scores of its "
                "own that nothing else predicts. Leave hold_out out, or use split_half."
            )
        given = np.array(hold_out, object).tolist()
        given = given if is_sequence(given) else [given]
        modes = {sample.labels.mode(each, "hold_out") for each in given}
        if not modes or len(modes) < len(given):
            raise ValueError(f"hold_out must list different modes, but is {hold_out}.")
        return cls(tuple(sorted(modes)), ndim)

    @property
    def is_levels(self) -> bool:
        """Whether whole levels of one mode are held out."""
        return len(self.modes) == 1

    def dealt(
        self, sample: Sample, n_folds: int, rng: np.random.Generator
    ) -> list[Array]:
        """Return the fold of each cell of each array. -1 is no fold."""
        seen = [~np.isnan(array) for array in sample.arrays]
        folds = [self._in_turn(each, self.modes[0], n_folds, rng) for each in seen]
        if self.is_levels:
            if len(np.unique(folds[0][seen[0]])) < n_folds:
                title = sample.labels.title(self.modes[0])
                raise ValueError(f"n_folds exceeds the levels of {title} with data.")
            return folds
        for observed, each in zip(seen, folds, strict=True):
            for mode in other_axes(self.ndim, self.with_curves):
                axes = other_axes(self.ndim, (mode,))
                lowest = np.where(observed, each, n_folds).min(axes)
                np.moveaxis(each, mode, 0)[lowest == each.max(axes)] = -1
        if len(self.modes) < self.ndim and folds[0].max() < 0:
            raise ValueError(
                "Nothing can be held out without leaving a slab empty. Give the time "
                "mode a Smooth constraint, or list all modes in hold_out."
            )
        return folds

    def for_model(self, fit: Any, sample: Sample, is_default: bool) -> "HeldOut":
        """Note the modes whose empty slabs a model predicts, and see to its offsets."""
        if not isinstance(fit, TensorFit):
            return self
        own = [sample.moved_modes(fit, mode)[0] for mode in range(self.ndim)]
        splines = {m: c for m, c in fit.constraints.items() if isinstance(c, Spline)}
        shared = {mode for mode, each in splines.items() if each.offsets}
        for term in map(set, fit.offsets):
            if {own[mode] for mode in self.modes} <= term and not term & shared:
                if is_default:
                    return HeldOut(tuple(range(self.ndim)), self.ndim)
                raise ValueError(
                    "What hold_out names has offsets of its own, which nothing else "
                    "predicts. Name other modes, or more."
                )
        curves = (mode for mode in range(self.ndim) if own[mode] in splines)
        return self._replace(with_curves=tuple(curves))

    def halves(self, array: Array, mode: int, rng: np.random.Generator) -> list[Array]:
        """Flag two halves of the observed cells of each level of a mode."""
        units = (
            self if mode in self.modes else self._replace(modes=(*range(self.ndim),))
        )
        folds = units._in_turn(~np.isnan(array), mode, 2, rng)
        return [folds == 0, folds == 1]

    def _in_turn(
        self, observed: Array, mode: int, n_folds: int, rng: np.random.Generator
    ) -> Array:
        """Deal what is observed to the folds, level by level of one mode."""
        units = observed.any(other_axes(self.ndim, self.modes), keepdims=True)
        places = np.flatnonzero(units)
        levels = (
            places // np.prod(units.shape[mode + 1 :], dtype=int) % units.shape[mode]
        )
        order = np.argsort(levels * (not self.is_levels) + rng.random(len(places)))
        turns = np.arange(len(places)) + rng.integers(n_folds)
        folds = np.full(units.shape, -1, np.int32)
        folds.flat[places[order]] = turns % n_folds
        return np.where(observed, folds, np.int32(-1))


def _fibre_mode(sample: Sample) -> tuple[int, ...]:
    """Return the mode, if any, in whose empty fibres most missing cells lie."""
    missing = np.isnan(sample.arrays[0])
    if sample.are_sets or missing.ndim < 3:
        return ()
    modes = range(missing.ndim)
    with_data = (~missing.all(other_axes(missing.ndim, (mode,))) for mode in modes)
    missing = missing[np.ix_(*with_data)]
    counts = [
        missing.all(m).sum() * missing.shape[m] * (missing.shape[m] > 1) for m in modes
    ]
    return (int(np.argmax(counts)),) if 2 * max(counts) > missing.sum() else ()
