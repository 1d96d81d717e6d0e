"""The measures by which a fit's genes are ranked."""

from __future__ import annotations

from typing import Any

import numpy as np

from scfactor._adata.design import Keys, as_names, read_design
from scfactor._adata.nmf.shares import has_usages, program_sizes, shares
from scfactor._adata.scales import LARGEST_LOG
from scfactor._adata.selection import Selection
from scfactor._adata.store import Writes, spread
from scfactor._adata.stored import StoredFit
from scfactor._engine import Runtime
from scfactor._engine.resources import require_memory
from scfactor._messages import check_option
from scfactor._models.gene_regression import regress_genes

MEASURES = {
    "specificity": "Specificity",
    "loading": "Loading",
    "weighted": "Weighted loading",
    "zscore": "Z-score",
    "expression": "Expression",
}
# A gene with about this many counts in a cell is measured well enough for its fold change to count in full.
_WELL_MEASURED = 0.5


def default_measure(fit: StoredFit) -> str:
    return "specificity" if has_usages(fit) or fit.has("fisher_weight") else "loading"


def measure(fit: StoredFit, by: str | None) -> np.ndarray:
    """Genes of `adata` × components."""
    by = check_option("by", default_measure(fit) if by is None else by, MEASURES)
    if by in {"zscore", "expression"}:
        if not fit.has(by):
            raise KeyError(f"by={by!r} needs `sf.tl.rank_genes(adata, {fit.key!r})` first.")
        return fit.by_gene(by)
    if by == "specificity" and has_usages(fit):
        return _program_specificity(fit)
    if by == "loading" or not fit.has("fisher_weight"):
        return fit.loadings
    weights = fit.by_gene("fisher_weight")
    if by == "specificity":
        weights = np.where(_has_fold_changes(fit), weights / (weights + _WELL_MEASURED), weights)
    return fit.loadings * np.sqrt(weights)[:, None]


def _has_fold_changes(fit: StoredFit) -> Any:
    links = fit.info["modalities"]["link"] if "modalities" in fit.info else [fit.params["link"]]
    return np.isin(links, ["log", "logit"])[fit.by_gene("modality") if fit.has("modality") else 0]


def _program_specificity(fit: StoredFit) -> np.ndarray:
    """The root of the gene's part of the program, times the cube of the program's part of the gene."""
    programs = fit.loadings * (fit.by_gene("scale")[:, None] if fit.has("scale") else 1.0)
    parts = programs / np.where(programs.any(axis=0), programs.sum(axis=0), 1)
    return np.sqrt(parts) * (parts / np.where(parts.any(axis=1), parts.sum(axis=1), 1)[:, None]) ** 3


def rank_genes(selection: Selection, fit: StoredFit, batch_key: Keys, runtime: Runtime) -> Writes:
    """The two tables, and the fit's record with them among its fields."""
    adata, values = selection.adata, np.asarray(fit.linear_scores, float)
    if not values.shape[1]:
        raise ValueError(f"The fit {fit.key!r} has no components to regress the genes on.")
    if batch_key is None:
        batch_key = list(fit.info["design"]["batch_key"]) if "design" in fit.info else []
    design = read_design(selection, batch_key, absorbing=False)[0]
    require_memory(8.0 * values.shape[1] * (3 * adata.n_obs + 8 * adata.n_vars), "rank_genes", "Use fewer cells.")
    values = shares(values, program_sizes(fit)) if has_usages(fit) else values
    top = selection.first_rows().data
    logged = np.mean(top != np.floor(top)) > 0.5 and top.max() <= LARGEST_LOG if len(top) else False
    counts = not logged and not (top < 0).any()
    tables = regress_genes(selection.open(runtime), design, values, shares=has_usages(fit), counts=counts)
    if tables.n_faults:
        raise ValueError(
            f"{selection.name} has {tables.n_faults:,} NaN or infinite values. Fill them, or name another `layer`."
        )
    varm = {
        f"{fit.key}_{name}": spread(table.astype(np.float32), selection.genes, adata.n_vars)
        for name, table in (("zscore", tables.zscores), ("expression", tables.expression))
    }
    units = "counts per million" if counts else "as given"
    settings = selection.params | {"batch_key": as_names(batch_key) or None, "units": units}
    return {"varm": varm, "uns": {"rank_genes": {name: settings[name] for name in settings.keys() - {"random_state"}}}}
