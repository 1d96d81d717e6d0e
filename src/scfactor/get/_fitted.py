from collections.abc import Iterable

import numpy as np
import pandas as pd
from anndata import AnnData

from scfactor._adata.gmf.values import EFFECTS, Window
from scfactor._adata.lookup import Index
from scfactor._docs import shared_docs
from scfactor._messages import check_option


@shared_docs
def fitted(
    adata: AnnData,
    key: str | None = None,
    *,
    kind: str = "response",
    genes: Index = None,
    cells: Index = None,
    without: str | Iterable[str] = (),
) -> pd.DataFrame:
    """The fitted means of a GMF fit, which also impute the missing entries.

    Parameters
    ----------
    {fitted}
    {key}
    kind
        `"response"` for μ, or `"link"` for the linear predictor η.
    {genes}
    {cells}
    without
        Effects to leave out, of `"batch"`, `"covariates"` and `"depth"`, or `"all"`, which gives denoised,
        corrected expression. Without batch, genes are at their level in the pooled batches. Without depth,
        offsets are gone too, and the counts of each cell sum to the mean total over the fitted genes.

    Returns
    -------
    Cells × genes.

    Examples
    --------
    >>> import scfactor as sf
    >>> adata = sf.datasets.pbmc68k()
    >>> sf.tl.gmf(adata, 10)
    >>> sf.get.fitted(adata, genes=["CD79A", "NKG7"], without="all").shape
    (700, 2)
    """
    names = [
        check_option("effect", name, (*EFFECTS, "all")) for name in ([without] if isinstance(without, str) else without)
    ]
    left_out = frozenset(EFFECTS if "all" in names else names)
    on_link_scale = check_option("kind", kind, ("response", "link")) == "link"
    window = Window.of(adata, key, cells, genes)
    likelihood = window.stored.likelihood
    normalizes = "depth" in left_out and "totals" in window.fit.info
    shifts = window.at_common_depth(left_out) if normalizes else np.zeros((len(window.cells), 1))
    if on_link_scale:
        return window.table(lambda rows, eta: eta + shifts[rows], likelihood.predictor(window.gene_means), left_out)
    return window.table(lambda rows, eta: likelihood.mean(eta + shifts[rows]), window.gene_means, left_out)
