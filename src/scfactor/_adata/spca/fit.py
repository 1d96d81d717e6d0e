"""`tl.sparse_pca` and `tl.ebcd` as methods."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from scfactor._adata.data import Data
from scfactor._adata.model import Model
from scfactor._adata.spca.method import CovarianceMethod, Inputs
from scfactor._adata.store import penalty_record
from scfactor._engine import Runtime
from scfactor._messages import check_flag, check_integer, check_number, check_option
from scfactor._models.rank import RankChoice
from scfactor._models.spca.ebcd import NOISE_MODELS, first_stage, fit_ebcd
from scfactor._models.spca.penalties import PENALTIES, ElasticNet
from scfactor._models.spca.priors import PRIORS
from scfactor._models.spca.sparse_pca import SOLVERS, Problem, fit_sparse_pca
from scfactor._models.spca.validation import choose_factor

_DEFAULT_RIDGE = 0.5


@dataclass(frozen=True)
class SparsePcaMethod(CovarianceMethod):
    name = "sparse_pca"

    regularizer: str
    penalty: Any
    sparsity: float | None
    n_nonzero: Any
    non_negative: bool
    ridge: Any
    solver: str
    gpower_norms: Any
    n_folds: int

    def fit(self, data: Data, key: str, runtime: Runtime) -> tuple[Data, Model]:
        problem, selection = self._problem(self.rank(data), data.only.n_genes), None
        inputs = self.read(data, problem.n_comps, runtime)
        if self.sparsity is not None:
            problem = replace(
                problem, counts=max(round((1 - self.sparsity) * len(inputs.varying) * problem.n_comps), 1)
            )
        if isinstance(self.penalty, str):
            factor, table = choose_factor(inputs.folds, self.n_folds, problem, self.max_iter, data.seed)
            problem, selection = replace(problem, factor=factor), penalty_record(factor, table)
        fit = fit_sparse_pca(inputs.covariance, problem, self.max_iter, self.tol, data.seed)
        order = np.argsort(-fit.sizes, kind="stable")
        counts = np.count_nonzero(fit.loadings[order], axis=1)
        own = {"penalty": fit.details["penalty"][order], "n_nonzero": counts, "penalty_selection": selection}
        return inputs.data, self.model(inputs, fit, order, sparsity=1 - counts.mean() / len(inputs.varying), **own)

    def _problem(self, n_comps: int, n_genes: int) -> Problem:
        """Check the keywords, before any data are read."""
        regularizer, solver = (
            check_option("regularizer", self.regularizer, PENALTIES),
            check_option("solver", self.solver, SOLVERS),
        )
        if len(given := [name for name in ("penalty", "sparsity", "n_nonzero") if getattr(self, name) is not None]) > 1:
            raise ValueError(f"Give only one of penalty, sparsity and n_nonzero; got {' and '.join(given)}.")
        if self.ridge is not None and regularizer != "elastic_net":
            raise ValueError("`ridge` goes with regularizer='elastic_net'.")
        if solver == "gpower" and regularizer != "l1":
            raise ValueError("solver='gpower' needs regularizer='l1', since it fixes the lengths of the loadings.")
        if self.gpower_norms is not None and solver != "gpower":
            raise ValueError("`gpower_norms` goes with solver='gpower'.")

        def each(name: str, check: Any, **limits: Any) -> np.ndarray:
            value = value.tolist() if hasattr(value := getattr(self, name), "tolist") else value
            values = value if isinstance(value, list | tuple | range) else [value] * n_comps
            if len(values) != n_comps:
                raise ValueError(
                    f"{name} must be one value, or one for each of {n_comps} components; got {len(values)}."
                )
            return np.array([check(name, item, **limits) for item in values])

        penalty = PENALTIES[regularizer]()
        if regularizer == "elastic_net":
            penalty = ElasticNet(_DEFAULT_RIDGE if self.ridge is None else each("ridge", check_number))
        norms = None if self.gpower_norms is None else each("gpower_norms", check_number, positive=True)
        problem = Problem(n_comps, penalty, solver, check_flag("non_negative", self.non_negative), norms=norms)
        if isinstance(self.penalty, str):
            check_option("penalty", self.penalty, ["cv"])
            check_integer("n_folds", self.n_folds, 2)
        elif self.penalty is not None:
            return replace(problem, thresholds=penalty.threshold(each("penalty", check_number)))
        if self.sparsity is not None and check_number("sparsity", self.sparsity) >= 1:
            raise ValueError(f"sparsity is the share of zero loadings, and must be below 1; got {self.sparsity!r}.")
        if self.n_nonzero is not None:
            counts = each("n_nonzero", check_integer)
            if counts.max() > n_genes:
                raise ValueError(f"n_nonzero={counts.max()} is above the {n_genes} chosen genes.")
            return replace(problem, counts=counts)
        return problem


@dataclass(frozen=True)
class EbcdMethod(CovarianceMethod):
    name = "ebcd"
    criteria = (*CovarianceMethod.criteria, "elbo")

    prior: str
    noise: str

    def __post_init__(self) -> None:
        check_option("prior", self.prior, PRIORS)
        check_option("noise", self.noise, NOISE_MODELS)

    def fit(self, data: Data, key: str, runtime: Runtime) -> tuple[Data, Model]:
        inputs = self.read(data, n_comps := self.rank(data), runtime)
        fit = fit_ebcd(inputs.covariance, n_comps, PRIORS[self.prior], self.noise, self.max_iter, self.tol, data.seed)
        beliefs, per_gene, order = (
            fit.details["beliefs"],
            fit.details["per_gene"],
            np.argsort(-fit.sizes, kind="stable"),
        )
        norms, (weights, scales) = np.where(fit.sizes > 0, fit.sizes, 1)[order], np.array(beliefs.priors)[order].T
        return inputs.data, self.model(
            inputs,
            fit,
            order,
            sd=inputs.by_gene(np.sqrt(beliefs.variances[order])) / norms,
            lfsr=inputs.by_gene(np.minimum(beliefs.lfsr[order], 1), fill=1.0),
            gene_precision=inputs.by_gene(1 / beliefs.noise) if per_gene else None,
            elbo=fit.objective[-1],
            priors={"weight": weights.copy(), "scale": scales / norms},
            tau=1 / beliefs.noise.mean(),
            noise="per_gene" if per_gene else "constant",
            stop_reason="n_comps" if fit.details["n_added"] == n_comps else "noise",
        )

    def rank_by_own_criterion(self, inputs: Inputs, ranks: np.ndarray) -> RankChoice:
        model, (*_, gains) = first_stage(
            inputs.covariance, int(ranks[-1]), PRIORS[self.prior], self.noise, inputs.data.seed
        )
        elbo = model.null_elbo + np.cumsum([0.0, *gains])[np.minimum(ranks, len(gains))]
        return RankChoice(int(ranks[elbo.argmax()]), "elbo", {"rank": ranks, "elbo": elbo}, {"n_found": len(gains)})
