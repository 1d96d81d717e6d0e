"""Whether a matrix holds what a method wants."""

import numpy as np

from scfactor._adata.scales import LARGEST_LOG, holds_whole_counts, looks_log_normalised, sign_of_transformation
from scfactor._adata.selection import RAW, Layer, Selection, first_rows, layer_names
from scfactor._engine.summary import Summary
from scfactor._messages import listing, warn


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
    """Fractional counts pass, log-normalised values are refused, and other transformations get a warning."""
    require_non_negative(selection, summary, who)
    has_gene_of_ones = np.any((summary.gene_max == 1) & (summary.gene_nonzero > 0))
    if not summary.n_fractional and has_gene_of_ones:
        return
    top = selection.first_rows()
    recorded = selection.layer is None and "log1p" in selection.adata.uns
    small = summary.gene_max.max() <= LARGEST_LOG and np.nanmax(top.data, initial=0) <= LARGEST_LOG
    if (
        summary.n_fractional > summary.n_nonzero / 2
        and small
        and not holds_whole_counts(top)
        and (recorded or looks_log_normalised(top))
    ):
        raise ValueError(
            f"{who} needs raw counts, but {selection.name} looks log-normalised. {_suggest_layers(selection)}"
        )
    if sign := sign_of_transformation(top):
        warn(
            f"{who} needs raw counts, but {selection.name} does not look like counts: {sign}. "
            f"The result will be much worse than from the counts. {_suggest_layers(selection)}"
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

    def holds_counts(layer: Layer) -> bool:
        try:
            return layer != selection.layer and holds_whole_counts(first_rows(adata, layer))
        except (ValueError, TypeError):  # there is no such matrix, or none that can be read
            return False

    if names := list(filter(holds_counts, layer_names(adata))):
        return f"These layers look like counts: {listing(names)}. Pass `layer={names[0]!r}`."
    if holds_counts(RAW):
        return "`.raw` looks like counts. Pass `use_raw=True`."
    if holds_counts(None):
        return f"X looks like counts: leave out `{'use_raw' if selection.layer is RAW else 'layer'}=`."
    return "No layer looks like counts: keep the raw counts in one, and name it with `layer=`."
