"""Scores of cells, the fit's own or new ones, in one pass."""

import numpy as np

from scfactor._engine import Block, BlockSource, Partial, Rows
from scfactor._models.design import Design, group_means
from scfactor._models.spca import products
from scfactor._models.spca.moments import Regression


def score_cells(
    source: BlockSource, weights: np.ndarray, design: Design, regression: Regression, centred: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The residuals times `weights` (genes × components), and which cells are empty; those score zero.

    If `centred`, a batch beyond those of the `regression` is centred on its own cells.
    """
    source.runtime.progress.plan("scoring", cells=source.n_rows)
    n_known = len(regression.batch_means)
    shifts = np.zeros((design.n_batches, weights.shape[1]))
    shifts[:n_known] = regression.batch_means @ weights
    task = (weights, shifts, regression.covariate_effects @ weights)
    found = source.map_reduce(_score_block, task, {"batch": design.batch, "covariates": design.covariates})
    scores, empty = found["scores"], found["empty"]
    if centred and design.n_batches > n_known:
        means = group_means(scores, design.batch, design.n_batches).astype(np.float32)
        means[:n_known] = 0
        for column, shift in zip(scores.T, means.T, strict=True):
            column -= shift[design.batch]
    scores[empty] = 0
    return scores, empty


def _score_block(block: Block, rows: Rows, task: tuple[np.ndarray, np.ndarray, np.ndarray]) -> Partial:
    weights, shifts, effects = task
    scores = products.times(block, weights) - shifts[rows["batch"]] - rows["covariates"] @ effects
    return Partial(rows={"scores": scores.astype(np.float32), "empty": np.diff(block.indptr) == 0})


def weights_for_some_genes(
    weights: np.ndarray, slopes: np.ndarray, noise: np.ndarray, score_noise: np.ndarray, sizes: np.ndarray
) -> np.ndarray:
    """Weights that predict the scores from the genes at hand, which are the rows of the first three arrays.

    Each gene is its `slopes` times the scores, whose standard deviations are `sizes`, plus residuals of variance
    `noise`. The partial sums y = xW are thus a known mixture of the scores, plus noise, and this is the best
    linear prediction from y. Over all genes the residuals cancel, which lowers that noise from its share of
    `score_noise` = Wᵀ diag(noise) W to nothing as the genes become complete.
    """
    unit = np.where(sizes > 0, sizes, 1)
    weights, score_noise = weights / unit, score_noise / np.outer(unit, unit)
    mixture = weights.T @ (slopes * sizes)
    own = (weights.T * noise) @ weights
    spread = mixture @ mixture.T + own - own @ np.linalg.pinv(score_noise, 1e-10, hermitian=True) @ own
    return weights @ np.linalg.pinv(spread, 1e-10, hermitian=True) @ mixture * sizes
