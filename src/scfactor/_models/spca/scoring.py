"""Scores of cells, the fit's own or new ones, in one pass."""

import numpy as np

from scfactor._engine import Block, BlockSource, Partial, Rows
from scfactor._engine.products import as_panels, times
from scfactor._engine.summary import Summary
from scfactor._models.design import Design, group_means
from scfactor._models.novelty import LinearModel
from scfactor._models.spca.moments import Regression, summarize_with

_ENOUGH_CELLS = 20


def score_cells(
    source: BlockSource, weights: np.ndarray, design: Design, regression: Regression, centred: bool
) -> tuple[np.ndarray, Summary]:
    """The residuals times `weights` (genes × components), and a summary of the data. Empty cells score zero.

    If `centred`, a batch beyond those of the `regression` is centred on its own cells. A few cells cannot tell
    their batch from their types, so they lean on the average known batch.
    """
    n_known = len(regression.batch_means)
    shifts = np.zeros((design.n_batches, weights.shape[1]))
    shifts[:n_known] = regression.batch_means @ weights
    task = (as_panels(weights), shifts, regression.covariate_effects @ weights)
    summary, found = summarize_with(source, design, (_score_block, task), {"covariates": design.covariates})
    scores = found["scores"]
    if centred and design.n_batches > n_known and not summary.n_infinite:
        means = group_means(scores, design.batch, design.n_batches)
        if n_known:
            doubt = np.maximum(_ENOUGH_CELLS - design.batch_sizes, 0) / (_ENOUGH_CELLS - 1)
            means += doubt[:, None] * (shifts[:n_known].mean(axis=0) - means)
        means[:n_known] = 0
        for column, shift in zip(scores.T, means.T.astype(np.float32), strict=True):
            column -= shift[design.batch]
    scores[summary.empty_cells] = 0
    return scores, summary


def _score_block(block: Block, rows: Rows, task: tuple[np.ndarray, np.ndarray, np.ndarray]) -> Partial:
    panels, shifts, effects = task
    scores = times(block, panels, shifts.shape[1]) - shifts[rows["batch"]] - rows["covariates"] @ effects
    return Partial(rows={"scores": scores.astype(np.float32)})


def linear_model(slopes: np.ndarray, regression: Regression, scale: np.ndarray, centred: bool) -> LinearModel:
    """What the components and the design can explain. `slopes` is genes × components."""
    centres = regression.batch_means if centred else np.zeros((1, len(scale)))
    return LinearModel(np.vstack([slopes.T, regression.covariate_effects]), centres, scale)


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
