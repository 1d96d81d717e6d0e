import numpy as np
import pandas as pd
from anndata import AnnData

from scfactor._adata.frames import Index
from scfactor._adata.gmf.values import Window, side_by_side
from scfactor._docs import shared_docs
from scfactor._messages import check_option


@shared_docs
def residuals(
    adata: AnnData,
    key: str | None = None,
    *,
    kind: str = "deviance",
    genes: Index = None,
    cells: Index = None,
    modality: str | None = None,
    layer: str | None = None,
    use_raw: bool | None = None,
) -> pd.DataFrame:
    """The residuals of a GMF fit, with NaN where the data is missing.

    As in R and statsmodels they include the weights and the negative binomial's α, but are not divided by
    the root of a scale φ, which `var["gmf_dispersion"]` holds.

    Parameters
    ----------
    {fitted}
    {key}
    kind
        `"deviance"` or `"pearson"`.
    {genes}
    {cells}
    {modality}
    layer
        Where the data is now, if it has moved since the fit.
    use_raw
        Read `raw.X` instead. By default that is done if the fit did so, and there is one.

    Returns
    -------
    Cells × genes.

    Examples
    --------
    >>> import scfactor as sf
    >>> adata = sf.datasets.pbmc68k()
    >>> sf.tl.gmf(adata, 10)
    >>> sf.get.residuals(adata, kind="pearson", genes=["CD79A"]).shape
    (700, 1)
    """
    check_option("kind", kind, ("deviance", "pearson"))
    windows = Window.each(adata, key, cells, genes, modality, n_copies=5)
    return side_by_side(windows, lambda window: _table(window, kind, layer, use_raw))


def _table(window: Window, kind: str, layer: str | None, use_raw: bool | None) -> pd.DataFrame:
    likelihood, observed, weights = (
        window.part.likelihood,
        window.observed(layer, use_raw),
        window.exposure("weights"),
    )
    shape = np.maximum(window.dispersion, 1e-10) if likelihood.family.dispersion == "shape" else np.ones(1)

    def values(rows: slice, eta: np.ndarray) -> np.ndarray:
        y, mean = observed[rows], (1 - window.inflation) * likelihood.mean(eta)
        if kind == "pearson":
            return (y - mean) * np.sqrt(weights[rows] / window.variance(mean, shape))
        loss = likelihood.terms(np.clip(eta, *likelihood.eta_bounds), y, shape, window.inflation)[0]
        return np.sign(y - mean) * np.sqrt(2 * weights[rows] * np.maximum(loss, 0))

    return window.table(values, 0.0).mask(np.isnan(observed))
