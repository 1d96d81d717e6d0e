"""The stored form of a GMF fit, both ways."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from scfactor._adata.design import text_array
from scfactor._adata.gmf.frame import frame_record, read_frame
from scfactor._adata.gmf.inputs import Inputs
from scfactor._adata.query import scale_record
from scfactor._adata.store import Output
from scfactor._adata.stored import StoredFit
from scfactor._models.design import group_means
from scfactor._models.gmf.embedding.alignment import Alignment
from scfactor._models.gmf.embedding.pipeline import Embedded
from scfactor._models.gmf.fitting.fit import Fit
from scfactor._models.gmf.markers import usual_marker_folds
from scfactor._models.gmf.model.likelihood import Likelihood
from scfactor._models.gmf.model.problem import Layout, State
from scfactor._models.gmf.model.standardize import with_intercept
from scfactor._models.gmf.novelty import DevianceTrend, typical_losses
from scfactor._models.gmf.result import Frame, Result

# The intercept of a cell without counts, which makes its fitted means vanish: on a scale like the log's, and on any.
_EMPTY_CELL, _FAR_BELOW = -50.0, -1e15


def padded(matrix: np.ndarray, n_comps: int) -> np.ndarray:
    """With zeros for the components that died."""
    if matrix.shape[-1] == n_comps:
        return np.ascontiguousarray(matrix)
    return np.pad(matrix, [(0, 0)] * (matrix.ndim - 1) + [(0, n_comps - matrix.shape[-1])])


def to_output(
    inputs: Inputs, fit: Fit, result: Result, n_comps: int, params: dict[str, Any], extra: dict[str, Any]
) -> Output:
    state, layout, record = result.state, result.state.layout, inputs.record

    def by_gene(values: np.ndarray) -> np.ndarray:
        whole = np.zeros((len(inputs.varying), *values.shape[1:]), values.dtype)
        whole[inputs.varying] = values
        return whole

    cell_coefficients, typical = state.cells[:, layout.z].copy(), _typical_cell(inputs, state)
    likelihood = inputs.problem.likelihood
    if layout.cell_intercept and likelihood.family.support in {"counts", "proportions"}:
        cell_coefficients[inputs.summary.empty_cells, 0] = _EMPTY_CELL if likelihood.link.unitless else _FAR_BELOW
    cell_coefficients[inputs.summary.unseen_cells] = typical[layout.z]
    genes = {
        "coefficients": state.genes[:, layout.x],
        "var_design": inputs.gene_covariates,
        "dispersion": state.dispersion,
        "fisher_weight": state.curvature,
    }
    cells = {
        "cell_coefficients": cell_coefficients,
        "design": inputs.design.covariates,
        "deviance": 2 * fit.last.cell_losses,
    }
    if len(record["batch_key"]):
        genes["batch_effects"] = state.batch_effects.T
        cells["batch"] = inputs.design.batch
    trend = DevianceTrend.fit(fit.last, inputs.problem.mass > 0)
    cells["misfit"] = trend.misfit(fit.last) * (inputs.problem.mass > 0)
    scores = padded(state.scores, n_comps)
    if params["parametrization"] == "denoised":
        cells["scores"] = scores
    baseline = max(fit.last.baseline_loss, 1e-300)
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
            result.shares * min(fit.latent_gain / baseline, max(1 - fit.last.loss / baseline, 0)), n_comps
        ),
        "coefficient_names": text_array(["intercept"] * layout.gene_intercept + list(record["covariates"]["names"])),
        "cell_coefficient_names": text_array(
            ["intercept"] * layout.cell_intercept + list(record["var_covariates"]["names"])
        ),
        "design": record,
        "typical_cell": typical,
        "typical_offset": inputs.typical_offset,
        "projection": frame_record(result.frame),
        "marker_folds": usual_marker_folds(fit.sample, state) if layout.rank else None,
        "deviance_trend": {
            "slope": trend.slope,
            "intercept": trend.intercept,
            "deviation": trend.deviation,
            "losses": typical_losses(state.curvature).sum(),
            "information": state.curvature.sum(),
        },
    }
    # Counts have a check of their own, and their depth is free.
    if likelihood.family.support != "counts":
        info["data_scale"] = scale_record(inputs.summary)
    if len(record["batch_key"]) and result.alignment is not None:
        sizes = np.bincount(inputs.design.batch, inputs.problem.mass)
        info |= _alignment_record(result.alignment, result.embedded, record["batches"], sizes > 0)
    if layout.cell_intercept and likelihood.is_log_counts:
        # A cell's total needs all fitted genes, of which `varm` keeps only those that stay in the object.
        info["totals"] = {
            "genes": state.genes.astype(np.float32),
            "batch_effects": state.batch_effects.astype(np.float32),
            "typical": inputs.gene_means[inputs.varying].sum(),
        }
    return Output(
        "gmf",
        scores if result.embedded is None else padded(result.embedded.coordinates, n_comps),
        by_gene(padded(state.loadings, n_comps)),
        params | {"gene_intercept": layout.gene_intercept, "cell_intercept": layout.cell_intercept},
        info | extra,
        {name: values for name, values in (cells | inputs.exposure.by_cell).items() if values.size},
        {name: by_gene(values) for name, values in genes.items() if values.size} | {"mean": inputs.gene_means},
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


@dataclass(frozen=True)
class StoredGmf:
    """Arrays by gene and by cell follow the object's present `var` and `obs`."""

    fit: StoredFit

    @property
    def likelihood(self) -> Likelihood:
        return Likelihood(str(self.fit.params["family"]), str(self.fit.params["link"]), deep=True)

    @property
    def layout(self) -> Layout:
        info, params = self.fit.info, self.fit.params
        sizes = len(info["coefficient_names"]), int(info["effective_rank"]), len(info["cell_coefficient_names"])
        return Layout(*sizes, bool(params["gene_intercept"]), bool(params["cell_intercept"]))

    @cached_property
    def dispersion(self) -> np.ndarray:
        """0 marks a gene that was constant or not chosen."""
        return self.fit.by_gene("dispersion")

    @property
    def batch(self) -> np.ndarray:
        return self.fit.by_cell("batch") if self.fit.has("batch") else np.zeros(self.fit.adata.n_obs, np.int32)

    def state(self, genes: np.ndarray, cells: np.ndarray | slice | None = None) -> State:
        """The parameters of some genes and, if given, some cells, whose array is float64 here."""
        fit, layout = self.fit, self.layout

        def part(read: Any, name: str, index: Any, length: int) -> np.ndarray:
            return read(name)[index] if fit.has(name) else np.empty((length, 0))

        z = with_intercept(part(fit.by_gene, "var_design", genes, len(genes)), layout.cell_intercept)
        gene_side = np.hstack(
            [part(fit.by_gene, "coefficients", genes, len(genes)), fit.loadings[genes, : layout.rank], z]
        )
        effects = (
            fit.by_gene("batch_effects")[genes].T.copy() if fit.has("batch_effects") else np.zeros((1, len(genes)))
        )
        cell_side = np.empty((0, layout.width))
        if cells is not None:
            scores = fit.linear_scores[cells, : layout.rank]
            x = with_intercept(part(fit.by_cell, "design", cells, len(scores)), layout.gene_intercept)
            cell_side = np.hstack([x, scores, part(fit.by_cell, "cell_coefficients", cells, len(scores))])
        penalty, curvature = float(fit.info["penalty"]), fit.by_gene("fisher_weight")[genes]
        return State(
            layout, cell_side, gene_side, effects, self.dispersion[genes], penalty, np.ones(len(genes)), curvature
        )

    @property
    def frame(self) -> Frame:
        return read_frame(self.fit.info["projection"])
