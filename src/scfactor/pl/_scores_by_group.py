from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from anndata import AnnData

from scfactor._adata.frames import as_names
from scfactor._adata.model import Model
from scfactor._docs import shared_docs
from scfactor._messages import check_flag, check_option
from scfactor.pl import _canvas as canvas
from scfactor.pl._components import Components, choose, load_with_cells, score_word
from scfactor.pl._groups import Groups

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.colors import Colormap


@shared_docs
def scores_by_group(
    adata: AnnData,
    groupby: str | Sequence[str],
    key: str | None = None,
    *,
    components: Components = None,
    kind: str = "heatmap",
    standardize: bool = True,
    cmap: Colormap | str | None = None,
    ax: canvas.Target = None,
    show: bool | None = None,
) -> canvas.Drawn:
    """The scores or usages of :func:`scfactor.get.scores` in each group of cells.

    Parameters
    ----------
    {fitted}
    groupby
        A column of `obs`, such as clusters, or several whose combinations are the groups, such as the cell type
        and the condition. Cells without a label are in no group.
    {key}
    components
        Names, or numbers from 1. By default all for a heatmap, and the first 4 for boxes.
    kind
        `"heatmap"` for the means, or `"box"` for a panel per component with the median, the quartiles and
        the central 90% of each group.
    standardize
        Put the components of a heatmap on one scale: scores as standard deviations from the mean of all
        cells, and usages as a share of the highest group's.
    {cmap}
    {ax}
    {show}

    Returns
    -------
    The axes, unless they are shown.

    Examples
    --------
    >>> import scfactor as sf
    >>> adata = sf.datasets.pbmc68k()
    >>> sf.tl.gmf(adata, 10)
    >>> ax = sf.pl.scores_by_group(adata, "bulk_labels", show=False)
    """
    fit, boxes = load_with_cells(adata, key), check_option("kind", kind, ("heatmap", "box")) == "box"
    chosen = choose(fit, components, canvas.n_panels(ax, 4) if boxes else None)
    standardize, columns = check_flag("standardize", standardize), as_names(groupby)
    if not columns:
        raise ValueError("groupby is empty. Give at least one column of obs.")
    groups = Groups.of_columns(adata, columns)
    title = ", ".join(canvas.shorten(name, 20) for name in columns)
    axes = (
        _boxes(ax, fit, chosen, groups, title) if boxes else [_means(ax, fit, chosen, groups, title, standardize, cmap)]
    )
    return canvas.finish(axes, ax, show)


def _means(
    ax: canvas.Target,
    fit: Model,
    chosen: list[int],
    groups: Groups,
    title: str,
    standardize: bool,
    cmap: Colormap | str | None,
) -> Axes:
    values, means = fit.linear_scores, np.empty((len(groups.names), len(chosen)))
    for place, index in enumerate(chosen):
        own = values[:, index].astype(float)
        means[:, place] = groups.means(own)
        if standardize and fit.has_usages:
            means[:, place] /= means[:, place].max() or 1
        elif standardize:
            means[:, place] = (means[:, place] - own.mean()) / (own.std() or 1)
    unit = (" / highest" if fit.has_usages else " (sd)") * standardize
    scale = canvas.colours(not fit.has_usages, np.abs(means).max(), cmap)
    names = [fit.component_names[index] for index in chosen]
    return canvas.heatmap(ax, means, groups.names, names, scale, f"Mean {score_word(fit)}{unit}", y=title)


def _boxes(ax: canvas.Target, fit: Model, chosen: list[int], groups: Groups, title: str) -> list[Axes]:
    values, rows = fit.linear_scores, np.arange(len(groups.names))
    width = 2.3 + canvas.text_inches(groups.names) / min(len(chosen), 3)
    axes = canvas.panels(ax, len(chosen), width + 0.5 / len(chosen), max(canvas.axis_inches(len(rows)), 1) + 0.9)
    for panel, index in zip(axes, chosen, strict=True):
        low, first, median, third, high = groups.quantiles(values[:, index], [0.05, 0.25, 0.5, 0.75, 0.95]).T
        panel.hlines(rows, low, high, color=canvas.GREY, lw=1, zorder=1)
        panel.use_sticky_edges = False
        panel.barh(rows, third - first, 0.65, first, color="#8fc1e3", zorder=2)
        panel.vlines(median, rows - 0.325, rows + 0.325, color="black", lw=1.2, zorder=3)
        panel.set_ylim(len(rows) - 0.4, -0.6)
        panel.locator_params(axis="x", nbins=4)
        grid = panel.get_subplotspec()
        named = ax is not None or grid is None or grid.is_first_col()
        name = canvas.shorten(fit.component_names[index], 24)
        canvas.label(panel, name, score_word(fit).capitalize(), title if named else "")
        canvas.name_ticks(panel, "y", groups.names)
        panel.tick_params(labelleft=named)
    return axes
