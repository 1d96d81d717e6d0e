from collections.abc import Sequence
from copy import deepcopy

from anndata import AnnData

from scfactor._adata.frames import as_names, column, layout
from scfactor._adata.store import in_memory
from scfactor._adata.stored import fit_alone, load_reference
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
    small = fit_alone(adata, load_reference(adata, key))
    for name in as_names(labels):
        small.obs[name] = column(adata, "obs", name).array.copy()
        if f"{name}_colors" in adata.uns:
            small.uns[f"{name}_colors"] = deepcopy(in_memory(adata.uns[f"{name}_colors"]))
    if basis is not None:
        name, places = layout(adata, basis)
        small.obsm[name] = places.copy()
    return small
