"""From the data, and the keywords of `tl.gmf` that describe the model, to a problem and its start."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from scfactor._adata.checks import count_absent, nothing_varies, warn_degenerate
from scfactor._adata.data import Data, Modality
from scfactor._adata.design import Encoding, finite_numbers, read_covariates, read_design
from scfactor._adata.frames import Keys, aligned, as_names, column, has_column, text_array
from scfactor._adata.gmf.readings import Exposure, Reading, count_left_out, together
from scfactor._adata.selection import for_modality, gene_tables
from scfactor._engine import Runtime
from scfactor._engine.summary import Summary
from scfactor._messages import check_flag, check_number, check_option, listing, warn
from scfactor._models.design import Design
from scfactor._models.gmf.fitting.start import design_only
from scfactor._models.gmf.model.likelihood import Likelihood
from scfactor._models.gmf.model.modalities import joined_null
from scfactor._models.gmf.model.problem import Layout, Problem, State
from scfactor._models.gmf.model.standardize import Standardization
from scfactor._models.gmf.model.weighting import background, modality_weights, shared_variance

Dispersion = str | float | np.ndarray | None
PerCell = str | np.ndarray | None
BY_MODALITY = (
    "family",
    "link",
    "dispersion",
    "offset",
    "weights",
    "cell_intercept",
    "var_covariates",
    "modality_weights",
)
# A modality whose weight comes out below this is reported as noise.
_NO_SIGNAL = 0.1
# Modalities of the same cells have at least this share of the smaller one's barcodes in common.
_LEAST_OVERLAP = 0.25


@dataclass(frozen=True)
class Specification:
    """The keywords that say what model is fitted. Those in `BY_MODALITY` may be mappings."""

    family: Any
    link: Any
    dispersion: Any
    batch_key: Any
    covariates: Keys
    var_covariates: Any
    offset: Any
    weights: Any
    gene_intercept: bool
    cell_intercept: Any
    modality_weights: Mapping[str, float] | None

    @property
    def batch_columns(self) -> list[str]:
        """Those of a mapping are crossed, and every modality has effects of its own for them."""
        each = self.batch_key.values() if isinstance(self.batch_key, Mapping) else [self.batch_key]
        return as_names([name for names in each for name in as_names(names)])

    def likelihood(self, name: str) -> Likelihood:
        return Likelihood.named(for_modality(self.family, name, "nb"), for_modality(self.link, name, None))


@dataclass(frozen=True)
class Inputs:
    data: Data
    """With all chosen genes."""
    varying: np.ndarray
    """Those of them that are fitted."""
    gene_means: np.ndarray
    readings: list[Reading]
    dispersions: tuple[str | np.ndarray | None, ...]
    signals: np.ndarray
    """Each modality's shared variance, which its weight follows from."""
    problem: Problem
    summary: Summary
    null: State
    design: Design
    record: dict[str, Any]
    """Of the design."""
    gene_covariates: np.ndarray
    scaling: Standardization
    typical_offsets: np.ndarray
    depths: np.ndarray
    """Each modality's median total, or 0 for anything but counts under the log link."""

    @property
    def largest_rank(self) -> int:
        """Beyond what the design leaves free, components would only be zero."""
        problem, layout = self.problem, self.null.layout
        n_batches = np.count_nonzero(np.bincount(self.design.batch, problem.mass))
        n_free_cells = problem.n_active - layout.n_cell_terms - int(n_batches - 1)
        return max(min(problem.n_genes - layout.n_gene_terms, n_free_cells), 0)


def read_inputs(data: Data, given: Specification, runtime: Runtime) -> Inputs:
    """The keywords are checked before the data is read."""
    is_joint = len(data.modalities) > 1
    dispersions = [_read_dispersion(data, modality, given) for modality in data.modalities]
    # Batch effects span an intercept anyway.
    gene_intercept = check_flag("gene_intercept", given.gene_intercept) or bool(given.batch_columns)
    design, record = read_design(data, given.batch_columns, given.covariates, intercept=gene_intercept)
    whole = [_first_pass(data, modality, given, design, runtime) for modality in data.modalities]
    varying = [~reading.summary.constant_genes for reading in whole]
    if not all(own.any() for own in varying):
        return read_inputs(_without_empty(data, whole), given, runtime)
    readings = [own.changed(keep, _scale(own) if is_joint else 1.0) for own, keep in zip(whole, varying, strict=True)]
    alone, has_intercept = [own.problem() for own in readings], np.array([own.cell_intercept for own in readings])
    signals = np.array([shared_variance(problem) if data.modalities[0].name else 0.0 for problem in alone])
    weights = _weights(readings, signals, given.modality_weights or {}) if is_joint else np.ones(1)
    problem, summary = together(readings, range(len(readings)), weights, has_intercept)
    n_absent = sum(count_absent(own.summary) for own in readings if own.counts_events and not own.has_gaps)
    warn_degenerate(int(np.sum(~np.concatenate(varying))), count_left_out(readings), n_absent)
    if is_joint:
        _warn_of_few_shared_cells(data)

    gene_covariates, encoding = _gene_covariates(data, readings, given.var_covariates)
    z = np.hstack(
        [block_diag(*(np.ones((own.modality.n_genes, int(own.cell_intercept))) for own in readings)), gene_covariates]
    )
    layout = Layout(
        gene_intercept + design.covariates.shape[1], 0, z.shape[1], gene_intercept, int(has_intercept.sum())
    )
    scaling = Standardization.of(design, z, layout)
    starts = [_start(own, one, layout, scaling.x(design, layout)) for own, one in zip(readings, alone, strict=True)]
    null = joined_null([start for start, _ in starts], layout, scaling.z(z))
    if problem.measured is not None:
        null.batch_effects *= problem.measured
        null.cells[:, layout.intercepts] *= problem.rows["shares"][:, has_intercept] > 0
    depths = [
        np.median(own.summary.cell_sums[one.mass > 0])
        / (background(one) if is_joint else 1)
        * own.likelihood.is_log_counts
        for own, one in zip(readings, alone, strict=True)
    ]
    return Inputs(
        data=data,
        varying=np.concatenate(varying),
        gene_means=np.concatenate([own.gene_means for own in whole]),
        readings=readings,
        dispersions=tuple(map(_fitted_dispersion, dispersions, varying, readings)),
        signals=signals,
        problem=problem,
        summary=summary,
        null=null,
        design=design,
        record=record | {"var_covariates": encoding.to_uns()},
        gene_covariates=gene_covariates,
        scaling=scaling,
        typical_offsets=np.array([offset for _, offset in starts]),
        depths=np.array(depths),
    )


def _first_pass(data: Data, modality: Modality, given: Specification, design: Design, runtime: Runtime) -> Reading:
    intercept = check_flag("cell_intercept", for_modality(given.cell_intercept, modality.name, True))
    exposure, likelihood = (
        Exposure.read(data, modality, offset=given.offset, weights=given.weights),
        given.likelihood(modality.name),
    )
    return Reading.of(modality, likelihood, intercept, exposure, design, runtime, is_joint=len(data.modalities) > 1)


def _without_empty(data: Data, readings: Sequence[Reading]) -> Data:
    empty = [own.modality.name for own in readings if own.summary.constant_genes.all()]
    if len(empty) == len(readings):
        first = readings[0].modality
        if readings[0].summary.unseen_cells.all():
            raise ValueError(f"There is nothing to fit: every entry of {first.label} is NaN or has zero weight.")
        raise nothing_varies(first)
    warn(f"These modalities are left out, as none of their chosen features varies: {listing(empty)}.")
    return data.with_modalities(*(modality for modality in data.modalities if modality.name not in empty))


def _scale(reading: Reading) -> float:
    """The typical standard deviation of a Gaussian modality, whose units could be anything."""
    if (reading.likelihood.family_name, reading.likelihood.link_name) != ("gaussian", "identity"):
        return 1.0
    summary = reading.summary
    squares = summary.gene_squares / np.maximum(summary.n_cells - summary.gene_missing, 1)
    return float(np.sqrt(max((squares - reading.gene_means**2)[~summary.constant_genes].mean(), 1e-30)))


def _weights(readings: Sequence[Reading], signals: np.ndarray, given: Mapping[str, float]) -> np.ndarray:
    lacking = np.array([1 - own.entries.present.mean() for own in readings])
    weights = modality_weights(signals, np.array([own.modality.n_genes for own in readings]), lacking)
    for index, name in enumerate(own.modality.name for own in readings):
        if name in given:
            weights[index] = given[name]
        elif weights[index] < _NO_SIGNAL:
            warn(
                f"The features of {name!r} share no clear signal, so it hardly counts. "
                "`modality_weights` overrides that."
            )
    return weights / min(weights.max(), 1)


def _warn_of_few_shared_cells(data: Data) -> None:
    has = np.array([modality.rows >= 0 for modality in data.modalities])
    for index, modality in enumerate(data.modalities):
        own, others = has[index], np.delete(has, index, axis=0).any(axis=0)
        if (n_shared := np.sum(own & others)) < _LEAST_OVERLAP * min(own.sum(), others.sum()):
            names = data.whole.obs_names
            warn(
                f"Only {n_shared:,} of the {own.sum():,} cells of {modality.name!r} are in another modality, so little "
                "ties them together. If they are the same cells, spell their barcodes alike: its obs_names are "
                f"{listing(names[own & ~others], 2)}, and the others' are {listing(names[others & ~own], 2)}."
            )
            return


def _gene_covariates(data: Data, readings: Sequence[Reading], keys: Any) -> tuple[np.ndarray, Encoding]:
    """Each modality has columns of its own. A name that is not given by modality serves those that have values."""
    found, unused = [], set(() if isinstance(keys, Mapping) else as_names(keys))
    for reading in readings:
        modality, groups = reading.modality, np.zeros(reading.modality.n_genes, np.int32)
        columns = {
            name: _gene_column(data, modality, name) for name in as_names(for_modality(keys, modality.name, None))
        }
        if len(readings) > 1 and not isinstance(keys, Mapping):
            columns = {name: values for name, values in columns.items() if values.notna().any()}
        unused -= set(columns)
        matrix, encoding = read_covariates(
            columns.__getitem__, len(groups), list(columns), groups if reading.cell_intercept else None
        )
        prefix = f"{modality.name}:" * (len(readings) > 1)
        found.append((matrix, replace(encoding, columns=text_array(prefix + name for name in encoding.columns))))
    if unused:
        raise ValueError(f"Covariate {listing(unused)} has no value for any fitted feature.")
    parts = zip(*(vars(encoding).values() for _, encoding in found), strict=True)
    return block_diag(*(matrix for matrix, _ in found)), Encoding(*map(np.concatenate, parts))


def _gene_column(data: Data, modality: Modality, name: str) -> Any:
    if name in modality.adata.var.columns:
        return column(modality.adata, "var", name).iloc[modality.genes]
    return column(data.whole, "var", name).iloc[modality.places]


def _start(reading: Reading, problem: Problem, layout: Layout, x: np.ndarray) -> tuple[State, float]:
    """Of one modality alone, with its mean offset."""
    entries, size = reading.entries, int(reading.cell_intercept)
    offsets = entries.exposure.layer_summary(reading.modality, "offset", entries.runtime)
    typical = (entries.offset * entries.scale if offsets is None else offsets.cell_sums / problem.n_genes)[
        entries.present
    ].mean()
    if offsets is not None:
        offsets = replace(
            offsets, batch_sums=offsets.batch_sums / entries.scale, cell_sums=offsets.cell_sums / entries.scale
        )
    own = layout._replace(n_gene_terms=size, cell_intercept=size)
    return design_only(problem, reading.summary, own, x, np.ones((problem.n_genes, size)), offsets), float(typical)


def _read_dispersion(data: Data, modality: Modality, given: Specification) -> str | np.ndarray | None:
    """How it is estimated, or its value for each chosen gene."""
    likelihood, dispersion = given.likelihood(modality.name), for_modality(given.dispersion, modality.name, None)
    if likelihood.family.dispersion == "none":
        if dispersion is not None and not (isinstance(dispersion, Real) and dispersion == 1):
            other = "'nb' or 'quasipoisson'" if likelihood.family.support == "counts" else "'quasibinomial'"
            raise ValueError(
                f"family={likelihood.family_name!r} has no dispersion. Leave it out, or use family={other}."
            )
        return None
    if dispersion is None:
        return "gene" if likelihood.family.dispersion == "shape" else "common"
    if isinstance(dispersion, str):
        if dispersion in {"common", "gene"} or not has_column(data.whole, "var", dispersion):
            return check_option("dispersion", dispersion, ("common", "gene"))
        return finite_numbers(_gene_column(data, modality, dispersion), "dispersion")
    if np.ndim(dispersion) == 0:
        return np.full(modality.n_genes, check_number("dispersion", dispersion, positive=True))
    if (values := aligned(dispersion, *gene_tables(data.whole, modality))) is None:
        each = f"one number for each of the {modality.adata.n_vars} genes"
        raise ValueError(f"dispersion must be 'common', 'gene', a number, or {each}.")
    return finite_numbers(values, "dispersion")


def _fitted_dispersion(
    given: str | np.ndarray | None, varying: np.ndarray, reading: Reading
) -> str | np.ndarray | None:
    if not isinstance(given, np.ndarray):
        return given
    if n_bad := int(np.sum(given[varying] <= 0)):
        raise ValueError(
            f"dispersion must be positive, but is not for {n_bad:,} genes. For no overdispersion use family='poisson'."
        )
    return given[varying] / reading.entries.scale**2
