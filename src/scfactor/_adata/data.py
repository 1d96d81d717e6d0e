"""The data that a call means: a list of modalities, of which there is usually one."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from enum import Enum
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from scfactor._adata.backed import is_backed_view, read_x, view_parts
from scfactor._adata.features import Features
from scfactor._adata.frames import column, is_mudata, own_positions, spread, var_table
from scfactor._adata.matching import Match
from scfactor._engine import Block, BlockSource, LocalSource, Runtime, open_source
from scfactor._engine.block import stack
from scfactor._engine.joined import PlacedReader
from scfactor._engine.readers import CSC_ON_DISK, Reader, RowSubset, is_dask, make_reader
from scfactor._messages import check_flag, listing, unknown


class Raw(Enum):
    """Stands for `adata.raw` where a layer is named."""

    X = 0


RAW = Raw.X
Layer = str | Raw | None
Table = tuple[pd.Index, np.ndarray]
"""The names of a table's rows, and some positions in it."""


@dataclass(frozen=True)
class Modality:
    """Some features of one matrix, in the order in which they are stored, and where they lie in the whole object."""

    name: str
    """Empty for an object that was not divided into modalities."""
    adata: AnnData
    """The object that holds the matrix."""
    rows: np.ndarray
    """For each cell of the whole, its row in `adata`, or -1."""
    features: Features
    genes: np.ndarray
    """Each feature's position in `adata.var`, or -1 if only `raw` has it."""
    places: np.ndarray
    """Likewise in the whole's `var`."""
    columns: np.ndarray
    """And in the matrix."""
    layer: Layer = None
    complete: Modality | None = None
    """The same with all its features, if these are only some."""

    @property
    def label(self) -> str:
        """The matrix, for messages."""
        return "X" if self.layer is None else "raw.X" if self.layer is RAW else f"layers[{self.layer!r}]"

    @property
    def n_genes(self) -> int:
        return len(self.columns)

    @cached_property
    def has_all_cells(self) -> bool:
        """Whether its rows are those of the whole."""
        return np.array_equal(self.rows, np.arange(self.adata.n_obs))

    def narrowed(self, keep: np.ndarray) -> Modality:
        """With the features that `keep` marks or lists."""
        keep = np.arange(self.n_genes)[keep]
        keep = keep[np.argsort(self.columns[keep], kind="stable")]
        arrays: dict[str, Any] = {name: getattr(self, name)[keep] for name in ("genes", "places", "columns")}
        return replace(self, features=self.features.take(keep), complete=self.complete or self, **arrays)

    def without_cells(self, marked: np.ndarray) -> Modality:
        """Their rows then read as empty."""
        return replace(self, rows=np.where(marked, -1, self.rows))

    def in_layer(self, layer: Layer) -> Modality:
        """The same features of `X` in another matrix. Those that `raw` lacks are refused when they are read."""
        if self.complete is not None:
            complete = self.complete.in_layer(layer)
            return complete.narrowed(np.isin(complete.genes, self.genes))
        _matrix(self.adata, layer)
        if layer is not RAW:
            return replace(self, layer=layer)
        found = Match.of(Features.of(var_table(raw_of(self.adata)), self.name), self.features).found
        return _in_stored_order(replace(self, layer=RAW, columns=found))

    def with_all_of_raw(self, modality_key: str | None) -> Modality:
        """Of a whole object that is read from `raw`: every feature there, also those that `adata` has dropped."""
        features, has = Features.of(var_table(raw_of(self.adata)), self.name, modality_key), self.columns >= 0
        columns = np.arange(len(features))
        genes, places = (spread(own[has], self.columns[has], len(columns), -1) for own in (self.genes, self.places))
        # Columns that were added to `var` after `raw` was set still name its genes.
        added = self.features.table.drop(columns=features.table.columns, errors="ignore")[has].set_axis(
            self.columns[has]
        )
        table = pd.concat([features.table, added.reindex(columns).set_axis(features.table.index)], axis=1)
        features = Features.of(table, self.name, modality_key)
        return replace(self, features=features, genes=genes, places=places, columns=columns)

    def reader(self, layer: str | None = None) -> Reader:
        """By row of `adata`, from the modality's own matrix or from a `layer` that goes with it."""
        matrix = _matrix(self.adata, self.layer) if layer is None else self._companion(layer)
        return make_reader(matrix, None if self._checked_columns().size == matrix.shape[1] else self.columns)

    def open(self, runtime: Runtime, layers: Mapping[str, str] | None = None) -> BlockSource:
        """By cell of the whole. `layers` maps a name in `Block.layers` to a layer of `adata`."""
        layers = layers or {}
        if self.has_all_cells:
            companions = {name: self._companion(layer) for name, layer in layers.items()}
            return open_source(_matrix(self.adata, self.layer), runtime, self._checked_columns(), companions)
        readers = {name: PlacedReader(self.reader(layer), self.rows, self.n_genes) for name, layer in layers.items()}
        values = PlacedReader(self.reader(), self.rows, self.n_genes)
        return LocalSource(values, len(self.rows), self.n_genes, runtime, readers)

    def some_rows(self, rows: np.ndarray) -> tuple[Block, np.ndarray]:
        """Rows of `adata` (ascending) with all features of the modality, and the columns of the chosen ones in them."""
        matrix, columns = _matrix(self.adata, self.layer), (self.complete or self).columns
        columns = np.unique(columns[columns >= 0])
        if sparse.issparse(matrix) and matrix.format == "csc":  # a reader would convert all of it
            matrix, rows = matrix[rows], np.arange(len(rows))
        # A dask array would compute all that lies between the rows of one read.
        reads = np.split(rows, np.searchsorted(rows, np.cumsum(matrix.chunks[0]))) if is_dask(matrix) else [rows]
        reader = make_reader(matrix, None if len(columns) == matrix.shape[1] else columns)
        return stack([reader.take(own) for own in reads if len(own)]), np.flatnonzero(np.isin(columns, self.columns))

    def _companion(self, layer: str) -> Any:
        if self.layer is RAW and not np.array_equal(self.columns, _columns_of_x(self.adata)[self.genes]):
            raise ValueError(
                "A layer of weights or offsets cannot go with use_raw=True, since raw has other genes than the layers. "
                "Copy the counts to a layer: `adata.layers['counts'] = adata.raw[:, adata.var_names].X`."
            )
        return _matrix(self.adata, layer)

    def _checked_columns(self) -> np.ndarray:
        if len(absent := self.features.names[self.columns < 0]):
            raise ValueError(
                f"{len(absent):,} of the chosen genes are not in `.raw`: {listing(absent, 5)}. "
                "Genes are matched by name, so rename them in both places, or leave them out."
            )
        if np.any(np.diff(self.columns) == 0):
            raise ValueError("This view of a backed file holds a gene twice. Select each gene once.")
        return self.columns


@dataclass(frozen=True)
class Data:
    whole: Any
    """The AnnData or MuData object, or a view of some of its cells."""
    modalities: tuple[Modality, ...]
    seed: int = 0
    mask_name: str | None = None
    origin: Table | None = None
    """Where `whole` is such a view: the cells of the user's object, and which these are."""

    @property
    def only(self) -> Modality:
        (modality,) = self.modalities
        return modality

    @property
    def n_cells(self) -> int:
        return int(self.whole.n_obs)

    @property
    def places(self) -> np.ndarray:
        """Of all features in the whole's `var`, modality by modality."""
        return np.concatenate([modality.places for modality in self.modalities])

    @property
    def feature_modality(self) -> np.ndarray:
        """For each feature of the whole, the position of its modality, or -1 if it was not chosen."""
        codes = np.repeat(np.arange(len(self.modalities), dtype=np.int16), [own.n_genes for own in self.modalities])
        return spread(codes, self.places, self.whole.n_vars, -1)

    @property
    def cells(self) -> Table:
        """The table that values which the user gave for each cell follow."""
        return self.origin or (self.whole.obs_names, np.arange(self.n_cells))

    @property
    def params(self) -> dict[str, Any]:
        """The shared keywords, as they are recorded."""
        first = self.modalities[0]
        where = {"use_raw": True} if first.layer is RAW else {"layer": None if self.modalities[1:] else first.layer}
        return where | {"mask_var": self.mask_name, "random_state": self.seed}

    def obs_column(self, name: str) -> pd.Series:
        """Cells of no modality take no part, and need no value of their own."""
        values = column(self.whole, "obs", name)
        has = np.any([modality.rows >= 0 for modality in self.modalities], axis=0)
        return values if has.all() else values.iloc[np.where(has, np.arange(len(has)), has.argmax())]

    def with_modalities(self, *modalities: Modality) -> Data:
        return replace(self, modalities=modalities)

    def of_cells(self, marked: np.ndarray) -> Data:
        """The same features in a view of some cells."""
        whole = self.whole
        if not is_mudata(whole) and is_backed_view(whole):  # anndata makes no view of such a view
            parent, cells, genes = view_parts(whole)
            view = parent[cells[marked], genes]
        else:
            view = whole[marked]
        moved = [_moved(modality, view) for modality in self.modalities]
        kept = tuple(modality for modality in moved if modality.adata.n_obs)
        return replace(
            self, whole=view, modalities=kept or tuple(moved), origin=(whole.obs_names, np.flatnonzero(marked))
        )


def modalities_of(data: Any, modality_key: str | None) -> list[Modality]:
    """All of them, with all their features, in `X`. Without a `modality_key` an AnnData object is one."""
    if not is_mudata(data):
        whole = _all_features(data, "", np.arange(data.n_vars), modality_key)
        return [whole] if modality_key is None else divided(whole, _modality_names(data, modality_key))
    if modality_key is not None or data.axis != 0:
        raise ValueError("The modalities of a MuData object must share their cells, and need no `modality_key`.")
    found = []
    for name, adata in data.mod.items():
        genes = own_positions(data, "var", name)
        places = spread(np.flatnonzero(genes >= 0), genes[genes >= 0], adata.n_vars)
        found.append(_all_features(data, name, places, None))
    return found


def divided(whole: Modality, names: np.ndarray) -> list[Modality]:
    """A modality for each of the features' `names`."""
    return [replace(whole.narrowed(names == name), name=str(name), complete=None) for name in pd.unique(names)]


def _all_features(data: Any, name: str, places: np.ndarray, modality_key: str | None) -> Modality:
    adata, rows = _holder(data, name).values()
    features = Features.of(var_table(adata), name, modality_key)
    return _in_stored_order(Modality(name, adata, rows, features, np.arange(len(places)), places, _columns_of_x(adata)))


def _in_stored_order(modality: Modality) -> Modality:
    if np.all(np.diff(modality.columns) > 0):
        return modality
    return replace(modality.narrowed(np.arange(modality.n_genes)), complete=None)


def _moved(modality: Modality, view: Any) -> Modality:
    complete = modality.complete and _moved(modality.complete, view)
    return replace(modality, complete=complete, **_holder(view, modality.name))


def _holder(data: Any, name: str) -> dict[str, Any]:
    if is_mudata(data):
        return {"adata": data.mod[name], "rows": own_positions(data, "obs", name)}
    return {"adata": data, "rows": np.arange(data.n_obs)}


def _modality_names(adata: AnnData, modality_key: str) -> np.ndarray:
    names = column(adata, "var", modality_key)
    if n_missing := int(names.isna().sum()):
        raise ValueError(f"var[{modality_key!r}] names no modality for {n_missing:,} features. Fill it, or drop them.")
    if names.nunique() > max(adata.n_vars / 2, 20):
        raise ValueError(
            f"var[{modality_key!r}] has {names.nunique():,} values. It must name modalities, not features."
        )
    return names.astype(str).to_numpy(object)[np.argsort(_columns_of_x(adata), kind="stable")]


def chosen_layer(adata: AnnData, layer: str | None, use_raw: bool | None) -> Layer:
    if use_raw is None or not check_flag("use_raw", use_raw):
        return layer
    if layer is not None:
        raise TypeError("`use_raw=True` and a layer each name the matrix to read: give only one.")
    raw_of(adata)
    return RAW


def has_layer(adata: AnnData, layer: Layer) -> bool:
    if layer is RAW:
        return (view_parts(adata)[0] if is_backed_view(adata) else adata).raw is not None
    return layer is None or layer in layer_names(adata)


def raw_of(adata: AnnData) -> Any:
    if not has_layer(adata, RAW):
        raise ValueError("The counts are to be read from `.raw`, but it is None. Pass `use_raw=False`, or a `layer`.")
    return (view_parts(adata)[0] if is_backed_view(adata) else adata).raw


def layer_names(adata: AnnData) -> list[str]:
    return [name for name in adata.layers if name is not None]


def _columns_of_x(adata: AnnData) -> np.ndarray:
    return view_parts(adata)[2] if is_backed_view(adata) else np.arange(adata.n_vars)


def _matrix(adata: AnnData, layer: Layer) -> Any:
    if layer is not RAW and not has_layer(adata, layer):
        raise KeyError(unknown("layer", layer, layer_names(adata)))
    if is_backed_view(adata):
        parent, rows, _ = view_parts(adata)
        whole = _matrix(parent, layer)
        return whole if np.array_equal(rows, np.arange(parent.n_obs)) else RowSubset(whole, rows)
    matrix = read_x(adata) if layer is None else raw_of(adata).X if layer is RAW else adata.layers[layer]
    if matrix is None:
        raise ValueError(f"adata.X is None. Name a layer with `layer=`; there are: {layer_names(adata)}.")
    if np.dtype(matrix.dtype).kind not in "biuf":
        raise TypeError(f"The matrix must hold real numbers; its dtype is {matrix.dtype}.")
    # Each band of rows of a matrix chunked by gene would load all of it.
    by_gene = is_dask(matrix) and matrix.numblocks[0] == 1 < matrix.numblocks[1]
    if by_gene and getattr(matrix._meta, "format", None) == "csc":
        raise ValueError(CSC_ON_DISK)
    return matrix
