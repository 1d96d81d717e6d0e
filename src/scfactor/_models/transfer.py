"""Carrying labels, numbers and a layout from the reference's cells to their new neighbours."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from scfactor._engine import Runtime
from scfactor._models.classifier import Guesses
from scfactor._models.neighbours import Neighbours, nearest_cells
from scfactor._models.novelty import spread_evenly

MOST_VOTERS = 30_000
N_NEIGHBOURS = 15
_N_PEERS, _MOST_PEERS = 10, 20_000
# A neighbour's weight falls by this many e-folds from the nearest to the farthest.
_DECAY = 1.5
# A cell's weight is divided by this power of its label's size: 0 would favour common labels, and 1 stray cells.
_BALANCE = 0.3
# All of a cell's peers together count up to this many times as much as the cell.
_PEER_WEIGHT = 2.0
# A peer's weight falls by an e-fold where it is farther than the nearest reference cells by this share.
_PEER_WIDTH = 0.5
_ENTRIES_AT_ONCE = 2**17


def draw_cells(labels: list[np.ndarray], active: np.ndarray, most: int) -> tuple[np.ndarray, np.ndarray]:
    """Of the `active` cells all or a sample, and how many each stands for. A rare label of any column is kept whole."""
    if len(active) <= most:
        return active, np.ones(len(active))
    chance = np.full(len(active), most / (2 if labels else 1) / len(active))
    for codes in labels:
        sizes = np.bincount(codes[active] + 1)
        chance = np.maximum(chance, most / 2 / len(labels) / np.count_nonzero(sizes) / sizes[codes[active] + 1])
    kept = np.random.default_rng(0).random(len(active)) < chance
    return active[kept], 1 / np.minimum(chance[kept], 1)


def balanced(codes: np.ndarray, inflation: np.ndarray) -> np.ndarray:
    """The weights of labelled cells, in a vote or in training."""
    return inflation / np.bincount(codes, inflation)[codes] ** _BALANCE


def closeness(near: Neighbours) -> np.ndarray:
    squares = np.square(near.distances)
    # Where a few neighbours are much nearer than the rest, as in a rare type, they decide.
    scale = np.minimum((squares[:, -1:] - squares[:, :1]) / _DECAY, squares[:, :3].mean(axis=1, keepdims=True))
    return np.exp(-np.minimum((squares - squares[:, :1]) / np.maximum(scale, 1e-30), 50))


class Peers(NamedTuple):
    """Each new cell, and then its nearest ones in the query, with weights that add up to 1."""

    cells: np.ndarray
    weights: np.ndarray

    @classmethod
    def find(cls, points: np.ndarray, near: Neighbours, runtime: Runtime) -> Peers:
        """A peer counts if it is about as close as the `near` reference cells, so a lone cell keeps its own label."""
        own = np.arange(len(points), dtype=np.int32)
        some = spread_evenly(own[points.any(axis=1)], _MOST_PEERS)
        if not len(some):
            return cls(own[:, None], np.ones((len(own), 1), np.float32))
        peers = nearest_cells(points[some], points, _N_PEERS, runtime, others=True)
        reach = np.maximum(near.distances[:, :3].mean(axis=1, keepdims=True), 1e-15)
        weights = _PEER_WEIGHT / _N_PEERS * np.exp(-np.square(np.clip(peers.distances / reach - 1, 0, 2) / _PEER_WIDTH))
        weights = np.column_stack([np.ones(len(own), np.float32), weights])
        return cls(np.column_stack([own, some[peers.cells]]), weights / weights.sum(axis=1, keepdims=True))

    def means(self, values: np.ndarray) -> np.ndarray:
        return np.einsum("ij,ij->i", self.weights, values.astype(np.float32)[self.cells])


def tally(ballots: Callable[[slice], Guesses], n_cells: int, n_labels: int, runtime: Runtime) -> Guesses:
    """Each label's share of the chances in a cell's row of the `ballots`, where a label may come many times."""

    def count(rows: slice) -> Guesses:
        codes, chances = (part.reshape(len(part), -1) for part in ballots(rows))
        places = codes + n_labels * np.arange(len(codes))[:, None]
        table = np.bincount(places.ravel(), chances.ravel(), len(codes) * n_labels).reshape(-1, n_labels)
        return Guesses.of(table / np.maximum(table.sum(axis=1, keepdims=True), 1e-300))

    parts = runtime.map_ranges(count, n_cells, -(-_ENTRIES_AT_ONCE // max(n_labels, N_NEIGHBOURS)))
    return Guesses(*map(np.vstack, zip(*parts, strict=True)))


def vote(
    near: Neighbours, peers: Peers, codes: np.ndarray, weights: np.ndarray, n_labels: int, runtime: Runtime
) -> Guesses:
    """Of each cell's neighbours in the reference, and those of its peers. `codes` and `weights` are by voter."""

    def own_ballots(rows: slice) -> Guesses:
        return Guesses(codes[near.cells[rows]], closeness(near.of_rows(rows)) * weights[near.cells[rows]])

    def peer_ballots(rows: slice) -> Guesses:
        theirs = Guesses(*(part.take(peers.cells[rows], axis=0) for part in own))
        return Guesses(theirs.codes, theirs.chances * peers.weights[rows, :, None])

    own = tally(own_ballots, len(near.cells), n_labels, runtime)
    return tally(peer_ballots, len(near.cells), n_labels, runtime)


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
