import numpy as np
import pandas as pd
from anndata import AnnData

from scfactor._adata.frames import Index
from scfactor._adata.gmf.values import Window, side_by_side
from scfactor._adata.selection import Seed, resolve_seed
from scfactor._docs import shared_docs


@shared_docs
def sample_counts(
    adata: AnnData,
    key: str | None = None,
    *,
    genes: Index = None,
    cells: Index = None,
    modality: str | None = None,
    random_state: Seed = 0,
    rng: Seed = None,
) -> pd.DataFrame:
    """Draw new data from a GMF fit, at its fitted means and dispersions.

    Quasi-Poisson data is drawn as negative binomial and quasi-binomial data as beta-binomial, with the
    fitted variance where that is above the plain family's.

    Parameters
    ----------
    {fitted}
    {key}
    {genes}
    {cells}
    {modality}
    {random_state}
    {rng}

    Returns
    -------
    Cells × genes, on the scale of the fitted data.

    Examples
    --------
    >>> import scfactor as sf
    >>> adata = sf.datasets.pbmc68k()
    >>> sf.tl.gmf(adata, 10)
    >>> sf.get.sample_counts(adata).shape
    (700, 765)
    """
    generator = np.random.default_rng(resolve_seed(random_state, rng))
    return side_by_side(Window.each(adata, key, cells, genes, modality), lambda window: _table(window, generator))


def _table(window: Window, generator: np.random.Generator) -> pd.DataFrame:
    likelihood, weights = window.part.likelihood, np.maximum(window.exposure("weights"), 1e-10)
    dispersion = np.where(window.dispersion > 0, window.dispersion, 1.0)

    def draw(rows: slice, eta: np.ndarray) -> np.ndarray:
        drawn = likelihood.family.draw(generator, likelihood.mean(eta), dispersion, weights[rows])
        return drawn * (generator.random(eta.shape) >= window.inflation) if likelihood.family.inflated else drawn

    return window.table(draw, window.gene_means)
