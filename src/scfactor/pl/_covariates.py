from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from anndata import AnnData

from scfactor._adata.frames import as_names, column
from scfactor._docs import shared_docs
from scfactor._messages import check_flag
from scfactor.pl import _canvas as canvas
from scfactor.pl._components import Components, choose, load_with_cells
from scfactor.pl._groups import Groups

if TYPE_CHECKING:
    from matplotlib.colors import Colormap

_MOST_NUMBERS = 400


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
