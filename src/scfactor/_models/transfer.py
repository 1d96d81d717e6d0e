"""Carrying labels, numbers and a layout from the reference's cells to their new neighbours."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import expit, ndtri
from sklearn.isotonic import IsotonicRegression

from scfactor._models.neighbours import Neighbours

MOST_VOTERS = 100_000
# A neighbour's weight falls by this many e-folds from the nearest to the farthest.
_DECAY = 1.5
# A vote is divided by this power of its label's size: 0 would favour common labels, and 1 stray cells of rare ones.
_BALANCE = 0.3
# Confidence is halved where a cell's surroundings have this novelty, as a normal score, and falls over this width.
_DOUBTFUL_NOVELTY, _DOUBT_WIDTH = 2.4, 0.3


def draw_voters(labels: list[np.ndarray], active: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of the `active` cells all or a sample, and how many each stands for. A rare label of any column is kept whole."""
    if len(active) <= MOST_VOTERS:
        return active, np.ones(len(active))
    chance = np.full(len(active), MOST_VOTERS / 2 / len(active))
    for codes in labels:
        sizes = np.bincount(codes[active] + 1)
        chance = np.maximum(chance, MOST_VOTERS / 2 / len(labels) / len(sizes) / sizes[codes[active] + 1])
    kept = np.random.default_rng(0).random(len(active)) < chance
    return active[kept], 1 / np.minimum(chance[kept], 1)


def closeness(near: Neighbours) -> np.ndarray:
    squares = np.square(near.distances, dtype=float)
    squares -= squares[:, :1]
    # Where a few neighbours are much nearer than the rest, as in a rare type, they decide.
    scale = np.minimum(squares[:, -1:] / _DECAY, np.square(near.distances[:, :3]).mean(axis=1, keepdims=True))
    return np.exp(-np.minimum(squares / np.maximum(scale, 1e-30), 50))


class Vote(NamedTuple):
    winners: np.ndarray
    """Codes, and -1 where no neighbour has a label."""
    shares: np.ndarray


def vote(near: Neighbours, codes: np.ndarray, inflation: np.ndarray) -> Vote:
    """`codes` and `inflation` are by voter, with -1 for one without a label."""
    sizes = np.bincount(codes + 1, inflation)
    theirs = codes[near.cells]
    weights = closeness(near) * (inflation * (codes >= 0) / sizes[codes + 1] ** _BALANCE)[near.cells]
    totals = np.column_stack([np.sum(weights * (theirs == own[:, None]), axis=1) for own in theirs.T])
    best = totals.argmax(axis=1)[:, None]
    shares = np.take_along_axis(totals, best, 1)[:, 0] / np.maximum(weights.sum(axis=1), 1e-300)
    return Vote(np.take_along_axis(theirs, best, 1)[:, 0], shares)


def calibrated(shares: np.ndarray, trial: Vote, truth: np.ndarray) -> np.ndarray:
    """How often such a share of the vote was right in a `trial` on the reference's own cells, and at most the share."""
    known = truth >= 0
    if not known.any():
        return shares
    curve = IsotonicRegression(out_of_bounds="clip").fit(trial.shares[known], (trial.winners == truth)[known])
    return np.minimum(curve.predict(shares), shares)


def familiarity(novelty: np.ndarray, peers: Neighbours) -> np.ndarray:
    """The chance that a cell's type is in the reference. One cell says little, so its `peers` count too."""
    scores, weights = ndtri(np.clip(novelty, 1e-3, 1 - 1e-5)), closeness(peers)
    pooled = np.sum(weights * scores[peers.cells], axis=1) / weights.sum(axis=1)
    return expit((_DOUBTFUL_NOVELTY - pooled) / _DOUBT_WIDTH)


def weighted_means(near: Neighbours, values: np.ndarray, inflation: np.ndarray) -> np.ndarray:
    """NaN where no neighbour has a value."""
    known = np.isfinite(values)
    weights = closeness(near) * (inflation * known)[near.cells]
    totals = weights.sum(axis=1)
    return np.sum(weights * np.where(known, values, 0)[near.cells], axis=1) / np.where(totals > 0, totals, np.nan)


def places(near: Neighbours, layout: np.ndarray) -> np.ndarray:
    """The mean place of the neighbours that lie together. That of all could fall between two islands."""
    theirs, weights = layout[near.cells], closeness(near)

    def gaps_to(points: np.ndarray) -> np.ndarray:
        return np.linalg.norm(theirs - points[:, None], axis=2)

    costs = np.array([np.sum(weights * gaps_to(theirs[:, index]), axis=1) for index in range(theirs.shape[1])])
    gaps = gaps_to(theirs[np.arange(len(theirs)), costs.argmin(axis=0)])
    weights = weights * (gaps <= np.quantile(gaps, 0.4, axis=1, keepdims=True))
    return np.einsum("ij,ijk->ik", weights / weights.sum(axis=1, keepdims=True), theirs).astype(np.float32)
