"""The names in a figure: of components in its legend, and of points beside them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from math import ceil
from typing import Any

import numpy as np

from ..backend import Array
from ..data.checks import is_sequence
from ..decomposition import SCAFit
from ..exceptions import optional
from ..tables.views import has_core, mode_labels
from .drawing import AS_TYPED, is_ours

_ANGLES = np.radians([90, 135, 45, 0, 180, 270, 315, 225, 112, 68, 292, 248])
_REACHES = (8, 16, 27, 40, 56, 75)  # points. Beyond the first, a name gets a line
MOST_COLOURS = 10  # beyond which they repeat
_SCA_MODES = {"scores": 0, "row": 0, "loadings": 1, "set_weights": 2}
_BESIDE = {"loc": "upper left", "bbox_to_anchor": (1, 1), "frameon": False}


class Names:
    """The names of a figure. They are placed last, when its layout has settled."""

    def __init__(self) -> None:
        self.wanted: list[tuple[Any, ...]] = []

    def add(
        self,
        axes: Any,
        across: Array,
        up: Array,
        names: Mapping[int, str],
        lines: bool = False,
    ) -> None:
        """Ask for some points' names, the most important first, perhaps on lines."""
        short = {at: t if len(t) <= 40 else t[:39] + "…" for at, t in names.items()}
        self.wanted.append((axes, across, up, short, _REACHES[lines:]))

    def place(self, figure: Any) -> Any:
        """Write the names that have room, and return the figure."""
        if self.wanted:
            figure.draw_without_rendering()
        for each in self.wanted:
            _name_points(*each)
        return figure


def _name_points(
    axes: Any,
    across: Array,
    up: Array,
    names: Mapping[int, str],
    reaches: tuple[int, ...],
) -> None:
    scale, frame = axes.figure.dpi / 72, axes.get_window_extent()
    points = axes.transData.transform(np.column_stack([across, up]))
    taken = [each.get_window_extent() for each in filter(None, [axes.get_legend()])]
    path = optional("matplotlib.path", "plot").Path
    joined = (each for each in axes.lines if each.get_linestyle() != "None")
    curves = [each.get_transform().transform_path(each.get_path()) for each in joined]
    drawn: list[Any] = []
    for at, name in names.items():
        probe = axes.text(0, 0, name, fontsize=8, **AS_TYPED)
        box = probe.get_window_extent().padded(scale)
        probe.remove()
        places = [
            (
                reach,
                direction * (reach * scale + box.size / 2 / np.abs(direction).max()),
            )
            for reach in reaches
            for direction in np.column_stack([np.cos(_ANGLES), np.sin(_ANGLES)])
        ]
        corner = points[at] - box.p0 - box.size / 2
        boxes = [box.translated(*(corner + shift)) for _, shift in places]
        free = [
            number
            for number, each in enumerate(boxes)
            if frame.contains(*each.p0)
            and frame.contains(*each.p1)
            and not each.count_overlaps(taken)
        ]
        if not free:
            continue
        paths = [path([points[at], points[at] + shift]) for _, shift in places]
        costs = (
            2 * boxes[n].padded(3 * scale).count_contains(points)
            + 3 * sum(map(paths[n].intersects_bbox, taken))
            + 3 * sum(each.intersects_bbox(boxes[n]) for each in drawn)
            + sum(each.intersects_bbox(boxes[n], filled=False) for each in curves)
            + sum(map(paths[n].intersects_path, drawn))
            for n in free
        )
        best = min(zip(costs, free, strict=True))[1]
        drawn.append(paths[best])
        reach, shift = places[best]
        line = {"color": "0.6", "linewidth": 0.5, "shrinkA": 0}
        taken.append(boxes[best])
        axes.annotate(
            name,
            (across[at], up[at]),
            shift / scale,
            textcoords="offset points",
            ha="center",
            va="center",
            fontsize=8,
            in_layout=False,
            arrowprops={"arrowstyle": "-", **line} if reach > _REACHES[0] else None,
            **AS_TYPED,
        )


@dataclass(frozen=True)
class ComponentNames:
    """What a plot calls the components of each mode."""

    given: Mapping[int, Sequence[str]]

    @classmethod
    def of(cls, names: Any, fit: Any, main: int = 1) -> "ComponentNames":
        """Check the ``names`` argument. In SCA-T3, a list is for the ``main`` mode."""
        if names is None:
            return cls({})
        is_sca = isinstance(fit, SCAFit)
        core = fit.core if is_sca else fit._core()
        ranks = [*core.shape] if core.ndim > 1 else [len(core)] * len(fit.shape)
        if isinstance(names, Mapping):
            aliases, labels = _SCA_MODES if is_sca else {}, mode_labels(fit)
            given = {labels.mode(aliases.get(k, k), "names"): names[k] for k in names}
        else:
            modes = [main] if is_sca and has_core(fit) else range(len(ranks))
            names = list(names) if is_sequence(names) else names
            fitting = [
                m for m in modes if is_sequence(names) and ranks[m] == len(names)
            ]
            given = dict.fromkeys(fitting or [main], names)
        for mode, own in given.items():
            if not is_sequence(own) or len(list(own)) != ranks[mode]:
                raise ValueError(
                    f"names must list a name for each of the {ranks[mode]} components "
                    f"of {mode_labels(fit).title(mode)}, but has {own!r}."
                )
        return cls({mode: [*map(str, own)] for mode, own in given.items()})

    def short(self, mode: int, count: int) -> list[str]:
        """Return the names for a legend or an axis, which by default are numbers."""
        return list(self.given.get(mode) or map(str, range(count)))

    def title(self, mode: int, component: int) -> str:
        """Return the name of one component for the title of a panel."""
        own = self.given.get(mode)
        return own[component] if own else f"component {component}"


def add_legend(axes: Any, handles: Any, texts: Sequence[str], title: str) -> None:
    """Put a legend beside the panel, where it hides nothing."""
    _as_typed(axes.legend(handles, texts, title=title, **_BESIDE))


def add_component_legend(axes: Any, texts: Sequence[str]) -> None:
    """Name the components that a panel has drawn in the first colours."""
    is_named = list(texts) != ["0"]
    if is_named and len(texts) <= MOST_COLOURS:
        add_legend(axes, axes.get_legend_handles_labels()[0], texts, "component")


def with_one_legend(figure: Any, panels: Sequence[Any]) -> Any:
    """Replace the legends of some panels by one that holds each entry once."""
    sections: list[tuple[Any, str, list[str], list[Any]]] = []
    legends = [(axes, axes.get_legend()) for axes in panels if axes.get_legend()]
    for axes, legend in sorted(legends, key=lambda pair: -len(pair[1].texts)):
        title, texts = (
            legend.get_title().get_text(),
            [t.get_text() for t in legend.texts],
        )
        if not any(
            t == title and own[: len(texts)] == texts for _, t, own, _ in sections
        ):
            sections.append((axes, title, texts, legend.legend_handles))
        legend.remove()
    if len(sections) == 1:
        _, title, texts, handles = sections[0]
        add_legend(legends[0][0], handles, texts, title)
    elif sections:
        sections.sort(key=lambda section: panels.index(section[0]))
        _add_sections(figure, legends[0][0], sections)
    return figure


def _add_sections(figure: Any, axes: Any, sections: Sequence[tuple[Any, ...]]) -> None:
    blank = optional("matplotlib.lines", "plot").Line2D([], [], linestyle="")
    handles: list[Any] = []
    texts: list[str] = []
    headings = []
    for _, title, own_texts, own_handles in sections:
        headings.append(len(texts))
        handles, texts = [*handles, blank, *own_handles], [*texts, title, *own_texts]
    if is_ours(figure):
        columns = ceil(0.25 * len(texts) / figure.get_figheight())
        place = {"loc": "outside right upper", "frameon": False, "ncols": columns}
        legend = figure.legend(handles, texts, **place)
    else:
        legend = axes.legend(handles, texts, **_BESIDE)
    for at in headings:
        legend.texts[at].set_fontweight("bold")
    _as_typed(legend)


def _as_typed(legend: Any) -> None:
    for text in (*legend.texts, legend.get_title()):
        text.set(**AS_TYPED)
