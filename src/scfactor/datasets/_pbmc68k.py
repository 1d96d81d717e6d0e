import warnings

import numpy as np
from anndata import AnnData
from scipy import sparse


def pbmc68k() -> AnnData:
    """The raw counts behind scanpy's bundled `pbmc68k_reduced`.

    Blood cells sequenced by 10x Genomics (Zheng et al. 2017), who also assigned `obs["bulk_labels"]`.

    Returns
    -------
    700 cells × 765 genes, as CSR counts, with `obs["bulk_labels"]` and `obs["phase"]`.

    Examples
    --------
    >>> import scfactor as sf
    >>> adata = sf.datasets.pbmc68k()
    >>> adata.shape, int(adata.X.sum())
    ((700, 765), 486651)
    """
    import scanpy as sc

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # some versions bundle it in an old file format
        source = sc.datasets.pbmc68k_reduced()
    if "counts" in source.layers:
        counts = sparse.csr_matrix(source.layers["counts"], dtype=np.float32)
    else:
        counts = sparse.csr_matrix(source.raw.X, dtype=np.float64)
        totals = np.repeat(source.obs["n_counts"].to_numpy(np.float64), np.diff(counts.indptr))
        counts.data = np.rint(np.expm1(counts.data) * totals / 1e4)
        counts = counts.astype(np.float32)
    return AnnData(counts, obs=source.obs[["bulk_labels", "phase"]].copy(), var=source.var[[]].copy())
