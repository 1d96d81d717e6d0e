"""Tables of programs, from a stored fit or from the user."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from scfactor._adata.design import text_array
from scfactor._adata.frames import column
from scfactor._adata.nmf.shares import relative_sizes
from scfactor._adata.program_units import Origin
from scfactor._adata.stored import StoredFit, load_fit
from scfactor._messages import listing


def load_programs(adata: AnnData, key: str | None) -> StoredFit:
    """The NMF fit under `key`, or the only one."""
    return load_fit(adata, key, "nmf")


def table_of(fit: StoredFit, gene_symbols: str | None = None) -> pd.DataFrame:
    """Programs × fitted genes."""
    names = gene_names(fit.adata, gene_symbols)[fit.genes]
    return pd.DataFrame(fit.loadings[fit.genes].T, index=fit.component_names, columns=names)


def portable_table(fit: StoredFit, gene_symbols: str | None) -> pd.DataFrame:
    """With programs of equal size, so that anyone's normalised usages are shares of the cell, and with their units."""
    sizes = relative_sizes(fit)
    table = table_of(fit, gene_symbols) / np.where(sizes > 0, sizes, 1)[:, None]
    table.attrs["origin"] = str(Origin.of(fit))
    if fit.has("scale"):
        table.attrs["scales"] = dict(zip(table.columns, fit.by_gene("scale")[fit.genes].tolist(), strict=True))
    return table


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
