"""A multinomial logistic regression of labels on the features of one modality, which sees what few genes tell."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from scfactor._engine import Block, BlockSource, Partial, Rows
from scfactor._engine.products import as_panels, times, transposed_times

# The penalty on the coefficients of features that are scaled to a variance of less than 1.
_RIDGE = 50.0
# The intercepts are the coefficients of a constant of this size, which the penalty hardly holds back.
_INTERCEPT_SCALE = 5.0
_MAX_ITER, _TOLERANCE = 40, 1e-3
_N_GUESSES = 5
_MEAN, _IMPORTANCE, _COUNT, _COEFFICIENTS = 0, 1, 2, slice(3, None)
# Logs of deeper counts than this would tell mostly whether a gene was seen.
_MOST_DEPTH = 1e4


class Guesses(NamedTuple):
    """Cells × their few likeliest labels, the best first. All chances are 0 for a cell that cannot be judged."""

    codes: np.ndarray
    chances: np.ndarray

    @classmethod
    def of(cls, table: np.ndarray) -> Guesses:
        """From cells × labels."""
        codes = np.argsort(-table, axis=1, kind="stable")[:, :_N_GUESSES]
        return cls(codes.astype(np.int32), np.take_along_axis(table, codes, 1).astype(np.float32))

    def times(self, weights: np.ndarray | float) -> Guesses:
        """One for all cells, or one each."""
        return self._replace(chances=self.chances * np.asarray(weights, np.float32).reshape(-1, 1))


class Classifier(NamedTuple):
    table: np.ndarray
    """By feature: its mean, importance and typical count, and then its coefficient for each label.

    The importance is its share of the variance that the features give to the logits one by one. The counts are those
    of an average cell of median depth, to whose total the cells are scaled, and zeros for data other than counts.
    """
    intercepts: np.ndarray
    """For the values less their means."""
    codes: np.ndarray
    """Of the label that each column stands for, or -1 if that is gone."""

    @classmethod
    def fit(cls, cells: Block, is_counts: bool, codes: np.ndarray, weights: np.ndarray, n_labels: int) -> Classifier:
        counts = np.zeros(cells.n_cols, np.float32)
        if is_counts:
            sums = np.bincount(cells.indices, np.nan_to_num(cells.data), cells.n_cols)
            counts[:] = sums * min(np.median(_totals(cells)), _MOST_DEPTH) / max(sums.sum(), 1e-30)
        values = _values(cells, counts.sum())
        missing = np.isnan(values.data)
        known = np.where(missing, 0, values.data).astype(float)
        sizes = np.maximum(cells.n_rows - np.bincount(cells.indices[missing], minlength=cells.n_cols), 1)
        means, squares = (np.bincount(cells.indices, each, cells.n_cols) / sizes for each in (known, known**2))
        variances = np.maximum(squares - means**2, 0)
        # Scaled to unit variance, rarely seen genes would bring more noise than they tell.
        scales = np.sqrt(variances + max(variances.mean(), 1e-30))[:, None]
        values = _imputed(values, means)
        coefficients, intercepts = _regress(values, means, scales, codes, weights / weights.mean(), n_labels)
        importance = variances * np.square(coefficients).sum(axis=1)
        table = np.column_stack([means, importance / max(importance.sum(), 1e-30), counts, coefficients])
        return cls(table.astype(np.float32), intercepts.astype(np.float32), np.arange(n_labels))

    @property
    def importance(self) -> float:
        return float(self.table[:, _IMPORTANCE].sum())

    def of_features(self, features: np.ndarray) -> Classifier:
        """For cells that have only these. The others count as average."""
        return self._replace(table=self.table[features])

    def guess(self, cells: BlockSource | Block, log_base: float | None = None) -> Guesses:
        """One pass."""
        shared = self, as_panels(self.table[:, _COEFFICIENTS], np.float32), log_base
        if isinstance(cells, Block):
            return Guesses(**_guess_block(cells, {}, shared).rows)
        cells.runtime.progress.plan("labels", cells=cells.n_rows)
        return Guesses(**cells.map_reduce(_guess_block, shared))


def _guess_block(block: Block, _rows: Rows, shared: tuple[Classifier, np.ndarray, float | None]) -> Partial:
    (table, intercepts, codes), panels, log_base = shared
    values = _imputed(_values(unlogged(block, log_base), table[:, _COUNT].sum()), table[:, _MEAN])
    logits = times(values, panels, len(codes)) + (intercepts - table[:, _MEAN] @ table[:, _COEFFICIENTS])
    found = Guesses.of(_softmax(logits) * (codes >= 0) * has_values(block)[:, None])
    return Partial({}, {"codes": np.maximum(codes, 0).astype(np.int32)[found.codes], "chances": found.chances})


def unlogged(cells: Block, base: float | None) -> Block:
    return cells if base is None else replace(cells, data=np.expm1(cells.data * np.float32(np.log(base))))


def has_values(cells: Block) -> np.ndarray:
    """False for a cell that lacks the modality."""
    return _totals(replace(cells, data=np.abs(cells.data))) > 0


def _totals(cells: Block) -> np.ndarray:
    known = replace(cells, data=np.where(np.isnan(cells.data), np.float32(0), cells.data))
    return known.to_matrix() @ np.ones(cells.n_cols, np.float32)


def _values(cells: Block, total: float) -> Block:
    """Logs of the counts at this `total`, or the values as they are if it is 0."""
    if not total:
        return cells
    factors = np.float32(total) / np.maximum(_totals(cells), np.float32(1e-30))
    return replace(cells, data=np.log1p(np.maximum(cells.data, 0) * np.repeat(factors, np.diff(cells.indptr))))


def _imputed(cells: Block, means: np.ndarray) -> Block:
    missing = np.isnan(cells.data)
    if not missing.any():
        return cells
    return replace(cells, data=np.where(missing, means[cells.indices], cells.data).astype(np.float32))


def _softmax(logits: np.ndarray) -> np.ndarray:
    # With labels as rows, the maxima and sums run along memory.
    chances = np.ascontiguousarray(logits.T)
    chances = np.exp(np.maximum(chances - chances.max(axis=0), -60))
    return (chances / chances.sum(axis=0)).T


def _regress(
    values: Block, means: np.ndarray, scales: np.ndarray, codes: np.ndarray, weights: np.ndarray, n_labels: int
) -> tuple[np.ndarray, np.ndarray]:
    """By L-BFGS. The values are centred and scaled through the coefficients, so they stay sparse."""
    own = np.arange(len(codes)), codes
    sizes = np.bincount(codes, weights, n_labels)
    prior, weights = np.log(sizes / sizes.sum() + 1e-12), weights.astype(np.float32)

    def unpacked(flat: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        table = flat.reshape(-1, n_labels)
        return table[1:] / scales, prior + _INTERCEPT_SCALE * table[0]

    def objective(flat: np.ndarray) -> tuple[float, np.ndarray]:
        coefficients, intercepts = unpacked(flat)
        offsets = (intercepts - means @ coefficients).astype(np.float32)
        slopes = _softmax(times(values, as_panels(coefficients, np.float32), n_labels) + offsets)
        loss = -weights @ np.log(slopes[own], dtype=float)
        slopes[own] -= 1
        slopes *= weights[:, None]
        sums = slopes.sum(axis=0, dtype=float)
        gradient = (transposed_times(values, slopes, np.float32) - np.outer(means, sums)) / scales
        return loss + _RIDGE / 2 * flat @ flat, np.vstack([_INTERCEPT_SCALE * sums, gradient]).ravel() + _RIDGE * flat

    options = {"maxiter": _MAX_ITER, "ftol": _TOLERANCE, "maxcor": 5}
    return unpacked(
        minimize(objective, np.zeros((len(means) + 1) * n_labels), jac=True, method="L-BFGS-B", options=options).x
    )
