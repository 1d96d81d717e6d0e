from collections.abc import Mapping
from typing import Any, Literal

import numpy as np
from anndata import AnnData

from scfactor._adata.design import Keys
from scfactor._adata.destination import Destination, FitResult
from scfactor._adata.gmf import run
from scfactor._adata.gmf.joint import select_any
from scfactor._adata.gmf.options import Dispersion, Options, PerCell
from scfactor._adata.other_cells import CellMask, fit_some_cells
from scfactor._adata.selection import DEFAULT_MASK, Mask, Seed, Selection
from scfactor._adata.store import Output
from scfactor._docs import shared_docs
from scfactor._engine import Runtime


@shared_docs
def gmf(
    adata: AnnData,
    n_comps: int | Literal["auto"] | None = None,
    *,
    modality_key: str | None = None,
    modality_weights: Mapping[str, float] | None = None,
    family: str | Mapping[str, str] = Options.family,
    link: str | Mapping[str, str] | None = Options.link,
    dispersion: Dispersion | Mapping[str, Dispersion] = Options.dispersion,
    batch_key: Keys = Options.batch_key,
    batch_correction: str = Options.batch_correction,
    covariates: Keys = Options.covariates,
    var_covariates: Keys = Options.var_covariates,
    offset: PerCell = Options.offset,
    weights: PerCell | Mapping[str, PerCell] = Options.weights,
    gene_intercept: bool = Options.gene_intercept,
    cell_intercept: bool | Mapping[str, bool] = Options.cell_intercept,
    penalty: float | Literal["auto", "cv"] = Options.penalty,
    solver: str = Options.solver,
    init: str = Options.init,
    parametrization: str = Options.parametrization,
    max_iter: int = Options.max_iter,
    tol: float | None = Options.tol,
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
    `sc.pp.neighbors(adata, use="obsm.X_gmf")`. NaN entries are left out of the likelihood.

    Parameters
    ----------
    adata
        Cells × genes, in memory, backed or with a dask matrix. Or a MuData object, to fit its modalities together.
    n_comps
        The rank: by default 30, or fewer for small data. `"auto"` uses the eigengap rule of
        :func:`select_rank`, and 0 fits a GLM to each gene.
    modality_key
        A column of `var` that names each feature's modality, such as `"feature_types"`. With several modalities,
        `family`, `link`, `dispersion`, `weights`, `cell_intercept`, `layer` and `mask_var` take one value, or a
        mapping from names of modalities to values. :doc:`/modalities` has more.
    modality_weights
        How much modalities count, by name. Those that are not named are weighted from the data.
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
        A number is λ in −loglik + λ/2 (‖U‖² + ‖V‖²). `"auto"` sets λ from the noise level and penalises
        rarely seen genes less. `"cv"` scales that by five-fold cross-validation.
    solver
        `"auto"` alternates Newton steps on growing samples and then on all cells. `"airwls"` does so on all
        cells throughout, `"newton"` with diagonal Hessians, and `"sgd"` is block-wise stochastic descent.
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
        Stop when a step promises less than this share of the objective. By default it is 1.5e-4 on small data,
        and grows with the cells and the rank to 5e-3 at 100,000 cells and rank 10, where most sweeps are of samples.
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
    `varm["gmf"]`
        V, with zeros for genes that were not fitted.
    `varm["gmf_coefficients"]`, `varm["gmf_batch_effects"]`, `obsm["gmf_cell_coefficients"]`
        B and Γ. :func:`scfactor.get.coefficients` gives them with their names.
    `var["gmf_dispersion"]`, `obs["gmf_deviance"]`
        Each gene's dispersion and each cell's deviance.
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
    destination = Destination.of(key_added, copy, out)
    if mask_obs is not None and (np.ndim(offset) or np.ndim(weights)):  # type: ignore[arg-type]
        raise ValueError("With `mask_obs`, give `offset` and `weights` as names of columns of obs, not as arrays.")
    options = Options(
        modality_key=modality_key,
        modality_weights=modality_weights,
        family=family,
        link=link,
        dispersion=dispersion,
        batch_key=batch_key,
        batch_correction=batch_correction,
        covariates=covariates,
        var_covariates=var_covariates,
        offset=offset,
        weights=weights,
        gene_intercept=gene_intercept,
        cell_intercept=cell_intercept,
        penalty=penalty,
        solver=solver,
        init=init,
        parametrization=parametrization,
        max_iter=max_iter,
        tol=tol,
    )

    def fit(cells: AnnData) -> tuple[Selection, Output]:
        selection = select_any(
            cells,
            modality_key,
            layer=layer,
            use_raw=use_raw,
            mask_var=mask_var,
            random_state=random_state,
            use=use,
            mask=mask,
            rng=rng,
        )
        return selection, run(selection, runtime, n_comps, destination.key or "gmf", options)

    with Runtime("gmf", n_jobs, progress) as runtime:
        result = fit_some_cells(adata, mask_obs, fit, runtime)
    return destination.write(*result)
