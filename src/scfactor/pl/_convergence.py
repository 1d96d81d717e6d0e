from __future__ import annotations

import numpy as np
from anndata import AnnData

from scfactor._adata.stored import load_fit
from scfactor._docs import shared_docs
from scfactor._messages import check_flag
from scfactor.pl import _canvas as canvas
from scfactor.pl._components import fitted_only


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

    For `gmf` it shows the whole descent, with a colour for each sample of the cells. The line breaks wherever the
    dispersion and the penalty were estimated again, since that changes the objective. The other fits show their
    last stage, which can be shorter than the number of iterations.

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
    trace, n_iter = np.asarray(fitted_only(fit).objective, float), int(fit.n_iter)
    if fit.history is not None:
        history = fit.history
        trace, n_cells, rounds = (np.asarray(history[name]) for name in ("objective", "n_cells", "tuning_round"))
    else:
        n_cells = rounds = np.zeros(len(trace), int)
    name, steps, shown = (
        "ELBO" if fit.method == "ebcd" else "Objective",
        np.arange(1, len(trace) + 1),
        np.ones(len(trace), bool),
    )
    (panel,) = canvas.panels(ax, 1, 4.6, 3.3)
    if log and np.any(trace != trace[-1:]):
        shown, trace, name = trace != trace[-1:], np.abs(trace - trace[-1]), f"{name}: distance from the end"
        panel.set_yscale("log")
    else:
        panel.ticklabel_format(axis="y", style="plain", useOffset=False)
    for size, colour in zip(np.unique(n_cells)[::-1], (canvas.BLUE, canvas.ORANGE, canvas.GREY), strict=False):
        text = f"{'all' if size == n_cells.max() else 'sample of'} {size:,} cells"
        for index, tuning_round in enumerate(np.unique(rounds[n_cells == size])):
            own = shown & (n_cells == size) & (rounds == tuning_round)
            style = "o-" if len(trace) <= 50 else "-"
            panel.plot(steps[own], trace[own], style, color=colour, ms=3.5, label=None if index else text)
    if n_cells.any():
        canvas.legend(panel)
    verdict = "converged" if fit.converged else "not converged"
    whole = fit.history is not None or len(trace) >= n_iter
    title = f"{canvas.shorten(fit.key, 14)}: {verdict} at iteration {n_iter}"
    canvas.label(panel, title, "Iteration" if whole else "Iteration of the last stage", name)
    canvas.whole_ticks(panel)
    return canvas.finish([panel], ax, show)
