"""A fit in the form that users see, with what is needed to score new cells under it."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from scfactor._engine.summary import Summary
from scfactor._models.design import group_sums
from scfactor._models.gmf.completion import Completion
from scfactor._models.gmf.embedding.alignment import Alignment, align
from scfactor._models.gmf.embedding.batch_effects import relative_abundance, split_effects
from scfactor._models.gmf.embedding.mixture import Mixture
from scfactor._models.gmf.embedding.pipeline import Correction, Embedded, Embedding, fit_embedding
from scfactor._models.gmf.embedding.shrinkage import Shrinkage
from scfactor._models.gmf.fitting.fit import Fit
from scfactor._models.gmf.fitting.spectrum import signal_rank
from scfactor._models.gmf.identify import component_energies, identifying
from scfactor._models.gmf.model.gauge import Gauge, fisher_axes
from scfactor._models.gmf.model.problem import Problem, State
from scfactor._models.gmf.model.standardize import Standardization, with_intercept

PARAMETRIZATIONS = ("auto", "denoised", "fisher", "B1", "B2", "B3")
# A forced correction allows squared offsets of this many times the technical effect, plus that share of the variance.
_LOOSENING, _LEAST_LIMIT = 2.0, 0.05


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
    completion: Completion | None = None
    """For cells that lack a modality, in the solver's scores less the gauge's shifts."""


@dataclass(frozen=True)
class Result:
    state: State
    frame: Frame
    alignment: Alignment | None
    embedded: Embedded | None
    """Given where the embedding is not the scores."""
    energies: np.ndarray
    """Modalities × components."""
    signal_rank: int


def present(
    problem: Problem,
    summary: Summary,
    depths: np.ndarray,
    fit: Fit,
    scaling: Standardization,
    parametrization: str,
    correction: Correction,
) -> Result:
    """It changes `fit.state` in place. `depths` holds each modality's median total, or 0 if it is not counts."""
    # The samples and clusters are the same for every seed, so that two nearly equal fits get nearly equal embeddings.
    state, rng, layout = fit.state, np.random.default_rng(0), fit.state.layout
    information, anchors = fit.last.cell_information, state.anchors
    n_signal = signal_rank(problem, state, information)
    aligns = parametrization in {"denoised", "fisher"} and layout.rank > 0
    metric = alignment = completion = None
    along = np.zeros((problem.n_batches, layout.rank))
    if aligns and layout.gene_intercept:
        strengths, axes = fisher_axes(state)
        metric = axes * np.sqrt(strengths)
        abundance = relative_abundance(problem, summary.batch_sums, summary.gene_sums)
        effects = split_effects(problem, state, metric, abundance, pooled=True)
        along = effects.along
    if problem.parts and layout.rank:
        completion = Completion.fit(replace(problem, sparsity=fit.sample.problem.sparsity), state)
    if completion is not None:
        fit = _completed(problem, fit, completion.moved(along), along)
        information = fit.last.cell_information
    if metric is not None:
        alignment = align(problem, state, metric, effects, correction.forced, rng)
    shifts = alignment.shifts if alignment and problem.n_batches > 1 else None
    gauge = identifying(problem, fit, "fisher" if aligns else parametrization, shifts).then(scaling.to_user(layout))
    shrinkage = Shrinkage.fit(problem, fit, gauge) if parametrization == "denoised" and layout.rank else None
    completion = completion and completion.moved(-gauge.shift[:, layout.latent])
    gauge.apply(problem, state)
    free_intercepts_of_batch(problem, state, fit.last.batch_moments[:, 0])
    embedded = None
    if shrinkage is not None:
        limits = np.zeros(1) if alignment is None else alignment.technical * alignment.aligned
        limits = _LOOSENING * limits + _LEAST_LIMIT if correction.forced else limits
        embedded = fit_embedding(problem, state, information, shrinkage, depths, limits, correction.n_passes, rng)
    frame = Frame(
        gauge, metric, alignment and alignment.populations, embedded and embedded.embedding, anchors, completion
    )
    return Result(state, frame, alignment, embedded, component_energies(problem, state), n_signal)


def _completed(problem: Problem, fit: Fit, completion: Completion, along: np.ndarray) -> Fit:
    """Change the scores of the cells that lack a modality, and bring the sums over cells up to date."""
    state, information = fit.state, fit.last.cell_information
    changed = completion.complete(problem, state, problem.rows["shares"] > 0, information, along, fitted=True)
    if not changed.any():
        return fit
    cells, typical = with_intercept(state.cells, True), np.median(information[~changed & (problem.mass > 0)])
    last = replace(
        fit.last,
        cell_information=np.where(changed, typical, information),
        moments=(cells[:, 1:].T * problem.mass) @ cells[:, 1:],
        batch_moments=group_sums(cells, problem.rows["batch"], problem.n_batches, problem.mass),
    )
    return replace(fit, last=last)


def free_intercepts_of_batch(problem: Problem, state: State, sizes: np.ndarray) -> None:
    """Make each intercept that of the pooled batches, which one batch without the gene hardly lowers."""
    if not state.layout.gene_intercept:
        return
    weights = sizes[:, None] * (True if problem.measured is None else problem.measured) + 1e-9
    weights = np.broadcast_to(weights, state.batch_effects.shape)
    for own, likelihood in problem.likelihood.ranges:
        effects = state.batch_effects[:, own]
        if likelihood.link_name == "log":
            peak = effects.max(axis=0)
            pooled = peak + np.log(np.average(np.exp(effects - peak), axis=0, weights=weights[:, own]))
        else:
            pooled = np.average(effects, axis=0, weights=weights[:, own])
        effects -= pooled
        state.genes[own, 0] += pooled
    if problem.measured is not None:  # what a batch lacks is imputed at the level of the others
        state.batch_effects *= problem.measured
