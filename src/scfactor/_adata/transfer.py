"""Columns of a reference's `obs`, and one of its layouts, for the cells of a query that was projected on it."""

from __future__ import annotations

from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from anndata import AnnData

from scfactor._adata.frames import column
from scfactor._adata.gmf.model import Gmf
from scfactor._adata.model import Model
from scfactor._adata.store import Writes
from scfactor._engine import Runtime
from scfactor._messages import warn
from scfactor._models import transfer
from scfactor._models.neighbours import Neighbours, nearest_cells
from scfactor._models.novelty import spread_evenly

_TRIAL_CELLS, _N_PEERS, _MOST_PEERS = 5000, 10, 50_000
Column: TypeAlias = pd.Categorical | np.ndarray


def read_column(reference: AnnData, name: str) -> Column:
    values = column(reference, "obs", name)
    if values.isna().all():
        raise ValueError(f"The reference's obs[{name!r}] has no values.")
    if pd.api.types.is_numeric_dtype(values) and not pd.api.types.is_bool_dtype(values):
        if pd.api.types.is_integer_dtype(values) and values.nunique() <= np.sqrt(len(values)):
            warn(
                f"obs[{name!r}] holds numbers, so the cells get a mean. If they stand for clusters, convert the "
                "column with `.astype('category')`."
            )
        return values.to_numpy(float, na_value=np.nan)
    return pd.Categorical(values)


def transferred(
    projected: Model,
    fit: Model,
    columns: dict[str, Column],
    layouts: dict[str, np.ndarray],
    n_neighbors: int,
    runtime: Runtime,
) -> Writes:
    codes = {name: np.asarray(own.codes, int) for name, own in columns.items() if isinstance(own, pd.Categorical)}
    points, scores = projected.scores, fit.scores
    voters, inflation = transfer.draw_voters(list(codes.values()), np.flatnonzero(scores.any(axis=1)))
    if not len(voters):
        raise ValueError(f"The fit {fit.key!r} has no cell with scores, so there are no neighbours to ask.")
    near = nearest_cells(scores[voters], points, n_neighbors, runtime)
    places = {name: transfer.places(near, layout[voters]) for name, layout in layouts.items()}
    if not columns:
        return {"obs": {}, "obsm": places}
    trials = _trials(projected, fit, voters, n_neighbors, runtime)
    placed = points.any(axis=1)
    familiar = _familiarity(projected, runtime) * placed
    obs: dict[str, Any] = {}
    for name, values in columns.items():
        if isinstance(values, pd.Categorical):
            own = codes[name][voters]
            found = transfer.vote(near, own, inflation)
            confidence = found.shares.copy()
            for cells, tried, trial in trials:
                votes = transfer.vote(trial, own, inflation)
                confidence[cells] = transfer.calibrated(found.shares[cells], votes, codes[name][tried])
            predicted: Any = pd.Categorical.from_codes(np.where(placed, found.winners, -1), dtype=values.dtype)
        else:
            predicted = np.where(placed, transfer.weighted_means(near, values[voters], inflation), np.nan)
            confidence = np.isfinite(predicted)
        obs |= {f"{name}_predicted": predicted, f"{name}_confidence": confidence * familiar}
    return {"obs": obs, "obsm": places}


def _trials(
    projected: Model, fit: Model, voters: np.ndarray, n_neighbors: int, runtime: Runtime
) -> list[tuple[np.ndarray, np.ndarray, Neighbours]]:
    """For the query's cells with each set of modalities: reference cells put to the same vote, and their voters."""
    scores, tried, trials = fit.scores, spread_evenly(voters, _TRIAL_CELLS), []
    present = (
        projected.present
        if isinstance(projected, Gmf) and len(fit.modalities) > 1
        else np.ones((len(projected.scores), 1), bool)
    )
    for pattern in np.unique(present, axis=0):
        cells, own, places = (present == pattern).all(axis=1), tried, scores[tried]
        if isinstance(fit, Gmf) and not pattern.all() and (found := fit.partial_trial(pattern, runtime)) is not None:
            own, places = nearest_cells(scores, found[0].coordinates, 1, runtime).cells[:, 0], found[1].coordinates
        trials.append((cells, own, nearest_cells(scores[voters], places, n_neighbors, runtime, others=True)))
    return trials


def _familiarity(projected: Model, runtime: Runtime) -> np.ndarray:
    points = projected.scores
    if projected.novelty is None:
        warn(
            "This fit gives no novelty, so the confidence does not allow for cell types that the reference lacks. "
            "Fit the reference again."
        )
        return np.ones(len(points))
    some = spread_evenly(np.arange(len(points)), _MOST_PEERS)
    peers = nearest_cells(points[some], points, _N_PEERS, runtime)
    return transfer.familiarity(projected.novelty, peers._replace(cells=some[peers.cells]))
