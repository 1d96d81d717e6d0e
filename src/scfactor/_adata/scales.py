"""The scale of a matrix, as the values of some of its cells show it, and how two scales differ."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict, dataclass, fields, replace
from typing import Any, NamedTuple

import numpy as np

from scfactor._adata.data import Modality
from scfactor._engine import Block
from scfactor._engine.summary import Summary
from scfactor._models.novelty import spread_evenly

COUNTS, NORMALISED, LOGS, SCALED = "counts", "normalised", "logs", "scaled"
# Rounded as in the header of a file of programs.
_E = 2.71828
_BASES = {_E: "natural logs", 2.0: "logs to base 2", 10.0: "logs to base 10"}
# log2(1 + a million) is just below this.
_LARGEST_LOG = 20.0
# So many runs of so many consecutive cells are read, since a file or a dask array gives a run at the price of a cell.
_RUN = 16
# Of the cells, or the genes, that a sign rests on.
_LEAST = 10
# Estimated counts are whole for every gene whose reads map uniquely.
_WHOLE_IN_ESTIMATES = 0.2
# Of a cell's values, at least this share are ones before any scaling.
_SINGLETONS = 0.15
# Counts with many zeros and a small maximum have a median, zeros aside, below this.
_LARGE_BESIDE_ZEROS = 4.0
# The factors from which two scales differ. The total is exact, the level depends on the cells' types, and the typical
# value also on their depth.
_OTHER_TOTAL, _OTHER_LEVEL, _OTHER_UNITS = 1.5, 3.0, 8.0


@dataclass(frozen=True)
class Scale:
    kind: str
    """Fractional values that are small enough count as logs. In older records, counts are any unlogged values."""
    is_certain: bool | None = None
    """Whether the kind is more than a guess from the size of the values. Older records do not say."""
    sign: str | None = None
    """Why these non-negative values cannot be counts, whether whole, ambient-corrected or estimated."""
    base: float | None = None
    """Of logs, if undoing them proves it."""
    total: float | None = None
    """What every cell was normalised to, unless genes were dropped afterwards."""
    level: float | None = None
    """What the median cell has of that in the chosen genes."""
    gene_level: float | None = None
    """The mean that a tenth of the chosen genes exceed, logs undone. Abundant markers do not move it."""
    typical_value: float | None = None
    """The root mean square of the chosen genes' values, zeros aside."""

    @classmethod
    def of_record(cls, record: Mapping[str, Any]) -> Scale:
        return cls(**{field.name: record[field.name] for field in fields(cls) if field.name in record})

    @property
    def record(self) -> dict[str, Any]:
        return asdict(replace(self, sign=None))

    def __str__(self) -> str:
        total = f"{self.total:,.0f} a cell" if self.total else ""
        details = ", of ".join(filter(None, [_BASES.get(self.base or 0, ""), total]))
        name = {COUNTS: "raw counts", NORMALISED: "normalised counts", LOGS: "logged values", SCALED: "scaled values"}
        return name[self.kind] + (f" ({details})" if details else "")


class Cells(NamedTuple):
    """Some cells of a modality."""

    rows: np.ndarray
    """Their positions in the object that holds the matrix."""
    values: Block
    """With all features, which is what they were normalised by."""
    chosen: np.ndarray
    """The columns of the chosen features."""

    def take(self, marked: np.ndarray) -> Cells:
        return Cells(self.rows[marked], self.values.take(np.flatnonzero(marked)), self.chosen)

    def scale(self, like: Scale | None = None) -> Scale:
        """Logs are undone as those of `like` were, so that the levels compare."""
        found, chosen = judge(self.values), self.values.columns(self.chosen).to_matrix().astype(float)
        chosen.data[~np.isfinite(chosen.data)] = 0
        typical = float(np.sqrt(np.sum(chosen.data**2) / max(chosen.count_nonzero(), 1)))
        if found.kind == LOGS:
            chosen.data = _undone(chosen.data, (like or found).base or _E)
        level = float(np.median(chosen @ np.ones(len(self.chosen)))) if found.kind in {LOGS, NORMALISED} else None
        means = np.asarray(chosen.mean(axis=0))
        gene_level = None if found.kind == SCALED else float(np.quantile(means, 0.9))
        return replace(found, level=level, gene_level=gene_level, typical_value=typical)


def sample(modality: Modality, summary: Summary | None = None) -> tuple[Cells, list[Cells]]:
    """Cells from all over the matrix, and cells of each part that may have been prepared on its own, largest first.

    The parts are the batches. Without any, they are the cells with whole values and the others.
    """
    usable = modality.rows >= 0
    if summary is not None and (usable & ~summary.empty_cells).any():
        usable &= ~summary.empty_cells
    cells = np.flatnonzero(usable)
    firsts = spread_evenly(np.arange(max(len(cells) - _RUN, 0) + 1), _RUN)
    spread = cells[np.minimum(firsts[:, None] + np.arange(_RUN), len(cells) - 1).ravel()]
    batch = np.zeros(len(usable), int) if summary is None else summary.cell_batch
    sizes, by_batch = np.bincount(batch[cells]), cells[np.argsort(batch[cells], kind="stable")]
    large = np.argsort(-sizes, kind="stable")[: min(np.sum(sizes >= _LEAST), _RUN**2)]
    starts = np.cumsum(sizes) - sizes
    parts = [by_batch[starts[own] :][: min(sizes[own], _RUN)] for own in large if len(large) > 1]
    rows = np.unique(modality.rows[np.concatenate([spread, *parts])])
    read = Cells(rows, *modality.some_rows(rows))
    overall, *batches = (read.take(np.isin(rows, modality.rows[own])) for own in (spread, *parts))
    if batches:
        return overall, batches
    fractional = replace(overall.values, data=np.nan_to_num(overall.values.data) % 1).to_matrix()
    is_whole = fractional @ np.ones(fractional.shape[1]) == 0
    halves = sorted((is_whole, ~is_whole), key=np.sum, reverse=True)
    return overall, [overall.take(own) for own in halves if halves[1].sum() >= _LEAST]


def judge(block: Block) -> Scale:
    """All that the values say without a choice of genes."""
    values = block.data[np.isfinite(block.data)]
    if (values < 0).any():
        return Scale(SCALED, True)
    if not (rows := _varied_rows(block)):
        return Scale(COUNTS, False)
    whole = float(np.mean(values == np.floor(values)))
    is_small = whole < 0.5 and values.max() <= _LARGEST_LOG
    if is_small and (base := _base(rows)):
        return Scale(LOGS, True, "undoing a logarithm gives normalised counts", base, _total(rows, base))
    if len(rows) >= _LEAST:
        # Downsampled counts have equal totals too, but they have ones.
        if _spread(rows, None) < 0.005 and np.mean(values == 1) < 0.01 and (total := _total(rows, None)):
            sign = f"every cell sums to {total:,.0f}, as after CPM, TPM or `normalize_total`"
            return Scale(NORMALISED, True, sign, total=total)
        if found := _by_signs(block, rows, whole, is_small):
            return found
    return Scale(LOGS if is_small else COUNTS, whole == 1)


class Difference(NamedTuple):
    text: str
    is_clear: bool = True
    """Otherwise other cells, or another depth, would explain it too."""


def difference(own: Scale, other: Scale, whose: str, coverage: float = 1.0, leeway: float = 1.0) -> Difference | None:
    """How `own` differs from the scale that `whose` names.

    `coverage` is the share of the other's genes that it has. The factors that count are raised to the power `leeway`.
    """

    def fold(name: str) -> float:
        ours, theirs = getattr(own, name), getattr(other, name)
        return ours / theirs if ours and theirs else 1.0

    def is_beyond(ratio: float, limit: float) -> bool:
        return bool(abs(np.log(ratio)) > leeway * np.log(limit))

    def confirmed(ratio: float) -> float:
        """Another scale moves all genes, and another type of cell only its markers."""
        if other.gene_level is None or own.gene_level is None:
            return ratio
        return float(np.median([ratio, fold("gene_level"), 1]))

    both, is_part = Difference(f"it looks like {own}, but {whose} {other}"), leeway > 1
    if own.kind != other.kind and (other.kind, other.is_certain, own.kind) != (COUNTS, None, NORMALISED):
        n_guesses = [own.is_certain, other.is_certain].count(False)
        is_alike = other.typical_value and not is_beyond(fold("typical_value"), _OTHER_TOTAL)
        return both if n_guesses == 0 or (n_guesses == 1 and not is_part and not is_alike) else None
    if fold("base") != 1 or (is_beyond(fold("total"), _OTHER_TOTAL) and is_beyond(fold("level"), _OTHER_TOTAL**0.5)):
        return both
    # Equal totals settle it, unless one of them is over the chosen genes alone.
    if all(scale.total and (scale.level or 0) < 0.99 * scale.total for scale in (own, other)):
        return None
    # Missing genes lower the level, and may be the abundant ones.
    level = confirmed(float(np.median([fold("level"), fold("level") / coverage**2, 1])))
    if is_beyond(level, _OTHER_TOTAL):
        text = f"its cells hold {fold('level'):.2g} times as much as {whose}, as if normalised to another total"
        return Difference(text, is_beyond(level, _OTHER_LEVEL))
    # Logs by an earlier release have no level, and their typical value moves little with the total.
    units, limit = (
        fold("typical_value"),
        _OTHER_TOTAL**0.5 if (other.kind, other.level) == (LOGS, None) else _OTHER_UNITS,
    )
    if is_beyond(confirmed(units), limit) and not is_part:
        return Difference(f"its values are {units:.2g} times as large as {whose}", is_beyond(units, _OTHER_UNITS))
    return None


def _varied_rows(block: Block) -> list[np.ndarray]:
    """The finite values of the cells that have more than one."""
    rows = [row[np.isfinite(row)] for row in np.split(block.data.astype(float), block.indptr[1:-1])]
    return [row for row in rows if len(row) and row.min() < row.max()]


def _undone(values: np.ndarray, base: float | None) -> np.ndarray:
    return values if base is None else np.expm1(np.minimum(values, _LARGEST_LOG) * np.log(base))


def _spread(rows: list[np.ndarray], base: float | None) -> float:
    """Of the cells' totals, as a share of them, and without the odd ones."""
    low, high = np.quantile([_undone(row, base).sum() for row in rows], [0.05, 0.95])
    return float(1 - low / high) if len(rows) > 2 else 1.0


def _total(rows: list[np.ndarray], base: float | None) -> float | None:
    """To four digits. It outlasts the removal of rare genes."""
    total = np.median([_undone(row, base).sum() for row in rows])
    return float(f"{total:.4g}") if _spread(rows, base) < 0.02 else None


def _base(rows: list[np.ndarray]) -> float | None:
    """That in which undoing log1p gives cells of equal total, or in each cell whole multiples of its smallest value."""
    rows = rows[:: len(rows) // (2 * _RUN) + 1]
    smallest = [np.unique(row)[:6] for row in rows]

    def off_whole(base: float | None) -> float:
        multiples = [_undone(row[1:], base) / _undone(row[0], base) for row in smallest]
        return float(np.median([np.abs(row - np.rint(row)).max() if 1.5 < row[0] < 100 else 1 for row in multiples]))

    # Small values are nearly their own logs, so they also compete as they are.
    for measure, limit in ((lambda base: _spread(rows, base), 1e-3), (off_whole, 0.01)):
        errors = {base: measure(base) for base in (None, *_BASES)}
        if min(errors.values()) < limit:
            return min(errors, key=errors.__getitem__)
    return None


def _by_signs(block: Block, rows: list[np.ndarray], whole: float, is_small: bool) -> Scale | None:
    """Where genes were dropped after normalising, or each was divided by a number of its own."""
    least = np.array([row.min() for row in rows])
    repeated = np.array([np.sum(row == row.min()) >= max(3, _SINGLETONS * len(row)) for row in rows])
    has_unit = np.mean(repeated & (least != 1)) > 0.5 and (whole < 1 or len(np.unique(least[repeated])) > _LEAST / 2)
    if whole > _WHOLE_IN_ESTIMATES and not has_unit:
        return None
    if whole < 1 and np.mean([_is_whole_in_some_unit(row) for row in rows]) > 0.5:
        return Scale(NORMALISED, True, "each cell holds whole multiples of a number of its own, as after normalising")
    kind, values = LOGS if is_small else NORMALISED, np.concatenate(rows)
    if _genes_have_own_units(block):
        sign = "a gene's smallest value, which was a count of 1, is now another number, as after `scale`"
        return Scale(NORMALISED, False, sign)
    if _varies_less_than_counts(block):
        cause = "a logarithm, also of TPM or FPKM" if is_small else "a root or `scale`"
        return Scale(kind, is_small, f"its genes vary less than counts can, as after {cause}")
    if is_small and np.median(values) > _LARGE_BESIDE_ZEROS and len(values) < 0.7 * len(rows) * block.n_cols:
        return Scale(LOGS, True, "its values are either zero or much alike, as after a logarithm, also of TPM or FPKM")
    if has_unit:
        sign = "a cell's smallest value, which was a count of 1, is now another number, as after normalising"
        return Scale(kind, False, sign)
    if _small_values_grow_in_shallow_cells(rows):
        return Scale(kind, False, "cells with fewer genes have larger values, as after TPM, FPKM or their logarithm")
    return None


def _is_whole_in_some_unit(row: np.ndarray) -> bool:
    smallest = np.unique(row)[:20]
    multiples = smallest / np.diff(smallest, prepend=0).min()
    return len(smallest) > 5 and bool(np.all(np.abs(multiples - np.rint(multiples)) < 0.01))


def _varies_less_than_counts(block: Block) -> bool:
    """Counts of mean m have a variance of at least m, or m − 1 without zeros. Removing ambient RNA leaves over half."""
    finite = np.isfinite(block.data)
    moments = np.array([np.bincount(block.indices[finite], block.data[finite].astype(float) ** p) for p in range(3)])
    n_nonzero, sums, squares = moments[:, moments[0] >= _LEAST]
    # Markers vary much on any scale, so the quieter genes tell more, if there are cells enough to find them.
    share = 0.25 if block.n_rows > _LEAST**2 else 0.5
    for n, lost in ((n_nonzero, 1), (block.n_rows, 0)):
        means = sums / n
        variances, large = (squares - n * means**2) / (n - 1), means > 1 + lost / 2
        if large.sum() >= _LEAST and np.quantile(variances[large] / (means[large] - lost), share) < 0.5:
            return True
    return False


def _genes_have_own_units(block: Block) -> bool:
    """Subtracting an ambient profile also gives each gene a smallest value of its own, but never one above 1."""
    by_gene = block.to_matrix().tocsc()
    sizes = np.diff(by_gene.indptr)
    seen = np.flatnonzero(sizes >= 3)
    sparsest = spread_evenly(seen[np.argsort(sizes[seen], kind="stable")[: len(seen) // 2]], _RUN**2)
    genes = [by_gene.data[by_gene.indptr[gene] : by_gene.indptr[gene + 1]] for gene in sparsest]
    has_unit = [own.min() > 1.2 and np.sum(own == own.min()) > max(0.3 * len(own), 1) for own in genes]
    return len(genes) >= _LEAST / 2 and bool(np.mean(has_unit) > 0.5)


def _small_values_grow_in_shallow_cells(rows: list[np.ndarray]) -> bool:
    """In counts, a cell with more genes never has smaller values."""
    detected, small = np.log([[len(row), np.partition(row, len(row) // 4)[len(row) // 4]] for row in rows]).T
    covariance = np.cov(detected, small)
    return bool(
        len(rows) >= 50 and covariance[0, 1] < -0.5 * max(covariance[0, 0], np.sqrt(covariance.diagonal().prod()))
    )
