"""Matching the genes of a query to those of a fit or of a table of programs, by name."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from scfactor._adata.frames import column, pair_names
from scfactor._adata.selection import Selection, source_order
from scfactor._messages import listing, warn

_LEAST_SHARE = 0.1


@dataclass(frozen=True)
class GeneMatch:
    selection: Selection
    """The query, with the matched genes."""
    wanted: np.ndarray
    """For each column of its source, the position among the wanted names."""


def match_genes(query: Selection, names: Any, gene_symbols: str | None = None, *, owner: str = "the fit") -> GeneMatch:
    """Find `names` in the query: as they are spelt, else ignoring case. Repeats are paired in order."""
    adata = query.adata
    labels = adata.var_names if gene_symbols is None else column(adata, "var", gene_symbols)
    have, want = (pd.Series([str(name) for name in side], dtype=object) for side in (labels, names))
    found = pair_names(have, want)
    n_exact = int(np.sum(found >= 0))
    if n_exact < len(want):
        free = np.flatnonzero(~have.isin(want))
        open_names = np.flatnonzero((found < 0) & ~want.isin(have))
        second = pair_names(have.iloc[free].str.casefold(), want.iloc[open_names].str.casefold())
        found[open_names[second >= 0]] = free[second[second >= 0]]
    wanted = np.flatnonzero(found >= 0)
    if len(wanted) < max(min(2, len(want)), _LEAST_SHARE * len(want)):
        raise ValueError(
            f"Only {len(wanted):,} of the {len(want):,} genes of {owner} are in the query. "
            f"Names in {owner}: {listing(want, 5)}. Names in the query: {listing(have, 5)}. "
            "If a column of var holds the right names, pass it as `gene_symbols`."
        )
    repeated = sorted({*want[want.duplicated()], *have[have.duplicated() & have.isin(have.iloc[found[wanted]])]})
    notes = [
        f"{len(want) - len(wanted):,} of the {len(want):,} genes of {owner} are not in the query and count as missing"
        * (len(wanted) < len(want)),
        f"{len(wanted) - n_exact:,} genes match only when case is ignored" * (n_exact < len(wanted)),
        f"{len(repeated):,} repeated gene names ({listing(repeated, 3)}) are paired in order of appearance"
        * bool(repeated),
    ]
    if any(notes):
        warn("; ".join(filter(None, notes)) + ".")
    order = source_order(adata, query.layer, found[wanted])
    return GeneMatch(replace(query, genes=found[wanted][order]), wanted[order])
