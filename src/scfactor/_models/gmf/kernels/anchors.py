"""Start values for cells that were not in the sample: the likeliest of some typical cells.

For log-linear counts the likelihood of a candidate depends on a cell only through yᵀV and its total,
so one sparse product saves about half of the Newton steps.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from scfactor._engine import Block, Rows
from scfactor._engine.products import as_panels, times
from scfactor._models.clusters import cluster_means, k_means
from scfactor._models.gmf.model.gauge import fisher_axes
from scfactor._models.gmf.model.problem import Layout, Problem, State

_N_ANCHORS = 96


class Anchors(NamedTuple):
    layout: Layout
    scores: np.ndarray
    log_totals: np.ndarray
    """Batches × anchors: the log of the summed means, at a cell intercept of 0."""
    panels: np.ndarray

    def place(self, block: Block, rows: Rows, cells: np.ndarray) -> None:
        """Overwrite the scores and intercepts in `cells`."""
        found = times(block, self.panels, self.layout.rank + 1).astype(np.float32)
        totals, log_totals = np.maximum(found[:, -1:], 1e-6), self.log_totals[rows["batch"]]
        best = np.argmax((found[:, :-1] / totals) @ self.scores.T - log_totals, axis=1)
        active = np.flatnonzero(rows["weight"] > 0)
        depth = np.log(totals[:, 0]) - log_totals[np.arange(len(best)), best] - rows["offset"]
        cells[active, self.layout.latent], cells[active, self.layout.z.start] = self.scores[best[active]], depth[active]


def find_anchors(problem: Problem, fitted: State, rng: np.random.Generator) -> Anchors | None:
    """From a state fitted to a sample; `None` for models that they do not suit."""
    layout = fitted.layout
    suits = problem.likelihood.is_log_counts and layout.cell_intercept and layout.n_gene_terms == 1
    if not suits or not layout.rank or problem.weighted or problem.has_offset_layer:
        return None
    loadings = fitted.loadings
    information, axes = fisher_axes(fitted)
    points = fitted.scores @ (axes * np.sqrt(information)).astype(np.float32)
    scores = cluster_means(fitted.scores, k_means(points, _N_ANCHORS, rng))
    eta = scores @ loadings.T + (fitted.genes[:, 0] if layout.gene_intercept else 0)
    peak = eta.max(axis=1)
    log_totals = np.log(np.exp(fitted.batch_effects) @ np.exp(eta - peak[:, None]).T) + peak
    panels = as_panels(np.column_stack([loadings, np.ones(len(loadings))]))
    return Anchors(layout, scores, log_totals.astype(np.float32), panels)
