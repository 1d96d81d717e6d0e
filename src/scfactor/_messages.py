"""Warnings, and the checks of arguments that every layer shares."""

import difflib
import math
import sys
import warnings
from collections.abc import Iterable
from numbers import Integral, Real
from pathlib import Path
from typing import Any

import numpy as np
from sklearn import exceptions

_PACKAGE = str(Path(__file__).parent)


class ConvergenceWarning(exceptions.ConvergenceWarning):
    """A fit stopped before it met `tol`."""


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the user's line, however deep the cause lies."""
    frame: Any = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def warn_not_converged(name: str, max_iter: int) -> None:
    warn(
        f"{name} stopped at max_iter={max_iter} before it converged. Raise max_iter or tol.",
        ConvergenceWarning,
    )


def listing(names: Iterable[Any], most: int = 8) -> str:
    quoted = [repr(str(name)) for name in names]
    rest = f" and {len(quoted) - most} more" if len(quoted) > most else ""
    return (", ".join(quoted[:most]) or "none") + rest


def unknown(what: str, name: Any, known: Iterable[Any]) -> str:
    """The message for a name that is not among `known`, with the near matches."""
    known = [str(item) for item in known if item is not None]
    by_lower = {item.lower(): item for item in known}
    near = [by_lower[match] for match in difflib.get_close_matches(str(name).lower(), by_lower)]
    hint = f" Did you mean {' or '.join(map(repr, near))}?" if near else ""
    return f"Unknown {what} {name!r}.{hint} Available: {listing(known, 12)}."


def check_option(name: str, value: Any, options: Iterable[str]) -> str:
    options = list(options)
    if not isinstance(value, str) or value not in options:
        raise ValueError(unknown(name, value, options))
    return value


def check_integer(name: str, value: Any, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{name} must be an integer of at least {least}; got {value!r}.")
    return int(value)


def check_number(name: str, value: Any, *, positive: bool = False) -> float:
    """A finite number that is not negative, or not zero either."""
    number = float(value) if isinstance(value, Real) and not isinstance(value, bool) else math.nan
    if not math.isfinite(number) or number < 0 or (positive and number == 0):
        raise ValueError(f"{name} must be a finite number {'above' if positive else 'of at least'} 0; got {value!r}.")
    return number


def check_flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be True or False; got {value!r}.")
    return bool(value)


def resolve_rank(n_comps: Any, n_cells: int, n_genes: int, *, default: int = 30, least: int = 1) -> int:
    """The rank that was asked for or, for `None`, the default as far as the data allows."""
    if n_comps is None:
        return max(min(default, n_cells - 1, n_genes - 1), 1)
    check_rank(check_integer("n_comps", n_comps, least), n_cells, n_genes)
    return int(n_comps)


def check_rank(n_comps: int, n_cells: int, n_genes: int, name: str = "n_comps") -> None:
    if n_comps > min(n_cells, n_genes):
        raise ValueError(
            f"A rank of {n_comps} is above the size of the data, {n_cells} cells × {n_genes} chosen genes. "
            f"Lower {name} to at most {min(n_cells, n_genes)}."
        )
