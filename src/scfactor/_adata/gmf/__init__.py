"""GMF on AnnData objects: fitting, rank selection and projection."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from scfactor._adata.gmf.inputs import Inputs, read_inputs
from scfactor._adata.gmf.joint import JointSelection, read_joint
from scfactor._adata.gmf.options import Options, for_genes
from scfactor._adata.gmf.projection import project
from scfactor._adata.gmf.record import to_output
from scfactor._adata.gmf.warm_start import warm_start
from scfactor._adata.selection import Selection
from scfactor._adata.store import Output, penalty_record, rank_record, stored_keys
from scfactor._adata.stored import load_fit
from scfactor._engine import Runtime
from scfactor._messages import (
    ConvergenceWarning,
    check_integer,
    check_option,
    check_rank,
    listing,
    resolve_rank,
    warn,
    warn_not_converged,
)
from scfactor._models.gmf.embedding.pipeline import CORRECTIONS
from scfactor._models.gmf.fitting.fit import Fit, Settings, fit
from scfactor._models.gmf.fitting.selection import CRITERIA, Selector
from scfactor._models.gmf.fitting.start import INITS
from scfactor._models.gmf.result import PARAMETRIZATIONS, present
from scfactor._models.rank import RankChoice

__all__ = ["project", "run", "select_rank"]

_N_FOLDS = 5


def _prepare(selection: Selection, runtime: Runtime, options: Options) -> tuple[Inputs, Settings]:
    """The keywords are checked before the data is read."""
    if isinstance(selection, JointSelection):
        return read_joint(selection, runtime, options)
    options.for_one_matrix()
    settings = options.settings(selection)
    inputs = read_inputs(selection, runtime, options)
    return inputs, for_genes(settings, inputs.varying)


def run(selection: Selection, runtime: Runtime, n_comps: int | str | None, key: str, options: Options) -> Output:
    adata, correction = selection.adata, options.correction
    options.chosen_parametrization(counts=True)
    if isinstance(n_comps, str):
        check_option("n_comps", n_comps, ["auto"])
    else:
        n_comps = resolve_rank(n_comps, adata.n_obs, len(selection.genes), least=0)
    init = check_option("init", options.init, [*INITS, "warm", *stored_keys(adata)])
    earlier = None if init in INITS else load_fit(adata, key if init == "warm" else init)
    inputs, settings = _prepare(selection, runtime, options if earlier is None else replace(options, init=Options.init))
    problem, parametrization = inputs.problem, options.chosen_parametrization(bool(inputs.depths.any()))
    extra: dict[str, Any] = {"n_cells": adata.n_obs}
    if isinstance(n_comps, str) and not inputs.largest_rank:
        n_comps = 0
    elif isinstance(n_comps, str):
        choice = Selector(problem, inputs.summary, inputs.null, settings).rank("eigengap", None, _N_FOLDS)
        n_comps, extra["rank_selection"] = choice.rank, rank_record("gmf", choice)
    settings = replace(settings, rank=min(int(n_comps), inputs.largest_rank))
    if options.cross_validates_penalty and settings.rank:
        factor, table = Selector(problem, inputs.summary, inputs.null, settings).penalty_factor(_N_FOLDS)
        settings, extra["penalty_selection"] = replace(settings, penalty_factor=factor), penalty_record(factor, table)
    if earlier is not None:
        settings = replace(settings, init=warm_start(inputs, earlier, settings.rank))
    found = fit(problem, inputs.summary, inputs.null, settings)
    _warn_of_early_stop(found, settings.max_iter)
    result = present(problem, inputs.summary, inputs.depths, found, inputs.scaling, parametrization, correction)
    params = options.params(bool(problem.parts)) | {"n_comps": n_comps, "parametrization": parametrization}
    output = to_output(inputs, found, result, int(n_comps), params, extra)
    if len(names := output.info.get("unaligned_batches", ())):
        warn(
            f"These batches are not aligned, and stay where their counts put them: {listing(names)}. Each holds too "
            "little of the cells' variety to tell its batch effect from its cell types, as a sorted sample does. "
            "If they do hold the same cells as the others, pass `batch_correction='strong'`."
        )
    return output


def _warn_of_early_stop(found: Fit, max_iter: int) -> None:
    if found.stop_reason == "max_iter":
        warn_not_converged("gmf", max_iter)
    elif found.stop_reason == "no_descent":
        warn(
            "gmf did not converge: no step lowered the objective, "
            f"at a gradient residual of {found.gradient_residual:.1g}. "
            "Raise `tol`, or if the residual is large, `penalty`.",
            ConvergenceWarning,
        )
    if n_cells := found.last.n_unconverged:
        warn(f"The scores of {n_cells:,} cells did not converge. A larger `penalty` helps.", ConvergenceWarning)


def select_rank(
    selection: Selection,
    _method: str,
    criterion: str | None,
    ranks: np.ndarray | None,
    runtime: Runtime,
    *,
    n_folds: int = _N_FOLDS,
    **keywords: Any,
) -> RankChoice:
    options = Options.from_keywords(keywords, ["n_folds"])
    criterion, n_folds = (
        check_option("criterion", criterion or "eigengap", CRITERIA),
        check_integer("n_folds", n_folds, 2),
    )
    check_option("init", options.init, INITS)
    check_option("parametrization", options.parametrization, PARAMETRIZATIONS)  # these two change no criterion
    check_option("batch_correction", options.batch_correction, CORRECTIONS)
    inputs, settings = _prepare(selection, runtime, options)
    if not inputs.largest_rank:
        raise ValueError("There is no rank to choose: the intercepts, batches and covariates alone fit so few values.")
    if ranks is not None:
        check_rank(int(ranks[-1]), inputs.problem.n_active, inputs.problem.n_genes, "ranks")
    return Selector(inputs.problem, inputs.summary, inputs.null, settings).rank(criterion, ranks, n_folds)
