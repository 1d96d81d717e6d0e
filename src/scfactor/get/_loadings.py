import pandas as pd
from anndata import AnnData

from scfactor._adata.lookup import Index, positions
from scfactor._adata.programs import gene_names
from scfactor._adata.stored import load_fit
from scfactor._docs import shared_docs


@shared_docs
def loadings(
    adata: AnnData, key: str | None = None, *, genes: Index = None, gene_symbols: str | None = None
) -> pd.DataFrame:
    """The loadings, or programs, of any fit.

    Parameters
    ----------
    {fitted}
    {key}
    {genes}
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
    values = fit.loadings
    names = adata.var_names if gene_symbols is None else pd.Index(gene_names(adata, gene_symbols))
    chosen = fit.genes if genes is None else positions(names, genes, "gene")
    return pd.DataFrame(values[chosen], index=names[chosen], columns=fit.component_names)
