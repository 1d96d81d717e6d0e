"""Between a joint problem and those of its modalities."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from scfactor._engine import LocalSource
from scfactor._models.gmf.model.problem import Layout, Modality, Problem, Sparsity, State
from scfactor._models.gmf.model.standardize import with_intercept
from scfactor._models.novelty import CALIBRATION_CELLS, spread_evenly


def joined_null(nulls: Sequence[State], layout: Layout, z: np.ndarray) -> State:
    """One state of rank 0 from those of the modalities, which have the same X, and an intercept at most as Z."""
    cells = np.zeros((len(nulls[0].cells), layout.width), np.float32)
    cells[:, layout.x] = nulls[0].cells[:, layout.x]
    cells[:, layout.intercepts] = np.hstack([null.cells[:, null.layout.z] for null in nulls])
    genes = np.hstack([np.vstack([null.genes[:, layout.x] for null in nulls]), z])
    effects, ones = np.hstack([null.batch_effects for null in nulls]), np.ones(len(genes))
    return State(layout, cells, genes, effects, ones, 0.0, ones.copy(), np.zeros(len(genes)))


def separated(problem: Problem, state: State) -> Iterator[tuple[Modality, Problem, State]]:
    """Each modality of a joint problem in memory, untempered, with its part of `state`."""
    block, layout = problem.source.gather(np.arange(problem.n_cells)), state.layout
    for index, part in enumerate(problem.parts):
        own, share = part.columns, problem.rows["shares"][:, index]
        counts = block.columns(np.arange(own.start, own.stop))
        layers = {name: layer for name, layer in counts.layers.items() if name != "weights" or part.has_weight_layer}
        source = LocalSource.of(replace(counts, layers=layers), problem.source.runtime)
        rows = {name: values for name, values in problem.rows.items() if name != "shares"}
        rows["weight"] = rows["weight"] * (share > 0)
        sparsity = None
        if problem.sparsity is not None and problem.sparsity.values_per_cell[index]:
            sparsity = Sparsity(
                problem.sparsity.values_per_cell[[index]], *(each[own] for each in problem.sparsity[1:])
            )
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
        terms = layout.z.start + np.flatnonzero(state.genes[own, layout.z].any(axis=0))
        columns, heavy = [*range(layout.z.start), *terms], state.heavy
        yield (
            part,
            alone,
            State(
                layout._replace(n_gene_terms=len(terms), cell_intercept=int(part.intercept is not None)),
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


def fill_intercepts(intercepts: np.ndarray, scores: np.ndarray, present: np.ndarray) -> None:
    """Where a cell lacks a modality, set its intercept to what is usual at its scores. `present` is like them."""
    for own, has in zip(intercepts.T, present.T, strict=True):
        if has.any() and not has.all():
            known = spread_evenly(np.flatnonzero(has), 10 * CALIBRATION_CELLS)
            ridge, regressors = (
                np.diag(np.append(0, scores[known].var(axis=0) + 1e-12)),
                with_intercept(scores[known], 1),
            )
            slopes = np.linalg.solve(regressors.T @ regressors + ridge, regressors.T @ own[known])
            own[~has] = with_intercept(scores[~has], 1) @ slopes


def relative_shares(parts: Sequence[Modality], present: np.ndarray) -> np.ndarray:
    """Cells × modalities. A weight is relative to a cell's other modalities, so its best counts at least in full."""
    shares = present * np.array([part.tempering for part in parts])
    return (shares / np.clip(shares.max(axis=1, keepdims=True), 1e-30, 1)).astype(np.float32)
