from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import pandas as pd
from anndata import AnnData

from scfactor._adata.frames import Index
from scfactor._adata.gmf.values import EFFECTS, Window, side_by_side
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
    modality: str | None = None,
    without: str | Iterable[str] = (),
    reference: AnnData | None = None,
) -> pd.DataFrame:
    """The fitted means of a GMF fit, which also impute the missing entries and modalities.

    Fitted values are not for tests: cells share their errors, and `without` also removes a condition that the batches
    imply. Use :func:`~scfactor.tl.compare`.

    A gene that you name, and that the fit did not choose, is read from the data and regressed on the stored scores.

    Parameters
    ----------
    {fitted}
    {key}
    kind
        `"response"` for μ, or `"link"` for the linear predictor η.
    {genes}
    {cells}
    {modality}
    without
        Effects to leave out, of `"batch"`, `"covariates"`, `"depth"` and the `"dropout"` of `"zinb"`, or `"all"`,
        which gives denoised, corrected expression. Without batch, genes are at their level in the pooled batches.
        Without depth, offsets are gone too, and the counts of each cell sum to the fitted genes' mean total.
    reference
        The object with the fit, if `adata` is a query that was projected on it. The features are then the
        reference's, whether the query has them or not.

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
    holder, query = (adata, None) if reference is None else (reference, adata)
    windows = Window.each(holder, key, cells, genes, modality, query=query)
    return side_by_side(windows, lambda window: _table(window, left_out, on_link_scale))


def _table(window: Window, left_out: frozenset[str], on_link_scale: bool) -> pd.DataFrame:
    likelihood, kept = window.part.likelihood, 1.0 if "dropout" in left_out else 1 - window.inflation
    present, shifts = window.present, window.depth_shifts(left_out)
    imputed = ~present[window.cells] & present.any()

    def values(rows: slice, eta: np.ndarray) -> np.ndarray:
        return eta + shifts[rows] if on_link_scale else kept * likelihood.mean(eta + shifts[rows])

    constant = likelihood.predictor(window.gene_means) if on_link_scale else window.gene_means
    table = window.table(values, constant, left_out)
    if imputed.any():
        eta = replace(window, cells=window.cells[imputed]).imputed(left_out)
        found = np.where(window.dispersion > 0, eta if on_link_scale else kept * likelihood.mean(eta), constant)
        table.iloc[imputed] = found.astype(np.float32)
    return table
