import numpy as np
import pandas as pd
from anndata import AnnData

from scfactor._adata.frames import column
from scfactor._adata.stored import load_fit
from scfactor._docs import shared_docs
from scfactor._messages import check_integer, check_option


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
