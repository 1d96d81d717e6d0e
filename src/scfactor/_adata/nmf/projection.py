"""New cells under a stored NMF fit."""

import numpy as np

from scfactor._adata.checks import require_finite, require_non_negative, warn_degenerate
from scfactor._adata.design import Keys, design_of_query
from scfactor._adata.selection import Selection
from scfactor._adata.store import Output
from scfactor._adata.stored import StoredFit
from scfactor._engine import Runtime
from scfactor._engine.summary import summarize
from scfactor._models.nmf.mapping import project_cells
from scfactor._models.nmf.problem import Genes, Problem


def project(query: Selection, fit: StoredFit, genes: np.ndarray, batch_key: Keys, runtime: Runtime) -> Output:
    design, new_batches = design_of_query(query, fit.info["design"], batch_key)
    source = query.open(runtime)
    summary = summarize(source, design.batch, design.n_batches)
    require_finite(query, summary)
    require_non_negative(query, summary, "NMF")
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
    return Output("nmf", usages, None, {}, new_batches)
