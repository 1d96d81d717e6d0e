"""From an AnnData object to an NMF fit or a rank, and from the fit to what is stored."""

from __future__ import annotations

from dataclasses import fields
from typing import Any

import numpy as np

from scfactor._adata.checks import count_absent, nothing_varies, require_finite, warn_degenerate
from scfactor._adata.design import as_names, read_design
from scfactor._adata.linear_novelty import misfit_record
from scfactor._adata.nmf.options import Options, require_values
from scfactor._adata.query import scale_record
from scfactor._adata.selection import Selection
from scfactor._adata.store import Output
from scfactor._engine import Runtime
from scfactor._engine.summary import summarize
from scfactor._messages import check_integer, check_option, resolve_rank, unknown, warn, warn_not_converged
from scfactor._models.nmf.fit import NmfFit, fit_nmf
from scfactor._models.nmf.losses import Settings
from scfactor._models.nmf.objective import SPARSITY_SLACK
from scfactor._models.nmf.problem import Problem, gene_scales
from scfactor._models.nmf.rank import CRITERIA, STABLE, choose_rank
from scfactor._models.nmf.regularizers import RelatedPairs
from scfactor._models.rank import RankChoice

_DEFAULT_RANK, _LARGEST_DEFAULT_RANK = 10, 20
# Fewer restarts say too little about a program to warn of it.
_TELLING_RESTARTS = 4
_RANK_DEFAULTS: dict[str, Any] = {"n_restarts": 6, "init": "random", "tol": 1e-4}


def fit(selection: Selection, n_comps: int | None, options: Options, runtime: Runtime) -> tuple[Selection, Output]:
    """The genes that took part, and the result for them."""
    n_comps = resolve_rank(n_comps, selection.adata.n_obs, len(selection.genes), default=_DEFAULT_RANK)
    selection, problem, settings, records = _prepare(selection, n_comps, options, runtime)
    result = fit_nmf(problem, n_comps, settings)
    _warn_about(result, settings)
    alpha = float(selection.adata.n_obs if options.alpha is None else options.alpha)
    mean_usage = alpha / problem.n_cells
    programs, usages = result.genes.programs / mean_usage, result.usages
    usages *= mean_usage
    by_gene = {"scale": problem.scales} if options.scale else {}
    if problem.n_batches > 1:
        by_gene[settings.loss.batch_effects] = result.genes.baselines.T
    params = {name: getattr(settings, name) for name in ("sparsity", "init", "n_restarts", "max_iter", "tol")} | {
        "loss": options.loss,
        "n_comps": n_comps,
        "regularizer": options.regularizer_name,
        "penalty": options.penalty,
        "alpha": alpha,
        "scale": bool(options.scale),
        "batch_key": as_names(options.batch_key) or None,
    }
    info = _info(result, settings, problem.n_cells, mean_usage) | records
    info["sizes"] = programs @ problem.scales
    model = settings.loss.linear_model(result.genes._replace(programs=programs), problem.scales, mean_usage)
    info["misfits"] = misfit_record(model, problem.source, problem.batch, problem.filled)
    return selection, Output("nmf", usages, programs.T, params, info, by_gene=by_gene)


def select_rank(
    selection: Selection,
    method: str,
    criterion: str | None,
    ranks: np.ndarray | None,
    runtime: Runtime,
    **keywords: Any,
) -> RankChoice:
    criterion = check_option("criterion", CRITERIA[0] if criterion is None else criterion, CRITERIA)
    known = [field.name for field in fields(Options)]
    for name in keywords.keys() - set(known):
        raise TypeError(unknown(f"keyword for {method}", name, known))
    options = Options(**_RANK_DEFAULTS | keywords)
    check_integer("n_restarts", options.n_restarts, 2)
    asked = ranks
    if ranks is None:
        largest = max(1, min(_LARGEST_DEFAULT_RANK, selection.adata.n_obs // 4, len(selection.genes) // 2))
        ranks = np.arange(1, largest + 1)
    _, problem, settings, _ = _prepare(selection, int(ranks[-1]), options, runtime)
    possible = np.array([settings.allows(rank) for rank in ranks])
    if asked is not None and not possible.all():
        warn(f"Ranks below {ranks[possible][0]} are left out: they have too few programs for `sparsity` or `pairs`.")
    ranks = ranks[possible]
    choice = choose_rank(problem, ranks, criterion, settings)
    n_unstable = choice.rank - int(choice.table["n_stable"][ranks == choice.rank][0])
    if n_unstable and options.n_restarts >= _TELLING_RESTARTS:
        warn(
            f"{n_unstable} of the {choice.rank} programs at the chosen rank did not recur in halves of the cells. "
            "Fit with `n_restarts`, and see `pl.stability` for which they are."
        )
    return choice


def _prepare(
    selection: Selection, n_comps: int, options: Options, runtime: Runtime
) -> tuple[Selection, Problem, Settings, dict[str, Any]]:
    """Check the keywords, then the data, and leave out the genes that do not vary."""
    settings = options.settings(selection, n_comps)
    design, record = read_design(selection, options.batch_key, absorbing=False)
    source = selection.open(runtime)
    summary = summarize(source, design.batch, design.n_batches)
    require_finite(selection, summary)
    require_values(selection, summary, settings.loss)
    varies = ~summary.constant_genes
    if not varies.any():
        raise nothing_varies(selection)
    if not varies.all():
        selection = selection.narrowed(varies)
        source, settings = selection.open(runtime), options.settings(selection, n_comps)
        if summary.gene_nonzero[~varies].any():
            summary = summarize(source, design.batch, design.n_batches)
        else:
            summary = summary.for_genes(varies)
    warn_degenerate(int(np.sum(~varies)), int(summary.empty_cells.sum()), count_absent(summary))
    scales = gene_scales(summary) if options.scale else np.ones(source.n_cols)
    records = {"design": record, "data_scale": scale_record(summary)}
    return selection, Problem.of(source, summary, design.batch, scales), settings, records


def _warn_about(result: NmfFit, settings: Settings) -> None:
    programs = result.genes.programs
    zeros, slack = float(np.mean(programs == 0)), 4 * max(SPARSITY_SLACK, 1 / programs.size)
    if not result.converged:
        warn_not_converged("nmf_regularized", settings.max_iter)
    elif settings.sparsity is not None and abs(zeros - settings.sparsity) > slack:
        cause = "even without a penalty" if result.penalty == 0 else "at the nearest penalty that was found"
        warn(f"sparsity={settings.sparsity} is out of reach: {zeros:.1%} of the loadings are zero {cause}.")
    unstable = np.flatnonzero(result.stability < STABLE) if result.stability is not None else np.empty(0, int)
    if len(unstable) and settings.n_restarts >= _TELLING_RESTARTS:
        warn(
            f"{len(unstable)} of the {len(programs)} programs did not recur in the restarts, so do not interpret them: "
            f"number {', '.join(map(str, unstable + 1))}. See `pl.stability`, or lower n_comps."
        )


def _info(result: NmfFit, settings: Settings, n_cells: int, mean_usage: float) -> dict[str, Any]:
    programs, regularizer = result.genes.programs, settings.regularizer
    squares, position = np.sum(programs**2, axis=1), np.argsort(result.order)
    # The penalty is defined at a mean usage of 1. λ gives the same term for the programs as they are stored.
    defined, stored = (regularizer.value(programs[position] / factor) for factor in (1.0, mean_usage))
    units = settings.loss.price_units(programs, mean_usage)
    return {
        "converged": result.converged,
        "n_iter": result.n_iter,
        "objective": result.trace,
        "variance_ratio": result.variance_ratio,
        "effective_rank": int(np.sum(squares > 0)),
        "n_cells": n_cells,
        "penalty": result.penalty,
        "relative_error": result.relative_error,
        "kkt_residual": result.kkt_residual,
        "sparsity": float(np.mean(programs == 0)),
        "lambda": result.penalty * n_cells * (defined / stored if stored > 0 else 1.0),
        "stability": result.stability,
        "pairs": position[regularizer.pairs] if isinstance(regularizer, RelatedPairs) else None,
        "n_sampled": result.n_sampled,
        "mean_usage": mean_usage,
        "thresholds": np.divide(result.prices, units, out=np.zeros(len(squares)), where=squares > 0),
    }
