"""Signs that new cells were not prepared like those of the reference."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from scfactor._adata.design import Keys
from scfactor._adata.scales import LARGEST_LOG
from scfactor._adata.selection import Selection
from scfactor._adata.stored import StoredFit
from scfactor._engine.summary import Summary
from scfactor._messages import listing, warn

ZERO_GENES = ("warn", "missing", "zero")
# A gene should have been seen if three quarters of the genes of like abundance are seen in so many cells.
_SEEN_IN_CELLS, _SIMILAR_GENES = 20, 21
# Other tissues and donors do lack a few genes.
_LEAST_PADDED, _LEAST_PADDED_SHARE = 3, 0.03
_LEAST_VALUES, _OTHER_UNITS = 200, 8.0
_SCALES = {"counts": "raw counts or other unlogged values", "logs": "logged values", "scaled": "scaled values"}
_STEPS = {
    "counts": "Give it the counts",
    "logs": "Run `sc.pp.normalize_total` and `sc.pp.log1p` on its counts",
    "scaled": "Centre and scale it",
}
# The share of the residuals that all cells have in common, from which a query counts as shifted.
_CLEAR_SHIFT = 0.02


@dataclass(frozen=True)
class Query:
    """New cells with the genes that matched, and what the caller said about them."""

    selection: Selection
    genes: np.ndarray
    """For each column of the source, its position in the reference's `var`."""
    batch_key: Keys | bool
    zero_genes: str
    joins_fit: bool = False
    """Whether these are the fitted object's other cells, which get all that the fitted ones have."""

    def narrowed(self, keep: np.ndarray) -> Query:
        return replace(self, selection=self.selection.narrowed(keep), genes=self.genes[keep])

    def check(self, summary: Summary, fit: StoredFit) -> None:
        if self.zero_genes == "warn":
            warn_if_padded(self.selection, summary, abundances(fit)[self.genes])
        warn_if_rescaled(self.selection, summary, fit.info)

    def minds_shifts(self, fit: StoredFit) -> bool:
        return self.batch_key is None and not self.joins_fit and not len(fit.info["design"]["batch_key"])

    def warn_if_shifted(self, shared: float, fit: StoredFit) -> None:
        if shared > _CLEAR_SHIFT and self.minds_shifts(fit):
            warn(
                "The query differs from the reference in many genes at once, as another batch or condition does, and "
                "was not corrected because the reference was fitted without batches. To correct it, pass "
                "`batch_key=True` if it is one sample, or else the name of its batch column."
            )


def abundances(fit: StoredFit) -> np.ndarray:
    """By gene: its mean in the reference, or numbers in about that order."""
    if fit.has("mean"):
        return fit.by_gene("mean")
    if fit.has("batch_means"):
        return fit.by_gene("batch_means").mean(axis=1)
    return np.abs(fit.loadings).sum(axis=1) * (fit.by_gene("scale") if fit.has("scale") else 1)


def padded_genes(summary: Summary, abundance: np.ndarray) -> np.ndarray:
    """Marks the genes that are zero in every cell, although those of like `abundance` are often seen."""
    order = np.argsort(abundance, kind="stable")
    seen = pd.Series(summary.gene_nonzero[order]).where(lambda counts: counts > 0)
    usual = seen.dropna().rolling(_SIMILAR_GENES, center=True, min_periods=1).quantile(0.25)
    expected = np.empty(len(order), bool)
    expected[order] = usual.reindex(seen.index).ffill() >= _SEEN_IN_CELLS
    padded = expected & (summary.gene_nonzero == 0) & (summary.gene_missing == 0)
    return padded & (padded.sum() >= max(_LEAST_PADDED, _LEAST_PADDED_SHARE * expected.sum()))


def warn_if_padded(selection: Selection, summary: Summary, abundance: np.ndarray) -> None:
    if (padded := padded_genes(summary, abundance)).any():
        names = selection.adata.var_names[selection.genes[padded][np.argsort(-abundance[padded])]]
        warn(
            f"{len(names):,} genes that the reference expresses well are zero in every cell of the query: "
            f"{listing(names, 5)}. If they were not measured, and were filled with zeros as by an outer join, pass "
            "`zero_genes='missing'`. If the cells do lack them, pass `zero_genes='zero'`."
        )


def scale_record(summary: Summary) -> dict[str, Any]:
    """For `uns[key]["data_scale"]`."""
    logged = summary.n_fractional > summary.n_nonzero / 2 and summary.gene_max.max() <= LARGEST_LOG
    kind = "scaled" if summary.n_negative else "logs" if logged else "counts"
    return {"kind": kind, "typical_value": float(np.sqrt(summary.gene_squares.sum() / max(summary.n_nonzero, 1)))}


def warn_if_rescaled(selection: Selection, summary: Summary, info: Mapping[str, Any]) -> None:
    if "data_scale" not in info or summary.n_nonzero < _LEAST_VALUES:
        return
    own, fitted = scale_record(summary), info["data_scale"]
    kind, name = str(fitted["kind"]), f"The query's {selection.name}"
    advice = "as was done for the reference, or name the right matrix with `layer=`."
    ratio = own["typical_value"] / max(float(fitted.get("typical_value", own["typical_value"])), 1e-300)
    if own["kind"] != kind:
        warn(f"{name} looks like {_SCALES[own['kind']]}, but the fit read {_SCALES[kind]}. {_STEPS[kind]} {advice}")
    elif not 1 / _OTHER_UNITS < ratio < _OTHER_UNITS:
        warn(f"{name} is on another scale, with values {ratio:.2g} times the fit's. Normalise it {advice}")
