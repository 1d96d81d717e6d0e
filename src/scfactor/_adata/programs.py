"""Tables of programs, from a stored fit or from the user, and their usages in the cells of an AnnData object."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from scfactor._adata.checks import require_finite, require_non_negative
from scfactor._adata.design import read_design, text_array
from scfactor._adata.frames import column
from scfactor._adata.genes import GeneMatch, GeneSymbols, Names, match_genes
from scfactor._adata.query import abundances, padded_genes, warn_if_padded, warn_if_rescaled
from scfactor._adata.selection import Selection
from scfactor._adata.store import Output
from scfactor._adata.stored import StoredFit, load_fit
from scfactor._engine import Runtime
from scfactor._engine.summary import summarize
from scfactor._messages import ConvergenceWarning, listing, warn
from scfactor._models.nmf.mapping import map_cells
from scfactor._models.nmf.nnls import Nnls
from scfactor._models.nmf.problem import gene_scales


def load_programs(adata: AnnData, key: str | None) -> StoredFit:
    """The NMF fit under `key`, or the only one."""
    return load_fit(adata, key, "nmf")


def table_of(fit: StoredFit, gene_symbols: str | None = None) -> pd.DataFrame:
    """Programs × fitted genes."""
    names = gene_names(fit.adata, gene_symbols)[fit.genes]
    return pd.DataFrame(fit.loadings[fit.genes].T, index=fit.component_names, columns=names)


def gene_names(adata: AnnData, gene_symbols: str | None) -> np.ndarray:
    return text_array(adata.var_names if gene_symbols is None else column(adata, "var", gene_symbols))


def table_values(table: Any) -> np.ndarray:
    """The numbers of a table of programs, NaN where one is missing."""
    if not isinstance(table, pd.DataFrame):
        raise TypeError(
            f"programs must be a DataFrame with gene names, a file or an NMF fit; got {type(table).__name__}. "
            "Wrap an array: `pandas.DataFrame(array, columns=gene_names)`."
        )
    if table.empty:
        raise ValueError(f"The table of programs is empty: its shape is {table.shape}.")
    try:
        values = table.to_numpy(np.float64, na_value=np.nan)
    except (TypeError, ValueError) as error:
        texts = [name for name, dtype in table.dtypes.items() if not pd.api.types.is_numeric_dtype(dtype)]
        raise ValueError(
            f"The table of programs must hold numbers, but these columns do not: {listing(texts)}. "
            "If one holds the names, make it the index with `set_index`."
        ) from error
    if n_infinite := int(np.isinf(values).sum()):
        raise ValueError(
            f"The table of programs has {n_infinite:,} infinite values. Replace them, or drop those genes."
        )
    return values


def map_programs(
    query: Selection,
    programs: pd.DataFrame | StoredFit,
    runtime: Runtime,
    *,
    gene_symbols: GeneSymbols,
    zero_genes: str,
    scale_genes: Any,
    normalize: bool,
    method: str,
    tol: float,
    max_iter: int,
) -> tuple[Selection, Output]:
    """The matched genes of the query, and the result for them."""
    if isinstance(programs, StoredFit):
        table, names = table_of(programs), Names.of(programs.adata, programs.genes)
        abundance = abundances(programs)[programs.genes]
    else:
        query_column = gene_symbols[0] if isinstance(gene_symbols, tuple | list) else gene_symbols
        table = _checked(programs, gene_names(query.adata, query_column))
        names, abundance = Names(table.columns), table.to_numpy().sum(axis=0)
    match = match_genes(query, names, gene_symbols, owner="the programs")
    if zero_genes == "missing":
        match = match.narrowed(~padded_genes(summarize(match.selection.open(runtime)), abundance[match.wanted]))
    selection, whole = match.selection, table.to_numpy()
    matched = np.ascontiguousarray(whole[:, match.wanted], np.float64)
    scales = _given_scales(scale_genes, programs, match)

    source = selection.open(runtime)
    summary = summarize(source)
    require_finite(selection, summary)
    require_non_negative(selection, summary, "map_programs")
    if zero_genes == "warn":
        warn_if_padded(selection, summary, abundance[match.wanted])
    if isinstance(programs, StoredFit):
        warn_if_rescaled(selection, summary, programs.info)
    n_unscaled = int(summary.constant_genes.sum()) if scales is None else 0
    _warn_about(n_unscaled, int(summary.empty_cells.sum()), table.index[whole.any(axis=1) & ~matched.any(axis=1)])
    scales = gene_scales(summary) if scales is None else scales
    mapped = map_cells(source, matched, scales, Nnls.of(matched @ matched.T, method, tol, max_iter))
    if n_open := int(np.sum(mapped.n_iter > max_iter)):
        warn(f"map_programs stopped at max_iter={max_iter} in {n_open:,} cells. Raise max_iter.", ConvergenceWarning)

    usages, totals = mapped.usages, mapped.usages.sum(axis=1)
    strengths = np.einsum("ij,ij->j", usages, usages) * np.sum(matched**2, axis=1)
    if normalize:
        usages /= np.where(totals > 0, totals, 1)[:, None]
    info = {
        "converged": n_open == 0,
        "n_iter": min(int(mapped.n_iter.max()), max_iter),
        "objective": [mapped.residuals @ mapped.residuals],
        "variance_ratio": strengths / (mapped.lengths @ mapped.lengths or 1.0),
        "effective_rank": int(np.sum(strengths > 0)),
        "design": read_design(query, None)[1],
        "component_names": text_array(table.index),
        "coverage": matched.sum(axis=1) / np.where(whole.any(axis=1), whole.sum(axis=1), 1),
    }
    by_cell = {
        "residual": mapped.residuals,
        "relative_residual": mapped.residuals / np.where(mapped.lengths > 0, mapped.lengths, 1),
        "total": totals,
    }
    params = {"method": method, "tol": tol, "max_iter": max_iter, "normalize": bool(normalize)}
    params |= {"scale_genes": bool(np.any(scales != 1)), "gene_symbols": match.query_column}
    return selection, Output("programs", usages, matched.T, params, info, by_cell, {"scale": scales})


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


def _given_scales(given: Any, programs: pd.DataFrame | StoredFit, match: GeneMatch) -> np.ndarray | None:
    """The scale of each matched gene, or `None` where they are to be measured."""
    adata, genes, gene_symbols = match.selection.adata, match.selection.genes, match.query_column
    if given is None:
        if isinstance(programs, StoredFit) and programs.has("scale"):
            return programs.by_gene("scale")[programs.genes[match.wanted]]
        given = not isinstance(programs, StoredFit)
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
