"""Samples of cells that stand for all of them."""

import numpy as np

from scfactor._engine import Block, Partial, Rows
from scfactor._engine.jit import loop_kernel
from scfactor._engine.summary import Summary
from scfactor._models.gmf.model.problem import Problem

SMALL, LARGE = 4096, 32768
"""The usual sizes of samples."""
N_EXTREME_CELLS = 192
"""So many cells of the highest leverage show whether a gene's means get out of hand."""


def rarity(problem: Problem, summary: Summary) -> np.ndarray:
    """One pass: each cell's share of every gene's sum of squares, added over genes.

    It is high for the cells of a rare population, which hold nearly all the counts of their markers.
    """
    scale = (1 / np.maximum(summary.gene_squares, 1e-30)).astype(np.float32)
    return problem.source.map_reduce(_rarity_block, scale)["rarity"]


def _rarity_block(block: Block, _rows: Rows, scale: np.ndarray) -> Partial:
    out = np.empty(block.n_rows)
    _weighted_squares(*block.csr, scale, out)
    return Partial(rows={"rarity": out})


@loop_kernel
def _weighted_squares(
    indptr: np.ndarray, indices: np.ndarray, data: np.ndarray, scale: np.ndarray, out: np.ndarray
) -> None:
    for i in range(len(out)):
        total = np.float32(0)
        for p in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
            share = data[p] * scale[np.uint32(indices[p])] * data[p]
            total += share if share == share else np.float32(0)
        out[i] = total


def leverage(scores: np.ndarray) -> np.ndarray:
    """Each cell's share of every component's sum of squares, added over components."""
    return np.einsum("ij,ij,j->i", scores, scores, 1 / np.maximum(np.einsum("ij,ij->j", scores, scores), 1e-30))


def draw(
    problem: Problem, size: int, rng: np.random.Generator, appeal: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """About `size` cells (ascending), and how many cells each stands for.

    The cells are lined up by batch and then in the order of the file, and one is drawn from each of `size`
    stretches, so every batch and every part of a sorted file gets its share. Half of the chance is spread
    evenly and half by `appeal`.
    """
    chance = (problem.rows["weight"] > 0).astype(float)
    if appeal is not None and appeal @ chance > 0:
        chance *= 1 + appeal * (chance.sum() / (appeal @ chance))
    for _ in range(3):
        chance = np.minimum(chance * (size / chance.sum()), 1)
    order = np.argsort(problem.rows["batch"].astype(np.min_scalar_type(problem.n_batches)), kind="stable")
    order = order[chance[order] < 1]
    ends = np.concatenate([[0], np.cumsum(chance[order])])
    points = np.arange(np.ceil(ends[-1])) + rng.random(int(np.ceil(ends[-1])))
    hits = np.bincount(order[np.searchsorted(ends, points[points < ends[-1]], "right") - 1], minlength=len(chance))
    hits[chance == 1] = 1
    cells = np.flatnonzero(hits)
    return cells, hits[cells] / chance[cells]


def draw_from_every_batch(problem: Problem, size: int, least: int, rng: np.random.Generator) -> np.ndarray:
    """About `size` cells, and more where a batch would have fewer than `least`."""
    batch, active = problem.rows["batch"], problem.rows["weight"] > 0
    sizes = np.maximum(np.bincount(batch, active, problem.n_batches), 1)
    chance = np.maximum(size / sizes.sum(), least / sizes)
    return np.flatnonzero((rng.random(len(batch)) < chance[batch]) & active)
