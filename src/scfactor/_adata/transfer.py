"""Columns of a reference's `obs`, and one of its layouts, for the cells of a query that was projected on it."""

from __future__ import annotations

from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from anndata import AnnData

from scfactor._adata.frames import column
from scfactor._adata.labellers import Labellers, Values
from scfactor._adata.model import Model
from scfactor._engine import Runtime
from scfactor._messages import warn
from scfactor._models import labelling, transfer
from scfactor._models.neighbours import Neighbours, nearest_cells

Column: TypeAlias = pd.Categorical | np.ndarray


def holds_numbers(values: pd.Series) -> bool:
    return pd.api.types.is_numeric_dtype(values) and not pd.api.types.is_bool_dtype(values)


def read_column(reference: AnnData, name: str) -> Column:
    values = column(reference, "obs", name)
    if values.isna().all():
        raise ValueError(f"The reference's obs[{name!r}] has no values.")
    if holds_numbers(values):
        if pd.api.types.is_integer_dtype(values) and values.nunique() <= np.sqrt(len(values)):
            warn(
                f"obs[{name!r}] holds numbers, so the cells get a mean. If they stand for clusters, convert the "
                "column with `.astype('category')`."
            )
        return values.to_numpy(float, na_value=np.nan)
    return pd.Categorical(values)


def label_codes(values: pd.Categorical, fit: Model) -> tuple[np.ndarray, np.ndarray]:
    """Codes of only the labels that cells with scores have, and -1 for other cells; and those codes in `values`."""
    codes = np.where(fit.scores.any(axis=1), values.codes, -1)
    used = np.unique(codes[codes >= 0])
    return np.where(codes >= 0, np.searchsorted(used, codes), -1), used


class Transfer:
    """The query's cells among the reference's, of which a large one has a sample as its voters."""

    def __init__(
        self, projected: Model, fit: Model, columns: dict[str, Column], n_neighbors: int, runtime: Runtime
    ) -> None:
        self._projected, self._fit, self._n_neighbors, self._runtime = projected, fit, n_neighbors, runtime
        self._columns, self._placed = columns, projected.scores.any(axis=1)
        self._codes = {name: label_codes(own, fit) for name, own in columns.items() if isinstance(own, pd.Categorical)}
        active = np.flatnonzero(fit.scores.any(axis=1))
        if not len(active):
            raise ValueError(f"The fit {fit.key!r} has no cell with scores, so there are no neighbours to ask.")
        if empty := [name for name, (_, used) in self._codes.items() if not len(used)]:
            raise ValueError(f"The reference's obs[{empty[0]!r}] has no values for cells with scores.")
        labels = [codes for codes, _ in self._codes.values()]
        self._voters, self._inflation = transfer.draw_cells(labels, active, transfer.MOST_VOTERS)
        self._near = self._nearest(self._voters)

    def places(self, layout: np.ndarray) -> np.ndarray:
        return transfer.places(self._near, layout[self._voters])

    def columns(self, labellers: Labellers, values: dict[int, Values]) -> dict[str, Any]:
        """For the query's `obs`. `values` are its own."""
        peers, obs = transfer.Peers.find(self._projected.scores, self._near, self._runtime), {}
        familiar = self._placed * self._familiarity(peers)
        for name, own in self._columns.items():
            if isinstance(own, pd.Categorical):
                first, second, confidence = self._answers(name, labellers, values, peers)
                used = np.append(self._codes[name][1], -1)
                for suffix, codes in (("predicted", first), ("runner_up", second)):
                    obs[f"{name}_{suffix}"] = pd.Categorical.from_codes(
                        np.where(self._placed, used[codes], -1), dtype=own.dtype
                    )
            else:
                means = transfer.weighted_means(self._near, own[self._voters], self._inflation)
                obs[f"{name}_predicted"], confidence = np.where(self._placed, means, np.nan), np.isfinite(means)
            obs[f"{name}_confidence"] = confidence * familiar
        return obs

    def _answers(
        self, name: str, labellers: Labellers, values: dict[int, Values], peers: transfer.Peers
    ) -> labelling.Answers:
        (codes, used), runtime = self._codes[name], self._runtime
        labeller, labelled = labellers.of_column(name, codes, self._n_neighbors), codes[self._voters] >= 0
        voters = self._voters[labelled]
        near, weights = (
            self._near if labelled.all() else self._nearest(voters),
            transfer.balanced(codes[voters], self._inflation[labelled]),
        )
        votes = transfer.vote(near, peers, codes[voters], weights, len(used), runtime)
        classifiers = {
            part: own.of_features(values[part].genes) for part, own in labeller.classifiers.items() if part in values
        }
        guesses = {part: own.guess(values[part].source, values[part].log_base) for part, own in classifiers.items()}
        answers = labeller.answer(
            votes, guesses, {part: own.importance for part, own in classifiers.items()}, len(used), runtime
        )
        if labelled.all():
            return answers
        points = self._fit.scores[self._voters]
        return answers.within(labelling.coverage(points, labelled, self._inflation, self._near, peers, runtime))

    def _nearest(self, voters: np.ndarray) -> Neighbours:
        return nearest_cells(self._fit.scores[voters], self._projected.scores, self._n_neighbors, self._runtime)

    def _familiarity(self, peers: transfer.Peers) -> np.ndarray | float:
        if self._projected.novelty is not None:
            return labelling.familiarity(self._projected.novelty, peers)
        warn(
            "This fit gives no novelty, so the confidence does not allow for cell types that the reference lacks. "
            "Fit the reference again."
        )
        return 1.0
