"""The measures by which a fit's genes are ranked."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from scfactor._adata.design import Keys, as_names, read_design
from scfactor._adata.gmf.stored import StoredGmf, modality_codes
from scfactor._adata.nmf.shares import has_usages, program_sizes, shares
from scfactor._adata.scales import LARGEST_LOG
from scfactor._adata.selection import Selection, layer_of, select_query
from scfactor._adata.store import Writes
from scfactor._adata.stored import StoredFit
from scfactor._engine import BlockSource, LocalSource, Runtime
from scfactor._engine.joined import PlacedReader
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
    sizes = program_sizes(fit) if fit.method == "nmf" else programs.sum(axis=0)
    parts = programs / np.where(sizes > 0, sizes, 1)
    return np.sqrt(parts) * (parts / np.where(parts.any(axis=1), parts.sum(axis=1), 1)[:, None]) ** 3


def rank_genes(fit: StoredFit, layer: Any, use_raw: bool | None, use: Any, batch_key: Keys, runtime: Runtime) -> Writes:
    """The two tables, and what was read for them. Each modality is regressed on its own, in the cells that have it."""
    adata, values = fit.adata, np.asarray(fit.linear_scores, float)
    if not values.shape[1]:
        raise ValueError(f"The fit {fit.key!r} has no components to regress the genes on.")
    if batch_key is None:
        batch_key = list(fit.info["design"]["batch_key"]) if "design" in fit.info else []
    require_memory(8.0 * values.shape[1] * (3 * adata.n_obs + 8 * adata.n_vars), "rank_genes", "Use fewer cells.")
    values = shares(values, program_sizes(fit)) if has_usages(fit) else values
    design = read_design(Selection(adata, None, np.arange(adata.n_vars)), batch_key, absorbing=False)[0]
    zscores, expression = np.zeros((2, adata.n_vars, values.shape[1]), np.float32)
    units = []
    for selection, source, genes, present in _matrices(fit, layer, use_raw, use, runtime):
        top = selection.first_rows().data
        logged = np.mean(top != np.floor(top)) > 0.5 and top.max() <= LARGEST_LOG if len(top) else False
        counts = not logged and not (top < 0).any()
        tables = regress_genes(source, design, values * present[:, None], shares=has_usages(fit), counts=counts)
        if tables.n_faults:
            raise ValueError(
                f"{selection.name} has {tables.n_faults:,} NaN or infinite values. Fill them, or name another `layer`."
            )
        zscores[genes], expression[genes] = tables.zscores, tables.expression
        units.append("counts per million" if counts else "as given")
    record = {"batch_key": as_names(batch_key) or None, "units": units if fit.modalities else units[0]}
    varm = {f"{fit.key}_zscore": zscores, f"{fit.key}_expression": expression}
    return {"varm": varm, "uns": {"rank_genes": record}}


def _matrices(
    fit: StoredFit, layer: Any, use_raw: bool | None, use: Any, runtime: Runtime
) -> Iterator[tuple[Selection, BlockSource, np.ndarray, np.ndarray]]:
    """With the positions of their genes, and the cells that have them."""
    if not fit.modalities:
        selection = select_query(fit.adata, layer, use_raw, use, fit.params)
        yield selection, selection.open(runtime), selection.genes, np.ones(fit.adata.n_obs, bool)
    for index in range(len(fit.modalities)):
        stored, genes = StoredGmf(fit, index), np.flatnonzero(modality_codes(fit) == index)
        selection, rows, order = stored.located(genes, stored.data_layer(layer_of(fit.adata, layer, use), use_raw))
        reader = PlacedReader(selection.reader(), np.where(stored.present, rows, -1), len(genes))
        yield selection, LocalSource(reader, len(rows), len(genes), runtime), genes[order], stored.present
