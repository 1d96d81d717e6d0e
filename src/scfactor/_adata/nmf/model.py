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
from scfactor._messages import warn
from scfactor._models.nmf.losses import LOSSES, Loss
from scfactor._models.nmf.markers import fractions, specificity
from scfactor._models.nmf.problem import Genes, Problem

# In a fit by an earlier release, a program is false if one batch has shrunk it so many times more than another.
_FALSE_FOLD = 3.0


class Usages(LinearFactors):
    """The loadings are programs, and the scores are how much each cell uses them."""

    has_usages = True

    sizes = Field("uns")
    """What one unit of each program's stored usage adds to a cell's total."""
    scaled_shares = Field("obs", "shares", optional=True)
    """Where batches scale the genes, so that a program has another size in each."""

    @property
    def loss(self) -> Loss:
        return LOSSES[self.params["loss"]]

    def shares(self, cells: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Rows that sum to 1, or to 0 for a cell that uses nothing."""
        if self.scaled_shares is not None:
            return fractions(self.scaled_shares[cells].astype(float))
        return fractions(self.scores[cells] * self.sizes)

    @property
    def default_measure(self) -> str:
        return "specificity"

    def _reweighted_loadings(self, by: str) -> np.ndarray:
        if by != "specificity":
            return self.loadings
        return specificity(self.loadings.T * self.scales, self.sizes if isinstance(self, Nmf) else None).T


class Programs(Usages):
    """From `tl.map_programs`."""

    residual = Field("obs")
    relative_residual = Field("obs")
    total = Field("obs")


class Nmf(Usages):
    baselines = Field("var", optional=True)
    scalings = Field("var", optional=True)
    """The batches' effects, under one loss or the other."""
    dispersions = Field("var", "dispersion", optional=True)
    """Under the Poisson loss: what holds back the scalings of new batches."""
    thresholds = Field("uns")
    mean_usage = Field("uns")
    stability = Field("uns", optional=True)
    lone_genes = Field("uns", optional=True)
    """For each program that is no more than one gene, the name of that gene, and for the others an empty text."""

    @property
    def is_from_earlier_release(self) -> bool:
        """Such a fit gives the shares that it gave then, which ignore scalings and missing genes."""
        return self.lone_genes is None

    def shares(self, cells: np.ndarray | slice = slice(None)) -> np.ndarray:
        self.warn_if_false()
        return super().shares(cells)

    def sizes_in(self, genes: np.ndarray) -> np.ndarray:
        """Counted in some genes alone. A program whose main genes are missing must not be credited with them."""
        return self.sizes if self.is_from_earlier_release else self.scales[genes] @ self.loadings[genes]

    def warn_if_false(self) -> None:
        if not self.is_from_earlier_release or self.scalings is None:
            return
        sizes = fractions(self.scalings.T @ self.loadings)
        if np.any(sizes.max(axis=0) > _FALSE_FOLD * sizes.min(axis=0)):
            warn(
                f"The fit {self.key!r} is from an earlier release, which let a batch scale a program's main genes "
                "away. That has happened, so some programs mean something else in each batch. Fit it again."
            )

    def score(self, query: Query, runtime: Runtime) -> Self:
        (own,), (design, new_batches), loss = query.matched, query.design(), self.loss
        source, genes, n_known = own.modality.open(runtime), own.genes, len(self.design["batches"])
        summary = summarize(source, design.batch, design.n_batches)
        require_values(own.modality, summary, loss)
        query.check(own, summary, counts=loss.models_counts)
        self.warn_if_false()
        warn_degenerate(0, int(summary.empty_cells.sum()))
        problem = Problem.of(source, summary, design.batch, self.scales[genes])
        baselines = np.full((design.n_batches, len(genes)), loss.no_batch_effect)
        if (effects := getattr(self, loss.batch_effects)) is not None:
            baselines[:n_known] = effects[genes].T
        programs, unseen = np.asarray(self.loadings[genes].T, np.float64), np.arange(design.n_batches) >= n_known
        dispersions = np.zeros(len(genes)) if self.dispersions is None else self.dispersions[genes]
        usages, found = loss.project(problem, Genes(programs, baselines), self.thresholds, unseen, dispersions)
        usages[:, int(self.effective_rank) :] = self.mean_usage * problem.filled[:, None]
        model = loss.linear_model(Genes(programs, baselines[:n_known]), problem.scales, float(self.mean_usage))
        novelty = self.novelty_of(query, usages, model, source, design, summary)
        is_scaled = self.dispersions is not None and (len(self.design["batch_key"]) or new_batches is not None)
        return type(self)(
            scores=usages,
            params={},
            new_batches=new_batches,
            sizes=self.sizes_in(genes),
            scaled_shares=batch_shares(usages, found, design.batch) if is_scaled else None,
            novelty=novelty,
        )


def batch_shares(usages: np.ndarray, genes: Genes, batch: np.ndarray) -> np.ndarray:
    """Each program's share of the counts that the Poisson model expects of a cell in its batch."""
    return fractions(usages * (genes.baselines @ genes.programs.T)[batch]).astype(np.float32)


def require_values(modality: Modality, summary: Summary, loss: Loss) -> None:
    require_finite(modality, summary)
    if loss.models_counts:
        require_counts(modality, summary, f"NMF with loss={loss.name!r}")
    else:
        require_non_negative(modality, summary, "NMF")
