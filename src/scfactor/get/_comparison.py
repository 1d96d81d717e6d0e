import pandas as pd
from anndata import AnnData

from scfactor._adata.comparison import KINDS
from scfactor._adata.stored import load_comparison
from scfactor._messages import check_option


def comparison(adata: AnnData, key: str | None = None, *, kind: str | None = None) -> pd.DataFrame:
    """The table of :func:`scfactor.tl.compare`, with the smallest p-values of each kind and contrast first.

    Parameters
    ----------
    adata
        An object that holds a comparison.
    key
        Its `key_added`.
    kind
        Only the rows of `"component"`, `"abundance"` or `"gene"`.

    Returns
    -------
    A row for each test, with these columns:

    `kind`, `group`, `name`, `contrast`
        What was tested. With several modalities, `modality` tells their features apart.
    `effect`, `se`
        The change and its standard error: a log2 fold change for a gene, a log2 odds ratio for an abundance, and a
        difference of mean scores or shares for a component. For a numeric condition they are for one unit of it.
    `pval`, `pval_adj`
        The p-value, and that adjusted by Benjamini and Hochberg's method over all rows of its kind and contrast.
    `n_samples`, `mean_count`
        The samples that the test rests on, and a gene's summed counts in the mean one of them.

    Examples
    --------
    >>> import scfactor as sf
    >>> adata = sf.datasets.simulate(1200, 100, n_batches=6)
    >>> adata.obs["treated"] = adata.obs["batch"].cat.codes > 2
    >>> sf.tl.compare(adata, "treated", sample_key="batch")
    >>> int(sf.get.comparison(adata, kind="gene")["n_samples"].max())
    6
    """
    table = load_comparison(adata, key)[0]["table"]
    return table if kind is None else table[table["kind"] == check_option("kind", kind, KINDS)].reset_index(drop=True)
