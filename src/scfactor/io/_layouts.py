"""What the fields and columns of a table stand for: numbers as spreadsheets write them, names, and weights."""

import re
from collections.abc import Callable, Sequence
from itertools import compress
from typing import NamedTuple

import numpy as np

from scfactor._messages import listing, warn

_MISSING = {"", "na", "nan", "n/a", "#n/a", "<na>", "null", "none"}
# A spreadsheet's accounting format shows zero as a dash.
_DASHES = set("-‐‒–—−")
# What stands for a weight without being a number: <0.01, 5%, (0.3), n.d., #REF!, TRUE.
_LIKE_A_VALUE = re.compile(r"\W*\d[\d.,]*(e[+\-]?\d+)?\W*|#.+[!?]|[+\-]?inf|n\.?[ds]\.?|true|false", re.IGNORECASE)


def _pattern(point: str, group: str) -> re.Pattern[str]:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{group}'’\s]\d{{3}})+)"
    return re.compile(rf"[+\-−]?(?:{whole}(?:[{point}]\d*)?|[{point}]\d+)(?:[eE][+\-−]?\d+)?")


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_CLEANERS = {
    mark: str.maketrans({mark: ".", "−": "-"} | dict.fromkeys(other + "'’ \t\xa0\u2009\u202f"))
    for mark, other in (".,", ",.")
}


def is_number(field: str) -> bool:
    return any(pattern.fullmatch(field) for pattern in _PATTERNS.values())


def is_missing(field: str) -> bool:
    return field.casefold() in _MISSING or field in _DASHES


def stands_for_value(field: str) -> bool:
    return is_number(field) or is_missing(field) or bool(_LIKE_A_VALUE.fullmatch(field))


def parse_numbers(
    fields: Sequence[str], decimal: str | None, separator: str, place: Callable[[int], str]
) -> np.ndarray:
    """The values: NaN where missing, and 0 for a dash. `place` describes the position of a field for a message."""
    fits = {mark: np.array([bool(pattern.fullmatch(field)) for field in fields]) for mark, pattern in _PATTERNS.items()}
    numeric = fits["."] | fits[","]
    for at in np.flatnonzero(~numeric).tolist():
        if not is_missing(fields[at]):
            raise ValueError(f"{place(at)}: {fields[at]!r} is not a number.")
    mark = decimal or _decimal_mark(fields, fits, separator, place)
    for at in np.flatnonzero(numeric & ~fits[mark]).tolist():
        raise ValueError(f"{place(at)}: {fields[at]!r} does not have the file's decimal mark, {mark!r}.")
    values = np.full(len(fields), np.nan)
    values[numeric] = [float(field.translate(_CLEANERS[mark])) for field in compress(fields, numeric)]
    if dashes := [at for at, field in enumerate(fields) if field in _DASHES]:
        values[dashes] = 0
        warn(f"{place(dashes[0])}: a dash is read as 0 ({len(dashes):,} in all). Write NA where a value is missing.")
    return values


def _decimal_mark(
    fields: Sequence[str], fits: dict[str, np.ndarray], separator: str, place: Callable[[int], str]
) -> str:
    points, commas = (int(np.sum(fits[mark] & ~fits[other])) for mark, other in (".,", ",."))
    if points or commas:
        return "." if points >= commas else ","
    # Only values such as 1,234 are left. The mark that goes with the separator is taken for the decimal one.
    usual, other = ",." if separator == ";" else ".,"
    for at, field in enumerate(fields):
        if other in field:
            raise ValueError(
                f"{place(at)}: {field!r} may have a decimal mark or a thousands separator. "
                "Pass decimal='.' or decimal=',' to `read_programs`."
            )
    return usual


NO_WEIGHTS = (
    "A gene set, as in a GMT file, has no weights, and usages need one for each gene. "
    "Score gene sets with `scanpy.tl.score_genes`."
)
_UNITS = r"( \[[a-z ]+\])?"
GENE_LABEL = re.compile(
    rf"((genes?|symbols?|features?|hgnc|ensembl|entrez)[ _.]?){{1,2}}(names?|symbols?|ids?)?{_UNITS}", re.IGNORECASE
)
PROGRAM_LABEL = re.compile(
    rf"(programs?|programmes?|geps?|factors?|components?|topics?|modules?)([ _.]?(names?|ids?))?{_UNITS}", re.IGNORECASE
)
_WEIGHT_LABEL = re.compile(r"(weight|loading|value|score)s?", re.IGNORECASE)
_NOTE_LABEL = re.compile(
    r"(.*[\W_])?(desc\w*|annot\w*|notes?|comments?|remarks?"
    r"|alias(es)?|synonyms?|names?|ids?|(bio)?type|chr|chrom\w*|strand)",
    re.IGNORECASE,
)
_STATISTIC_LABEL = re.compile(r"rank|index|se|z|fdr|[pq][ _.\-]?(val(ue)?s?)?([ _.]?adj)?", re.IGNORECASE)
Columns = Sequence[Sequence[str]]


class Long(NamedTuple):
    """The columns of a table with a row for each gene of each program."""

    gene: int
    program: int
    weight: int


def is_text(fields: Sequence[str]) -> bool:
    """A single word among numbers is a fault, and not a column of text."""
    n_numbers, n_given = sum(map(is_number, fields)), sum(not is_missing(field) for field in fields)
    return n_given - n_numbers > max(n_numbers, 1) or (n_given > n_numbers == 0 and not _DASHES.isdisjoint(fields))


def name_column(header: Sequence[str], columns: Columns) -> int:
    """The one that is called symbols, or else genes or programs, or else the first."""
    labelled = [at for at, label in enumerate(header) if GENE_LABEL.fullmatch(label) or PROGRAM_LABEL.fullmatch(label)]
    usable = [at for at in labelled if at == 0 or is_text(columns[at])]
    symbols = [at for at in usable if "symbol" in header[at].lower() and all(columns[at])]
    if symbols or usable:
        return (symbols or usable)[0]
    texts = [at for at, fields in enumerate(columns) if is_text(fields)]
    return texts[0] if texts and not is_names(columns[0]) else 0


def is_names(fields: Sequence[str]) -> bool:
    return not all(map(is_number, fields)) or all(re.fullmatch(r"\d+([.,]0)?", field) for field in fields)


def value_columns(header: Sequence[str], columns: Columns, names: int) -> list[int]:
    """Without descriptions, and without other names of the genes, which may be numbers."""
    return [
        at
        for at, fields in enumerate(columns)
        if at != names and not is_text(fields) and not (GENE_LABEL.fullmatch(header[at]) and is_names(fields))
    ]


def warn_of_lost_columns(header: Sequence[str], columns: Columns, used: set[int]) -> None:
    """Name all that are not `used`, unless their label, or text that differs in most rows, shows them to be notes."""

    def is_note(label: str, fields: Sequence[str]) -> bool:
        given = [field for field in fields if not is_missing(field)]
        is_prose = not any(map(stands_for_value, given)) and len(set(given)) > max(len(given) / 2, 1)
        if not is_text(fields) and (not label or _STATISTIC_LABEL.fullmatch(label)):  # beside a long table
            return True
        return is_prose or bool(GENE_LABEL.fullmatch(label) or _NOTE_LABEL.fullmatch(label))

    lost = [at for at, label in enumerate(header) if at not in used and not is_note(label, columns[at])]
    # One more number beside the weights of a long table is a statistic. Several may be programs.
    if len(lost) > 1 or (lost and is_text(columns[lost[0]])):
        given = [field for field in columns[lost[0]] if not is_missing(field)]
        example = next((field for field in given if not is_number(field)), given[0] if given else "")
        why = "They hold text" if is_text(columns[lost[0]]) else "The table was read as one of gene, program and weight"
        warn(
            f"These columns are left out: {listing(header[at] for at in lost)}. {why}; the first has {example!r}. "
            "If they are weights, write them as plain numbers, in a table that has only names and weights."
        )


def long_layout(header: Sequence[str], columns: Columns) -> Long | None:
    """By the labels of its columns, or by names that repeat in two of three."""
    keys = [at for at, fields in enumerate(columns) if is_names(fields)]
    genes = sorted(
        (at for at in keys if GENE_LABEL.fullmatch(header[at])), key=lambda at: "symbol" not in header[at].lower()
    )
    programs = [at for at in keys if PROGRAM_LABEL.fullmatch(header[at])]
    if genes and programs and (is_text(columns[programs[0]]) or len(set(columns[programs[0]])) < len(columns[0])):
        return Long(genes[0], programs[0], _weight_column(header, columns, {*genes, *programs}))
    if len(columns) != 3 or len(keys) < 2:
        return None
    weight = next(at for at in (2, 1, 0) if at not in keys or (len(keys) == 3 and at == 2))
    program, gene = sorted(
        {0, 1, 2} - {weight}, key=lambda at: (at not in programs, at in genes, len(set(columns[at])))
    )
    n_rows, (n_programs, n_genes) = len(columns[0]), (len(set(columns[at])) for at in (program, gene))
    repeats = n_genes <= 2 * n_rows / 3 or (is_text(columns[program]) and is_text(columns[gene]))
    distinct = len(set(zip(columns[gene], columns[program], strict=True))) == n_rows
    return Long(gene, program, weight) if repeats and distinct and 1 < n_programs <= n_rows / 2 else None


def _weight_column(header: Sequence[str], columns: Columns, taken: set[int]) -> int:
    numeric = [at for at, fields in enumerate(columns) if at not in taken and not is_text(fields)]
    numeric = [at for at in numeric if header[at] and header[at].lower() != "rank"]
    found = [at for at in numeric if _WEIGHT_LABEL.fullmatch(header[at])] or numeric
    if not found:
        raise ValueError(f"The table only lists the genes of each program. {NO_WEIGHTS}")
    if len(found) > 1:
        raise ValueError(f"Any of {listing(header[at] for at in found)} could be the weights. Call only one 'weight'.")
    return found[0]
