"""A fitted NMF, and the usages of given programs."""

from typing import Self

import numpy as np

from scfactor._adata.checks import require_counts, require_finite, require_non_negative, warn_degenerate
from scfactor._adata.data import Modality
from scfactor._adata.linear import LinearFactors
from scfactor._adata.model import Field
from scfactor._adata.query import Query
from scfactor._engine import Runtime
from scfactor._engine.summary import Summary, summarize
from scfactor._models.nmf.losses import LOSSES, Loss
from scfactor._models.nmf.problem import Genes, Problem


class Usages(LinearFactors):
    """The loadings are programs, and the scores are how much each cell uses them."""

    has_usages = True

    sizes = Field("uns")
    """What one unit of each program's stored usage adds to a cell's total."""
    stability = Field("uns", optional=True)

    @property
    def loss(self) -> Loss:
        return LOSSES[self.params["loss"]]

    @property
    def relative_sizes(self) -> np.ndarray:
        return self.sizes / (self.sizes.mean() or 1.0)

    def shares(self, cells: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Rows that sum to 1, or to 0 for a cell that uses nothing."""
        amounts = self.scores[cells] * self.sizes
        totals = amounts.sum(axis=1, keepdims=True)
        return np.divide(amounts, totals, out=amounts, where=totals > 0)

    @property
    def default_measure(self) -> str:
        return "specificity"

    def _reweighted_loadings(self, by: str) -> np.ndarray:
        """The root of the gene's part of the program, times the cube of the program's part of the gene."""
        if by != "specificity":
            return self.loadings
        programs = self.loadings * self.scales[:, None]
        sizes = self.sizes if isinstance(self, Nmf) else programs.sum(axis=0)
        parts = programs / np.where(sizes > 0, sizes, 1)
        return np.sqrt(parts) * (parts / np.where(parts.any(axis=1), parts.sum(axis=1), 1)[:, None]) ** 3


class Programs(Usages):
    """From `tl.map_programs`."""

    residual = Field("obs")
    relative_residual = Field("obs")
    total = Field("obs")


class Nmf(Usages):
    baselines = Field("var", optional=True)
    scalings = Field("var", optional=True)
    """The batches' effects, under one loss or the other."""
    thresholds = Field("uns")
    mean_usage = Field("uns")

    def score(self, query: Query, runtime: Runtime) -> Self:
        (own,), (design, new_batches), loss = query.matched, query.design(), self.loss
        source, genes, n_known = own.modality.open(runtime), own.genes, len(self.design["batches"])
        summary = summarize(source, design.batch, design.n_batches)
        require_values(own.modality, summary, loss)
        query.check(own, summary)
        warn_degenerate(0, int(summary.empty_cells.sum()))
        problem = Problem.of(source, summary, design.batch, self.scales[genes])
        baselines = np.full((design.n_batches, len(genes)), loss.no_batch_effect)
        if (effects := getattr(self, loss.batch_effects)) is not None:
            baselines[:n_known] = effects[genes].T
        programs, unseen = np.asarray(self.loadings[genes].T, np.float64), np.arange(design.n_batches) >= n_known
        usages = loss.project(problem, Genes(programs, baselines), self.thresholds, unseen)
        usages[:, int(self.effective_rank) :] = self.mean_usage * problem.filled[:, None]
        model = loss.linear_model(Genes(programs, baselines[:n_known]), problem.scales, float(self.mean_usage))
        novelty = self.novelty_of(query, usages, model, source, design, summary)
        return type(self)(scores=usages, params={}, new_batches=new_batches, sizes=self.sizes, novelty=novelty)


def require_values(modality: Modality, summary: Summary, loss: Loss) -> None:
    require_finite(modality, summary)
    if loss.models_counts:
        require_counts(modality, summary, f"NMF with loss={loss.name!r}")
    else:
        require_non_negative(modality, summary, "NMF")
