"""How much each modality counts, from the variation that its features share."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from scfactor._models.gmf.model.problem import Problem
from scfactor._models.novelty import spread_evenly
from scfactor._models.svd import Operator, leading_svd

_CELLS, _AXES, _LEAST_CELLS = 3000, 12, 20
# An axis counts beyond so many standard errors of its variance.
_CHANCE, _BEYOND_PLAIN = 2.0, 2.0
_LEAST_WEIGHT = 0.01
LARGEST_PANEL = 1000
# A modality with this much shared variance, in units of one feature's, has half its weight.
_DOUBTFUL_SIGNAL = 0.3
_MOST_TOTAL = 1.5


def shared_variance(problem: Problem) -> float:
    """Along the leading axes of half the cells: the covariance of the standardised features in the other half.

    Features that are independent give none, however skewed or unequal they are.
    """
    cells = spread_evenly(np.flatnonzero(problem.mass), _CELLS)
    if len(cells) < _LEAST_CELLS:
        return 0.0
    values, batch = problem.source.gather(cells).to_matrix().astype(float), problem.rows["batch"][cells]
    values.data[np.isnan(values.data)] = 0
    if problem.likelihood.ranges[0][1].family.support != "counts":
        return _held_out_covariance(values, np.ones(len(cells)), batch)
    found = _held_out_covariance(values, np.sqrt(np.maximum(np.asarray(values.sum(axis=1)).ravel(), 1)), batch)
    if problem.n_genes > LARGEST_PANEL:
        return found
    # Dividing a few independent features by their total makes them covary, so they must do so without that too.
    return min(found, _BEYOND_PLAIN * _held_out_covariance(values.log1p(), np.ones(len(cells)), batch))


def _held_out_covariance(values: sparse.csr_matrix, depth: np.ndarray, batch: np.ndarray) -> float:
    values, halves = sparse.diags(1 / depth) @ values, np.random.default_rng(0).random(len(batch)) < 0.5
    train, test = (_standardized(values[own], depth[own], batch[own]) for own in (halves, ~halves))
    axes = leading_svd(train[0], min(_AXES, values.shape[1]), np.random.default_rng(0))[2]
    images = test[0].times(axes)
    excess = np.mean(images**2, axis=0) - test[1] @ axes**2
    # Twice the variance that normal features would give, for heavier tails.
    return float(np.maximum(excess - _CHANCE * np.sqrt(4 / len(images)), 0).sum())


def background(problem: Problem) -> float:
    """The count that a typical antibody has in cells without its protein, and 1 for anything sparser or wider."""
    if problem.n_genes > LARGEST_PANEL:
        return 1.0
    values = problem.source.gather(spread_evenly(np.flatnonzero(problem.mass), _CELLS)).to_matrix().toarray()
    return max(float(np.median(np.nanquantile(values[:, ~np.isnan(values).all(axis=0)], 0.25, axis=0))), 1.0)


def _standardized(values: sparse.csr_matrix, depth: np.ndarray, batch: np.ndarray) -> tuple[Operator, np.ndarray]:
    """Less each batch's multiple of `depth`, at unit variance; and which features vary."""
    centres = sparse.csr_matrix((depth / np.sqrt(np.bincount(batch, depth**2)[batch]), (range(len(batch)), batch)))
    along, squares = (centres.T @ values).toarray(), np.asarray(values.power(2).sum(axis=0)).ravel()
    variances = (squares - np.sum(along**2, axis=0)) / len(batch)
    # One value must not make a feature, so none is scaled up beyond what a few such values would give it.
    peaks = np.asarray(abs(values).max(axis=0).toarray()).ravel()
    floor = np.where(values.getnnz(axis=0) < len(batch) / 2, 5 * peaks**2 / len(batch), 1e-9 * squares / len(batch))
    scales = 1 / np.sqrt(np.maximum(variances, floor) + 1e-300) * (squares > 0)

    def times(basis: np.ndarray) -> np.ndarray:
        return values @ (basis * scales[:, None]) - centres @ (along @ (basis * scales[:, None]))

    operator = Operator(len(scales), times, lambda basis: scales[:, None] * (values.T @ times(basis)))
    return operator, np.maximum(variances, 0) * scales**2


def modality_weights(signals: np.ndarray, sizes: np.ndarray, lacking: np.ndarray) -> np.ndarray:
    """The modality with the most shared variance has weight 1.

    One whose features each share more is raised, at most to a little over the same total, and less so if a share of
    the cells is `lacking` it, which would set those apart. One that shares less in all and by feature is lowered, and
    one that shows next to no signal nearly to nothing.
    """
    lead = int(np.argmax(signals))
    if signals[lead] < _DOUBTFUL_SIGNAL:
        return np.ones(len(signals))
    signals = np.maximum(signals, 1e-9)
    raised = np.minimum((signals / sizes / (signals[lead] / sizes[lead])) ** 3, _MOST_TOTAL * signals[lead] / signals)
    raised **= np.where(raised > 1, np.maximum(1 - 2 * lacking, 0.5), 1)
    trust = signals**2 / (signals**2 + _DOUBTFUL_SIGNAL**2)
    return np.maximum(np.maximum(raised, np.sqrt(signals / signals[lead])) * trust / trust[lead], _LEAST_WEIGHT)
