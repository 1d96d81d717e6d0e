"""Fitted means, residuals and draws of a stored GMF fit, for chosen cells and genes."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy.special import logsumexp

from scfactor._adata.gmf.inputs import check_support
from scfactor._adata.gmf.record import StoredGmf
from scfactor._adata.lookup import Index, positions
from scfactor._adata.selection import Layer, Selection, chosen_layer, source_order
from scfactor._adata.stored import StoredFit, load_fit
from scfactor._engine import LocalSource, Runtime
from scfactor._engine.resources import require_memory
from scfactor._engine.summary import summarize
from scfactor._messages import listing

EFFECTS = ("batch", "covariates", "depth")
_ENTRIES_AT_ONCE = 2**20


@dataclass(frozen=True)
class Window:
    """Some cells and genes of a fit, as positions in `obs` and `var`."""

    stored: StoredGmf
    cells: np.ndarray
    genes: np.ndarray

    @classmethod
    def of(cls, adata: AnnData, key: str | None, cells: Index, genes: Index, n_copies: int = 1) -> Window:
        fit = load_fit(adata, key, "gmf")
        if "reference_key" in fit.info:
            raise ValueError(f"{fit.key!r} is a projection, which holds only scores.")
        chosen = fit.genes if genes is None else positions(adata.var_names, genes, "gene")
        if len(outside := chosen[~fit.by_gene("mask")[chosen]]):
            raise ValueError(f"These genes were outside the fit's mask: {listing(adata.var_names[outside])}.")
        rows = positions(adata.obs_names, cells, "cell")
        size = 4.0 * n_copies * len(rows) * len(chosen)
        require_memory(
            size, f"A table of {len(rows):,} cells × {len(chosen):,} genes", "Choose fewer with `genes=` or `cells=`."
        )
        return cls(StoredGmf(fit), rows, chosen)

    @property
    def fit(self) -> StoredFit:
        return self.stored.fit

    @property
    def dispersion(self) -> np.ndarray:
        return self.stored.dispersion[self.genes]

    def read(self, layer: Layer, *, is_data: bool = False) -> np.ndarray:
        """The window of a layer, or of `X`. Data is checked again, since it may have changed after the fit."""
        adata, (genes, gene_order) = self.fit.adata, np.unique(self.genes, return_inverse=True)
        cells, cell_order = np.unique(self.cells, return_inverse=True)
        if not len(genes) or not len(cells):
            return np.zeros((len(self.cells), len(self.genes)), np.float32)
        stored_order = source_order(adata, layer, genes)
        with Runtime() as runtime:
            selection = Selection(adata, layer, genes[stored_order])
            block = selection.open(runtime).gather(cells)
            if is_data:
                check_support(selection, summarize(LocalSource.of(block, runtime)), self.stored.likelihood)
        return block.to_matrix()[cell_order][:, np.argsort(stored_order)[gene_order]].toarray()

    def observed(self, layer: str | None, use_raw: bool | None) -> np.ndarray:
        """The fitted data, from the fit's layer unless another is given."""
        if layer is None and not use_raw:
            layer, use_raw = self.fit.params.get("layer"), self.fit.params.get("use_raw") if use_raw is None else False
        return self.read(chosen_layer(self.fit.adata, layer, use_raw), is_data=True)

    def exposure(self, role: str, default: float) -> np.ndarray:
        """The offset or the weights, with a row per cell and one column or all."""
        if self.fit.has(role):
            return self.fit.by_cell(role)[self.cells, None]
        return self.read(self.fit.params[role]) if role in self.fit.params else np.full((len(self.cells), 1), default)

    def predictors(self, without: frozenset[str], **gene_side: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
        """η, some rows at a time. Covariates that are left out are held at their means.

        `gene_side` replaces the window's `genes` and `batch_effects`.
        """
        stored, layout = self.stored, self.stored.layout
        state = replace(stored.state(self.genes, self.cells), **gene_side)  # type: ignore[arg-type]
        cells, typical = state.cells, self.fit.info["typical_cell"]
        depth = slice(layout.z.start, layout.z.start + layout.cell_intercept)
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

    def at_common_depth(self, without: frozenset[str]) -> np.ndarray:
        """What to add to each cell's η so that its means over all fitted genes sum to the typical total.

        A cell's intercept alone is not its depth: it also makes up for how its scores raise or lower the total.
        """
        totals, shifts = self.fit.info["totals"], np.empty((len(self.cells), 1))
        for rows, eta in self.predictors(without, genes=totals["genes"], batch_effects=totals["batch_effects"]):
            shifts[rows] = np.log(totals["typical"]) - logsumexp(eta, axis=1, keepdims=True)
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
