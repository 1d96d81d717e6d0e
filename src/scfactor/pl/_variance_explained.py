from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from anndata import AnnData

from scfactor._adata.gmf.model import Gmf
from scfactor._adata.stored import load_fit
from scfactor._docs import shared_docs
from scfactor._messages import check_flag
from scfactor.pl import _canvas as canvas
from scfactor.pl._components import choose, fitted_only

if TYPE_CHECKING:
    from matplotlib.colors import Colormap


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
