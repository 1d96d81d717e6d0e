import pandas as pd
from anndata import AnnData

from scfactor._adata.frames import Index, positions
from scfactor._adata.nmf.model import Usages
from scfactor._adata.stored import load
from scfactor._docs import shared_docs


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
