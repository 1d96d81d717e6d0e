"""A stored fit, extended for one call by genes that it did not choose."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from scfactor._adata.gmf.inputs import check_support
from scfactor._adata.gmf.stored import StoredGmf, modality_codes
from scfactor._adata.selection import layer_names
from scfactor._adata.stored import StoredFit
from scfactor._engine import LocalSource, Runtime
from scfactor._engine.joined import PlacedReader
from scfactor._engine.summary import summarize
from scfactor._messages import listing
from scfactor._models.gmf.added_genes import fit_added_genes
from scfactor._models.gmf.model.modalities import rescaled
from scfactor._models.gmf.model.problem import Problem
from scfactor._models.gmf.result import free_intercepts_of_batch


@dataclass(frozen=True)
class _Extended(StoredFit):
    added: np.ndarray = field(default_factory=lambda: np.empty(0, int))
    values: dict[str, np.ndarray] = field(default_factory=dict)

    @property
    def loadings(self) -> np.ndarray:
        return self._with("loadings", super().loadings)

    def by_gene(self, name: str) -> np.ndarray:
        return self._with(name, super().by_gene(name))

    def _with(self, name: str, stored: np.ndarray) -> np.ndarray:
        if name in self.values:
            stored = stored.copy()
            stored[self.added] = self.values[name]
        return stored


def with_genes(stored: StoredGmf, genes: np.ndarray) -> StoredGmf:
    """Those of `genes`, all of its modality, that were not fitted are read and regressed on the stored scores."""
    fit, layout = stored.fit, stored.layout
    if not len(added := np.unique(genes[~fit.by_gene("mask")[genes]])):
        return stored
    selection, rows, order = stored.located(added, stored.data_layer(None, None))
    by_entry = any(stored.setting(role) in layer_names(selection.adata) for role in ("offset", "weights"))
    if by_entry or fit.has("var_design") or not fit.adata.n_obs:
        raise ValueError(
            f"These genes were outside the fit's mask: {listing(fit.adata.var_names[added])}. They cannot be added "
            "to a fit with `var_covariates`, or with a layer of offsets or weights."
        )
    added, scale = added[order], float(stored.setting("scale") or 1)
    own = fit.genes[(stored.dispersion[fit.genes] > 0) & (modality_codes(fit)[fit.genes] == stored.modality)]
    fitted, gauge = rescaled(stored.state(own, slice(None)), np.full(len(own), 1 / scale)), stored.frame.gauge
    n_batches, batch = len(fitted.batch_effects), stored.batch.astype(np.int32)
    gauge = gauge._replace(shift=np.pad(gauge.shift, ((0, n_batches - len(gauge.shift)), (0, 0))))
    back, z = gauge.inverse(), fitted.genes[0, layout.z]
    fitted.cells = ((fitted.cells - back.shift[batch]) @ back.forward).astype(np.float32)
    taking_part = stored.present & (fit.by_cell("deviance") > 0)
    by_cell: dict[str, np.ndarray] = {
        "id": np.arange(len(batch)),
        "batch": batch,
        "importance": np.ones(len(batch), np.float32),
    }
    by_cell["weight"] = (taking_part * (fit.by_cell("weights") if fit.has("weights") else 1)).astype(np.float32)
    by_cell["offset"] = fit.by_cell("offset") if fit.has("offset") else np.zeros(len(batch), np.float32)
    with Runtime() as runtime:
        block = PlacedReader(selection.reader(), rows, len(added), 1 / scale)
        source = LocalSource(block, len(rows), len(added), runtime)
        summary = summarize(source, batch, n_batches, by_cell["weight"])
        check_support(selection, summary, stored.likelihood)
        problem = Problem(source, by_cell, stored.likelihood, n_batches, weighted=True)
        state = fit_added_genes(problem, summary, fitted, z, automatic=isinstance(fit.params["penalty"], str))
    state.genes, state.batch_effects = gauge.on_genes(state.genes, state.batch_effects, layout)
    free_intercepts_of_batch(problem, state, np.bincount(batch, problem.mass, n_batches))
    state, n_known = rescaled(state, np.full(len(added), scale)), len(fit.info["design"]["batches"])
    values = {
        "loadings": np.pad(state.loadings, ((0, 0), (0, fit.loadings.shape[1] - layout.rank))),
        "coefficients": state.genes[:, layout.x],
        "batch_effects": state.batch_effects[:n_known].T,
        "new_batch_effects": state.batch_effects[n_known:].T,
        "dispersion": state.dispersion * ~summary.constant_genes,
        "mean": scale * summary.gene_sums / np.maximum(summary.n_cells - summary.gene_missing, 1),
        "modality": np.full(len(added), stored.modality),
        "zero_inflation": np.zeros(len(added)) if state.inflation is None else state.inflation,
    }
    return replace(stored, fit=_Extended(fit.adata, fit.key, fit.info, added, values))
