from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from scfactor._adata import driver
from scfactor._adata.frames import as_names, layout
from scfactor._adata.labellers import Labellers, readable_values, values_of
from scfactor._adata.query import read_query, reading_of
from scfactor._adata.store import Writes, check_target, commit, writes_of
from scfactor._adata.stored import holds_own_fit, load_reference, projection_on
from scfactor._adata.transfer import Transfer, read_column
from scfactor._docs import shared_docs
from scfactor._engine import Runtime
from scfactor._messages import check_integer


@shared_docs
def transfer_labels(
    query: AnnData,
    reference: AnnData,
    labels: str | Sequence[str],
    key: str | None = None,
    *,
    basis: str | None = None,
    n_neighbors: int = 15,
    n_jobs: int | None = None,
    progress: bool | None = None,
    copy: bool = False,
    **projection: Any,
) -> AnnData | None:
    """Label new cells from a reference, and say how sure each label is.

    The query is first passed to :func:`project`, unless it holds a projection on this fit already. A label
    then comes from a vote of the nearest reference cells, together with a classifier that is trained on the
    reference's genes. :doc:`/mapping` has more.

    Parameters
    ----------
    query
        The new cells.
    reference
        The object that holds the fit and the labels, or its small form from :func:`scfactor.get.reference`.
    labels
        One or more columns of the reference's `obs`. A column of numbers gives a weighted mean.
    {key}
    basis
        A layout in the reference's `obsm`, such as `"umap"`, on which the query is placed too.
    n_neighbors
        How many reference cells vote on each new cell.
    {n_jobs}
    {progress}
    {copy}
    **projection
        Keywords of :func:`project`, such as `batch_key` or `gene_symbols`. With any, the query is projected anew.

    Returns
    -------
    `None`, or the copy of `query`. Fields written, beside those of :func:`project`:

    `obs["<label>_predicted"]`
        The label. It is missing for a cell without counts, and for one among reference cells that have no label.
    `obs["<label>_runner_up"]`
        The next likeliest label. A column of numbers has none.
    `obs["<label>_confidence"]`
        The chance that it is right, which is low between types and for cells unlike any in the reference.
    `obsm["X_umap"]`, or whichever `basis` names
        The cells' places on the reference's layout.

    Examples
    --------
    >>> import scfactor as sf
    >>> adata = sf.datasets.simulate(600, 200, n_types=3, sort_by_batch=False)
    >>> reference, query = adata[:400].copy(), adata[400:].copy()
    >>> sf.tl.gmf(reference, 5, batch_key="batch")
    >>> sf.tl.transfer_labels(query, reference, "cell_type")
    >>> bool((query.obs["cell_type_predicted"] == query.obs["cell_type"]).mean() > 0.9)
    True
    """
    fit, n_neighbors = load_reference(reference, key), check_integer("n_neighbors", n_neighbors)
    columns = {name: read_column(reference, name) for name in as_names(labels)}
    layouts = dict([layout(reference, basis)]) if basis is not None else {}
    if not columns and not layouts:
        raise ValueError("There is nothing to transfer. Name a column of the reference's obs, or a `basis`.")
    if fit.scores_key in layouts:
        raise ValueError(f"basis={basis!r} is the fit's own space, in which the projection places the query anyway.")
    if not all(np.isfinite(places).all() for places in layouts.values()):
        raise ValueError(f"The reference's layout {basis!r} has missing values. Compute it again, on all its cells.")
    check_target(query, copy)
    projected = None if projection else projection_on(query, fit)
    writes: Writes = {"obs": {}, "obsm": {}}
    with Runtime("transfer_labels", n_jobs, progress) as runtime:
        has_labels = any(isinstance(values, pd.Categorical) for values in columns.values())
        if projected is None:
            key_added = projection.pop("key_added", f"{fit.key}_projected" if holds_own_fit(query, fit.key) else None)
            cells = read_query(query, fit, runtime, **projection)
            projected = driver.projection(cells, key_added, runtime)
            writes, values = writes_of(projected), values_of(cells, runtime) if has_labels else {}
        else:
            values = readable_values(query, fit, "query", runtime, **reading_of(projected)) if has_labels else {}
        transfer = Transfer(projected, fit, columns, n_neighbors, runtime)
        writes["obsm"] |= {name: transfer.places(places) for name, places in layouts.items()}
        writes["obs"] |= transfer.columns(Labellers(reference, fit, runtime), values) if columns else {}
    return commit(query, writes, copy=copy)
