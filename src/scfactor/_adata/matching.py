"""Finding the features of a fit, or of a table of programs, among those of another object."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from scfactor._adata.features import ANTIBODY, PEAK, Features, without_antibody_affix, without_version
from scfactor._messages import listing, unknown, warn

GeneSymbols = str | tuple[str | None, str | None] | None
Columns = tuple[str | None, str | None]
"""One of the query and one of the reference, with `None` for the index."""

_LEAST_SHARE = 0.1
# Below this share of matches, other columns are searched for names that match twice as often.
_SUSPECT_SHARE = 0.5
_DASHES = str.maketrans("_:", "--")


def _loosely(name: str) -> str:
    return without_version(name.casefold()).translate(_DASHES)


# Each spelling is tried on the names that those before it left over. Those of one kind need no warning.
_SPELLINGS: list[tuple[str, Callable[[str], str], str]] = [
    ("", str, ""),
    (PEAK, _loosely, ""),
    (ANTIBODY, lambda name: "".join(filter(str.isalnum, without_antibody_affix(name).casefold())), ""),
    ("", str.casefold, "case is"),
    ("", _loosely, "Ensembl versions, and dashes for underscores, are"),
]


@dataclass(frozen=True)
class Match:
    """Of the features that are `wanted` among a query's `own`."""

    own: Features
    wanted: Features
    columns: Columns
    found: np.ndarray
    """For each wanted feature, its position among the query's, or -1."""
    notes: list[str]

    @classmethod
    def of(cls, own: Features, wanted: Features, gene_symbols: GeneSymbols = None) -> Match:
        """Features of different kinds never match. Within a kind ids decide, then names in ever looser spellings."""
        meant = _columns_meant(own, wanted, gene_symbols)
        columns = meant[0] if len(meant) == 1 else _best_columns(own, wanted, meant)[0]
        by_kinds = {
            (ours, theirs): _within_kind(own, wanted, columns, ours, theirs)
            for ours, theirs in product(dict.fromkeys(own.kinds), dict.fromkeys(wanted.kinds))
            if ours == theirs or not ours or not theirs
        }
        found, notes = np.full(len(wanted), -1), list[str]()
        for pair in best_pairs({pair: np.sum(each[0] >= 0) for pair, each in by_kinds.items()}):
            found, notes = np.maximum(found, by_kinds[pair][0]), notes + by_kinds[pair][1]
        return cls(own, wanted, columns, found, notes)

    @property
    def count(self) -> int:
        return int(np.sum(self.found >= 0))

    @property
    def suffices(self) -> bool:
        return self.count >= max(min(2, len(self.wanted)), _LEAST_SHARE * len(self.wanted))

    def shortfall(self, owner: str) -> str:
        have, want = self.own.spelt(self.columns[0]), self.wanted.spelt(self.columns[1])
        return (
            f"Only {self.count:,} of the {len(want):,} genes of {owner} are in the query. "
            f"Names in {owner}: {listing(want, 5)}. Names in the query: {listing(have, 5)}."
            + (self._advice() or " If a column of var holds the right names, pass it as `gene_symbols`.")
        )

    def report(self, owner: str) -> None:
        """Refuse too few matches, and warn of all that is not plain."""
        if not self.suffices:
            raise ValueError(self.shortfall(owner))
        notes, n_missing = list(self.notes), len(self.wanted) - self.count
        if n_missing:
            of_all = f"{n_missing:,} of the {len(self.wanted):,} genes of {owner}"
            notes.insert(0, f"{of_all} are not in the query and count as missing")
        by_row = self.columns == (None, None) and self.own.are_row_numbers and self.wanted.are_row_numbers
        if by_row and (n_missing or self.own.naming_columns or self.wanted.naming_columns):
            notes.append("the names are row numbers, so genes are matched by position, unless `gene_symbols` is given")
        if notes:
            warn("; ".join(notes) + "." + (self._advice() if self.count < _SUSPECT_SHARE * len(self.wanted) else ""))

    def _advice(self) -> str:
        own, wanted = self.own, self.wanted
        pair, count = _best_columns(own, wanted, list(product([None, *own.text_columns], [None, *wanted.text_columns])))
        if count < max(2 * self.count, 2, _LEAST_SHARE * len(wanted)):
            return ""
        if pair == self.columns:
            ours, theirs = (listing(filter(None, dict.fromkeys(side.kinds))) for side in (own, wanted))
            return f" {count:,} names agree, but the query's features are of the kind {ours}, and not {theirs}."
        ours, theirs = ("var_names" if name is None else f"var[{name!r}]" for name in pair)
        return f" The query's {ours} and the reference's {theirs} share {count:,}: pass `gene_symbols={pair!r}`."


def best_pairs(merits: Mapping[tuple[Any, Any], Any]) -> list[tuple[Any, Any]]:
    """From the best down, and with no member of either side twice."""
    pairs: list[tuple[Any, Any]] = []
    for ours, theirs in sorted(merits, key=merits.__getitem__, reverse=True):
        if all(ours != other[0] and theirs != other[1] for other in pairs):
            pairs.append((ours, theirs))
    return pairs


def pair_names(have: Iterable[Any], want: Iterable[Any]) -> np.ndarray:
    """For each wanted name its position in `have`, or -1. Repeats are paired in order."""
    places: dict[Any, list[int]] = {}
    for position, name in enumerate(have):
        places.setdefault(name, []).append(position)
    return np.array([places[name].pop(0) if places.get(name) else -1 for name in want], np.int64)


def _within_kind(
    own: Features, wanted: Features, columns: Columns, ours: str, theirs: str
) -> tuple[np.ndarray, list[str]]:
    """Each wanted feature's position or -1, and what users should know about it."""
    found, notes = np.full(len(wanted), -1), []
    free, sought = own.kinds == ours, wanted.kinds == theirs
    have, want = own.spelt(columns[0]), wanted.spelt(columns[1])
    repeated = {name for names in (have[free], want[sought]) for name in names[pd.Index(names).duplicated()]}

    def pair(own_names: np.ndarray, wanted_names: np.ndarray, respell: Callable[[str], str]) -> np.ndarray:
        left, missing = np.flatnonzero(free & pd.notna(own_names)), np.flatnonzero(sought & pd.notna(wanted_names))
        more = pair_names(map(respell, own_names[left] if len(missing) else ()), map(respell, wanted_names[missing]))
        added = missing[more >= 0]
        found[added] = left[more[more >= 0]]
        free[found[added]] = sought[added] = False
        return added

    own_ids, wanted_ids = _ids(own), _ids(wanted)
    if len(pair(own_ids, wanted_ids, without_version)):
        # Where ids tell namesakes apart, one that is left over is another gene.
        sought &= ~(pd.Series(want).isin(repeated).to_numpy() & pd.notna(wanted_ids))
    for kind, respell, ignored in _SPELLINGS:
        if kind in {"", ours or theirs} and len(added := pair(have, want, respell)):
            if ignored:
                notes.append(f"{len(added):,} genes match only when {ignored} ignored")
            twice = set(map(respell, repeated))
            if twice and (guessed := sorted({name for name in want[added] if respell(name) in twice})):
                notes.append(
                    f"{len(guessed):,} repeated gene names ({listing(guessed, 3)}) are paired in order of appearance"
                )
        if respell is str and columns == (None, None):
            pair(own.aliases, wanted.aliases, str)
    return found, notes


def _ids(features: Features) -> np.ndarray:
    """Missing where a feature has none of its own."""
    if features.id_column is None:
        return np.full(len(features), None)
    ids = features.table[features.id_column].astype(object)
    return (
        pd.Series(features.spelt(features.id_column), dtype=object)
        .mask((ids.isna() | ids.duplicated(keep=False)).to_numpy())
        .to_numpy()
    )


def _columns_meant(own: Features, wanted: Features, gene_symbols: GeneSymbols) -> list[Columns]:
    """One name may be of a column on either side, or on both."""
    if gene_symbols is None:
        ours, theirs = ([None] * (not side.are_row_numbers) + [*side.naming_columns] for side in (own, wanted))
        by_columns = own.are_row_numbers or wanted.are_row_numbers
        return (list(product(ours, theirs)) if by_columns else []) or [(None, None)]
    if isinstance(gene_symbols, tuple | list):
        if len(gene_symbols) != 2:
            raise ValueError(f"gene_symbols must be a column, or a pair (query, reference); got {gene_symbols!r}.")
        return [(gene_symbols[0], gene_symbols[1])]
    here, there = gene_symbols in own.table.columns, gene_symbols in wanted.table.columns
    if not here and not there:
        raise KeyError(unknown("column of var", gene_symbols, dict.fromkeys([*own.table, *wanted.table])))
    pairs: list[Columns] = [(gene_symbols, None)] * here
    return [*pairs, *[(gene_symbols, gene_symbols)] * (here and there), *[(None, gene_symbols)] * there]


def _best_columns(own: Features, wanted: Features, pairs: list[Columns]) -> tuple[Columns, int]:
    """The first of those that share most names, and their number."""
    have = {name: set(map(_loosely, own.spelt(name))) for name in {pair[0] for pair in pairs}}
    want = {name: set(map(_loosely, wanted.spelt(name))) for name in {pair[1] for pair in pairs}}
    counts = [len(have[ours] & want[theirs]) for ours, theirs in pairs]
    return pairs[int(np.argmax(counts))], max(counts)
