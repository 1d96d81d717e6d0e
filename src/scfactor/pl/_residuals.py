from __future__ import annotations

import numpy as np
from anndata import AnnData
from scipy.special import expit

from scfactor._docs import shared_docs
from scfactor.pl import _canvas as canvas
from scfactor.pl._entries import Entries


@shared_docs
def residuals(
    adata: AnnData,
    key: str | None = None,
    *,
    modality: str | None = None,
    layer: str | None = None,
    use_raw: bool | None = None,
    ax: canvas.Target = None,
    show: bool | None = None,
) -> canvas.Drawn:
    """The Pearson residuals of a GMF fit, beside those of data drawn from the fit.

    Residuals of small counts are far from normal even under the true model, so the yardstick is a draw from
    :func:`scfactor.get.sample_counts`. The panels show the residuals' quantiles, then their mean and their
    root mean square by fitted mean. Residuals are divided by the model's whole standard deviation, with any
    scale φ. It reads a random sample of cells, of about two million entries.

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
    >>> quantiles, bias, spread = sf.pl.residuals(adata, show=False)
    """
    entries = Entries.of(adata, key, modality, layer, use_raw)
    found, drawn = ((y - entries.mean) / np.sqrt(entries.variance) for y in (entries.observed, entries.drawn()))
    axes = canvas.panels(ax, canvas.n_panels(ax, 3), 3.7, 3.3)

    # Dense in the tails, up to where ten entries are left.
    reach = np.log(max(len(found) / 10, 3))
    levels = expit(np.linspace(-reach, reach, 101))
    expected = np.quantile(drawn, levels)
    axes[0].plot(expected, np.quantile(found, levels), "o", color=canvas.BLUE, ms=3)
    axes[0].plot(expected[[0, -1]], expected[[0, -1]], color=canvas.ORANGE, lw=1)
    canvas.label(axes[0], "Quantiles", "Residual of draws from the fit", "Residual of the data")

    means = entries.by_fitted_mean(entries.mean)
    views = [("Bias", "Mean residual", 1), ("Spread", "Root mean square residual", 2)]
    for panel, (title, text, power) in zip(axes[1:], views, strict=False):
        for values, colour, style, name in ((found, canvas.BLUE, "o", "data"), (drawn, canvas.ORANGE, "-", "draws")):
            moments = entries.by_fitted_mean(values**power) ** (1 / power)
            panel.plot(means, moments, style, color=colour, ms=4, lw=1, label=name)
        panel.axhline(power - 1, color=canvas.GREY, ls=":", lw=1)
        # A fixed least range, so that a good fit looks flat.
        low, high = panel.get_ylim()
        panel.set_ylim(min(low, power - 1.5), max(high, power - 0.5))
        entries.scale_means(panel)
        canvas.label(panel, title, "Fitted mean", text)
        canvas.legend(panel)
    return canvas.finish(axes, ax, show)
