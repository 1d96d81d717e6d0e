"""What a GMF stores of a cell, and new cells under a fitted one."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from scfactor._adata.checks import warn_degenerate
from scfactor._adata.frames import has_column, spread, text_array
from scfactor._adata.gmf.readings import NEUTRAL, Exposure, Reading, count_left_out, together
from scfactor._adata.query import Matched, Query
from scfactor._engine import Runtime
from scfactor._engine.resources import require_memory
from scfactor._messages import listing, warn
from scfactor._models.design import Design
from scfactor._models.gmf import projection
from scfactor._models.gmf.kernels.sweep import Sweep
from scfactor._models.gmf.model.modalities import rescaled
from scfactor._models.gmf.model.problem import Problem, State
from scfactor._models.gmf.model.standardize import with_intercept
from scfactor._models.gmf.novelty import Cells, DevianceTrend, novelty, typical_losses

if TYPE_CHECKING:
    from scfactor._adata.gmf.model import Gmf

# The intercept of a cell without counts, which makes its fitted means vanish: on a scale like the log's, and on any.
_EMPTY_CELL, _FAR_BELOW = -50.0, -1e15


def padded(matrix: np.ndarray, n_comps: int) -> np.ndarray:
    """With zeros for the components that died."""
    if matrix.shape[-1] == n_comps:
        return np.ascontiguousarray(matrix)
    return np.pad(matrix, [(0, 0)] * (matrix.ndim - 1) + [(0, n_comps - matrix.shape[-1])])


def cell_values(readings: Sequence[Reading | None], state: State, last: Sweep, typical: np.ndarray) -> dict[str, Any]:
    """Beside the scores. There is a reading, or `None`, for each of the model's modalities."""
    read, layout = [reading for reading in readings if reading is not None], state.layout
    first, n_cells, coefficients = read[0], len(state.cells), state.cells[:, layout.z].copy()
    if len(readings) == 1 and first.cell_intercept and first.counts_events:
        coefficients[first.summary.empty_cells, 0] = _EMPTY_CELL if first.likelihood.unitless else _FAR_BELOW
    coefficients[np.all([reading.summary.unseen_cells for reading in read], axis=0)] = typical[layout.z]
    values = {"covariates": first.entries.design.covariates, "cell_coefficients": coefficients}
    for role in (role for role in NEUTRAL if any(role in reading.entries.exposure.by_cell for reading in read)):
        absent = np.full(n_cells, np.nan, np.float32)
        each = [absent if own is None else own.entries.exposure.by_cell.get(role, absent) for own in readings]
        values[role] = each[0] if len(each) == 1 else np.column_stack(each)
    values["present"] = np.column_stack(
        [np.zeros(n_cells, bool) if own is None else own.cell_weights > 0 for own in readings]
    )
    return {name: own for name, own in values.items() if own.size} | {
        "cell_deviance": 2 * last.cell_losses,
        "information": last.cell_information,
    }


def score(model: Gmf, query: Query, runtime: Runtime) -> dict[str, Any]:
    """The values of the projection."""
    layout, n_comps, is_named = model.layout, int(model.params["n_comps"]), any(model.modalities)
    require_memory(12.0 * query.data.n_cells * layout.width, "The projection", "Project the cells in parts.")
    design, new_batches = query.design()
    matched, readings = _read(model, query, design, runtime)
    weights, parts = np.array([part.weight for part in model.parts]), [own.part for own in matched]
    problem, summary = together(readings, parts, weights, model.has_intercept)
    warn_degenerate(0, count_left_out(readings))
    genes, scales = (
        np.concatenate([own.genes for own in matched]),
        problem.spread([own.entries.scale for own in readings]),
    )
    state, present = rescaled(model.state(genes), 1 / scales), np.zeros((problem.n_cells, len(weights)), bool)
    present[:, parts] = np.column_stack([own.cell_weights > 0 for own in readings])
    totals, x = (
        np.column_stack([own.summary.cell_sums for own in readings]),
        with_intercept(design.covariates, layout.gene_intercept),
    )
    means, seed = model.mean[genes] / scales, int(model.params["random_state"])
    found = projection.project(problem, summary, totals, present, state, x, model.frame, means, seed)
    if layout.rank and query.minds_shifts and problem.n_batches == 1:
        query.warn_if_shifted(found.shared())
    scores, by_part = padded(found.state.scores, n_comps), dict(zip(parts, readings, strict=True))
    embedding = scores if found.coordinates is None else padded(found.coordinates, n_comps)
    values: dict[str, Any] = cell_values(
        list(map(by_part.get, range(len(weights)))), found.state, found.last, model.typical_cell
    ) | {
        "params": {},
        "scores": embedding,
        "cell_scores": scores if model.has_embedding else None,
        "misfit": _misfit(model, state, found.last) * present.all(axis=1),
        "present": present if is_named else None,
        "query_modalities": text_array(model.modalities)[parts] if is_named else None,
        "batch_codes": design.batch if problem.n_batches > 1 or len(model.design["batch_key"]) else None,
    }
    if new_batches is not None:
        moved = found.state.genes[:, :1] - state.genes[:, :1] if layout.gene_intercept else 0
        effects = (found.state.batch_effects[len(state.batch_effects) :].T + moved) * scales[:, None]
        values |= {
            "new_batches": new_batches,
            "unaligned_batches": None
            if found.coordinates is None
            else new_batches[~found.aligned[-len(new_batches) :]],
            "unseen_effects": {
                "genes": model.features.names[model.genes],
                "effects": spread(effects, np.searchsorted(model.genes, genes), len(model.genes)).T,
            },
        }
    if layout.rank and query.keywords is None:
        values["novelty"] = _novelty(model, Cells(embedding, scores, values["misfit"]), problem, state, present)
    return values


def _read(model: Gmf, query: Query, design: Design, runtime: Runtime) -> tuple[list[Matched], list[Reading]]:
    """The modalities that have values, with the genes that varied in the fit."""
    matched, readings, empty = [], [], []
    for own in (own.narrowed(model.dispersion[own.genes] > 0) for own in query.matched):
        if not len(own.genes):
            raise ValueError(
                "The genes that the query shares with the fit were all empty or constant in the reference."
            )
        part, is_joint = model.parts[own.part], len(model.parts) > 1
        exposure = Exposure.read(
            query.data, own.modality, **{role: _exposure(model, query, own, role) for role in NEUTRAL}
        )
        exposure.layer_summary(own.modality, "offset", runtime)
        reading = Reading.of(
            own.modality, part.likelihood, part.cell_intercept, exposure, design, runtime, is_joint=is_joint
        )
        if is_joint and reading.summary.empty_cells.all():
            empty.append(part.name)
            continue
        query.check(own, reading.summary, counts=part.likelihood.family.support == "counts")
        matched.append(own)
        readings.append(reading.changed(np.ones(len(own.genes), bool), part.scale))
    if not readings:
        raise ValueError(f"The query has no values in any modality of the fit: {listing(model.modalities)}.")
    return matched, readings


def _exposure(model: Gmf, query: Query, own: Matched, role: str) -> Any:
    """The query's offset or weights, in any form that the fit takes."""
    if query.keywords is not None:
        return query.keywords[role]
    name, whole, stored = model.parts[own.part].exposure[role], query.data.whole, f"{model.key}_{role}"
    if name is not None or model.exposure_by_cell(role, own.part) is None:
        return name
    if has_column(whole, "obs", stored):
        return stored
    if stored in whole.obsm and not np.isnan(values := np.asarray(whole.obsm[stored])[:, own.part]).any():
        return values
    message = f"The fit was given its {role} as an array, so the query's cannot be found. Put them in obs[{stored!r}]"
    if role == "offset" or len(model.parts) == 1:
        raise ValueError(f"{message}, or fit with the name of a column of obs.")
    warn(f"{message}. Until then they are all 1.")
    return None


def _novelty(model: Gmf, cells: Cells, problem: Problem, state: State, present: np.ndarray) -> np.ndarray | None:
    if (points := model.reference_points) is None:
        return None
    if model.spatial is not None and (points := model.own_embedding) is None:
        return None
    reference = Cells(points, model.linear_scores, np.zeros(len(points)) if model.misfit is None else model.misfit)
    folds, found = np.zeros(1) if model.marker_folds is None else model.marker_folds, np.ones(problem.n_cells)
    patterns = present if len(model.parts) > 1 else np.ones_like(present)
    for pattern in np.unique(patterns, axis=0):
        # Cells that lack a modality are measured against reference cells that lack the same.
        is_own = (patterns == pattern).all(axis=1)
        rows = slice(None) if is_own.all() else np.flatnonzero(is_own)  # a slice copies nothing
        trial = None if pattern.all() else model.partial_trial(pattern, problem.source.runtime)
        batch = problem.rows["batch"][rows]
        found[rows] = novelty(reference, cells.of_rows(rows), batch, problem, state, folds, trial and trial[1])
    return np.where(problem.mass > 0, found, 1)


def _misfit(model: Gmf, state: State, last: Sweep) -> np.ndarray:
    if (record := model.deviance_trend) is None:
        return np.zeros(len(last.cell_losses))
    trend, weights = (
        DevianceTrend(*(float(record[name]) for name in ("slope", "intercept", "deviation"))),
        state.curvature,
    )
    return trend.misfit(last, typical_losses(weights).sum() / record["losses"], weights.sum() / record["information"])
