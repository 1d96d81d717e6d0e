"""Which matrix, genes and seed a call means."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from enum import Enum
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from scfactor._adata.backed import is_backed_view, read_x, view_parts
from scfactor._adata.frames import column, in_order, is_mudata, pair_names
from scfactor._engine import Block, BlockSource, Runtime, open_source
from scfactor._engine.readers import CSC_ON_DISK, Reader, RowSubset, is_dask, make_reader
from scfactor._messages import check_flag, check_integer, listing, unknown, warn


class Default(Enum):
    """Marks a mask that was not given, since `None` means all genes."""

    HIGHLY_VARIABLE = 0

    def __repr__(self) -> str:
        return "<highly_variable, if present>"


class Raw(Enum):
    """Stands for `adata.raw` where a layer is named."""

    X = 0


RAW = Raw.X
Layer = str | Raw | None
DEFAULT_MASK = Default.HIGHLY_VARIABLE
Mask = np.ndarray | str | Default | None
Seed = int | np.random.Generator | np.random.RandomState | None


@dataclass(frozen=True)
class Selection:
    """A matrix of `adata` and some of its genes."""

    adata: AnnData
    layer: Layer
    genes: np.ndarray
    """For each column of the source, its position in `adata.var`."""
    seed: int = 0
    mask_name: str | None = None
    kin: np.ndarray | None = None
    """The positions of all features of the same modality, where `adata` holds several."""

    @property
    def name(self) -> str:
        return "X" if self.layer is None else "raw.X" if self.layer is RAW else f"layers[{self.layer!r}]"

    @property
    def params(self) -> dict[str, Any]:
        where = {"use_raw": True} if self.layer is RAW else {"layer": self.layer}
        return where | {"mask_var": self.mask_name, "random_state": self.seed}

    def narrowed(self, keep: np.ndarray) -> Selection:
        """The same, with only those columns of the source that `keep` marks."""
        return replace(self, genes=self.genes[keep])

    def reader(self, layer: str | None = None) -> Reader:
        """Of the chosen genes, in their own matrix or in another `layer`."""
        source = self.layer if layer is None else layer
        columns, matrix = _stored_columns(self.adata, source)[self.genes], _matrix(self.adata, source)
        return make_reader(matrix, None if len(columns) == matrix.shape[1] else columns)

    def first_rows(self) -> Block:
        """A look at the top of the matrix, with all genes of the modality."""
        top = first_rows(self.adata, self.layer)
        if self.kin is None:
            return top
        stored = _stored_columns(self.adata, self.layer)[self.kin]
        return top.columns(np.unique(stored[stored >= 0]))

    def open(self, runtime: Runtime, layers: Mapping[str, str] | None = None) -> BlockSource:
        """The block source. `layers` maps a name in `Block.layers` to a layer of `adata`."""
        companions = {name: _matrix(self.adata, layer) for name, layer in (layers or {}).items()}
        columns = _stored_columns(self.adata, self.layer)[self.genes]
        if companions and not np.array_equal(columns, _stored_columns(self.adata, None)[self.genes]):
            raise ValueError(
                "A layer of weights or offsets cannot go with use_raw=True, since raw has other genes than the layers. "
                "Copy the counts to a layer: `adata.layers['counts'] = adata.raw[:, adata.var_names].X`."
            )
        return open_source(_matrix(self.adata, self.layer), runtime, columns, companions)


def select(
    adata: AnnData,
    *,
    layer: str | None = None,
    use_raw: bool | None = None,
    mask_var: Mask = DEFAULT_MASK,
    random_state: Seed = 0,
    use: Any = None,
    mask: Any = DEFAULT_MASK,
    rng: Seed = None,
) -> Selection:
    """Resolve the shared keywords, in both of scanpy's spellings."""
    check_adata(adata)
    source = chosen_layer(adata, layer_of(adata, layer, use), use_raw)
    _matrix(adata, source)
    chosen, mask_name = gene_mask(adata, mask_of(mask_var, mask))
    if adata.n_obs == 0 or not chosen.any():
        raise ValueError(f"There is nothing to work on: {adata.n_obs} cells and {chosen.sum()} chosen genes.")
    seed = resolve_seed(random_state, rng)
    genes = np.flatnonzero(chosen)
    return Selection(adata, source, genes[source_order(adata, source, genes)], seed, mask_name)


def check_adata(adata: Any) -> None:
    if is_mudata(adata):
        raise TypeError("Of the fits, only `tl.gmf` takes a MuData object. Pass one modality, such as `mdata['rna']`.")
    if not isinstance(adata, AnnData):
        raise TypeError(f"Expected an AnnData object; got {type(adata).__name__}. Wrap it: `anndata.AnnData(X)`.")


def chosen_layer(adata: AnnData, layer: str | None, use_raw: bool | None) -> Layer:
    if use_raw is None or not check_flag("use_raw", use_raw):
        return layer
    if layer is not None:
        raise TypeError("`use_raw=True` and a layer each name the matrix to read: give only one.")
    raw_of(adata)
    return RAW


def raw_of(adata: AnnData) -> Any:
    raw = (view_parts(adata)[0] if is_backed_view(adata) else adata).raw
    if raw is None:
        raise ValueError("The counts are to be read from `.raw`, but it is None. Pass `use_raw=False`, or a `layer`.")
    return raw


def select_query(
    adata: AnnData, layer: str | None, use_raw: bool | None, use: Any, fitted: Mapping[str, Any]
) -> Selection:
    """All genes of new cells: by default from where a fit with the parameters `fitted` read, if they have that too."""
    check_adata(adata)
    if layer is None and use is None and not use_raw:
        layer = fitted["layer"] if fitted.get("layer") in layer_names(adata) else None
        if use_raw is None and fitted.get("use_raw"):
            use_raw = (view_parts(adata)[0] if is_backed_view(adata) else adata).raw is not None
    return select(adata, layer=layer, use_raw=use_raw, use=use, mask_var=None)


def with_all_genes(query: Selection) -> Selection:
    """The same cells with every gene of `raw`, in a stand-in object, for results that have no value by gene."""
    if query.layer is not RAW or query.adata.isbacked:
        return query
    raw = raw_of(query.adata)
    return select(AnnData(raw.X, obs=query.adata.obs, var=raw.var), mask_var=None)


def source_order(adata: AnnData, layer: Layer, genes: np.ndarray) -> np.ndarray:
    """The permutation that puts positions in `adata.var` in the order in which they are stored."""
    stored = _stored_columns(adata, layer)[genes]
    if len(absent := genes[stored < 0]):
        raise ValueError(
            f"{len(absent):,} of the chosen genes are not in `.raw`: {listing(adata.var_names[absent], 5)}. "
            "Genes are matched by name, so rename them in both places, or leave them out."
        )
    if len(np.unique(stored)) < len(stored):
        raise ValueError("This view of a backed file holds a gene twice. Select each gene once.")
    return np.argsort(stored)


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


def layer_names(adata: AnnData) -> list[str]:
    return [name for name in adata.layers if name is not None]


def first_rows(adata: AnnData, layer: Layer, n_rows: int = 256) -> Block:
    """A look at the top of a matrix, with all its genes."""
    matrix = _matrix(adata, layer)
    n_rows = min(n_rows, adata.n_obs)
    return make_reader(matrix[:n_rows] if sparse.issparse(matrix) else matrix, None)(0, n_rows)


def _only_one(old: str, new: str, both_given: bool) -> None:
    if both_given:
        raise TypeError(f"`{old}` and `{new}` mean the same: give only one.")


def _stored_columns(adata: AnnData, layer: Layer) -> np.ndarray:
    """For each gene of `adata` its column in the matrix, or -1 where `raw` lacks it."""
    if layer is not RAW:
        return view_parts(adata)[2] if is_backed_view(adata) else np.arange(adata.n_vars)
    return pair_names(raw_of(adata).var_names, adata.var_names)


def _matrix(adata: AnnData, layer: Layer) -> Any:
    if layer is not None and layer is not RAW and layer not in layer_names(adata):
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


def mask_of(mask_var: Any, mask: Any) -> Any:
    _only_one("mask_var", "mask", mask_var is not DEFAULT_MASK and mask is not DEFAULT_MASK)
    return mask_var if mask is DEFAULT_MASK else mask


def layer_of(adata: AnnData, layer: Any, use: Any) -> Any:
    _only_one("layer", "use", layer is not None and use is not None)
    if use is None:
        return layer
    if type(use).__name__ == "LayerAcc":
        return use.k
    if not isinstance(use, str) or use.startswith("obsm."):
        raise ValueError(f"`use` must be X or a layer, such as 'layers.counts'; got {use!r}.")
    if not is_mudata(adata) and use in layer_names(adata):
        return use
    return None if use == "X" else use.removeprefix("layers.")


def gene_mask(adata: AnnData, mask: Any) -> tuple[np.ndarray, str | None]:
    if mask is DEFAULT_MASK:
        mask = "highly_variable" if "highly_variable" in adata.var.columns else None
    if mask is None:
        return np.ones(adata.n_vars, bool), None
    if type(mask).__name__ == "AdRef" and type(mask.acc).__name__ == "MetaAcc" and mask.acc.dim == "var":
        mask = mask.idx
    name = None
    if isinstance(mask, str):
        name = mask if mask in adata.var.columns else mask.removeprefix("var.")
        mask = _flags(column(adata, "var", name))
    values = (
        pd.Series(in_order(mask, adata.var_names)) if pd.api.types.is_list_like(mask) and np.ndim(mask) == 1 else None
    )
    if values is None or len(values) != adata.n_vars or pd.api.types.infer_dtype(values) != "boolean":
        raise ValueError(f"mask_var must name a boolean column of var, or be {adata.n_vars} booleans, one per gene.")
    if values.isna().any():
        raise ValueError(f"mask_var has {values.isna().sum()} missing values. Fill them with True or False.")
    return values.to_numpy(bool), name


def _flags(values: pd.Series) -> pd.Series:
    """A column of var as booleans, in the forms that R, CSV files and outer joins leave it."""
    if values.dtype == bool:
        return values
    known = values.notna().to_numpy()
    texts = values.astype(object)[known].map(lambda value: str(value).lower().removesuffix(".0"))
    if not texts.isin(["true", "false", "1", "0"]).all():
        raise ValueError(
            f"mask_var must name a boolean column of var, but var[{values.name!r}] holds {listing(texts.unique(), 4)}."
        )
    if not known.all():
        warn(f"var[{values.name!r}] has no value for {np.sum(~known):,} genes, as after a join. They are left out.")
    flags = np.zeros(len(values), bool)
    flags[known] = texts.isin(["true", "1"]).to_numpy()
    return pd.Series(flags, values.index)
