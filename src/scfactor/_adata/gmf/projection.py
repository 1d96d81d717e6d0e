"""New cells under a stored GMF fit."""

from __future__ import annotations

import numpy as np

from scfactor._adata.checks import warn_degenerate
from scfactor._adata.design import design_of_query
from scfactor._adata.gmf.inputs import Exposure, make_problem, summarize_observed
from scfactor._adata.gmf.record import StoredGmf, padded
from scfactor._adata.query import Query
from scfactor._adata.store import Output
from scfactor._adata.stored import StoredFit
from scfactor._engine import Runtime
from scfactor._engine.resources import require_memory
from scfactor._models.gmf import projection
from scfactor._models.gmf.kernels.sweep import Sweep
from scfactor._models.gmf.model.standardize import with_intercept
from scfactor._models.gmf.novelty import Cells, DevianceTrend, novelty, typical_losses


def project(query: Query, fit: StoredFit, runtime: Runtime) -> Output:
    stored = StoredGmf(fit)
    varying, layout, likelihood = stored.dispersion[query.genes] > 0, stored.layout, stored.likelihood
    if not varying.any():
        raise ValueError("The genes that the query shares with the fit were all empty or constant in the reference.")
    query = query.narrowed(varying)
    selection, genes, n_comps = query.selection, query.genes, int(fit.params["n_comps"])
    require_memory(12.0 * selection.adata.n_obs * layout.width, "The projection", "Project the cells in parts.")
    design, info = design_of_query(selection, fit.info["design"], query.batch_key)
    for role in ("offset", "weights"):
        if fit.has(role) and role not in fit.params:
            raise ValueError(
                f"The fit was given its {role} as an array, so the query's cannot be found. "
                "Fit with the name of a column of obs."
            )
    exposure = Exposure.read(selection, offset=fit.params.get("offset"), weights=fit.params.get("weights"))
    exposure.checked_layer(selection, "offset", runtime)
    summary = summarize_observed(selection, runtime, likelihood, design, exposure)
    problem, n_empty = make_problem(selection, runtime, summary, likelihood, design, exposure, layout.cell_intercept)
    query.check(summary, fit)
    warn_degenerate(0, n_empty)
    if not layout.rank:
        zeros = np.zeros((problem.n_cells, n_comps), np.float32)
        return Output("gmf", zeros, None, {}, info, {"scores": zeros.copy()} if fit.has("scores") else {})
    x, seed = with_intercept(design.covariates, layout.gene_intercept), int(fit.params["random_state"])
    found = projection.project(problem, summary, stored.state(genes), x, stored.frame, fit.by_gene("mean")[genes], seed)
    query.warn_if_shifted(found.shared, fit)
    if "new_batches" in info and found.coordinates is not None:
        info["unaligned_batches"] = info["new_batches"][~found.aligned[-len(info["new_batches"]) :]]
    scores = padded(found.scores, n_comps)
    embedding = scores if found.coordinates is None else padded(found.coordinates, n_comps)
    by_cell = {"scores": scores} if fit.has("scores") else {}
    if (reference := _reference_cells(fit)) is not None:
        own = Cells(embedding, scores, _misfit(fit, genes, found.last))
        folds = np.asarray(fit.info.get("marker_folds", np.zeros(1)))
        by_cell["novelty"] = np.where(problem.mass > 0, novelty(reference, own, problem, stored.state(genes), folds), 1)
    return Output("gmf", embedding, None, {}, info, by_cell)


def _reference_cells(fit: StoredFit) -> Cells | None:
    """They are not needed for the scores, so a reference may have lost them."""
    try:
        coordinates, scores = fit.scores, fit.linear_scores
        misfit = fit.by_cell("misfit") if fit.has("misfit") else np.zeros(len(scores))
    except KeyError:
        return None
    return Cells(coordinates, scores, misfit) if np.isfinite(scores).all() and scores.any() else None


def _misfit(fit: StoredFit, genes: np.ndarray, last: Sweep) -> np.ndarray:
    if not fit.has("misfit"):  # format 1
        return np.zeros(len(last.cell_losses))
    record, weights = fit.info["deviance_trend"], fit.by_gene("fisher_weight")[genes]
    trend = DevianceTrend(*(float(record[name]) for name in ("slope", "intercept", "deviation")))
    return trend.misfit(last, typical_losses(weights).sum() / record["losses"], weights.sum() / record["information"])
