"""New cells, with any of its modalities, under a stored joint fit."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from scfactor._adata.assays import Assay, assays_of, check_modality_names, for_modality
from scfactor._adata.checks import warn_degenerate
from scfactor._adata.design import Keys, design_of_query, text_array
from scfactor._adata.frames import has_column, is_mudata
from scfactor._adata.genes import GeneSymbols, Names, count_matches, match_genes
from scfactor._adata.gmf.inputs import Exposure
from scfactor._adata.gmf.joint import intercept_columns
from scfactor._adata.gmf.projection import NewCells, scored
from scfactor._adata.gmf.readings import Reading, joint_problem
from scfactor._adata.gmf.stored import StoredGmf
from scfactor._adata.query import Query, padded_genes, warn_if_padded
from scfactor._adata.selection import Selection, layer_names
from scfactor._adata.store import Output
from scfactor._adata.stored import StoredFit
from scfactor._engine import Runtime
from scfactor._engine.summary import summarize
from scfactor._messages import listing, warn

_LEAST_SHARE = 0.1


def project_joint(
    data: Any,
    fit: StoredFit,
    runtime: Runtime,
    *,
    batch_key: Keys | bool = None,
    gene_symbols: GeneSymbols = None,
    zero_genes: str = "zero",
    layer: Any = None,
    use_raw: bool | None = None,
    joins_fit: bool = False,
) -> tuple[Query, Output]:
    record, dispersion = fit.info["modalities"], StoredGmf(fit).dispersion
    check_modality_names([*fit.modalities, *getattr(data, "mod", ())], layer=layer)
    wanted = [np.flatnonzero(fit.in_modality(name) & (dispersion > 0)) for name in fit.modalities]
    design, info = design_of_query(Selection(data, None, np.concatenate(wanted)), fit.info["design"], batch_key)
    indices, readings, summaries, genes = [], [], [], []
    for index, assay in _paired(data, fit, wanted, gene_symbols).items():
        stored, name = StoredGmf(fit, index), fit.modalities[index]
        own = for_modality(layer, name, for_modality(layer, assay.name, None))
        raw = (
            bool(fit.params.get("use_raw")) and own is None and assay.adata.raw is not None
            if use_raw is None
            else use_raw
        )
        if own is None and not raw and stored.setting("layer") in layer_names(assay.adata):
            own = stored.setting("layer")
        selection = assay.selected(np.ones(assay.adata.n_vars, bool), layer=own, use_raw=raw)
        match = match_genes(selection, Names.of(fit.adata, wanted[index]), gene_symbols, owner=f"the fit's {name!r}")
        found = wanted[index][match.wanted]
        summary = summarize(match.selection.open(runtime))
        if summary.empty_cells.all():
            continue
        if zero_genes == "missing":
            match = match.narrowed(~padded_genes(summary, fit.by_gene("mean")[found]))
        elif zero_genes == "warn":
            warn_if_padded(match.selection, summary, fit.by_gene("mean")[found])
        exposure = Exposure.read(match.selection, weights=stored.setting("weights"))
        intercept, scale = bool(record["cell_intercept"][index]), float(record["scale"][index])
        reading, summary = Reading.first(
            assay, match.selection, stored.likelihood, intercept, exposure, design, runtime
        )
        reading = replace(reading, scale=scale)
        indices.append(index)
        readings.append(reading)
        summaries.append(summary if scale == 1 else reading.summary())
        genes.append(wanted[index][match.wanted])
    if not readings:
        raise ValueError(f"The query has no values in any modality of the fit: {listing(fit.modalities)}.")
    columns = intercept_columns(np.asarray(record["cell_intercept"], bool))
    problem, summary = joint_problem(
        readings, summaries, np.asarray(record["weights"])[indices], [columns[at] for at in indices]
    )
    warn_degenerate(0, problem.n_cells - problem.n_active)
    totals, present = (
        np.column_stack([own.cell_sums for own in summaries]),
        np.zeros((problem.n_cells, len(wanted)), bool),
    )
    present[:, indices] = problem.rows["shares"] > 0
    info["query_modalities"] = text_array(record["names"])[indices]
    query = Query(Selection(data, None, np.concatenate(genes)), np.concatenate(genes), batch_key, zero_genes, joins_fit)
    scales = problem.spread([reading.scale for reading in readings])
    return query, scored(query, fit, NewCells(problem, summary, totals, design, info, {"modalities": present}, scales))


def _paired(data: Any, fit: StoredFit, wanted: list[np.ndarray], gene_symbols: GeneSymbols) -> dict[int, Assay]:
    """The query's modalities by their position in the fit: by name, or else by the features that they share."""
    keys = [] if is_mudata(data) else [fit.params.get("modality_key"), "feature_types"]
    assays = assays_of(data, next((key for key in keys if key and has_column(data, "var", key)), None))
    paired = {fit.modalities.index(assay.name): assay for assay in assays if assay.name in fit.modalities}
    others = [assay for assay in assays if assay.name not in fit.modalities]
    counts = {
        (place, index): count_matches(Names.of(assay.adata, assay.features), Names.of(fit.adata, genes), gene_symbols)
        for place, assay in enumerate(others)
        for index, genes in enumerate(wanted)
    }
    taken: set[int] = set()
    for place, index in sorted(counts, key=lambda pair: -counts[pair]):
        if (
            index not in paired
            and place not in taken
            and counts[place, index] >= max(_LEAST_SHARE * len(wanted[index]), 1)
        ):
            paired[index] = others[place]
            taken.add(place)
    if not paired:
        raise ValueError(
            f"The query shares too few features with any modality of the fit: {listing(fit.modalities)}. "
            "If a column of var holds the right names, pass it as `gene_symbols`."
        )
    hidden = [
        name
        for index, name in enumerate(fit.modalities)
        if index not in paired and counts.get((0, index)) == len(wanted[index])
    ]
    if hidden and len(assays) == 1:
        warn(
            f"The query is read as {fit.modalities[next(iter(paired))]!r} alone, but has the features of "
            f"{listing(hidden)} too. To use those, name each feature's modality in var['feature_types']."
        )
    return dict(sorted(paired.items()))
