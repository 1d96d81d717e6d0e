"""GMF on AnnData objects: fitting, rank selection and projection."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from scfactor._adata.checks import warn_degenerate
from scfactor._adata.design import Keys, as_names, design_of_query
from scfactor._adata.gmf.inputs import Exposure, Inputs, make_problem, read_inputs, summarize_observed
from scfactor._adata.gmf.options import for_genes, read_parametrization, read_settings
from scfactor._adata.gmf.record import StoredGmf, padded, to_output
from scfactor._adata.gmf.warm_start import warm_start
from scfactor._adata.selection import Selection
from scfactor._adata.store import Output, penalty_record, rank_record, stored_keys
from scfactor._adata.stored import StoredFit, load_fit
from scfactor._engine import Runtime
from scfactor._engine.resources import require_memory
from scfactor._messages import (
    ConvergenceWarning,
    check_integer,
    check_option,
    check_rank,
    resolve_rank,
    unknown,
    warn,
    warn_not_converged,
)
from scfactor._models.gmf import projection
from scfactor._models.gmf.fitting.fit import Settings, fit
from scfactor._models.gmf.fitting.selection import CRITERIA, Selector
from scfactor._models.gmf.fitting.start import INITS
from scfactor._models.gmf.model.likelihood import Likelihood
from scfactor._models.gmf.model.standardize import with_intercept
from scfactor._models.gmf.result import present
from scfactor._models.rank import RankChoice

_SOLVER_KEYWORDS = ("dispersion", "penalty", "solver", "max_iter", "tol")
_DESIGN_KEYWORDS = (
    "batch_key",
    "covariates",
    "var_covariates",
    "offset",
    "weights",
    "gene_intercept",
    "cell_intercept",
)
_N_FOLDS = 5


def _prepare(
    selection: Selection, runtime: Runtime, likelihood: Likelihood, keywords: dict[str, Any]
) -> tuple[Inputs, Settings]:
    for name in keywords.keys() - {*_SOLVER_KEYWORDS, *_DESIGN_KEYWORDS}:
        raise TypeError(unknown("keyword", name, ["family", "link", "n_folds", *_SOLVER_KEYWORDS, *_DESIGN_KEYWORDS]))
    solver, design = (
        {name: keywords[name] for name in names if name in keywords} for names in (_SOLVER_KEYWORDS, _DESIGN_KEYWORDS)
    )
    settings = read_settings(selection, likelihood, **solver)
    inputs = read_inputs(selection, runtime, likelihood, **design)
    return inputs, for_genes(settings, inputs.varying)


def run(
    selection: Selection,
    runtime: Runtime,
    n_comps: int | str | None,
    key: str,
    *,
    family: str,
    link: str | None,
    init: str,
    parametrization: str,
    **keywords: Any,
) -> Output:
    adata, likelihood = selection.adata, Likelihood.named(family, link)
    parametrization = read_parametrization(parametrization, likelihood)
    if isinstance(n_comps, str):
        check_option("n_comps", n_comps, ["auto"])
    else:
        n_comps = resolve_rank(n_comps, adata.n_obs, len(selection.genes), least=0)
    check_option("init", init, [*INITS, "warm", *stored_keys(adata)])
    earlier = None if init in INITS else load_fit(adata, key if init == "warm" else init)
    inputs, settings = _prepare(selection, runtime, likelihood, keywords)
    problem, extra = inputs.problem, {"n_cells": adata.n_obs}
    if isinstance(n_comps, str) and not inputs.largest_rank:
        n_comps = 0
    elif isinstance(n_comps, str):
        choice = Selector(problem, inputs.null, settings).rank("eigengap", None, _N_FOLDS)
        n_comps, extra = choice.rank, extra | {"rank_selection": rank_record("gmf", choice)}
    rank = min(int(n_comps), inputs.largest_rank)
    settings = replace(settings, rank=rank, init=init if earlier is None else warm_start(inputs, earlier, rank))
    if isinstance(keywords["penalty"], str) and keywords["penalty"] == "cv" and rank:
        factor, table = Selector(problem, inputs.null, settings).penalty_factor(_N_FOLDS)
        settings = replace(settings, penalty_factor=factor)
        extra |= {"penalty_selection": penalty_record(factor, table)}
    found = fit(problem, inputs.summary, inputs.null, settings)
    if not found.converged:
        warn_not_converged("gmf", settings.max_iter)
    _warn_of_stragglers(found.last.n_unconverged)
    depth = float(np.median(inputs.summary.cell_sums[problem.mass > 0]))
    result = present(problem, found, inputs.scaling, parametrization, depth, settings.seed)
    params = {name: _recorded(name, value) for name, value in keywords.items()}
    params |= {
        "n_comps": n_comps,
        "family": family,
        "link": likelihood.link_name,
        "init": init,
        "parametrization": parametrization,
    }
    return to_output(inputs, found, result, int(n_comps), params, extra)


def _recorded(name: str, value: Any) -> Any:
    if name in {"batch_key", "covariates", "var_covariates"}:
        return as_names(value) or None
    return value if np.ndim(value) == 0 else None


def _warn_of_stragglers(n_cells: int) -> None:
    if n_cells:
        warn(f"The scores of {n_cells:,} cells did not converge. A larger `penalty` helps.", ConvergenceWarning)


def select_rank(
    selection: Selection,
    _method: str,
    criterion: str | None,
    ranks: np.ndarray | None,
    runtime: Runtime,
    *,
    family: str = "nb",
    link: str | None = None,
    init: str = "glm_svd",
    parametrization: str = "auto",
    n_folds: int = _N_FOLDS,
    **keywords: Any,
) -> RankChoice:
    criterion, likelihood = check_option("criterion", criterion or "eigengap", CRITERIA), Likelihood.named(family, link)
    read_parametrization(parametrization, likelihood)  # accepted with the fit's keywords; it changes no criterion
    n_folds, init = check_integer("n_folds", n_folds, 2), check_option("init", init, INITS)
    inputs, settings = _prepare(selection, runtime, likelihood, keywords)
    if not inputs.largest_rank:
        raise ValueError("There is no rank to choose: the intercepts, batches and covariates alone fit so few values.")
    if ranks is not None:
        check_rank(int(ranks[-1]), inputs.problem.n_active, inputs.problem.n_genes, "ranks")
    return Selector(inputs.problem, inputs.null, replace(settings, init=init)).rank(criterion, ranks, n_folds)


def project(query: Selection, fit: StoredFit, genes: np.ndarray, batch_key: Keys, runtime: Runtime) -> Output:
    stored = StoredGmf(fit)
    varying, layout, likelihood = stored.dispersion[genes] > 0, stored.layout, stored.likelihood
    if not varying.any():
        raise ValueError("The genes that the query shares with the fit were all empty or constant in the reference.")
    require_memory(12.0 * query.adata.n_obs * layout.width, "The projection", "Project the cells in parts.")
    query, genes = query.narrowed(varying), genes[varying]
    design, new_batches = design_of_query(query.adata, fit.info["design"], batch_key)
    for role in ("offset", "weights"):
        if fit.has(role) and role not in fit.params:
            raise ValueError(
                f"The fit was given its {role} as an array, so the query's cannot be found. "
                "Fit with the name of a column of obs."
            )
    exposure = Exposure.read(query, offset=fit.params.get("offset"), weights=fit.params.get("weights"))
    exposure.checked_layer(query, "offset", runtime)
    summary = summarize_observed(query, runtime, likelihood, design, exposure)
    problem, n_empty = make_problem(query, runtime, summary, likelihood, design, exposure, layout.cell_intercept)
    warn_degenerate(0, n_empty)
    x = with_intercept(design.covariates, layout.gene_intercept)
    scores, coordinates = projection.project(
        problem, summary, stored.state(genes), x, stored.frame, int(fit.params["random_state"])
    )
    scores = padded(scores, int(fit.params["n_comps"]))
    by_cell = {"scores": scores} if fit.has("scores") else {}
    embedding = scores if coordinates is None else padded(coordinates, scores.shape[1])
    return Output("gmf", embedding, None, {}, new_batches, by_cell)
