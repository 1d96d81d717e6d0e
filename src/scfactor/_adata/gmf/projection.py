"""New cells under a stored GMF fit."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from scfactor._adata.checks import warn_degenerate
from scfactor._adata.design import design_of_query
from scfactor._adata.gmf.inputs import Exposure, make_problem, summarize_observed
from scfactor._adata.gmf.record import cell_fields, padded
from scfactor._adata.gmf.stored import StoredGmf
from scfactor._adata.query import Query
from scfactor._adata.store import Output, spread
from scfactor._adata.stored import StoredFit
from scfactor._engine import Runtime
from scfactor._engine.resources import require_memory
from scfactor._engine.summary import Summary
from scfactor._models.design import Design
from scfactor._models.gmf import projection
from scfactor._models.gmf.kernels.sweep import Sweep
from scfactor._models.gmf.model.modalities import rescaled
from scfactor._models.gmf.model.problem import Problem, State
from scfactor._models.gmf.model.standardize import with_intercept
from scfactor._models.gmf.novelty import Cells, DevianceTrend, novelty, typical_losses


def project(query: Query, fit: StoredFit, runtime: Runtime) -> Output:
    stored = StoredGmf(fit)
    varying, layout, likelihood = stored.dispersion[query.genes] > 0, stored.layout, stored.likelihood
    if not varying.any():
        raise ValueError("The genes that the query shares with the fit were all empty or constant in the reference.")
    query = query.narrowed(varying)
    selection = query.selection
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
    problem, n_empty = make_problem(
        selection, runtime, summary, likelihood, design, exposure, bool(layout.cell_intercept)
    )
    query.check(summary, fit)
    warn_degenerate(0, n_empty)
    new_cells = NewCells(
        problem, summary, summary.cell_sums[:, None], design, info, exposure.by_cell, np.ones(len(query.genes))
    )
    return scored(query, fit, new_cells)


class NewCells(NamedTuple):
    problem: Problem
    summary: Summary
    totals: np.ndarray
    design: Design
    info: dict[str, Any]
    by_cell: dict[str, np.ndarray]
    """What the fit stores of its own cells' input."""
    scales: np.ndarray
    """What each gene was divided by."""


def scored(query: Query, fit: StoredFit, cells: NewCells) -> Output:
    stored, genes, n_comps = StoredGmf(fit), query.genes, int(fit.params["n_comps"])
    problem, info, layout = cells.problem, dict(cells.info), stored.layout
    if not layout.rank and not query.joins_fit:
        zeros = np.zeros((problem.n_cells, n_comps), np.float32)
        return Output("gmf", zeros, None, {}, info, {"scores": zeros.copy()} if fit.has("scores") else {})
    x, seed = with_intercept(cells.design.covariates, layout.gene_intercept), int(fit.params["random_state"])
    state, means = rescaled(stored.state(genes), 1 / cells.scales), fit.by_gene("mean")[genes] / cells.scales
    present = cells.by_cell.get("modalities")
    found = projection.project(problem, cells.summary, cells.totals, present, state, x, stored.frame, means, seed)
    if query.minds_shifts(fit) and problem.n_batches == 1:
        query.warn_if_shifted(found.shared(), fit)
    if "new_batches" in info and found.coordinates is not None:
        info["unaligned_batches"] = info["new_batches"][~found.aligned[-len(info["new_batches"]) :]]
    scores = padded(found.state.scores, n_comps)
    embedding = scores if found.coordinates is None else padded(found.coordinates, n_comps)
    by_cell = {"scores": scores} if fit.has("scores") else {}
    misfit = _misfit(fit, state, found.last) * (problem.mass > 0 if present is None else present.all(axis=1))
    if query.joins_fit:
        by_cell |= cell_fields(problem, cells.summary, cells.design, found.state, found.last) | cells.by_cell
        n_known = len(state.batch_effects)
        moved = found.state.genes[:, :1] - state.genes[:, :1] if layout.gene_intercept else 0
        new = (found.state.batch_effects[n_known:].T + moved) * cells.scales[:, None]
        effects = {"new_batch_effects": spread(new, genes, fit.adata.n_vars)}
        return Output("gmf", embedding, None, {}, info, by_cell | {"misfit": misfit}, effects)
    by_cell |= {} if present is None else {"modalities": present}
    if (reference := _reference_cells(fit)) is not None:
        folds = np.asarray(fit.info.get("marker_folds", np.zeros(1)))
        own, found_novelty = Cells(embedding, scores, misfit), np.ones(problem.n_cells)
        patterns = np.ones((problem.n_cells, 1), bool) if present is None else present
        for pattern in np.unique(patterns, axis=0):
            # Cells that lack a modality are measured against reference cells that lack the same.
            rows = np.flatnonzero((patterns == pattern).all(axis=1))
            trial = None if pattern.all() else stored.partial_trial(pattern, problem.source.runtime)
            found_novelty[rows] = novelty(reference, own.of_rows(rows), problem, state, folds, trial and trial[1])
        by_cell["novelty"] = np.where(problem.mass > 0, found_novelty, 1)
    return Output("gmf", embedding, None, {}, info, by_cell)


def _reference_cells(fit: StoredFit) -> Cells | None:
    """They are not needed for the scores, so a reference may have lost them."""
    try:
        coordinates, scores = fit.scores, fit.linear_scores
        misfit = fit.by_cell("misfit") if fit.has("misfit") else np.zeros(len(scores))
    except KeyError:
        return None
    return Cells(coordinates, scores, misfit) if np.isfinite(scores).all() and scores.any() else None


def _misfit(fit: StoredFit, state: State, last: Sweep) -> np.ndarray:
    if not fit.has("misfit"):  # format 1
        return np.zeros(len(last.cell_losses))
    record, weights = fit.info["deviance_trend"], state.curvature
    trend = DevianceTrend(*(float(record[name]) for name in ("slope", "intercept", "deviation")))
    return trend.misfit(last, typical_losses(weights).sum() / record["losses"], weights.sum() / record["information"])
