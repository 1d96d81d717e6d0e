from collections.abc import Sequence
from typing import Any

from anndata import AnnData

from scfactor._adata.driver import FitResult, run_fit
from scfactor._adata.frames import Keys
from scfactor._adata.selection import DEFAULT_MASK, CellMask, Mask, Seed
from scfactor._adata.spca.fit import SparsePcaMethod
from scfactor._adata.spca.method import Input
from scfactor._docs import shared_docs


@shared_docs
def sparse_pca(
    adata: Input,
    n_comps: int | None = None,
    *,
    regularizer: str = "l1",
    penalty: float | Sequence[float] | str | None = None,
    sparsity: float | None = None,
    n_nonzero: int | Sequence[int] | None = None,
    non_negative: bool = False,
    ridge: float | Sequence[float] | None = None,
    solver: str = "bispca",
    gpower_norms: Sequence[float] | None = None,
    n_folds: int = 5,
    batch_key: Keys = None,
    covariates: Keys = None,
    zero_center: bool = True,
    scale: bool = False,
    n_samples: int | None = None,
    max_iter: int = 500,
    tol: float = 5e-5,
    layer: str | None = None,
    use_raw: bool | None = None,
    mask_var: Mask = DEFAULT_MASK,
    mask_obs: CellMask = None,
    key_added: str | None = None,
    random_state: Seed = 0,
    n_jobs: int | None = None,
    progress: bool | None = None,
    copy: bool = False,
    use: Any = None,
    mask: Any = DEFAULT_MASK,
    rng: Seed = None,
    out: Any = False,
) -> AnnData | FitResult | None:
    """Principal components with sparse loadings, from log-normalised data (BISPCA, of Kang and Stephens).

    It minimises ‖X − ZLᵀ‖² / 2N plus a penalty on L, over uncorrelated scores Z of unit variance. At most one of
    `penalty`, `sparsity` and `n_nonzero` sets the strength. By default the threshold follows the noise: a typical
    gene needs a correlation of 0.075 with a component, or 2.5 standard errors if that is more.

    The criterion is the paper's, divided by the number of cells. Ours are the default threshold, `sparsity`,
    `n_nonzero`, the start by varimax, and longer steps to the same fixed points.

    Parameters
    ----------
    adata
        Cells × genes, in memory, backed or with a dask matrix. With `n_samples`, a covariance matrix.
    n_comps
        The number of components. By default 30, or fewer for small data.
    regularizer
        `"l1"` for λ‖l‖₁, `"l0"` for λ‖l‖₀, or `"elastic_net"` for λ‖l‖₁ + `ridge`·‖l‖².
    penalty
        λ, for all components or for each; 0 gives PCA. With `"l1"` it is the covariance that a gene needs with a
        score of unit variance. `"cv"` chooses it by cross-validation.
    sparsity
        The share of zeros among all loadings of the chosen genes.
    n_nonzero
        The number of genes in every component, or in each.
    non_negative
        Allow no negative loadings.
    ridge
        The elastic net's second strength, for all components or for each. By default 0.5.
    solver
        `"bispca"` fits all components together, `"spc"` one after another, and `"gpower"` together but with
        fixed lengths.
    gpower_norms
        Those lengths, relative to one another. By default 1, 1/2, 1/3 and so on.
    n_folds
        For `penalty="cv"`.
    {batch_key}
    {covariates}
    zero_center
        Centre the genes. With a `batch_key` they are always centred, within batches.
    scale
        Give each gene unit variance, after batches and covariates are regressed out.
    n_samples
        Read `adata` as a genes × genes covariance matrix (a DataFrame or an array) of this many cells.
    max_iter
        The most rounds, each of one product with the covariance; with `"spc"`, for each component.
    tol
        Stop when a round adds less than this share of the objective's lead over no components.
    {layer}
    {use_raw}
    {mask_var}
    {mask_obs}
    {key_added}
    {random_state}
    {n_jobs}
    {progress}
    {copy}
    {use}
    {mask}
    {rng}
    {out}

    Returns
    -------
    `None`, or the copy; for a covariance matrix, a new object with no cells. `scores @ loadings.T` approximates
    the centred (and scaled) data. A component that the penalty removes is a column of zeros. Fields written, beside
    those that `tl.project` reads:

    `obsm["X_sparse_pca"]`
        Uncorrelated scores, in order of variance.
    `varm["sparse_pca"]`
        Loadings of unit length.
    `var["sparse_pca_mask"]`
        The genes used.
    `uns["sparse_pca"]`
        Each component's `variance`, `variance_ratio`, `penalty` and `n_nonzero`; `sparsity`, `effective_rank`,
        the trace `objective`, `converged`, `n_iter`, `params`, and the table `penalty_selection` after `"cv"`.

    Examples
    --------
    >>> import scanpy as sc
    >>> import scfactor as sf
    >>> adata = sf.datasets.simulate(300, 100)
    >>> sc.pp.log1p(adata)
    >>> sf.tl.sparse_pca(adata, 3, n_nonzero=10)
    >>> (adata.varm["sparse_pca"] != 0).sum(axis=0)
    array([10, 10, 10])
    """
    return run_fit(SparsePcaMethod, **locals())
