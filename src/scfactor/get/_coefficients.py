import numpy as np
import pandas as pd
from anndata import AnnData

from scfactor._adata.gmf.values import Window
from scfactor._docs import shared_docs
from scfactor._messages import check_option


@shared_docs
def coefficients(
    adata: AnnData, key: str | None = None, *, axis: str = "var", modality: str | None = None
) -> pd.DataFrame:
    """The regression coefficients of a GMF fit, with their names.

    Parameters
    ----------
    {fitted}
    {key}
    axis
        `"var"` for each gene's coefficients (B), or `"obs"` for each cell's (Γ).
    {modality}

    Returns
    -------
    A row per fitted gene, or per cell. The columns are `intercept`; each numeric covariate; `name[level]` for
    each level of a categorical one, against its first; and `batch_key[level]` for every batch, against the
    pooled batches.

    Examples
    --------
    >>> import scfactor as sf
    >>> adata = sf.datasets.pbmc68k()
    >>> sf.tl.gmf(adata, 3, covariates="phase")
    >>> sf.get.coefficients(adata).columns.tolist()
    ['intercept', 'phase[G2M]', 'phase[S]']
    """
    windows, order = Window.each(adata, key, None, None, modality, n_copies=0)
    fit, genes = windows[0].model, np.concatenate([own.genes for own in windows])[order]
    if check_option("axis", axis, ("var", "obs")) == "obs":
        cells = fit.state(genes, slice(None)).cells
        return pd.DataFrame(cells[:, fit.layout.z], index=adata.obs_names, columns=list(fit.cell_coefficient_names))
    state, stem = fit.state(genes), " | ".join(fit.design["batch_key"])
    batches = [f"{stem}[{level}]" for level in fit.design["batches"]] if stem else []
    values = np.hstack([state.genes[:, fit.layout.x], state.batch_effects.T[:, : len(batches)]])
    return pd.DataFrame(values, index=adata.var_names[genes], columns=[*fit.coefficient_names, *batches])
