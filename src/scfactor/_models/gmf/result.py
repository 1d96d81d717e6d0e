"""A fit in the form that users see, with what is needed to score new cells under it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from scfactor._models.gmf.embedding.alignment import Alignment
from scfactor._models.gmf.embedding.mixture import Mixture
from scfactor._models.gmf.embedding.shrinkage import Shrinkage
from scfactor._models.gmf.embedding.stages import Embedding, fit_embedding
from scfactor._models.gmf.fitting.fit import Fit
from scfactor._models.gmf.fitting.spectrum import signal_rank
from scfactor._models.gmf.identify import component_shares, identifying
from scfactor._models.gmf.model.gauge import Gauge
from scfactor._models.gmf.model.problem import Problem, State
from scfactor._models.gmf.model.standardize import Standardization

PARAMETRIZATIONS = ("auto", "denoised", "fisher", "B1", "B2", "B3")


@dataclass(frozen=True)
class Frame:
    """How the stored parameters relate to those that the penalty acts on."""

    gauge: Gauge
    """From the solver's parameters to the stored ones."""
    metric: np.ndarray | None = None
    populations: Mixture | None = None
    """What new batches are aligned to, in the solver's scores times `metric`."""
    embedding: Embedding | None = None
    anchors: np.ndarray | None = None
    """Typical cells, in the solver's parameters."""


@dataclass(frozen=True)
class Result:
    state: State
    frame: Frame
    coordinates: np.ndarray | None
    """The embedding, where it is not the scores."""
    shares: np.ndarray
    signal_rank: int


def present(
    problem: Problem, fit: Fit, scaling: Standardization, parametrization: str, depth: float, seed: int
) -> Result:
    """It changes `fit.state` in place."""
    state, rng, layout = fit.state, np.random.default_rng([seed, 1]), fit.state.layout
    aligns = parametrization in {"denoised", "fisher"} and layout.rank > 0
    n_signal = signal_rank(problem, state, fit.last.cell_information)
    metric = populations = shift = None
    anchors = state.anchors
    if aligns and layout.gene_intercept:
        alignment = Alignment(problem, state, rng)
        metric, populations = alignment.metric, alignment.find_populations()
        if problem.n_batches > 1:
            shift = alignment.shifts(populations, [populations.offsets[:, 0]])
            centre = np.average(shift, axis=0, weights=fit.last.batch_moments[:, 0]) @ metric
            populations = populations._replace(centres=(populations.centres + centre).astype(np.float32))
        populations = populations.with_shifts(np.zeros((1, layout.rank)))
    gauge = identifying(problem, fit, "fisher" if aligns else parametrization, shift).then(scaling.to_user(layout))
    shrinkage = Shrinkage.of(problem, fit, gauge) if parametrization == "denoised" and layout.rank else None
    gauge.apply(problem, state)
    _free_intercepts_of_batch(problem, state, fit.last.batch_moments[:, 0])
    embedding = coordinates = None
    if shrinkage is not None:
        embedding, coordinates = fit_embedding(problem, state, fit.last.cell_information, shrinkage, depth, rng)
    return Result(
        state, Frame(gauge, metric, populations, embedding, anchors), coordinates, component_shares(state), n_signal
    )


def _free_intercepts_of_batch(problem: Problem, state: State, sizes: np.ndarray) -> None:
    """Make each intercept that of the pooled batches, which one batch without the gene hardly lowers."""
    if not state.layout.gene_intercept:
        return
    effects = state.batch_effects
    if problem.likelihood.link_name == "log":
        peak = effects.max(axis=0)
        pooled = peak + np.log(np.average(np.exp(effects - peak), axis=0, weights=sizes + 1e-9))
    else:
        pooled = np.average(effects, axis=0, weights=sizes)
    effects -= pooled
    state.genes[:, 0] += pooled
