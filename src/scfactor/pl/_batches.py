from __future__ import annotations

import numpy as np
from anndata import AnnData

from scfactor._adata.gmf.model import Gmf
from scfactor._adata.stored import load
from scfactor._docs import shared_docs
from scfactor._engine import Runtime
from scfactor._models.neighbours import nearest_cells
from scfactor.pl import _canvas as canvas
from scfactor.pl._components import fitted_only, some_cells

_N_NEIGHBOURS, _MOST_CELLS, _MOST_ROWS = 15, 20_000, 30


@shared_docs
def batches(
    adata: AnnData, key: str | None = None, *, ax: canvas.Target = None, show: bool | None = None
) -> canvas.Drawn:
    """For each batch of a `gmf` fit, how far it was moved and how well it overlaps the others.

    The first panel has the size of the batch's technical effect, and the two moves that aligned it, all relative to
    the spread of the cells. A move far above the effect deserves a look, though a batch of a few cells is
    moved by up to 0.3 by chance. The second has the share of its cells' neighbours that are from other batches, over
    the share that perfect mixing gives. A batch with cell types of its own rightly stays below 1.

    Of more than 30 batches it shows the median, those that were moved most, and those that overlap least.

    Parameters
    ----------
    {fitted}
    {key}
    {ax}
    {show}

    Returns
    -------
    The two axes, unless they are shown.

    Examples
    --------
    >>> import scfactor as sf
    >>> adata = sf.datasets.simulate(600, 200, n_batches=3)
    >>> sf.tl.gmf(adata, 5, batch_key="batch")
    >>> len(sf.pl.batches(adata, show=False)[1].patches)
    3
    """
    fit = load(adata, key, Gmf)
    fitted_only(fit)
    names = [str(name) for name in fit.design["batches"]]
    if len(names) < 2:
        raise ValueError(f"The fit {fit.key!r} has no batches to compare. Fit it with `batch_key=`.")
    cells = some_cells(adata.n_obs, _MOST_CELLS)
    cells = cells[fit.scores[cells].any(axis=1) & (fit.batch[cells] < len(names))]
    if len(cells) < 3:
        raise ValueError(f"The fit {fit.key!r} has too few cells with scores to show their overlap.")
    overlaps = _overlaps(fit.scores[cells], fit.batch[cells], len(names))
    unaligned = np.isin(names, [] if fit.unaligned_batches is None else list(fit.unaligned_batches))
    moves, title = dict(fit.alignment or {}), ""
    if len(names) > _MOST_ROWS:
        shown = _notable(overlaps, np.hypot(moves["shift"], moves["within_populations"]) if moves else -overlaps)
        title = f"{len(shown)} of {len(names):,} batches:\nmoved most, or least overlap"
        moves = {name: np.append(np.median(values), values[shown]) for name, values in moves.items()}
        overlaps, unaligned = np.append(np.nanmedian(overlaps), overlaps[shown]), np.append(False, unaligned[shown])
        names = ["Median of all", *(names[index] for index in shown)]
    rows = np.arange(len(names))
    names = [
        f"{canvas.shorten(name, 22)} (not aligned)" if left else name
        for name, left in zip(names, unaligned, strict=True)
    ]
    height = max(canvas.axis_inches(len(names), 0.36), 1.5) + 1.3
    moved, overlap = canvas.panels(ax, 2, 3.3 + canvas.text_inches(names) / 2, height)
    if moves:
        bars = {
            "technical_effect": ("Technical effect", canvas.GREY),
            "shift": ("Moved as a whole", canvas.BLUE),
            "within_populations": ("Moved within cell types", canvas.ORANGE),
        }
        for place, (name, (text, colour)) in zip((-0.27, 0, 0.27), bars.items(), strict=True):
            moved.barh(rows + place, moves[name], 0.27, color=colour, label=text)
        moved.legend(fontsize=8, loc="lower left", bbox_to_anchor=(0, 1), frameon=False, borderaxespad=0)
    else:
        canvas.note(moved, "This fit holds no moves.")
    canvas.label(moved, x="Distance, over the spread of all cells")
    overlap.barh(rows, overlaps, 0.7, color=[canvas.GREY if left else canvas.BLUE for left in unaligned])
    overlap.axvline(1, color=canvas.GREY, linestyle=":")
    canvas.label(overlap, title, x="Overlap with the other batches")
    canvas.name_ticks(moved, "y", names)
    overlap.set_yticks(rows, [])
    for panel in (moved, overlap):
        panel.set_ylim(len(names) - 0.5, -0.5)
    return canvas.finish([moved, overlap], ax, show)


def _notable(overlaps: np.ndarray, moves: np.ndarray) -> np.ndarray:
    """The batches that rank highest by either, in order of overlap."""
    ranks = np.minimum(np.argsort(np.argsort(overlaps)), np.argsort(np.argsort(-moves)))
    shown = np.argsort(ranks, kind="stable")[: _MOST_ROWS - 1]
    return shown[np.argsort(overlaps[shown])]


def _overlaps(points: np.ndarray, batch: np.ndarray, n_batches: int) -> np.ndarray:
    with Runtime() as runtime:
        near = nearest_cells(points, points, _N_NEIGHBOURS, runtime, others=True)
    sizes = np.bincount(batch, minlength=n_batches)
    foreign = np.bincount(batch, (batch[near.cells] != batch[:, None]).mean(axis=1), n_batches)
    # A batch without cells here has no overlap, which is not an overlap of 0.
    return np.where(sizes > 0, foreign / np.maximum(sizes * (1 - sizes / len(batch)), 1e-9), np.nan)
