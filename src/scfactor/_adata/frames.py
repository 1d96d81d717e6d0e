"""Columns of `obs` and `var`, whether they are DataFrames or lazy."""

import sys
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from scfactor._messages import unknown


def is_mudata(data: Any) -> bool:
    module = sys.modules.get("mudata")
    return module is not None and isinstance(data, module.MuData)


def has_column(adata: AnnData, axis: str, name: str) -> bool:
    return name in getattr(adata, axis).columns or bool(_modality_columns(adata, axis, name))


def _modality_columns(data: Any, axis: str, name: Any) -> dict[str, pd.Series]:
    """Of a MuData object: `name` in every modality that has it, or in one if it is written `modality:name`."""
    if not is_mudata(data) or not isinstance(name, str):
        return {}
    found = {key: (getattr(mod, axis), name.removeprefix(f"{key}:")) for key, mod in data.mod.items()}
    return {key: frame[own] for key, (frame, own) in found.items() if own in frame.columns}


def own_positions(data: Any, axis: str, modality: str) -> np.ndarray:
    """For each cell or gene of a MuData object, its position in one modality, or -1."""
    names, own = (getattr(each, f"{axis}_names") for each in (data, data.mod[modality]))
    found = np.ravel(getattr(data, f"{axis}map").get(modality, np.zeros(len(names)))).astype(np.int64) - 1
    has = found >= 0
    if has.sum() != len(own) or found.max(initial=-1) >= len(own) or not np.array_equal(own[found[has]], names[has]):
        raise ValueError(f"The modality {modality!r} has changed since the MuData was made. Run `mdata.update()`.")
    return found


def column(adata: AnnData, axis: str, name: str) -> pd.Series:
    """`adata.obs[name]` or `adata.var[name]`, in memory. A MuData object's modalities are asked too."""
    frame = getattr(adata, axis)
    if (parts := _modality_columns(adata, axis, name)) and name not in frame.columns:
        placed = [pd.Series(own.array).reindex(own_positions(adata, axis, key)) for key, own in parts.items()]
        values = placed[0].reset_index(drop=True)
        for other in placed[1:] if values.hasnans else []:
            values = values.astype(object).where(values.notna(), other.to_numpy(object))
        return values.set_axis(frame.index).rename(name)
    if not isinstance(name, str) or name not in frame.columns:
        raise KeyError(unknown(f"column of {axis}", name, frame.columns))
    if isinstance(frame, pd.DataFrame):
        return frame[name]
    return frame[[name]].to_memory()[name]


def layout(adata: AnnData, basis: str) -> tuple[str, np.ndarray]:
    """The entry of `obsm` of that name, with or without its `X_`: its key, and its values in memory."""
    name = next((name for name in (basis, f"X_{basis}") if name in adata.obsm), None)
    if name is None:
        advice = " Run `sc.pp.neighbors` and `sc.tl.umap` first, or choose another `basis`." * (basis == "umap")
        raise KeyError(unknown("basis", basis, adata.obsm) + advice)
    stored = adata.obsm[name]
    places = np.asarray(stored.to_memory() if hasattr(stored, "to_memory") else stored)
    if places.ndim != 2 or places.shape[1] < 2:
        raise ValueError(f"A basis needs two columns, but obsm[{name!r}] has the shape {places.shape}.")
    return name, places


def in_order(values: Any, names: pd.Index) -> Any:
    """A Series that is indexed by the same names, in their order. Anything else goes by position."""
    if isinstance(values, pd.Series) and values.index.is_unique and names.is_unique and len(values) == len(names):
        order = values.index.get_indexer(names)
        return values.iloc[order] if (order >= 0).all() else values
    return values


def pair_names(have: Iterable[str], want: Iterable[str]) -> np.ndarray:
    """For each wanted name its position in `have`, or -1. Repeats are paired in order."""
    places: dict[str, list[int]] = {}
    for position, name in enumerate(have):
        places.setdefault(name, []).append(position)
    return np.array([places[name].pop(0) if places.get(name) else -1 for name in want], np.int64)


def drop_column(frame: Any, name: str) -> None:
    del (frame if isinstance(frame, pd.DataFrame) else frame.ds)[name]
