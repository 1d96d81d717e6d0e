"""From the keywords of `tl.gmf` to a problem."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from scfactor._adata.checks import count_absent, nothing_varies, require_counts, require_finite, warn_degenerate
from scfactor._adata.design import as_names, finite_numbers, read_covariates, read_design
from scfactor._adata.frames import column, in_order
from scfactor._adata.gmf.options import Options, PerCell
from scfactor._adata.selection import Selection, layer_names
from scfactor._engine import Runtime
from scfactor._engine.summary import Summary, summarize
from scfactor._messages import check_flag, unknown
from scfactor._models.design import Design
from scfactor._models.gmf.fitting.start import design_only
from scfactor._models.gmf.model.likelihood import DEEP_COUNT, Likelihood
from scfactor._models.gmf.model.problem import Layout, Problem, State
from scfactor._models.gmf.model.standardize import Standardization


@dataclass(frozen=True)
class Exposure:
    """The offset and the weights: by cell, or the names of their layers."""

    by_cell: dict[str, np.ndarray]
    layers: dict[str, str]

    @classmethod
    def read(cls, selection: Selection, **given: PerCell) -> Exposure:
        adata, by_cell, layers = selection.adata, {}, {}
        for role, value in given.items():
            if isinstance(value, str):
                in_obs, in_layers = value in adata.obs.columns, value in layer_names(adata)
                if in_obs and in_layers:
                    raise ValueError(f"{role}={value!r} is both a column of obs and a layer. Rename one.")
                if not in_obs and not in_layers:
                    raise KeyError(
                        unknown(f"column of obs or layer for {role}:", value, [*adata.obs.columns, *layer_names(adata)])
                    )
                if in_layers:
                    layers[role] = value
                    continue
                value = column(adata, "obs", value)
            if value is not None:
                if np.shape(value) != (adata.n_obs,):
                    raise ValueError(
                        f"{role} must name a column of obs or a layer, "
                        f"or have one value for each of the {adata.n_obs} cells."
                    )
                by_cell[role] = finite_numbers(in_order(value, adata.obs_names), role).astype(np.float32)
        if n_negative := int(np.sum(by_cell.get("weights", np.zeros(0)) < 0)):
            raise ValueError(f"weights has {n_negative:,} negative values.")
        return cls(by_cell, layers)

    def checked_layer(self, selection: Selection, role: str, runtime: Runtime) -> Summary | None:
        if role not in self.layers:
            return None
        own = replace(selection, layer=self.layers[role])
        summary = summarize(own.open(runtime))
        if n_bad := summary.n_missing + summary.n_infinite + (role == "weights") * summary.n_negative:
            raise ValueError(
                f"{role}: {own.name} has {n_bad:,} values that are missing, infinite or, as weights, negative."
            )
        return summary


def summarize_observed(
    selection: Selection, runtime: Runtime, likelihood: Likelihood, design: Design, exposure: Exposure
) -> Summary:
    """Check the data, and sum up the entries that count: one of zero weight is as good as missing."""
    source = selection.open(runtime)
    summary = summarize(source, design.batch, design.n_batches)
    check_support(selection, summary, likelihood)
    weight = exposure.by_cell.get("weights", np.ones(source.n_rows, np.float32))
    by_entry = exposure.checked_layer(selection, "weights", runtime)
    if weight.all() and (by_entry is None or by_entry.gene_min.all()):
        return summary
    return summarize(selection.open(runtime, exposure.layers), design.batch, design.n_batches, weight)


def check_support(selection: Selection, summary: Summary, likelihood: Likelihood) -> None:
    require_finite(selection, summary, allow_missing=True)
    who, support = f"family={likelihood.family_name!r}", likelihood.family.support
    low, high = summary.gene_min.min(), summary.gene_max.max()
    if support == "counts":
        require_counts(selection, summary, who)
    elif support == "positive" and low <= 0:
        raise ValueError(
            f"{who} needs positive values, but the smallest in {selection.name} is {low:g}. "
            "Mark zeros as NaN, or use a count family."
        )
    elif support == "proportions" and (low < 0 or high > 1):
        raise ValueError(
            f"{who} needs proportions between 0 and 1, but {selection.name} runs from {low:g} to {high:g}. "
            "Divide the successes by the trials, and pass the trials as `weights`."
        )
    if max(high, -low) > 1e15:
        raise ValueError(
            f"{selection.name} has values up to {max(high, -low):g}, too large to fit in float32. Rescale them."
        )


def make_problem(
    selection: Selection,
    runtime: Runtime,
    summary: Summary,
    likelihood: Likelihood,
    design: Design,
    exposure: Exposure,
    cell_intercept: bool,
) -> tuple[Problem, int]:
    """The problem, and how many cells it leaves out: those with no data, and those whose intercept would be −∞."""
    n_cells = summary.n_cells
    weight = exposure.by_cell.get("weights", np.ones(n_cells, np.float32))
    empty = summary.empty_cells & (cell_intercept and likelihood.family.support in {"counts", "proportions"})
    empty |= summary.unseen_cells
    rows = {
        "id": np.arange(n_cells),
        "batch": design.batch,
        "weight": weight * ~empty,
        "offset": exposure.by_cell.get("offset", np.zeros(n_cells, np.float32)),
        "importance": np.ones(n_cells, np.float32),
    }
    weighted = bool(summary.n_missing or "weights" in exposure.layers or np.any(weight != 1))
    source = selection.open(runtime, exposure.layers)
    likelihood = replace(likelihood, deep=likelihood.is_log_counts and bool(summary.gene_max.max() > DEEP_COUNT))
    problem = Problem(
        source,
        rows,
        likelihood,
        design.n_batches,
        weighted,
        "offset" in exposure.layers,
        has_weight_layer="weights" in exposure.layers,
    )
    return problem, int(np.sum(empty & (weight > 0)))


@dataclass(frozen=True)
class Inputs:
    selection: Selection
    """All chosen genes."""
    varying: np.ndarray
    """Those of them that are fitted."""
    gene_means: np.ndarray
    problem: Problem
    summary: Summary
    null: State
    design: Design
    gene_covariates: np.ndarray
    exposure: Exposure
    typical_offset: float
    scaling: Standardization
    record: dict[str, Any]
    depths: np.ndarray
    modalities: dict[str, np.ndarray] | None = None
    """Of a joint fit: its record, with a value for each modality; and for each chosen gene, which that is."""
    modality_codes: np.ndarray | None = None

    @property
    def largest_rank(self) -> int:
        """Beyond what the design leaves free, components would only be zero."""
        problem, layout = self.problem, self.null.layout
        n_batches = np.count_nonzero(np.bincount(self.design.batch, problem.mass))
        n_free_cells = problem.n_active - layout.n_cell_terms - int(n_batches - 1)
        return max(min(problem.n_genes - layout.n_gene_terms, n_free_cells), 0)


def median_depth(problem: Problem, summary: Summary) -> float:
    """0 for anything but counts under the log link."""
    return float(np.median(summary.cell_sums[problem.mass > 0])) if problem.likelihood.is_log_counts else 0.0


def read_inputs(selection: Selection, runtime: Runtime, options: Options) -> Inputs:
    adata, likelihood = selection.adata, options.likelihood
    # Batch effects span an intercept anyway.
    gene_intercept = check_flag("gene_intercept", options.gene_intercept) or bool(as_names(options.batch_key))
    cell_intercept = check_flag("cell_intercept", options.cell_intercept)
    design, record = read_design(selection, options.batch_key, options.covariates, intercept=gene_intercept)
    exposure = Exposure.read(selection, offset=options.offset, weights=options.weights)
    summary = summarize_observed(selection, runtime, likelihood, design, exposure)
    if summary.unseen_cells.all():
        raise ValueError(f"There is nothing to fit: every entry of {selection.name} is NaN or has zero weight.")
    varying = ~summary.constant_genes
    if not varying.any():
        raise nothing_varies(selection)
    gene_means = summary.gene_sums / np.maximum(adata.n_obs - summary.gene_missing, 1)
    fitted = selection.narrowed(varying)
    summary = (
        summarize_observed(fitted, runtime, likelihood, design, exposure)
        if (summary.gene_nonzero + summary.gene_missing)[~varying].any()
        else summary.for_genes(varying)
    )
    problem, n_empty = make_problem(fitted, runtime, summary, likelihood, design, exposure, cell_intercept)
    n_absent = count_absent(summary) if likelihood.family.support in {"counts", "proportions"} else 0
    warn_degenerate(int(np.sum(~varying)), n_empty, n_absent)
    groups = np.zeros(len(fitted.genes), np.int32) if cell_intercept else None
    gene_covariates, encoding = read_covariates(adata, options.var_covariates, groups, "var", fitted.genes)
    layout = Layout(
        gene_intercept + design.covariates.shape[1],
        0,
        cell_intercept + gene_covariates.shape[1],
        gene_intercept,
        cell_intercept,
    )
    scaling = Standardization.of(design, gene_covariates, layout)
    offsets = exposure.checked_layer(fitted, "offset", runtime)
    null = design_only(problem, summary, layout, scaling.x(design, layout), scaling.z(gene_covariates, layout), offsets)
    record |= {"var_covariates": encoding.to_uns()}
    typical_offset = float(
        problem.rows["offset"].mean() if offsets is None else offsets.cell_sums.mean() / problem.n_genes
    )
    return Inputs(
        selection,
        varying,
        gene_means,
        problem,
        summary,
        null,
        design,
        gene_covariates,
        exposure,
        typical_offset,
        scaling,
        record,
        np.array([median_depth(problem, summary)]),
    )
