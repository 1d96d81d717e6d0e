"""Tables of a fit's components, by cell and by gene."""

import numpy as np
import pandas as pd
from anndata import AnnData

from scfactor._adata.frames import Index, column, gene_names, positions
from scfactor._adata.gmf.values import Window
from scfactor._adata.model import MEASURES
from scfactor._adata.nmf.model import Usages
from scfactor._adata.stored import load, load_fit
from scfactor._docs import shared_docs
from scfactor._messages import check_integer, check_option


@shared_docs
def scores(adata: AnnData, key: str | None = None, *, cells: Index = None) -> pd.DataFrame:
    """The scores, or usages, that go with a fit's loadings.

    For `gmf` these are the linear scores U, which the default embedding is derived from.

    Parameters
    ----------
    {fitted}
    {key}
    {cells}

    Returns
    -------
    Cells × components.

    Examples
    --------
    >>> import scfactor as sf
    >>> adata = sf.datasets.pbmc68k()
    >>> sf.tl.gmf(adata, 3)
    >>> adata.obs["gmf_2"] = sf.get.scores(adata)["gmf_2"]
    """
    fit, chosen = load_fit(adata, key), positions(adata.obs_names, cells, "cell")
    return pd.DataFrame(fit.linear_scores[chosen], index=adata.obs_names[chosen], columns=fit.component_names)


@shared_docs
def usages(adata: AnnData, key: str | None = None, *, cells: Index = None) -> pd.DataFrame:
    """The share of each cell that each gene program accounts for.

    The usages that a fit stores average 1 in every program, so those of a rare program are large. These are
    weighted by the size of each program, and sum to 1 in every cell that is not empty.

    Parameters
    ----------
    {fitted}
    key
        The key of an NMF fit, of a projection on one, or of mapped programs. By default the only one there is.
    {cells}

    Returns
    -------
    Cells × programs.

    Examples
    --------
    >>> import scfactor as sf
    >>> adata = sf.datasets.pbmc68k()
    >>> sf.tl.nmf_regularized(adata, 6, loss="kl")
    >>> sf.get.usages(adata).sum(axis=1).round(6).unique().tolist()
    [1.0]
    """
    fit, chosen = load(adata, key, Usages), positions(adata.obs_names, cells, "cell")
    return pd.DataFrame(fit.shares(chosen), index=adata.obs_names[chosen], columns=fit.component_names)


@shared_docs
def loadings(
    adata: AnnData,
    key: str | None = None,
    *,
    kind: str = "loading",
    genes: Index = None,
    modality: str | None = None,
    gene_symbols: str | None = None,
) -> pd.DataFrame:
    """The loadings, or programs, of any fit.

    Parameters
    ----------
    {fitted}
    {key}
    kind
        `"loading"`; any other measure that :func:`top_genes` ranks `by`; or, for `ebcd`, the posterior `"sd"` or
        the local false sign rate `"lfsr"`, which is 1 for genes that were not fitted.
    genes
        Names, positions or a boolean mask. By default the genes of the fit, or all for `"zscore"` and `"expression"`.
    {modality}
    {gene_symbols}

    Returns
    -------
    Genes × components, which are named `<key>_1`, `<key>_2` and so on.

    Examples
    --------
    >>> import scfactor as sf
    >>> adata = sf.datasets.pbmc68k()
    >>> sf.tl.gmf(adata, 3)
    >>> sf.get.loadings(adata).columns.tolist()
    ['gmf_1', 'gmf_2', 'gmf_3']
    """
    fit = load_fit(adata, key)
    own = fit.uncertainties
    values = own[kind] if check_option("kind", kind, [*MEASURES, *own]) in own else fit.measure(kind)
    names = adata.var_names if gene_symbols is None else pd.Index(gene_names(adata, gene_symbols))
    chosen = fit.genes if genes is None and kind not in {"zscore", "expression"} else positions(names, genes, "gene")
    chosen = chosen[fit.in_modality(modality)[chosen]]
    return pd.DataFrame(values[chosen], index=names[chosen], columns=fit.component_names)


@shared_docs
def top_genes(
    adata: AnnData,
    key: str | None = None,
    *,
    by: str | None = None,
    modality: str | None = None,
    n_genes: int = 10,
    direction: str | None = None,
    gene_symbols: str | None = None,
) -> pd.DataFrame:
    """The genes that matter most to each component of any fit.

    The default ranking favours the genes that set a component apart. It puts neither ribosomal and other
    abundant genes first, nor those that are barely detected.

    Parameters
    ----------
    {fitted}
    {key}
    {by}
    {modality}
    n_genes
        The most per component. Genes with a value of zero are never listed.
    direction
        `"both"` ranks by size; `"positive"` and `"negative"` take one sign. The default is `"positive"` for
        gene programs, and otherwise `"both"`.
    {gene_symbols}

    Returns
    -------
    One row per component and gene: `component`, `rank` (from 1), `gene`, `loading` and `importance`, the
    signed value ranked by. For `ebcd`, also the loading's posterior `sd` and its `lfsr`.

    Examples
    --------
    >>> import scfactor as sf
    >>> adata = sf.datasets.pbmc68k()
    >>> sf.tl.gmf(adata, 3)
    >>> sf.get.top_genes(adata, n_genes=5).pivot(index="rank", columns="component", values="gene").shape
    (5, 3)
    """
    fit, n_genes = load_fit(adata, key), check_integer("n_genes", n_genes)
    direction = ("positive" if fit.has_usages else "both") if direction is None else direction
    check_option("direction", direction, ("both", "positive", "negative"))
    importance = fit.measure(by) * fit.in_modality(modality)[:, None]
    size = np.abs(importance) if direction == "both" else importance if direction == "positive" else -importance
    order = np.argsort(-size, axis=0, kind="stable")[:n_genes]
    components, ranks = np.nonzero(np.take_along_axis(size, order, axis=0).T > 0)
    genes = order[ranks, components]
    names = adata.var_names if gene_symbols is None else column(adata, "var", gene_symbols)
    columns = {
        "loading": np.zeros(importance.shape) if fit.is_projection else fit.loadings,
        "importance": importance,
    }
    columns |= fit.uncertainties
    labels = pd.Categorical.from_codes(components, fit.component_names)
    table = {"component": labels, "rank": ranks + 1, "gene": np.asarray(names)[genes]}
    return pd.DataFrame(table | {name: values[genes, components] for name, values in columns.items()})


@shared_docs
def coefficients(
    adata: AnnData, key: str | None = None, *, axis: str = "var", modality: str | None = None
) -> pd.DataFrame:
    """The regression coefficients of a GMF fit, with their names.

    Parameters
    ----------
    {fitted}
    {key}
    axis
        `"var"` for each gene's coefficients (B), or `"obs"` for each cell's (Γ).
    {modality}

    Returns
    -------
    A row per fitted gene, or per cell. The columns are `intercept`; each numeric covariate; `name[level]` for
    each level of a categorical one, against its first; and `batch_key[level]` for every batch, against the
    pooled batches.

    Examples
    --------
    >>> import scfactor as sf
    >>> adata = sf.datasets.pbmc68k()
    >>> sf.tl.gmf(adata, 3, covariates="phase")
    >>> sf.get.coefficients(adata).columns.tolist()
    ['intercept', 'phase[G2M]', 'phase[S]']
    """
    windows, order = Window.each(adata, key, None, None, modality, n_copies=0)
    fit, genes = windows[0].model, np.concatenate([own.genes for own in windows])[order]
    if check_option("axis", axis, ("var", "obs")) == "obs":
        cells = fit.state(genes, slice(None)).cells
        return pd.DataFrame(cells[:, fit.layout.z], index=adata.obs_names, columns=list(fit.cell_coefficient_names))
    state, stem = fit.state(genes), " | ".join(fit.design["batch_key"])
    batches = [f"{stem}[{level}]" for level in fit.design["batches"]] if stem else []
    values = np.hstack([state.genes[:, fit.layout.x], state.batch_effects.T[:, : len(batches)]])
    return pd.DataFrame(values, index=adata.var_names[genes], columns=[*fit.coefficient_names, *batches])
