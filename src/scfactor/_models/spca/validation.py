"""Cross-validation over cells, of the penalty and of the rank."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
from scipy import linalg

from scfactor._engine.runtime import Progress
from scfactor._models.rank import ROUGH_TOL
from scfactor._models.spca.covariance import Covariance, leading_subspace
from scfactor._models.spca.sparse_pca import Problem, fit_sparse_pca

Folds = Callable[[int], Iterator[tuple[Covariance, Covariance]]]
"""From a number of folds to the covariances of the training and the held-out cells of each."""

FACTORS = 2.0 ** np.arange(-3, 4)
_SILENT = Progress("", False)


def assign_folds(batch: np.ndarray, n_folds: int, seed: int) -> np.ndarray:
    """Each cell's fold, at random and evenly within batches."""
    shuffled = np.random.default_rng(seed).permutation(len(batch))
    folds = np.empty(len(batch), np.int32)
    folds[shuffled[np.argsort(batch[shuffled], kind="stable")]] = np.arange(len(batch)) % n_folds
    return folds


def choose_factor(folds: Folds, n_folds: int, problem: Problem, max_iter: int, seed: int) -> tuple[float, dict]:
    """The largest of `FACTORS` whose loadings span as much held-out variance as the best, to one standard error."""
    explained = []
    for fold, (train, test) in enumerate(folds(n_folds)):
        test.progress.plan(f"fold {fold + 1} of {n_folds}", steps=len(FACTORS))
        train = replace(train, progress=_SILENT)
        space, spans = leading_subspace(train, problem.n_comps, seed), []
        for factor in FACTORS:
            fit = fit_sparse_pca(train, replace(problem, factor=factor), max_iter, ROUGH_TOL, seed, space)
            spans.append(linalg.orth(fit.loadings.T).T)
            test.progress.step()
        captured = _variances_along(test, np.vstack(spans))
        parts = np.split(captured, np.cumsum([len(span) for span in spans])[:-1])
        explained.append([part.sum() / test.variances.sum() for part in parts])
    mean, error = _against_best(np.array(explained))
    factor = float(FACTORS[np.flatnonzero(mean + error >= mean.max())[-1]])
    return factor, {"factor": FACTORS.copy(), "explained": mean, "explained_se": error}


def held_out_loss(folds: Folds, n_folds: int, ranks: np.ndarray, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Minus the log-likelihood of a held-out value under probabilistic PCA of each rank, and its standard error."""
    losses = []
    for train, test in folds(n_folds):
        axes = leading_subspace(train, int(ranks[-1]), seed).compact[: ranks[-1]]
        signal = np.sum(axes**2, axis=1)
        along = _variances_along(test, axes / np.sqrt(signal)[:, None])
        # Both covariances are put on the scale of their degrees of freedom.
        train_scale, test_scale = train.n_cells / train.n_free, test.n_cells / test.n_free
        signal, train_total = signal * train_scale, train.variances.sum() * train_scale
        along, test_total = along * test_scale, test.variances.sum() * test_scale
        last = np.minimum(ranks, len(axes)) - 1
        n_rest = train.n_genes - last - 1
        noise = np.maximum(train_total - np.cumsum(signal)[last], 1e-9 * train_total) / np.maximum(n_rest, 1)
        outside = n_rest * np.log(noise) + (test_total - np.cumsum(along)[last]) / noise
        inside = np.cumsum(np.log(signal) + along / signal)[last]
        losses.append(0.5 * (np.log(2 * np.pi) + (inside + outside) / train.n_genes))
    mean, error = _against_best(-np.array(losses))
    return -mean, error


def _variances_along(covariance: Covariance, directions: np.ndarray) -> np.ndarray:
    return np.sum(covariance.times(directions) * directions, axis=1)


def _against_best(scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean over folds of each column, and the standard error of its difference from the highest."""
    mean = scores.mean(axis=0)
    return mean, (scores - scores[:, [mean.argmax()]]).std(axis=0, ddof=1) / np.sqrt(len(scores))
