from collections.abc import Iterable
from typing import Any

from anndata import AnnData

from scfactor._adata.driver import FitResult, run_fit
from scfactor._adata.frames import Keys
from scfactor._adata.nmf.fit import NmfMethod
from scfactor._adata.selection import DEFAULT_MASK, CellMask, Mask, Seed
from scfactor._docs import shared_docs
from scfactor._models.nmf.regularizers import Regularizer


@shared_docs
def nmf_regularized(
    adata: AnnData,
    n_comps: int | None = None,
    *,
    loss: str = "frobenius",
    regularizer: str | Regularizer = "l1",
    penalty: float | None = None,
    sparsity: float | None = None,
    gamma: Any = None,
    gene_graph: Any = None,
    pairs: Iterable[tuple[int, int]] | None = None,
    alpha: float | None = None,
    batch_key: Keys = None,
    scale: bool = False,
    init: str = "nndsvd",
    n_restarts: int = 1,
    max_iter: int = 1000,
    tol: float = 1e-5,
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
    """Factorise non-negative data into gene programs and their usages, with a penalty on the programs.

    This minimises ‖X − H Wᵀ‖² + λ R(W) over non-negative programs W and usages H, where each column of H
    sums to `alpha` (Taslaman and Nilsson 2012). X may be log-normalised, or counts with `scale=True`.
    With `loss="kl"` it fits a Poisson model to raw counts instead.

    The problem, its three penalties and the descent by columns are the paper's. Ours are the extrapolation, the start
    on a sample of the cells or on the leading genes, `loss="kl"`, batches and restarts.

    Parameters
    ----------
    {adata}
    n_comps
        The number of programs: by default 10, or fewer for small data.
        :func:`~scfactor.tl.select_rank` helps to choose it.
    loss
        `"frobenius"` for the squared error, or `"kl"` for the Poisson NMF of raw counts, which is also known as
        a topic model. `"kl"` takes only the `"l1"` regularizer, and batches scale its genes.
    regularizer
        R: `"l1"` for sparse programs; `"tikhonov"` for ‖ΓW‖², where Γ is the identity unless `gamma` or
        `gene_graph` is given; `"pairs"` for the squared distances within `pairs`; or an object with the
        methods `value` and `step`, as described in :doc:`/contributing`.
    penalty
        λ per cell, for usages that average 1, so that it means the same for any number of cells and any
        `alpha`. By default 0 for `"l1"`, and 0.1 for `"tikhonov"` and `"pairs"`.
    sparsity
        For `"l1"`, instead of `penalty`: the share of zeros that the programs should have.
    gamma
        Γ: a matrix with a column for each gene of `adata`, or its key in `varp`.
    gene_graph
        Instead of `gamma`: genes × genes weights, or their key in `varp`. Linked genes get similar loadings.
    pairs
        Programs that should be alike, counted from 0, such as `[(0, 1), (2, 3)]`.
    alpha
        The sum of each program's usages. By default the number of cells.
    batch_key
        One or more columns of `obs`. Each combination of their values is a batch, and gets a non-negative
        baseline that keeps its effects out of the programs.
    scale
        Divide each gene by its standard deviation, as cNMF does. The programs are in those units.
    init
        `"nndsvd"` or `"random"`. Any further starts are random.
    n_restarts
        Above 1, the fit starts from the consensus of so many fits, and each program gets a stability:
        how well its marker genes come back.
    max_iter
        The most iterations of a start, and of the finish on all cells.
    tol
        Stop when the objective falls by less than this share of itself in ten iterations, or in one of the finish.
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
    `None`, or the copy of `adata`. Fields written:

    `obsm["X_nmf"]`
        The usages, cells × programs, strongest first. :func:`scfactor.get.usages` gives them as shares of each cell.
    `varm["nmf"]`, `var["nmf_mask"]`
        The programs, genes × programs, and the genes that were fitted.
    `varm["nmf_baselines"]` or, with `loss="kl"`, `varm["nmf_scalings"]`
        With several batches: genes × batches, in the order of `uns["nmf"]["design"]["batches"]`.
    `obsm["nmf_shares"]`, `var["nmf_dispersion"]`
        With `loss="kl"`: the shares, if there are batches, and how much each gene differs between the cells of a batch.
    `var["nmf_scale"]`
        With `scale`: the standard deviations.
    `uns["nmf"]`
        `params`, `converged`, `n_iter`, `objective`, the `penalty` that was used, `kkt_residual`,
        `relative_error`, `variance_ratio`, `effective_rank`, `sparsity`, `lambda`; `lone_genes`, which names
        the gene of each program that is only one; with restarts, `stability`;
        and with `"pairs"`, the `pairs` as they are numbered in the result.

    Examples
    --------
    >>> import scanpy as sc, scfactor as sf
    >>> adata = sf.datasets.simulate(300, 100)
    >>> sc.pp.log1p(adata)
    >>> sf.tl.nmf_regularized(adata, 4, sparsity=0.5)
    >>> adata.obsm["X_nmf"].mean(axis=0).round(6).tolist()
    [1.0, 1.0, 1.0, 1.0]
    >>> round(float((adata.varm["nmf"] == 0).mean()), 1)
    0.5
    """
    return run_fit(NmfMethod, **locals())
