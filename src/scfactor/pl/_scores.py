from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from anndata import AnnData

from scfactor._adata.frames import layout
from scfactor._docs import shared_docs
from scfactor._messages import check_integer
from scfactor.pl import _canvas as canvas
from scfactor.pl._components import Components, choose, load_with_cells, some_cells

if TYPE_CHECKING:
    from matplotlib.colors import Colormap


@shared_docs
def scores(
    adata: AnnData,
    key: str | None = None,
    *,
    components: Components = None,
    basis: str = "umap",
    size: float | None = None,
    max_cells: int = 100_000,
    cmap: Colormap | str | None = None,
    ax: canvas.Target = None,
    show: bool | None = None,
) -> canvas.Drawn:
    """A UMAP, or any other embedding, coloured by the scores or usages of :func:`scfactor.get.scores`.

    The colours saturate at the strongest 0.2% of the cells.

    Parameters
    ----------
    {fitted}
    {key}
    components
        Names, or numbers from 1, a panel each. By default the first 4.
    basis
        A key of `obsm`, with or without its `X_`. Its first two columns place the cells.
    size
        The area of a point. By default it suits the number of cells.
    max_cells
        Beyond this many cells, a random sample is drawn.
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
    >>> sf.pl.scores(adata, components=3, basis="gmf", show=False).get_title()
    'gmf_3'
    """
    fit = load_with_cells(adata, key)
    chosen = choose(fit, components, canvas.n_panels(ax, 4))
    cells = some_cells(adata.n_obs, check_integer("max_cells", max_cells))
    size = canvas.point_size(size, len(cells))
    places, values = layout(adata, basis)[1][cells, :2], fit.linear_scores
    axes = canvas.panels(ax, len(chosen), 3.4, 2.9)
    cmap = cmap or ("viridis" if fit.has_usages else "coolwarm")  # zero must stand out from white paper
    for panel, index in zip(axes, chosen, strict=True):
        own = values[cells, index]
        sizes = np.abs(own)
        order = np.argsort(sizes)  # strong cells on top
        scale = canvas.colours(not fit.has_usages, np.quantile(sizes, 0.998) or sizes.max(), cmap)
        x, y = places[order].T
        points = panel.scatter(x, y, c=own[order], s=size, linewidths=0, rasterized=True, **scale)
        canvas.colour_bar(panel, points)
        canvas.label_layout(panel, canvas.shorten(fit.component_names[index], 28), basis)
    return canvas.finish(axes, ax, show)
