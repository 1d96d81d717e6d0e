"""From the solver's result to the model."""

from __future__ import annotations

from typing import Any

import numpy as np

from scfactor._adata.checks import scale_record
from scfactor._adata.frames import spread, text_array
from scfactor._adata.gmf.frame import frame_record
from scfactor._adata.gmf.inputs import Inputs
from scfactor._adata.gmf.model import Gmf
from scfactor._adata.gmf.projection import cell_values, padded
from scfactor._adata.store import storable
from scfactor._models.design import group_means
from scfactor._models.gmf.fitting.fit import Fit
from scfactor._models.gmf.markers import usual_marker_folds
from scfactor._models.gmf.model.modalities import fill_intercepts, rescaled
from scfactor._models.gmf.model.problem import State
from scfactor._models.gmf.novelty import DevianceTrend, typical_losses
from scfactor._models.gmf.result import Result


def fitted_model(
    inputs: Inputs, fit: Fit, result: Result, params: dict[str, Any], exposures: list[dict[str, str]]
) -> Gmf:
    """`exposures` are the names that each modality's offset and weights were given by."""
    problem, readings, record, n_comps = inputs.problem, inputs.readings, inputs.record, params["n_comps"]
    state = rescaled(result.state, problem.spread([reading.entries.scale for reading in readings]))
    layout, has_batches = state.layout, bool(len(record["batch_key"]))
    suffixes = [f"[{own.modality.name}]" * (len(readings) > 1) for own in readings if own.cell_intercept]
    genes = {
        "loadings": padded(state.loadings, n_comps),
        "coefficients": state.genes[:, layout.x] if layout.n_cell_terms else None,
        "gene_covariates": inputs.gene_covariates if inputs.gene_covariates.size else None,
        "dispersion": state.dispersion,
        "fisher_weight": state.curvature,
        "zero_inflation": state.inflation,
        "batch_effects": state.batch_effects.T if has_batches else None,
        "measured": None if problem.measured is None or problem.measured.all() else problem.measured.T,
    }
    model = Gmf(
        params=params | {"gene_intercept": layout.gene_intercept, "cell_intercept": bool(layout.cell_intercept)},
        **_cells(inputs, fit, result, params),
        **{name: spread(own, inputs.varying, len(inputs.varying)) for name, own in genes.items() if own is not None},
        **_solver_report(fit, result, n_comps),
        **(_alignment(inputs, result) if has_batches else {}),
        batch_codes=inputs.design.batch if has_batches else None,
        mean=inputs.gene_means,
        n_cells=problem.n_cells,
        design=record,
        coefficient_names=text_array(["intercept"] * layout.gene_intercept + list(record["covariates"]["names"])),
        cell_coefficient_names=text_array(
            [*(f"intercept{suffix}" for suffix in suffixes), *record["var_covariates"]["names"]]
        ),
        typical_offset=np.squeeze(inputs.typical_offsets)[()],
        frame_record=storable(frame_record(result.frame)),
        marker_folds=usual_marker_folds(fit.sample, state) if layout.rank else None,
        totals=_totals(inputs, state),
        # Counts have a check of their own, and their depth is free.
        data_scale=scale_record(readings[0].modality, inputs.summary)
        if len(readings) == 1 and readings[0].likelihood.family.support != "counts"
        else None,
    )
    if not readings[0].modality.name:
        return model.with_values(present=None)
    codes = inputs.data.feature_modality[inputs.data.places]
    return model.with_values(
        fitted_modality=codes, modality_table=_modality_table(inputs, fit, result, n_comps, exposures)
    )


def _cells(inputs: Inputs, fit: Fit, result: Result, params: dict[str, Any]) -> dict[str, Any]:
    state, layout, n_comps = result.state, result.state.layout, params["n_comps"]
    typical = group_means(state.cells, np.zeros(len(state.cells), np.int32), 1, inputs.problem.mass)[0]
    typical[int(layout.gene_intercept) : layout.n_cell_terms] = inputs.design.covariates.mean(axis=0)
    values, scores = cell_values(inputs.readings, state, fit.last, typical), padded(state.scores, n_comps)
    if len(inputs.readings) > 1 and layout.cell_intercept:
        present = values["present"][:, [own.cell_intercept for own in inputs.readings]]
        fill_intercepts(values["cell_coefficients"][:, : layout.cell_intercept], state.scores, present)
    # Deviances compare only between cells of the same modalities.
    judged = values["present"].all(axis=1)
    trend = DevianceTrend.fit(fit.last, judged if judged.any() else inputs.problem.mass > 0)
    by_gene = {"losses": typical_losses(state.curvature).sum(), "information": state.curvature.sum()}
    return values | {
        "scores": scores if result.embedded is None else padded(result.embedded.coordinates, n_comps),
        "cell_scores": scores if params["parametrization"] == "denoised" else None,
        "misfit": trend.misfit(fit.last) * judged,
        "typical_cell": typical,
        "deviance_trend": {"slope": trend.slope, "intercept": trend.intercept, "deviation": trend.deviation} | by_gene,
    }


def _solver_report(fit: Fit, result: Result, n_comps: int) -> dict[str, Any]:
    baseline, energies = max(fit.last.baseline_loss, 1e-300), result.energies.sum(axis=0)
    by_factors = min(fit.latent_gain / baseline, max(1 - fit.last.loss / baseline, 0))
    return {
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
        "effective_rank": result.state.layout.rank,
        "penalty": result.state.penalty,
        "deviance": 2 * fit.last.loss,
        "null_deviance": 2 * baseline,
        "deviance_explained": 1 - fit.last.loss / baseline,
        "explained": padded(energies / max(energies.sum(), 1e-300) * by_factors, n_comps),
    }


def _alignment(inputs: Inputs, result: Result) -> dict[str, Any]:
    """Arrays follow `design["batches"]`."""
    if (alignment := result.alignment) is None:
        return {}
    names, filled = inputs.record["batches"], np.bincount(inputs.design.batch, inputs.problem.mass) > 0
    by_batch = {
        "technical_effect": np.sqrt(alignment.technical),
        "shift": alignment.distances,
        "within_populations": np.zeros(len(names)) if result.embedded is None else result.embedded.distances,
    }
    return {"alignment": by_batch, "unaligned_batches": names[~alignment.aligned & filled & (filled.sum() > 1)]}


def _totals(inputs: Inputs, state: State) -> dict[str, Any] | None:
    if not state.layout.cell_intercept or not inputs.depths.any():
        return None
    typical = [inputs.gene_means[inputs.varying][own].sum() for own, _ in inputs.problem.likelihood.ranges]
    genes, effects = state.genes.astype(np.float32), state.batch_effects.astype(np.float32)
    return {"genes": genes, "batch_effects": effects, "typical": np.squeeze(typical)[()]}


def _modality_table(
    inputs: Inputs, fit: Fit, result: Result, n_comps: int, exposures: list[dict[str, str]]
) -> dict[str, Any]:
    readings, parts = inputs.readings, inputs.problem.modalities(result.state.layout)
    shares = result.energies / np.maximum(result.energies.sum(axis=1, keepdims=True), 1e-300)
    gains = (
        fit.modality_gains
        if len(parts) > 1
        else np.array([fit.latent_gain / max(fit.latent_gain + fit.last.loss, 1e-300)])
    )
    return {
        "names": text_array(own.modality.name for own in readings),
        "family": text_array(own.likelihood.family_name for own in readings),
        "link": text_array(own.likelihood.link_name for own in readings),
        "layer": text_array(own.modality.layer if isinstance(own.modality.layer, str) else "" for own in readings),
        "offset": text_array(own.get("offset", "") for own in exposures),
        "entry_weights": text_array(own.get("weights", "") for own in exposures),
        "cell_intercept": np.array([own.cell_intercept for own in readings]),
        "scale": np.array([own.entries.scale for own in readings]),
        "shared_variance": inputs.signals,
        "weights": np.array([part.weight for part in parts]),
        "ends": np.array([part.columns.stop for part in parts]),
        "deviance_explained": gains,
        "deviance_ratio": padded(shares * gains[:, None], n_comps),
    }
