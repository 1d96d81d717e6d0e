"""Every gene's regression on a fit's usages or scores, within batches, in one pass."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from scfactor._engine import Block, BlockSource, GroupSums, Partial, Rows
from scfactor._engine.products import transposed_times
from scfactor._engine.source import present_groups
from scfactor._models.design import Design, group_means
from scfactor._models.nmf.nnls import Nnls

PER_MILLION = 1e6


class GeneTables(NamedTuple):
    """Genes × components."""

    zscores: np.ndarray
    expression: np.ndarray
    n_faults: int
    """Values that are NaN or infinite. The tables mean nothing if there are any."""


def regress_genes(source: BlockSource, design: Design, values: np.ndarray, *, shares: bool, counts: bool) -> GeneTables:
    """`values` are the cells' `shares` of programs, or else scores. `counts` are first turned into counts per million.

    Moving every batch's mean of the regressors to the overall mean is the same as fitting batch effects that
    average zero. Shares sum to 1, so they need no intercept, and a coefficient describes a cell of one program.
    """
    taking_part = values.any(axis=1)
    n_cells, batch, weight = max(int(taking_part.sum()), 1), design.batch, taking_part.astype(float)
    centres = group_means(values, batch, design.n_batches, weight)[batch]
    regressors = (values - centres + shares * values.sum(axis=0) / n_cells) * weight[:, None]
    source.runtime.progress.plan("regressing", cells=source.n_rows)
    rows = {"regressors": regressors, "batch": batch, "weight": weight}
    found = source.map_reduce(_regress_block, (design.n_batches, counts), rows)
    if found["n_faults"]:
        return GeneTables(np.empty(0), np.empty(0), int(found["n_faults"]))

    sizes, sums = np.bincount(batch, weight, design.n_batches), found["batch_sums"]
    within = found["squares"] - np.sum(sums**2 / np.maximum(sizes, 1)[:, None], axis=0)
    deviations = np.sqrt(np.where(within > 1e-9 * found["squares"], within, np.inf) / n_cells)
    gram, cross = regressors.T @ regressors, found["cross"]
    inverse = np.linalg.pinv(gram, 1e-12, hermitian=True)
    slopes = (cross - np.outer(sums.sum(axis=0) / n_cells, regressors.sum(axis=0))) @ inverse
    if not shares:
        return GeneTables(slopes * np.sqrt(gram.diagonal() / n_cells) / deviations[:, None], slopes, 0)
    expression = cross @ inverse if found["n_negative"] else Nnls.of(gram).solve(cross)[0]
    return GeneTables(slopes / deviations[:, None], expression, 0)


def _regress_block(block: Block, rows: Rows, shared: tuple[int, bool]) -> Partial:
    n_batches, counts = shared
    cell, finite = np.repeat(np.arange(block.n_rows), np.diff(block.indptr)), np.isfinite(block.data)
    values = np.where(finite, block.data, 0).astype(float)
    factors = rows["weight"]
    if counts:
        totals = np.bincount(cell, values, block.n_rows)
        factors = factors * PER_MILLION / np.where(totals > 0, totals, 1)
    present, local = present_groups(rows["batch"])
    clean, values = replace(block, data=values.astype(np.float32)), values * factors[cell]
    sums = np.bincount(local[cell] * block.n_cols + block.indices, values, len(present) * block.n_cols)
    return Partial(
        {
            "cross": transposed_times(clean, rows["regressors"] * factors[:, None]),
            "batch_sums": GroupSums(present, sums.reshape(len(present), -1).astype(float), n_batches),
            "squares": np.bincount(block.indices, values**2, block.n_cols).astype(float),
            "n_faults": np.sum(~finite),
            "n_negative": np.sum(values < 0),
        }
    )
