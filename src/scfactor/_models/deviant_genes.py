"""Each gene's Poisson deviance from a constant share of every cell's counts (Townes et al. 2019)."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import xlogy

from scfactor._engine import Block, BlockSource, Partial, Rows
from scfactor._engine.jit import kernel, plain
from scfactor._engine.summary import Summary

_SIMILAR_GENES, _LEAST_GENES_FOR_TREND = 201, 1000


def gene_deviances(source: BlockSource, summary: Summary, batch: np.ndarray, family: str) -> np.ndarray:
    """One pass over the stored values, with one share per gene and batch.

    The binomial deviance adds a term for the counts that are not the gene's. Cells in which a gene is NaN
    do not count for it.
    """
    source.runtime.progress.plan("deviance", cells=source.n_rows)
    counts = summary.batch_sums
    shared = (family == "binomial", len(counts) if summary.n_missing else 0)
    found = source.map_reduce(_block_terms, shared, {"total": summary.cell_sums, "batch": batch})
    totals = np.bincount(batch, summary.cell_sums, len(counts))[:, None] - found.get("unmeasured", 0)
    shares = counts / np.maximum(totals, 1e-300)
    pooled = xlogy(counts, shares)
    if family == "binomial":
        pooled += xlogy(np.maximum(totals - counts, 0), np.maximum(1 - shares, 1e-300))
    return np.maximum(2 * (found["terms"] - pooled.sum(axis=0)), 0)


def excess_deviances(deviance: np.ndarray, totals: np.ndarray) -> np.ndarray:
    """How far each deviance is above the median of the genes of like total count, over the root of that median.

    With too few genes for such a trend, it is the deviance itself.
    """
    order = np.argsort(totals, kind="stable")
    order = order[deviance[order] > 0]
    if len(order) < _LEAST_GENES_FOR_TREND:
        return deviance
    trend = pd.Series(deviance[order]).rolling(_SIMILAR_GENES, center=True, min_periods=1).median().to_numpy()
    excess = np.zeros(len(deviance))
    excess[order] = (deviance[order] - trend) / np.sqrt(trend)
    return excess


def _block_terms(block: Block, rows: Rows, shared: tuple[bool, int]) -> Partial:
    binomial, n_batches_with_gaps = shared
    sums = {"terms": np.zeros(block.n_cols)}
    if n_batches_with_gaps:
        gaps = replace(block, data=np.isnan(block.data).astype(np.float32)).to_matrix()
        by_batch = sparse.csr_array(
            (rows["total"], (rows["batch"], np.arange(block.n_rows))), (n_batches_with_gaps, block.n_rows)
        )
        sums["unmeasured"] = (by_batch @ gaps).toarray()
    _add_terms(*block.csr, plain(rows["total"]), binomial, sums["terms"])
    return Partial(sums)


@kernel
def _add_terms(
    indptr: np.ndarray, indices: np.ndarray, data: np.ndarray, totals: np.ndarray, binomial: bool, out: np.ndarray
) -> None:
    """Σ y log(y / n), plus Σ (n − y) log(1 − y / n) for the binomial. Zeros add nothing to either."""
    for i in range(len(totals)):
        last, term = np.float32(0), 0.0
        for p in range(indptr[i], indptr[i + 1]):
            if data[p] != data[p]:
                continue
            if data[p] != last:  # most neighbours are both 1
                last, rest = data[p], totals[i] - data[p]
                term = last * np.log(last / totals[i])
                if binomial and rest > 0:
                    term += rest * np.log1p(-last / totals[i])
            out[indices[p]] += term
