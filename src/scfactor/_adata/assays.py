"""The modalities of a MuData object, or of an AnnData object that holds them side by side."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from scfactor._adata.frames import column, has_column, is_mudata, own_positions
from scfactor._adata.selection import DEFAULT_MASK, Selection, check_adata, gene_mask, layer_names, select
from scfactor._messages import listing, unknown, warn

# A panel of so few features was chosen by hand, and by default none of it is left out.
_SMALL_PANEL = 400
_TAGS = re.compile(r"multiplex|hashtag|^hto$|crispr|guide|^gdo$", re.IGNORECASE)


@dataclass(frozen=True)
class Assay:
    """One modality, and where it lies in the whole object."""

    name: str
    adata: AnnData
    features: np.ndarray
    """Positions in `adata.var`."""
    rows: np.ndarray
    """For each cell of the whole, its row in `adata`, or -1."""
    places: np.ndarray
    """For each gene of `adata`, its position in the whole's `var`."""

    def selected(self, chosen: np.ndarray, **keywords: Any) -> Selection:
        """Those of its features that `chosen` marks among the genes of `adata`."""
        mask = chosen & np.isin(np.arange(self.adata.n_vars), self.features)
        return replace(select(self.adata, mask_var=mask, **keywords), kin=self.features)


def assays_of(data: Any, modality_key: str | None) -> list[Assay]:
    """Without a `modality_key`, an AnnData object is one modality, with no name."""
    if is_mudata(data):
        if modality_key is not None or data.axis != 0:
            raise ValueError("The modalities of a MuData object must share their cells, and need no `modality_key`.")
        found = []
        for name, adata in data.mod.items():
            genes, places = own_positions(data, "var", name), np.empty(adata.n_vars, np.int64)
            places[genes[genes >= 0]] = np.flatnonzero(genes >= 0)
            found.append(Assay(name, adata, np.arange(adata.n_vars), own_positions(data, "obs", name), places))
        return found
    check_adata(data)
    kinds = pd.Series([""] * data.n_vars) if modality_key is None else column(data, "var", modality_key)
    if n_missing := int(kinds.isna().sum()):
        raise ValueError(f"var[{modality_key!r}] names no modality for {n_missing:,} features. Fill it, or drop them.")
    codes, names = pd.factorize(kinds.astype(str))
    if len(names) > max(data.n_vars / 2, 20):
        raise ValueError(f"var[{modality_key!r}] has {len(names):,} values. It must name modalities, not features.")
    rows, places = np.arange(data.n_obs), np.arange(data.n_vars)
    return [Assay(name, data, np.flatnonzero(codes == code), rows, places) for code, name in enumerate(names)]


def for_modality(value: Any, name: str, default: Any) -> Any:
    return value.get(name, default) if isinstance(value, Mapping) else value


def check_modality_names(names: Iterable[str], **keywords: Any) -> None:
    names = list(names)
    for keyword, value in keywords.items():
        for name in value if isinstance(value, Mapping) else ():
            if name not in names:
                raise KeyError(unknown(f"modality in `{keyword}`:", name, names))


def select_assays(
    data: Any, modality_key: str | None, layer: Any, use_raw: bool | None, mask_var: Any, seed: int
) -> list[tuple[Assay, Selection]]:
    """One name of a layer serves those modalities that have it."""
    assays = assays_of(data, modality_key)
    check_modality_names((assay.name for assay in assays), layer=layer, mask_var=mask_var)
    if isinstance(mask_var, str) and not has_column(data, "var", mask_var):
        gene_mask(assays[0].adata, mask_var)
    chosen, left_out = [], []
    for assay in assays:
        marked = _marked(data, assay, for_modality(mask_var, assay.name, DEFAULT_MASK))
        if not marked[assay.features].any() or not assay.adata.n_obs:
            left_out.append(assay.name)
            continue
        own = for_modality(layer, assay.name, None)
        if isinstance(layer, str) and any(layer in layer_names(other.adata) for other in assays):
            own = layer if layer in layer_names(assay.adata) else None
        chosen.append((assay, assay.selected(marked, layer=own, use_raw=use_raw, random_state=seed)))
    if not chosen:
        raise ValueError("There is nothing to work on: no modality has both cells and chosen features.")
    if left_out:
        warn(f"These modalities are left out: {listing(left_out)}. To use one, choose its features with `mask_var`.")
    return chosen


def _marked(data: Any, assay: Assay, mask: Any) -> np.ndarray:
    """Over the genes of the assay's own object. A list of flags may cover the modality, or the whole."""
    adata, marked = assay.adata, np.zeros(assay.adata.n_vars, bool)
    if mask is DEFAULT_MASK:
        # Hashtags and guides tell samples apart, not cell states.
        if _TAGS.search(assay.name):
            return marked
        flagged = len(assay.features) > _SMALL_PANEL and gene_mask(adata, mask)[0][assay.features].any()
        return gene_mask(adata, mask if flagged else None)[0]
    if isinstance(mask, str) and is_mudata(data) and mask not in adata.var.columns:
        return gene_mask(data, mask)[0][assay.places] if mask in data.var.columns else ~marked
    if np.ndim(mask) == 1 and len(mask) != adata.n_vars:
        if len(mask) == data.n_vars:
            return gene_mask(data, mask)[0][assay.places]
        if len(mask) == len(assay.features) and np.asarray(mask).dtype == bool:
            marked[assay.features] = mask
            return marked
    return gene_mask(adata, mask)[0]
