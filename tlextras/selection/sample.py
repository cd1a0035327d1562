"""An array or a list of sets, in a form from which parts can be drawn."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..backend import Array, Placement, to_host
from ..data.cells import arranged_like, read_cells, returned_like
from ..data.labels import Labels, is_labelled, is_table
from ..data.sets import read_each, split_sets


@dataclass(frozen=True)
class Sample:
    """Host ``blocks`` with NaN in missing cells: one array, or a matrix per set.

    ``frames`` are the labelled inputs, whose labels the fitter gets back.
    """

    blocks: list[Array]
    frames: list[Any]
    keys: list[Any] | None
    are_sets: bool
    labels: Labels
    placement: Placement

    @classmethod
    def of(cls, data: Any) -> "Sample":
        """Read the data. A list or a dict is taken for sets."""
        are_sets = isinstance(data, list | tuple | Mapping)
        if are_sets:
            read, labels = read_each(data, None, "data", None)
            columns = Labels(labels.names[:2], labels.levels[:2])
            inputs = [
                arranged_like(each, columns, "data")
                for each in split_sets(data, "data")[0]
            ]
        else:
            read, inputs = [read_cells(data, name="data")], [data]
            labels = read[0].labels
        return cls(
            [cells.on_host().astype(cells.placement.dtype) for cells in read],
            [each if is_labelled(each) or is_table(each) else None for each in inputs],
            list(data) if isinstance(data, Mapping) else None,
            are_sets,
            labels,
            read[0].placement,
        )

    def data(self) -> Any:
        """Return the blocks in the form in which the user gave them."""
        pairs = zip(self.frames, self.blocks, strict=True)
        built = [returned_like(frame, block, self.placement) for frame, block in pairs]
        if not self.are_sets:
            return built[0]
        return built if self.keys is None else dict(zip(self.keys, built, strict=True))

    def predictions(self, fit: Any) -> list[Array]:
        """Return a fit's values for each block."""
        if hasattr(fit, "to_slices"):
            values: Any = [to_host(each) for each in fit.to_slices()]
        else:
            values = to_host(fit.to_tensor())
        blocks = list(values) if self.are_sets else [np.asarray(values)]
        if [each.shape for each in blocks] != [each.shape for each in self.blocks]:
            raise ValueError(
                "fitter must return a model of data of the shape that it gets."
            )
        return blocks

    def read_mode(self, mode: Any) -> int:
        """Check the mode whose levels are drawn."""
        index = self.labels.mode(mode, "mode")
        if self.are_sets and index == 1:
            raise ValueError(
                "For sets, mode must be 0 for the rows of each set, or 2 for whole "
                "sets."
            )
        return index

    def drawn(self, mode: int, choose: Callable[[Array], Array]) -> "Sample":
        """Return the levels of a mode that ``choose`` picks from those with data."""
        if self.are_sets and mode == 2:
            picks = choose(np.arange(len(self.blocks)))
            blocks, frames = (
                [each[at] for at in picks] for each in (self.blocks, self.frames)
            )
            return replace(self, blocks=blocks, frames=frames, keys=None)
        blocks, frames = [], []
        for block, frame in zip(self.blocks, self.frames, strict=True):
            slabs = np.moveaxis(np.isnan(block), mode, 0)
            picks = choose(np.flatnonzero(~slabs.reshape(len(slabs), -1).all(1)))
            index: Any = (*[slice(None)] * mode, picks)
            blocks.append(block[index])
            frames.append(
                frame if frame is None else getattr(frame, "iloc", frame)[index]
            )
        return replace(self, blocks=blocks, frames=frames)
