"""`mask_obs`: a fit to some cells of an object, under which the others are then scored."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from anndata import AnnData

from scfactor._adata.backed import is_backed_view, view_parts
from scfactor._adata.frames import column, in_order, is_mudata
from scfactor._adata.gmf.joint_projection import project_joint
from scfactor._adata.methods import implementation
from scfactor._adata.query import Query
from scfactor._adata.selection import Selection, check_adata
from scfactor._adata.store import Output, store
from scfactor._adata.stored import StoredFit, load_fit
from scfactor._engine import Runtime

CellMask: TypeAlias = np.ndarray | pd.Series | str | None


def fit_some_cells(
    data: Any, mask_obs: CellMask, fit: Callable[[Any], tuple[Selection, Output]], runtime: Runtime
) -> tuple[Selection, Output]:
    """`fit` gets the object, or a view of its marked cells. The result covers all cells."""
    if mask_obs is None or (marked := _marked(data, mask_obs)).all():
        return fit(data)
    selection, fitted = fit(_view(data, marked))
    stored, rest = _as_stored(selection, fitted), _view(data, ~marked)
    if stored.modalities:
        scored = project_joint(rest, stored, runtime, joins_fit=True)[1]
    else:
        query = Query(replace(selection, adata=rest), selection.genes, None, "zero", joins_fit=True)
        scored = implementation(fitted.method).project(query, stored, runtime)

    def merged(own: np.ndarray, others: np.ndarray) -> np.ndarray:
        whole = np.empty((len(marked), *own.shape[1:]), own.dtype)
        whole[marked], whole[~marked] = own, others
        return whole

    by_cell = {name: merged(values, scored.by_cell[name]) for name, values in fitted.by_cell.items()}
    by_gene = {name: values[selection.genes] for name, values in scored.by_gene.items() if values.size}
    info = {**fitted.info, "new_batches": scored.info.get("new_batches")}
    if "new_batch_effects" in by_gene and "totals" in info:
        effects = by_gene["new_batch_effects"][fitted.by_gene["dispersion"] > 0].T
        info["totals"] = {**info["totals"], "batch_effects": np.vstack([info["totals"]["batch_effects"], effects])}
    output = replace(
        fitted,
        scores=merged(fitted.scores, scored.scores),
        params={**fitted.params, "mask_obs": mask_obs if isinstance(mask_obs, str) else None},
        info=info,
        by_cell=by_cell | {"in_fit": marked},
        by_gene={**fitted.by_gene, **by_gene},
    )
    return replace(selection, adata=data), output


def _marked(data: Any, mask: Any) -> np.ndarray:
    if not is_mudata(data):
        check_adata(data)
    if type(mask).__name__ == "AdRef" and type(mask.acc).__name__ == "MetaAcc" and mask.acc.dim == "obs":
        mask = mask.idx
    if isinstance(mask, str):
        mask = column(data, "obs", mask if mask in data.obs.columns else mask.removeprefix("obs."))
    values = pd.Series(in_order(mask, data.obs_names)) if np.ndim(mask) == 1 else pd.Series([], dtype=float)
    if len(values) != data.n_obs or pd.api.types.infer_dtype(values) != "boolean" or values.isna().any():
        raise ValueError(f"mask_obs must name a boolean column of obs, or be {data.n_obs} booleans, one per cell.")
    if not values.any():
        raise ValueError("mask_obs marks no cell.")
    return values.to_numpy(bool)


def _view(data: Any, marked: np.ndarray) -> Any:
    if is_mudata(data) or not is_backed_view(data):
        return data[marked]
    parent, cells, genes = view_parts(data)  # anndata makes no view of such a view
    return parent[cells[marked], genes]


def _as_stored(selection: Selection, output: Output) -> StoredFit:
    """In an object of its own, without the data."""
    cells = pd.DataFrame(index=np.arange(len(output.scores)).astype(str))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of repeated gene names, which the user has heard of
        holder = AnnData(obs=cells, var=pd.DataFrame(index=pd.Index(selection.adata.var_names)))
    store(replace(selection, adata=holder), output, key_added=None, copy=False)
    return load_fit(holder, None)
