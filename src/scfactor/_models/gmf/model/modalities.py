"""Between a joint problem and those of its modalities."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from scfactor._engine import LocalSource
from scfactor._models.gmf.model.problem import Layout, Modality, Problem, Sparsity, State
from scfactor._models.gmf.model.standardize import with_intercept
from scfactor._models.novelty import CALIBRATION_CELLS, spread_evenly


def joined_null(nulls: Sequence[State], parts: Sequence[Modality], n_intercepts: int) -> State:
    """One state of rank 0 from those of the modalities, which have the same cells and the same X."""
    first, x = nulls[0], nulls[0].layout.x
    layout = Layout(first.layout.n_cell_terms, 0, n_intercepts, first.layout.gene_intercept, n_intercepts)
    cells, genes = (
        np.zeros((len(first.cells), layout.width), np.float32),
        np.zeros((parts[-1].columns.stop, layout.width)),
    )
    cells[:, x] = first.cells[:, x]
    for null, part in zip(nulls, parts, strict=True):
        genes[part.columns, x] = null.genes[:, x]
        if part.intercept is not None:
            cells[:, layout.z.start + part.intercept], genes[part.columns, layout.z.start + part.intercept] = (
                null.cells[:, -1],
                1,
            )
    effects, ones = np.hstack([null.batch_effects for null in nulls]), np.ones(len(genes))
    return State(layout, cells, genes, effects, ones, 0.0, ones.copy(), np.zeros(len(genes)))


def separated(problem: Problem, state: State) -> Iterator[tuple[Modality, Problem, State]]:
    """Each modality of a joint problem in memory, untempered, with its part of `state`."""
    block, layout = problem.source.gather(np.arange(problem.n_cells)), state.layout
    for index, part in enumerate(problem.parts):
        own, share = part.columns, problem.rows["shares"][:, index]
        counts = block.columns(np.arange(own.start, own.stop))
        source = LocalSource.of(counts if part.has_weight_layer else replace(counts, layers={}), problem.source.runtime)
        rows = {name: values for name, values in problem.rows.items() if name != "shares"}
        rows["weight"] = rows["weight"] * (share > 0)
        sparsity = None
        if problem.sparsity is not None and problem.sparsity.values_per_cell[index]:
            sparsity = Sparsity(problem.sparsity.values_per_cell[[index]], problem.sparsity.burst_sizes[own])
        alone = replace(
            problem,
            source=source,
            rows=rows,
            likelihood=part.likelihood,
            weighted=part.has_gaps,
            has_weight_layer=part.has_weight_layer,
            sparsity=sparsity,
            parts=(),
        )
        columns = [*range(layout.z.start), *([] if part.intercept is None else [layout.z.start + part.intercept])]
        n_intercepts, heavy = len(columns) - layout.z.start, state.heavy
        yield (
            part,
            alone,
            State(
                layout._replace(n_gene_terms=n_intercepts, cell_intercept=n_intercepts),
                state.cells.take(columns, axis=1),
                state.genes[own].take(columns, axis=1),
                state.batch_effects[:, own].copy(),
                state.dispersion[own],
                state.penalty,
                state.gene_penalty[own],
                state.curvature[own] / max(problem.mean_shares[index], 1e-30),
                heavy=None if heavy is None else heavy[(heavy >= own.start) & (heavy < own.stop)] - own.start,
                inflation=None if state.inflation is None else state.inflation[own],
            ),
        )


def rescaled(state: State, scales: np.ndarray) -> State:
    """For data whose genes are multiplied by `scales`, which are 1 except for Gaussian ones."""
    return replace(
        state,
        genes=state.genes * scales[:, None],
        batch_effects=state.batch_effects * scales,
        dispersion=state.dispersion * scales**2,
        curvature=state.curvature / scales**2,
    )


def usual_intercepts(problem: Problem, state: State) -> np.ndarray:
    """Γ, where a cell that lacks a modality gets the intercept that is usual at its scores."""
    intercepts, regressors = state.cells[:, state.layout.z].copy(), with_intercept(state.scores, True)
    for part, shares in zip(problem.parts, problem.rows["shares"].T, strict=True):
        if part.intercept is not None and not shares.all():
            known = spread_evenly(np.flatnonzero(shares), 10 * CALIBRATION_CELLS)
            ridge = np.diag(np.append(0, state.scores[known].var(axis=0) + 1e-12))
            own = regressors[known]
            slopes = np.linalg.solve(own.T @ own + ridge, own.T @ intercepts[known, part.intercept])
            intercepts[shares == 0, part.intercept] = regressors[shares == 0] @ slopes
    return intercepts


def relative_shares(parts: Sequence[Modality], present: np.ndarray) -> np.ndarray:
    """Cells × modalities. A weight is relative to a cell's other modalities, so its best counts at least in full."""
    shares = present * np.array([part.tempering for part in parts])
    return (shares / np.clip(shares.max(axis=1, keepdims=True), 1e-30, 1)).astype(np.float32)
