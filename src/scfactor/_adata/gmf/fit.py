"""`tl.gmf` as a method: its keywords, its fit and its choice of rank."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from scfactor._adata.data import Data, modalities_of
from scfactor._adata.driver import Method
from scfactor._adata.frames import Keys, as_names, check_adata
from scfactor._adata.gmf.inputs import BY_MODALITY, Inputs, Specification, read_inputs
from scfactor._adata.gmf.model import Gmf
from scfactor._adata.gmf.readings import NEUTRAL
from scfactor._adata.gmf.record import fitted_model
from scfactor._adata.gmf.tissue import Tissue
from scfactor._adata.model import Model
from scfactor._adata.selection import check_modality_names, for_modality, select
from scfactor._adata.store import penalty_record, rank_record, stored_keys
from scfactor._adata.stored import load_fit
from scfactor._engine import Runtime
from scfactor._messages import (
    ConvergenceWarning,
    check_integer,
    check_number,
    check_option,
    check_rank,
    listing,
    resolve_rank,
    warn,
    warn_not_converged,
)
from scfactor._models.gmf.embedding.pipeline import CORRECTIONS
from scfactor._models.gmf.fitting.fit import SOLVERS, Fit, Settings, fit
from scfactor._models.gmf.fitting.selection import CRITERIA, Selector
from scfactor._models.gmf.fitting.sgd import Control
from scfactor._models.gmf.fitting.start import INITS
from scfactor._models.gmf.model.modalities import rescaled
from scfactor._models.gmf.model.problem import State
from scfactor._models.gmf.result import PARAMETRIZATIONS, present
from scfactor._models.rank import N_FOLDS, RankChoice


@dataclass(frozen=True)
class GmfMethod(Method, Specification):
    name = "gmf"
    least_rank = 0
    rank_defaults: ClassVar[Mapping[str, Any]] = {"n_folds": N_FOLDS}

    modality_key: str | None
    spatial_key: str | None
    section_key: Keys
    smoothing: float | str
    batch_correction: str
    penalty: float | str
    solver: str
    sgd_control: Mapping[str, float] | None
    init: str
    parametrization: str
    max_iter: int
    tol: float | None

    def select(self, adata: Any, **shared: Any) -> Data:
        check_adata(adata, or_mudata=True)
        if self.modality_weights is not None and not isinstance(self.modality_weights, Mapping):
            raise TypeError("modality_weights must map names of modalities to numbers, such as {'prot': 2}.")
        if mappings := {name: getattr(self, name) for name in BY_MODALITY if isinstance(getattr(self, name), Mapping)}:
            check_modality_names([own.name for own in modalities_of(adata, self.modality_key)], **mappings)
        for weight in (self.modality_weights or {}).values():
            check_number("Each of modality_weights", weight, positive=True)
        check_option("parametrization", self.parametrization, PARAMETRIZATIONS)
        check_option("batch_correction", self.batch_correction, CORRECTIONS)
        if self.smoothing != "auto":
            check_number("smoothing, unless it is 'auto',", self.smoothing)
        if self.spatial_key is None and (self.section_key is not None or self.smoothing != "auto"):
            raise ValueError("`section_key` and `smoothing` need a `spatial_key`, such as 'spatial'.")
        return select(adata, modality_key=self.modality_key, **shared)

    def last_step(self, data: Data, runtime: Runtime) -> Callable[[Any], Model]:
        if self.spatial_key is None:
            return lambda fit: fit.with_values(information=None)
        is_named, smoothing = self.section_key is not None, None if self.smoothing == "auto" else float(self.smoothing)
        sections = as_names(self.section_key) if is_named else self.batch_columns
        tissue = Tissue.read(data, self.spatial_key, sections, None if is_named else "section_key", runtime.n_jobs)
        return lambda fit: tissue.added_to(fit, fit, smoothing, runtime)

    def fit(self, data: Data, key: str, runtime: Runtime) -> tuple[Data, Model]:
        if isinstance(self.n_comps, str):
            check_option("n_comps", self.n_comps, ["auto"])
        n_comps = 0 if self.n_comps == "auto" else resolve_rank(self.n_comps, data.n_cells, len(data.places), least=0)
        init = check_option("init", self.init, [*INITS, "warm", *stored_keys(data.whole)])
        earlier = None if init in INITS else load_fit(data.whole, key if init == "warm" else init)
        inputs, settings = self._prepare(data, runtime)
        problem, summary, parametrization = inputs.problem, inputs.summary, self._parametrization(inputs)
        choices: dict[str, Any] = {}
        if self.n_comps == "auto" and inputs.largest_rank:
            choice = Selector(problem, summary, inputs.null, settings).rank("eigengap", None, N_FOLDS)
            n_comps, choices["rank_selection"] = int(choice.rank), rank_record("gmf", choice)
        settings = replace(settings, rank=min(n_comps, inputs.largest_rank))
        if self.penalty == "cv" and settings.rank:
            factor, table = Selector(problem, summary, inputs.null, settings).penalty_factor(N_FOLDS)
            settings, choices["penalty_selection"] = (
                replace(settings, penalty_factor=factor),
                penalty_record(factor, table),
            )
        if earlier is not None:
            settings = replace(settings, init=_warm_start(inputs, earlier, settings.rank))
        found = fit(problem, summary, inputs.null, settings)
        _warn_of_early_stop(found, settings.max_iter)
        result = present(
            problem, summary, inputs.depths, found, inputs.scaling, parametrization, CORRECTIONS[self.batch_correction]
        )
        names = [modality.name for modality in inputs.data.modalities]
        params = self._params(names) | {"n_comps": n_comps, "parametrization": parametrization}
        params["sgd_control"] = settings.sgd_control._asdict() if self.solver == "sgd" else None
        model = fitted_model(inputs, found, result, params, list(map(self._exposure_names, names)))
        if model.unaligned_batches is not None and len(model.unaligned_batches):
            warn(
                "These batches are not aligned, and stay where their counts put them: "
                f"{listing(model.unaligned_batches)}. Each holds too little of the cells' variety to tell its batch "
                "effect from its cell types, as a sorted sample does. "
                "If they do hold the same cells as the others, pass `batch_correction='strong'`."
            )
        return inputs.data, model.with_values(**choices)

    def select_rank(
        self, data: Data, criterion: str | None, ranks: np.ndarray | None, runtime: Runtime, **own: Any
    ) -> RankChoice:
        criterion = check_option("criterion", criterion or "eigengap", CRITERIA)
        n_folds = check_integer("n_folds", own["n_folds"], 2)
        # No criterion depends on a stored fit.
        check_option("init", self.init, [*INITS, "warm", *stored_keys(data.whole)])
        inputs, settings = self._prepare(data, runtime)
        if not inputs.largest_rank:
            raise ValueError(
                "There is no rank to choose: the intercepts, batches and covariates alone fit so few values."
            )
        if ranks is not None:
            check_rank(int(ranks[-1]), inputs.problem.n_active, inputs.problem.n_genes, "ranks")
        return Selector(inputs.problem, inputs.summary, inputs.null, settings).rank(criterion, ranks, n_folds)

    def _prepare(self, data: Data, runtime: Runtime) -> tuple[Inputs, Settings]:
        """The settings are of rank 0."""
        if isinstance(self.penalty, str):
            check_option("penalty", self.penalty, ("auto", "cv"))
        checked: dict[str, Any] = {
            "penalty": None if isinstance(self.penalty, str) else check_number("penalty", self.penalty),
            "solver": check_option("solver", self.solver, SOLVERS),
            "sgd_control": Control.read({} if self.sgd_control is None else self.sgd_control),
            "init": self.init if self.init in INITS else "glm_svd",
            "max_iter": check_integer("max_iter", self.max_iter),
            "tol": None if self.tol is None else check_number("tol", self.tol),
        }
        if self.sgd_control is not None and self.solver != "sgd":
            raise ValueError(f"`sgd_control` needs solver='sgd'; got solver={self.solver!r}.")
        inputs = read_inputs(data, self, runtime)
        return inputs, Settings(rank=0, dispersion=inputs.dispersions, seed=data.seed, **checked)

    def _parametrization(self, inputs: Inputs) -> str:
        has_counts = inputs.depths.any()
        if self.parametrization == "denoised" and not has_counts:
            raise ValueError("parametrization='denoised' needs a count family with the log link. Use 'fisher'.")
        return self.parametrization if self.parametrization != "auto" else "denoised" if has_counts else "fisher"

    def _exposure_names(self, modality: str) -> dict[str, str]:
        given = {role: for_modality(getattr(self, role), modality, None) for role in NEUTRAL}
        return {role: name for role, name in given.items() if isinstance(name, str)}

    def _params(self, modalities: list[str]) -> dict[str, Any]:
        """They leave out arrays, and what differs between modalities."""
        plain = ("modality_key", "batch_correction", "penalty", "solver", "init", "max_iter", "tol")
        params = {name: getattr(self, name) for name in plain} | {
            "batch_key": self.batch_columns or None,
            "covariates": as_names(self.covariates) or None,
            "spatial_key": self.spatial_key,
            "section_key": None if self.section_key is None else as_names(self.section_key),
            "var_covariates": None
            if isinstance(self.var_covariates, Mapping)
            else as_names(self.var_covariates) or None,
        }
        if len(modalities) > 1:
            return params
        likelihood, dispersion = self.likelihood(modalities[0]), for_modality(self.dispersion, modalities[0], None)
        own = {
            "family": likelihood.family_name,
            "link": likelihood.link_name,
            "dispersion": None if np.ndim(dispersion) else dispersion,
        }
        return params | own | self._exposure_names(modalities[0])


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


def _warm_start(inputs: Inputs, earlier: Model, rank: int) -> State | np.ndarray:
    """All its parameters if it is of the same model, and otherwise its scores."""
    genes, problem, null = inputs.data.places[inputs.varying], inputs.problem, inputs.null
    if not isinstance(earlier, Gmf) or not _is_same_model(inputs, earlier, genes, rank):
        scores = earlier.linear_scores
        return scores[:, scores.any(axis=0)].astype(float)
    state = rescaled(earlier.state(genes, slice(None)), 1 / problem.spread([part.scale for part in earlier.parts]))
    state = replace(state, cells=state.cells.astype(np.float32), batch_effects=state.batch_effects[: problem.n_batches])
    earlier.frame.gauge.inverse().apply(problem, state)
    layout = state.layout
    state.cells[:, layout.x], state.genes[:, layout.z] = null.cells[:, null.layout.x], null.genes[:, null.layout.z]
    state.cells[problem.mass == 0, layout.cell_free] = 0
    return state.with_components(slice(0, rank))


def _is_same_model(inputs: Inputs, earlier: Gmf, genes: np.ndarray, rank: int) -> bool:
    return (
        not earlier.is_projection
        and [part.likelihood.link_name for part in earlier.parts]
        == [own.likelihood.link_name for own in inputs.readings]
        and earlier.has_intercept.tolist() == [own.cell_intercept for own in inputs.readings]
        and earlier.layout._replace(rank=0) == inputs.null.layout
        and (earlier.layout.rank >= rank or earlier.scores.shape[1] == rank)
        and inputs.data.n_cells == earlier.n_cells
        and np.array_equal(np.flatnonzero(earlier.dispersion), np.sort(genes))
        and np.array_equal(earlier.feature_modality[genes], inputs.problem.spread(range(len(earlier.parts))))
        and np.array_equal(earlier.batch, inputs.design.batch)
        and all(
            list(earlier.design[name]["names"]) == list(inputs.record[name]["names"])
            for name in ("covariates", "var_covariates")
        )
    )
