"""Whether a matrix holds what a method wants."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from scfactor._adata.data import RAW, Layer, Modality, layer_names, modalities_of
from scfactor._adata.scales import COUNTS, LOGS, NORMALISED, SCALED, Cells, Difference, Scale, difference, sample
from scfactor._engine.summary import Summary
from scfactor._messages import listing, warn

_LEAST_VALUES = 200
# A batch may hold other types of cell than the rest, and only a few of its cells are read.
_LEEWAY_OF_PARTS = 2.0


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
            f"It was probably scaled or centred: pass the values from before that. {suggest_layers(modality)}"
        )


def require_counts(modality: Modality, summary: Summary, who: str) -> None:
    """Fractional counts pass, log-normalised values are refused, and other transformations get a warning."""
    require_non_negative(modality, summary, who)
    if (found := transformed(modality, summary)) is None:
        return
    scale, where = found
    if scale.base and not where:
        raise ValueError(
            f"{who} needs raw counts, but {modality.label} looks log-normalised. {suggest_layers(modality)}"
        )
    warn(
        f"{who} needs raw counts, but {modality.label} does not look like counts{where}: {scale.sign}. "
        f"The result will be much worse than from the counts. {suggest_layers(modality)}"
    )


def transformed(modality: Modality, summary: Summary) -> tuple[Scale, str] | None:
    """The scale of cells that cannot hold counts, and which these are unless they are all."""
    if not summary.n_fractional and np.any((summary.gene_max == 1) & (summary.gene_nonzero > 0)):
        return None
    variances = (summary.gene_squares - summary.gene_sums**2 / summary.n_cells) / max(summary.n_cells - 1, 1)
    if summary.n_fractional and np.sum(np.abs(variances - 1) < 1e-3) > max(np.sum(variances > 0) / 2, 1):
        return Scale(NORMALISED, True, "its genes have a variance of 1, as after `scale`"), ""
    overall, parts = sample(modality, summary)
    scales = [part.scale() for part in parts]
    odd = [(scale, _where(modality, part)) for scale, part in zip(scales, parts, strict=True) if scale.sign]
    has_counts = any(scale.kind == COUNTS and scale.is_certain for scale in scales)
    if not (odd and has_counts) and (scale := overall.scale()).sign:
        return scale, ""
    return next((own for own in odd if own[0].is_certain or has_counts), None)


def warn_if_counts(modality: Modality, summary: Summary, who: str) -> None:
    if summary.n_fractional == 0 and summary.n_negative == 0 and summary.gene_max.max() > 1:
        warn(
            f"{modality.label} looks like raw counts, but {who} expects log-normalised values. "
            "Run `sc.pp.normalize_total` and `sc.pp.log1p` first, or use `tl.gmf`."
        )


def scale_record(modality: Modality, summary: Summary, *, counts: bool = False) -> dict[str, Any]:
    """For `uns[key]["data_scale"]`. It warns of mixed scales, unless `require_counts` has seen the `counts`."""
    overall, parts = sample(modality, summary)
    if parts and not counts:
        usual = parts[0].scale()
        for part in parts[1:]:
            if found := _difference_of_part(part, usual, f"cells like {_first_name(modality, parts[0])!r} hold"):
                warn(
                    f"{modality.label} is on another scale{_where(modality, part)}: {found.text}. "
                    "Components will show that difference. Prepare all cells alike, from their counts."
                )
                break
    return overall.scale().record


def warn_if_rescaled(
    modality: Modality, summary: Summary, record: Mapping[str, Any] | None, coverage: float
) -> Difference | None:
    """Compare a query that has the share `coverage` of a fit's genes with the fit. Only clear differences are told."""
    if record is None or summary.n_nonzero < _LEAST_VALUES:
        return None
    fitted, (overall, parts), whose = Scale.of_record(record), sample(modality, summary), "the fit read"
    found, where = difference(overall.scale(fitted), fitted, whose, coverage), ""
    odd = [(own, part) for part in parts if (own := _difference_of_part(part, fitted, whose, coverage))]
    if odd and (len(odd) < len(parts) or not (found and found.is_clear)):
        found, where = odd[0][0], _where(modality, odd[0][1])
    if found and found.is_clear:
        warn(
            f"The query's {modality.label} is on another scale{where}: {found.text}. "
            f"{_steps(fitted)} as was done for the reference, or name the right matrix with `layer=`."
        )
    return found


def is_unlogged(modality: Modality) -> bool:
    return sample(modality)[0].scale().kind in {COUNTS, NORMALISED}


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


def suggest_layers(modality: Modality) -> str:
    adata = modality.adata

    def holds_counts(layer: Layer) -> bool:
        try:
            scale = sample(modalities_of(adata, None)[0].in_layer(layer))[0].scale()
        except (ValueError, TypeError):  # there is no such matrix, or none that can be read
            return False
        return layer != modality.layer and scale.kind == COUNTS and bool(scale.is_certain)

    if names := list(filter(holds_counts, layer_names(adata))):
        return f"These layers look like counts: {listing(names)}. Pass `layer={names[0]!r}`."
    if holds_counts(RAW):
        return "`.raw` looks like counts. Pass `use_raw=True`."
    if holds_counts(None):
        return f"X looks like counts: {'pass `use_raw=False`' if modality.layer is RAW else 'leave out `layer=`'}."
    return "No layer looks like counts: keep the raw counts in one, and name it with `layer=`."


def _difference_of_part(part: Cells, other: Scale, whose: str, coverage: float = 1.0) -> Difference | None:
    found = difference(part.scale(other), other, whose, coverage, _LEEWAY_OF_PARTS)
    return found if found and found.is_clear else None


def _first_name(modality: Modality, cells: Cells) -> str:
    return str(modality.adata.obs_names[cells.rows[0]])


def _where(modality: Modality, part: Cells) -> str:
    return f" in some cells, such as {_first_name(modality, part)!r}"


def _steps(fitted: Scale) -> str:
    """What brings counts to that scale."""
    total = f"(target_sum={fitted.total:.0f})" if fitted.total else ""
    base = f"(base={fitted.base:g})" if fitted.base in {2, 10} else ""
    return {
        COUNTS: "Give it the counts",
        NORMALISED: f"Run `sc.pp.normalize_total{total}` on its counts",
        LOGS: f"Run `sc.pp.normalize_total{total}` and `sc.pp.log1p{base}` on its counts",
        SCALED: "Centre and scale it",
    }[fitted.kind]
