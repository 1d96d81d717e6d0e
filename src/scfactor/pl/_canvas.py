"""Figures, panels and labels, as every plot has them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from scfactor._messages import check_number

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Target: TypeAlias = "Axes | Sequence[Axes] | np.ndarray | None"
Drawn: TypeAlias = "Axes | list[Axes] | None"

# From Okabe and Ito's palette, which colour-blind readers can tell apart.
BLUE, ORANGE, GREY = "#0072b2", "#d55e00", "#777777"
ROW_INCHES = 0.2
"""The room for one name on an axis."""

_COLUMNS = 4
_LONGEST_NAME = 36
_LONGEST_AXIS_INCHES = 24.0
_FONT_POINTS, _LEAST_FONT_POINTS = 9.0, 6.0


def n_panels(ax: Target, default: int) -> int:
    """How many panels to draw where the caller has not chosen them."""
    return default if ax is None else max(min(np.size(np.asarray(ax, object)), default), 1)


def panels(ax: Target, count: int, width: float, height: float, columns: int | None = None) -> list[Axes]:
    """The caller's axes, or a new figure whose panels are of this size in inches."""
    from matplotlib import pyplot

    if ax is None:
        rows = math.ceil(count / (columns or _COLUMNS))
        columns = math.ceil(count / rows)
        figure = pyplot.figure(figsize=(width * columns, height * rows), layout="constrained")
        axes = [figure.add_subplot(rows, columns, index + 1) for index in range(count)]
    else:
        axes = list(np.asarray(ax, object).ravel())
        if not all(isinstance(item, pyplot.Axes) for item in axes):
            raise TypeError(f"ax must be a matplotlib Axes, or one for each panel; got {type(ax).__name__}.")
        if len(axes) < count:
            raise ValueError(f"This plot has {count} panels, but ax holds {len(axes)}. Pass one Axes for each.")
    for panel in axes[:count]:
        panel.grid(False)
        if "top" in panel.spines:
            panel.spines[["top", "right"]].set_visible(False)
    return axes[:count]


def finish(axes: list[Axes], ax: Target, show: bool | None) -> Drawn:
    """Show the figure or return its axes, as scanpy does."""
    from matplotlib import pyplot

    if show is None and ax is None:
        from scanpy import settings

        show = settings.autoshow
    if show:
        pyplot.show()
        return None
    return axes[0] if len(axes) == 1 else axes


def shorten(name: Any, most: int = _LONGEST_NAME) -> str:
    """On one line, and with both ends, since long names often differ only at the end."""
    text = " ".join(str(name).split())
    return text if len(text) <= most else f"{text[: most // 2]}…{text[-((most - 1) // 2) :]}"


def text_inches(names: Sequence[Any]) -> float:
    return 0.075 * max((len(shorten(name)) for name in names), default=0)


def axis_inches(count: int, each: float = ROW_INCHES) -> float:
    return min(count * each, _LONGEST_AXIS_INCHES)


def label(ax: Axes, title: str = "", x: str = "", y: str = "") -> None:
    """Texts may hold users' names, in which `$` is no mathematics."""
    ax.set_title(title, parse_math=False, fontsize=11)
    ax.set_xlabel(x, parse_math=False, fontsize=10)
    ax.set_ylabel(y, parse_math=False, fontsize=10, labelpad=6)
    ax.tick_params(which="both", labelsize=_FONT_POINTS)


def label_layout(ax: Axes, title: str, basis: str) -> None:
    stem = shorten(basis.removeprefix("X_"), 20)
    stem = stem.upper() if stem in {"umap", "tsne", "pca"} else stem
    label(ax, title, f"{stem} 1", f"{stem} 2")
    ax.set(xticks=[], yticks=[])


def point_size(size: float | None, n_cells: int) -> float:
    return float(np.clip(15_000 / n_cells, 0.5, 25)) if size is None else check_number("size", size, positive=True)


def name_ticks(ax: Axes, side: str, names: Sequence[Any]) -> None:
    """Name the positions 0, 1, …, in smaller type or in steps where they would touch. It follows `label`."""
    axis, pixels = (ax.xaxis, ax.bbox.width) if side == "x" else (ax.yaxis, ax.bbox.height)
    room = pixels * 72 / ax.figure.dpi / max(len(names), 1) / 1.2
    size = float(np.clip(room, _LEAST_FONT_POINTS, _FONT_POINTS))
    places = range(0, len(names), math.ceil(size / room - 1e-9))
    upright = side == "y" or 72 * text_inches(names) < 0.7 * room
    texts = [shorten(names[place]) for place in places]
    axis.set_ticks(places, texts, parse_math=False, fontsize=size, rotation=0 if upright else 90)


def whole_ticks(ax: Axes) -> None:
    from matplotlib.ticker import MaxNLocator

    ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True, min_n_ticks=1, steps=[1, 2, 5, 10]))


def legend(ax: Axes, place: Any = "best", columns: int = 1) -> None:
    ax.legend(fontsize=_FONT_POINTS, loc=place, ncols=columns, edgecolor="none", framealpha=0.9)


def note(ax: Axes, text: str) -> None:
    """In place of a panel's contents."""
    ax.text(0.5, 0.5, text, transform=ax.transAxes, ha="center", va="center", color=GREY, fontsize=_FONT_POINTS)
    ax.set(xticks=[], yticks=[])


def colours(signed: bool, largest: float, cmap: Any) -> dict[str, Any]:
    """A colour scale on which zero is pale."""
    largest = float(largest) or 1.0
    return {"cmap": cmap or ("RdBu_r" if signed else "Reds"), "vmin": -largest if signed else 0.0, "vmax": largest}


def colour_bar(ax: Axes, mappable: Any, text: str = "") -> None:
    bar = ax.figure.colorbar(mappable, ax=ax, shrink=min(1.0, 2.5 * ax.figure.dpi / ax.bbox.height), pad=0.02)
    bar.set_label(text, fontsize=_FONT_POINTS)
    bar.ax.tick_params(labelsize=_FONT_POINTS)


def heatmap(
    ax: Target,
    values: np.ndarray,
    rows: Sequence[Any],
    columns: Sequence[Any],
    scale: dict[str, Any],
    meaning: str,
    column_inches: float = 0.3,
    **labels: str,
) -> Axes:
    width = max(axis_inches(len(columns), column_inches), 1.5) + text_inches(rows) + 1.7
    height = max(axis_inches(len(rows), 0.24), 1.5) + text_inches(columns) + 0.8
    (panel,) = panels(ax, 1, width, height)
    image = panel.imshow(values, aspect="auto", interpolation="nearest", **scale)
    panel.spines[:].set_visible(True)
    colour_bar(panel, image, meaning)
    label(panel, **labels)
    name_ticks(panel, "x", columns)
    name_ticks(panel, "y", rows)
    return panel
