"""Each modality's first pass, and the joint problem that they make."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from scfactor._adata.assays import Assay
from scfactor._adata.gmf.inputs import Exposure, check_support
from scfactor._adata.selection import Selection
from scfactor._engine import LocalSource, Runtime
from scfactor._engine.joined import JoinedReader, PlacedReader
from scfactor._engine.summary import Summary, summarize
from scfactor._messages import listing, warn
from scfactor._models.design import Design
from scfactor._models.gmf.model.likelihood import DEEP_COUNT, JointLikelihood, Likelihood
from scfactor._models.gmf.model.modalities import relative_shares
from scfactor._models.gmf.model.problem import Modality, Problem
from scfactor._models.gmf.model.weighting import LARGEST_PANEL

# A feature of a panel was not measured in a batch of so many cells, if none has it and this share of the others do.
_LEAST_CELLS, _USUALLY_SEEN = 20, 0.5


@dataclass(frozen=True)
class Reading:
    """One modality, over all cells of the whole object."""

    assay: Assay
    selection: Selection
    likelihood: Likelihood
    cell_intercept: bool
    exposure: Exposure
    design: Design
    runtime: Runtime
    present: np.ndarray
    scale: float = 1.0
    """What the values are divided by."""
    gaps: np.ndarray | None = None
    """Batches × genes that were not measured, although they are stored as zeros."""

    @classmethod
    def first(
        cls,
        assay: Assay,
        selection: Selection,
        likelihood: Likelihood,
        cell_intercept: bool,
        exposure: Exposure,
        design: Design,
        runtime: Runtime,
    ) -> tuple[Reading, Summary]:
        """It checks the values, and finds the cells that lack the modality and the batches that lack a feature."""
        exposure.checked_layer(selection, "weights", runtime)
        reading = cls(assay, selection, likelihood, cell_intercept, exposure, design, runtime, assay.rows >= 0)
        summary = reading.summary()
        blank = summary.unseen_cells | (reading.cell_weights == 0)
        if likelihood.family.support != "counts" and len(selection.genes) > 2:
            # A join of sparse matrices fills with zeros, which no continuous measurement would all be.
            blank |= summary.empty_cells & (likelihood.family.support != "proportions")
        blank |= summary.empty_cells & cell_intercept & (likelihood.family.support in {"counts", "proportions"})
        if blank.all():
            raise ValueError(f"The modality {assay.name!r} has no values in {selection.name}. Leave it out.")
        found = replace(reading, present=~blank)
        found = replace(found, gaps=found._unmeasured(summary))
        if found.gaps is not None or not np.array_equal(found.present, reading.present):
            summary = found.summary()
        try:
            check_support(selection, summary, likelihood)
        except ValueError as error:
            raise ValueError(
                f"Modality {assay.name!r}: {error} Its family can be set apart: `family={{{assay.name!r}: ...}}`."
            ) from None
        deep = likelihood.is_log_counts and bool(summary.gene_max.max() > DEEP_COUNT)
        return replace(found, likelihood=replace(likelihood, deep=deep)), summary

    @property
    def cell_weights(self) -> np.ndarray:
        given = self.exposure.by_cell.get("weights")
        return (self.present * (1 if given is None else given[self.assay.rows])).astype(np.float32)

    def narrowed(self, keep: np.ndarray) -> Reading:
        return replace(
            self, selection=self.selection.narrowed(keep), gaps=None if self.gaps is None else self.gaps[:, keep]
        )

    def readers(self, cells: np.ndarray | slice = slice(None)) -> tuple[PlacedReader, PlacedReader]:
        """Of the values and of the weight layer."""
        rows, n_genes = np.where(self.present, self.assay.rows, -1)[cells], len(self.selection.genes)
        gaps = None if self.gaps is None else (self.design.batch[cells], self.gaps)
        layer = self.exposure.layers.get("weights")
        weights = PlacedReader(None if layer is None else self.selection.reader(layer), rows, n_genes)
        return PlacedReader(self.selection.reader(), rows, n_genes, 1 / self.scale, gaps), weights

    def source(self, cells: np.ndarray | slice = slice(None)) -> LocalSource:
        values, weights = self.readers(cells)
        layers = {} if weights.read is None else {"weights": weights}
        return LocalSource(values, len(values.rows), values.n_cols, self.runtime, layers)

    def summary(self) -> Summary:
        """One pass over the cells that have the modality. All entries of the others count as missing."""
        cells, n_cells = np.flatnonzero(self.present), len(self.present)
        weight = np.ones(len(cells)) if self.exposure.layers else None
        own = summarize(self.source(cells), self.design.batch[cells], self.design.n_batches, weight)

        def placed(values: np.ndarray, fill: int) -> np.ndarray:
            whole = np.full(n_cells, fill, values.dtype)
            whole[cells] = values
            return whole

        return replace(
            own,
            n_cells=n_cells,
            gene_missing=own.gene_missing + n_cells - len(cells),
            cell_sums=placed(own.cell_sums, 0),
            cell_nonzero=placed(own.cell_nonzero, 0),
            cell_missing=placed(own.cell_missing, len(own.gene_missing)),
        )

    def problem(self, summary: Summary) -> Problem:
        """Of this modality alone."""
        n_cells = len(self.present)
        rows = {"id": np.arange(n_cells), "batch": self.design.batch, "weight": self.present.astype(np.float32)}
        rows |= {"offset": np.zeros(n_cells, np.float32), "importance": np.ones(n_cells, np.float32)}
        return Problem(self.source(), rows, self.likelihood, self.design.n_batches, self.has_gaps(summary))

    def has_gaps(self, summary: Summary) -> bool:
        return bool(self.exposure.layers or summary.cell_missing[self.present].any())

    def measured(self, summary: Summary) -> np.ndarray:
        """Batches × genes."""
        sizes = np.bincount(self.design.batch, self.present, self.design.n_batches)[:, None]
        gapped = (summary.batch_sums == 0) & (summary.gene_missing - np.sum(~self.present) >= sizes)
        return (sizes > 0) & ~gapped

    def _unmeasured(self, summary: Summary) -> np.ndarray | None:
        if self.likelihood.family.support != "counts" or len(self.selection.genes) > LARGEST_PANEL:
            return None
        sizes = np.bincount(self.design.batch, self.present, self.design.n_batches)
        lacking = (summary.batch_sums == 0) & (sizes[:, None] >= _LEAST_CELLS) & self.measured(summary)
        gaps = lacking & (summary.gene_nonzero > _USUALLY_SEEN * (sizes.sum() - sizes @ lacking))
        if not gaps.any():
            return None
        names = self.selection.adata.var_names[self.selection.genes[gaps.any(axis=0)]]
        warn(
            f"{len(names):,} features of {self.assay.name!r} are zero in every cell of some batch, and count as not "
            f"measured there: {listing(names, 5)}. Mark such entries as NaN to say so yourself."
        )
        return gaps


def joint_problem(
    readings: Sequence[Reading], summaries: Sequence[Summary], weights: np.ndarray, intercepts: Sequence[int | None]
) -> tuple[Problem, Summary]:
    ends = np.cumsum([len(reading.selection.genes) for reading in readings]).tolist()
    parts = tuple(
        Modality(
            own, reading.likelihood, intercept, float(weight), reading.has_gaps(summary), bool(reading.exposure.layers)
        )
        for own, reading, summary, weight, intercept in zip(
            map(slice, [0, *ends[:-1]], ends), readings, summaries, weights, intercepts, strict=True
        )
    )
    shares = relative_shares(parts, np.column_stack([reading.present for reading in readings]))
    shares *= np.column_stack([reading.cell_weights for reading in readings])
    values, layers = zip(*(reading.readers() for reading in readings), strict=True)
    has_layer, first = any(part.has_weight_layer for part in parts), readings[0].problem(summaries[0])
    companions = {"weights": JoinedReader(layers)} if has_layer else {}
    problem = replace(
        first,
        source=LocalSource(JoinedReader(values), first.n_cells, ends[-1], first.source.runtime, companions),
        rows={**first.rows, "weight": np.asarray(shares.any(axis=1), np.float32), "shares": shares},
        likelihood=JointLikelihood(tuple(part.likelihood for part in parts), tuple(ends)),
        weighted=any(part.has_gaps for part in parts),
        has_weight_layer=has_layer,
        parts=parts,
        measured=np.hstack([reading.measured(summary) for reading, summary in zip(readings, summaries, strict=True)]),
    )
    return problem, _side_by_side(summaries)


def _side_by_side(summaries: Sequence[Summary]) -> Summary:
    joined: dict[str, Any] = {}
    for name in (field.name for field in fields(Summary) if field.name != "n_cells"):
        each = [getattr(summary, name) for summary in summaries]
        joined[name] = np.hstack(each) if name.startswith(("gene_", "batch_")) else sum(each)
    return replace(summaries[0], **joined)
