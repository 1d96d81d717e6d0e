"""Fitted means, residuals and draws of a GMF, for chosen cells and genes."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from scfactor._adata.data import Data, Layer, Modality
from scfactor._adata.frames import Index, positions
from scfactor._adata.gmf.model import Gmf, Part
from scfactor._adata.gmf.readings import NEUTRAL, Exposure, check_support
from scfactor._adata.query import fitted_layer, fitted_modality
from scfactor._adata.stored import load, projection_on
from scfactor._engine import LocalSource, Runtime
from scfactor._engine.joined import PlacedReader
from scfactor._engine.resources import require_memory
from scfactor._engine.summary import summarize
from scfactor._messages import listing
from scfactor._models.gmf.added_genes import fit_added_genes
from scfactor._models.gmf.model.modalities import rescaled
from scfactor._models.gmf.model.problem import Problem
from scfactor._models.gmf.result import free_intercepts_of_batch
from scfactor._models.neighbours import nearest_cells
from scfactor._models.novelty import spread_evenly

EFFECTS = ("batch", "covariates", "depth", "dropout")
_ENTRIES_AT_ONCE = 2**20
_N_DONORS, _MOST_DONORS = 15, 50_000


@dataclass(frozen=True)
class Window:
    """Some cells of a model, and some features of one of its modalities, as positions."""

    adata: Any
    """The object that holds the model. The cells of a `query` come after its own."""
    model: Gmf
    modality: int
    cells: np.ndarray
    genes: np.ndarray
    query: Any = None
    stand_ins: np.ndarray | None = None
    """For each cell another, whose scores and intercepts it takes."""

    @classmethod
    def each(
        cls,
        adata: Any,
        key: str | None,
        cells: Index,
        genes: Index,
        modality: str | None,
        n_copies: int = 1,
        query: Any = None,
    ) -> tuple[list[Window], np.ndarray]:
        """A window for each modality of the chosen genes, and the order that puts their columns as they were chosen."""
        model = load(adata, key, Gmf)
        if model.is_projection:
            raise ValueError(
                f"{model.key!r} is a projection, which holds only scores. `get.fitted` takes its `reference`."
            )
        chosen, codes = (
            model.genes if genes is None else positions(adata.var_names, genes, "gene"),
            model.feature_modality,
        )
        own = chosen[model.in_modality(modality)[chosen]]
        if genes is not None and (others := set(adata.var_names[chosen]) - set(adata.var_names[own])):
            raise KeyError(f"These are not features of {modality!r}: {listing(sorted(others))}.")
        chosen, rows = own, positions((adata if query is None else query).obs_names, cells, "cell")
        size = 4.0 * n_copies * len(rows) * len(chosen)
        require_memory(
            size, f"A table of {len(rows):,} cells × {len(chosen):,} genes", "Choose fewer with `genes=` or `cells=`."
        )
        if len(outside := chosen[codes[chosen] < 0]):
            raise ValueError(f"These features are of no modality of the fit: {listing(adata.var_names[outside])}.")
        windows = [
            cls(adata, model, code, rows, chosen[codes[chosen] == code])._with_unfitted_genes()._of_query(query)
            for code in np.unique(codes[chosen]).tolist() or [0]
        ]
        return windows, np.argsort(np.argsort(codes[chosen], kind="stable"))

    @classmethod
    def of(cls, adata: Any, key: str | None, modality: str | None) -> Window:
        """All cells and the fitted genes, which must be of one modality."""
        (window, *others), _ = cls.each(adata, key, None, None, modality, n_copies=0)
        if others:
            raise ValueError(
                f"Choose one of the fit's modalities with `modality=`: {listing(window.model.modalities)}."
            )
        return window

    @property
    def part(self) -> Part:
        return self.model.parts[self.modality]

    @property
    def present(self) -> np.ndarray:
        """Marks those of all the model's cells that have the modality."""
        return self.model.cells_with(self.modality)

    @property
    def dispersion(self) -> np.ndarray:
        return self.model.dispersion[self.genes]

    @property
    def gene_means(self) -> np.ndarray:
        return self.model.mean[self.genes]

    @property
    def inflation(self) -> np.ndarray:
        """Each gene's probability of an excess zero."""
        return np.zeros(len(self.genes)) if self.model.zero_inflation is None else self.model.zero_inflation[self.genes]

    def variance(self, mean: np.ndarray, dispersion: np.ndarray) -> np.ndarray:
        """At the mean of the data, which excess zeros have lowered."""
        kept = 1 - self.inflation
        return kept * self.part.likelihood.variance(mean / kept, dispersion) + mean**2 * self.inflation / kept

    def observed(self, layer: Any, use_raw: bool | None) -> np.ndarray:
        """The fitted data, from the fit's layer unless another is given, with NaN where it was not measured."""
        model, stored = self.model, self._stored(self.genes)
        values = self._read(stored, fitted_layer(stored, model, self.modality, layer, use_raw), is_data=True)
        values[~(self.present & (stored.rows >= 0))[self.cells]] = np.nan
        if model.measured is not None:
            measured = np.pad(model.measured[self.genes].T, ((0, 1), (0, 0)), constant_values=True)
            values[~measured[np.minimum(model.batch[self.cells], len(measured) - 1)] & model.mask[self.genes]] = np.nan
        return values

    def exposure(self, role: str) -> np.ndarray:
        """The offset or the weights, with a row per cell and one column or all."""
        name, has, by_cell = (
            self.part.exposure[role],
            self.present[self.cells, None],
            self.model.exposure_by_cell(role, self.modality),
        )
        if by_cell is not None:
            values = by_cell[self.cells, None]
        elif name is None or not has.any():
            values = np.full((len(self.cells), 1), NEUTRAL[role])
        elif self.query is not None:
            raise ValueError(f"The query has no {role} by cell for these features. Pass `without='depth'`.")
        else:
            stored = self._stored(self.genes)
            found = Exposure.read(Data(self.adata, (stored,)), stored, **{role: name})
            values = self._read(stored, name) if found.layers else found.by_cell[role][self.cells, None]
        return values if has.all() else np.where(has, values, self._typical_offset if role == "offset" else 1)

    @property
    def _typical_offset(self) -> float:
        return np.broadcast_to(self.model.typical_offset, len(self.model.parts))[self.modality]

    def predictors(self, without: frozenset[str], **gene_side: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
        """η, some rows at a time. Covariates that are left out are held at their means.

        `gene_side` replaces the window's `genes` and `batch_effects`.
        """
        model, layout = self.model, self.model.layout
        state = replace(model.state(self.genes, self.cells), **gene_side)  # type: ignore[arg-type]
        cells, typical, depth = state.cells, model.typical_cell, layout.intercepts
        if self.stand_ins is not None:
            cells[:, layout.cell_free] = model.state(self.genes[:0], self.stand_ins).cells[:, layout.cell_free]
        if "covariates" in without:
            cells[:, layout.x], cells[:, depth.stop :] = typical[layout.x], typical[depth.stop :]
        if "depth" in without:
            cells[:, depth], offset = typical[depth], np.full((len(cells), 1), self._typical_offset)
        else:
            offset = self.exposure("offset")
        effects = state.batch_effects * ("batch" not in without)
        batch, height = model.batch[self.cells], max(_ENTRIES_AT_ONCE // max(len(state.genes), 1), 1)
        for first in range(0, len(cells), height):
            rows = slice(first, first + height)
            yield rows, cells[rows] @ state.genes.T + offset[rows] + effects[batch[rows]]

    def imputed(self, without: frozenset[str]) -> np.ndarray:
        """η for cells that lack the modality: halfway between their own, and that of their nearest cells that have it.

        Their own is first held to the range of those, since an error in a logarithm can be a huge one in the mean.
        """
        points, donors = self.model.scores, spread_evenly(np.flatnonzero(self.present), _MOST_DONORS)
        with Runtime() as runtime:
            near = donors[nearest_cells(points[donors], points[self.cells], _N_DONORS, runtime).cells]

        def eta_of(window: Window) -> np.ndarray:
            return np.vstack([eta for _, eta in window.predictors(without)]) + window.depth_shifts(without)

        low, high, total, likelihood = np.array(np.inf), np.array(-np.inf), np.array(0.0), self.part.likelihood
        for stand_ins in near.T:
            eta = eta_of(replace(self, stand_ins=stand_ins))
            low, high, total = np.minimum(low, eta), np.maximum(high, eta), total + likelihood.mean(eta)
        return (np.clip(eta_of(self), low, high) + likelihood.predictor(total / near.shape[1])) / 2

    def depth_shifts(self, without: frozenset[str]) -> np.ndarray:
        """What to add to each cell's η so that its means over all fitted genes sum to the typical total, without depth.

        A cell's intercept alone is not its depth: it also makes up for how its scores raise or lower the total.
        """
        shifts, totals, table = np.zeros((len(self.cells), 1)), self.model.totals, self.model.modality_table
        if (
            "depth" not in without
            or totals is None
            or not (self.part.likelihood.is_log_counts and self.part.cell_intercept)
        ):
            return shifts
        own = slice(None) if table is None else slice(*[0, *table["ends"]][self.modality : self.modality + 2])
        typical = np.atleast_1d(totals["typical"])[self.modality]
        for rows, eta in self.predictors(
            without, genes=totals["genes"][own], batch_effects=totals["batch_effects"][:, own]
        ):
            shifts[rows] = np.log(typical) - logsumexp(eta, axis=1, keepdims=True)
        return shifts

    def table(
        self,
        values: Callable[[slice, np.ndarray], np.ndarray],
        constant: np.ndarray | float,
        without: frozenset[str] = frozenset(),
    ) -> pd.DataFrame:
        """`values(rows, η)` for the fitted genes, and `constant` for those that did not vary."""
        out, adata = np.empty((len(self.cells), len(self.genes)), np.float32), self.adata
        for rows, eta in self.predictors(without):
            out[rows] = np.where(self.dispersion > 0, values(rows, eta), constant)
        names = adata.obs_names[self.cells] if self.query is None else self.query.obs_names[self.cells - adata.n_obs]
        return pd.DataFrame(out, index=names, columns=adata.var_names[self.genes], copy=False)

    def _stored(self, genes: np.ndarray) -> Modality:
        modality = fitted_modality(self.adata, self.model, self.modality)
        return modality.narrowed(np.isin(modality.places, genes))

    def _read(self, stored: Modality, layer: Layer, *, is_data: bool = False) -> np.ndarray:
        """The window of a layer, or of `X`. Data is checked again, since it may have changed after the fit."""
        cells, cell_order = np.unique(self.cells, return_inverse=True)
        if not len(self.genes) or not len(cells):
            return np.zeros((len(self.cells), len(self.genes)), np.float32)
        stored = stored.in_layer(layer)
        with Runtime() as runtime:
            block, has = stored.open(runtime).gather(cells), np.flatnonzero(self.present[cells])
            if is_data and len(has):
                summary = summarize(LocalSource.of(block.take(has), runtime))
                check_support(replace(stored, rows=stored.rows[cells[has]]), summary, self.part.likelihood)
        return block.to_matrix()[cell_order][:, pd.Index(stored.places).get_indexer(self.genes)].toarray()

    def _of_query(self, query: Any) -> Window:
        """The same genes in the cells of a query that was projected on the model."""
        if query is None:
            return self
        projected, n_own = projection_on(query, self.model), self.adata.n_obs
        if not isinstance(projected, Gmf):
            raise ValueError(f"The query was not projected on {self.model.key!r}. Run `tl.project` first.")
        if projected.misfit is None:
            raise ValueError("This projection is too old to hold the cells' depths. Run `tl.project` again.")
        model = self.model.joined(projected, np.arange(n_own + query.n_obs) < n_own)
        return replace(self, model=model, cells=self.cells + n_own, query=query)

    def _with_unfitted_genes(self) -> Window:
        """Those of its genes that the fit did not choose are read, and regressed on the stored scores."""
        model, part, layout = self.model, self.part, self.model.layout
        if not len(added := self.genes[~model.mask[self.genes]]):
            return self
        stored, everyone = self._stored(added), replace(self, cells=np.arange(self.adata.n_obs), genes=added[:1])
        by_cell = {role: everyone.exposure(role)[:, 0].astype(np.float32) for role in NEUTRAL}
        by_entry = any(name in stored.adata.layers for name in part.exposure.values() if name is not None)
        if by_entry or model.gene_covariates is not None or not self.adata.n_obs:
            raise ValueError(
                f"These genes were outside the fit's mask: {listing(stored.features.names)}. They cannot be added "
                "to a fit with `var_covariates`, or with a layer of offsets or weights."
            )
        stored = stored.in_layer(fitted_layer(stored, model, self.modality, None, None))
        own = np.flatnonzero((model.dispersion > 0) & (model.feature_modality == self.modality))
        fitted, gauge = rescaled(model.state(own, slice(None)), np.full(len(own), 1 / part.scale)), model.frame.gauge
        n_batches, batch = len(fitted.batch_effects), model.batch.astype(np.int32)
        gauge = gauge._replace(shift=np.pad(gauge.shift, ((0, n_batches - len(gauge.shift)), (0, 0))))
        back, z = gauge.inverse(), fitted.genes[0, layout.z]
        fitted.cells = ((fitted.cells - back.shift[batch]) @ back.forward).astype(np.float32)
        weight = by_cell["weights"] * (self.present & (model.cell_deviance > 0))
        rows = {"id": everyone.cells, "batch": batch, "weight": weight, "importance": np.ones(len(batch), np.float32)}
        rows["offset"] = by_cell["offset"] / np.float32(part.scale)
        with Runtime() as runtime:
            reader = PlacedReader(stored.reader(), stored.rows, stored.n_genes, 1 / part.scale)
            source = LocalSource(reader, len(batch), stored.n_genes, runtime)
            summary = summarize(source, batch, n_batches, weight)
            check_support(stored, summary, part.likelihood)
            problem = Problem(source, rows, part.likelihood, n_batches, weighted=True)
            state = fit_added_genes(problem, summary, fitted, z, automatic=isinstance(model.params["penalty"], str))
        state.genes, state.batch_effects = gauge.on_genes(state.genes, state.batch_effects, layout)
        free_intercepts_of_batch(problem, state, np.bincount(batch, problem.mass, n_batches))
        state, n_known = rescaled(state, np.full(stored.n_genes, part.scale)), len(model.design["batches"])
        values = {
            "loadings": np.pad(state.loadings, ((0, 0), (0, model.loadings.shape[1] - layout.rank))),
            "coefficients": state.genes[:, layout.x],
            "batch_effects": state.batch_effects[:n_known].T,
            "new_batch_effects": state.batch_effects[n_known:].T,
            "dispersion": state.dispersion * ~summary.constant_genes,
            "mean": part.scale * summary.gene_sums / np.maximum(summary.n_cells - summary.gene_missing, 1),
            "zero_inflation": 0 if state.inflation is None else state.inflation,
        }
        extended = {name: getattr(model, name).copy() for name in values if getattr(model, name) is not None}
        for name, whole in extended.items():
            whole[stored.places] = values[name]
        return replace(self, model=model.with_values(**extended))


def side_by_side(windows: tuple[list[Window], np.ndarray], table: Callable[[Window], pd.DataFrame]) -> pd.DataFrame:
    """The tables of what `Window.each` gave, as one."""
    tables = [table(window) for window in windows[0]]
    return tables[0] if len(tables) == 1 else pd.concat(tables, axis=1).iloc[:, windows[1]]
