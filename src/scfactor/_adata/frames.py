"""The cells and genes of an object: their columns, in memory, lazy or in a modality, and how users name them."""

import sys
from collections.abc import Sequence, Set
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from scfactor._engine.file_checks import reporting_damage
from scfactor._messages import listing, unknown, warn

Index = str | int | slice | Sequence[str] | Sequence[int] | np.ndarray | None
Keys = str | Sequence[str] | None


def is_mudata(data: Any) -> bool:
    module = sys.modules.get("mudata")
    return module is not None and isinstance(data, module.MuData)


def check_adata(adata: Any, *, or_mudata: bool = False) -> None:
    if is_mudata(adata):
        if not or_mudata:
            raise TypeError(
                "Of the fits, only `tl.gmf` takes a MuData object. Pass one modality, such as `mdata['rna']`."
            )
    elif not isinstance(adata, AnnData):
        raise TypeError(f"Expected an AnnData object; got {type(adata).__name__}. Wrap it: `anndata.AnnData(X)`.")


def as_names(keys: Keys) -> list[str]:
    if keys is None:
        return []
    return list(dict.fromkeys(keys)) if pd.api.types.is_list_like(keys) else [keys]  # type: ignore[list-item]


def text_array(values: Any) -> np.ndarray:
    """Strings in the form that h5ad and zarr both give back."""
    return np.array([str(value) for value in values], dtype=object)


def categories(codes: np.ndarray, names: Any) -> pd.Categorical:
    """In the form that every supported anndata writes."""
    return pd.Categorical.from_codes(codes, pd.Index(text_array(names), dtype=object))


def has_column(adata: AnnData, axis: str, name: str) -> bool:
    return _own_name(adata, axis, name) in getattr(adata, axis).columns or bool(_modality_columns(adata, axis, name))


def _own_name(data: Any, axis: str, name: Any) -> Any:
    """A joint fit's `"rna:sample"` is `"sample"` in an object of one modality."""
    columns = getattr(data, axis).columns
    if is_mudata(data) or not isinstance(name, str) or name in columns or name.partition(":")[2] not in columns:
        return name
    return name.partition(":")[2]


def _modality_columns(data: Any, axis: str, name: Any) -> dict[str, pd.Series]:
    """Of a MuData object: `modality:name` as that modality has it now, or a `name` that only modalities have."""
    if not is_mudata(data) or not isinstance(name, str):
        return {}
    frames = {key: getattr(modality, axis) for key, modality in data.mod.items()}
    for key, frame in frames.items():
        if name.startswith(f"{key}:") and name.removeprefix(f"{key}:") in frame.columns:
            return {key: frame[name.removeprefix(f"{key}:")]}
    if name in getattr(data, axis).columns:
        return {}
    return {key: frame[name] for key, frame in frames.items() if name in frame.columns}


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
    frame, name = getattr(adata, axis), _own_name(adata, axis, name)
    if parts := _modality_columns(adata, axis, name):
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


def var_table(data: Any) -> pd.DataFrame:
    """All columns of `var` in memory, with those that only the modalities of a MuData object have."""
    if not is_mudata(data):
        with reporting_damage():  # a lazy table is read from its file
            table = data.var if isinstance(data.var, pd.DataFrame) else data.var.to_memory()
        return table.set_axis(pd.Index(data.var_names))
    names = dict.fromkeys(name for each in (*data.mod.values(), data) for name in each.var.columns)
    columns = {name: column(data, "var", name) for name in names if isinstance(name, str)}
    return pd.DataFrame({name: values.array for name, values in columns.items()}, data.var_names)


def gene_names(adata: AnnData, gene_symbols: str | None) -> np.ndarray:
    return text_array(adata.var_names if gene_symbols is None else column(adata, "var", gene_symbols))


def layout(adata: AnnData, basis: str) -> tuple[str, np.ndarray]:
    """The entry of `obsm` of that name, with or without its `X_`: its key, and its values in memory."""
    name = next((name for name in (basis, f"X_{basis}") if name in adata.obsm), None)
    if name is None:
        advice = " Run `sc.pp.neighbors` and `sc.tl.umap` first, or choose another `basis`." * (basis == "umap")
        raise KeyError(unknown("basis", basis, adata.obsm) + advice)
    places = as_array(adata.obsm[name])
    if places.ndim != 2 or places.shape[1] < 2:
        raise ValueError(f"A basis needs two columns, but obsm[{name!r}] has the shape {places.shape}.")
    return name, places


def as_array(values: Any) -> np.ndarray:
    return np.asarray(values.to_memory() if hasattr(values, "to_memory") else values)


def aligned(values: Any, *tables: tuple[pd.Index, np.ndarray]) -> pd.Series | None:
    """One value for each wanted row, or `None` if they fit no table.

    Each table that `values` may follow is given as its names and the wanted positions in it. A Series goes by its
    names where it has all that are wanted, and anything else by position in the first table of its length.
    """
    if not pd.api.types.is_list_like(values) or np.ndim(values) != 1:
        return None
    values, (names, wanted) = pd.Series(values), tables[0]
    if values.index.is_unique and not isinstance(values.index, pd.RangeIndex) and names[wanted].is_unique:
        order = values.index.get_indexer(names[wanted])
        if (order >= 0).all():
            return values.iloc[order]
    return next((values.iloc[wanted] for names, wanted in tables if len(values) == len(names)), None)


def flags(adata: Any, axis: str, mask: Any, *tables: tuple[pd.Index, np.ndarray]) -> np.ndarray:
    """`mask_obs` or `mask_var` as booleans, for the wanted rows of `tables`, or for all rows."""
    names = getattr(adata, f"{axis}_names")
    tables = tables or ((names, np.arange(len(names))),)
    if (name := mask_column(adata, axis, mask)) is not None:
        return _column_flags(column(adata, axis, name), axis)[tables[0][1]]
    values = aligned(mask, *tables)
    if values is None or pd.api.types.infer_dtype(values) not in {"boolean", "empty"}:
        each = "cell" if axis == "obs" else "gene"
        raise ValueError(
            f"mask_{axis} must name a boolean column of {axis}, or be {len(names)} booleans, one per {each}."
        )
    if values.hasnans:
        raise ValueError(f"mask_{axis} has {values.isna().sum()} missing values. Fill them with True or False.")
    return values.to_numpy(bool)


def mask_column(adata: Any, axis: str, mask: Any) -> str | None:
    """The column that a mask names: plainly, as "var.name", or by an accessor."""
    if type(mask).__name__ == "AdRef" and type(mask.acc).__name__ == "MetaAcc" and mask.acc.dim == axis:
        mask = mask.idx
    if not isinstance(mask, str):
        return None
    return mask if has_column(adata, axis, mask) else mask.removeprefix(f"{axis}.")


def _column_flags(values: pd.Series, axis: str) -> np.ndarray:
    """Genes may be marked in the forms that R, CSV files and outer joins leave."""
    if values.dtype == bool:
        return values.to_numpy()
    known = values.notna().to_numpy()
    texts = values.astype(object)[known].map(lambda value: str(value).lower().removesuffix(".0"))
    if not texts.isin(["true", "false", "1", "0"][: 4 if axis == "var" else 2]).all():
        holds = f"{axis}[{values.name!r}] holds {listing(texts.unique(), 4)}"
        raise ValueError(f"mask_{axis} must name a boolean column of {axis}, but {holds}.")
    if not known.all():
        rows = f"{np.sum(~known):,} {'cells' if axis == 'obs' else 'genes'}"
        warn(f"{axis}[{values.name!r}] has no value for {rows}, as after a join. They are left out.")
    marked = np.zeros(len(values), bool)
    marked[known] = texts.isin(["true", "1"]).to_numpy()
    return marked


def positions(names: pd.Index, wanted: Index, what: str) -> np.ndarray:
    """From names, positions, a slice or a boolean mask. A repeated name gives all its positions."""
    everything = np.arange(len(names))
    if wanted is None or isinstance(wanted, slice):
        return everything[wanted or slice(None)]
    values = np.atleast_1d(np.asarray(sorted(wanted) if isinstance(wanted, Set) else wanted))
    if values.dtype.kind == "b":
        if (marked := aligned(wanted if np.ndim(wanted) else values, (names, everything))) is None:
            raise ValueError(f"A mask of {what}s needs {len(names)} values; got {len(values)}.")
        return everything[marked.to_numpy(bool)]
    if values.dtype.kind in "iu":
        if len(values) and not -len(names) <= values.min() <= values.max() < len(names):
            raise IndexError(
                f"There are {len(names)} {what}s, but positions run from {values.min()} to {values.max()}."
            )
        return everything[values]
    found, absent = names.get_indexer_non_unique(pd.Index(values, dtype=object))
    if len(absent):
        raise KeyError(unknown(what, str(values[absent[0]]), names[:100_000]))
    return found


def spread(values: Any, positions: np.ndarray, length: int, fill: float = 0) -> Any:
    """`values` at their `positions` among `length` rows."""
    if isinstance(values, pd.Categorical):
        return pd.Categorical.from_codes(spread(values.codes + 1, positions, length) - 1, values.categories)
    if isinstance(values, pd.DataFrame):
        return pd.DataFrame(spread(values.to_numpy(), positions, length), columns=values.columns)
    whole = np.full((length, *values.shape[1:]), fill, values.dtype)
    whole[positions] = values
    return whole
