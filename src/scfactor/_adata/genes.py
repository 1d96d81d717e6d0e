"""Matching the genes of a query to those of a fit or of a table of programs, by name."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from itertools import product

import numpy as np
import pandas as pd
from anndata import AnnData

from scfactor._adata.frames import column, pair_names
from scfactor._adata.selection import Selection, source_order
from scfactor._messages import listing, unknown, warn

GeneSymbols = str | tuple[str | None, str | None] | None
_LEAST_SHARE = 0.1
# Below this share of matches, other columns are searched for names that match twice as often.
_SUSPECT_SHARE = 0.5
# Each spelling is tried on the names that the ones before it left over.
_SPELLINGS: dict[str, Callable[[pd.Series], pd.Series]] = {
    "case is": lambda names: names.str.casefold(),
    "Ensembl versions, and dashes for underscores, are": lambda names: (
        names.str.casefold().str.replace(r"^(ens[a-z]*\d{6,})\.\d+", r"\1", regex=True).str.replace("_", "-")
    ),
}


@dataclass(frozen=True)
class Names:
    """The names of some genes: as they are indexed, and in the columns of their `var`, if they have one."""

    index: Iterable[str]
    adata: AnnData | None = None
    genes: np.ndarray | None = None

    @classmethod
    def of(cls, adata: AnnData, genes: np.ndarray | None = None) -> Names:
        return cls(adata.var_names if genes is None else adata.var_names[genes], adata, genes)

    @property
    def columns(self) -> list[str]:
        return [] if self.adata is None else [name for name in self.adata.var.columns if isinstance(name, str)]

    @property
    def text_columns(self) -> list[str]:
        adata = self.adata
        return [] if adata is None else [name for name in self.columns if column(adata, "var", name).dtype.kind in "OU"]

    def spelt(self, name: str | None) -> pd.Series:
        if name is None:
            return pd.Series([str(label) for label in self.index], dtype=object)
        if self.adata is None:
            raise KeyError(f"A table of programs has no column of names such as {name!r}. Its genes are its labels.")
        labels = column(self.adata, "var", name).to_numpy(object)
        return pd.Series([str(label) for label in (labels if self.genes is None else labels[self.genes])], dtype=object)


@dataclass(frozen=True)
class GeneMatch:
    selection: Selection
    """The query, with the matched genes."""
    wanted: np.ndarray
    """For each column of its source, the position among the wanted names."""
    query_column: str | None

    def narrowed(self, keep: np.ndarray) -> GeneMatch:
        return GeneMatch(self.selection.narrowed(keep), self.wanted[keep], self.query_column)


def match_genes(query: Selection, names: Names, gene_symbols: GeneSymbols, *, owner: str = "the fit") -> GeneMatch:
    """Find `names` in the query: as they are spelt, else in looser spellings. Repeats are paired in order."""
    own = Names.of(query.adata, query.kin)
    pair = _best_pair(own, names, _pairs_meant(own, names, gene_symbols))[0]
    have, want = own.spelt(pair[0]), names.spelt(pair[1])
    found, loose = _find(have, want)
    wanted = np.flatnonzero(found >= 0)
    advice = _better_columns(own, names, len(wanted)) if len(wanted) < _SUSPECT_SHARE * len(want) else ""
    if len(wanted) < max(min(2, len(want)), _LEAST_SHARE * len(want)):
        raise ValueError(
            f"Only {len(wanted):,} of the {len(want):,} genes of {owner} are in the query. "
            f"Names in {owner}: {listing(want, 5)}. Names in the query: {listing(have, 5)}."
            + (advice or " If a column of var holds the right names, pass it as `gene_symbols`.")
        )
    repeated = sorted({*want[want.duplicated()], *have[have.duplicated() & have.isin(have.iloc[found[wanted]])]})
    notes = [
        f"{len(want) - len(wanted):,} of the {len(want):,} genes of {owner} are not in the query and count as missing"
        * (len(wanted) < len(want)),
        *(f"{count:,} genes match only when {what} ignored" for what, count in loose.items() if count),
        f"{len(repeated):,} repeated gene names ({listing(repeated, 3)}) are paired in order of appearance"
        * bool(repeated),
    ]
    if any(notes):
        warn("; ".join(filter(None, notes)) + "." + advice)
    found = found if query.kin is None else query.kin[found]
    order = source_order(query.adata, query.layer, found[wanted])
    return GeneMatch(replace(query, genes=found[wanted][order]), wanted[order], pair[0])


def count_matches(own: Names, other: Names, gene_symbols: GeneSymbols) -> int:
    return _best_pair(own, other, _pairs_meant(own, other, gene_symbols))[1]


Pair = tuple[str | None, str | None]


def _pairs_meant(own: Names, other: Names, gene_symbols: GeneSymbols) -> list[Pair]:
    """Columns of the query and of the reference, with `None` for the index. One name may be of either or both."""
    if gene_symbols is None:
        return [(None, None)]
    if isinstance(gene_symbols, tuple | list):
        if len(gene_symbols) != 2:
            raise ValueError(f"gene_symbols must be a column, or a pair (query, reference); got {gene_symbols!r}.")
        return [(gene_symbols[0], gene_symbols[1])]
    here, there = gene_symbols in own.columns, gene_symbols in other.columns
    if not here and not there:
        raise KeyError(unknown("column of var", gene_symbols, dict.fromkeys(own.columns + other.columns)))
    pairs: list[Pair] = [(gene_symbols, None)] * here
    return [*pairs, *[(gene_symbols, gene_symbols)] * (here and there), *[(None, gene_symbols)] * there]


def _best_pair(own: Names, other: Names, pairs: list[Pair]) -> tuple[Pair, int]:
    """The first of those that match most genes, and their number."""
    loosest = list(_SPELLINGS.values())[-1]
    have = {name: loosest(own.spelt(name)) for name in {pair[0] for pair in pairs}}
    want = {name: loosest(other.spelt(name)).drop_duplicates() for name in {pair[1] for pair in pairs}}
    counts = [int(want[theirs].isin(have[ours]).sum()) for ours, theirs in pairs]
    return pairs[int(np.argmax(counts))], max(counts)


def _better_columns(own: Names, other: Names, n_matched: int) -> str:
    pair, count = _best_pair(own, other, list(product([None, *own.text_columns], [None, *other.text_columns])))
    if count < max(2 * n_matched, 2, _LEAST_SHARE * len(other.spelt(None))):
        return ""
    ours, theirs = ("var_names" if name is None else f"var[{name!r}]" for name in pair)
    return f" The query's {ours} and the reference's {theirs} share {count:,}: pass `gene_symbols={pair!r}`."


def _find(have: pd.Series, want: pd.Series) -> tuple[np.ndarray, dict[str, int]]:
    """Each wanted name's position or -1, and how many each looser spelling has added."""
    found, added = pair_names(have, want), {}
    for what, respell in _SPELLINGS.items():
        if (found >= 0).all():
            break
        free, open_names = np.flatnonzero(~have.isin(want)), np.flatnonzero((found < 0) & ~want.isin(have))
        free = np.setdiff1d(free, found)
        have, want = respell(have), respell(want)
        more = pair_names(have.iloc[free], want.iloc[open_names])
        found[open_names[more >= 0]], added[what] = free[more[more >= 0]], int(np.sum(more >= 0))
    return found, added
