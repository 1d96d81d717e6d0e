"""Where the cells of an object lie, and what that adds to a GMF or to a projection on one."""

from __future__ import annotations

import re
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
import pandas as pd
from scipy import sparse

from scfactor._adata.data import Data
from scfactor._adata.design import finite_numbers, read_batches
from scfactor._adata.frames import as_array, column, has_column, is_mudata, own_positions, spread
from scfactor._engine import Runtime
from scfactor._messages import listing, unknown, warn
from scfactor._models.gmf import spatial

if TYPE_CHECKING:
    from scfactor._adata.gmf.model import Gmf

G = TypeVar("G", bound="Gmf")
_SECTION_COLUMN = re.compile(r"(section|slice|slide|sample|library|batch|donor|patient)s?([-_. ]?(id|name))?", re.I)
# Sections that lie side by side touch in a few edges, and a few cells of one section share a place.
_OVERLAP = 0.25
_ORDER = "Check that the coordinates are in the order of the cells."


@dataclass(frozen=True)
class Tissue:
    graph: sparse.csr_array
    sections: np.ndarray
    names: np.ndarray
    section_key: list[str]

    @classmethod
    def read(cls, data: Data, spatial_key: str, section_key: list[str], keyword: str | None, n_jobs: int) -> Tissue:
        """`keyword` is the one with which the user could name the sections, and `None` if they are named."""
        found, whole = read_batches(data, section_key, word="section"), data.whole
        sections, names = found.codes, found.levels
        slot, values, rows = _find(whole, spatial_key)
        if slot == "obsp":
            edges = sparse.coo_array(values.compute() if hasattr(values, "compute") else values)
            if not np.isfinite(edges.data).all() or (edges.data < 0).any() or not edges.count_nonzero():
                raise ValueError(f"obsp[{spatial_key!r}] must hold the edges of a graph, with weights above 0.")
            weights = edges.data > 0 if "dist" in spatial_key else edges.data
            graph = sparse.csr_array((weights, (rows[edges.row], rows[edges.col])), (whole.n_obs,) * 2, np.float32)
            return cls(graph, sections, names, section_key)
        places = finite_numbers(coordinates(whole, spatial_key), f"obsm[{spatial_key!r}]")
        if whole.n_obs > 1 and not np.ptp(places, axis=0).any():
            raise ValueError(f"All cells have the same place in obsm[{spatial_key!r}].")
        graph = spatial.neighbour_graph(places, sections, n_jobs)
        if keyword is not None:
            _warn_if_overlaid(whole, graph, places, keyword)
        return cls(graph, sections, names, section_key)

    @classmethod
    def of_query(cls, data: Data, fit: Gmf, batch_key: list[str], n_jobs: int) -> Tissue:
        """Its sections are in the fit's columns of sections if it has those, and are otherwise its batches."""
        named = list(fit.params.get("section_key", ()))
        is_named = bool(named) and all(has_column(data.whole, "obs", name) for name in named)
        return cls.read(
            data, fit.params["spatial_key"], named if is_named else batch_key, None if is_named else "batch_key", n_jobs
        )

    def added_to(self, cells: G, fit: Gmf, smoothing: float | None, runtime: Runtime) -> G:
        """`cells` are the `fit` itself, or a projection on it."""
        rank, own, scores = fit.layout.rank, cells.scores, cells.linear_scores.copy()
        if not rank:
            raise ValueError("A spatial fit needs at least one component, but this one has none.")
        graph = spatial.within_sections(self.graph, self.sections, own.any(axis=1))
        morans_i, embedding = spatial.autocorrelations(graph, scores, self.sections), np.zeros_like(own)
        flat = spatial.without_structure(graph, scores, self.sections)
        if flat.any() and (not flat.all() if cells is fit else fit.spatial["has_structure"]):
            where = f" in {listing(self.names[flat])}" if len(flat) > 1 else ""
            warn(
                f"There is no spatial structure{where}: neighbours are no more alike than other cells, so these "
                f"are not smoothed. {_ORDER}"
            )
            graph = spatial.within_sections(self.graph, self.sections, own.any(axis=1) & ~flat[self.sections])
        if cells is not fit:
            domains = spatial.Domains(*(fit.spatial[name] for name in spatial.Domains._fields))
            embedding[:, :rank] = domains.apply(graph, own[:, :rank], runtime)
        else:
            points = own[:, :rank]
            metric = partial(spatial.even_metric, points, scores[:, :rank], fit.loadings[:, :rank])
            domains, embedding[:, :rank] = spatial.Domains.fit(graph, points, metric, self.sections, smoothing, runtime)
            if not domains.has_structure:
                warn(
                    "There is no spatial structure: neighbours are no more alike than other cells"
                    f"{'' if domains.smoothing else ', so nothing is smoothed'}. {_ORDER}"
                )
        if domains.smoothing and fit.frame.embedding is not None:
            scores[:, :rank] = spatial.borrowed_scores(
                graph, scores[:, :rank], cells.batch, cells.information, fit.frame.embedding.shrinkage
            )
        record = domains._asdict() | {"morans_i": morans_i, "section_key": self.section_key}
        params = cells.params | {"spatial_key": fit.params["spatial_key"]}
        return cells.with_values(scores=embedding, cell_scores=scores, own_embedding=own, spatial=record, params=params)


def coordinates(whole: Any, key: str) -> np.ndarray:
    """For each cell of the whole, with NaN where the modality that holds them lacks it."""
    _, values, rows = _find(whole, key)
    if (places := as_array(values)).ndim != 2 or places.shape[1] not in {2, 3}:
        raise ValueError(f"obsm[{key!r}] must have 2 or 3 columns; its shape is {places.shape}.")
    return spread(finite_numbers(places, f"obsm[{key!r}]"), rows, whole.n_obs, np.nan)


def _find(whole: Any, key: str) -> tuple[str, Any, np.ndarray]:
    """The slot and its entry, in the object or else in a modality, with the cell of the whole for each of its rows."""
    holders = {"": whole} | (dict(whole.mod) if is_mudata(whole) else {})
    for name, holder in holders.items():
        for slot in (slot for slot in ("obsm", "obsp") if isinstance(key, str) and key in getattr(holder, slot)):
            rows = own_positions(whole, "obs", name) if name else np.arange(whole.n_obs)
            return slot, getattr(holder, slot)[key], spread(np.flatnonzero(rows >= 0), rows[rows >= 0], holder.n_obs)
    known = [name for holder in holders.values() for name in (*holder.obsm, *holder.obsp)]
    raise KeyError(unknown("spatial_key", key, known) + " It must name coordinates in obsm, or a graph in obsp.")


def _warn_if_overlaid(whole: Any, graph: sparse.csr_array, places: np.ndarray, keyword: str) -> None:
    alone = " If all cells are one section, pass `section_key=[]`." * (keyword == "section_key")
    first, second = graph.tocoo().coords
    first, second = first[first != second], second[first != second]
    holders = [whole, *(whole.mod.values() if is_mudata(whole) else ())]
    for name in (name for holder in holders for name in holder.obs.columns if _SECTION_COLUMN.fullmatch(str(name))):
        codes = pd.factorize(column(whole, "obs", name))[0]
        if codes.max() < len(codes) / spatial.N_NEIGHBOURS and np.sum(codes[first] != codes[second]) > _OVERLAP * len(
            first
        ):
            warn(
                f"The coordinates of different values of obs[{name!r}] overlap, so their cells count as neighbours. "
                f"If they are different sections, pass `{keyword}={name!r}`.{alone}"
            )
            return
    if len(np.unique(first[(places[first] == places[second]).all(axis=1)])) > 2 * _OVERLAP * len(places):
        warn(
            "Most cells share their place with another, as when the coordinates of several sections overlap. Name "
            f"the sections' column with `{keyword}`.{alone}"
        )
