"""The novelty of new cells under sparse PCA, EBCD and NMF, which comes from their residuals alone."""

from typing import Any

import numpy as np

from scfactor._adata.query import Query
from scfactor._adata.stored import StoredFit
from scfactor._engine import BlockSource
from scfactor._engine.summary import Summary
from scfactor._models.design import Design
from scfactor._models.novelty import LinearModel, percentiles

# A new batch is centred on its own cells as far as it has more than this many.
_PRIOR_CELLS = 20
_LEEWAY = 1.5


def misfit_record(model: LinearModel, source: BlockSource, batch: np.ndarray, active: np.ndarray) -> dict[str, Any]:
    """For `uns[key]["misfits"]`."""
    found = model.calibration(source, batch, active)
    return {"by_cell": found.by_cell, "slope": found.slope, "shared": found.shared}


def linear_novelty(
    query: Query, fit: StoredFit, model: LinearModel, source: BlockSource, design: Design, summary: Summary
) -> dict[str, np.ndarray]:
    """The column for `obs`, if the fit holds its own cells' misfits. `model` has centres for the known batches."""
    n_known = len(model.centres)
    typical = model.centres.mean(axis=0) if n_known else np.zeros(source.n_cols)
    prior = _PRIOR_CELLS if n_known else 1e-9
    new = (summary.batch_sums[n_known:] + prior * typical) / (design.batch_sizes[n_known:, None] + prior)
    misfit = model._replace(centres=np.vstack([model.centres, new])).misfit(source, design.batch)
    usual = fit.info.get("misfits")
    # NMF has no centres, so its own cells share some of their residuals.
    if usual is not None or fit.method != "nmf":
        query.warn_if_shifted(misfit.shared - _LEEWAY * float(usual["shared"] if usual else 0), fit)
    if usual is None:
        return {}
    found = percentiles(misfit.by_cell - usual["slope"] * misfit.detection, np.asarray(usual["by_cell"]))
    return {"novelty": np.where(summary.empty_cells, 1.0, found)}
