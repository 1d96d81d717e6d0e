from typing import Any

from anndata import AnnData

from scfactor._adata import ranking
from scfactor._adata.frames import Keys
from scfactor._adata.selection import layer_of
from scfactor._adata.store import amend
from scfactor._adata.stored import load_fit
from scfactor._docs import shared_docs
from scfactor._engine import Runtime


@shared_docs
def rank_genes(
    adata: AnnData,
    key: str | None = None,
    *,
    batch_key: Keys = None,
    layer: str | None = None,
    use_raw: bool | None = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
    copy: bool = False,
    use: Any = None,
) -> AnnData | None:
    """Relate every gene, whether it was fitted or not, to the programs or components of a fit.

    Each gene is regressed on the cells' shares of the programs, or on their scores, within batches. Counts are
    first turned into counts per million, and logged or scaled values are used as they are. Read the result with
    :func:`scfactor.get.top_genes` and `by="zscore"`.

    Parameters
    ----------
    {fitted}
    {key}
    batch_key
        Columns of `obs`, by default those of the fit. An empty list ignores the batches.
    layer
        The layer to read. By default the one that was fitted.
    use_raw
        Read `raw.X` instead. By default that is done if the fit did so, and there is one.
    {n_jobs}
    {progress}
    {copy}
    {use}

    Returns
    -------
    `None`, or the copy of `adata`. Fields written, both genes × components:

    `varm["<key>_zscore"]`
        By how many of its standard deviations the gene lies above its mean, in a cell that uses only this program,
        or whose score is one standard deviation high. For programs this is cNMF's `gene_spectra_score`.
    `varm["<key>_expression"]`
        The gene's expression in a cell that uses only this program, which is cNMF's `gene_spectra_tpm`, or its
        change for one unit of the score. The units are in `uns[key]["rank_genes"]`.

    Examples
    --------
    >>> import scfactor as sf
    >>> adata = sf.datasets.pbmc68k()
    >>> sf.tl.nmf_regularized(adata, 6, loss="kl")
    >>> sf.tl.rank_genes(adata, "nmf")
    >>> sf.get.top_genes(adata, by="zscore", n_genes=3).shape
    (18, 5)
    """
    fit = load_fit(adata, key)
    with Runtime("rank_genes", n_jobs, progress) as runtime:
        tables = ranking.rank_genes(adata, fit, layer_of(adata, layer, use), use_raw, batch_key, runtime)
    return amend(adata, fit.key, tables, copy=copy)
