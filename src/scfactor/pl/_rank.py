"""How many components are worth reading."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from anndata import AnnData

from scfactor._adata.frames import as_names
from scfactor._adata.gmf.model import Gmf
from scfactor._adata.nmf.model import Nmf
from scfactor._adata.stored import load, load_fit, load_rank_choice
from scfactor._docs import shared_docs
from scfactor._messages import check_flag, check_option
from scfactor._models.nmf.markers import STABLE
from scfactor.pl import _canvas as canvas
from scfactor.pl._components import choose, fitted_only

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.colors import Colormap

_DEFAULT_PANELS = {
    "eigengap": ["eigenvalue", "eigengap"],
    "stability": ["stability", "support", "error"],
    "error": ["error", "stability"],
}
_AXIS_LABELS = {
    "eigengap": "Gap to the next eigenvalue",
    "cv": "Held-out loss",
    "aic": "AIC",
    "bic": "BIC",
    "elbo": "ELBO",
    "error": "Relative error",
    "support": "Stable less unstable programs",
    "n_stable": "Stable programs",
}


@shared_docs
def rank_selection(
    adata: AnnData,
    key: str | None = None,
    *,
    criteria: str | Sequence[str] | None = None,
    ax: canvas.Target = None,
    show: bool | None = None,
) -> canvas.Drawn:
    """The criteria behind a choice of rank, with their standard errors and the chosen rank.

    Parameters
    ----------
    adata
        An object after :func:`~scfactor.tl.select_rank`, or after `gmf` with `n_comps="auto"`.
    key
        The method, or the key in `uns`. By default that of `gmf` or, failing that, the only one there is.
    criteria
        Columns of the stored table, a panel each; `"eigenvalue"` is the scree plot. By default those that
        explain the choice.
    {ax}
    {show}

    Returns
    -------
    The axes, unless they are shown.

    Examples
    --------
    >>> import scfactor as sf
    >>> adata = sf.datasets.pbmc68k()
    >>> rank = sf.tl.select_rank(adata, ranks=range(1, 16))
    >>> scree, gaps = sf.pl.rank_selection(adata, show=False)
    """
    record = load_rank_choice(adata, key)
    criterion = str(record["criterion"])
    known = [name for name in record["table"].columns if name != "rank" and not name.endswith("_se")]
    default = _DEFAULT_PANELS.get(criterion, [criterion])
    names = [check_option("criterion", name, known) for name in as_names(criteria)]
    names = names or default[: canvas.n_panels(ax, len(default))]
    axes = canvas.panels(ax, len(names), 4.4, 3.3)
    for panel, name in zip(axes, names, strict=True):
        _draw(panel, record, name)
        title = f"{record['method']}: rank {record['rank']}, by {criterion}" if panel is axes[0] else ""
        canvas.label(panel, title, "Rank", _AXIS_LABELS.get(name, name.replace("_", " ").capitalize()))
    return canvas.finish(axes, ax, show)


def _draw(ax: Axes, record: Mapping[str, Any], name: str) -> None:
    table = record["table"]
    ranks, values = np.asarray(table["rank"]), np.asarray(table[name], float)
    if name == "eigenvalue":
        values = np.asarray(record["eigenvalues"], float)
        ranks = np.arange(1, len(values) + 1)
    errors = np.asarray(table[f"{name}_se"]) if f"{name}_se" in table else None
    text = "mean of programs" if name == "stability" else None
    ax.errorbar(ranks, values, errors, fmt="o-", color=canvas.BLUE, ms=3.5, lw=1, elinewidth=0.7, label=text)
    threshold = {"eigengap": record.get("threshold"), "stability": STABLE}.get(name)
    if name == "stability" and "program_stability" in record:
        ax.plot(np.repeat(ranks, ranks), record["program_stability"], ".", color="black", ms=3, label="each program")
    elif name == "stability":
        ax.plot(ranks, table["least_stability"], "s-", color="black", ms=3, lw=1, label="least stable")
    if threshold is not None:
        ax.axhline(threshold, color=canvas.GREY, ls=":", label="threshold")
    if name in {"eigenvalue", "eigengap"} and np.nanmax(values, initial=0) > 10 * np.nanmedian(values) > 0:
        ax.set_yscale("log", nonpositive="mask")
    ax.axvline(int(record["rank"]), color=canvas.ORANGE, ls="--", lw=1, label="chosen")
    canvas.whole_ticks(ax)
    if name == "stability":
        # Its curves wander over the whole panel, so the legend gets a strip above them.
        low = ax.get_ylim()[0]
        ax.set(yticks=[tick / 4 for tick in range(-4, 5) if tick / 4 >= low], ylim=(low, 1 + 0.3 * (1 - low)))
        canvas.legend(ax, "upper center", 2)
    else:
        canvas.legend(ax)


@shared_docs
def variance_explained(
    adata: AnnData,
    key: str | None = None,
    *,
    modality: str | None = None,
    cumulative: bool = False,
    log: bool = False,
    cmap: Colormap | str | None = None,
    ax: canvas.Target = None,
    show: bool | None = None,
) -> canvas.Drawn:
    """Each component's share of the variance or, for `gmf`, of the deviance.

    The shares of `gmf` leave out what the intercepts, batches and covariates explain, which is usually most of
    `uns["gmf"]["deviance_explained"]`. A dashed line follows the last component that stands above the noise.
    A fit of several modalities is drawn as a heatmap, of the shares of what the design leaves in each modality.

    Parameters
    ----------
    {fitted}
    {key}
    modality
        For a fit of several modalities: only this one.
    cumulative
        Add up the shares, from the first component on.
    log
        Use a logarithmic axis.
    {cmap}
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
    >>> sf.pl.variance_explained(adata, show=False).get_ylabel()
    'Deviance explained (%)'
    """
    fit, cumulative, log = load_fit(adata, key), check_flag("cumulative", cumulative), check_flag("log", log)
    choose(fit, None)
    measure = "deviance" if fit.method == "gmf" else "variance"
    shares, named = 100 * fitted_only(fit).explained, fit.given_names is not None
    index = None if modality is None else fit.modality_index(modality)
    table = 100 * fit.modality_table["deviance_ratio"] if isinstance(fit, Gmf) and any(fit.modalities) else shares[None]
    if index is not None:
        shares = table[index]
    elif len(table) > 1:
        table, numbers = table.cumsum(axis=1) if cumulative else table, range(1, table.shape[1] + 1)
        columns = fit.component_names if named else numbers
        scale = {"cmap": cmap or "Reds", "norm": "log" if log and table.any() else None}
        panel = canvas.heatmap(ax, table, fit.modalities, columns, scale, "Deviance explained (%)", x="Component")
        return canvas.finish([panel], ax, show)
    names = fit.component_names if named else []
    width, height = max(4.4, canvas.axis_inches(len(names)) + 1), 3.3 + canvas.text_inches(names)
    (panel,) = canvas.panels(ax, 1, width, height)
    heights = np.cumsum(shares) if cumulative else shares
    panel.bar(np.arange(len(shares)) + (not named), heights, color=canvas.BLUE, log=log and shares.any())
    if (n_signal := fit.signal_rank) is not None:
        panel.axvline(n_signal + 0.5 - named, color=canvas.ORANGE, ls="--", lw=1, label=f"{n_signal} above noise")
        canvas.legend(panel, "lower right" if cumulative else "upper right")
    if not shares.any():
        panel.set_ylim(0, 1)
    text = f"{'Cumulative ' * cumulative}{measure} explained (%)".capitalize()
    # Given programs overlap, so their shares do not add up to what they explain together.
    title = canvas.shorten(modality or fit.key, 24) + (
        "" if fit.method == "programs" else f": {shares.sum():.1f}% in all"
    )
    canvas.label(panel, title, "Program" if named and fit.has_usages else "Component", text)
    if named:
        canvas.name_ticks(panel, "x", names)
    else:
        panel.set_xlim(0.3, len(shares) + 0.7)
        canvas.whole_ticks(panel)
    return canvas.finish([panel], ax, show)


@shared_docs
def stability(
    adata: AnnData, key: str | None = None, *, ax: canvas.Target = None, show: bool | None = None
) -> canvas.Drawn:
    """How well each program of an NMF fit recurred in its restarts. Those below the line should not be interpreted.

    A program that is little more than one gene is grey, and bears that gene's name.

    Parameters
    ----------
    {fitted}
    key
        The key of an NMF fit with `n_restarts` above 1. By default the only one there is.
    {ax}
    {show}

    Returns
    -------
    The axes, unless they are shown.

    Examples
    --------
    >>> import scfactor as sf
    >>> adata = sf.datasets.pbmc68k()
    >>> sf.tl.nmf_regularized(adata, 3, loss="kl", n_restarts=5)
    >>> ax = sf.pl.stability(adata, show=False)
    """
    fit = load(adata, key, Nmf)
    if fit.stability is None:
        raise ValueError(f"{fit.key!r} holds no stabilities. They come from a fit with, say, `n_restarts=20`.")
    values, names = np.asarray(fit.stability, float), fit.component_names
    (panel,) = canvas.panels(ax, 1, max(4.4, canvas.axis_inches(len(names), 0.3) + 1), 3 + canvas.text_inches(names))
    panel.bar(np.arange(len(names)), values, color=np.where(values >= STABLE, canvas.BLUE, canvas.ORANGE).tolist())
    for index, gene in enumerate([] if fit.lone_genes is None else fit.lone_genes):
        if gene:
            panel.patches[index].set_facecolor(canvas.GREY)
            panel.text(index, 0.03, f"only {canvas.shorten(gene)}", rotation=90, ha="center", parse_math=False)
    panel.axhline(STABLE, color=canvas.GREY, ls=":")
    panel.set_ylim(min(values.min(), 0), 1.02)
    canvas.label(panel, f"{np.sum(values >= STABLE)} of {len(values)} programs are stable", "Program", "Stability")
    canvas.name_ticks(panel, "x", names)
    return canvas.finish([panel], ax, show)
