"""From fitted components to what is stored."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from scfactor._adata.linear_novelty import misfit_record
from scfactor._adata.query import scale_record
from scfactor._adata.spca.inputs import Data
from scfactor._adata.store import Output
from scfactor._messages import warn_not_converged
from scfactor._models.spca.scoring import linear_model, score_cells
from scfactor._models.spca.solver import Components, unit_rows


def strongest_first(fit: Components) -> np.ndarray:
    return np.argsort(-fit.sizes, kind="stable")


def by_gene(data: Data, rows: np.ndarray, fill: float = 0.0) -> np.ndarray:
    """From one value, or a row for each component, over the varying genes to a row for each gene."""
    whole = np.full((len(data.varying), *rows.shape[:-1]), fill)
    whole[data.varying] = rows.T
    return whole


def make_output(
    method: str,
    data: Data,
    fit: Components,
    params: Mapping[str, Any],
    info: Mapping[str, Any],
    extra_by_gene: Mapping[str, np.ndarray],
) -> Output:
    """Order and sign the components, and score the cells. `info` and `extra_by_gene` are in order already."""
    if not fit.converged:
        warn_not_converged(method, params["max_iter"])
    order, covariance, regression = strongest_first(fit), data.covariance, data.regression
    loadings, sizes = unit_rows(fit.loadings[order]), fit.sizes[order]
    signs = np.sign(np.take_along_axis(loadings, np.abs(loadings).argmax(axis=1)[:, None], axis=1))
    scale = data.scale[:, None]
    weights = by_gene(data, signs * fit.weights[order]) * sizes / scale
    slopes = by_gene(data, signs * fit.slopes[order]) / np.where(sizes > 0, sizes, 1) * scale
    residuals = by_gene(data, np.maximum(covariance.variances - np.sum(fit.slopes**2, axis=0), 0)) * data.scale**2
    if data.moments is None:
        scores, operator = np.empty((0, len(sizes)), np.float32), "covariance"
    else:
        scores, _ = score_cells(data.moments.source, weights, data.moments.design, regression, data.request.centred)
        operator = "products" if data.moments.gram is None else "gram"
    effects = {"batch_means": regression.batch_means.T, "covariate_effects": regression.covariate_effects.T}
    genes = {"weights": weights, "slopes": slopes, "residual_variance": residuals, "scale": data.scale}
    common: dict[str, Any] = {
        "converged": fit.converged,
        "n_iter": len(fit.objective),
        "objective": fit.objective,
        "variance": sizes**2 * covariance.n_cells / max(covariance.n_cells - 1, 1),
        "variance_ratio": sizes**2 / covariance.variances.sum(),
        "loading_norms": np.linalg.norm(fit.loadings[order], axis=1),
        "effective_rank": int(np.count_nonzero(sizes)),
        "design": data.design_record,
        "n_cells": covariance.n_cells,
        "operator": operator,
        "score_noise": (weights.T * residuals) @ weights,
    }
    if (moments := data.moments) is not None:
        model, summary = linear_model(slopes, regression, data.scale, data.request.centred), moments.summary
        common["misfits"] = misfit_record(model, moments.source, moments.design.batch, ~summary.empty_cells)
        common["data_scale"] = scale_record(summary)
    genes |= {name: values for name, values in effects.items() if values.size} | dict(extra_by_gene)
    stored = by_gene(data, signs * loadings) + 0.0  # no negative zeros
    return Output(method, scores, stored, data.request.params | dict(params), common | dict(info), by_gene=genes)
