"""Fitted means, residuals and draws of a stored GMF fit, for chosen cells and genes."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy.special import logsumexp

from scfactor._adata.frames import column
from scfactor._adata.gmf.added_genes import with_genes
from scfactor._adata.gmf.inputs import check_support
from scfactor._adata.gmf.stored import StoredGmf, modality_codes
from scfactor._adata.lookup import Index, positions
from scfactor._adata.selection import Layer, layer_names
from scfactor._adata.stored import StoredFit, load_fit
from scfactor._engine import LocalSource, Runtime
from scfactor._engine.joined import PlacedReader
from scfactor._engine.resources import require_memory
from scfactor._engine.summary import summarize
from scfactor._messages import listing
from scfactor._models.neighbours import nearest_cells
from scfactor._models.novelty import spread_evenly

EFFECTS = ("batch", "covariates", "depth", "dropout")
_ENTRIES_AT_ONCE = 2**20
_N_DONORS, _MOST_DONORS = 15, 50_000


@dataclass(frozen=True)
class Window:
    """Some cells and genes of a fit, as positions in `obs` and `var`."""

    stored: StoredGmf
    cells: np.ndarray
    genes: np.ndarray
    stand_ins: np.ndarray | None = None
    """For each cell another, whose scores and intercepts it takes."""

    @classmethod
    def each(
        cls, adata: AnnData, key: str | None, cells: Index, genes: Index, modality: str | None, n_copies: int = 1
    ) -> tuple[list[Window], np.ndarray]:
        """A window for each modality of the chosen genes, and the order that puts their columns as they were chosen."""
        fit = load_fit(adata, key, "gmf")
        if "reference_key" in fit.info:
            raise ValueError(f"{fit.key!r} is a projection, which holds only scores.")
        chosen = fit.genes if genes is None else positions(adata.var_names, genes, "gene")
        codes = modality_codes(fit)
        if modality is not None:
            own = chosen[codes[chosen] == fit.modality_index(modality)]
            if genes is not None and (others := set(adata.var_names[chosen]) - set(adata.var_names[own])):
                raise KeyError(f"These are not features of {modality!r}: {listing(sorted(others))}.")
            chosen = own
        rows = positions(adata.obs_names, cells, "cell")
        size = 4.0 * n_copies * len(rows) * len(chosen)
        require_memory(
            size, f"A table of {len(rows):,} cells × {len(chosen):,} genes", "Choose fewer with `genes=` or `cells=`."
        )
        if len(outside := chosen[codes[chosen] < 0]):
            raise ValueError(f"These features are of no modality of the fit: {listing(adata.var_names[outside])}.")
        windows = []
        for code in np.unique(codes[chosen]).tolist() or [0]:
            own = chosen[codes[chosen] == code]
            windows.append(cls(with_genes(StoredGmf(fit, code), own), rows, own))
        return windows, np.argsort(np.argsort(codes[chosen], kind="stable"))

    @classmethod
    def of(cls, adata: AnnData, key: str | None, modality: str | None) -> Window:
        """All cells and the fitted genes, which must be of one modality."""
        (window, *others), _ = cls.each(adata, key, None, None, modality, n_copies=0)
        if others:
            raise ValueError(f"Choose one of the fit's modalities with `modality=`: {listing(window.fit.modalities)}.")
        return window

    @property
    def fit(self) -> StoredFit:
        return self.stored.fit

    @property
    def dispersion(self) -> np.ndarray:
        return self.stored.dispersion[self.genes]

    def read(self, layer: Layer, *, is_data: bool = False) -> np.ndarray:
        """The window of a layer, or of `X`. Data is checked again, since it may have changed after the fit."""
        (genes, gene_order), (cells, cell_order) = (
            np.unique(own, return_inverse=True) for own in (self.genes, self.cells)
        )
        if not len(genes) or not len(cells):
            return np.zeros((len(self.cells), len(self.genes)), np.float32)
        selection, rows, stored_order = self.stored.located(genes, layer)
        with Runtime() as runtime:
            if self.fit.modalities:
                block = PlacedReader(selection.reader(), rows, len(genes)).take(cells)
            else:
                block = selection.open(runtime).gather(cells)
            has = np.flatnonzero(self.stored.present[cells])
            if is_data and len(has):
                check_support(selection, summarize(LocalSource.of(block.take(has), runtime)), self.stored.likelihood)
        return block.to_matrix()[cell_order][:, np.argsort(stored_order)[gene_order]].toarray()

    def observed(self, layer: str | None, use_raw: bool | None) -> np.ndarray:
        """The fitted data, from the fit's layer unless another is given, with NaN where it was not measured."""
        stored = self.stored
        values = self.read(stored.data_layer(layer, use_raw), is_data=True)
        values[~stored.present[self.cells]] = np.nan
        if self.fit.has("measured"):
            measured = np.pad(self.fit.by_gene("measured")[self.genes].T, ((0, 1), (0, 0)), constant_values=True)
            values[
                ~measured[np.minimum(stored.batch[self.cells], len(measured) - 1)]
                & self.fit.by_gene("mask")[self.genes]
            ] = np.nan
        return values

    @property
    def inflation(self) -> np.ndarray:
        """Each gene's probability of an excess zero."""
        return (
            self.fit.by_gene("zero_inflation")[self.genes]
            if self.fit.has("zero_inflation")
            else np.zeros(len(self.genes))
        )

    def variance(self, mean: np.ndarray, dispersion: np.ndarray) -> np.ndarray:
        """At the mean of the data, which excess zeros have lowered."""
        kept = 1 - self.inflation
        return kept * self.stored.likelihood.variance(mean / kept, dispersion) + mean**2 * self.inflation / kept

    def exposure(self, role: str, default: float) -> np.ndarray:
        """The offset or the weights, with a row per cell and one column or all."""
        if self.fit.has(role):
            return self.fit.by_cell(role)[self.cells, None]
        if (name := self.stored.setting(role)) is None:
            return np.full((len(self.cells), 1), default)
        selection, rows, _ = self.stored.located(self.genes[:0], None)
        if name in layer_names(selection.adata) or not self.fit.modalities:
            return self.read(name)
        return column(selection.adata, "obs", name).to_numpy(float)[rows[self.cells], None]

    def predictors(self, without: frozenset[str], **gene_side: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
        """η, some rows at a time. Covariates that are left out are held at their means.

        `gene_side` replaces the window's `genes` and `batch_effects`.
        """
        stored, layout = self.stored, self.stored.layout
        state = replace(stored.state(self.genes, self.cells), **gene_side)  # type: ignore[arg-type]
        cells, typical = state.cells, self.fit.info["typical_cell"]
        depth = layout.intercepts
        if self.stand_ins is not None:
            cells[:, layout.cell_free] = stored.state(self.genes[:0], self.stand_ins).cells[:, layout.cell_free]
        if "covariates" in without:
            cells[:, layout.x], cells[:, depth.stop :] = typical[layout.x], typical[depth.stop :]
        if "depth" in without:
            cells[:, depth], offset = typical[depth], np.full((len(cells), 1), self.fit.info["typical_offset"])
        else:
            offset = self.exposure("offset", 0.0)
        effects = state.batch_effects * ("batch" not in without)
        batch, height = stored.batch[self.cells], max(_ENTRIES_AT_ONCE // max(len(state.genes), 1), 1)
        for first in range(0, len(cells), height):
            rows = slice(first, first + height)
            yield rows, cells[rows] @ state.genes.T + offset[rows] + effects[batch[rows]]

    def imputed(self, without: frozenset[str]) -> np.ndarray:
        """η for cells that lack the modality: halfway between their own, and that of their nearest cells that have it.

        Their own is first held to the range of those, since an error in a logarithm can be a huge one in the mean.
        """
        points, donors = self.fit.scores, spread_evenly(np.flatnonzero(self.stored.present), _MOST_DONORS)
        with Runtime() as runtime:
            near = donors[nearest_cells(points[donors], points[self.cells], _N_DONORS, runtime).cells]

        def eta_of(window: Window) -> np.ndarray:
            return np.vstack([eta for _, eta in window.predictors(without)]) + window.depth_shifts(without)

        low, high, total = np.array(np.inf), np.array(-np.inf), np.array(0.0)
        for stand_ins in near.T:
            eta = eta_of(replace(self, stand_ins=stand_ins))
            low, high, total = np.minimum(low, eta), np.maximum(high, eta), total + self.stored.likelihood.mean(eta)
        return (np.clip(eta_of(self), low, high) + self.stored.likelihood.predictor(total / near.shape[1])) / 2

    def depth_shifts(self, without: frozenset[str]) -> np.ndarray:
        """What to add to each cell's η so that its means over all fitted genes sum to the typical total, without depth.

        A cell's intercept alone is not its depth: it also makes up for how its scores raise or lower the total.
        """
        shifts, stored = np.zeros((len(self.cells), 1)), self.stored
        has_totals = "totals" in self.fit.info and stored.likelihood.is_log_counts and stored.setting("cell_intercept")
        if "depth" not in without or not has_totals:
            return shifts
        totals = self.fit.info["totals"]
        index, ends = self.stored.modality, self.fit.info["modalities"]["ends"] if self.fit.modalities else [None]
        own = slice([0, *ends][index], ends[index])
        for rows, eta in self.predictors(
            without, genes=totals["genes"][own], batch_effects=totals["batch_effects"][:, own]
        ):
            shifts[rows] = np.log(np.atleast_1d(totals["typical"])[index]) - logsumexp(eta, axis=1, keepdims=True)
        return shifts

    def table(
        self,
        values: Callable[[slice, np.ndarray], np.ndarray],
        constant: np.ndarray | float,
        without: frozenset[str] = frozenset(),
    ) -> pd.DataFrame:
        """`values(rows, η)` for the fitted genes, and `constant` for those that did not vary."""
        out = np.empty((len(self.cells), len(self.genes)), np.float32)
        for rows, eta in self.predictors(without):
            out[rows] = np.where(self.dispersion > 0, values(rows, eta), constant)
        adata = self.fit.adata
        return pd.DataFrame(out, index=adata.obs_names[self.cells], columns=adata.var_names[self.genes], copy=False)

    @property
    def gene_means(self) -> np.ndarray:
        return self.fit.by_gene("mean")[self.genes]


def side_by_side(windows: tuple[list[Window], np.ndarray], table: Callable[[Window], pd.DataFrame]) -> pd.DataFrame:
    """The tables of what `Window.each` gave, as one."""
    tables = [table(window) for window in windows[0]]
    return tables[0] if len(tables) == 1 else pd.concat(tables, axis=1).iloc[:, windows[1]]
