from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from anndata import AnnData

from scfactor._adata.frames import as_names
from scfactor._adata.stored import load_rank_choice
from scfactor._docs import shared_docs
from scfactor._messages import check_option
from scfactor._models.nmf.markers import STABLE
from scfactor.pl import _canvas as canvas

if TYPE_CHECKING:
    from matplotlib.axes import Axes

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
