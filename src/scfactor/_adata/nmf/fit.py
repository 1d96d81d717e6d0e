"""`tl.nmf_regularized` as a method: its fit and its choice of rank."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from scfactor._adata.checks import count_absent, nothing_varies, scale_record, warn_degenerate
from scfactor._adata.data import Data
from scfactor._adata.design import read_design
from scfactor._adata.driver import Method
from scfactor._adata.frames import as_names
from scfactor._adata.linear import misfit_record
from scfactor._adata.model import Model
from scfactor._adata.nmf.model import Nmf, batch_shares, require_values
from scfactor._adata.nmf.options import Options
from scfactor._engine import Runtime
from scfactor._engine.summary import summarize
from scfactor._messages import check_integer, check_option, resolve_rank, warn, warn_not_converged
from scfactor._models.nmf.fit import NmfFit, fit_nmf
from scfactor._models.nmf.losses import Settings
from scfactor._models.nmf.markers import STABLE, lone_genes
from scfactor._models.nmf.problem import Problem, gene_scales, sparsity_slack
from scfactor._models.nmf.rank import CRITERIA, choose_rank
from scfactor._models.nmf.regularizers import RelatedPairs
from scfactor._models.rank import ROUGH_TOL, RankChoice

_DEFAULT_RANK = 10
# Fewer restarts say too little about a program to warn of it.
_TELLING_RESTARTS = 4
# Stability has dips, so the end of a range of so many ranks may hide a better one just beyond it.
_SEVERAL_CANDIDATES = 4


@dataclass(frozen=True)
class NmfMethod(Method, Options):
    name = "nmf"
    rank_defaults: ClassVar[Mapping[str, Any]] = {"n_restarts": 6, "init": "random", "tol": ROUGH_TOL}

    def fit(self, data: Data, key: str, runtime: Runtime) -> tuple[Data, Model]:
        n_comps = resolve_rank(self.n_comps, data.n_cells, data.only.n_genes, default=_DEFAULT_RANK)
        data, problem, settings, records = self._prepare(data, n_comps, runtime)
        result = fit_nmf(problem, n_comps, settings)
        lone = lone_genes(result.genes.programs)
        lone_names = np.where(lone >= 0, data.only.features.names[lone], "")
        _warn_about(result, settings, lone_names)
        alpha = float(data.n_cells if self.alpha is None else self.alpha)
        mean_usage = alpha / problem.n_cells
        programs, usages = result.genes.programs / mean_usage, result.usages
        usages *= mean_usage
        params = {name: getattr(settings, name) for name in ("sparsity", "init", "n_restarts", "max_iter", "tol")} | {
            "loss": self.loss,
            "n_comps": n_comps,
            "regularizer": self.regularizer_name,
            "penalty": self.penalty,
            "alpha": alpha,
            "scale": bool(self.scale),
            "batch_key": as_names(self.batch_key) or None,
        }
        genes = result.genes._replace(programs=programs)
        linear = settings.loss.linear_model(genes, problem.scales, mean_usage)
        is_scaled = settings.loss.models_counts and params["batch_key"]
        return data, Nmf(
            params=params,
            scores=usages,
            loadings=programs.T,
            scale=problem.scales if self.scale else None,
            sizes=programs @ problem.scales,
            scaled_shares=batch_shares(usages, genes, problem.batch) if is_scaled else None,
            dispersions=result.dispersions,
            lone_genes=lone_names,
            misfits=misfit_record(linear, problem.source, problem.batch, problem.filled),
            **{settings.loss.batch_effects: result.genes.baselines.T if problem.n_batches > 1 else None},
            **_info(result, settings, problem.n_cells, mean_usage),
            **records,
        )

    def select_rank(
        self, data: Data, criterion: str | None, ranks: np.ndarray | None, runtime: Runtime, **own: Any
    ) -> RankChoice:
        criterion, asked = check_option("criterion", CRITERIA[0] if criterion is None else criterion, CRITERIA), ranks
        check_integer("n_restarts", self.n_restarts, 2)
        if ranks is None:
            ranks = np.arange(1, max(1, min(2 * _DEFAULT_RANK, data.n_cells // 4, data.only.n_genes // 2)) + 1)
        _, problem, settings, _ = self._prepare(data, int(ranks[-1]), runtime)
        possible = np.array([settings.allows(int(rank)) for rank in ranks])
        if asked is not None and not possible.all():
            warn(
                f"Ranks below {ranks[possible][0]} are left out: they have too few programs for `sparsity` or `pairs`."
            )
        ranks = ranks[possible]
        choice = choose_rank(problem, ranks, criterion, settings)
        n_unstable = choice.rank - int(choice.table["n_stable"][ranks == choice.rank][0])
        if n_unstable and self.n_restarts >= _TELLING_RESTARTS:
            warn(
                f"{n_unstable} of the {choice.rank} programs at the chosen rank did not recur in halves of the cells. "
                "Fit with `n_restarts`, and see `pl.stability` for which they are."
            )
        return choice

    def doubts_ends(self, n_candidates: int) -> bool:
        return n_candidates >= _SEVERAL_CANDIDATES

    def _prepare(self, data: Data, n_comps: int, runtime: Runtime) -> tuple[Data, Problem, Settings, dict[str, Any]]:
        """Check the keywords, then the data, and leave out the genes that do not vary."""
        settings = self.settings(data, n_comps)
        design, record = read_design(data, self.batch_key, absorbing=False)
        source = data.only.open(runtime)
        summary = summarize(source, design.batch, design.n_batches)
        require_values(data.only, summary, settings.loss)
        varies = ~summary.constant_genes
        if not varies.any():
            raise nothing_varies(data.only)
        if not varies.all():
            data = data.with_modalities(data.only.narrowed(varies))
            source, settings = data.only.open(runtime), self.settings(data, n_comps)
            if summary.gene_nonzero[~varies].any():
                summary = summarize(source, design.batch, design.n_batches)
            else:
                summary = summary.for_genes(varies)
        warn_degenerate(int(np.sum(~varies)), int(summary.empty_cells.sum()), count_absent(summary))
        scales = gene_scales(summary) if self.scale else np.ones(source.n_cols)
        records = {"design": record, "data_scale": scale_record(data.only, summary, counts=settings.loss.models_counts)}
        return data, Problem.of(source, summary, design.batch, scales), settings, records


def _warn_about(result: NmfFit, settings: Settings, lone_names: np.ndarray) -> None:
    programs = result.genes.programs
    zeros, slack = float(np.mean(programs == 0)), 4 * sparsity_slack(programs)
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
    if lone := [f"{index + 1} ({name})" for index, name in enumerate(lone_names) if name]:
        warn(
            f"{len(lone)} of the {len(programs)} programs are little more than one gene, however stable they are: "
            f"number {', '.join(lone)}. Read them as that gene, or leave it out with `mask_var`."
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
        "explained": result.variance_ratio,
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
