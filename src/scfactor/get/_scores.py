import pandas as pd
from anndata import AnnData

from scfactor._adata.frames import Index, positions
from scfactor._adata.stored import load_fit
from scfactor._docs import shared_docs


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
