from collections.abc import Iterable
from typing import Any

from anndata import AnnData

from scfactor._adata.driver import Method, run_rank_selection
from scfactor._adata.gmf.fit import GmfMethod
from scfactor._adata.nmf.fit import NmfMethod
from scfactor._adata.selection import DEFAULT_MASK, Mask, Seed
from scfactor._adata.spca.fit import EbcdMethod, SparsePcaMethod
from scfactor._docs import shared_docs
from scfactor._messages import check_option, unknown
from scfactor.tl._ebcd import ebcd
from scfactor.tl._gmf import gmf
from scfactor.tl._nmf_regularized import nmf_regularized
from scfactor.tl._sparse_pca import sparse_pca

_METHODS: dict[str, tuple[type[Method], Any]] = {
    "gmf": (GmfMethod, gmf),
    "sparse_pca": (SparsePcaMethod, sparse_pca),
    "ebcd": (EbcdMethod, ebcd),
    "nmf": (NmfMethod, nmf_regularized),
}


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
        The fit's own keywords, such as `batch_key` and `mask_obs`, and `n_folds` for `"cv"`.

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
    given = {name: value for name, value in locals().items() if name not in {"method", "keywords"}}
    kind, fit = _METHODS[check_option("method", "nmf" if method == "nmf_regularized" else method, _METHODS)]
    defaults = {**fit.__kwdefaults__, **kind.rank_defaults}
    own = {name: value for name, value in defaults.items() if name not in {*given, "copy", "out"}}
    for name in keywords.keys() - own.keys():
        raise TypeError(unknown(f"keyword of {kind.name}", name, own))
    return run_rank_selection(kind, **given, **own | keywords)
