"""Whether a matrix holds what a method wants."""

import numpy as np
from anndata import AnnData

from scfactor._adata.selection import Selection, first_rows, layer_names
from scfactor._engine import Block
from scfactor._engine.summary import Summary
from scfactor._messages import listing, warn

# log2(1 + a million) is just below this.
_LARGEST_LOG = 20.0


def require_finite(selection: Selection, summary: Summary, *, allow_missing: bool = False) -> None:
    if summary.n_infinite:
        raise ValueError(
            f"{selection.name} has {summary.n_infinite:,} infinite values (or beyond float32). "
            "Look for a log of zero or a division by zero, and replace them."
        )
    if summary.n_missing and not allow_missing:
        raise ValueError(
            f"{selection.name} has {summary.n_missing:,} NaN values. "
            "Fill them, or use `tl.gmf`, which treats NaN as missing."
        )


def require_non_negative(selection: Selection, summary: Summary, who: str) -> None:
    if summary.n_negative:
        raise ValueError(
            f"{who} needs non-negative values, but {selection.name} has {summary.n_negative:,} negative ones. "
            f"It was probably scaled or centred: pass the values from before that. {_suggest_layers(selection)}"
        )


def require_counts(selection: Selection, summary: Summary, who: str) -> None:
    """Fractional counts pass; log-normalised values do not."""
    require_non_negative(selection, summary, who)
    if summary.n_fractional > summary.n_nonzero / 2 and summary.gene_max.max() <= _LARGEST_LOG:
        _refuse_log_normalised(selection, who)


def _refuse_log_normalised(selection: Selection, who: str) -> None:
    top = first_rows(selection.adata, selection.layer)
    values = top.data[np.isfinite(top.data)]
    if np.all(values == np.floor(values)) or values.max() > _LARGEST_LOG:
        return
    if (selection.layer is None and "log1p" in selection.adata.uns) or _looks_log_normalised(top):
        raise ValueError(
            f"{who} needs raw counts, but {selection.name} looks log-normalised. {_suggest_layers(selection)}"
        )


def warn_if_counts(selection: Selection, summary: Summary, who: str) -> None:
    if summary.n_fractional == 0 and summary.n_negative == 0 and summary.gene_max.max() > 1:
        warn(
            f"{selection.name} looks like raw counts, but {who} expects log-normalised values. "
            "Run `sc.pp.normalize_total` and `sc.pp.log1p` first, or use `tl.gmf`."
        )


def nothing_varies(selection: Selection, beyond: str = "") -> ValueError:
    genes = f"the {len(selection.genes):,} chosen genes of {selection.name}"
    return ValueError(f"There is nothing to fit: none of {genes} varies{beyond}.")


def warn_degenerate(n_genes: int, n_cells: int, n_absent: int = 0) -> None:
    """The one warning about genes and cells that carry no information."""
    parts = [
        f"{n_genes:,} empty or constant genes get zero loadings" if n_genes else "",
        f"{n_cells:,} cells with no counts in the chosen genes get zero scores" if n_cells else "",
        f"{n_absent:,} genes are absent from at least one batch" if n_absent else "",
    ]
    if any(parts):
        warn("; ".join(filter(None, parts)) + ".")


def count_absent(summary: Summary) -> int:
    """Genes that vary, but sum to zero in some batch that is not empty altogether."""
    sums = summary.batch_sums[summary.batch_sums.any(axis=1)]
    return int(np.sum((sums == 0).any(axis=0) & ~summary.constant_genes & (summary.gene_min >= 0)))


def _suggest_layers(selection: Selection) -> str:
    adata = selection.adata
    names = [name for name in layer_names(adata) if name != selection.layer and _holds_counts(adata, name)]
    if names:
        return f"These layers look like counts: {listing(names)}. Pass `layer={names[0]!r}`."
    if selection.layer is not None and adata.X is not None and _holds_counts(adata, None):
        return "X looks like counts: leave out `layer=`."
    return "No layer looks like counts: keep the raw counts in one, and name it with `layer=`."


def _holds_counts(adata: AnnData, layer: str | None) -> bool:
    values = first_rows(adata, layer).data
    values = values[np.isfinite(values)]
    return bool(len(values) and values.min() > 0 and np.all(values == np.floor(values)))


def _looks_log_normalised(block: Block) -> bool:
    """Undoing log1p gives cells of equal total, or in each cell whole multiples of its smallest value."""
    rows = [row[np.isfinite(row) & (row > 0)] for row in np.split(block.data.astype(float), block.indptr[1:-1])]
    rows = [np.minimum(row, 2 * _LARGEST_LOG) for row in rows if len(np.unique(row)) > 1]
    if not rows:
        return False
    for base in (np.e, 2.0, 10.0):
        undone = [np.expm1(row * np.log(base)) for row in rows]
        totals = np.array([row.sum() for row in undone])
        if len(rows) > 2 and np.ptp(totals) < 1e-3 * totals.mean():
            return True
        multiples = [np.unique(row / row.min())[1:6] for row in undone]
        if np.mean([np.all(np.abs(row - np.rint(row)) < 0.01) and row.max() > 1.5 for row in multiples]) > 0.5:
            return True
    return False
