from __future__ import annotations

import numpy as np
from anndata import AnnData

from scfactor._adata.nmf.model import Nmf
from scfactor._adata.stored import load
from scfactor._docs import shared_docs
from scfactor._models.nmf.markers import STABLE
from scfactor.pl import _canvas as canvas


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
