"""What the fields and columns of a table stand for: numbers as spreadsheets write them, names, and weights."""

import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from scfactor._messages import listing

_MISSING = {"", "na", "nan", "n/a", "#n/a", "<na>", "null", "none"}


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
    return field.casefold() in _MISSING


def parse_numbers(
    fields: Sequence[str], decimal: str | None, separator: str, place: Callable[[int], str]
) -> np.ndarray:
    """The values, NaN where missing. `place` describes the position of a field for a message."""
    fits = {mark: np.array([bool(pattern.fullmatch(field)) for field in fields]) for mark, pattern in _PATTERNS.items()}
    numeric = fits["."] | fits[","]
    for at in np.flatnonzero(~numeric).tolist():
        if not is_missing(fields[at]):
            raise ValueError(f"{place(at)}: {fields[at]!r} is not a number.")
    mark = decimal or _decimal_mark(fields, fits, separator, place)
    for at in np.flatnonzero(numeric & ~fits[mark]).tolist():
        raise ValueError(f"{place(at)}: {fields[at]!r} does not have the file's decimal mark, {mark!r}.")
    cleaner = _CLEANERS[mark]
    return np.array(
        [float(field.translate(cleaner)) if ok else np.nan for field, ok in zip(fields, numeric, strict=True)]
    )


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
Columns = Sequence[Sequence[str]]


class Long(NamedTuple):
    """The columns of a table with a row for each gene of each program."""

    gene: int
    program: int
    weight: int


def is_text(fields: Sequence[str]) -> bool:
    """A single word among numbers is a fault, and not a column of text."""
    n_numbers, n_given = sum(map(is_number, fields)), sum(not is_missing(field) for field in fields)
    return n_given - n_numbers > max(n_numbers, 1)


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
