"""New cells under a stored NMF fit."""

import numpy as np

from scfactor._adata.checks import require_finite, warn_degenerate
from scfactor._adata.design import design_of_query
from scfactor._adata.linear_novelty import linear_novelty
from scfactor._adata.nmf.options import require_values
from scfactor._adata.nmf.shares import program_sizes
from scfactor._adata.query import Query
from scfactor._adata.store import Output
from scfactor._adata.stored import StoredFit
from scfactor._engine import Runtime
from scfactor._engine.summary import summarize
from scfactor._models.nmf.losses import LOSSES
from scfactor._models.nmf.problem import Genes, Problem


def project(query: Query, fit: StoredFit, runtime: Runtime) -> Output:
    selection, genes = query.selection, query.genes
    design, new_batches = design_of_query(selection, fit.info["design"], query.batch_key)
    source = selection.open(runtime)
    summary = summarize(source, design.batch, design.n_batches)
    require_finite(selection, summary)
    loss = LOSSES[str(fit.params.get("loss", "frobenius"))]
    require_values(selection, summary, loss)
    query.check(summary, fit)
    warn_degenerate(0, int(summary.empty_cells.sum()))
    scales = fit.by_gene("scale")[genes] if fit.has("scale") else np.ones(len(genes))
    problem = Problem.of(source, summary, design.batch, scales)
    n_known = len(fit.info["design"]["batches"])
    baselines = np.full((design.n_batches, len(genes)), loss.no_batch_effect)
    if fit.has(loss.batch_effects):
        baselines[:n_known] = fit.by_gene(loss.batch_effects)[genes].T
    programs = np.asarray(fit.loadings[genes].T, np.float64)
    unseen = np.arange(design.n_batches) >= n_known
    usages = loss.project(problem, Genes(programs, baselines), fit.info["thresholds"], unseen)
    usages[:, int(fit.info["effective_rank"]) :] = fit.info["mean_usage"] * problem.filled[:, None]
    model = loss.linear_model(Genes(programs, baselines[:n_known]), scales, float(fit.info["mean_usage"]))
    info = {**new_batches, "sizes": program_sizes(fit)}
    return Output("nmf", usages, None, {}, info, linear_novelty(query, fit, model, source, design, summary))
