from typing import Any

from anndata import AnnData

from scfactor._adata.driver import projection
from scfactor._adata.frames import Keys
from scfactor._adata.matching import GeneSymbols
from scfactor._adata.query import read_query
from scfactor._adata.store import check_target, commit, writes_of
from scfactor._adata.stored import load_reference
from scfactor._docs import shared_docs
from scfactor._engine import Runtime


@shared_docs
def project(
    query: AnnData,
    reference: AnnData,
    key: str | None = None,
    *,
    batch_key: Keys | bool = None,
    gene_symbols: GeneSymbols = None,
    zero_genes: str = "warn",
    layer: str | None = None,
    use_raw: bool | None = None,
    key_added: str | None = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
    copy: bool = False,
    use: Any = None,
) -> AnnData | None:
    """Score new cells under a stored fit, in the reference's space.

    Genes are matched by name, and those that the query lacks count as missing. Cells of a batch that
    the fit knows are scored one by one. The effects of an unseen batch are estimated from its cells.

    Parameters
    ----------
    query
        The new cells, on the scale that the fit read: counts for `gmf`, and so on. For a fit of several
        modalities it may be a MuData object, and may have only some of them.
    reference
        The object that holds the fit. Its matrix is not read, so it may be backed or absent.
    {key}
    batch_key
        The query's batch columns, by default those of the fit. `True` makes all its cells one new batch. If the
        reference was fitted without batches, the query is corrected only when this is given.
    {matched_symbols}
    {zero_genes}
    layer
        The query's layer to read. By default the fit's layer if the query has one of that name, else `X`.
    use_raw
        Read `raw.X` instead. By default that is done if the fit did so, and there is one.
    key_added
        Store the scores under this name, instead of the one they have in the reference.
    {n_jobs}
    {progress}
    {copy}
    {use}

    Returns
    -------
    `None`, or the copy of `query`. Fields written:

    `obsm["X_<key>"]`
        The scores.
    `obs["<key>_novelty"]`
        The share of the reference's cells that the fit explains better than this one. :doc:`/mapping` has more.
    `uns[key]`
        `method`, `reference_key`, `n_genes` (those that matched) and, if there are any, the `new_batches`.

    Examples
    --------
    >>> import scfactor as sf
    >>> adata = sf.datasets.simulate(400, 100, sort_by_batch=False)
    >>> reference, query = adata[:300].copy(), adata[300:].copy()
    >>> sf.tl.gmf(reference, 4, batch_key="batch")
    >>> sf.tl.project(query, reference)
    >>> query.obsm["X_gmf"].shape
    (100, 4)
    """
    fit = load_reference(reference, key)
    check_target(query, copy)
    if query is reference and key_added in {None, fit.key} and not copy:
        raise ValueError(
            f"The query is the reference, so its scores would replace the fit {fit.key!r}. Pass `key_added`."
        )
    matching: dict[str, Any] = {"batch_key": batch_key, "gene_symbols": gene_symbols, "zero_genes": zero_genes}
    with Runtime("project", n_jobs, progress) as runtime:
        cells = read_query(query, fit, runtime, layer=layer, use_raw=use_raw, use=use, **matching)
        found = projection(cells, key_added, runtime)
    return commit(query, writes_of(found), copy=copy)
