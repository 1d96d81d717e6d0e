"""The arguments of `tl.sparse_pca` as a problem, and its solution as an output."""

from dataclasses import replace
from typing import Any

import numpy as np

from scfactor._adata.spca.inputs import Data
from scfactor._adata.spca.results import make_output, strongest_first
from scfactor._adata.store import Output, penalty_record
from scfactor._messages import check_flag, check_integer, check_number, check_option
from scfactor._models.spca.penalties import PENALTIES, ElasticNet
from scfactor._models.spca.sparse_pca import SOLVERS, Problem, fit_sparse_pca
from scfactor._models.spca.validation import choose_factor

_DEFAULT_RIDGE = 0.5


def read_problem(params: dict[str, Any], n_genes: int) -> Problem:
    """Check the arguments, before any data are read."""
    n_comps, strength = params["n_comps"], params["penalty"]
    regularizer = check_option("regularizer", params["regularizer"], PENALTIES)
    solver = check_option("solver", params["solver"], SOLVERS)
    if len(given := [name for name in ("penalty", "sparsity", "n_nonzero") if params[name] is not None]) > 1:
        raise ValueError(f"Give only one of penalty, sparsity and n_nonzero; got {' and '.join(given)}.")
    if params["ridge"] is not None and regularizer != "elastic_net":
        raise ValueError("`ridge` goes with regularizer='elastic_net'.")
    if solver == "gpower" and regularizer != "l1":
        raise ValueError("solver='gpower' needs regularizer='l1', since it fixes the lengths of the loadings.")
    if params["gpower_norms"] is not None and solver != "gpower":
        raise ValueError("`gpower_norms` goes with solver='gpower'.")

    def each(name: str, check: Any, **limits: Any) -> np.ndarray:
        value = params[name].tolist() if hasattr(params[name], "tolist") else params[name]
        values = value if isinstance(value, list | tuple | range) else [value] * n_comps
        if len(values) != n_comps:
            raise ValueError(f"{name} must be one value, or one for each of {n_comps} components; got {len(values)}.")
        return np.array([check(name, item, **limits) for item in values])

    penalty = PENALTIES[regularizer]()
    if regularizer == "elastic_net":
        penalty = ElasticNet(_DEFAULT_RIDGE if params["ridge"] is None else each("ridge", check_number))
    norms = None if params["gpower_norms"] is None else each("gpower_norms", check_number, positive=True)
    problem = Problem(n_comps, penalty, solver, check_flag("non_negative", params["non_negative"]), norms=norms)
    if isinstance(strength, str):
        check_option("penalty", strength, ["cv"])
        check_integer("n_folds", params["n_folds"], 2)
    elif strength is not None:
        return replace(problem, thresholds=penalty.threshold(each("penalty", check_number)))
    if params["sparsity"] is not None and check_number("sparsity", params["sparsity"]) >= 1:
        raise ValueError(f"sparsity is the share of zero loadings, and must be below 1; got {params['sparsity']!r}.")
    if params["n_nonzero"] is not None:
        counts = each("n_nonzero", check_integer)
        if counts.max() > n_genes:
            raise ValueError(f"n_nonzero={counts.max()} is above the {n_genes} chosen genes.")
        return replace(problem, counts=counts)
    return problem


def run_sparse_pca(data: Data, problem: Problem, params: dict[str, Any]) -> Output:
    seed, info = data.request.selection.seed, {}
    if params["sparsity"] is not None:
        problem = replace(problem, counts=max(round((1 - params["sparsity"]) * len(data.varying) * problem.n_comps), 1))
    if isinstance(params["penalty"], str):
        factor, table = choose_factor(data.folds, params["n_folds"], problem, params["max_iter"], seed)
        info["penalty_selection"] = penalty_record(factor, table)
        problem = replace(problem, factor=factor)
    fit = fit_sparse_pca(data.covariance, problem, params["max_iter"], params["tol"], seed)
    order = strongest_first(fit)
    counts = np.count_nonzero(fit.loadings[order], axis=1)
    sparsity = 1 - counts.mean() / len(data.varying)
    found = {"penalty": fit.details["penalty"][order], "n_nonzero": counts, "sparsity": sparsity}
    plain = {name: value.tolist() if hasattr(value, "tolist") else value for name, value in params.items()}
    return make_output("sparse_pca", data, fit, plain, found | info, {})
