"""A fit's components against columns of `obs`."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from anndata import AnnData

from scfactor._adata.frames import as_names, column
from scfactor._adata.model import Model
from scfactor._docs import shared_docs
from scfactor._messages import check_flag, check_option
from scfactor.pl import _canvas as canvas
from scfactor.pl._components import Components, choose, load_with_cells, score_word
from scfactor.pl._groups import Groups

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.colors import Colormap

_MOST_NUMBERS = 400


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


@shared_docs
def covariates(
    adata: AnnData,
    covariates: str | Sequence[str],
    key: str | None = None,
    *,
    components: Components = None,
    embedding: bool = False,
    cmap: Colormap | str | None = None,
    ax: canvas.Target = None,
    show: bool | None = None,
) -> canvas.Drawn:
    """How much of each component each covariate explains, such as batch, depth or cell type.

    The measure is the adjusted R² of a regression on that covariate alone, so a column of many levels
    explains nothing by chance. Values from 0.1 are printed where there is room.

    Parameters
    ----------
    {fitted}
    covariates
        Columns of `obs`. Numbers enter as a straight line, so make numbered batches categorical. Cells
        with a missing value are left out of that row.
    {key}
    components
        Names, or numbers from 1. By default all.
    embedding
        For `gmf`, test the axes of `obsm["X_gmf"]` instead of the linear scores.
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
    >>> ax = sf.pl.covariates(adata, ["bulk_labels", "phase"], show=False)
    """
    fit, names = load_with_cells(adata, key), as_names(covariates)
    embedding = check_flag("embedding", embedding)
    if not names:
        raise ValueError("covariates is empty. Give at least one column of obs.")
    chosen, values = choose(fit, components), fit.scores if embedding else fit.linear_scores
    shares = np.array([_explained(column(adata, "obs", name), values, chosen) for name in names])
    stem = fit.scores_key if embedding and fit.linear_scores is not fit.scores else None
    columns = [f"{stem} {index + 1}" if stem else fit.component_names[index] for index in chosen]
    panel = canvas.heatmap(ax, shares, names, columns, canvas.colours(False, 1.0, cmap), "Adjusted R²", 0.36)
    if shares.size <= _MOST_NUMBERS and panel.bbox.width / panel.figure.dpi > 0.24 * len(chosen):
        for row, place in np.argwhere(shares >= 0.1):
            colour = "white" if shares[row, place] > 0.55 else "black"
            panel.text(place, row, f"{shares[row, place]:.2f}", ha="center", va="center", fontsize=7, color=colour)
    return canvas.finish([panel], ax, show)


def _explained(covariate: pd.Series, values: np.ndarray, chosen: list[int]) -> np.ndarray:
    groups, shares = None, np.zeros(len(chosen))
    if pd.api.types.is_numeric_dtype(covariate):
        x = covariate.to_numpy(float, na_value=np.nan)
        known = np.isfinite(x)
        x = x[known]
        n_terms = int(len(x) > 0 and np.ptp(x) > 0)
    else:
        known = covariate.notna().to_numpy()
        groups = Groups.of(covariate[known])
        n_terms = len(groups.names) - 1
    n_cells = int(known.sum())
    if not 0 < n_terms < n_cells - 1:
        return shares
    if groups is None:
        x = x - x.mean()
    for place, index in enumerate(chosen):
        y = values[:, index][known].astype(float)
        if np.ptp(y) > 0:
            y -= y.mean()
            fitted = (x @ y) ** 2 / (x @ x) if groups is None else groups.sizes @ groups.means(y) ** 2
            shares[place] = 1 - (1 - fitted / (y @ y)) * (n_cells - 1) / (n_cells - 1 - n_terms)
    return np.clip(shares, 0, 1)
