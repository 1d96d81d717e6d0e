"""Writing a result to an AnnData object: last, together, and in place of whatever its key held."""

from __future__ import annotations

import copy as copying
import re
import threading
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from scfactor._adata.backed import is_backed_view, twin, view_parts
from scfactor._adata.design import text_array
from scfactor._adata.frames import drop_column, is_mudata
from scfactor._adata.selection import Selection, check_adata
from scfactor._engine.jit import fork_safe
from scfactor._models.rank import RankChoice

FORMAT_VERSION = 2
ALIGNED_SLOTS = ("obs", "obsm", "var", "varm")
_UNSTORABLE = re.compile(r"[/\\]|^(\.|__|$|zarr\.json$)")
# Threads may store into one object, whose tables are not safe for that.
_storing = fork_safe(threading.RLock())
Writes = dict[str, dict[str, Any]]


@dataclass(frozen=True)
class Output:
    """A result, ready to store. Arrays by gene have one row for each gene of the selection."""

    method: str
    """Also the default key."""
    scores: np.ndarray
    loadings: np.ndarray | None
    params: Mapping[str, Any]
    info: Mapping[str, Any]
    """The rest of `uns[key]`."""
    by_cell: Mapping[str, Any] = field(default_factory=dict)
    """Vectors go to `obs["<key>_<name>"]` and matrices to `obsm`."""
    by_gene: Mapping[str, np.ndarray] = field(default_factory=dict)
    """Likewise to `var` and `varm`, with zeros for the genes that were not chosen."""
    fills: Mapping[str, float] = field(default_factory=dict)
    """For an entry of `by_gene`, what those genes get instead of zero."""


def check_key(key_added: str | None) -> None:
    if key_added is None:
        return
    if not isinstance(key_added, str) or not key_added.isprintable() or _UNSTORABLE.search(key_added):
        raise ValueError(
            "key_added must be a non-empty string that h5ad and zarr files can hold: without '/' or '\\', "
            f"and not starting with '.' or '__'; got {key_added!r}."
        )


def store(
    selection: Selection, output: Output, *, key_added: str | None, copy: bool, loadings_key: str | None = None
) -> AnnData | None:
    """Write `obsm["X_<method>"]`, `varm[method]` and `uns[method]`, or all three under `key_added`.

    `loadings_key` is a second place for the loadings.
    """
    check_key(key_added)
    return _store(selection, output, key_added or output.method, key_added or f"X_{output.method}", copy, loadings_key)


def store_projection(
    query: Selection, output: Output, key: str, scores_key: str, *, key_added: str | None, copy: bool
) -> AnnData | None:
    """Write new cells' scores under the reference's keys. A fit that the query holds there gives way."""
    output = replace(output, info={**output.info, "reference_key": key})
    return _store(query, output, key_added or key, key_added or scores_key, copy)


def rank_record(method: str, choice: RankChoice) -> dict[str, Any]:
    table = pd.DataFrame(choice.table)
    chosen = {"rank": choice.rank, "criterion": choice.criterion, "table": table}
    return {"format_version": FORMAT_VERSION, "method": method, **chosen, **choice.info}


def penalty_record(factor: float, table: Mapping[str, Any]) -> pd.DataFrame:
    """The multiples of the default penalty that were tried, with the one that was `chosen`."""
    return pd.DataFrame(table).assign(chosen=table["factor"] == factor)


def _store(
    selection: Selection, output: Output, key: str, scores_key: str, copy: bool, loadings_key: str | None = None
) -> AnnData | None:
    adata = selection.adata
    writes: Writes = {slot: {} for slot in ALIGNED_SLOTS}
    writes["obsm"][scores_key] = output.scores
    for name, values in output.by_cell.items():
        writes["obs" if values.ndim == 1 else "obsm"][f"{key}_{name}"] = values
    by_gene = {f"{key}_{name}": values for name, values in output.by_gene.items()}
    if output.loadings is not None:
        by_gene |= {
            key: output.loadings,
            loadings_key or key: output.loadings,
            f"{key}_mask": np.ones(len(selection.genes), bool),
        }
    for name, values in by_gene.items():
        fill = output.fills.get(name.removeprefix(f"{key}_"), 0)
        writes["var" if values.ndim == 1 else "varm"][name] = spread(values, selection.genes, adata.n_vars, fill)
    record = {
        "format_version": FORMAT_VERSION,
        "method": output.method,
        "params": selection.params | dict(output.params),
        **output.info,
        "scores_key": scores_key,
        "n_genes": len(selection.genes),
        "written": {slot: list(names) for slot, names in writes.items() if names},
    }
    return commit(adata, writes | {"uns": {key: record}}, copy=copy)


def add_to_fit(adata: AnnData, key: str, record: Mapping[str, Any], writes: Writes, *, copy: bool) -> AnnData | None:
    """More fields for the fit under `key`, which go when it does. `writes["uns"]` is added to its `record`."""
    written = {slot: list(map(str, names)) for slot, names in record["written"].items()}
    for slot in writes.keys() - {"uns"}:
        written[slot] = list(dict.fromkeys([*written.get(slot, []), *writes[slot]]))
    whole = {**record, **writes["uns"], "written": written}
    return commit(adata, writes | {"uns": {key: whole}}, copy=copy, amends=key)


def commit(adata: AnnData, writes: Writes, *, copy: bool = False, amends: str | None = None) -> AnnData | None:
    """Set `adata.<slot>[name]` for every entry, or for none. It returns the copy, if one is asked for."""
    writes = writes | {"uns": storable(writes.get("uns", {}))}
    with _storing:
        target = _commit(adata, writes, copy, amends)
    return target if copy else None


def _commit(adata: AnnData, writes: Writes, copy: bool, amends: str | None) -> AnnData:
    if is_mudata(adata):
        if adata.is_view and not copy:
            raise ValueError("A view of a MuData object cannot hold results. Make it whole with `.copy()` first.")
        target = adata.copy() if copy else adata
        _apply(target, writes, amends)
    elif is_backed_view(adata):
        # Such a view cannot own anything, so it is pointed at a twin of its parent that holds the results.
        parent, cells, genes = view_parts(adata)
        holder = twin(parent, own_handle=copy)
        places = {"obs": (cells, parent.n_obs), "var": (genes, parent.n_vars)}
        for slot in writes.keys() & set(ALIGNED_SLOTS):
            writes[slot] = {name: spread(values, *places[slot[:3]]) for name, values in writes[slot].items()}
        _apply(holder, writes, amends)
        target = copying.copy(adata) if copy else adata
        target._init_as_view(holder, adata._oidx, adata._vidx)
    elif copy or adata.is_view:
        target = twin(adata, own_handle=True) if adata.isbacked else adata.copy()
        _apply(target, writes, amends)
        if not copy:
            adata._init_as_actual(target)
    else:
        target = adata
        _apply(target, writes, amends)
    return target


def storable(value: Any) -> Any:
    """`value` in the types that h5ad and zarr both give back. Entries that are `None` are left out."""
    if isinstance(value, Mapping):
        return {name: storable(item) for name, item in value.items() if item is not None}
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, list | tuple | range | np.ndarray | pd.Index):
        array = np.asarray(value)
        if array.size == 0 and array.dtype.kind in "OUT":
            return np.empty(0)
        return text_array(array) if array.dtype.kind in "OUT" else array
    return value


def spread(values: Any, positions: np.ndarray, length: int, fill: float = 0) -> Any:
    if isinstance(values, pd.Categorical):
        return pd.Categorical.from_codes(spread(values.codes + 1, positions, length) - 1, values.categories)
    if isinstance(values, pd.DataFrame):
        return pd.DataFrame(spread(values.to_numpy(), positions, length), columns=values.columns)
    whole = np.full((length, *values.shape[1:]), fill, values.dtype)
    whole[positions] = values
    return whole


def stored_keys(adata: AnnData) -> list[str]:
    """Those of fits and projections."""
    if not is_mudata(adata):
        check_adata(adata)
    return [key for key, value in list(adata.uns.items()) if isinstance(value, Mapping) and "scores_key" in value]


def _replaced(adata: AnnData, writes: Writes, amends: str | None) -> list[tuple[str, str]]:
    """The fields of the fit that gives way to a new one under its key. Any other fit must stay whole."""
    stale = []
    for key in stored_keys(adata):
        if key == amends:
            continue
        record = adata.uns[key]
        # Joining objects can leave a record without the list of its fields.
        written = {"obsm": [record["scores_key"]], **record.get("written", {})}
        fields = [("uns", key), *((slot, str(name)) for slot, names in written.items() for name in names)]
        if "scores_key" in writes["uns"].get(key, ()):
            stale += fields
        elif str(record["scores_key"]) in {key, f"X_{key}"}:  # else it is a record that the user has copied
            for slot, name in fields:
                if name in writes.get(slot, ()):
                    raise ValueError(f"{slot}[{name!r}] belongs to the fit {key!r}. Choose another `key_added`.")
    return stale


def _apply(adata: AnnData, writes: Writes, amends: str | None) -> None:
    changes: dict[tuple[str, str], Any] = dict.fromkeys(_replaced(adata, writes, amends))
    changes |= {(slot, name): value for slot, entries in writes.items() for name, value in entries.items()}
    before = {(slot, name): _get(adata, slot, name) for slot, name in changes}
    try:
        for (slot, name), value in changes.items():
            _set(adata, slot, name, value)
    except BaseException:
        for (slot, name), value in before.items():
            _set(adata, slot, name, value)
        raise


def _get(adata: AnnData, slot: str, name: str) -> Any:
    holder = getattr(adata, slot)
    return holder[name] if name in (holder.columns if slot in {"obs", "var"} else holder) else None


def _set(adata: AnnData, slot: str, name: str, value: Any) -> None:
    holder = getattr(adata, slot)
    if value is not None:
        if isinstance(value, pd.DataFrame) and slot in {"obsm", "varm"}:
            value = value.set_axis(adata.obs_names if slot == "obsm" else adata.var_names)
        holder[name] = value
    elif _get(adata, slot, name) is None:
        return
    elif slot in {"obs", "var"}:
        drop_column(holder, name)
    else:
        del holder[name]
