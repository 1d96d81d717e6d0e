"""The one reader: from an object that may have been subset, reordered or read from disk, to a model of today."""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Mapping
from copy import deepcopy
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from anndata import AnnData

from scfactor._adata.data import modalities_of
from scfactor._adata.features import Features
from scfactor._adata.frames import as_array, categories, column, has_column, is_mudata, var_table
from scfactor._adata.gmf.model import Gmf
from scfactor._adata.model import AFTER_JOINING, Field, Model
from scfactor._adata.nmf.model import Nmf, Programs
from scfactor._adata.spca.model import SparseComponents
from scfactor._adata.store import FORMAT_VERSION, in_memory, stored_keys
from scfactor._messages import listing, unknown, warn

M = TypeVar("M", bound=Model)
MODELS: dict[str, type[Model]] = {
    "gmf": Gmf,
    "sparse_pca": SparseComponents,
    "ebcd": SparseComponents,
    "nmf": Nmf,
    "programs": Programs,
}


def load_fit(adata: AnnData, key: str | None) -> Model:
    return load(adata, key, Model)


def load(adata: AnnData, key: str | None, *kinds: type[M]) -> M:
    """The model under `key` (or its `obsm` name), or else "gmf" or the only one. It must be of one of the `kinds`."""
    # Without a key the first kind goes before the others.
    keys, methods = stored_keys(adata), [name for name, model in MODELS.items() if issubclass(model, kinds)]
    if not keys:
        raise KeyError(
            f"This object holds no fit{f' {key!r}' if key else ''}. Run one first, such as `sf.tl.gmf(adata)`."
        )
    if key is None:
        of_kinds = (
            [name for name in keys if issubclass(MODELS.get(str(adata.uns[name].get("method")), Model), kind)]
            for kind in kinds
        )
        keys = next(filter(None, of_kinds), keys)
        keys = ["gmf"] if "gmf" in keys else keys
        if len(keys) > 1:
            raise KeyError(f"This object holds several fits: {listing(keys)}. Choose one with `key=`.")
        key = keys[0]
    key = next((name for name in keys if key not in keys and str(adata.uns[name]["scores_key"]) == key), key)
    key = "nmf" if key == "nmf_regularized" and key not in keys else key
    if key not in keys:
        raise KeyError(unknown("fit", key, keys))
    record = _Record(key, in_memory(adata.uns[key]))
    _check_format(f"The fit {key!r}", record)
    if record["method"] not in methods:
        raise ValueError(f"This needs a fit by {listing(methods)}, but {key!r} is by {record['method']!r}.")
    model = _Stored(adata, key, record).model()
    for version in range(int(record["format_version"]), FORMAT_VERSION):
        model = _UPGRADES[version](model)
    return model  # type: ignore[return-value]


def load_reference(adata: AnnData, key: str | None) -> Model:
    """A fit that new cells can be projected on."""
    fit = load_fit(adata, key)
    if isinstance(fit, Programs):
        raise ValueError(f"{fit.key!r} holds usages of given programs. Use `tl.map_programs` on the new cells.")
    if fit.is_projection:
        raise ValueError(f"{fit.key!r} is itself a projection. Pass the object that was fitted as the reference.")
    return fit


def projection_on(query: AnnData, fit: Model) -> Model | None:
    """The query's projection on this very fit, if it has one."""
    keys = [key for key in stored_keys(query) if str(in_memory(query.uns[key].get("reference_id"))) == fit.fit_id]
    return load_fit(query, fit.key if fit.key in keys else keys[-1]) if keys else None


def holds_own_fit(adata: AnnData, key: str) -> bool:
    return key in stored_keys(adata) and "reference_key" not in adata.uns[key]


def features_of(data: Any, modality_key: str | None) -> Features:
    return Features.of(var_table(data), modality_key=modality_key)


def fit_alone(adata: AnnData, fit: Model) -> AnnData:
    """A new object with all cells and the fitted features, which holds that fit and the columns of `var`."""
    stored, genes = _Stored(adata, fit.key, _Record(fit.key, in_memory(adata.uns[fit.key]))), fit.genes
    obs = {name: column(adata, "obs", name).array for name in stored.written("obs")}
    table = fit.features.table.iloc[genes]
    table = table[[name for name in table.columns if isinstance(name, str)]].infer_objects().copy()
    # A column that only some modalities have has gaps, which h5ad cannot hold among objects.
    for name, values in table.items():
        if values.dtype == object and values.hasnans:
            is_flag = pd.api.types.infer_dtype(values) == "boolean"
            table[name] = values.astype("boolean").array if is_flag else categories(*pd.factorize(values))
    return AnnData(
        obs=pd.DataFrame(obs, index=pd.Index(adata.obs_names), copy=True),
        var=table,
        obsm={name: np.array(stored.matrix("obsm", name)) for name in stored.written("obsm")},
        varm={name: stored.matrix("varm", name)[genes] for name in stored.written("varm")},
        uns={fit.key: deepcopy(in_memory(adata.uns[fit.key]))},
    )


def load_rank_choice(adata: AnnData, key: str | None) -> Mapping[str, Any]:
    """What `tl.select_rank`, or a fit that chose its rank, has recorded."""
    entries = {name: item.get("rank_selection", item) for name, item in adata.uns.items() if isinstance(item, Mapping)}
    records = {
        name: item
        for name, item in entries.items()
        if isinstance(item, Mapping) and {"format_version", "criterion", "table"} <= item.keys()
    }
    if not records:
        raise KeyError("This object holds no choice of rank. Run `sf.tl.select_rank(adata)` first.")
    if key is None:
        candidates = ["gmf_rank", "gmf", *(records if len(records) == 1 else [])]
    else:
        candidates = [key, f"{key}_rank".replace("nmf_regularized", "nmf")]
    for name in candidates:
        if name in records:
            _check_format("This choice of rank", record := in_memory(records[name]))
            return record
    if key is None:
        raise KeyError(f"This object holds several choices of rank: {listing(records)}. Choose one with `key=`.")
    raise KeyError(unknown("choice of rank", key, records))


def load_comparison(adata: AnnData, key: str | None) -> tuple[Mapping[str, Any], np.ndarray | None]:
    """What `tl.compare` has recorded, with the components under today's names, and each cell's unit."""
    key = "comparison" if key is None else key
    fits = stored_keys(adata)
    keys = [name for name, item in adata.uns.items() if isinstance(item, Mapping) and "untested_groups" in item]
    if key not in keys:
        raise KeyError(unknown("comparison", key, keys) + " `sf.tl.compare` makes one." * (not keys))
    _check_format("This comparison", record := in_memory(adata.uns[key]))
    table, tested = record["table"].reset_index(drop=True), record.get("components")
    if tested and tested["key"] in fits and (fit := load_fit(adata, tested["key"])).origin_id == tested["fit_id"]:
        names, now = table["name"].astype(object), dict(zip(tested["names"], fit.component_names, strict=True))
        table["name"] = categories(*pd.factorize(names.mask(table["kind"] == "component", names.map(now))))
        tested["names"] = fit.component_names
    elif tested and tested["key"] in fits:
        warn(f"{tested['key']!r} was fitted again since, so these are not its components. Run `tl.compare` again.")
    units = column(adata, "obs", f"{key}_unit") if has_column(adata, "obs", f"{key}_unit") else None
    return record | {"table": table}, None if units is None else units.fillna(-1).to_numpy(np.int32)


def _check_format(what: str, record: Mapping[str, Any]) -> None:
    if int(record["format_version"]) > FORMAT_VERSION:
        raise ValueError(f"{what} has format version {record['format_version']}. Upgrade scfactor to read it.")


def _from_format_1(model: Model) -> Model:
    """NMF had one loss, and recorded no sizes."""
    if not model.has_usages:
        return model

    def sizes() -> np.ndarray:
        if isinstance(model, Programs):
            return np.ones(len(model.component_names))
        if model.is_projection:
            raise KeyError(
                f"The projection {model.key!r} is too old to hold the sizes of its programs. Project it again."
            )
        return model.loadings.T @ model.scales  # type: ignore[attr-defined]

    return model.with_values(sizes=partial(sizes), params={"loss": "frobenius", **model.params})


def _from_format_2(model: Model) -> Model:
    """A fit was known by its loadings, and modalities had no offsets."""

    def fit_id() -> str:
        return hashlib.sha256(np.sort(model.loadings[model.genes], axis=None).astype("f4").tobytes()).hexdigest()[:16]

    values: dict[str, Any] = {"fit_id": partial(fit_id)}
    if isinstance(model, Gmf) and model.modality_table is not None:
        values["modality_table"] = {**model.modality_table, "offset": [""] * len(model.modality_table["names"])}
    return model.with_values(**values)


_UPGRADES: dict[int, Callable[[Model], Model]] = {1: _from_format_1, 2: _from_format_2}


class _Record(dict[str, Any]):
    """A part of `uns[key]`, which says what happened if an entry is gone."""

    def __init__(self, key: str, entries: Mapping[str, Any]) -> None:
        super().__init__(
            {name: _Record(key, item) if isinstance(item, Mapping) else item for name, item in entries.items()}
        )
        self._key = key

    def __missing__(self, name: str) -> Any:
        raise KeyError(
            f"The fit {self._key!r} is incomplete: {name!r} is gone from uns[{self._key!r}]. {AFTER_JOINING}"
        )


@dataclass(frozen=True)
class _Stored:
    adata: AnnData
    key: str
    record: _Record

    def model(self) -> Model:
        kind = MODELS[self.record["method"]]
        values = {name: partial(self._read, field) for name, field in kind.fields().items() if field.axis}
        modality_key = self.record.get("params", {}).get("modality_key")
        features = partial(features_of, self.adata, modality_key)
        return kind(key=self.key, features=features, feature_modality=partial(self._modalities, modality_key), **values)

    def written(self, slot: str) -> list[str]:
        return [str(name) for name in self.record["written"].get(slot, [])]

    def matrix(self, slot: str, name: str) -> np.ndarray:
        if name not in getattr(self.adata, slot):
            raise self._incomplete(slot, name)
        values = as_array(getattr(self.adata, slot)[name])
        return np.nan_to_num(values) if slot == "varm" and np.isnan(values[:, :1]).any() else values

    def _read(self, field: Field) -> Any:
        name = self.key if field is Model.loadings else f"{self.key}_{field.name}"
        if field.axis == "uns":
            return self.record.get(field.name)
        if field is Model.scores:
            return self.matrix("obsm", str(self.record["scores_key"]))
        if name in self.written(field.axis):
            return self._vector(field, name)
        if name not in self.written(f"{field.axis}m"):
            return None
        values = self.matrix(f"{field.axis}m", name)
        # Format 1, and an outer join, leave 0 for the genes that were not fitted.
        return np.where(self._read(Model.mask)[:, None], values, field.fill) if field.fill else values

    def _vector(self, field: Field, name: str) -> np.ndarray:
        if name not in getattr(self.adata, field.axis).columns:
            raise self._incomplete(field.axis, name)
        values = column(self.adata, field.axis, name)
        if not values.hasnans:
            return values.to_numpy()
        if field.axis == "obs":
            raise KeyError(
                f"The fit {self.key!r} has no obs[{name!r}] for {values.isna().sum():,} cells. {AFTER_JOINING}"
            )
        # An outer join has added genes, which are like those that were not chosen.
        if field is Model.mask:
            return values.astype(str).isin(["True", "1.0"]).to_numpy()
        return np.nan_to_num(values.to_numpy(float, na_value=np.nan), nan=field.fill)

    def _modalities(self, modality_key: str | None) -> np.ndarray:
        if "modalities" not in self.record:
            return np.zeros(self.adata.n_vars, int)
        names = list(self.record["modalities"]["names"])
        codes = np.where(self._read(Model.mask), self._read(Gmf.fitted_modality), -1).astype(int)
        is_divided = is_mudata(self.adata) or has_column(self.adata, "var", modality_key or "")
        for modality in modalities_of(self.adata, modality_key) if is_divided else []:
            if modality.name in names:
                codes[modality.places[codes[modality.places] < 0]] = names.index(modality.name)
        return codes

    def _incomplete(self, slot: str, name: str) -> KeyError:
        return KeyError(f"The fit {self.key!r} is incomplete: {slot}[{name!r}] is gone. {AFTER_JOINING}")
