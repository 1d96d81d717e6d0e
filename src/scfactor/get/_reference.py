from collections.abc import Sequence
from copy import deepcopy

import numpy as np
import pandas as pd
from anndata import AnnData

from scfactor._adata.design import as_names
from scfactor._adata.frames import column, layout
from scfactor._adata.stored import in_memory, load_reference
from scfactor._docs import shared_docs


@shared_docs
def reference(
    adata: AnnData, labels: str | Sequence[str] | None = None, key: str | None = None, *, basis: str | None = None
) -> AnnData:
    """A small object without the counts, which serves as the reference for new cells and can be shared as a file.

    :func:`scfactor.tl.project`, :func:`scfactor.tl.transfer_labels` and :func:`scfactor.pl.mapping` all accept it.

    Parameters
    ----------
    {fitted}
    labels
        The columns of `obs` to keep. No others are kept, but for those that the fit wrote.
    {key}
    basis
        A layout in `obsm` to keep, such as `"umap"`.

    Returns
    -------
    All cells and the fitted genes, with the fit, the `labels`, the layout and all columns of `var`.

    Examples
    --------
    >>> import scfactor as sf
    >>> adata = sf.datasets.pbmc68k()
    >>> sf.tl.gmf(adata, 10)
    >>> sf.get.reference(adata, "bulk_labels").X is None
    True
    """
    fit = load_reference(adata, key)
    written, genes = fit.info["written"], fit.genes

    def table(axis: str, names: list[str], index: pd.Index) -> pd.DataFrame:
        return pd.DataFrame({name: column(adata, axis, name).array for name in names}, index=index, copy=True)

    obsm = {str(name): np.array(fit.matrix("obsm", name)) for name in written.get("obsm", [])}
    if basis is not None:
        name, places = layout(adata, basis)
        obsm[name] = places.copy()
    colours = {f"{name}_colors" for name in as_names(labels)} & set(adata.uns)
    return AnnData(
        obs=table("obs", [*as_names(labels), *map(str, written.get("obs", []))], pd.Index(adata.obs_names)),
        var=table("var", [name for name in adata.var.columns if isinstance(name, str)], pd.Index(adata.var_names))
        .iloc[genes]
        .copy(),
        obsm=obsm,
        varm={str(name): fit.matrix("varm", name)[genes] for name in written.get("varm", [])},
        uns={name: deepcopy(in_memory(adata.uns[name])) for name in [fit.key, *sorted(colours)]},
    )
