from __future__ import annotations

import numpy as np
from anndata import AnnData

from scfactor._adata.stored import load_fit
from scfactor._docs import shared_docs
from scfactor._messages import check_flag
from scfactor.pl import _canvas as canvas
from scfactor.pl._components import recorded


@shared_docs
def convergence(
    adata: AnnData,
    key: str | None = None,
    *,
    log: bool = False,
    ax: canvas.Target = None,
    show: bool | None = None,
) -> canvas.Drawn:
    """The trace of a fit's objective, which falls, or for `ebcd` of its ELBO, which rises.

    A fit that works through samples or tunes a penalty changes its objective on the way. Its trace covers
    only the last stage, and so can be shorter than the number of iterations.

    Parameters
    ----------
    {fitted}
    {key}
    log
        Plot the distance from the last value on a logarithmic axis, which shows the rate of convergence.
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
    >>> ax = sf.pl.convergence(adata, show=False)
    """
    fit, log = load_fit(adata, key), check_flag("log", log)
    trace, n_iter = recorded(fit, "objective"), int(fit.info["n_iter"])
    name, steps = "ELBO" if fit.method == "ebcd" else "Objective", np.arange(1, len(trace) + 1)
    (panel,) = canvas.panels(ax, 1, 4.6, 3.3)
    if log and np.any(moved := trace != trace[-1:]):
        steps, trace, name = steps[moved], np.abs(trace - trace[-1])[moved], f"{name}: distance from the end"
        panel.set_yscale("log")
    else:
        panel.ticklabel_format(axis="y", style="plain", useOffset=False)
    panel.plot(steps, trace, "o-" if len(trace) <= 50 else "-", color=canvas.BLUE, ms=3.5)
    verdict = "converged" if fit.info["converged"] else "not converged"
    title = f"{canvas.shorten(fit.key, 14)}: {verdict} at iteration {n_iter}"
    canvas.label(
        panel, title, "Iteration of the last stage" if len(fit.info["objective"]) < n_iter else "Iteration", name
    )
    canvas.whole_ticks(panel)
    return canvas.finish([panel], ax, show)
