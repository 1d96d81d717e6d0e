"""The genes of a fit's components."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from anndata import AnnData

from scfactor import get
from scfactor._adata.frames import Index, gene_names, positions
from scfactor._adata.stored import load_fit
from scfactor._docs import shared_docs
from scfactor._messages import check_integer
from scfactor.pl import _canvas as canvas
from scfactor.pl._components import Components, choose, measure_word

if TYPE_CHECKING:
    from matplotlib.colors import Colormap


@shared_docs
def top_genes(
    adata: AnnData,
    key: str | None = None,
    *,
    by: str | None = None,
    modality: str | None = None,
    components: Components = None,
    n_genes: int = 10,
    direction: str | None = None,
    gene_symbols: str | None = None,
    ax: canvas.Target = None,
    show: bool | None = None,
) -> canvas.Drawn:
    """The genes of :func:`scfactor.get.top_genes`, in a panel for each component.

    The loadings of `ebcd` have intervals of two posterior standard deviations to either side.

    Parameters
    ----------
    {fitted}
    {key}
    {by}
    {modality}
    components
        Names, or numbers from 1. By default the first 12.
    n_genes
        The most per component.
    direction
        `"both"` ranks by size; `"positive"` and `"negative"` take one sign. The default is `"positive"` for
        gene programs, and otherwise `"both"`.
    {gene_symbols}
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
    >>> [ax.get_title() for ax in sf.pl.top_genes(adata, components=[1, 3], show=False)]
    ['gmf_1', 'gmf_3']
    """
    fit = load_fit(adata, key)
    names = [fit.component_names[index] for index in choose(fit, components, canvas.n_panels(ax, 12))]
    gene_symbols = fit.features.shown_column(gene_symbols)
    table = get.top_genes(
        adata, fit.key, by=by, modality=modality, n_genes=n_genes, direction=direction, gene_symbols=gene_symbols
    )
    table = table[table["component"].isin(names)]
    has_errors = "sd" in table and by not in {"zscore", "expression"}
    n_rows = int(np.max(table["rank"].to_numpy(), initial=1))
    width = canvas.text_inches(list(table["gene"])) + max(2.1, 1.2 * canvas.text_inches(names) + 0.3)
    axes = canvas.panels(ax, len(names), width, canvas.axis_inches(n_rows, 0.18) + 0.9)
    for panel, name in zip(axes, names, strict=True):
        own = table[table["component"] == name]
        canvas.label(panel, canvas.shorten(name), measure_word(fit, by) + " ± 2 sd" * has_errors)
        if own.empty:
            canvas.note(panel, "no genes")
            continue
        values = own["importance"].to_numpy()
        errors = 2 * own["sd"].to_numpy() if has_errors else None
        fills = np.where(values > 0, canvas.ORANGE, canvas.BLUE).tolist()
        panel.barh(np.arange(len(own)), values, xerr=errors, color=fills, error_kw={"lw": 0.8, "capsize": 1.5})
        panel.axvline(0, color="black", lw=0.6)
        panel.set_ylim(n_rows - 0.4, -0.6)
        panel.locator_params(axis="x", nbins=3)
        panel.ticklabel_format(axis="x", scilimits=(-3, 4))
        canvas.name_ticks(panel, "y", list(own["gene"]))
    return canvas.finish(axes, ax, show)


@shared_docs
def loadings(
    adata: AnnData,
    key: str | None = None,
    *,
    by: str | None = None,
    modality: str | None = None,
    components: Components = None,
    genes: Index = None,
    n_genes: int = 5,
    gene_symbols: str | None = None,
    cmap: Colormap | str | None = None,
    ax: canvas.Target = None,
    show: bool | None = None,
) -> canvas.Drawn:
    """A heatmap of loadings, which shows the genes that components share.

    Each component is divided by its largest value among all genes. For `genes` that you name, the values are by default
    the loadings, or for `gmf` the weighted loadings.

    Parameters
    ----------
    {fitted}
    {key}
    {by}
    {modality}
    components
        Names, or numbers from 1. By default the first 12.
    genes
        Names (of `gene_symbols`, if given), positions or a boolean mask. By default the top genes.
    n_genes
        The number of top genes from each component.
    {gene_symbols}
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
    >>> ax = sf.pl.loadings(adata, genes=["CD79A", "NKG7", "CST3"], show=False)
    """
    fit, n_genes = load_fit(adata, key), check_integer("n_genes", n_genes)
    chosen, names = choose(fit, components, 12), gene_names(adata, gene_symbols)
    if by is None and genes is not None:
        by = "weighted" if fit.method == "gmf" else "loading"
    values = fit.measure(by)[:, chosen].T * fit.in_modality(modality)
    sizes = np.abs(values)
    if genes is None:
        top = np.argsort(-sizes, axis=1, kind="stable")[:, :n_genes]
        shown = pd.unique(top[np.take_along_axis(sizes, top, axis=1) > 0])
    else:
        shown = positions(pd.Index(names), genes, "gene")
        shown = shown[fit.in_modality(modality)[shown]]
    if not len(shown):
        cause = "All loadings of these components are zero" if genes is None else "`genes` selects none"
        raise ValueError(f"{cause}, so there are no genes to show.")
    largest = sizes.max(axis=1, keepdims=True)
    panel = canvas.heatmap(
        ax,
        values[:, shown] / np.where(largest > 0, largest, 1),
        [fit.component_names[index] for index in chosen],
        list(names[shown]),
        canvas.colours(bool(values.min() < 0), 1.0, cmap),
        f"{measure_word(fit, by)} / largest",
        0.17,
    )
    return canvas.finish([panel], ax, show)
