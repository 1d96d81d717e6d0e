"""The one writer: a result goes into an object last, together, and in place of whatever its key held."""

from __future__ import annotations

import copy as copying
import re
import threading
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from scfactor._adata.backed import is_backed_view, twin, view_parts
from scfactor._adata.frames import check_adata, is_mudata, spread, text_array
from scfactor._adata.model import Model
from scfactor._engine.jit import fork_safe
from scfactor._models.rank import RankChoice

FORMAT_VERSION = 3
ALIGNED_SLOTS = ("obs", "obsm", "var", "varm")
_UNSTORABLE = re.compile(r"[/\\]|^(\.|__|$|zarr\.json$)")
# Threads may store into one object, whose tables are not safe for that.
_storing = fork_safe(threading.RLock())
Writes = dict[str, dict[str, Any]]


def check_key(key_added: str | None) -> None:
    if key_added is None:
        return
    if not isinstance(key_added, str) or not key_added.isprintable() or _UNSTORABLE.search(key_added):
        raise ValueError(
            "key_added must be a non-empty string that h5ad and zarr files can hold: without '/' or '\\', "
            f"and not starting with '.' or '__'; got {key_added!r}."
        )


def check_target(data: Any, copy: bool) -> None:
    """Refuse at once an object that could not take the result."""
    if is_mudata(data) and data.is_view and not copy:
        raise ValueError("A view of a MuData object cannot hold results. Make it whole with `.copy()` first.")
    is_backed_mudata = is_mudata(data) and data.isbacked
    if copy and (is_backed_mudata or (getattr(data, "isbacked", False) and data.filename.suffix == ".h5mu")):
        raise ValueError("copy=True cannot copy what is backed by an h5mu file. Leave it out: the file is not changed.")


def writes_of(model: Model, loadings_key: str | None = None) -> Writes:
    """Where each of its values goes. `loadings_key` is a second place for the loadings."""
    writes: Writes = {slot: {} for slot in ALIGNED_SLOTS}
    record = {"format_version": FORMAT_VERSION}
    for field, value in model.stored_values():
        if field.axis == "uns":
            record[field.name] = value
        elif field is Model.loadings:
            writes["varm"] |= dict.fromkeys([model.key, loadings_key or model.key], value)
        else:
            name = model.scores_key if field is Model.scores else f"{model.key}_{field.name}"
            writes[field.axis + "m" * (value.ndim > 1)][name] = value
    written = {slot: list(names) for slot, names in writes.items() if names}
    return writes | {"uns": {model.key: {**record, "written": written}}}


def rank_record(method: str, choice: RankChoice) -> dict[str, Any]:
    table = pd.DataFrame(choice.table)
    chosen = {"rank": choice.rank, "criterion": choice.criterion, "table": table}
    return {"format_version": FORMAT_VERSION, "method": method, **chosen, **choice.info}


def penalty_record(factor: float, table: Mapping[str, Any]) -> pd.DataFrame:
    """The multiples of the default penalty that were tried, with the one that was `chosen`."""
    return pd.DataFrame(table).assign(chosen=table["factor"] == factor)


def amend(adata: AnnData, key: str, addition: Model, *, copy: bool) -> AnnData | None:
    """Add fields to the fit under `key`. They go when it does."""
    writes = writes_of(addition.with_values(key=key))
    record, added = in_memory(adata.uns[key]), writes["uns"][key]
    written = {slot: list(map(str, names)) for slot, names in record["written"].items()}
    for slot, names in added["written"].items():
        written[slot] = list(dict.fromkeys([*written.get(slot, []), *names]))
    whole = record | added | {"format_version": record["format_version"], "written": written}
    return commit(adata, writes | {"uns": {key: whole}}, copy=copy, amends=key)


def commit(adata: AnnData, writes: Writes, *, copy: bool = False, amends: str | None = None) -> AnnData | None:
    """Set `adata.<slot>[name]` for every entry, or for none. It returns the copy, if one is asked for."""
    check_target(adata, copy)
    writes = writes | {"uns": storable(writes.get("uns", {}))}
    with _storing:
        target = _commit(adata, writes, copy, amends)
    return target if copy else None


def _commit(adata: AnnData, writes: Writes, copy: bool, amends: str | None) -> AnnData:
    if is_mudata(adata):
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


def in_memory(value: Any) -> Any:
    """An entry of `uns` as plain values, also where `read_lazy` left them on disk."""
    if isinstance(value, Mapping):
        return {name: in_memory(item) for name, item in value.items()}
    if hasattr(value, "to_memory"):
        return value.to_memory()
    if hasattr(value, "shape") and not isinstance(value, pd.DataFrame):
        value = np.asarray(value)
        return value.item() if value.ndim == 0 else value
    return value


def stored_keys(adata: AnnData) -> list[str]:
    """Those of fits and projections."""
    check_adata(adata, or_mudata=True)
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
        del (holder if isinstance(holder, pd.DataFrame) else holder.ds)[name]
    else:
        del holder[name]
