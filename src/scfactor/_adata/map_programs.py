"""The usages of given programs in the cells of an AnnData object."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from scfactor._adata.checks import require_finite, require_non_negative
from scfactor._adata.design import read_design, text_array
from scfactor._adata.frames import column
from scfactor._adata.genes import GeneMatch, GeneSymbols, Names, match_genes
from scfactor._adata.nmf.shares import relative_sizes, shares
from scfactor._adata.program_units import Origin, follows_abundance, sums_to_a_million, telling_genes
from scfactor._adata.programs import gene_names, table_of, table_values
from scfactor._adata.query import abundances, padded_genes, warn_if_padded, warn_if_rescaled
from scfactor._adata.selection import Selection
from scfactor._adata.store import Output
from scfactor._adata.stored import StoredFit
from scfactor._engine import Runtime
from scfactor._engine.summary import Summary, summarize
from scfactor._messages import ConvergenceWarning, listing, warn
from scfactor._models.nmf.losses import POISSON, SQUARED
from scfactor._models.nmf.problem import gene_scales


@dataclass(frozen=True)
class Request:
    """The keywords of `tl.map_programs`."""

    gene_symbols: GeneSymbols
    zero_genes: str
    scale_genes: Any
    units: str | None
    normalize: bool
    method: str
    tol: float
    max_iter: int


@dataclass(frozen=True)
class _Programs:
    """Programs × genes, with what is known of them. The arrays by gene follow the columns."""

    table: pd.DataFrame
    names: Names
    origin: Origin | None
    scales: np.ndarray | None
    abundance: np.ndarray
    sizes: np.ndarray
    """A table is taken to be scaled so that its usages compare, as those of cNMF and starCAT are."""

    @classmethod
    def of_fit(cls, fit: StoredFit) -> _Programs:
        scales = fit.by_gene("scale")[fit.genes] if fit.has("scale") else None
        names, abundance = Names.of(fit.adata, fit.genes), abundances(fit)[fit.genes]
        return cls(table_of(fit), names, Origin.of(fit), scales, abundance, relative_sizes(fit))

    @classmethod
    def of_table(cls, given: pd.DataFrame, query: Selection, request: Request) -> _Programs:
        symbols = request.gene_symbols
        table = _checked(given, gene_names(query.adata, symbols[0] if isinstance(symbols, tuple | list) else symbols))
        known = given.attrs.get("scales", {})
        scales = np.array([known[name] for name in table]) if all(name in known for name in table) else None
        abundance = table.to_numpy().sum(axis=0) * (1 if scales is None else scales)
        return cls(table, Names(table.columns), Origin.of_table(given), scales, abundance, np.ones(len(table)))


def map_programs(
    query: Selection, given: pd.DataFrame | StoredFit, request: Request, runtime: Runtime
) -> tuple[Selection, Output]:
    """The matched genes of the query, and the result for them."""
    programs = _Programs.of_fit(given) if isinstance(given, StoredFit) else _Programs.of_table(given, query, request)
    table, whole = programs.table, programs.table.to_numpy(np.float64)
    match = match_genes(query, programs.names, request.gene_symbols, owner="the programs")
    summary = summarize(match.selection.open(runtime))
    require_finite(match.selection, summary)
    require_non_negative(match.selection, summary, "map_programs")
    keep = np.ones(len(match.wanted), bool)
    if request.zero_genes == "missing":
        keep = ~padded_genes(summary, programs.abundance[match.wanted])
    elif request.zero_genes == "warn":
        warn_if_padded(match.selection, summary, programs.abundance[match.wanted])
    if isinstance(given, StoredFit):
        warn_if_rescaled(match.selection, summary, given.info)
    elif programs.origin is not None and programs.origin.data != "values":
        warn_if_rescaled(match.selection, summary, {"data_scale": {"kind": programs.origin.data}})
    coverage = whole[:, match.wanted[keep]].sum(axis=1) / np.where(whole.any(axis=1), whole.sum(axis=1), 1)
    if in_counts := _is_in_counts(programs, request, match, summary):
        keep &= telling_genes(whole[:, match.wanted] * (keep & ~summary.constant_genes))
    if not keep.all():
        match = match.narrowed(keep)
        summary = summarize(match.selection.open(runtime))
    selection, matched = match.selection, np.ascontiguousarray(whole[:, match.wanted])
    of_poisson_fit = programs.origin is not None and programs.origin.treatment == POISSON.name
    loss = POISSON if of_poisson_fit and request.scale_genes is None else SQUARED
    scales = _given_scales(request.scale_genes, programs, match)
    n_unscaled = int(summary.constant_genes.sum()) if scales is None else 0
    _warn_about(n_unscaled, int(summary.empty_cells.sum()), table.index[whole.any(axis=1) & ~matched.any(axis=1)])
    scales = gene_scales(summary) if scales is None else scales
    if in_counts or of_poisson_fit:
        matched = matched / scales
    source, (method, tol, max_iter) = selection.open(runtime), (request.method, request.tol, request.max_iter)
    mapped = loss.map(source, matched, scales, method, tol, max_iter)
    if n_open := int(np.sum(mapped.n_iter > max_iter)):
        warn(f"map_programs stopped at max_iter={max_iter} in {n_open:,} cells. Raise max_iter.", ConvergenceWarning)

    usages, strengths = mapped.usages, loss.mapped_strengths(mapped, matched, summary.cell_sums.sum())
    info = {
        "converged": n_open == 0,
        "n_iter": min(int(mapped.n_iter.max()), max_iter),
        "objective": [mapped.residuals @ mapped.residuals],
        "variance_ratio": strengths,
        "effective_rank": int(np.sum(strengths > 0)),
        "design": read_design(query, None)[1],
        "component_names": text_array(table.index),
        "coverage": coverage,
        "sizes": np.ones(len(table)) if request.normalize else programs.sizes,
    }
    by_cell = {
        "residual": mapped.residuals,
        "relative_residual": mapped.residuals / np.where(mapped.lengths > 0, mapped.lengths, 1),
        "total": usages @ programs.sizes,
    }
    params = {"method": method, "tol": tol, "max_iter": max_iter, "normalize": request.normalize}
    params |= {"scale_genes": bool(np.any(scales != 1)), "gene_symbols": match.query_column}
    params |= {"loss": loss.name, "units": "counts" if in_counts else request.units}
    usages = shares(usages, programs.sizes) if request.normalize else usages
    return selection, Output("programs", usages, matched.T, params, info, by_cell, {"scale": scales})


def _is_in_counts(programs: _Programs, request: Request, match: GeneMatch, summary: Summary) -> bool:
    """Whether a table is in the units of the data, although the genes are to be scaled."""
    if request.scale_genes is False or (programs.origin is not None and request.units is None):
        return False
    if request.units is not None:
        return request.units == "counts"
    values = programs.table.to_numpy()
    if sums_to_a_million(values):
        return True
    if found := follows_abundance(values[:, match.wanted], summary):
        warn(
            "The programs rise with the abundance of their genes, as counts or TPM do, so they were scaled like the "
            "cells. Pass units='counts' to confirm that, or units='scaled' if their genes have unit variance."
        )
    return found


def _checked(table: pd.DataFrame, query_genes: np.ndarray) -> pd.DataFrame:
    """Programs × genes, whichever way round it came, and without the genes that lack a value."""
    table = pd.DataFrame(table_values(table), text_array(table.index), text_array(table.columns))
    known = {name.casefold() for name in query_genes}
    in_rows, in_columns = (sum(name.casefold() in known for name in axis) for axis in table.axes)
    table = table.T if in_rows > in_columns else table
    if n_negative := int(np.sum(table.to_numpy() < 0)):
        raise ValueError(
            f"The programs have {n_negative:,} negative values, as z-scores and signed loadings do, but usages need "
            "non-negative programs. From cNMF, use the `starcat_spectra` or `spectra.*.consensus` file, "
            "not `gene_spectra_score`."
        )
    if table.index.has_duplicates and max(in_rows, in_columns):
        raise ValueError(f"Program names must differ. Repeated: {listing(table.index[table.index.duplicated()])}.")
    gaps = table.isna().any(axis=0).to_numpy()
    if gaps.all():
        raise ValueError("Every gene has a missing value in some program. Fill them, with 0 if the gene takes no part.")
    if gaps.any():
        warn(f"{gaps.sum():,} genes have no value in some program and are left out: {listing(table.columns[gaps], 3)}.")
    return table.loc[:, ~gaps]


def _given_scales(given: Any, programs: _Programs, match: GeneMatch) -> np.ndarray | None:
    """The scale of each matched gene, or `None` where they are to be measured."""
    adata, genes, gene_symbols = match.selection.adata, match.selection.genes, match.query_column
    if given is None:
        if programs.scales is not None:
            return programs.scales[match.wanted]
        given = programs.origin is None or programs.origin.treatment == "scaled"
        if given and programs.origin is not None:
            warn(
                "The file of gene scales that was written beside these programs is missing, so the scales come from "
                "the cells at hand, as in starCAT. Pass scale_genes=True if that is meant."
            )
    if isinstance(given, bool | np.bool_):
        return None if given else np.ones(len(genes))
    if isinstance(given, str):
        given = column(adata, "var", given).to_numpy()
    elif isinstance(given, pd.Series) and not given.index.equals(adata.var_names):
        by_name = {str(name): value for name, value in given.items()}
        folded = {name.casefold(): value for name, value in by_name.items()}
        spellings = zip(gene_names(adata, None), gene_names(adata, gene_symbols), strict=True)
        given = [by_name.get(own, by_name.get(name, folded.get(name.casefold(), np.nan))) for own, name in spellings]
    if np.shape(given) != (adata.n_vars,):
        raise ValueError(
            "scale_genes must be True, False, a column of var, a Series indexed by gene, "
            f"or {adata.n_vars:,} numbers, one per gene of adata."
        )
    scales = pd.to_numeric(pd.Series(given), errors="coerce").to_numpy(np.float64, na_value=np.nan)[genes]
    if (bad := ~(np.isfinite(scales) & (scales > 0))).any():
        names = listing(gene_names(adata, gene_symbols)[genes[bad]], 5)
        raise ValueError(f"scale_genes has no positive number for {bad.sum():,} genes of the programs: {names}.")
    return scales


def _warn_about(n_unscaled: int, n_empty: int, uncovered: pd.Index) -> None:
    parts = [
        f"{n_unscaled:,} empty or constant genes are left unscaled" * (n_unscaled > 0),
        f"{n_empty:,} cells with no counts in the programs' genes get zero usages" * (n_empty > 0),
        f"{len(uncovered):,} programs with no gene in the query get zero usages ({listing(uncovered, 3)})"
        * (len(uncovered) > 0),
    ]
    if any(parts):
        warn("; ".join(filter(None, parts)) + ".")
