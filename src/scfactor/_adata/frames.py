"""Columns of `obs` and `var`, whether they are DataFrames or lazy."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from scfactor._messages import unknown


def column(adata: AnnData, axis: str, name: str) -> pd.Series:
    """`adata.obs[name]` or `adata.var[name]`, in memory."""
    frame = getattr(adata, axis)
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
