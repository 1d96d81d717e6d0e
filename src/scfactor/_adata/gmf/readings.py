"""Each modality's first pass, and the problem that they make together. A fit and a projection both start here."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from scfactor._adata.checks import require_counts, require_finite
from scfactor._adata.data import Data, Modality, layer_names
from scfactor._adata.design import finite_numbers
from scfactor._adata.frames import aligned, column, has_column, spread
from scfactor._adata.selection import for_modality
from scfactor._engine import BlockSource, LocalSource, Runtime
from scfactor._engine.joined import ConstantRows, JoinedReader, PlacedReader
from scfactor._engine.simd import EXP_LIMIT
from scfactor._engine.summary import Summary, summarize
from scfactor._messages import listing, unknown, warn
from scfactor._models.design import Design
from scfactor._models.gmf.model import problem as model
from scfactor._models.gmf.model.likelihood import DEEP_COUNT, JointLikelihood, Likelihood
from scfactor._models.gmf.model.modalities import relative_shares
from scfactor._models.gmf.model.problem import Problem
from scfactor._models.gmf.model.weighting import LARGEST_PANEL

NEUTRAL = {"offset": 0.0, "weights": 1.0}
"""The two kinds of exposure, and what stands for none."""
# A feature of a panel was not measured in a batch of so many cells, if none has it and this share of the others do.
_LEAST_CELLS, _USUALLY_SEEN = 20, 0.5


@dataclass(frozen=True)
class Exposure:
    """A modality's offset and weights: by cell of the whole object, or the names of their layers."""

    by_cell: dict[str, np.ndarray]
    layers: dict[str, str]

    @classmethod
    def read(cls, data: Data, modality: Modality, **given: Any) -> Exposure:
        """Each is a column of `obs`, a layer or values by cell, or a mapping from modalities to those."""
        adata, has, by_cell, layers = modality.adata, modality.rows >= 0, {}, {}
        own, whole = (adata.obs_names, modality.rows[has]), (data.cells[0], data.cells[1][has])
        for role, each in given.items():
            value, tables = (
                for_modality(each, modality.name, None),
                (own, whole) if isinstance(each, Mapping) else (whole, own),
            )
            if isinstance(value, str):
                in_obs = value in adata.obs.columns
                if value in layer_names(adata):
                    if in_obs:
                        raise ValueError(f"{role}={value!r} is both a column of obs and a layer. Rename one.")
                    layers[role] = value
                    continue
                if not has_column(data.whole, "obs", value):
                    known = [*adata.obs.columns, *layer_names(adata)]
                    raise KeyError(unknown(f"column of obs or layer for {role}:", value, known))
                value = column(adata if in_obs else data.whole, "obs", value).iloc[
                    modality.rows[has] if in_obs else has
                ]
            elif value is None:
                continue
            elif (value := aligned(value, *tables)) is None:
                raise ValueError(
                    f"{role} must name a column of obs or a layer, "
                    f"or have one value for each of the {len(tables[0][0])} cells."
                )
            by_cell[role] = spread(finite_numbers(value, role).astype(np.float32), has, len(has), NEUTRAL[role])
        if n_negative := int(np.sum(by_cell.get("weights", np.zeros(0)) < 0)):
            raise ValueError(f"weights has {n_negative:,} negative values.")
        return cls(by_cell, layers)

    def of_cells(self, role: str, n_cells: int) -> np.ndarray:
        return self.by_cell.get(role, np.full(n_cells, NEUTRAL[role], np.float32))

    def layer_summary(self, modality: Modality, role: str, runtime: Runtime) -> Summary | None:
        """One pass over that layer, if there is one, which checks it."""
        if role not in self.layers:
            return None
        own = replace(modality, layer=self.layers[role])
        summary = summarize(own.open(runtime))
        if n_bad := summary.n_missing + summary.n_infinite + (role == "weights") * summary.n_negative:
            raise ValueError(
                f"{role}: {own.label} has {n_bad:,} values that are missing, infinite or, as weights, negative."
            )
        return summary


@dataclass(frozen=True)
class Entries:
    """A modality's entries as the solver gets them, over all cells of the whole object."""

    modality: Modality
    exposure: Exposure
    design: Design
    runtime: Runtime
    present: np.ndarray
    """Marks the cells that have the modality."""
    has_weightless: bool
    """Whether some entries have zero weight, which is as good as missing."""
    scale: float = 1.0
    """What the values are divided by."""
    gaps: np.ndarray | None = None
    """Batches × genes that were not measured, although they are stored as zeros."""

    @property
    def weights(self) -> np.ndarray:
        return self.exposure.of_cells("weights", len(self.present)) * self.present

    @property
    def offset(self) -> np.ndarray:
        return self.exposure.of_cells("offset", len(self.present)) / np.float32(self.scale)

    def reader(self, role: str | None = None, cells: np.ndarray | slice = slice(None)) -> PlacedReader:
        """Of the values, or of the layer for a `role`, which is empty if there is none."""
        modality, factor = self.modality, 1 if role == "weights" else 1 / self.scale
        rows = np.where(self.present, modality.rows, -1)[cells]
        if role is None:
            gaps = None if self.gaps is None else (self.design.batch[cells], self.gaps)
            return PlacedReader(modality.reader(), rows, modality.n_genes, factor, gaps)
        layer = self.exposure.layers.get(role)
        return PlacedReader(None if layer is None else modality.reader(layer), rows, modality.n_genes, factor)

    def source(self, cells: np.ndarray | slice = slice(None)) -> BlockSource:
        """The modality's own where nothing is changed, so that a dask matrix stays on the workers."""
        if self.present.all() and self.scale == 1 and self.gaps is None:
            return self.modality.open(self.runtime, self.exposure.layers)
        values, layers = self.reader(None, cells), {role: self.reader(role, cells) for role in self.exposure.layers}
        return LocalSource(values, len(values.rows), values.n_cols, self.runtime, layers)

    def summary(self) -> Summary:
        """One pass over the cells that have the modality. All entries of the others count as missing."""
        cells, n_cells = np.flatnonzero(self.present), len(self.present)
        weights = self.weights[cells] if self.has_weightless else None
        own = summarize(self.source(cells), self.design.batch[cells], self.design.n_batches, weights)
        return replace(
            own,
            n_cells=n_cells,
            gene_missing=own.gene_missing + n_cells - len(cells),
            cell_sums=spread(own.cell_sums, cells, n_cells),
            cell_nonzero=spread(own.cell_nonzero, cells, n_cells),
            cell_missing=spread(own.cell_missing, cells, n_cells, self.modality.n_genes),
            cell_batch=self.design.batch,
        )


@dataclass(frozen=True)
class Reading:
    """One modality under its likelihood, after its first pass."""

    entries: Entries
    summary: Summary
    likelihood: Likelihood
    cell_intercept: bool

    @classmethod
    def of(
        cls,
        modality: Modality,
        likelihood: Likelihood,
        cell_intercept: bool,
        exposure: Exposure,
        design: Design,
        runtime: Runtime,
        *,
        is_joint: bool,
    ) -> Reading:
        """It checks the values. Beside other modalities, zeros can mean that a cell or a batch was not measured."""
        if likelihood.is_log_counts and np.ptp(offsets := exposure.of_cells("offset", 1)) > EXP_LIMIT:
            warn(f"The offset reaches {np.abs(offsets).max():,.0f}, but is added to the mean's log. Take its log.")
        by_entry, present = exposure.layer_summary(modality, "weights", runtime), modality.rows >= 0
        all_count = exposure.of_cells("weights", len(present)).all() and (by_entry is None or by_entry.gene_min.all())
        entries = Entries(modality, exposure, design, runtime, present, not all_count)
        reading = cls(entries, entries.summary(), likelihood, cell_intercept)
        reading = reading._without_unmeasured() if is_joint else reading
        try:
            check_support(modality, reading.summary, likelihood)
        except ValueError as error:
            advice = f" Its family can be set apart: `family={{{modality.name!r}: ...}}`."
            raise ValueError(f"Modality {modality.name!r}: {error}{advice}" if is_joint else error) from None
        deep = likelihood.is_log_counts and bool(reading.summary.gene_max.max() > DEEP_COUNT)
        return replace(reading, likelihood=replace(likelihood, deep=deep))

    @property
    def modality(self) -> Modality:
        return self.entries.modality

    @property
    def counts_events(self) -> bool:
        """Whether it holds counts or proportions, which may well be zero."""
        return self.likelihood.family.support in {"counts", "proportions"}

    @property
    def cell_weights(self) -> np.ndarray:
        """0 for the cells without data, and for those whose intercept would be −∞."""
        empty = self.summary.empty_cells & (self.cell_intercept and self.counts_events)
        return self.entries.weights * ~(empty | self.summary.unseen_cells)

    @property
    def has_gaps(self) -> bool:
        """Whether single entries are missing or weighted, in the cells that have the modality."""
        entries = self.entries
        return bool("weights" in entries.exposure.layers or self.summary.cell_missing[entries.present].any())

    @property
    def gene_means(self) -> np.ndarray:
        return self.summary.gene_sums / np.maximum(self.summary.n_cells - self.summary.gene_missing, 1)

    @property
    def measured(self) -> np.ndarray:
        """Batches × genes."""
        design, present = self.entries.design, self.entries.present
        sizes = np.bincount(design.batch, present, design.n_batches)[:, None]
        gapped = (self.summary.batch_sums == 0) & (self.summary.gene_missing - np.sum(~present) >= sizes)
        return (sizes > 0) & ~gapped

    def changed(self, keep: np.ndarray, scale: float) -> Reading:
        """With the genes that `keep` marks, divided by `scale`. It reads again only where it must."""
        gaps, summary = self.entries.gaps, self.summary
        entries = replace(
            self.entries,
            modality=self.modality.narrowed(keep),
            gaps=None if gaps is None else gaps[:, keep],
            scale=scale,
        )
        if scale != 1 or summary.gene_nonzero[~keep].any() or (self.has_gaps and not keep.all()):
            return replace(self, entries=entries, summary=entries.summary())
        summary = replace(summary.for_genes(keep), cell_missing=np.minimum(summary.cell_missing, keep.sum()))
        return replace(self, entries=entries, summary=summary)

    def problem(self) -> Problem:
        """Of this modality alone."""
        entries, n_cells = self.entries, self.summary.n_cells
        rows = {"id": np.arange(n_cells), "batch": entries.design.batch, "weight": self.cell_weights}
        rows |= {"offset": entries.offset, "importance": np.ones(n_cells, np.float32)}
        return Problem(
            entries.source(),
            rows,
            self.likelihood,
            entries.design.n_batches,
            weighted=self.has_gaps or bool(np.any(entries.weights != entries.present)),
            has_offset_layer="offset" in entries.exposure.layers,
            has_weight_layer="weights" in entries.exposure.layers,
        )

    def _without_unmeasured(self) -> Reading:
        present = self.cell_weights > 0
        if not self.counts_events and self.modality.n_genes > 2:
            # A join of sparse matrices fills with zeros, which no continuous measurement would all be.
            present &= ~self.summary.empty_cells
        if not present.any():
            return self
        entries = replace(self.entries, present=present)
        entries = replace(entries, gaps=replace(self, entries=entries)._unmeasured_features())
        if entries.gaps is None and np.array_equal(present, self.entries.present):
            return self
        return replace(self, entries=entries, summary=entries.summary())

    def _unmeasured_features(self) -> np.ndarray | None:
        if self.likelihood.family.support != "counts" or self.modality.n_genes > LARGEST_PANEL:
            return None
        design, summary = self.entries.design, self.summary
        sizes = np.bincount(design.batch, self.entries.present, design.n_batches)
        lacking = (summary.batch_sums == 0) & (sizes[:, None] >= _LEAST_CELLS) & self.measured
        gaps = lacking & (summary.gene_nonzero > _USUALLY_SEEN * (sizes.sum() - sizes @ lacking))
        if not gaps.any():
            return None
        names = self.modality.features.names[gaps.any(axis=0)]
        warn(
            f"{len(names):,} features of {self.modality.name!r} are zero in every cell of some batch, and count as "
            f"not measured there: {listing(names, 5)}. Mark such entries as NaN to say so yourself."
        )
        return gaps


def check_support(modality: Modality, summary: Summary, likelihood: Likelihood) -> None:
    require_finite(modality, summary, allow_missing=True)
    who, support = f"family={likelihood.family_name!r}", likelihood.family.support
    low, high = summary.gene_min.min(), summary.gene_max.max()
    if summary.unseen_cells.all():
        return
    if support == "counts":
        require_counts(modality, summary, who)
    elif support == "positive" and low <= 0:
        raise ValueError(
            f"{who} needs positive values, but the smallest in {modality.label} is {low:g}. "
            "Mark zeros as NaN, or use a count family."
        )
    elif support == "proportions" and (low < 0 or high > 1):
        raise ValueError(
            f"{who} needs proportions between 0 and 1, but {modality.label} runs from {low:g} to {high:g}. "
            "Divide the successes by the trials, and pass the trials as `weights`."
        )
    if max(high, -low) > 1e15:
        raise ValueError(
            f"{modality.label} has values up to {max(high, -low):g}, too large to fit in float32. Rescale them."
        )


def count_left_out(readings: Sequence[Reading]) -> int:
    """The cells that have no data, beside those that the user gave no weight."""
    wanted = np.any(
        [reading.entries.exposure.of_cells("weights", reading.summary.n_cells) for reading in readings], axis=0
    )
    return int(np.sum(wanted & ~np.any([reading.cell_weights for reading in readings], axis=0)))


def together(
    readings: Sequence[Reading], parts: Sequence[int], weights: np.ndarray, has_intercept: np.ndarray
) -> tuple[Problem, Summary]:
    """The readings are those `parts` of a model, whose modalities have these `weights` and intercepts."""
    first = readings[0].problem()
    if len(weights) == 1:
        return first, readings[0].summary
    ends, intercepts = (
        np.cumsum([reading.modality.n_genes for reading in readings]).tolist(),
        np.cumsum(has_intercept) - 1,
    )
    entries = [reading.entries for reading in readings]
    modalities = tuple(
        model.Modality(
            columns,
            reading.likelihood,
            int(intercepts[part]) if has_intercept[part] else None,
            float(weights[part]),
            reading.has_gaps,
            "weights" in reading.entries.exposure.layers,
        )
        for columns, reading, part in zip(map(slice, [0, *ends[:-1]], ends), readings, parts, strict=True)
    )
    cell_weights = np.column_stack([reading.cell_weights for reading in readings])
    shares, layers = relative_shares(modalities, cell_weights > 0) * cell_weights, {}
    rows = {**first.rows, "weight": np.asarray(shares.any(axis=1), np.float32), "shares": shares}
    if any(part.has_weight_layer for part in modalities):
        layers["weights"] = JoinedReader([own.reader("weights") for own in entries])
    if any("offset" in own.exposure.layers or not np.array_equal(own.offset, rows["offset"]) for own in entries):
        rows["offset"] = np.zeros_like(rows["offset"])
        layers["offset"] = JoinedReader(
            [
                ConstantRows(own.offset, own.modality.n_genes) if own.offset.any() else own.reader("offset")
                for own in entries
            ]
        )
    values = JoinedReader([own.reader() for own in entries])
    problem = Problem(
        LocalSource(values, first.n_cells, ends[-1], first.source.runtime, layers),
        rows,
        JointLikelihood(tuple(part.likelihood for part in modalities), tuple(ends)),
        first.n_batches,
        weighted=any(part.has_gaps for part in modalities),
        has_offset_layer="offset" in layers,
        has_weight_layer="weights" in layers,
        parts=modalities,
        measured=np.hstack([reading.measured for reading in readings]),
    )
    return problem, _side_by_side([reading.summary for reading in readings])


def _side_by_side(summaries: Sequence[Summary]) -> Summary:
    joined: dict[str, Any] = {}
    for name in (field.name for field in fields(Summary) if field.name != "n_cells"):
        each = [getattr(summary, name) for summary in summaries]
        joined[name] = np.hstack(each) if name.startswith(("gene_", "batch_")) else sum(each)
    return replace(summaries[0], **joined)
