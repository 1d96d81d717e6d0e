"""Every gene of an object, regressed on the components of its fit."""

from __future__ import annotations

from typing import Any

import numpy as np

from scfactor._adata.checks import is_unlogged
from scfactor._adata.data import Data
from scfactor._adata.design import read_design
from scfactor._adata.frames import Keys, as_names
from scfactor._adata.model import Model
from scfactor._adata.nmf.model import Usages
from scfactor._adata.query import fitted_layer, fitted_modality
from scfactor._adata.selection import layer_for
from scfactor._engine import Runtime
from scfactor._engine.resources import require_memory
from scfactor._models.gene_regression import regress_genes


def rank_genes(adata: Any, fit: Model, layer: Any, use_raw: bool | None, batch_key: Keys, runtime: Runtime) -> Model:
    """The two tables, and what was read for them. Each modality is regressed on its own, in the cells that have it."""
    values = np.asarray(fit.shares() if isinstance(fit, Usages) else fit.linear_scores, float)
    if not values.shape[1]:
        raise ValueError(f"The fit {fit.key!r} has no components to regress the genes on.")
    if batch_key is None:
        batch_key = [] if fit.is_projection else list(fit.design["batch_key"])
    require_memory(8.0 * values.shape[1] * (3 * adata.n_obs + 8 * adata.n_vars), "rank_genes", "Use fewer cells.")
    stored = {
        part: fitted_modality(adata, fit, part) for part in np.unique(fit.feature_modality[fit.feature_modality >= 0])
    }
    design = read_design(Data(adata, tuple(stored.values())), batch_key, absorbing=False)[0]
    zscores, expression = np.zeros((2, adata.n_vars, values.shape[1]), np.float32)
    units = []
    for part, modality in stored.items():
        modality = modality.in_layer(
            fitted_layer(modality, fit, part, layer_for(layer, modality, stored.values()), use_raw)
        )
        counts, present = is_unlogged(modality), fit.cells_with(part)
        source = modality.without_cells(~present).open(runtime)
        tables = regress_genes(source, design, values * present[:, None], shares=fit.has_usages, counts=counts)
        if tables.n_faults:
            raise ValueError(
                f"{modality.label} has {tables.n_faults:,} NaN or infinite values. Fill them, or name another `layer`."
            )
        zscores[modality.places], expression[modality.places] = tables.zscores, tables.expression
        units.append("counts per million" if counts else "as given")
    record = {"batch_key": as_names(batch_key) or None, "units": units if any(fit.modalities) else units[0]}
    return Model(zscore=zscores, expression=expression, rank_genes=record)
