from __future__ import annotations

import numpy as np
from anndata import AnnData

from scfactor._docs import shared_docs
from scfactor.pl import _canvas as canvas
from scfactor.pl._entries import Entries


@shared_docs
def mean_variance(
    adata: AnnData,
    key: str | None = None,
    *,
    modality: str | None = None,
    layer: str | None = None,
    use_raw: bool | None = None,
    ax: canvas.Target = None,
    show: bool | None = None,
) -> canvas.Drawn:
    """The variance of the data around a GMF fit, beside the variance that its family assumes.

    The first panel has a point per gene, and the second pools entries of like fitted mean. Data well above
    the model calls for a family with more variance, such as `"nb"` for `"poisson"`, or for a higher rank.
    It reads a random sample of cells, of about two million entries.

    Parameters
    ----------
    {fitted}
    {key}
    {modality}
    layer
        Where the data is now, if it has moved since the fit.
    use_raw
        Read `raw.X` instead. By default that is done if the fit did so, and there is one.
    {ax}
    {show}

    Returns
    -------
    The axes, unless they are shown.

    Examples
    --------
    >>> import scfactor as sf
    >>> adata = sf.datasets.pbmc68k()
    >>> sf.tl.gmf(adata, 10)
    >>> genes, entries = sf.pl.mean_variance(adata, show=False)
    """
    entries = Entries.of(adata, key, modality, layer, use_raw)
    squares = (entries.observed - entries.mean).astype(float) ** 2
    axes = canvas.panels(ax, canvas.n_panels(ax, 2), 4.2, 3.5)
    views = [("Genes", entries.by_gene, 2.5, "o"), ("Entries, in bins", entries.by_fitted_mean, 4.5, "-")]
    for panel, (title, average, size, style) in zip(axes, views, strict=False):
        means, observed, assumed = average(entries.mean), average(squares), average(entries.variance)
        panel.plot(means, observed, "o", color=canvas.BLUE, ms=size, mew=0, label="data")
        panel.plot(means, assumed, style, color=canvas.ORANGE, ms=0.7 * size, mew=0, label=f"model ({entries.family})")
        if entries.are_counts and entries.family != "poisson":
            panel.plot(np.sort(means), np.sort(means), ":", color="black", lw=1, label="Poisson")
        entries.scale_means(panel)
        if assumed.max() > 30 * assumed.min():
            panel.set_yscale("log", nonpositive="mask")
            # A gene that the sample never caught lies far below the rest.
            panel.set_ylim(bottom=max(panel.get_ylim()[0], assumed.min() / 10))
        canvas.label(panel, title, "Fitted mean", "Variance around the fit")
        canvas.legend(panel, "upper left" if entries.are_counts else "best")
    return canvas.finish(axes, ax, show)
