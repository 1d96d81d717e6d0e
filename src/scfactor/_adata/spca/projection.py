"""Scores of new cells under a stored sparse PCA or EBCD."""

import numpy as np

from scfactor._adata.checks import require_finite, warn_degenerate, warn_if_counts
from scfactor._adata.design import design_of_query
from scfactor._adata.linear_novelty import linear_novelty
from scfactor._adata.query import Query
from scfactor._adata.store import Output
from scfactor._adata.stored import StoredFit
from scfactor._engine import Runtime
from scfactor._engine.resources import require_memory
from scfactor._models.spca.moments import Regression
from scfactor._models.spca.scoring import linear_model, score_cells, weights_for_some_genes


def project(query: Query, fit: StoredFit, runtime: Runtime) -> Output:
    selection, genes = query.selection, query.genes
    design, new_batches = design_of_query(selection, fit.info["design"], query.batch_key)
    weights, n_cells = fit.by_gene("weights")[genes], int(fit.info["n_cells"])
    require_memory(4.0 * selection.adata.n_obs * weights.shape[1], "The projection", "Project the cells in parts.")
    if len(genes) < int(fit.info["n_genes"]):
        sizes = np.sqrt(np.asarray(fit.info["variance"]) * max(n_cells - 1, 1) / n_cells)
        slopes, noise = fit.by_gene("slopes")[genes], fit.by_gene("residual_variance")[genes]
        weights = weights_for_some_genes(weights, slopes, noise, np.asarray(fit.info["score_noise"]), sizes)
    means, effects = (
        fit.by_gene(name)[genes].T if fit.has(name) else np.empty((0, len(genes)))
        for name in ("batch_means", "covariate_effects")
    )
    centred = bool(fit.params["zero_center"] or len(means))
    source, regression = selection.open(runtime), Regression(means, effects)
    scores, summary = score_cells(source, weights, design, regression, centred)
    require_finite(selection, summary)
    if "data_scale" not in fit.info:
        warn_if_counts(selection, summary, fit.method)
    query.check(summary, fit)
    warn_degenerate(0, int(summary.empty_cells.sum()))
    model = linear_model(fit.by_gene("slopes")[genes], regression, fit.by_gene("scale")[genes], centred)
    novelty = linear_novelty(query, fit, model, source, design, summary)
    return Output(fit.method, scores, None, {"zero_center": centred}, new_batches, novelty)
