from __future__ import annotations

import numpy as np
from anndata import AnnData

from scfactor._docs import shared_docs
from scfactor._messages import check_integer, check_number, unknown
from scfactor.pl import _canvas as canvas
from scfactor.pl._components import Components, choose, has_usages, load_with_cells, some_cells


@shared_docs
def scores(
    adata: AnnData,
    key: str | None = None,
    *,
    components: Components = None,
    basis: str = "umap",
    size: float | None = None,
    max_cells: int = 100_000,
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
    size = float(np.clip(15_000 / len(cells), 0.5, 25)) if size is None else check_number("size", size, positive=True)
    places, values = _places(adata, basis)[cells, :2], fit.linear_scores
    stem = canvas.shorten(basis.removeprefix("X_"), 20)
    stem = stem.upper() if stem in {"umap", "tsne", "pca"} else stem
    axes = canvas.panels(ax, len(chosen), 3.4, 2.9)
    for panel, index in zip(axes, chosen, strict=True):
        own = values[cells, index]
        sizes = np.abs(own)
        order = np.argsort(sizes)  # strong cells on top
        scale = canvas.colours(not has_usages(fit), np.quantile(sizes, 0.998) or sizes.max())
        scale["cmap"] = "viridis" if has_usages(fit) else "coolwarm"  # zero must stand out from white paper
        x, y = places[order].T
        points = panel.scatter(x, y, c=own[order], s=size, linewidths=0, rasterized=True, **scale)
        panel.set(xticks=[], yticks=[])
        canvas.colour_bar(panel, points)
        canvas.label(panel, canvas.shorten(fit.component_names[index], 28), f"{stem} 1", f"{stem} 2")
    return canvas.finish(axes, ax, show)


def _places(adata: AnnData, basis: str) -> np.ndarray:
    name = next((name for name in (basis, f"X_{basis}") if name in adata.obsm), None)
    if name is None:
        advice = " Run `sc.pp.neighbors` and `sc.tl.umap` first, or choose another `basis`." * (basis == "umap")
        raise KeyError(unknown("basis", basis, adata.obsm) + advice)
    stored = adata.obsm[name]
    places = np.asarray(stored.to_memory() if hasattr(stored, "to_memory") else stored)
    if places.ndim != 2 or places.shape[1] < 2:
        raise ValueError(f"A basis needs two columns, but obsm[{name!r}] has the shape {places.shape}.")
    return places
