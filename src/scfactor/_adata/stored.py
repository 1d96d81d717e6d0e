"""Reading a stored result, from an object that may have been subset, reordered or read from disk."""

from __future__ import annotations

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from scfactor._adata.frames import column
from scfactor._adata.store import FORMAT_VERSION, stored_keys
from scfactor._messages import check_option, listing, unknown

_AFTER_JOINING = "That happens when objects are joined. Fit it again, or use the object from before."


class _Record(dict[str, Any]):
    """A part of `uns[key]`, which says what happened if an entry is gone."""

    def __init__(self, key: str, entries: Mapping[str, Any]) -> None:
        super().__init__(
            {name: _Record(key, item) if isinstance(item, Mapping) else item for name, item in entries.items()}
        )
        self._key = key

    def __missing__(self, name: str) -> Any:
        raise KeyError(
            f"The fit {self._key!r} is incomplete: {name!r} is gone from uns[{self._key!r}]. {_AFTER_JOINING}"
        )


@dataclass(frozen=True)
class StoredFit:
    adata: AnnData
    key: str
    info: Mapping[str, Any]
    """`uns[key]`."""

    @property
    def method(self) -> str:
        return str(self.info["method"])

    @property
    def params(self) -> Mapping[str, Any]:
        return self.info["params"]

    @property
    def scores(self) -> np.ndarray:
        return self.matrix("obsm", str(self.info["scores_key"]))

    @property
    def linear_scores(self) -> np.ndarray:
        """The scores that go with the loadings, also where the embedding is something else."""
        return self.by_cell("scores") if self.has("scores") else self.scores

    @property
    def loadings(self) -> np.ndarray:
        """One row for each gene of `adata`."""
        if "reference_key" in self.info:
            raise KeyError(f"{self.key!r} holds only scores. Ask the object with the fit for its loadings.")
        return self.matrix("varm", self.key)

    @property
    def genes(self) -> np.ndarray:
        """Positions in `adata.var` of the fitted genes that are still there."""
        return np.flatnonzero(self.by_gene("mask"))

    @property
    def modalities(self) -> list[str]:
        """Those of a joint fit."""
        return [str(name) for name in self.info["modalities"]["names"]] if "modalities" in self.info else []

    def modality_index(self, modality: str) -> int:
        if not self.modalities:
            raise ValueError(f"The fit {self.key!r} has no modalities. Leave out `modality`.")
        return self.modalities.index(check_option("modality", modality, self.modalities))

    def in_modality(self, modality: str | None) -> np.ndarray:
        """Marks the fitted genes of one modality, or all genes of `adata` for `None`."""
        if modality is None:
            return np.ones(self.adata.n_vars, bool)
        return (self.modality_index(modality) == self.by_gene("modality")) & self.by_gene("mask")

    @property
    def component_names(self) -> list[str]:
        named = self.info.get("component_names")
        if named is not None:
            return [str(name) for name in named]
        return [f"{self.key}_{index + 1}" for index in range(self.scores.shape[1])]

    @property
    def fingerprint(self) -> str:
        """It tells a projection on this fit from one on another."""
        return hashlib.sha256(np.sort(self.loadings[self.genes], axis=None).astype(np.float32).tobytes()).hexdigest()[
            :16
        ]

    def has(self, name: str) -> bool:
        """Whether the fit wrote `<key>_<name>`."""
        return any(f"{self.key}_{name}" in list(names) for names in self.info["written"].values())

    def by_cell(self, name: str) -> np.ndarray:
        return self._aligned("obs", f"{self.key}_{name}")

    def by_gene(self, name: str) -> np.ndarray:
        values = self._aligned("var", f"{self.key}_{name}")
        # Format 1, and an outer join, leave 0 for the genes that were not fitted, which would read as certainty.
        return np.where(self.by_gene("mask")[:, None], values, 1.0) if name == "lfsr" else values

    def _aligned(self, axis: str, name: str) -> np.ndarray:
        if name in list(self.info["written"].get(f"{axis}m", [])):
            return self.matrix(f"{axis}m", name)
        if name not in getattr(self.adata, axis).columns:
            raise self._incomplete(axis, name)
        values = column(self.adata, axis, name)
        if not values.hasnans:
            return values.to_numpy()
        if axis == "obs":
            raise KeyError(
                f"The fit {self.key!r} has no obs[{name!r}] for {values.isna().sum():,} cells. {_AFTER_JOINING}"
            )
        # An outer join has added genes, which are like those that were not chosen.
        if name == f"{self.key}_mask":
            return values.astype(str).isin(["True", "1.0"]).to_numpy()
        if name == f"{self.key}_modality":
            return values.fillna(-1).to_numpy(int)
        return np.nan_to_num(values.to_numpy(float, na_value=np.nan))

    def matrix(self, slot: str, name: str) -> np.ndarray:
        if name not in getattr(self.adata, slot):
            raise self._incomplete(slot, name)
        values = getattr(self.adata, slot)[name]
        values = np.asarray(values.to_memory() if hasattr(values, "to_memory") else values)
        return np.nan_to_num(values) if slot == "varm" and np.isnan(values[:, :1]).any() else values

    def _incomplete(self, slot: str, name: str) -> KeyError:
        return KeyError(f"The fit {self.key!r} is incomplete: {slot}[{name!r}] is gone. {_AFTER_JOINING}")


def load_fit(adata: AnnData, key: str | None, *methods: str) -> StoredFit:
    """The fit under `key` (or its `obsm` name), or else "gmf" or the only one. It must be by one of `methods`."""
    keys = stored_keys(adata)
    if not keys:
        raise KeyError(
            f"This object holds no fit{f' {key!r}' if key else ''}. Run one first, such as `sf.tl.gmf(adata)`."
        )
    if key is None:
        keys = [name for name in keys if not methods or str(adata.uns[name].get("method")) in methods] or keys
        keys = ["gmf"] if "gmf" in keys else keys
        if len(keys) > 1:
            raise KeyError(f"This object holds several fits: {listing(keys)}. Choose one with `key=`.")
        key = keys[0]
    key = next((name for name in keys if key not in keys and str(adata.uns[name]["scores_key"]) == key), key)
    key = "nmf" if key == "nmf_regularized" and key not in keys else key
    if key not in keys:
        raise KeyError(unknown("fit", key, keys))
    fit = StoredFit(adata, key, _Record(key, in_memory(adata.uns[key])))
    check_format(f"The fit {key!r}", fit.info)
    if methods and fit.method not in methods:
        raise ValueError(f"This needs a fit by {listing(methods)}, but {key!r} is by {fit.method!r}.")
    return fit


def load_reference(adata: AnnData, key: str | None) -> StoredFit:
    """A fit that new cells can be projected on."""
    fit = load_fit(adata, key)
    if fit.method == "programs":
        raise ValueError(f"{fit.key!r} holds usages of given programs. Use `tl.map_programs` on the new cells.")
    if "reference_key" in fit.info:
        raise ValueError(f"{fit.key!r} is itself a projection. Pass the object that was fitted as the reference.")
    return fit


def check_format(what: str, record: Mapping[str, Any]) -> None:
    if int(record["format_version"]) > FORMAT_VERSION:
        raise ValueError(f"{what} has format version {record['format_version']}. Upgrade scfactor to read it.")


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
