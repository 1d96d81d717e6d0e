"""Batches and covariates: from columns of `obs` or `var` to arrays, for a fit and again for new cells."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from scfactor._adata.data import Data
from scfactor._adata.frames import Keys, as_names, has_column, text_array
from scfactor._engine.resources import require_memory
from scfactor._messages import listing, warn
from scfactor._models.design import Design, independent_columns

Columns = Callable[[str], pd.Series]
"""From the name of a column to its values."""

# From this many levels on, a column is suspect if they are this share of the rows, and hopeless at the next.
_MANY_LEVELS, _SUSPECT_SHARE, _HOPELESS_SHARE = 20, 0.3, 0.95
# The first pass holds the sums, a block's share of them, and a copy.
_BYTES_PER_BATCH_AND_GENE = 24.0


@dataclass(frozen=True)
class Batches:
    """Several columns are crossed, so that each combination that occurs is one batch."""

    codes: np.ndarray
    levels: np.ndarray


def read_batches(data: Data, batch_key: Keys, *, absorbing: bool = False, word: str = "batch") -> Batches:
    """`absorbing` says that a batch of one cell explains all of that cell, and leaves nothing for a component."""
    codes, levels = np.zeros(data.n_cells, np.int64), [""]
    for position, name in enumerate(names := as_names(batch_key)):
        own_codes, own_levels = factorize(complete(data.obs_column(name), f"{word.capitalize()} column {name!r}"))
        if len(names) > 1:  # or two combinations could get one name
            own_levels = [level.replace("\\", "\\\\").replace("|", "\\|") for level in own_levels]
        codes, pairs = pd.factorize(codes * len(own_levels) + own_codes, sort=True)
        joint = " | " if position else ""
        levels = [levels[pair // len(own_levels)] + joint + own_levels[pair % len(own_levels)] for pair in pairs]
    if names:
        what = f"The {word} column {listing(names)}"
        _check_levels(what, len(levels), data.n_cells, absorbing, f"A {word} is shared by many cells.")
        way_round = "Choose a coarser `batch_key`, or fewer genes with `mask_var`."
        require_memory(
            _BYTES_PER_BATCH_AND_GENE * len(levels) * len(data.places),
            f"{what}, with {len(levels):,} levels,",
            way_round,
        )
    return Batches(codes.astype(np.int32), text_array(levels))


def _check_levels(what: str, n_levels: int, n_rows: int, absorbing: bool, advice: str) -> None:
    """Barcodes and continuous values make a level of nearly every row."""
    if n_levels < _MANY_LEVELS or n_levels <= _SUSPECT_SHARE * n_rows:
        return
    message = (
        f"{what} has {n_levels:,} different values in {n_rows:,} rows, as barcodes or measurements would. {advice}"
    )
    if absorbing and n_levels >= _HOPELESS_SHARE * n_rows:
        raise ValueError(f"{message} Their effects would explain everything, and leave the components zero.")
    warn(message)


def _check_text_covariate(name: str, levels: list[str], n_rows: int) -> None:
    what, advice = f"Covariate {name!r}", "Each gets a coefficient of its own."
    numbers = pd.to_numeric(pd.Series(levels, dtype=object), errors="coerce")
    least = _MANY_LEVELS if np.all(numbers % 1 == 0) else _MANY_LEVELS // 2
    if is_numeric := numbers.notna().mean() > 0.9 and len(levels) >= least:
        advice += " If they are quantities, convert the column with `pandas.to_numeric`."
    if is_numeric and len(levels) <= max(_SUSPECT_SHARE * n_rows, _MANY_LEVELS - 1):
        warn(f"{what} holds {len(levels):,} different numbers as text or categories. {advice}")
    _check_levels(what, len(levels), n_rows, True, advice)


@dataclass(frozen=True)
class Encoding:
    """How columns become numbers: one term for a numeric column, and one for each level of any other."""

    columns: np.ndarray
    levels: np.ndarray
    numeric: np.ndarray
    kept: np.ndarray
    """False for a column's first level, and for redundant terms."""

    @property
    def names(self) -> np.ndarray:
        terms = zip(self.columns, self.levels, self.numeric, strict=True)
        return text_array(name if numeric else f"{name}[{level}]" for name, level, numeric in terms)[self.kept]

    def to_uns(self) -> dict[str, Any]:
        return {
            "columns": self.columns,
            "levels": self.levels,
            "numeric": self.numeric,
            "kept": self.kept,
            "names": self.names,
        }

    @classmethod
    def from_uns(cls, stored: Mapping[str, Any]) -> Encoding:
        flags = (np.asarray(stored[name], bool) for name in ("numeric", "kept"))
        return cls(text_array(stored["columns"]), text_array(stored["levels"]), *flags)

    def apply(self, columns: Columns, length: int) -> np.ndarray:
        """The kept terms of each cell or gene."""
        n_terms, what = self.kept.sum(), f"The design of the covariates {listing(dict.fromkeys(self.columns))}"
        require_memory(24.0 * (length + n_terms) * n_terms, what, "Give columns of many levels as `batch_key`.")
        terms = [np.empty((length, 0))]
        for name in dict.fromkeys(self.columns[self.kept]):
            own = self.columns == name
            values = complete(columns(name), f"Covariate {name!r}")
            if self.numeric[own][0]:
                terms.append(finite_numbers(values, f"Covariate {name!r}")[:, None])
                continue
            codes, levels = factorize(values)
            if unseen := sorted(set(levels) - set(self.levels[own])):
                raise ValueError(f"Covariate {name!r} has levels that the fit did not see: {listing(unseen)}.")
            terms.append((text_array(levels)[:, None] == self.levels[own & self.kept])[codes])
        return np.hstack(terms)


def read_covariates(
    columns: Columns, length: int, keys: Keys, groups: np.ndarray | None
) -> tuple[np.ndarray, Encoding]:
    """The design columns, without those that the others and the intercepts of `groups` imply."""
    terms: list[tuple[str, str, bool, bool]] = []
    spans_constant = groups is not None
    for name in as_names(keys):
        values = complete(columns(name), f"Covariate {name!r}")
        if is_quantity(values):
            terms.append((name, "", True, True))
        else:
            levels = factorize(values)[1]
            _check_text_covariate(name, levels, len(values))
            terms += [(name, level, False, index > 0 or not spans_constant) for index, level in enumerate(levels)]
            spans_constant = True
    texts = (text_array(term[field] for term in terms) for field in (0, 1))
    encoding = Encoding(*texts, *(np.array([term[field] for term in terms], bool) for field in (2, 3)))
    matrix = encoding.apply(columns, length)
    needed = independent_columns(matrix, groups)
    if not needed.all():
        warn(
            f"Redundant covariates are left out: {listing(encoding.names[~needed])}. "
            "Each is constant, or follows from the batches and the covariates before it."
        )
        kept = encoding.kept.copy()
        kept[kept] = needed
        encoding = replace(encoding, kept=kept)
    return matrix[:, needed], encoding


def read_design(
    data: Data, batch_key: Keys, covariates: Keys = None, *, intercept: bool = True, absorbing: bool = True
) -> tuple[Design, dict[str, Any]]:
    """The cells' design, and the record of it that goes to `uns[key]["design"]`."""
    batches = read_batches(data, batch_key, absorbing=absorbing)
    groups = batches.codes if intercept or as_names(batch_key) else None
    matrix, encoding = read_covariates(data.obs_column, data.n_cells, covariates, groups)
    record = {
        "batch_key": text_array(as_names(batch_key)),
        "batches": batches.levels,
        "covariates": encoding.to_uns(),
    }
    return Design(batches.codes, len(batches.levels), matrix), record


def batch_columns_of_query(data: Data, record: Mapping[str, Any], batch_key: Keys | bool) -> list[str] | None:
    """By default the fit's. A query without those is one unseen batch, as it is for `True`, which gives `None`."""
    if not isinstance(batch_key, bool | None):
        return as_names(batch_key)
    has_all = all(has_column(data.whole, "obs", name) for name in record["batch_key"])
    return list(record["batch_key"]) if has_all and not batch_key else None


def design_of_query(data: Data, record: Mapping[str, Any], batch_key: Keys | bool) -> tuple[Design, np.ndarray | None]:
    """New cells under a stored design, whose batches come before the unseen ones, and the names of the latter."""
    known, columns = text_array(record["batches"]), batch_columns_of_query(data, record, batch_key)
    if columns is not None:
        batches = read_batches(data, columns)
    else:
        if not batch_key:
            warn(f"The query has no column {listing(record['batch_key'])}, so all its cells count as one new batch.")
        name = "query" + "+" * max(map(len, known)) if "query" in known else "query"
        batches = Batches(np.zeros(data.n_cells, np.int32), text_array([name]))
    seen = set(known)
    levels = text_array([*known, *(level for level in dict.fromkeys(batches.levels) if level not in seen)])
    position = {level: index for index, level in enumerate(levels)}
    codes = np.array([position[level] for level in batches.levels], np.int32)[batches.codes]
    design = Design(codes, len(levels), Encoding.from_uns(record["covariates"]).apply(data.obs_column, data.n_cells))
    return design, levels[len(known) :] if len(levels) > len(known) else None


def is_quantity(values: pd.Series) -> bool:
    return pd.api.types.is_numeric_dtype(values) and not pd.api.types.is_bool_dtype(values)


def finite_numbers(values: Any, what: str) -> np.ndarray:
    try:
        numbers = np.asarray(values, np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{what} must hold numbers.") from error
    if n_bad := int(np.sum(~np.isfinite(numbers))):
        raise ValueError(f"{what} has {n_bad:,} missing or infinite values. Fill them, or drop those rows.")
    return numbers


def complete(values: pd.Series, what: str) -> pd.Series:
    if n_missing := int(values.isna().sum()):
        raise ValueError(f"{what} has {n_missing:,} missing values. Fill them, or drop those rows.")
    return values.infer_objects() if values.dtype == object else values


def factorize(values: pd.Series) -> tuple[np.ndarray, list[str]]:
    """Codes and the used levels as text, where 1.0 reads as 1 so that it matches in another file."""
    categorical = pd.Categorical(values)
    used = np.bincount(categorical.codes, minlength=len(categorical.categories)) > 0
    levels = [
        int(item) if isinstance(item, float) and item.is_integer() else item for item in categorical.categories[used]
    ]
    merged, texts = pd.factorize(text_array(levels))
    if len(texts) < len(levels):
        alike = listing(texts[np.bincount(merged) > 1])
        warn(f"{values.name!r} holds {alike} both as text and as another type. Each counts as one level.")
    return merged[np.cumsum(used) - 1][categorical.codes], list(texts)
