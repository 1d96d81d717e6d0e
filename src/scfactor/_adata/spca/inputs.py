"""From cells, or from a covariance matrix, to the covariance that the solvers see."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from scfactor._adata.checks import count_absent, nothing_varies, require_finite, warn_degenerate, warn_if_counts
from scfactor._adata.design import Keys, as_names, read_design
from scfactor._adata.selection import Selection, select
from scfactor._engine import Runtime
from scfactor._engine.resources import require_memory
from scfactor._messages import check_flag, check_integer, resolve_rank
from scfactor._models.spca.covariance import Covariance, given_covariance
from scfactor._models.spca.moments import Moments, Regression, gram_pays, read_moments
from scfactor._models.spca.validation import assign_folds

Input: TypeAlias = AnnData | pd.DataFrame | np.ndarray


@dataclass(frozen=True)
class Request:
    """What a call asks of the data."""

    selection: Selection
    batch_key: Keys = None
    covariates: Keys = None
    zero_center: bool = True
    scale: bool = False
    n_samples: int | None = None
    """If given, the selection's matrix is a covariance matrix."""

    def __post_init__(self) -> None:
        check_flag("zero_center", self.zero_center)
        check_flag("scale", self.scale)
        if self.n_samples is not None and (as_names(self.batch_key) or as_names(self.covariates)):
            raise ValueError("`batch_key` and `covariates` need the cells. Regress them out of the covariance first.")

    @property
    def n_cells(self) -> int:
        return self.n_samples or self.selection.adata.n_obs

    @property
    def centred(self) -> bool:
        return bool(self.zero_center or as_names(self.batch_key))

    @property
    def params(self) -> dict[str, Any]:
        names = {name: as_names(getattr(self, name)) or None for name in ("batch_key", "covariates")}
        return names | {"zero_center": self.zero_center, "scale": self.scale, "n_samples": self.n_samples}

    def rank(self, n_comps: int | None) -> int:
        return resolve_rank(n_comps, self.n_cells, len(self.selection.genes))


@dataclass(frozen=True)
class Data:
    """`covariance` is that of the `varying` genes. The other arrays cover all genes of the selection."""

    request: Request
    covariance: Covariance
    varying: np.ndarray
    scale: np.ndarray
    design_record: dict[str, Any]
    regression: Regression
    moments: Moments | None

    def folds(self, n_folds: int) -> Iterator[tuple[Covariance, Covariance]]:
        if self.moments is None:
            raise ValueError("Cross-validation needs the cells, not only their covariance. Use `tl.ebcd` instead.")
        moments = self.moments
        folds = assign_folds(moments.design.batch, n_folds, self.request.selection.seed)

        def covariance_of(cells: np.ndarray) -> Covariance:
            if cells.any():
                part = moments.of_cells(cells).regress()[0].restricted(self.varying, self.scale)
                if part.n_free > 0 and part.varying.any():
                    return part
            raise ValueError(f"{len(cells):,} cells are too few, or too much alike, for {n_folds} folds.")

        for fold in range(n_folds):
            test = covariance_of(folds == fold)
            yield (covariance_of(folds != fold) if moments.gram is None else self.covariance.without(test)), test


def select_input(data: Input, n_samples: int | None, **keywords: Any) -> Selection:
    """`select`, for cells, or for a covariance matrix if there is a sample size."""
    if n_samples is None:
        if isinstance(data, pd.DataFrame | np.ndarray):
            raise TypeError(
                f"Expected an AnnData object; got {type(data).__name__}. Wrap cells × genes with "
                "`anndata.AnnData(X)`, or give `n_samples` if this is a covariance matrix."
            )
        return select(data, **keywords)
    check_integer("n_samples", n_samples, 2)
    if isinstance(data, AnnData):
        raise TypeError("`n_samples` goes with a covariance matrix, as a DataFrame or an array. Leave it out here.")
    matrix = sparse.csr_array(data).toarray() if sparse.issparse(data) else np.asarray(data)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or matrix.dtype.kind not in "biuf":
        raise ValueError(f"A covariance matrix is square and holds numbers; got {matrix.shape} of {matrix.dtype}.")
    holder = AnnData(matrix)
    if isinstance(data, pd.DataFrame):
        holder.var_names = data.columns.astype(str)
    return select(holder, **keywords)


def read_data(request: Request, n_comps: int, who: str, runtime: Runtime) -> Data:
    """At most one pass."""
    selection, moments = request.selection, None
    n_genes = len(selection.genes)
    design, record = read_design(selection, request.batch_key, request.covariates, intercept=request.zero_center)
    working = 8.0 * n_genes * (40 * n_comps + 4 * design.n_batches) + 4.0 * selection.adata.n_obs * n_comps
    require_memory(working, who, "Lower n_comps, or choose fewer genes with `mask_var`.")
    if request.n_samples is None:
        source = selection.open(runtime)
        moments = read_moments(source, design, request.centred, gram_pays(source))
        summary = moments.summary
        require_finite(selection, summary)
        warn_if_counts(selection, summary, who)
        covariance, regression = moments.regress()
        varying = covariance.varying & ~summary.constant_genes
        n_empty, n_absent = int(summary.empty_cells.sum()), count_absent(summary)
    else:
        require_memory(32.0 * n_genes**2, "The covariance matrix", "Choose fewer genes with `mask_var`.")
        matrix = selection.adata.X[np.ix_(selection.genes, selection.genes)].astype(np.float64, copy=False)
        covariance = given_covariance(matrix, request.n_samples, request.centred, runtime)
        # The means are unknown, so new cells are centred on their own, like an unseen batch.
        regression, record = Regression(np.empty((0, n_genes)), np.empty((0, n_genes))), record | {"batches": []}
        varying, n_empty, n_absent = covariance.varying, 0, 0
        empty = AnnData(obs=selection.adata.obs.iloc[:0], var=selection.adata.var)
        request = replace(request, selection=replace(selection, adata=empty))
    if not varying.any():
        explained = design.n_batches > 1 or design.covariates.size
        raise nothing_varies(selection, " beyond what the batches and covariates explain" if explained else "")
    warn_degenerate(int(np.sum(~varying)), n_empty, n_absent)
    scale = np.where(varying & request.scale, covariance.standard_deviations(), 1.0)
    return Data(request, covariance.restricted(varying, scale), varying, scale, record, regression, moments)
