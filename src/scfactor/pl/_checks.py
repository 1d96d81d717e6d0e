"""Whether a count model suits the data, on a sample of its entries."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from anndata import AnnData
from scipy.special import expit

from scfactor import get
from scfactor._adata.gmf.values import Window
from scfactor._docs import shared_docs
from scfactor.pl import _canvas as canvas
from scfactor.pl._components import some_cells

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_ENTRIES, _LEAST_CELLS = 2**21, 200
_N_BINS, _LEAST_IN_BIN = 30, 30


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


@dataclass(frozen=True)
class Entries:
    """Flat arrays over the observed entries of some cells, in the genes that vary."""

    window: Window
    kept: np.ndarray
    """Cells × genes."""
    observed: np.ndarray
    mean: np.ndarray
    variance: np.ndarray

    @classmethod
    def of(
        cls, adata: AnnData, key: str | None, modality: str | None, layer: str | None, use_raw: bool | None
    ) -> Entries:
        whole = Window.of(adata, key, modality)
        genes = whole.genes[whole.dispersion > 0]
        cells = some_cells(adata.n_obs, max(_MOST_ENTRIES // max(len(genes), 1), _LEAST_CELLS))
        window = replace(whole, cells=cells, genes=genes)
        observed, weights = window.observed(layer, use_raw), window.exposure("weights")
        mean = get.fitted(adata, window.model.key, cells=cells, genes=genes).to_numpy()
        variance = window.variance(mean, window.dispersion) / np.maximum(weights, 1e-30)
        kept = np.isfinite(observed) & (weights > 0) & (variance > 0)
        if window.part.likelihood.family.support in {"counts", "proportions"}:
            # The means of a cell without counts vanish, and would stretch every axis.
            kept &= (mean.max(axis=1, keepdims=True, initial=0) > 1e-10) & (mean > 0)
        if not kept.any():
            raise ValueError(f"No observed entry of the fit {window.model.key!r} is left in this object.")
        return cls(window, kept, observed[kept], mean[kept], variance[kept])

    @property
    def family(self) -> str:
        return self.window.part.likelihood.family.name

    @property
    def are_counts(self) -> bool:
        return self.window.part.likelihood.family.support == "counts"

    def drawn(self) -> np.ndarray:
        """The same entries, drawn anew from the fit."""
        window = self.window
        table = get.sample_counts(window.adata, window.model.key, cells=window.cells, genes=window.genes)
        return table.to_numpy()[self.kept]

    def by_gene(self, values: np.ndarray) -> np.ndarray:
        genes = np.nonzero(self.kept)[1]
        return _averages(genes, values, np.bincount(genes) > 0)

    def by_fitted_mean(self, values: np.ndarray) -> np.ndarray:
        """Averages in bins of the fitted mean, leaving out those with few entries or few expected counts."""
        sizes = np.bincount(self._bins, np.minimum(self.mean, 1) if self.are_counts else None)
        return _averages(self._bins, values, sizes >= min(_LEAST_IN_BIN, sizes.max()))

    def scale_means(self, ax: Axes) -> None:
        if self._spans_decades:
            ax.set_xscale("log")

    @cached_property
    def _spans_decades(self) -> bool:
        return bool(self.mean.max() > 30 * self.mean.min() > 0)

    @cached_property
    def _bins(self) -> np.ndarray:
        places = np.log(self.mean) if self._spans_decades else self.mean
        low, high = np.quantile(places, [0.001, 0.9999])
        return np.digitize(places, np.linspace(low, high, _N_BINS))


def _averages(codes: np.ndarray, values: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    return np.bincount(codes, values)[wanted] / np.bincount(codes)[wanted]
