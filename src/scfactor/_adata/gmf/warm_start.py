"""Start values from a stored fit."""

from dataclasses import replace

import numpy as np

from scfactor._adata.gmf.inputs import Inputs
from scfactor._adata.gmf.stored import StoredGmf
from scfactor._adata.stored import StoredFit
from scfactor._models.gmf.model.problem import State


def warm_start(inputs: Inputs, fit: StoredFit, rank: int) -> State | np.ndarray:
    """All its parameters if it is of the same model, and otherwise its scores."""
    if fit.method == "gmf" and "reference_key" not in fit.info and not fit.modalities and not inputs.problem.parts:
        stored, genes = StoredGmf(fit), inputs.selection.genes[inputs.varying]
        if _same_model(inputs, stored, genes) and (stored.layout.rank >= rank or fit.scores.shape[1] == rank):
            state = stored.state(genes, slice(None))
            state = replace(state, cells=state.cells.astype(np.float32))
            stored.frame.gauge.inverse().apply(inputs.problem, state)
            layout, null, left_out = state.layout, inputs.null, inputs.problem.mass == 0
            state.cells[:, layout.x], state.genes[:, layout.z] = (
                null.cells[:, null.layout.x],
                null.genes[:, null.layout.z],
            )
            state.cells[left_out, layout.cell_free] = 0
            return state.with_components(slice(0, rank))
    scores = fit.linear_scores
    return scores[:, scores.any(axis=0)].astype(float)


def _same_model(inputs: Inputs, stored: StoredGmf, genes: np.ndarray) -> bool:
    design, record = stored.fit.info["design"], inputs.record
    return (
        stored.likelihood.link_name == inputs.problem.likelihood.ranges[0][1].link_name
        and stored.layout._replace(rank=0) == inputs.null.layout
        and stored.fit.adata.n_obs == stored.fit.info["n_cells"]
        and stored.dispersion[genes].all()
        and np.count_nonzero(stored.dispersion) == len(genes)
        and np.array_equal(stored.batch, inputs.design.batch)
        and all(list(design[name]["names"]) == list(record[name]["names"]) for name in ("covariates", "var_covariates"))
    )
