from collections.abc import Iterable
from typing import Any

import numpy as np
from anndata import AnnData

from scfactor._adata.gmf.joint import select_any
from scfactor._adata.methods import implementation
from scfactor._adata.selection import DEFAULT_MASK, Mask, Seed, check_adata
from scfactor._adata.store import check_key, commit, rank_record
from scfactor._docs import shared_docs
from scfactor._engine import Runtime
from scfactor._messages import check_integer, check_rank, warn

_SEVERAL_CANDIDATES = 4


@shared_docs
def select_rank(
    adata: AnnData,
    method: str = "gmf",
    *,
    criterion: str | None = None,
    ranks: Iterable[int] | None = None,
    layer: str | None = None,
    use_raw: bool | None = None,
    mask_var: Mask = DEFAULT_MASK,
    key_added: str | None = None,
    random_state: Seed = 0,
    n_jobs: int | None = None,
    progress: bool | None = None,
    use: Any = None,
    mask: Any = DEFAULT_MASK,
    rng: Seed = None,
    **keywords: Any,
) -> int:
    """Choose the number of components for a method, and store the table of criteria.

    Parameters
    ----------
    {adata}
    method
        `"gmf"`, `"sparse_pca"`, `"ebcd"` or `"nmf"`.
    criterion
        For `"gmf"`: `"eigengap"` (the default, and the fastest), `"cv"`, `"aic"` or `"bic"`.
        For `"sparse_pca"` and `"ebcd"`: `"eigengap"` (the default) or `"cv"`, and for `"ebcd"` also `"elbo"`, the
        number of components that its greedy stage adds.
        For `"nmf"`: `"stability"` (the default: the rank at which the programs that recur in fits to random
        halves of the cells most outnumber those that do not) or `"error"` (the elbow of the error).
    ranks
        The candidates. By default a range that suits the method and the size of the data. A choice at
        the end of that range, or for NMF at either end of yours, gives a warning.
    {layer}
    {use_raw}
    {mask_var}
    key_added
        The key in `uns`, instead of `"<method>_rank"`.
    {random_state}
    {n_jobs}
    {progress}
    {use}
    {mask}
    {rng}
    **keywords
        The fit's own keywords, such as `batch_key`, and `n_folds` for `"cv"`.

    Returns
    -------
    The chosen rank. `uns["<method>_rank"]` gets `rank`, `criterion`, and `table`, a DataFrame with a row
    per candidate, in which a column `<name>_se` holds the standard error of `<name>`.

    Examples
    --------
    >>> import scfactor as sf
    >>> adata = sf.datasets.simulate(400, 100, n_types=3, n_batches=1)
    >>> sf.tl.select_rank(adata)
    2
    >>> adata.uns["gmf_rank"]["table"].columns.tolist()
    ['rank', 'eigenvalue', 'eigengap']
    """
    method = "nmf" if method == "nmf_regularized" else method
    methods = implementation(method)
    check_key(key_added)
    if method != "gmf":
        check_adata(adata)
    selection = select_any(
        adata,
        keywords.get("modality_key"),
        layer=layer,
        use_raw=use_raw,
        mask_var=mask_var,
        random_state=random_state,
        use=use,
        mask=mask,
        rng=rng,
    )
    candidates = None
    if ranks is not None:
        if not isinstance(ranks, Iterable) or not (ranks := list(ranks)):
            raise ValueError(f"ranks must list the candidates, such as `range(1, 21)`; got {ranks!r}.")
        candidates = np.unique([check_integer("Each of ranks", rank, 0 if method == "gmf" else 1) for rank in ranks])
        check_rank(int(candidates[-1]), adata.n_obs, len(selection.genes), "ranks")
    with Runtime("select_rank", n_jobs, progress) as runtime:
        choice = methods.select_rank(selection, method, criterion, candidates, runtime, **keywords)
    tried = choice.table["rank"]
    # Stability has dips, so the end of a range that the user gave may hide a better rank just beyond it.
    if len(tried) > 1 and (candidates is None or (method == "nmf" and len(tried) >= _SEVERAL_CANDIDATES)):
        end = "largest" if choice.rank == tried[-1] else "smallest" if choice.rank == tried[0] > 1 else None
        if end is not None:
            warn(f"{choice.criterion!r} chose {choice.rank}, the {end} rank tried. Pass `ranks` that go beyond it.")
    record = rank_record(method, choice) | {"params": selection.params}
    commit(adata, {"uns": {key_added or f"{method}_rank": record}})
    return int(choice.rank)
