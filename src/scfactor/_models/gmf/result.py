"""A fit in the form that users see, with what is needed to score new cells under it."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from scfactor._engine.summary import Summary
from scfactor._models.design import group_sums
from scfactor._models.gmf.completion import Completion
from scfactor._models.gmf.embedding.alignment import Alignment, align, relative_abundance, split_effects
from scfactor._models.gmf.embedding.pipeline import Correction, Embedded, Embedding, Shrinkage, fit_embedding
from scfactor._models.gmf.fitting.fit import Fit
from scfactor._models.gmf.fitting.spectrum import signal_rank
from scfactor._models.gmf.model.gauge import Gauge, batch_means, fisher_axes, orthogonalizing, singular_bases
from scfactor._models.gmf.model.problem import Problem, State
from scfactor._models.gmf.model.standardize import Standardization, with_intercept

PARAMETRIZATIONS = ("auto", "denoised", "fisher", "B1", "B2", "B3")


@dataclass(frozen=True)
class Frame:
    """How the stored parameters relate to those that the penalty acts on."""

    gauge: Gauge
    """From the solver's parameters to the stored ones."""
    metric: np.ndarray | None = None
    covariance: np.ndarray | None = None
    """Of the solver's scores times `metric`. It shows whether a new batch spans the cells' variety."""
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
        del abundance
        along = effects.along
    if problem.parts and layout.rank:
        completion = Completion.fit(replace(problem, sparsity=fit.sample.problem.sparsity), state)
    if completion is not None:
        fit = _completed(problem, fit, completion.moved(along), along)
        information = fit.last.cell_information
    if metric is not None:
        alignment = align(problem, state, metric, effects, correction.forced, rng)
    shifts = alignment.shifts if alignment and problem.n_batches > 1 else None
    gauge = _identifying(problem, fit, "fisher" if aligns else parametrization, shifts).then(scaling.to_user(layout))
    shrinkage = Shrinkage.fit(problem, fit, gauge) if parametrization == "denoised" and layout.rank else None
    completion = completion and completion.moved(-gauge.shift[:, layout.latent])
    gauge.apply(problem, state)
    free_intercepts_of_batch(problem, state, fit.last.batch_moments[:, 0])
    embedded = None
    if shrinkage is not None:
        limits = np.zeros(1) if alignment is None else alignment.technical * alignment.aligned
        limits = np.ones_like(limits) if correction.forced else limits
        embedded = fit_embedding(problem, state, information, shrinkage, depths, limits, correction.n_passes, rng)
    frame = Frame(
        gauge, metric, alignment and alignment.covariance, embedded and embedded.embedding, anchors, completion
    )
    return Result(state, frame, alignment, embedded, _component_energies(problem, state), n_signal)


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


def _identifying(problem: Problem, fit: Fit, parametrization: str, shift: np.ndarray | None) -> Gauge:
    """The gauge to the paper's constraints (A) with "B1", "B2" or "B3", or to "fisher".

    "fisher" is B1 with each gene weighted by its mean Fisher weight. There each batch's scores may be moved
    by a `shift`, instead of being centred.
    """
    state, last = fit.state, fit.last
    latent = state.layout.latent
    # The likelihood, and so the curvature, has only a part of each modality's weight.
    rest = problem.spread([part.weight / part.tempering for part in problem.parts] or 1.0)
    weights = state.curvature * rest if parametrization == "fisher" else np.ones(problem.n_genes)
    if shift is not None:
        shift = np.hstack([shift, batch_means(state, last.batch_moments)[:, state.layout.rank :]])
    gauge, score_gram, loading_gram = orthogonalizing(state, last.moments, last.batch_moments, weights, shift)
    if not state.layout.rank:
        return gauge
    transform, strengths = singular_bases(score_gram, loading_gram)
    gauge = gauge.then_latent(latent, transform if parametrization in {"fisher", "B1"} else transform / strengths)
    loadings = state.genes @ gauge.backward[:, latent]
    if parametrization == "B3":
        rotation, triangle = np.linalg.qr(loadings.T)
        return gauge.then_latent(latent, rotation * _signs(triangle.diagonal()) * np.sqrt(problem.mass.sum()))
    if parametrization == "fisher":
        # The longer tail points up, which small changes in the data do not flip.
        leading = np.sum((np.sqrt(weights)[:, None] * loadings) ** 3, axis=0)
    elif parametrization == "B1":
        leading = _first_nonzero(loadings)
    else:
        top = np.flatnonzero(problem.mass)[:1000]
        leading = _first_nonzero(
            (state.cells[top] - gauge.shift[problem.rows["batch"][top]]) @ gauge.forward[:, latent]
        )
    return gauge.then_latent(latent, np.diag(_signs(leading)))


def _component_energies(problem: Problem, state: State) -> np.ndarray:
    """Modalities × components: the latent term's sum of squares in the Fisher metric, which approximates deviance."""
    scores = np.einsum("ij,ij->j", state.scores, state.scores, dtype=float)
    squares = state.curvature[:, None] * state.without_intercepts(state.loadings) ** 2
    return scores * np.array([squares[own].sum(axis=0) for own, _ in problem.likelihood.ranges])


def _first_nonzero(matrix: np.ndarray) -> np.ndarray:
    return matrix[np.argmax(matrix != 0, axis=0), np.arange(matrix.shape[1])]


def _signs(values: np.ndarray) -> np.ndarray:
    return np.where(values < 0, -1.0, 1.0)
