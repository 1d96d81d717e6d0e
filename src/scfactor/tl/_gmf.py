from collections.abc import Mapping
from typing import Any, Literal

from anndata import AnnData

from scfactor._adata.driver import FitResult, run_fit
from scfactor._adata.frames import Keys
from scfactor._adata.gmf.fit import GmfMethod
from scfactor._adata.gmf.inputs import Dispersion, PerCell
from scfactor._adata.selection import DEFAULT_MASK, CellMask, Mask, Seed
from scfactor._docs import shared_docs


@shared_docs
def gmf(
    adata: AnnData,
    n_comps: int | Literal["auto"] | None = None,
    *,
    modality_key: str | None = None,
    modality_weights: Mapping[str, float] | None = None,
    spatial_key: str | None = None,
    section_key: Keys = None,
    smoothing: float | Literal["auto"] = "auto",
    family: str | Mapping[str, str] = "nb",
    link: str | Mapping[str, str] | None = None,
    dispersion: Dispersion | Mapping[str, Dispersion] = None,
    batch_key: Keys = None,
    batch_correction: str = "standard",
    covariates: Keys = None,
    var_covariates: Keys | Mapping[str, Keys] = None,
    offset: PerCell | Mapping[str, PerCell] = None,
    weights: PerCell | Mapping[str, PerCell] = None,
    gene_intercept: bool = True,
    cell_intercept: bool | Mapping[str, bool] = True,
    penalty: float | Literal["auto", "cv"] = "auto",
    solver: str = "auto",
    sgd_control: Mapping[str, float] | None = None,
    init: str = "glm_svd",
    parametrization: str = "auto",
    max_iter: int = 500,
    tol: float | None = None,
    layer: str | Mapping[str, str | None] | None = None,
    use_raw: bool | None = None,
    mask_var: Mask | Mapping[str, Mask] = DEFAULT_MASK,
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
    """Generalized matrix factorization of raw counts: g(μ) = X Bᵀ + Γ Zᵀ + U Vᵀ.

    It takes the place of normalisation, log, PCA and batch correction. Go on with
    `sc.pp.neighbors(adata, use_rep="X_gmf")`. NaN entries are left out of the likelihood.

    Parameters
    ----------
    adata
        Cells × genes, in memory, backed or with a dask matrix. Or a MuData object, to fit its modalities together.
    n_comps
        The rank: by default 30, or fewer for small data. `"auto"` uses the eigengap rule of
        :func:`select_rank`, and 0 fits a GLM to each gene.
    modality_key
        A column of `var` that names each feature's modality, such as `"feature_types"`. With several modalities,
        `family`, `link`, `dispersion`, `offset`, `weights`, `var_covariates`, `cell_intercept`, `layer` and
        `mask_var` take one value, or a mapping from names of modalities to values. :doc:`/modalities` has more.
    modality_weights
        How much modalities count, by name. Those that are not named are weighted from the data.
    spatial_key
        For tissue sections: coordinates in `obsm`, or a graph in `obsp`. Neighbours then share information, and the
        embedding is one of tissue domains. :doc:`/spatial` has more.
    section_key
        Columns of `obs` that name the sections, which no edge joins. By default they are the batches.
    smoothing
        How strongly neighbours are drawn together. `"auto"` chooses it from cells that are held out.
    family
        `"nb"`, `"zinb"`, `"poisson"`, `"quasipoisson"`, `"gaussian"`, `"gamma"`, `"inverse_gaussian"`, or, for
        proportions with their trials as `weights`, `"binomial"` and `"quasibinomial"`.
    link
        By default `"identity"` for Gaussian data, `"logit"` for proportions and `"log"` otherwise. Where the
        family allows: `"sqrt"`, `"inverse"`, `"inverse_squared"`, `"probit"`, `"cloglog"`, `"cauchit"`.
    dispersion
        For `"nb"` it is α in the variance μ + αμ², and otherwise the factor φ of the variance. `"gene"`
        (the default for `"nb"`) and `"common"` estimate it. A number, an array or a column of `var` fixes it.
    {batch_key}
    batch_correction
        How hard the batches are mixed. `"linear"` uses the model's effect of each batch on each gene, and nothing
        else. `"mild"` and `"standard"` also remove effects that differ between cell types from the `"denoised"`
        embedding. `"strong"` does so further, and aligns even batches that seem to hold other cell types.
    {covariates}
    var_covariates
        Columns of `var` (Z), for which each cell gets coefficients of its own.
    offset
        A known term of the linear predictor: a column of `obs`, a layer, or one value per cell.
    weights
        Weights of the entries in the likelihood, given in the same ways.
    gene_intercept, cell_intercept
        Whether X and Z have a column of ones. Batches imply a gene intercept.
    penalty
        A number is λ in −loglik + λ/2 (‖U‖² + ‖V‖²), on both factors. `"auto"` sets λ from the noise level and
        penalises rarely seen genes less. `"cv"` scales that by five-fold cross-validation.
    solver
        `"auto"` alternates Newton steps on growing samples and then on all cells, and approximates most zeros until
        the last sweep. `"airwls"` is exact and on all cells throughout, and `"newton"` is that with diagonal Hessians.
        Unlike the paper's, all three add momentum to the genes' steps, and in the first two similar cells share a
        Hessian. `"sgd"` is the paper's block-wise stochastic descent, run on the same samples as `"auto"`.
    sgd_control
        For `solver="sgd"`, any of these keys. `"cells"` and `"genes"` are the size of a minibatch, by default about 512
        cells by an eighth to a half of the genes. After t updates the learning rate is
        rate / (1 + rate · decay · t)^power, with `"rate"` 0.5, `"decay"` 0.1 and `"power"` 0.75. The rate is halved
        whenever the objective rises. `"gradient_smoothing"` (0.5) and `"hessian_smoothing"` (0.2) are the weights of
        the newest minibatch in the averages.
    init
        `"glm_svd"` or `"glm_svd_pearson"` (the SVD of the design's deviance or Pearson residuals),
        `"ols_svd"`, `"random"`, `"warm"` (the fit that this one replaces) or the key of any stored fit.
    parametrization
        `"B1"`, `"B2"` and `"B3"` are the paper's: orthonormal loadings, orthonormal scores, and standardised
        scores with triangular loadings. `"fisher"` has loadings that are orthonormal under the genes' Fisher
        weights, and aligns the batches. `"denoised"` adds a non-linear embedding to that. `"auto"` is
        `"denoised"` for counts with the log link, else `"fisher"`. None changes the fitted means.
    max_iter
        The most sweeps over the cells or a sample of them.
    tol
        Stop when a step promises less than this share of the objective. By default it is 1.5e-4 on small data, or
        4e-4 where zeros are approximated. After sweeps of samples it grows with the cells, to 1e-2 at 100,000.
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
    `None`, or the copy. The main fields written, of those that :doc:`/stored` lists:

    `obsm["X_gmf"]`
        The embedding.
    `obsm["gmf_scores"]`
        U, where the embedding is `"denoised"`. Otherwise U is the embedding.
    `obsm["gmf_own_embedding"]`, `uns["gmf"]["spatial"]`
        With a `spatial_key`: the embedding without neighbours; the `smoothing`, and each component's `morans_i`.
    `varm["gmf"]`
        V, with zeros for genes that were not fitted.
    `varm["gmf_coefficients"]`, `varm["gmf_batch_effects"]`, `obsm["gmf_cell_coefficients"]`
        B and Γ. :func:`scfactor.get.coefficients` gives them with their names.
    `var["gmf_dispersion"]`, `obs["gmf_deviance"]`
        Each gene's dispersion and each cell's deviance. Where zeros were approximated, the deviance comes from every
        entry just before the cell's last small step, and is within 2 of its exact value.
    `uns["gmf"]`
        `params`, `converged`, `stop_reason`, `n_iter`, `objective`, `penalty`, `signal_rank` (the components
        that stand above noise), `effective_rank` (those that are not zero), `deviance_explained` (by the
        whole model, intercepts included), and `deviance_ratio`, the share that each component adds to the design.

    Examples
    --------
    >>> import scfactor as sf
    >>> adata = sf.datasets.pbmc68k()
    >>> sf.tl.gmf(adata, 10)
    >>> adata.obsm["X_gmf"].shape
    (700, 10)
    """
    return run_fit(GmfMethod, **locals())
