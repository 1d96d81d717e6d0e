from typing import Any

from anndata import AnnData

from scfactor._adata.driver import FitResult, run_fit
from scfactor._adata.frames import Keys
from scfactor._adata.selection import DEFAULT_MASK, CellMask, Mask, Seed
from scfactor._adata.spca.fit import EbcdMethod
from scfactor._adata.spca.method import Input
from scfactor._docs import shared_docs


@shared_docs
def ebcd(
    adata: Input,
    n_comps: int | None = None,
    *,
    prior: str = "point_laplace",
    noise: str = "auto",
    batch_key: Keys = None,
    covariates: Keys = None,
    zero_center: bool = True,
    scale: bool = False,
    n_samples: int | None = None,
    max_iter: int = 500,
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
    """Sparse components without tuning, by empirical Bayes covariance decomposition (Kang and Stephens).

    Each component learns its own prior, and so its own sparsity, from log-normalised data. Components are
    added until the next one looks like noise or there are `n_comps`, and are then refined together.

    The model, the ELBO and the two stages are the paper's. Ours are the test that ends the first stage, the noise per
    gene by default, and longer steps to the same fixed points. The scores are exactly uncorrelated, so components
    that correlate in the cells take on a little of each other's genes.

    Parameters
    ----------
    adata
        Cells × genes, in memory, backed or with a dask matrix. With `n_samples`, a covariance matrix.
    n_comps
        The most components. By default 30, or fewer for small data.
    prior
        `"point_laplace"`, `"point_normal"`, `"point_exponential"` (non-negative loadings), `"laplace"` or
        `"normal"`.
    noise
        `"per_gene"` gives each gene a noise variance of its own, and `"constant"` is the paper's single one.
        `"auto"` takes the single one only where the genes do not differ in their noise. Real genes do.
    {batch_key}
    {covariates}
    zero_center
        Centre the genes. With a `batch_key` they are always centred, within batches.
    scale
        Give each gene unit variance, after batches and covariates are regressed out.
    n_samples
        Read `adata` as a genes × genes covariance matrix (a DataFrame or an array) of this many cells.
    max_iter
        The most rounds of backfitting, each of one product with the covariance.
    tol
        Stop when a round adds less than this share of the ELBO's lead over no components.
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
    `None`, or the copy; for a covariance matrix, a new object with no cells. There is a column for each component
    found, or one of zeros if there is none. `scores @ loadings.T` is the posterior mean of the centred (and scaled)
    data. Fields written, beside those that `tl.project` reads:

    `obsm["X_ebcd"]`
        Uncorrelated scores, in order of variance.
    `varm["ebcd"]`
        The posterior means of the loadings, scaled to unit length.
    `varm["ebcd_sd"]`, `varm["ebcd_lfsr"]`
        Their posterior standard deviations, on that scale, and local false sign rates (1 for other genes).
    `var["ebcd_mask"]`, `var["ebcd_tau"]`
        The genes used; and, if each has its own, their noise precisions.
    `uns["ebcd"]`
        `elbo`, its trace `objective`, the noise precision `tau`, the `weight` and `scale` of the `priors`,
        the `noise` model that was used, `stop_reason` (`"noise"`, or `"n_comps"` if there may be more components),
        `variance`, `variance_ratio`, `effective_rank`, `converged`, `n_iter` and `params`.

    Examples
    --------
    >>> import scanpy as sc
    >>> import scfactor as sf
    >>> adata = sf.datasets.simulate(300, 100)
    >>> sc.pp.log1p(adata)
    >>> sf.tl.ebcd(adata, 3)
    >>> adata.obsm["X_ebcd"].shape, adata.varm["ebcd_lfsr"].shape
    ((300, 3), (100, 3))
    """
    return run_fit(EbcdMethod, **locals())
