"""The keywords that all fits share, in both of scanpy's spellings, and the data that they select."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from enum import Enum
from numbers import Integral
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from scfactor._adata.data import Data, Modality, chosen_layer, layer_names, modalities_of
from scfactor._adata.features import GENE, KIND_COLUMNS
from scfactor._adata.frames import check_adata, flags, has_column, is_mudata, mask_column
from scfactor._messages import check_integer, listing, unknown, warn


class Default(Enum):
    """Marks a mask that was not given, since `None` means all genes. Hashtags and the like are then left out."""

    HIGHLY_VARIABLE, ALL = range(2)

    def __repr__(self) -> str:
        return "<highly_variable, if present>"


DEFAULT_MASK, ALL_GENES = Default
Mask = np.ndarray | str | Default | None
CellMask: TypeAlias = np.ndarray | pd.Series | str | None
Seed = int | np.random.Generator | np.random.RandomState | None

# Beside other modalities, a panel of so few features was chosen by hand, and by default none of it is left out.
_SMALL_PANEL = 400


def select(
    data: Any,
    *,
    modality_key: str | None = None,
    layer: Any = None,
    use_raw: bool | None = None,
    mask_var: Any = DEFAULT_MASK,
    random_state: Seed = 0,
    use: Any = None,
    mask: Any = DEFAULT_MASK,
    rng: Seed = None,
) -> Data:
    """`layer` and `mask_var` may be given by modality. One name of a layer serves the modalities that have it."""
    check_adata(data, or_mudata=True)
    layer, mask_var, modalities = layer_of(data, layer, use), mask_of(mask_var, mask), modalities_of(data, modality_key)
    check_modality_names([modality.name for modality in modalities], layer=layer, mask_var=mask_var)
    chosen, left_out, technical = [], [], list[str]()
    for modality in modalities:
        given = for_modality(mask_var, modality.name, DEFAULT_MASK)
        own = modality.narrowed(_marked(data, modality, given, len(modalities) > 1))
        is_technical = own.features.is_technical
        if isinstance(given, Default) and is_technical.any() and not (is_technical.all() and len(modalities) == 1):
            technical += [] if is_technical.all() else own.features.names[is_technical].tolist()
            own = own.narrowed(~is_technical)
        if own.n_genes and own.adata.n_obs:
            chosen.append(own.in_layer(chosen_layer(own.adata, layer_for(layer, own, modalities), use_raw)))
        else:
            left_out.append(modality.name)
    if not chosen:
        n_genes = 0 if data.n_obs else data.n_vars
        raise ValueError(f"There is nothing to work on: {data.n_obs} cells and {n_genes} chosen genes.")
    if left_out:
        warn(f"These modalities are left out: {listing(left_out)}. To use one, choose its features with `mask_var`.")
    if technical:
        warn(
            f"{len(technical):,} features are hashtags, guides or control probes, and are left out: "
            f"{listing(technical, 5)}. To use them, choose the features with `mask_var`."
        )
    for modality in chosen:
        _warn_of_mixed_kinds(modality)
    name = mask_column(data, "var", mask_var)
    if mask_var is DEFAULT_MASK and len(modalities) == 1 and "highly_variable" in chosen[0].adata.var.columns:
        name = "highly_variable"
    return Data(data, tuple(chosen), resolve_seed(random_state, rng), name)


def _marked(data: Any, modality: Modality, mask: Any, has_company: bool) -> np.ndarray:
    """By feature of the modality. A list of flags may cover its own object, the whole, or just the modality."""
    adata, everything = modality.adata, np.ones(modality.n_genes, bool)
    tables = gene_tables(data, modality)
    if mask is DEFAULT_MASK:
        if "highly_variable" not in adata.var.columns or (has_company and modality.n_genes <= _SMALL_PANEL):
            return everything
        marked = flags(adata, "var", "highly_variable", *tables)
        return marked if marked.any() or not modality.name else everything
    if mask is None or mask is ALL_GENES:
        return everything
    name = mask_column(data, "var", mask)
    if name is not None and name not in adata.var.columns and has_column(data, "var", name):
        owner = name.partition(":")[0]
        is_of_others = owner != modality.name and (owner in data.mod or name not in data.var.columns)
        return everything if is_of_others else flags(data, "var", name, tables[1])
    return flags(adata, "var", mask, *tables)


def gene_tables(data: Any, modality: Modality) -> list[tuple[pd.Index, np.ndarray]]:
    """Those that values which are given for each gene may follow."""
    kin = np.sort((modality.complete or modality).genes)
    tables = [(modality.adata.var_names, modality.genes), (data.var_names, modality.places)]
    return [*tables, (pd.RangeIndex(len(kin)), np.searchsorted(kin, modality.genes))]


def _warn_of_mixed_kinds(modality: Modality) -> None:
    features = modality.features
    kinds = dict.fromkeys(kind or GENE for kind in pd.unique(features.kinds))
    column = next((name for name in KIND_COLUMNS if name in features.table.columns), None)
    types = [] if column is None else features.table[column].dropna().unique().tolist()
    if not modality.name and len(types) > 1 and (column == KIND_COLUMNS[0] or len(set(features.declared) - {""}) > 1):
        warn(
            f"var[{column!r}] shows features of several kinds, which are taken as one: {listing(types)}. "
            f"Choose one kind with `mask_var`, or let `tl.gmf` fit them as modalities: `modality_key={column!r}`."
        )
    elif features.is_technical.any() and not features.is_technical.all():
        names = features.names[features.is_technical]
        warn(f"`mask_var` includes {len(names):,} hashtags, guides or control probes: {listing(names, 5)}.")
    elif len(kinds) > 1 and not modality.name:
        odd = features.names[(features.kinds != "") & (features.kinds != GENE)]
        warn(
            f"Names such as {odd[0]!r} show features of several kinds, which are taken as one: {listing(kinds)}. "
            "Choose one kind with `mask_var`, or name the kinds in a column of var, and pass that to `tl.gmf` as "
            "`modality_key`."
        )


def for_modality(value: Any, name: str, default: Any) -> Any:
    return value.get(name, default) if isinstance(value, Mapping) else value


def check_modality_names(names: Iterable[str], **keywords: Any) -> None:
    names = list(names)
    for keyword, value in keywords.items():
        if isinstance(value, Mapping) and not any(names):
            raise ValueError(f"`{keyword}` is given by modality, which needs a MuData object or a `modality_key`.")
        for name in value if isinstance(value, Mapping) else ():
            if name not in names:
                raise KeyError(unknown(f"modality in `{keyword}`:", name, names))


def layer_for(layer: Any, modality: Modality, modalities: Iterable[Modality]) -> str | None:
    """A name that only other modalities have means `X` for this one."""
    if isinstance(layer, str) and layer not in layer_names(modality.adata):
        return None if any(layer in layer_names(other.adata) for other in modalities) else layer
    return for_modality(layer, modality.name, None)


def resolve_seed(random_state: Seed, rng: Seed) -> int:
    _only_one("random_state", "rng", rng is not None and not (isinstance(random_state, int) and random_state == 0))
    state = random_state if rng is None else rng
    if isinstance(state, Integral):
        return check_integer("random_state", state, 0)
    if isinstance(state, np.random.RandomState):
        return int(state.randint(2**31 - 1))
    try:
        return int(np.random.default_rng(state).integers(2**31 - 1))
    except TypeError as error:
        raise TypeError(f"random_state must be an integer, a NumPy generator or None; got {state!r}.") from error


def mask_of(mask_var: Any, mask: Any) -> Any:
    _only_one("mask_var", "mask", mask_var is not DEFAULT_MASK and mask is not DEFAULT_MASK)
    return mask_var if mask is DEFAULT_MASK else mask


def layer_of(data: Any, layer: Any, use: Any) -> Any:
    _only_one("layer", "use", layer is not None and use is not None)
    if use is None:
        return layer
    if type(use).__name__ == "LayerAcc":
        return use.k
    if not isinstance(use, str) or use.startswith("obsm."):
        raise ValueError(f"`use` must be X or a layer, such as 'layers.counts'; got {use!r}.")
    if not is_mudata(data) and use in layer_names(data):
        return use
    return None if use == "X" else use.removeprefix("layers.")


def _only_one(old: str, new: str, both_given: bool) -> None:
    if both_given:
        raise TypeError(f"`{old}` and `{new}` mean the same: give only one.")
