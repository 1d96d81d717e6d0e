"""A sample of the data beside what a GMF fit expects of it, for the checks of the model."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from anndata import AnnData

from scfactor import get
from scfactor._adata.gmf.values import Window
from scfactor.pl._components import some_cells

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_ENTRIES, _LEAST_CELLS = 2**21, 200
_N_BINS, _LEAST_IN_BIN = 30, 30


@dataclass(frozen=True)
class Entries:
    """Flat arrays over the observed entries of some cells, in the genes that vary."""

    window: Window
    kept: np.ndarray
    """Cells × genes."""
    observed: np.ndarray
    mean: np.ndarray
    variance: np.ndarray

    @classmethod
    def of(
        cls, adata: AnnData, key: str | None, modality: str | None, layer: str | None, use_raw: bool | None
    ) -> Entries:
        whole = Window.of(adata, key, modality)
        genes = whole.genes[whole.dispersion > 0]
        cells = some_cells(adata.n_obs, max(_MOST_ENTRIES // max(len(genes), 1), _LEAST_CELLS))
        window = replace(whole, cells=cells, genes=genes)
        observed, weights = window.observed(layer, use_raw), window.exposure("weights")
        mean = get.fitted(adata, window.model.key, cells=cells, genes=genes).to_numpy()
        variance = window.variance(mean, window.dispersion) / np.maximum(weights, 1e-30)
        kept = np.isfinite(observed) & (weights > 0) & (variance > 0)
        if window.part.likelihood.family.support in {"counts", "proportions"}:
            # The means of a cell without counts vanish, and would stretch every axis.
            kept &= (mean.max(axis=1, keepdims=True, initial=0) > 1e-10) & (mean > 0)
        if not kept.any():
            raise ValueError(f"No observed entry of the fit {window.model.key!r} is left in this object.")
        return cls(window, kept, observed[kept], mean[kept], variance[kept])

    @property
    def family(self) -> str:
        return self.window.part.likelihood.family.name

    @property
    def are_counts(self) -> bool:
        return self.window.part.likelihood.family.support == "counts"

    def drawn(self) -> np.ndarray:
        """The same entries, drawn anew from the fit."""
        window = self.window
        table = get.sample_counts(window.adata, window.model.key, cells=window.cells, genes=window.genes)
        return table.to_numpy()[self.kept]

    def by_gene(self, values: np.ndarray) -> np.ndarray:
        genes = np.nonzero(self.kept)[1]
        return _averages(genes, values, np.bincount(genes) > 0)

    def by_fitted_mean(self, values: np.ndarray) -> np.ndarray:
        """Averages in bins of the fitted mean, leaving out those with few entries or few expected counts."""
        sizes = np.bincount(self._bins, np.minimum(self.mean, 1) if self.are_counts else None)
        return _averages(self._bins, values, sizes >= min(_LEAST_IN_BIN, sizes.max()))

    def scale_means(self, ax: Axes) -> None:
        if self._spans_decades:
            ax.set_xscale("log")

    @cached_property
    def _spans_decades(self) -> bool:
        return bool(self.mean.max() > 30 * self.mean.min() > 0)

    @cached_property
    def _bins(self) -> np.ndarray:
        places = np.log(self.mean) if self._spans_decades else self.mean
        low, high = np.quantile(places, [0.001, 0.9999])
        return np.digitize(places, np.linspace(low, high, _N_BINS))


def _averages(codes: np.ndarray, values: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    return np.bincount(codes, values)[wanted] / np.bincount(codes)[wanted]
