"""Numbers as spreadsheets write them, with one decimal mark for a whole file."""

import re
from collections.abc import Callable, Sequence

import numpy as np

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
