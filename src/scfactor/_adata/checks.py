"""Whether a matrix holds what a method wants."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from scfactor._adata.data import RAW, Layer, Modality, layer_names, modalities_of
from scfactor._adata.scales import LARGEST_LOG, holds_whole_counts, looks_log_normalised, sign_of_transformation
from scfactor._engine.summary import Summary
from scfactor._messages import listing, warn

_LEAST_VALUES, _OTHER_UNITS = 200, 8.0
_SCALES = {"counts": "raw counts or other unlogged values", "logs": "logged values", "scaled": "scaled values"}
_STEPS = {
    "counts": "Give it the counts",
    "logs": "Run `sc.pp.normalize_total` and `sc.pp.log1p` on its counts",
    "scaled": "Centre and scale it",
}


def require_finite(modality: Modality, summary: Summary, *, allow_missing: bool = False) -> None:
    if summary.n_infinite:
        raise ValueError(
            f"{modality.label} has {summary.n_infinite:,} infinite values (or beyond float32). "
            "Look for a log of zero or a division by zero, and replace them."
        )
    if summary.n_missing and not allow_missing:
        raise ValueError(
            f"{modality.label} has {summary.n_missing:,} NaN values. "
            "Fill them, or use `tl.gmf`, which treats NaN as missing."
        )


def require_non_negative(modality: Modality, summary: Summary, who: str) -> None:
    if summary.n_negative:
        raise ValueError(
            f"{who} needs non-negative values, but {modality.label} has {summary.n_negative:,} negative ones. "
            f"It was probably scaled or centred: pass the values from before that. {_suggest_layers(modality)}"
        )


def require_counts(modality: Modality, summary: Summary, who: str) -> None:
    """Fractional counts pass, log-normalised values are refused, and other transformations get a warning."""
    require_non_negative(modality, summary, who)
    has_gene_of_ones = np.any((summary.gene_max == 1) & (summary.gene_nonzero > 0))
    if not summary.n_fractional and has_gene_of_ones:
        return
    top = modality.first_rows()
    recorded = modality.layer is None and "log1p" in modality.adata.uns
    small = summary.gene_max.max() <= LARGEST_LOG and np.nanmax(top.data, initial=0) <= LARGEST_LOG
    if (
        summary.n_fractional > summary.n_nonzero / 2
        and small
        and not holds_whole_counts(top)
        and (recorded or looks_log_normalised(top))
    ):
        raise ValueError(
            f"{who} needs raw counts, but {modality.label} looks log-normalised. {_suggest_layers(modality)}"
        )
    if sign := sign_of_transformation(top):
        warn(
            f"{who} needs raw counts, but {modality.label} does not look like counts: {sign}. "
            f"The result will be much worse than from the counts. {_suggest_layers(modality)}"
        )


def warn_if_counts(modality: Modality, summary: Summary, who: str) -> None:
    if summary.n_fractional == 0 and summary.n_negative == 0 and summary.gene_max.max() > 1:
        warn(
            f"{modality.label} looks like raw counts, but {who} expects log-normalised values. "
            "Run `sc.pp.normalize_total` and `sc.pp.log1p` first, or use `tl.gmf`."
        )


def scale_record(summary: Summary) -> dict[str, Any]:
    """For `uns[key]["data_scale"]`."""
    logged = summary.n_fractional > summary.n_nonzero / 2 and summary.gene_max.max() <= LARGEST_LOG
    kind = "scaled" if summary.n_negative else "logs" if logged else "counts"
    return {"kind": kind, "typical_value": float(np.sqrt(summary.gene_squares.sum() / max(summary.n_nonzero, 1)))}


def warn_if_rescaled(modality: Modality, summary: Summary, fitted: Mapping[str, Any] | None) -> None:
    if fitted is None or summary.n_nonzero < _LEAST_VALUES:
        return
    own = scale_record(summary)
    kind, name = str(fitted["kind"]), f"The query's {modality.label}"
    advice = "as was done for the reference, or name the right matrix with `layer=`."
    ratio = own["typical_value"] / max(float(fitted.get("typical_value", own["typical_value"])), 1e-300)
    if own["kind"] != kind:
        warn(f"{name} looks like {_SCALES[own['kind']]}, but the fit read {_SCALES[kind]}. {_STEPS[kind]} {advice}")
    elif not 1 / _OTHER_UNITS < ratio < _OTHER_UNITS:
        warn(f"{name} is on another scale, with values {ratio:.2g} times the fit's. Normalise it {advice}")


def are_counts(modality: Modality) -> bool:
    """Whether the values are neither logged nor centred."""
    top = modality.first_rows().data
    logged = np.mean(top != np.floor(top)) > 0.5 and top.max() <= LARGEST_LOG if len(top) else False
    return not logged and not (top < 0).any()


def nothing_varies(modality: Modality, beyond: str = "") -> ValueError:
    genes = f"the {modality.n_genes:,} chosen genes of {modality.label}"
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


def _suggest_layers(modality: Modality) -> str:
    adata = modality.adata

    def holds_counts(layer: Layer) -> bool:
        try:
            return layer != modality.layer and holds_whole_counts(
                modalities_of(adata, None)[0].in_layer(layer).first_rows()
            )
        except (ValueError, TypeError):  # there is no such matrix, or none that can be read
            return False

    if names := list(filter(holds_counts, layer_names(adata))):
        return f"These layers look like counts: {listing(names)}. Pass `layer={names[0]!r}`."
    if holds_counts(RAW):
        return "`.raw` looks like counts. Pass `use_raw=True`."
    if holds_counts(None):
        return f"X looks like counts: {'pass `use_raw=False`' if modality.layer is RAW else 'leave out `layer=`'}."
    return "No layer looks like counts: keep the raw counts in one, and name it with `layer=`."
