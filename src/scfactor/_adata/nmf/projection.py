"""New cells under a stored NMF fit."""

import numpy as np

from scfactor._adata.checks import require_finite, require_non_negative, warn_degenerate
from scfactor._adata.design import design_of_query
from scfactor._adata.linear_novelty import linear_novelty
from scfactor._adata.query import Query
from scfactor._adata.store import Output
from scfactor._adata.stored import StoredFit
from scfactor._engine import Runtime
from scfactor._engine.summary import summarize
from scfactor._models.nmf.mapping import project_cells
from scfactor._models.nmf.problem import Genes, Problem
from scfactor._models.novelty import LinearModel


def project(query: Query, fit: StoredFit, runtime: Runtime) -> Output:
    selection, genes = query.selection, query.genes
    design, new_batches = design_of_query(selection, fit.info["design"], query.batch_key)
    source = selection.open(runtime)
    summary = summarize(source, design.batch, design.n_batches)
    require_finite(selection, summary)
    require_non_negative(selection, summary, "NMF")
    query.check(summary, fit)
    warn_degenerate(0, int(summary.empty_cells.sum()))
    scales = fit.by_gene("scale")[genes] if fit.has("scale") else np.ones(len(genes))
    problem = Problem.of(source, summary, design.batch, scales)
    n_known = len(fit.info["design"]["batches"])
    baselines = np.zeros((design.n_batches, len(genes)))
    if fit.has("baselines"):
        baselines[:n_known] = fit.by_gene("baselines")[genes].T
    programs = np.asarray(fit.loadings[genes].T, np.float64)
    unseen = np.arange(design.n_batches) >= n_known
    usages = project_cells(problem, Genes(programs, baselines), fit.info["thresholds"], unseen)
    usages[:, int(fit.info["effective_rank"]) :] = fit.info["mean_usage"] * problem.filled[:, None]
    model = LinearModel(programs * scales, baselines[:n_known] * scales, scales)
    return Output("nmf", usages, None, {}, new_batches, linear_novelty(query, fit, model, source, design, summary))
