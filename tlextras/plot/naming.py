"""Names beside points, placed so that none covers another."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..backend import Array
from .drawing import AS_TYPED

_ANGLES = np.radians([90, 135, 45, 0, 180, 270, 315, 225, 112, 68, 292, 248])
_REACHES = (8, 16, 27, 40, 56, 75)  # points. Beyond the first, a name gets a line


def name_points(
    axes: Any, across: Array, up: Array, names: Mapping[int, str], size: float = 8
) -> None:
    """Name some points, the most important first. A name without room is left out.

    The limits of the axes must be final.
    """
    axes.figure.draw_without_rendering()  # this settles the layout
    scale, frame = axes.figure.dpi / 72, axes.get_window_extent()
    points = axes.transData.transform(np.column_stack([across, up]))
    taken = [each.get_window_extent() for each in filter(None, [axes.get_legend()])]
    for at, name in names.items():
        probe = axes.text(0, 0, name, fontsize=size, **AS_TYPED)
        box = probe.get_window_extent().padded(scale)
        probe.remove()
        places = [
            (reach, turn * (reach * scale + box.size / 2 / np.abs(turn).max()))
            for reach in _REACHES
            for turn in np.column_stack([np.cos(_ANGLES), np.sin(_ANGLES)])
        ]
        boxes = [
            box.translated(*(points[at] + s - box.p0 - box.size / 2)) for _, s in places
        ]
        free = [
            number
            for number, each in enumerate(boxes)
            if frame.contains(*each.p0)
            and frame.contains(*each.p1)
            and not each.count_overlaps(taken)
        ]
        if not free:
            continue
        best = min(
            free, key=lambda n: boxes[n].padded(2 * scale).count_contains(points)
        )
        (reach, shift), line = places[best], {"color": "0.6", "linewidth": 0.5}
        taken.append(boxes[best])
        axes.annotate(
            name,
            (across[at], up[at]),
            shift / scale,
            textcoords="offset points",
            ha="center",
            va="center",
            fontsize=size,
            in_layout=False,
            arrowprops={"arrowstyle": "-", **line} if reach > _REACHES[0] else None,
            **AS_TYPED,
        )
