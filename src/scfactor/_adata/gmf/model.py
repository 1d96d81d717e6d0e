"""A fitted GMF."""

from __future__ import annotations

from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from scfactor._adata.frames import spread
from scfactor._adata.gmf import projection
from scfactor._adata.gmf.frame import read_frame
from scfactor._adata.gmf.tissue import Tissue
from scfactor._adata.matching import pair_names
from scfactor._adata.model import Field, Model
from scfactor._adata.query import Query
from scfactor._engine import Runtime
from scfactor._models.gmf.model.likelihood import Likelihood
from scfactor._models.gmf.model.modalities import fill_intercepts
from scfactor._models.gmf.model.problem import Layout, State
from scfactor._models.gmf.model.standardize import with_intercept
from scfactor._models.gmf.novelty import Cells
from scfactor._models.gmf.result import Frame

# A gene with about this many counts in a cell is measured well enough for its fold change to count in full.
_WELL_MEASURED = 0.5


class Part(NamedTuple):
    """How one modality was read and modelled."""

    name: str
    likelihood: Likelihood
    layer: str | None
    cell_intercept: bool
    exposure: dict[str, str | None]
    """The names of the columns or layers with its offset and its weights."""
    scale: float = 1.0
    """What the solver divided its values by."""
    weight: float = 1.0


class Gmf(Model):
    cell_scores = Field("obs", "scores", optional=True)
    """U, where the embedding is something else."""
    cell_coefficients = Field("obs", optional=True)
    covariates = Field("obs", "design", optional=True)
    batch_codes = Field("obs", "batch", optional=True)
    offset = Field("obs", optional=True)
    weights = Field("obs", optional=True)
    """Like `offset`, in a joint fit it has a column for each modality, which is NaN for one with a layer."""
    present = Field("obs", "modalities", optional=True)
    cell_deviance = Field("obs", "deviance")
    misfit = Field("obs", optional=True)
    information = Field("obs", optional=True)
    """How much its counts say of a cell. Only a spatial fit keeps it."""
    own_embedding = Field("obs", optional=True)
    """Of a spatial fit: the embedding without the neighbours."""

    coefficients = Field("var", optional=True)
    batch_effects = Field("var", optional=True)
    new_batch_effects = Field("var", optional=True)
    gene_covariates = Field("var", "var_design", optional=True)
    dispersion = Field("var")
    """0 marks a gene that was constant or not chosen."""
    fisher_weight = Field("var")
    zero_inflation = Field("var", optional=True)
    mean = Field("var")
    fitted_modality = Field("var", "modality", optional=True, fill=-1)
    measured = Field("var", optional=True)

    explained = Field("uns", "deviance_ratio")
    modality_table = Field("uns", "modalities", optional=True)
    penalty = Field("uns")
    coefficient_names = Field("uns")
    cell_coefficient_names = Field("uns")
    typical_cell = Field("uns")
    typical_offset = Field("uns")
    frame_record = Field("uns", "projection")
    totals = Field("uns", optional=True)
    """All fitted genes, which a cell's total needs, although `varm` keeps only those that stay in the object."""
    marker_folds = Field("uns", optional=True)
    deviance_trend = Field("uns", optional=True)
    spatial = Field("uns", optional=True)
    alignment = Field("uns", optional=True)
    unaligned_batches = Field("uns", optional=True)
    unseen_effects = Field("uns", optional=True)
    """Of a projection: the `effects` of its new batches on the reference's fitted `genes`, which may not be its own."""

    @cached_property
    def parts(self) -> list[Part]:
        params, table = self.params, self.modality_table
        if table is None:
            likelihood = Likelihood(str(params["family"]), str(params["link"]), deep=True)
            exposure = {role: params.get(role) for role in ("offset", "weights")}
            return [Part("", likelihood, params.get("layer"), bool(params["cell_intercept"]), exposure)]
        return [
            Part(
                str(name),
                Likelihood(str(table["family"][at]), str(table["link"][at]), deep=True),
                table["layer"][at] or None,
                bool(table["cell_intercept"][at]),
                {"offset": table["offset"][at] or None, "weights": table["entry_weights"][at] or None},
                float(table["scale"][at]),
                float(table["weights"][at]),
            )
            for at, name in enumerate(table["names"])
        ]

    @property
    def modalities(self) -> list[str]:
        return [""] if self.modality_table is None else [part.name for part in self.parts]

    @property
    def has_intercept(self) -> np.ndarray:
        return np.array([part.cell_intercept for part in self.parts])

    @cached_property
    def layout(self) -> Layout:
        sizes = len(self.coefficient_names), int(self.effective_rank), len(self.cell_coefficient_names)
        return Layout(*sizes, bool(self.params["gene_intercept"]), int(self.has_intercept.sum()))

    @cached_property
    def frame(self) -> Frame:
        return read_frame(self.frame_record)

    @property
    def linear_scores(self) -> np.ndarray:
        return self.scores if self.cell_scores is None else self.cell_scores

    @property
    def has_embedding(self) -> bool:
        return self.params["parametrization"] == "denoised"

    @property
    def batch(self) -> np.ndarray:
        return np.zeros(len(self.scores), np.int32) if self.batch_codes is None else self.batch_codes

    @property
    def abundance(self) -> np.ndarray:
        return self.mean

    @property
    def default_measure(self) -> str:
        return "specificity"

    def layer(self, modality: int) -> str | None:
        return self.parts[modality].layer

    def cells_with(self, modality: int) -> np.ndarray:
        return self.present[:, modality] if len(self.parts) > 1 else super().cells_with(modality)

    def exposure_by_cell(self, role: str, modality: int) -> np.ndarray | None:
        """The offset or the weights, if the modality had them by cell. They mean nothing where a cell lacks it."""
        if (values := getattr(self, role)) is None:
            return None
        values = values if values.ndim == 1 else values[:, modality]
        return None if np.isnan(values[self.cells_with(modality)]).any() else values

    def state(self, genes: np.ndarray, cells: np.ndarray | slice | None = None) -> State:
        """The parameters of some genes and, if given, some cells, whose array is float64 here."""
        layout, codes = self.layout, self.feature_modality[genes]
        z = np.hstack(
            [np.eye(len(self.parts))[codes][:, self.has_intercept], _rows(self.gene_covariates, genes, len(genes))]
        )
        z *= np.array([part.scale for part in self.parts])[codes, None]
        gene_side = np.hstack([_rows(self.coefficients, genes, len(genes)), self.loadings[genes, : layout.rank], z])
        effects = np.zeros((1, len(genes))) if self.batch_effects is None else self.batch_effects[genes].T.copy()
        cell_side = np.empty((0, layout.width))
        if cells is not None:
            effects = np.vstack([effects, _rows(self.new_batch_effects, genes, len(genes)).T])
            scores = self.linear_scores[cells, : layout.rank]
            x = with_intercept(_rows(self.covariates, cells, len(scores)), layout.gene_intercept)
            cell_side = np.hstack([x, scores, _rows(self.cell_coefficients, cells, len(scores))])
        by_gene = self.dispersion[genes], float(self.penalty), np.ones(len(genes)), self.fisher_weight[genes]
        inflation = None if self.zero_inflation is None else self.zero_inflation[genes]
        return State(layout, cell_side, gene_side, effects, *by_gene, inflation=inflation)

    def score(self, query: Query, runtime: Runtime) -> Self:
        if self.spatial is None:
            cells = type(self)(**projection.score(self, query, runtime))
            return cells if query.keywords is not None else cells.with_values(information=None)
        tissue = Tissue.of_query(query.data, self, query.batch_columns, runtime.n_jobs)
        return tissue.added_to(type(self)(**projection.score(self, query, runtime)), self, None, runtime)

    def joined(self, projection: Self, own: np.ndarray) -> Self:
        n_known, effects = len(self.design["batches"]), _rows(self.new_batch_effects, slice(None), len(self.mask))
        batch = np.where(projection.batch < n_known, projection.batch, projection.batch + effects.shape[1])
        values: dict[str, Any] = {}
        if (unseen := projection.unseen_effects) is not None:
            new, found = (
                np.zeros((len(effects), len(unseen["effects"]))),
                pair_names(unseen["genes"], self.features.names[self.genes]),
            )
            new[self.genes[found >= 0]] = unseen["effects"].T[found[found >= 0]]
            values = {"new_batch_effects": np.hstack([effects, new]), "batch_codes": self.batch}
            if (totals := self.totals) is not None:
                # Its rows hold no names, so a gene is known by its parameters.
                rows = pair_names(
                    map(bytes, totals["genes"]), map(bytes, self.state(self.genes).genes.astype(np.float32))
                )
                in_totals = spread(new[self.genes[rows >= 0]], rows[rows >= 0], len(totals["genes"]))
                values["totals"] = {**totals, "batch_effects": np.vstack([totals["batch_effects"], in_totals.T])}
        whole = Model.joined(self.with_values(**values), projection.with_values(batch_codes=batch), own)
        if len(self.parts) > 1 and self.layout.cell_intercept:
            intercepts, scores = whole.cell_coefficients[:, : self.layout.cell_intercept], whole.linear_scores
            fill_intercepts(intercepts, scores[:, : self.layout.rank], whole.present[:, self.has_intercept])
        return whole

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
            padding = ((0, 0), (0, int(self.params["n_comps"]) - scores.shape[1]))
            return Cells(np.pad(points, padding), np.pad(scores, padding), np.zeros(len(scores)))

        return placed(frame.completion.targets), placed(predicted)

    def _reweighted_loadings(self, by: str) -> np.ndarray:
        loadings, weights = self.loadings, self.fisher_weight
        if by == "specificity":
            has_folds = np.array([part.likelihood.link_name in {"log", "logit"} for part in self.parts])
            weights = np.where(has_folds[self.feature_modality], weights / (weights + _WELL_MEASURED), weights)
        return loadings * np.sqrt(weights)[:, None]


def _rows(values: np.ndarray | None, index: Any, length: int) -> np.ndarray:
    return np.empty((length, 0)) if values is None else values[index]
