"""The usages of given programs in the cells of an AnnData object."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from scfactor._adata.checks import require_finite, require_non_negative, suggest_layers, transformed
from scfactor._adata.data import Modality
from scfactor._adata.design import read_design
from scfactor._adata.features import Features
from scfactor._adata.frames import column, text_array, var_table
from scfactor._adata.matching import GeneSymbols
from scfactor._adata.nmf.model import Nmf, Programs
from scfactor._adata.nmf.programs import (
    Origin,
    follows_abundance,
    relative,
    sums_to_a_million,
    table_values,
    telling_genes,
)
from scfactor._adata.query import Matched, read_query
from scfactor._adata.scales import LOGS
from scfactor._engine import Runtime
from scfactor._engine.summary import Summary, summarize
from scfactor._messages import ConvergenceWarning, listing, warn
from scfactor._models.nmf.losses import POISSON, SQUARED
from scfactor._models.nmf.problem import gene_scales


@dataclass(frozen=True)
class Request:
    """The keywords of `tl.map_programs`, beside those that read the query."""

    scale_genes: Any
    units: str | None
    normalize: bool
    method: str
    tol: float
    max_iter: int


def map_programs(adata: Any, given: pd.DataFrame | Nmf, request: Request, runtime: Runtime, **reading: Any) -> Programs:
    """`reading` holds the keywords of `read_query`."""
    if not isinstance(given, Nmf):
        table_values(given)
    origin = Origin.of(given) if isinstance(given, Nmf) else Origin.of_table(given)
    programs = given if isinstance(given, Nmf) else _as_model(given, origin, adata, reading["gene_symbols"])
    programs = programs.with_values(data_scale=origin and origin.scale and origin.scale.record)
    query = read_query(adata, programs, runtime, owner="the programs", **reading)
    (match,), whole, names = query.matched, programs.loadings.T.astype(np.float64), text_array(programs.component_names)
    summary = summarize(match.modality.open(runtime))
    require_finite(match.modality, summary)
    require_non_negative(match.modality, summary, "map_programs")
    query.check(match, summary)
    programs.warn_if_false()
    coverage = whole[:, match.genes].sum(axis=1) / np.where(whole.any(axis=1), whole.sum(axis=1), 1)
    in_counts = _is_in_counts(whole, origin, request, match, summary)
    if origin is None and (in_counts or request.scale_genes is None or sums_to_a_million(whole)):
        _warn_if_logged(match.modality, summary)
    if in_counts and not (keep := telling_genes(whole[:, match.genes] * ~summary.constant_genes)).all():
        match = match.narrowed(keep)
        summary = summarize(match.modality.open(runtime))
    matched = np.ascontiguousarray(whole[:, match.genes])
    of_poisson_fit = origin is not None and origin.treatment == POISSON.name
    loss = POISSON if of_poisson_fit and request.scale_genes is None else SQUARED
    scales = _given_scales(request.scale_genes, programs, origin, match)
    n_unscaled = int(summary.constant_genes.sum()) if scales is None else 0
    _warn_about(n_unscaled, int(summary.empty_cells.sum()), names[whole.any(axis=1) & ~matched.any(axis=1)])
    scales = gene_scales(summary) if scales is None else scales
    if in_counts or of_poisson_fit:
        matched = matched / scales
    source, (method, tol, max_iter) = match.modality.open(runtime), (request.method, request.tol, request.max_iter)
    mapped = loss.map(source, matched, scales, method, tol, max_iter)
    if n_open := int(np.sum(mapped.n_iter > max_iter)):
        warn(f"map_programs stopped at max_iter={max_iter} in {n_open:,} cells. Raise max_iter.", ConvergenceWarning)

    strengths = loss.mapped_strengths(mapped, matched, summary.cell_sums.sum())
    # Others' tables keep the shares of starCAT. Ours are counted in the genes that the query has.
    is_table = isinstance(given, pd.DataFrame)
    sizes = relative(matched @ scales if is_table and origin is not None else programs.sizes_in(match.genes))
    params = {"method": method, "tol": tol, "max_iter": max_iter, "normalize": request.normalize}
    params |= {"scale_genes": bool(np.any(scales != 1)), "gene_symbols": match.name_column}
    params |= {"loss": loss.name, "units": "counts" if in_counts else request.units}
    found = Programs(
        method="programs",
        params=query.data.params | params,
        scores=mapped.usages,
        loadings=matched.T,
        scale=scales,
        residual=mapped.residuals,
        relative_residual=mapped.residuals / np.where(mapped.lengths > 0, mapped.lengths, 1),
        total=mapped.usages @ sizes,
        converged=n_open == 0,
        n_iter=min(int(mapped.n_iter.max()), max_iter),
        objective=[mapped.residuals @ mapped.residuals],
        explained=strengths,
        effective_rank=int(np.sum(strengths > 0)),
        design=read_design(query.data, None)[1],
        given_names=names,
        coverage=coverage,
        sizes=sizes,
    )
    if request.normalize:
        found = found.with_values(scores=found.shares(), sizes=np.ones(len(names)))
    return found.placed(match.modality.places, adata.n_vars)


def _as_model(given: pd.DataFrame, origin: Origin | None, adata: Any, gene_symbols: GeneSymbols) -> Nmf:
    """A table is taken to be scaled so that its usages compare, as those of cNMF and starCAT are."""
    own = gene_symbols[0] if isinstance(gene_symbols, tuple | list) else gene_symbols
    features = Features.of(var_table(adata))
    spellings = [own] if own is not None else [None, *features.naming_columns]
    table, known = (
        _checked(given, np.concatenate([features.spelt(name) for name in spellings])),
        given.attrs.get("scales", {}),
    )
    return Nmf(
        features=Features.of(pd.DataFrame(index=table.columns)),
        feature_modality=np.zeros(table.shape[1], int),
        mask=np.ones(table.shape[1], bool),
        loadings=table.to_numpy().T,
        scale=np.array([known[name] for name in table]) if all(name in known for name in table) else None,
        params={},
        sizes=np.ones(len(table)),
        given_names=table.index,
    )


def _is_in_counts(
    programs: np.ndarray, origin: Origin | None, request: Request, match: Matched, summary: Summary
) -> bool:
    """Whether a table is in the units of the data, although the genes are to be scaled."""
    if request.scale_genes is False or (origin is not None and request.units is None):
        return False
    if request.units is not None:
        return request.units == "counts"
    if sums_to_a_million(programs):
        return True
    if found := follows_abundance(programs[:, match.genes], summary):
        warn(
            "The programs rise with the abundance of their genes, as counts or TPM do, so they were scaled like the "
            "cells. Pass units='counts' to confirm that, or units='scaled' if their genes have unit variance."
        )
    return found


def _warn_if_logged(modality: Modality, summary: Summary) -> None:
    """Others' tables do not say what they were made from, but those of cNMF and starCAT come from counts."""
    scale, where = transformed(modality, summary) or (None, "")
    if scale is not None and scale.kind == LOGS:
        warn(
            f"{modality.label} looks like {scale}{where}, but programs like those of cNMF and starCAT are made from "
            f"counts, and fit only counts. {suggest_layers(modality)} If yours were made from logs, say with "
            "`scale_genes=True` or `False` whether their genes were scaled."
        )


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


def _given_scales(given: Any, programs: Nmf, origin: Origin | None, match: Matched) -> np.ndarray | None:
    """The scale of each matched gene, or `None` where they are to be measured."""
    adata, features = match.modality.adata, match.modality.features
    if given is None:
        if programs.scale is not None:
            return programs.scale[match.genes]
        given = origin is None or origin.treatment == "scaled"
        if given and origin is not None:
            warn(
                "The file of gene scales that was written beside these programs is missing, so the scales come from "
                "the cells at hand, as in starCAT. Pass scale_genes=True if that is meant."
            )
    if isinstance(given, bool | np.bool_):
        return None if given else np.ones(len(features))
    given = column(adata, "var", given).to_numpy() if isinstance(given, str) else given
    if isinstance(given, pd.Series) and not given.index.equals(adata.var_names):
        by_name = {str(name): value for name, value in given.items()}
        folded = {name.casefold(): value for name, value in by_name.items()}
        spellings = zip(features.names, features.spelt(match.name_column), strict=True)
        given = [by_name.get(own, by_name.get(name, folded.get(name.casefold(), np.nan))) for own, name in spellings]
    elif np.shape(given) == (adata.n_vars,):
        given = np.where(match.modality.genes >= 0, np.asarray(given, object)[match.modality.genes], np.nan)
    else:
        raise ValueError(
            "scale_genes must be True, False, a column of var, a Series indexed by gene, "
            f"or {adata.n_vars:,} numbers, one per gene of adata."
        )
    scales = pd.to_numeric(pd.Series(given), errors="coerce").to_numpy(np.float64, na_value=np.nan)
    if (bad := ~(np.isfinite(scales) & (scales > 0))).any():
        names = listing(features.spelt(match.name_column)[bad], 5)
        raise ValueError(f"scale_genes has no positive number for {bad.sum():,} genes of the programs: {names}.")
    return scales


def _warn_about(n_unscaled: int, n_empty: int, uncovered: np.ndarray) -> None:
    parts = [
        f"{n_unscaled:,} empty or constant genes are left unscaled" * (n_unscaled > 0),
        f"{n_empty:,} cells with no counts in the programs' genes get zero usages" * (n_empty > 0),
        f"{len(uncovered):,} programs with no gene in the query get zero usages ({listing(uncovered, 3)})"
        * (len(uncovered) > 0),
    ]
    if any(parts):
        warn("; ".join(filter(None, parts)) + ".")
