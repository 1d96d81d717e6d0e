"""The stored form of a GMF fit."""

from __future__ import annotations

from typing import Any

import numpy as np

from scfactor._adata.design import text_array
from scfactor._adata.gmf.frame import frame_record
from scfactor._adata.gmf.inputs import Inputs
from scfactor._adata.query import scale_record
from scfactor._adata.store import Output
from scfactor._engine.summary import Summary
from scfactor._models.design import Design, group_means
from scfactor._models.gmf.embedding.alignment import Alignment
from scfactor._models.gmf.embedding.pipeline import Embedded
from scfactor._models.gmf.fitting.fit import Fit
from scfactor._models.gmf.kernels.sweep import Sweep
from scfactor._models.gmf.markers import usual_marker_folds
from scfactor._models.gmf.model.modalities import rescaled, usual_intercepts
from scfactor._models.gmf.model.problem import Problem, State
from scfactor._models.gmf.novelty import DevianceTrend, typical_losses
from scfactor._models.gmf.result import Result

# The intercept of a cell without counts, which makes its fitted means vanish: on a scale like the log's, and on any.
_EMPTY_CELL, _FAR_BELOW = -50.0, -1e15


def padded(matrix: np.ndarray, n_comps: int) -> np.ndarray:
    """With zeros for the components that died."""
    if matrix.shape[-1] == n_comps:
        return np.ascontiguousarray(matrix)
    return np.pad(matrix, [(0, 0)] * (matrix.ndim - 1) + [(0, n_comps - matrix.shape[-1])])


def cell_fields(problem: Problem, summary: Summary, design: Design, state: State, last: Sweep) -> dict[str, np.ndarray]:
    """What is stored by cell, beside the scores."""
    fields = {"design": design.covariates, "deviance": 2 * last.cell_losses, "batch": design.batch}
    if problem.parts:
        return fields | {
            "cell_coefficients": usual_intercepts(problem, state),
            "modalities": problem.rows["shares"] > 0,
        }
    coefficients, likelihood = state.cells[:, state.layout.z].copy(), problem.likelihood.ranges[0][1]
    if state.layout.cell_intercept and likelihood.family.support in {"counts", "proportions"}:
        coefficients[summary.empty_cells, 0] = _EMPTY_CELL if likelihood.unitless else _FAR_BELOW
    return fields | {"cell_coefficients": coefficients}


def to_output(
    inputs: Inputs, fit: Fit, result: Result, n_comps: int, params: dict[str, Any], extra: dict[str, Any]
) -> Output:
    state, layout, record = result.state, result.state.layout, inputs.record

    def by_gene(values: np.ndarray) -> np.ndarray:
        whole = np.zeros((len(inputs.varying), *values.shape[1:]), values.dtype)
        whole[inputs.varying] = values
        return whole

    problem, likelihood, joint = inputs.problem, inputs.problem.likelihood.ranges[0][1], inputs.modalities
    cells, typical = cell_fields(problem, inputs.summary, inputs.design, state, fit.last), _typical_cell(inputs, state)
    cells["cell_coefficients"][inputs.summary.unseen_cells] = typical[layout.z]
    trend_losses, trend_information = typical_losses(state.curvature).sum(), state.curvature.sum()
    if joint is not None:
        state = rescaled(state, problem.spread(joint["scale"]))
    genes = {
        "coefficients": state.genes[:, layout.x],
        "var_design": inputs.gene_covariates,
        "dispersion": state.dispersion,
        "fisher_weight": state.curvature,
        "zero_inflation": np.empty(0) if state.inflation is None else state.inflation,
    }
    if len(record["batch_key"]):
        genes["batch_effects"] = state.batch_effects.T
    else:
        del cells["batch"]
    # Deviances compare only between cells of the same modalities.
    judged = np.asarray(cells["modalities"].all(axis=1)) if problem.parts else problem.mass > 0
    trend = DevianceTrend.fit(fit.last, judged if judged.any() else problem.mass > 0)
    cells["misfit"] = trend.misfit(fit.last) * judged
    scores = padded(state.scores, n_comps)
    if params["parametrization"] == "denoised":
        cells["scores"] = scores
    baseline, energies = max(fit.last.baseline_loss, 1e-300), result.energies.sum(axis=0)
    intercept_names = ["intercept"] * layout.cell_intercept
    if joint is not None:
        intercept_names = [f"intercept[{name}]" for name in joint["names"][joint["cell_intercept"]]]
    info = {
        "converged": fit.converged,
        "stop_reason": fit.stop_reason,
        "gradient_residual": fit.gradient_residual,
        "n_unconverged_cells": fit.last.n_unconverged,
        "n_iter": fit.n_iter,
        "history": {
            "objective": np.array([point.objective for point in fit.history]),
            "n_cells": np.array([point.n_cells for point in fit.history]),
            "tuning_round": np.array([point.tuning_round for point in fit.history]),
        },
        "signal_rank": result.signal_rank,
        "objective": np.array(fit.trace),
        "effective_rank": layout.rank,
        "penalty": state.penalty,
        "deviance": 2 * fit.last.loss,
        "null_deviance": 2 * baseline,
        "deviance_explained": 1 - fit.last.loss / baseline,
        "deviance_ratio": padded(
            energies
            / max(energies.sum(), 1e-300)
            * min(fit.latent_gain / baseline, max(1 - fit.last.loss / baseline, 0)),
            n_comps,
        ),
        "coefficient_names": text_array(["intercept"] * layout.gene_intercept + list(record["covariates"]["names"])),
        "cell_coefficient_names": text_array(intercept_names + list(record["var_covariates"]["names"])),
        "design": record,
        "typical_cell": typical,
        "typical_offset": inputs.typical_offset,
        "projection": frame_record(result.frame),
        "marker_folds": usual_marker_folds(fit.sample, state) if layout.rank else None,
        "deviance_trend": {
            "slope": trend.slope,
            "intercept": trend.intercept,
            "deviation": trend.deviation,
            "losses": trend_losses,
            "information": trend_information,
        },
    }
    # Counts have a check of their own, and their depth is free.
    if joint is None and likelihood.family.support != "counts":
        info["data_scale"] = scale_record(inputs.summary)
    if len(record["batch_key"]) and result.alignment is not None:
        sizes = np.bincount(inputs.design.batch, inputs.problem.mass)
        info |= _alignment_record(result.alignment, result.embedded, record["batches"], sizes > 0)
    if layout.cell_intercept and inputs.depths.any():
        # A cell's total needs all fitted genes, of which `varm` keeps only those that stay in the object.
        info["totals"] = {
            "genes": state.genes.astype(np.float32),
            "batch_effects": state.batch_effects.astype(np.float32),
            "typical": np.squeeze(
                [inputs.gene_means[inputs.varying][own].sum() for own, _ in problem.likelihood.ranges]
            )[()],
        }
    unchosen = {"mean": inputs.gene_means}
    if joint is not None and inputs.modality_codes is not None and problem.measured is not None:
        shares = result.energies / np.maximum(result.energies.sum(axis=1, keepdims=True), 1e-300)
        info["modalities"] = joint | {
            "ends": np.array([part.columns.stop for part in problem.parts]),
            "deviance_explained": fit.modality_gains,
            "deviance_ratio": padded(shares * fit.modality_gains[:, None], n_comps),
        }
        unchosen["modality"] = inputs.modality_codes
        genes["measured"] = np.empty(0) if problem.measured.all() else problem.measured.T
    return Output(
        "gmf",
        scores if result.embedded is None else padded(result.embedded.coordinates, n_comps),
        by_gene(padded(state.loadings, n_comps)),
        params | {"gene_intercept": layout.gene_intercept, "cell_intercept": bool(layout.cell_intercept)},
        info | extra,
        {name: values for name, values in (cells | inputs.exposure.by_cell).items() if values.size},
        {name: by_gene(values) for name, values in genes.items() if values.size} | unchosen,
        {"modality": -1},
    )


def _alignment_record(
    alignment: Alignment, embedded: Embedded | None, names: np.ndarray, filled: np.ndarray
) -> dict[str, Any]:
    """Arrays follow `design["batches"]`."""
    by_batch = {
        "technical_effect": np.sqrt(alignment.technical),
        "shift": alignment.distances,
        "within_populations": np.zeros(len(names)) if embedded is None else embedded.distances,
    }
    return {"alignment": by_batch, "unaligned_batches": names[~alignment.aligned & filled & (filled.sum() > 1)]}


def _typical_cell(inputs: Inputs, state: State) -> np.ndarray:
    typical = group_means(state.cells, np.zeros(len(state.cells), np.int32), 1, inputs.problem.mass)[0]
    typical[int(state.layout.gene_intercept) : state.layout.n_cell_terms] = inputs.design.covariates.mean(axis=0)
    return typical
