"""What a feature is: its kind and its names, from all that a table of features says."""

from __future__ import annotations

import re
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from scfactor._messages import unknown

GENE, ANTIBODY, PEAK, TAG, CONTROL = "gene", "antibody", "peak", "tag", "control"
KIND_COLUMNS = ("feature_types", "feature_type", "modality", "assay")
"""The first is that of 10x Genomics. The others also hold other things, such as biotypes."""

# The usual names of a modality, or of a type of feature, in lower case and with spaces between words.
_TYPES = {
    TAG: r"multiplex|hash|cell ?plex|multi ?seq|sample ?tag|crispr|guide|protospacer|\b(htos?|cmos?|gdos?|s?grnas?)\b",
    CONTROL: r"control|codeword|blank|negative|neg ?pr(ob|b)|false ?code",
    ANTIBODY: r"antibod|abseq|^(surface )?prot(eins?)?( expression)?$|\b(adts?|cite(seq)?|abs?)\b",
    PEAK: r"peak|atac|accessib",
    GENE: r"^(genes?( ?expression)?|gex|(m|sc|sn)?rna( ?seq)?)$",
}
_GAP = r"[-_. ]?"
# The usual names of single features. Genes such as CHTOP, NEGR1, LMO2, SGK1, adt-1 and neg-1 must not pass for them.
_NAMES = {
    TAG: rf"hash{_GAP}tag|sample{_GAP}tag|multi{_GAP}seq|(?<![a-z])(hto|cmo|hashing)({_GAP}\d+|[-_. ][a-z0-9]+)\b"
    rf"|(?<![a-z])(hto|cmo){_GAP}\d|[-_. ]hto$|^hash[-_. ]\w+$|(?<![a-z])s?grna|(?<![a-z])guide{_GAP}\d|[-_]guide$"
    rf"|non{_GAP}targeting|[-_]sg{_GAP}\d+$|^(?-i:sg[-_]?[A-Z][A-Z0-9])|^totalseq{_GAP}[abc]?{_GAP}0(25|30)\d$"
    rf"|^[abc]0(25|30)\d{_GAP}totalseq|^(?-i:[Hh]ash)\d+$|^multi{_GAP}bar",
    CONTROL: rf"^(neg(ative)?{_GAP}(control|prb|probe)|negative{_GAP}\d+$|blank{_GAP}\d|(system|genomic){_GAP}control"
    rf"|false{_GAP}code|(unassigned|deprecated){_GAP}codeword|intergenic{_GAP}region|antisense_)",
    ANTIBODY: rf"[-_. ](totalseq{_GAP}[a-d]?|adt|prot(ein)?)$"
    rf"|^(?!(?-i:adt-\d$))(adt|prot|anti{_GAP}(human|mouse))[-_:. ]|\|.*pabo$",
    PEAK: r"^(chr\w+?|\d{1,2}|[xy])[-_:]\d{3,}[-_:]\d{3,}$",
}
_PATTERNS = {kind: re.compile(pattern, re.IGNORECASE | re.MULTILINE) for kind, pattern in _NAMES.items()}
# Few names hold any of these, so that most lists need only this one quick search.
_HINTS = re.compile(
    r"hash|tag|seq|multi|hto|cmo|sg|grna|guide|target|neg|blank|con|code|inter|anti|adt|prot|\||\d{3}[-_:]\d{3}"
)
_ID_COLUMN = re.compile(rf"(\w+:)?((gene|feature|ensembl){_GAP}(gene{_GAP})?ids?(-\d+)?|ensembl|accession|id)", re.I)
_SYMBOL_COLUMN = re.compile(rf"(\w+:)?((gene|feature){_GAP}(short{_GAP})?(name|symbol)s?|symbols?)", re.I)
_ENSEMBL = re.compile(r"^(ens[a-z]*\d{6,})(\.\d+)?", re.IGNORECASE)


def kind_of_type(name: str) -> str:
    """From the name of a modality or a value of `feature_types`; empty if it is none that we know."""
    words = re.sub(r"[\W_]+", " ", name.casefold()).strip()
    return next((kind for kind, pattern in _TYPES.items() if re.search(pattern, words)), "")


def without_version(name: str) -> str:
    return _ENSEMBL.sub(r"\1", name)


def without_antibody_affix(name: str) -> str:
    return _PATTERNS[ANTIBODY].sub("", name)


@dataclass(frozen=True)
class Features:
    table: pd.DataFrame
    """Indexed by name."""
    declared: np.ndarray
    """The kind that a column or the name of the modality gives each, or nothing."""
    aliases: np.ndarray
    """Each name as it was before a feature of another kind made it unique."""

    @classmethod
    def of(cls, table: pd.DataFrame, modality: str = "", modality_key: str | None = None) -> Features:
        declared = np.full(len(table), kind_of_type(modality), object)
        for name in (name for name in (*KIND_COLUMNS[::-1], modality_key) if name in table.columns):
            codes, types = pd.factorize(table[name].astype(str))
            kinds = np.array([*map(kind_of_type, types), ""], object)[codes]
            declared = np.where(kinds != "", kinds, declared)
        names = _texts(table.index)
        if len(set(declared)) > 1:
            kinds_by_name = dict(zip(names, declared, strict=True))
            for at, name in enumerate(names):
                stem, _, number = name.rpartition("-")
                if number in {"1", "2"} and kinds_by_name.get(stem, declared[at]) != declared[at]:
                    names[at] = stem
        return cls(table, declared, names)

    def __len__(self) -> int:
        return len(self.table)

    def take(self, positions: np.ndarray, modality: str = "") -> Features:
        """Some of them, which may be known to form a modality of that name."""
        declared = self.declared[positions]
        declared[declared == ""] = kind_of_type(modality)
        return Features(self.table.iloc[positions], declared, self.aliases[positions])

    @cached_property
    def names(self) -> np.ndarray:
        return _texts(self.table.index)

    def spelt(self, column: str | None) -> np.ndarray:
        """The names in a column, or in the index for `None`."""
        if column is not None and column not in self.table.columns:
            raise KeyError(unknown("column of var", column, self.table.columns))
        return self.names if column is None else _texts(self.table[column])

    @cached_property
    def kinds(self) -> np.ndarray:
        """Tags and controls are known by their names also among antibodies and genes. Empty where nothing tells."""
        kinds = self.declared.copy()
        for column in dict.fromkeys((None, self._column(_SYMBOL_COLUMN))):
            for at, name in enumerate(self.spelt(column)):
                if _HINTS.search(name.lower()):
                    found = next((kind for kind, pattern in _PATTERNS.items() if pattern.search(name)), "")
                    kinds[at] = found if found in {TAG, CONTROL} else kinds[at] or found
        for kind in (ANTIBODY, PEAK):  # a few names of a panel, or of peaks on scaffolds, look like no others
            if np.sum((kinds == kind) & (self.declared == "")) > np.sum(kinds == ""):
                kinds[kinds == ""] = kind
        return kinds

    @cached_property
    def is_technical(self) -> np.ndarray:
        """Marks hashtags, guides and control probes, which tell of samples and noise, and not of a cell's state."""
        return (self.kinds == TAG) | (self.kinds == CONTROL)

    @cached_property
    def are_row_numbers(self) -> bool:
        """Such names only count the rows, as in Census objects and where no names were given."""
        return all(name.isdigit() for name in self.names)

    @property
    def id_column(self) -> str | None:
        return self._column(_ID_COLUMN)

    @property
    def naming_columns(self) -> list[str]:
        """Those that hold ids or symbols."""
        return [name for name in (self.id_column, self._column(_SYMBOL_COLUMN)) if name is not None]

    def shown_column(self, gene_symbols: str | None) -> str | None:
        """For plots and files. Row numbers give way to symbols, or to ids if those repeat."""
        if gene_symbols is not None or not self.are_row_numbers:
            return gene_symbols
        return next((name for name in self.naming_columns[::-1] if self.table[name].is_unique), None)

    @property
    def text_columns(self) -> list[str]:
        return [name for name, dtype in self.table.dtypes.items() if isinstance(name, str) and dtype.kind in "OU"]

    def _column(self, pattern: re.Pattern[str]) -> str | None:
        named = (name for name in self.text_columns if pattern.fullmatch(name))
        return next((name for name in named if not all(map(str.isdigit, _texts(self.table[name].dropna())))), None)


def _texts(values: pd.Index | pd.Series) -> np.ndarray:
    return np.array([str(value) for value in values.to_numpy(object)], object)
