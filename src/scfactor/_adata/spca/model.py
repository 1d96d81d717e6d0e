"""A fitted sparse PCA or EBCD."""

from collections.abc import Mapping
from typing import Self

import numpy as np

from scfactor._adata.checks import require_finite, warn_degenerate, warn_if_counts
from scfactor._adata.linear import LinearFactors
from scfactor._adata.model import Field
from scfactor._adata.query import Query
from scfactor._engine import Runtime
from scfactor._engine.resources import require_memory
from scfactor._models.spca.moments import Regression
from scfactor._models.spca.scoring import linear_model, score_cells, weights_for_some_genes


class SparseComponents(LinearFactors):
    weights = Field("var")
    """From unscaled residuals to scores."""
    slopes = Field("var")
    residual_variance = Field("var")
    batch_means = Field("var", optional=True)
    covariate_effects = Field("var", optional=True)
    sd = Field("var", optional=True)
    lfsr = Field("var", optional=True, fill=1.0)
    gene_precision = Field("var", "tau", optional=True)
    variance = Field("uns")
    score_noise = Field("uns")

    @property
    def abundance(self) -> np.ndarray:
        return super().abundance if self.batch_means is None else self.batch_means.mean(axis=1)

    @property
    def uncertainties(self) -> Mapping[str, np.ndarray]:
        return {} if self.sd is None else {"sd": self.sd, "lfsr": self.lfsr}

    def score(self, query: Query, runtime: Runtime) -> Self:
        (own,), (design, new_batches) = query.matched, query.design()
        genes, n_cells = own.genes, int(self.n_cells)
        weights, slopes = self.weights[genes], self.slopes[genes]
        require_memory(4.0 * query.data.n_cells * weights.shape[1], "The projection", "Project the cells in parts.")
        if len(genes) < self.n_genes:
            sizes = np.sqrt(self.variance * max(n_cells - 1, 1) / n_cells)
            weights = weights_for_some_genes(weights, slopes, self.residual_variance[genes], self.score_noise, sizes)
        means, effects = (
            np.empty((0, len(genes))) if values is None else values[genes].T
            for values in (self.batch_means, self.covariate_effects)
        )
        centred = bool(self.params["zero_center"] or len(means))
        source, regression = own.modality.open(runtime), Regression(means, effects)
        scores, summary = score_cells(source, weights, design, regression, centred)
        require_finite(own.modality, summary)
        if self.data_scale is None:
            warn_if_counts(own.modality, summary, self.method)
        query.check(own, summary)
        warn_degenerate(0, int(summary.empty_cells.sum()))
        model = linear_model(slopes, regression, self.scale[genes], centred)
        novelty = self.novelty_of(query, scores, model, source, design, summary)
        return type(self)(scores=scores, params={"zero_center": centred}, new_batches=new_batches, novelty=novelty)
