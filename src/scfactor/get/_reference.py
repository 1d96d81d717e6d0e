from collections.abc import Sequence
from copy import deepcopy

import pandas as pd
from anndata import AnnData

from scfactor._adata.frames import as_names, column, layout
from scfactor._adata.labellers import Labellers
from scfactor._adata.store import commit, in_memory
from scfactor._adata.stored import fit_alone, load_reference
from scfactor._adata.transfer import holds_numbers, label_codes
from scfactor._docs import shared_docs
from scfactor._engine import Runtime


@shared_docs
def reference(
    adata: AnnData,
    labels: str | Sequence[str] | None = None,
    key: str | None = None,
    *,
    basis: str | None = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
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
    {n_jobs}
    {progress}

    Returns
    -------
    All cells and the fitted genes, with the fit, the `labels`, the layout and all columns of `var`. It also
    holds the classifier of each column of labels, which is trained now, so that it labels as the whole object does.

    Examples
    --------
    >>> import scfactor as sf
    >>> adata = sf.datasets.pbmc68k()
    >>> sf.tl.gmf(adata, 10)
    >>> sf.get.reference(adata, "bulk_labels").X is None
    True
    """
    fit = load_reference(adata, key)
    small, codes = fit_alone(adata, fit), {}
    for name in as_names(labels):
        small.obs[name] = (values := column(adata, "obs", name)).array.copy()
        if f"{name}_colors" in adata.uns:
            small.uns[f"{name}_colors"] = deepcopy(in_memory(adata.uns[f"{name}_colors"]))
        if not holds_numbers(values) and (own := label_codes(pd.Categorical(values), fit)[0]).max() >= 0:
            codes[name] = own
    with Runtime("reference", n_jobs, progress) as runtime:
        commit(small, Labellers(adata, fit, runtime).writes(codes))
    if basis is not None:
        name, places = layout(adata, basis)
        small.obsm[name] = places.copy()
    return small
