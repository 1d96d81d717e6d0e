"""What sparse PCA and EBCD do alike: from cells or their covariance to a choice of rank, and to the model."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, TypeAlias

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from scfactor._adata.checks import (
    count_absent,
    nothing_varies,
    require_finite,
    scale_record,
    warn_degenerate,
    warn_if_counts,
)
from scfactor._adata.data import Data
from scfactor._adata.design import read_design
from scfactor._adata.driver import Method
from scfactor._adata.frames import Keys, as_names, spread
from scfactor._adata.linear import misfit_record
from scfactor._adata.spca.model import SparseComponents
from scfactor._engine import Runtime
from scfactor._engine.resources import require_memory
from scfactor._messages import check_flag, check_integer, check_number, check_option, resolve_rank, warn_not_converged
from scfactor._models.rank import EDGE_POINTS, N_FOLDS, RankChoice, eigengap_choice
from scfactor._models.spca.covariance import Covariance, given_covariance, leading_subspace
from scfactor._models.spca.moments import Moments, Regression, gram_pays, read_moments
from scfactor._models.spca.scoring import linear_model, score_cells
from scfactor._models.spca.solver import Components, unit_rows
from scfactor._models.spca.validation import assign_folds, held_out_loss

Input: TypeAlias = AnnData | pd.DataFrame | np.ndarray
_MOST_RANK = 50


@dataclass(frozen=True)
class Inputs:
    """`covariance` is that of the `varying` genes. The other arrays cover all chosen genes."""

    data: Data
    covariance: Covariance
    varying: np.ndarray
    scale: np.ndarray
    design_record: dict[str, Any]
    regression: Regression
    moments: Moments | None

    def by_gene(self, rows: np.ndarray, fill: float = 0.0) -> np.ndarray:
        """From one value, or a row for each component, over the varying genes to a row for each gene."""
        return spread(rows.T.astype(float), self.varying, len(self.varying), fill)

    def folds(self, n_folds: int) -> Iterator[tuple[Covariance, Covariance]]:
        if self.moments is None:
            raise ValueError("Cross-validation needs the cells, not only their covariance. Use `tl.ebcd` instead.")
        moments = self.moments
        folds = assign_folds(moments.design.batch, n_folds, self.data.seed)

        def covariance_of(cells: np.ndarray) -> Covariance:
            if cells.any():
                part = moments.of_cells(cells).regress()[0].restricted(self.varying, self.scale)
                if part.n_free > 0 and part.varying.any():
                    return part
            raise ValueError(f"{len(cells):,} cells are too few, or too much alike, for {n_folds} folds.")

        for fold in range(n_folds):
            test = covariance_of(folds == fold)
            yield (covariance_of(folds != fold) if moments.gram is None else self.covariance.without(test)), test


@dataclass(frozen=True)
class CovarianceMethod(Method):
    criteria: ClassVar[tuple[str, ...]] = ("eigengap", "cv")
    rank_defaults: ClassVar[Mapping[str, Any]] = {"n_folds": N_FOLDS}

    batch_key: Keys
    covariates: Keys
    zero_center: bool
    scale: bool
    n_samples: int | None
    """If given, the input is a covariance matrix."""
    max_iter: int
    tol: float

    @property
    def centred(self) -> bool:
        return bool(self.zero_center or as_names(self.batch_key))

    def select(self, adata: Any, **shared: Any) -> Data:
        check_flag("zero_center", self.zero_center)
        check_flag("scale", self.scale)
        check_integer("max_iter", self.max_iter)
        check_number("tol", self.tol)
        if self.n_samples is None and isinstance(adata, pd.DataFrame | np.ndarray):
            raise TypeError(
                f"Expected an AnnData object; got {type(adata).__name__}. Wrap cells × genes with "
                "`anndata.AnnData(X)`, or give `n_samples` if this is a covariance matrix."
            )
        return super().select(adata if self.n_samples is None else self._as_object(adata), **shared)

    def rank(self, data: Data) -> int:
        return resolve_rank(self.n_comps, self.n_samples or data.n_cells, data.only.n_genes)

    def read(self, data: Data, n_comps: int, runtime: Runtime) -> Inputs:
        """At most one pass."""
        modality, moments, n_genes = data.only, None, data.only.n_genes
        design, record = read_design(data, self.batch_key, self.covariates, intercept=self.zero_center)
        working = 8.0 * n_genes * (40 * n_comps + 4 * design.n_batches) + 4.0 * data.n_cells * n_comps
        require_memory(working, self.name, "Lower n_comps, or choose fewer genes with `mask_var`.")
        if self.n_samples is None:
            source = modality.open(runtime)
            moments = read_moments(source, design, self.centred, gram_pays(source))
            summary = moments.summary
            require_finite(modality, summary)
            warn_if_counts(modality, summary, self.name)
            covariance, regression = moments.regress()
            varying = covariance.varying & ~summary.constant_genes
            n_empty, n_absent = int(summary.empty_cells.sum()), count_absent(summary)
        else:
            require_memory(32.0 * n_genes**2, "The covariance matrix", "Choose fewer genes with `mask_var`.")
            matrix = data.whole.X[np.ix_(modality.genes, modality.genes)].astype(np.float64, copy=False)
            covariance = given_covariance(matrix, self.n_samples, self.centred, runtime)
            # The means are unknown, so new cells are centred on their own, like an unseen batch.
            regression, record = Regression(np.empty((0, n_genes)), np.empty((0, n_genes))), record | {"batches": []}
            varying, n_empty, n_absent = covariance.varying, 0, 0
            data = replace(data, whole=AnnData(obs=data.whole.obs.iloc[:0], var=data.whole.var))
        if not varying.any():
            explained = design.n_batches > 1 or design.covariates.size
            raise nothing_varies(modality, " beyond what the batches and covariates explain" if explained else "")
        warn_degenerate(int(np.sum(~varying)), n_empty, n_absent)
        scale = np.where(varying & self.scale, covariance.standard_deviations(), 1.0)
        return Inputs(data, covariance.restricted(varying, scale), varying, scale, record, regression, moments)

    def model(self, inputs: Inputs, fit: Components, order: np.ndarray, **own: Any) -> SparseComponents:
        """Put the components in `order`, sign them, and score the cells. The `own` values are in order already."""
        if not fit.converged:
            warn_not_converged(self.name, self.max_iter)
        covariance, regression, moments, scale = inputs.covariance, inputs.regression, inputs.moments, inputs.scale
        loadings, sizes = unit_rows(fit.loadings[order]), fit.sizes[order]
        signs = np.sign(np.take_along_axis(loadings, np.abs(loadings).argmax(axis=1)[:, None], axis=1))
        weights = inputs.by_gene(signs * fit.weights[order]) * sizes / scale[:, None]
        slopes = inputs.by_gene(signs * fit.slopes[order]) / np.where(sizes > 0, sizes, 1) * scale[:, None]
        residuals = inputs.by_gene(np.maximum(covariance.variances - np.sum(fit.slopes**2, axis=0), 0)) * scale**2
        if moments is None:
            cells: dict[str, Any] = {"scores": np.empty((0, len(sizes)), np.float32), "operator": "covariance"}
        else:
            linear, summary = linear_model(slopes, regression, scale, self.centred), moments.summary
            cells = {
                "scores": score_cells(moments.source, weights, moments.design, regression, self.centred)[0],
                "operator": "products" if moments.gram is None else "gram",
                "misfits": misfit_record(linear, moments.source, moments.design.batch, ~summary.empty_cells),
                "data_scale": scale_record(inputs.data.only, summary),
            }
        params = {name: value.tolist() if hasattr(value, "tolist") else value for name, value in vars(self).items()}
        params |= {name: as_names(getattr(self, name)) or None for name in ("batch_key", "covariates")}
        return SparseComponents(
            params=params | {"n_comps": self.rank(inputs.data)},
            loadings=inputs.by_gene(signs * loadings) + 0.0,  # no negative zeros
            weights=weights,
            slopes=slopes,
            residual_variance=residuals,
            scale=scale,
            batch_means=regression.batch_means.T if regression.batch_means.size else None,
            covariate_effects=regression.covariate_effects.T if regression.covariate_effects.size else None,
            converged=fit.converged,
            n_iter=len(fit.objective),
            objective=fit.objective,
            variance=sizes**2 * covariance.n_cells / max(covariance.n_cells - 1, 1),
            explained=sizes**2 / covariance.variances.sum(),
            loading_norms=np.linalg.norm(fit.loadings[order], axis=1),
            effective_rank=int(np.count_nonzero(sizes)),
            design=inputs.design_record,
            n_cells=covariance.n_cells,
            score_noise=(weights.T * residuals) @ weights,
            **cells,
            **own,
        )

    def select_rank(
        self, data: Data, criterion: str | None, ranks: np.ndarray | None, runtime: Runtime, **own: Any
    ) -> RankChoice:
        """The rank is that of the covariance, so most keywords of the fit have no effect."""
        criterion = check_option("criterion", "eigengap" if criterion is None else criterion, self.criteria)
        n_folds = check_integer("n_folds", (vars(self) | own)["n_folds"], 2)
        inputs = self.read(data, _MOST_RANK if ranks is None else int(ranks[-1]), runtime)
        size = min(inputs.covariance.n_free, inputs.covariance.n_genes)
        if ranks is None:
            ranks = np.arange(1, max(min(_MOST_RANK, size // 2), 1) + 1)
        if criterion == "eigengap":
            wanted = min(int(ranks[-1]) + EDGE_POINTS, size)
            found = np.sum(
                leading_subspace(inputs.covariance, wanted, data.seed, tol=1e-6).compact[:wanted] ** 2, axis=1
            )
            return eigengap_choice(np.pad(found, (0, wanted - len(found))), ranks)
        if criterion == "cv":
            loss, error = held_out_loss(inputs.folds, n_folds, ranks, data.seed)
            rank = ranks[np.flatnonzero(loss - error <= loss.min())[0]]
            return RankChoice(int(rank), criterion, {"rank": ranks, "cv": loss, "cv_se": error})
        return self.rank_by_own_criterion(inputs, ranks)

    def rank_by_own_criterion(self, inputs: Inputs, ranks: np.ndarray) -> RankChoice:
        raise NotImplementedError

    def _as_object(self, covariance: Any) -> AnnData:
        check_integer("n_samples", self.n_samples, 2)
        if isinstance(covariance, AnnData):
            raise TypeError("`n_samples` goes with a covariance matrix, as a DataFrame or an array. Leave it out here.")
        if as_names(self.batch_key) or as_names(self.covariates):
            raise ValueError("`batch_key` and `covariates` need the cells. Regress them out of the covariance first.")
        matrix = sparse.csr_array(covariance).toarray() if sparse.issparse(covariance) else np.asarray(covariance)
        if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or matrix.dtype.kind not in "biuf":
            raise ValueError(f"A covariance matrix is square and holds numbers; got {matrix.shape} of {matrix.dtype}.")
        holder = AnnData(matrix)
        if isinstance(covariance, pd.DataFrame):
            holder.var_names = covariance.columns.astype(str)
        return holder
