from __future__ import annotations

from itertools import product
from typing import TYPE_CHECKING

import numpy as np
from anndata import AnnData

from scfactor._adata.frames import Keys, as_names, is_mudata, layout
from scfactor._adata.gmf.model import Gmf
from scfactor._adata.gmf.tissue import coordinates
from scfactor._docs import shared_docs
from scfactor._messages import check_integer
from scfactor.pl import _canvas as canvas
from scfactor.pl._components import Components, choose, load_with_cells, some_cells
from scfactor.pl._groups import Groups

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.colors import Colormap


@shared_docs
def scores(
    adata: AnnData,
    key: str | None = None,
    *,
    components: Components = None,
    basis: str = "umap",
    section_key: Keys = None,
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
        Names, or numbers from 1, a panel each. By default the first 4, and the first alone for over 4 sections.
    basis
        A key of `obsm`, with or without its `X_`. Its first two columns place the cells.
    section_key
        Columns of `obs` that name tissue sections, which get a panel each, at equal scale. If the `basis` is
        `"spatial"` or the fit's `spatial_key`, they are by default the fit's sections, or else its batches.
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
    in_tissue, keys = basis in {"spatial", "X_spatial", fit.params.get("spatial_key")}, as_names(section_key)
    if section_key is None and in_tissue:
        spatial = fit.spatial if isinstance(fit, Gmf) else None
        keys = list(spatial["section_key"] if spatial else (fit.known_design or {}).get("batch_key", ()))
    sections = Groups.of_columns(adata, keys)
    n_sections = len(sections.names)
    chosen = choose(
        fit, components, max(canvas.n_panels(ax, 4 * n_sections) // n_sections, 1) if n_sections <= 4 else 1
    )
    cells = some_cells(adata.n_obs, check_integer("max_cells", max_cells))
    size = canvas.point_size(size, len(cells) // n_sections + 1)
    in_a_modality = in_tissue and is_mudata(adata) and not {basis, f"X_{basis}"} & set(adata.obsm)
    places = coordinates(adata, basis) if in_a_modality else layout(adata, basis)[1]
    places, values = places[cells, :2].astype(float), fit.linear_scores
    members = [np.flatnonzero(sections.codes[cells] == code) for code in range(n_sections)]
    is_to_scale, columns = in_tissue or n_sections > 1, n_sections if 1 < n_sections <= 4 else None
    axes = canvas.panels(ax, len(chosen) * n_sections, 3.4, 2.9, columns)
    cmap = cmap or ("viridis" if fit.has_usages else "coolwarm")  # zero must stand out from white paper
    for panel, (index, code) in zip(axes, product(chosen, range(n_sections)), strict=True):
        own = values[cells, index]
        sizes = np.abs(own)
        order = members[code][np.argsort(sizes[members[code]])]  # strong cells on top
        scale = canvas.colours(not fit.has_usages, np.quantile(sizes, 0.998) or sizes.max(), cmap)
        x, y = places[order].T
        points = panel.scatter(x, y, c=own[order], s=size, linewidths=0, rasterized=True, **scale)
        if code == n_sections - 1:
            canvas.colour_bar(panel, points)
        title = canvas.shorten(fit.component_names[index], 28)
        canvas.label_layout(panel, title + f"\n{canvas.shorten(sections.names[code], 28)}" * (n_sections > 1), basis)
    if is_to_scale:
        _to_one_scale(axes)
    return canvas.finish(axes, ax, show)


def _to_one_scale(axes: list[Axes]) -> None:
    boxes = [panel.dataLim for panel in axes]
    reach = 0.53 * np.max([box.size for box in boxes], axis=0)
    for panel, box in zip(axes, boxes, strict=True):
        if np.isfinite(centre := box.get_points().mean(axis=0)).all() and reach.all():
            low, high = centre - reach, centre + reach
            panel.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), aspect="equal", xlabel="", ylabel="")
