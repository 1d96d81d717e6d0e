import pandas as pd
from anndata import AnnData

from scfactor._adata.frames import Index, gene_names, positions
from scfactor._adata.model import MEASURES
from scfactor._adata.stored import load_fit
from scfactor._docs import shared_docs
from scfactor._messages import check_option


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
