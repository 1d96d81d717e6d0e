from typing import Any

import numpy as np
from anndata import AnnData

from scfactor._adata.checks import require_counts, require_finite
from scfactor._adata.design import read_batches
from scfactor._adata.frames import Keys, check_adata
from scfactor._adata.selection import ALL_GENES, DEFAULT_MASK, Mask, mask_of, select
from scfactor._adata.store import commit
from scfactor._docs import shared_docs
from scfactor._engine import Runtime
from scfactor._engine.summary import summarize
from scfactor._messages import check_integer, check_option, warn
from scfactor._models.deviant_genes import excess_deviances, gene_deviances


@shared_docs
def deviant_genes(
    adata: AnnData,
    n_top_genes: int = 2000,
    *,
    batch_key: Keys = None,
    family: str = "binomial",
    criterion: str = "excess",
    layer: str | None = None,
    use_raw: bool | None = None,
    mask_var: Mask = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
    copy: bool = False,
    use: Any = None,
    mask: Any = DEFAULT_MASK,
) -> AnnData | None:
    """Select the genes whose raw counts deviate most from a constant share of each cell's total.

    Each batch has shares of its own, so genes that differ only between batches are not chosen. It takes two passes
    over the counts.

    Parameters
    ----------
    {adata}
    n_top_genes
        How many genes to mark. Genes without any deviance are never marked.
    {batch_key}
    family
        `"binomial"` or `"poisson"`. They differ only for genes with a large share of the counts.
    criterion
        `"excess"` ranks a gene by how far its deviance is above that of equally abundant genes. `"deviance"` ranks by
        the deviance itself, as Townes et al. (2019) and R's scry do, which favours ribosomal and other abundant genes.
        With fewer than 1,000 genes the two are the same.
    {layer}
    {use_raw}
    mask_var
        The genes that count, as a boolean column of `var` or one boolean per gene. By default all.
    {n_jobs}
    {progress}
    {copy}
    {use}
    {mask}

    Returns
    -------
    `None`, or the copy. Fields written:

    `var["highly_variable"]`
        Marks the chosen genes, which every fit then uses.
    `var["deviance"]`
        Each gene's deviance, summed over the batches.

    Examples
    --------
    >>> import scfactor as sf
    >>> adata = sf.datasets.pbmc68k()
    >>> sf.pp.deviant_genes(adata, 200)
    >>> int(adata.var["highly_variable"].sum())
    200
    """
    n_top_genes, family = (
        check_integer("n_top_genes", n_top_genes),
        check_option("family", family, ("binomial", "poisson")),
    )
    check_option("criterion", criterion, ("excess", "deviance"))
    # Unlike a fit, this does not start from an earlier selection.
    check_adata(adata)
    mask_var = mask_of(DEFAULT_MASK if mask_var is None else mask_var, mask)
    data = select(
        adata, layer=layer, use_raw=use_raw, mask_var=ALL_GENES if mask_var is DEFAULT_MASK else mask_var, use=use
    )
    modality, batches = data.only, read_batches(data, batch_key, absorbing=True)
    with Runtime("deviant_genes", n_jobs, progress) as runtime:
        source = modality.open(runtime)
        summary = summarize(source, batches.codes, len(batches.levels))
        require_finite(modality, summary, allow_missing=True)
        if summary.n_missing:
            warn(
                f"{modality.label} has {summary.n_missing:,} NaN values, as after an outer join. "
                "Each gene is judged in the cells that have a value for it."
            )
        require_counts(modality, summary, "deviant_genes")
        deviance = np.zeros(adata.n_vars)
        deviance[modality.genes] = gene_deviances(source, summary, batches.codes, family)
    merit, chosen = deviance.copy(), np.zeros(adata.n_vars, bool)
    if criterion == "excess":
        merit[modality.genes] = excess_deviances(deviance[modality.genes], summary.gene_sums)
    chosen[np.lexsort((-merit, deviance <= 0))[:n_top_genes]] = True
    return commit(adata, {"var": {"highly_variable": chosen & (deviance > 0), "deviance": deviance}}, copy=copy)
