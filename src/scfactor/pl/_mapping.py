from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from anndata import AnnData

from scfactor._adata.frames import as_names, column, layout
from scfactor._adata.stored import load_reference, projection_on
from scfactor._adata.transfer import Transfer, holds_numbers
from scfactor._docs import shared_docs
from scfactor._engine import Runtime
from scfactor._messages import check_integer
from scfactor._models.transfer import N_NEIGHBOURS
from scfactor.pl import _canvas as canvas
from scfactor.pl._components import some_cells

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.colors import Colormap

_MOST_LEGEND_ENTRIES, _LEGEND_ROWS = 40, 20


@shared_docs
def mapping(
    query: AnnData,
    reference: AnnData,
    color: str | Sequence[str] | None = None,
    key: str | None = None,
    *,
    basis: str = "umap",
    size: float | None = None,
    max_cells: int = 100_000,
    cmap: Colormap | str | None = None,
    ax: canvas.Target = None,
    show: bool | None = None,
) -> canvas.Drawn:
    """The query's cells in colour, over the reference's layout in grey.

    Parameters
    ----------
    query
        Cells that were projected on the reference. They are placed by their neighbours there.
    reference
        The object with the fit and the layout.
    color
        Columns of the query's `obs`, a panel each, or `"novelty"`. A label that was transferred stands for its
        prediction, and `"confidence"` for the confidence in it. By default the first such label, its confidence
        and the novelty.
    {key}
    basis
        A key of the reference's `obsm`, with or without its `X_`.
    size
        The area of a query cell's point.
    max_cells
        Beyond this many cells of either object, a random sample is drawn.
    {cmap}
    {ax}
    {show}

    Returns
    -------
    The axes, unless they are shown.

    Examples
    --------
    >>> import scfactor as sf
    >>> adata = sf.datasets.simulate(600, 200, n_types=3, sort_by_batch=False)
    >>> reference, query = adata[:400].copy(), adata[400:].copy()
    >>> sf.tl.gmf(reference, 5, batch_key="batch")
    >>> sf.tl.transfer_labels(query, reference, "cell_type")
    >>> [panel.get_title() for panel in sf.pl.mapping(query, reference, basis="gmf", show=False)]
    ['cell_type_predicted', 'cell_type_confidence', 'gmf_novelty']
    """
    fit = load_reference(reference, key)
    name, background = layout(reference, basis)
    projected = projection_on(query, fit)
    if projected is None:
        raise ValueError(f"The query was not projected on {fit.key!r}. Run `tl.transfer_labels` or `tl.project` first.")
    names = _columns(query, as_names(color), f"{projected.key}_novelty")[
        : canvas.n_panels(ax, 3) if color is None else None
    ]
    columns = [column(query, "obs", name) for name in names]
    if name == fit.scores_key:
        places = projected.scores
    else:
        with Runtime() as runtime:
            places = Transfer(projected, fit, {}, N_NEIGHBOURS, runtime).places(background)
    cells = some_cells(query.n_obs, check_integer("max_cells", max_cells))
    background, size = background[some_cells(len(background), max_cells), :2], canvas.point_size(size, len(cells))
    axes = canvas.panels(ax, len(columns), 4.6, 3.4)
    for panel, title, values in zip(axes, names, columns, strict=True):
        panel.scatter(
            background[:, 0],
            background[:, 1],
            c="#dddddd",
            s=canvas.point_size(None, len(background)),
            linewidths=0,
            rasterized=True,
        )
        points = {"x": places[cells, 0], "y": places[cells, 1], "s": size / 2, "linewidths": 0, "rasterized": True}
        if holds_numbers(values):
            limits: dict[str, Any] = {"vmin": 0, "vmax": 1} if title.endswith(("_confidence", "_novelty")) else {}
            drawn = panel.scatter(c=values.to_numpy(float, na_value=np.nan)[cells], cmap=cmap, **points, **limits)
            canvas.colour_bar(panel, drawn)
        else:
            _draw_labels(
                panel,
                pd.Categorical(values)[cells],
                points,
                reference.uns.get(title.removesuffix("_predicted") + "_colors"),
            )
        canvas.label_layout(panel, canvas.shorten(title), basis)
    return canvas.finish(axes, ax, show)


def _columns(query: AnnData, asked: list[str], novelty: str) -> list[str]:
    present = [name for name in query.obs.columns if isinstance(name, str)]
    labels = [name.removesuffix("_predicted") for name in present if name.endswith("_predicted")]
    labels = [name for name in labels if f"{name}_confidence" in present]
    label = next((name for name in [*asked, *labels] if name in labels), None)
    meant = {name: f"{name}_predicted" for name in labels} | {"novelty": novelty}
    meant |= {"confidence": f"{label}_confidence"} if label else {}
    return [meant.get(name, name) for name in asked or [*([label, "confidence"] if label else []), "novelty"]]


def _draw_labels(panel: Axes, labels: pd.Categorical, points: dict[str, Any], palette: Any) -> None:
    from matplotlib import colors, lines
    from scanpy.plotting import palettes

    n_labels = len(labels.categories)
    if palette is None or len(palette) != n_labels:
        palette = palettes.default_20 if n_labels <= len(palettes.default_20) else palettes.default_102
    shades = colors.to_rgba_array([*np.resize(np.asarray(palette), n_labels), canvas.GREY])
    panel.scatter(c=shades[labels.codes], **points)
    used = np.unique(labels.codes[labels.codes >= 0])
    if 0 < len(used) <= _MOST_LEGEND_ENTRIES:
        marks = [lines.Line2D([], [], marker="o", linestyle="", markersize=5, color=shades[code]) for code in used]
        style: dict[str, Any] = {"fontsize": 7, "frameon": False, "handletextpad": 0, "labelspacing": 0.2}
        legend = panel.legend(
            marks,
            ["-"] * len(used),
            loc="center left",
            bbox_to_anchor=(1, 0.5),
            ncols=-(-len(used) // _LEGEND_ROWS),
            **style,
        )
        # Set afterwards, since a legend drops names that start with an underscore.
        for text, code in zip(legend.get_texts(), used, strict=True):
            text.set(text=canvas.shorten(labels.categories[code], 26), parse_math=False)
