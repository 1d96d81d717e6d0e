"""Finding the table in a text: its separator, its header, and its rows."""

import csv
import io
import re
import unicodedata
from collections import Counter
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from scfactor._messages import warn
from scfactor.io._layouts import (
    GENE_LABEL,
    NO_WEIGHTS,
    PROGRAM_LABEL,
    Long,
    is_missing,
    is_names,
    is_number,
    long_layout,
    name_column,
    parse_numbers,
    stands_for_value,
    value_columns,
    warn_of_lost_columns,
)
from scfactor.io._text import as_name

# In order of preference: with any of the first two, commas may be decimal marks.
_SEPARATORS = "\t;,| "
_INVISIBLE = re.compile(r"[\u200b\u200e\u200f\u2060]|\x1b\[[\d;]*m")


class _Row(NamedTuple):
    line: int
    fields: list[str]

    @property
    def width(self) -> int:
        """Without the empty fields at the end."""
        return next((at + 1 for at in reversed(range(len(self.fields))) if self.fields[at]), 0)

    @property
    def has_numbers(self) -> bool:
        return any(map(is_number, self.fields[1:])) or (len(self.fields) > 1 and _is_fraction(self.fields[0]))


@dataclass(frozen=True)
class Table:
    corner: str
    row_names: list[str]
    column_names: list[str]
    values: np.ndarray
    is_long: bool = False
    """Whether the file had a row for each gene of each program. The rows here are then the programs."""

    @property
    def rows_are_genes(self) -> bool | None:
        """What the label above the row names says, if anything."""
        return True if GENE_LABEL.fullmatch(self.corner) else False if PROGRAM_LABEL.fullmatch(self.corner) else None


def parse_table(text: str, decimal: str | None) -> Table:
    text = unicodedata.normalize("NFC", _INVISIBLE.sub("", text))
    separator = _separator(text)
    header, *body = _from_header(_without_empty_columns(_rows(text, separator)))
    width = header.width
    for row in body:
        if row.width > width or len(row.fields) < width:
            raise ValueError(
                f"Line {row.line} ({row.fields[0][:40]!r}) has {row.width} fields, but the header on line "
                f"{header.line} has {width}. Remove notes, and quote fields that hold {separator!r}."
            )
        if row.fields[:width] == header.fields[:width]:
            raise ValueError(f"Line {row.line} repeats the header. Keep one table in a file.")
    labels, columns = header.fields[:width], [[row.fields[at] for row in body] for at in range(width)]
    long = long_layout(labels, columns)
    names = long.gene if long else name_column(labels, columns)
    wanted = [long.weight] if long else value_columns(labels, columns, names)
    for row in body:
        if not row.fields[names] or (long and not row.fields[long.program]):
            raise ValueError(f"Line {row.line} has values but no name.")
    for at in wanted:
        if not labels[at]:
            raise ValueError(f"Column {at + 1} has no name in the header on line {header.line}.")
    if not is_names(columns[names]):
        raise ValueError("The first column holds values, and no other holds the names of the genes or programs.")
    if not wanted:
        raise ValueError(f"No column holds numbers. {NO_WEIGHTS}")

    def place(at: int) -> str:
        return f"Line {body[at // len(wanted)].line}, column {as_name(labels[wanted[at % len(wanted)]])!r}"

    values = parse_numbers([row.fields[at] for row in body for at in wanted], decimal, separator, place)
    warn_of_lost_columns(labels, columns, {*(long or [names]), *wanted})
    if long:
        return _widened(body, long, values)
    column_names = [as_name(labels[at]) for at in wanted]
    return Table(labels[names], list(map(as_name, columns[names])), column_names, values.reshape(len(body), -1))


def _widened(body: list[_Row], long: Long, weights: np.ndarray) -> Table:
    """A gene that is not listed for a program has the weight 0 there."""
    (rows, programs), (columns, genes) = (
        pd.factorize(np.array([as_name(row.fields[at]) for row in body], object)) for at in (long.program, long.gene)
    )
    for at in np.flatnonzero(pd.Series(rows * len(genes) + columns).duplicated()):
        raise ValueError(f"Line {body[at].line} repeats gene {genes[columns[at]]!r} of program {programs[rows[at]]!r}.")
    values = np.zeros((len(programs), len(genes)))
    values[rows, columns] = weights
    return Table("program", list(programs), list(genes), values, is_long=True)


def _is_fraction(field: str) -> bool:
    return bool(re.fullmatch(r"\d+[.,]\d+", field))


def _rows(text: str, separator: str) -> list[_Row]:
    """Trimmed fields, without blank rows, comments and code fences."""
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    rows = [_Row(reader.line_num, [field.strip() for field in fields]) for fields in reader]
    for line, fields in rows:
        for field in fields:
            # A stray quotation mark makes one field of all the rows up to the next.
            if "\n" in field and field.count(separator) >= len(fields) - 1 > 0:
                parts = field.replace("\n", separator).split(separator)
                if sum(is_number(part.strip()) for part in parts) >= max(sum(map(is_number, fields)), 1):
                    raise csv.Error(f"line {line - field.count(chr(10))} runs on to line {line}")
    return [row for row in rows if any(row.fields) and not (row.fields[0].startswith(("#", "```")) and row.width == 1)]


def _separator(text: str) -> str:
    """The one that gives the most lines a number after their first field."""
    lines = [line for line in text.split("\n") if line.strip()]
    if not lines:
        raise ValueError("The file is empty.")
    counts = {}
    for separator in _SEPARATORS:
        parts = ([field.strip().strip('"') for field in line.split(separator, 50)[:50]] for line in lines[-50:])
        counts[separator] = sum(_Row(0, fields).has_numbers for fields in parts)
    # Spaces and commas also occur within fields, so a separator that is preferred need not win outright.
    best = max(counts.values())
    if best == 0:
        raise ValueError(
            "No line has a name followed by numbers, separated by tabs, commas or semicolons. " + NO_WEIGHTS
        )
    return next(separator for separator, count in counts.items() if count > best / 2)


def _without_empty_columns(rows: list[_Row]) -> list[_Row]:
    used = {at for row in rows for at, field in enumerate(row.fields) if field}
    return [_Row(line, [field for at, field in enumerate(fields) if at in used]) for line, fields in rows]


def _from_header(rows: list[_Row]) -> list[_Row]:
    """The header and all that follows it. Titles are narrower than the table, or stand above another header."""
    widths = Counter(row.width for row in rows if row.has_numbers)
    width = max(widths, key=lambda item: (widths[item], item), default=2)
    while len(rows) > 1 and _is_title(rows[0], rows[1], width):
        if rows[0].width >= width and _is_data(rows[0]):
            warn(f"Line {rows[0].line} ({rows[0].fields[0][:40]!r}) has values, but is above the header and left out.")
        rows = rows[1:]
    if len(rows) < 2:
        raise ValueError("The table needs a header and at least one row of numbers.")
    header, *body = rows
    if header.fields[0] and header.width == width - 1 == len(header.fields):
        header = _Row(header.line, ["", *header.fields])  # R leaves out the corner
    header, *body = _without_empty_columns([header, *body])
    if _is_numbered(body):
        header, *body = (_Row(line, fields[1:]) for line, fields in (header, *body))
    if _is_data(header):
        raise ValueError(
            f"Line {header.line} holds numbers where the header should be. Add a first line that names the columns; "
            "if the names are numbers, leave its first field empty."
        )
    return [header, *body]


def _is_title(row: _Row, following: _Row, width: int) -> bool:
    if row.width < max(width - 1, 2):
        return (row.width == 1 and width > 2) or not _is_data(following)
    return _is_header(following, width) and (_is_label(following.fields[0]) or not _is_header(row, width))


def _is_header(row: _Row, width: int) -> bool:
    """Beyond doubt, so that neither a row of units nor a faulty row of values is taken for one."""
    corner, *names = row.fields[: row.width]
    if row.width < width or len(set(names)) < len(names) or (corner and not _is_label(corner)):
        return False
    if all(name.isdecimal() for name in names):
        return not corner
    return not any(is_number(name) or is_missing(name) for name in names)


def _is_label(field: str) -> bool:
    return bool(GENE_LABEL.fullmatch(field) or PROGRAM_LABEL.fullmatch(field))


def _is_data(row: _Row) -> bool:
    """cNMF names its programs 1, 2, ..., and genes may go by number, so a header can be numeric too."""
    corner, *names = row.fields[: row.width]
    if not corner or _is_label(corner) or not row.has_numbers:
        return False
    counts = len(names) > 1 and any(names == [str(first + at) for at in range(len(names))] for first in (0, 1))
    return not counts and sum(map(is_number, names)) > len(names) / 2


def _is_numbered(body: list[_Row]) -> bool:
    """Whether row numbers, as pandas and R write them, stand before the names."""
    numbers = [row.fields[0] for row in body]
    counted = any(numbers == [str(first + at) for at in range(len(body))] for first in (0, 1))
    seconds = [row.fields[1] if len(row.fields) > 2 else "0" for row in body]
    are_names = sum(map(stands_for_value, seconds)) <= len(seconds) / 2 and len(set(seconds)) > 1
    return counted and are_names and len(body) > 2
