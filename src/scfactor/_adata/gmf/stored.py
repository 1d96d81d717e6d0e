"""A stored GMF fit as the parameters of its model."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from scfactor._adata.assays import assays_of
from scfactor._adata.frames import has_column, is_mudata, own_positions
from scfactor._adata.gmf.frame import read_frame
from scfactor._adata.selection import Layer, Selection, chosen_layer, source_order
from scfactor._adata.stored import StoredFit
from scfactor._engine import Runtime
from scfactor._models.gmf.model.likelihood import Likelihood
from scfactor._models.gmf.model.problem import Layout, State
from scfactor._models.gmf.model.standardize import with_intercept
from scfactor._models.gmf.novelty import Cells
from scfactor._models.gmf.result import Frame


@dataclass(frozen=True)
class StoredGmf:
    """Arrays by gene and by cell follow the object's present `var` and `obs`."""

    fit: StoredFit
    modality: int = 0
    """The one that `likelihood` and `setting` are of, in a joint fit."""

    def setting(self, name: str) -> Any:
        """Of the modality in a joint fit, and otherwise the fit's keyword; `None` if there is none."""
        if not self.fit.modalities:
            return self.fit.params.get(name)
        record, name = self.fit.info["modalities"], "entry_weights" if name == "weights" else name
        return (record[name][self.modality] or None) if name in record else None

    @property
    def likelihood(self) -> Likelihood:
        return Likelihood(str(self.setting("family")), str(self.setting("link")), deep=True)

    @property
    def layout(self) -> Layout:
        info, params = self.fit.info, self.fit.params
        sizes = len(info["coefficient_names"]), int(info["effective_rank"]), len(info["cell_coefficient_names"])
        return Layout(
            *sizes, bool(params["gene_intercept"]), sizes[2] if self.fit.modalities else int(params["cell_intercept"])
        )

    @cached_property
    def dispersion(self) -> np.ndarray:
        """0 marks a gene that was constant or not chosen."""
        return self.fit.by_gene("dispersion")

    @property
    def batch(self) -> np.ndarray:
        return self.fit.by_cell("batch") if self.fit.has("batch") else np.zeros(self.fit.adata.n_obs, np.int32)

    @property
    def present(self) -> np.ndarray:
        """Marks the cells that have the modality."""
        fit = self.fit
        return fit.by_cell("modalities")[:, self.modality] if fit.modalities else np.ones(fit.adata.n_obs, bool)

    def partial_trial(self, pattern: np.ndarray, runtime: Runtime) -> tuple[Cells, Cells] | None:
        """Some complete cells as they are, and as they would be with only the modalities in `pattern`."""
        frame, latent = self.frame, self.layout.latent
        if frame.completion is None or (predicted := frame.completion.trial(pattern, runtime)) is None:
            return None
        batch, embedding = frame.completion.batch, frame.embedding

        def placed(scores: np.ndarray) -> Cells:
            points = scores = (scores @ frame.gauge.forward[latent, latent]).astype(np.float32)
            if embedding is not None:
                information = np.full(len(scores), embedding.shrinkage.typical_information, np.float32)
                points = embedding.finished(embedding.bent(scores, batch, information), batch)
            padding = ((0, 0), (0, int(self.fit.params["n_comps"]) - scores.shape[1]))
            return Cells(np.pad(points, padding), np.pad(scores, padding), np.zeros(len(scores)))

        return placed(frame.completion.targets), placed(predicted)

    def located(self, genes: np.ndarray, layer: Layer) -> tuple[Selection, np.ndarray, np.ndarray]:
        """Where genes of the modality are stored: their selection, each cell's row there, and their order in it."""
        adata, rows, kin = self.fit.adata, np.arange(self.fit.adata.n_obs), None
        if is_mudata(adata):
            name = self.fit.modalities[self.modality]
            if name not in adata.mod:
                raise KeyError(f"The modality {name!r} is gone from this object.")
            adata, rows, genes = (
                adata.mod[name],
                own_positions(adata, "obs", name),
                own_positions(adata, "var", name)[genes],
            )
        elif self.fit.modalities:
            kin = np.flatnonzero(modality_codes(self.fit) == self.modality)
        order = source_order(adata, layer, genes)
        return Selection(adata, layer, genes[order], kin=kin), rows, order

    def data_layer(self, layer: str | None, use_raw: bool | None) -> Layer:
        """The one that was fitted, unless another is given."""
        if layer is None and not use_raw:
            layer, use_raw = self.setting("layer"), self.fit.params.get("use_raw") if use_raw is None else False
        return chosen_layer(self.located(np.empty(0, int), None)[0].adata, layer, use_raw)

    def state(self, genes: np.ndarray, cells: np.ndarray | slice | None = None) -> State:
        """The parameters of some genes and, if given, some cells, whose array is float64 here."""
        fit, layout = self.fit, self.layout

        def part(read: Any, name: str, index: Any, length: int) -> np.ndarray:
            return read(name)[index] if fit.has(name) else np.empty((length, 0))

        z = with_intercept(part(fit.by_gene, "var_design", genes, len(genes)), layout.cell_intercept)
        if fit.modalities:
            record, codes = fit.info["modalities"], fit.by_gene("modality")[genes]
            z = np.diag(record["scale"])[codes][:, np.asarray(record["cell_intercept"], bool)]
        gene_side = np.hstack(
            [part(fit.by_gene, "coefficients", genes, len(genes)), fit.loadings[genes, : layout.rank], z]
        )
        effects = (
            fit.by_gene("batch_effects")[genes].T.copy() if fit.has("batch_effects") else np.zeros((1, len(genes)))
        )
        cell_side = np.empty((0, layout.width))
        if cells is not None:
            if fit.has("new_batch_effects"):
                effects = np.vstack([effects, fit.by_gene("new_batch_effects")[genes].T])
            scores = fit.linear_scores[cells, : layout.rank]
            x = with_intercept(part(fit.by_cell, "design", cells, len(scores)), layout.gene_intercept)
            cell_side = np.hstack([x, scores, part(fit.by_cell, "cell_coefficients", cells, len(scores))])
        penalty, curvature = float(fit.info["penalty"]), fit.by_gene("fisher_weight")[genes]
        state = State(
            layout, cell_side, gene_side, effects, self.dispersion[genes], penalty, np.ones(len(genes)), curvature
        )
        state.inflation = fit.by_gene("zero_inflation")[genes] if fit.has("zero_inflation") else None
        return state

    @property
    def frame(self) -> Frame:
        return read_frame(self.fit.info["projection"])


def modality_codes(fit: StoredFit) -> np.ndarray:
    """For each gene of the object, fitted or not, the position of its modality in the fit, or -1."""
    if not fit.modalities:
        return np.zeros(fit.adata.n_vars, int)
    codes, key = np.where(fit.by_gene("mask"), fit.by_gene("modality"), -1), fit.params.get("modality_key")
    for assay in assays_of(fit.adata, key) if key is None or has_column(fit.adata, "var", key) else []:
        if assay.name in fit.modalities:
            own = assay.places[assay.features]
            codes[own[codes[own] < 0]] = fit.modalities.index(assay.name)
    return codes
