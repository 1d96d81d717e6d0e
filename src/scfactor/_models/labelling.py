"""Labels for new cells, from a vote of their neighbours in the embedding and a classifier on each modality.

The vote withstands batch effects, and a classifier sees what only a few genes tell. A trial on batches that are held
out of the reference says how much each counts, and how often an answer of a given clarity is right.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit, logit, ndtri

from scfactor._engine import Block, Runtime
from scfactor._models.classifier import Classifier, Guesses, has_values
from scfactor._models.neighbours import Neighbours, nearest_cells
from scfactor._models.novelty import spread_evenly
from scfactor._models.transfer import N_NEIGHBOURS, Peers, balanced, draw_cells, tally, vote, weighted_means

_MOST_CELLS, _LEAST_CELLS, _MOST_ENTRIES = 16_000, 3000, 2**26
# Beyond this many labels × features, the vote decides alone.
_MOST_COEFFICIENTS = 2**23
_N_FOLDS, _LEAST_TRIAL, _ENOUGH_TRIAL = 3, 30, 2000
# The vote's weight beside a classifier that errs as often. Weights fall as the square of the errors.
_VOTE_WEIGHT = 0.6
# The trial is padded with this many errors, and with as many cells of each of these shares that are right that often.
_PRIOR_CELLS, _PRIOR_SHARES = 10.0, np.array([0.3, 0.7, 0.95])
# Confidence is halved where a cell's surroundings have this novelty, as a normal score, and falls over this width.
_DOUBTFUL_NOVELTY, _DOUBT_WIDTH = 2.4, 0.3


class Examples(NamedTuple):
    """Labelled cells of the reference."""

    points: np.ndarray
    codes: np.ndarray
    weights: np.ndarray
    batch: np.ndarray
    values: Mapping[int, tuple[Block, bool]]
    """By modality: its values, and whether they are counts."""

    def of_rows(self, rows: np.ndarray) -> Examples:
        values = {index: (block.take(rows), is_counts) for index, (block, is_counts) in self.values.items()}
        return Examples(self.points[rows], self.codes[rows], self.weights[rows], self.batch[rows], values)


def draw_examples(codes: np.ndarray, active: np.ndarray, n_features: int) -> tuple[np.ndarray, np.ndarray]:
    """The cells to train on, and their weights."""
    most = int(np.clip(_MOST_ENTRIES // n_features, _LEAST_CELLS, _MOST_CELLS))
    cells, inflation = draw_cells([codes], active[codes[active] >= 0], most)
    return cells, balanced(codes[cells], inflation)


class Answers(NamedTuple):
    first: np.ndarray
    """Codes, and -1 for none."""
    second: np.ndarray
    confidence: np.ndarray

    def within(self, coverage: np.ndarray) -> Answers:
        """Given the chance that a cell's type has a label at all. Where none is likelier, its best is the runner-up."""
        confidence = self.confidence * coverage
        unknown = 1 - coverage > confidence
        return Answers(
            np.where(unknown, -1, self.first), np.where(unknown, self.first, self.second), confidence * ~unknown
        )


class Labeller(NamedTuple):
    classifiers: Mapping[int, Classifier]
    """By modality."""
    weights: Mapping[int, float]
    """Those of the classifiers, where the vote's is 1."""
    calibration: np.ndarray
    """The slope and intercept of the logit of being right, in the logit of the winner's share."""

    @classmethod
    def train(cls, examples: Examples, n_labels: int, runtime: Runtime, n_neighbors: int = N_NEIGHBOURS) -> Labeller:
        runtime.progress.plan("training", steps=1)
        trials = list(_trials(examples))
        fitted = list(
            runtime.map(lambda cells: _classifiers(cells, n_labels), [examples, *(rest for rest, _ in trials)])
        )
        classifiers = fitted[0]
        if not trials:
            return cls(classifiers, dict.fromkeys(classifiers, 1 / _VOTE_WEIGHT), np.array([1.0, 0.0]))
        truth = np.concatenate([tried.codes for _, tried in trials])
        votes = _stacked([_trial_vote(rest, tried, n_labels, n_neighbors, runtime) for rest, tried in trials])
        guesses = {
            index: _stacked(
                [own[index].guess(tried.values[index][0]) for own, (_, tried) in zip(fitted[1:], trials, strict=True)]
            )
            for index in classifiers
            if all(index in own for own in fitted)
        }
        weights = dict.fromkeys(classifiers, 1 / _VOTE_WEIGHT)
        for index, own in guesses.items():
            errors = [
                np.sum((each.codes[:, 0] != truth)[own.chances[:, 0] > 0]) + _PRIOR_CELLS for each in (votes, own)
            ]
            weights[index] *= float(errors[0] / errors[1]) ** 2
        pooled = _pooled([votes, *(own.times(weights[index]) for index, own in guesses.items())], n_labels, runtime)
        return cls(classifiers, weights, _calibration(pooled.chances[:, 0], pooled.codes[:, 0] == truth))

    def answer(
        self, votes: Guesses, guesses: Mapping[int, Guesses], seen: Mapping[int, float], n_labels: int, runtime: Runtime
    ) -> Answers:
        """`seen` is each classifier's importance in the features that the query has."""
        # The trial speaks for a cell only as far as that has the features which it was made with.
        evidence = {index: seen[index] * (own.chances[:, 0] > 0) for index, own in guesses.items()}
        complete = sum(evidence.values()) / max(len(self.classifiers), 1)
        # Without a modality the vote is no longer the one that was tried, so the weights are the default.
        has_all = sum(own > 0 for own in evidence.values()) == len(self.classifiers)
        weights = {index: np.where(has_all, self.weights[index], 1 / _VOTE_WEIGHT) for index in guesses}
        ballots = [own.times(weights[index] * evidence[index]) for index, own in guesses.items()]
        pooled = _pooled([votes, *ballots], n_labels, runtime)
        shares = pooled.chances[:, 0]
        calibrated = expit(self.calibration[0] * _clarity(shares) + self.calibration[1])
        confidence = np.minimum(calibrated, shares + complete * (calibrated - shares))
        codes = np.where(pooled.chances > 0, pooled.codes, -1)
        return Answers(codes[:, 0], codes[:, 1] if n_labels > 1 else np.full(len(codes), -1), confidence)


def _classifiers(examples: Examples, n_labels: int) -> dict[int, Classifier]:
    found = {}
    for index, (block, is_counts) in examples.values.items():
        rows = np.flatnonzero(has_values(block))
        if len(rows) and block.n_cols * n_labels <= _MOST_COEFFICIENTS:
            own = block if len(rows) == block.n_rows else block.take(rows)
            found[index] = Classifier.fit(own, is_counts, examples.codes[rows], examples.weights[rows], n_labels)
    return found


def _trials(examples: Examples) -> Iterator[tuple[Examples, Examples]]:
    """Cells to learn from, and others to try. Those are whole batches if these share labels, and else any cells."""
    ranks = np.argsort(np.argsort(-np.bincount(examples.batch), kind="stable"))
    for groups in (ranks[examples.batch], np.random.default_rng(0).permutation(len(examples.codes))):
        n_tried = 0
        for fold in reversed(range(_N_FOLDS)):
            rest = groups % _N_FOLDS != fold
            tried = np.flatnonzero(~rest & np.isin(examples.codes, examples.codes[rest]))
            if len(tried) >= _LEAST_TRIAL and n_tried < _ENOUGH_TRIAL:
                n_tried += len(tried)
                yield examples.of_rows(np.flatnonzero(rest)), examples.of_rows(tried)
        if n_tried:
            return


def _trial_vote(rest: Examples, tried: Examples, n_labels: int, n_neighbors: int, runtime: Runtime) -> Guesses:
    near = nearest_cells(rest.points, tried.points, n_neighbors, runtime)
    return vote(near, Peers.find(tried.points, near, runtime), rest.codes, rest.weights, n_labels, runtime)


def _stacked(parts: list[Guesses]) -> Guesses:
    return Guesses(*map(np.vstack, zip(*parts, strict=True)))


def _pooled(parts: list[Guesses], n_labels: int, runtime: Runtime) -> Guesses:
    def ballots(rows: slice) -> Guesses:
        return Guesses(np.hstack([own.codes[rows] for own in parts]), np.hstack([own.chances[rows] for own in parts]))

    return tally(ballots, len(parts[0].codes), n_labels, runtime)


def _clarity(shares: np.ndarray) -> np.ndarray:
    return logit(np.clip(shares, 1e-3, 1 - 1e-3))


def _calibration(shares: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Platt scaling, drawn towards taking the shares as they are."""
    shares = np.concatenate([shares, _PRIOR_SHARES, _PRIOR_SHARES])
    weights = np.concatenate([np.ones(len(right)), _PRIOR_CELLS * _PRIOR_SHARES, _PRIOR_CELLS * (1 - _PRIOR_SHARES)])
    right = np.concatenate([right, np.repeat([True, False], len(_PRIOR_SHARES))])
    design = np.column_stack([_clarity(shares), np.ones(len(shares))])

    def loss(line: np.ndarray) -> tuple[float, np.ndarray]:
        eta = design @ line
        return weights @ (np.logaddexp(0, eta) - right * eta), (weights * (expit(eta) - right)) @ design

    return minimize(loss, np.array([1.0, 0.0]), jac=True, method="L-BFGS-B").x


def familiarity(novelty: np.ndarray, peers: Peers) -> np.ndarray:
    """The chance that a cell's type is in the reference. One cell says little, so its `peers` count too."""
    return expit((_DOUBTFUL_NOVELTY - peers.means(ndtri(np.clip(novelty, 1e-3, 1 - 1e-5)))) / _DOUBT_WIDTH)


def coverage(
    voters: np.ndarray, labelled: np.ndarray, inflation: np.ndarray, near: Neighbours, peers: Peers, runtime: Runtime
) -> np.ndarray:
    """The chance that a new cell's type was given a label, from the share of its `near` voters that have one.

    Labels may also be missing here and there, or from whole batches, and then more often in some types than in
    others. So a share counts as full if a tenth of the labelled cells see no more.
    """
    own = voters[spread_evenly(np.flatnonzero(labelled), _ENOUGH_TRIAL)]
    around = nearest_cells(voters, own, near.cells.shape[1], runtime, others=True)
    usual = np.quantile(weighted_means(around, labelled, inflation), 0.1)
    return np.minimum((peers.means(weighted_means(near, labelled, inflation)) + 1e-3) / (usual + 1e-3), 1)
