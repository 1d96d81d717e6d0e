"""From the keywords of `tl.gmf` to a problem of several modalities."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from scfactor._adata.assays import Assay, check_modality_names, select_assays
from scfactor._adata.checks import count_absent, warn_degenerate
from scfactor._adata.design import as_names, read_covariates, read_design, text_array
from scfactor._adata.frames import is_mudata
from scfactor._adata.gmf.inputs import Exposure, Inputs, median_depth
from scfactor._adata.gmf.options import Options, for_genes
from scfactor._adata.gmf.readings import Reading, joint_problem
from scfactor._adata.selection import Seed, Selection, layer_of, mask_of, resolve_seed, select
from scfactor._engine import Runtime
from scfactor._engine.summary import Summary
from scfactor._messages import check_flag, check_number, warn
from scfactor._models.gmf.fitting.fit import Settings
from scfactor._models.gmf.fitting.start import design_only
from scfactor._models.gmf.model.modalities import joined_null
from scfactor._models.gmf.model.problem import Layout
from scfactor._models.gmf.model.standardize import Standardization
from scfactor._models.gmf.model.weighting import background, modality_weights, shared_variance

# A modality whose weight comes out below this is reported as noise.
_NO_SIGNAL = 0.1


class JointSelection(Selection):
    """The chosen features of the whole object, modality by modality. It names no matrix itself."""

    assays: list[tuple[Assay, Selection]]

    @classmethod
    def of(cls, data: Any, modality_key: str | None, layer: Any, use_raw: Any, mask: Any, seed: int) -> JointSelection:
        assays = select_assays(data, modality_key, layer, use_raw, mask, seed)
        genes = np.concatenate([assay.places[selection.genes] for assay, selection in assays])
        whole = cls(data, assays[0][1].layer if use_raw else None, genes, seed, mask if isinstance(mask, str) else None)
        object.__setattr__(whole, "assays", assays)
        return whole


def read_joint(whole: JointSelection, runtime: Runtime, options: Options) -> tuple[Inputs, Settings]:
    names = [assay.name for assay, _ in whole.assays]
    own_options = options.by_modality(whole.adata, names)
    settings = [own.settings(selection) for own, (_, selection) in zip(own_options, whole.assays, strict=True)]
    check_modality_names(names, modality_weights=options.modality_weights)
    given = {
        name: check_number("Each of modality_weights", value, positive=True)
        for name, value in (options.modality_weights or {}).items()
    }
    gene_intercept = check_flag("gene_intercept", options.gene_intercept) or bool(as_names(options.batch_key))
    design, record = read_design(whole, options.batch_key, options.covariates, intercept=gene_intercept)

    readings, summaries, varying, means = [], [], [], []
    for (assay, selection), own in zip(whole.assays, own_options, strict=True):
        exposure, intercept = (
            Exposure.read(selection, weights=own.weights),
            check_flag("cell_intercept", own.cell_intercept),
        )
        reading, summary = Reading.first(assay, selection, own.likelihood, intercept, exposure, design, runtime)
        varying.append(~summary.constant_genes)
        means.append(summary.gene_sums / np.maximum(summary.n_cells - summary.gene_missing, 1))
        if not varying[-1].any():
            raise ValueError(f"None of the chosen features of the modality {assay.name!r} varies. Leave it out.")
        reading = replace(reading.narrowed(varying[-1]), scale=_scale(reading, summary))
        is_changed = reading.scale != 1 or summary.gene_nonzero[~varying[-1]].any() or reading.has_gaps(summary)
        readings.append(reading)
        summaries.append(reading.summary() if is_changed else _without_empty_genes(summary, varying[-1]))

    alone = [reading.problem(summary) for reading, summary in zip(readings, summaries, strict=True)]
    signals = np.array([shared_variance(problem) for problem in alone])
    lacking = np.array([1 - reading.present.mean() for reading in readings])
    found = modality_weights(signals, np.array([problem.n_genes for problem in alone]), lacking)
    weights = np.array([given.get(name, weight) for name, weight in zip(names, found, strict=True)])
    for name in (name for name, weight in zip(names, found, strict=True) if weight < _NO_SIGNAL and name not in given):
        warn(f"The features of {name!r} share no clear signal, so it hardly counts. `modality_weights` overrides that.")
    weights /= min(weights.max(), 1)
    has_intercept = np.array([reading.cell_intercept for reading in readings])
    problem, summary = joint_problem(readings, summaries, weights, intercept_columns(has_intercept))
    n_absent = sum(
        count_absent(own)
        for own, each in zip(summaries, readings, strict=True)
        if each.likelihood.is_log_counts and not each.has_gaps(own)
    )
    warn_degenerate(int(np.sum(~np.concatenate(varying))), problem.n_cells - problem.n_active, n_absent)

    layout, no_terms = (
        Layout(gene_intercept + design.covariates.shape[1], 0, 0, gene_intercept, 0),
        np.empty((problem.n_genes, 0)),
    )
    scaling = Standardization.of(design, no_terms, layout)
    nulls = [
        design_only(
            one,
            own,
            layout._replace(n_gene_terms=size, cell_intercept=size),
            scaling.x(design, layout),
            np.ones((one.n_genes, size)),
            None,
        )
        for one, own, size in zip(alone, summaries, has_intercept.astype(int).tolist(), strict=True)
    ]
    null = joined_null(nulls, problem.parts, int(has_intercept.sum()))
    null.batch_effects *= problem.measured
    null.cells[:, null.layout.z] *= problem.rows["shares"][:, has_intercept] > 0
    modalities = {
        "names": text_array(names),
        "family": text_array(reading.likelihood.family_name for reading in readings),
        "link": text_array(reading.likelihood.link_name for reading in readings),
        "layer": text_array(reading.selection.params.get("layer") or "" for reading in readings),
        "entry_weights": text_array(own.weights if isinstance(own.weights, str) else "" for own in own_options),
        "cell_intercept": has_intercept,
        "scale": np.array([reading.scale for reading in readings]),
        "shared_variance": signals,
        "weights": weights,
    }
    inputs = Inputs(
        selection=whole,
        varying=np.concatenate(varying),
        gene_means=np.concatenate(means),
        problem=problem,
        summary=summary,
        null=null,
        design=design,
        gene_covariates=no_terms,
        exposure=Exposure({}, {}),
        typical_offset=0.0,
        scaling=scaling,
        record=record | {"var_covariates": read_covariates(whole.adata, None, None, "var")[1].to_uns()},
        depths=np.array([median_depth(one, own) / background(one) for one, own in zip(alone, summaries, strict=True)]),
        modalities=modalities,
        modality_codes=np.repeat(np.arange(len(names), dtype=np.int16), [len(own) for own in varying]),
    )
    dispersions = [
        for_genes(own, keep, each.scale).dispersion[0]
        for own, keep, each in zip(settings, varying, readings, strict=True)
    ]
    return inputs, replace(settings[0], dispersion=tuple(dispersions))


def intercept_columns(has_intercept: np.ndarray) -> list[int | None]:
    return [
        int(column) if has else None for column, has in zip(np.cumsum(has_intercept) - 1, has_intercept, strict=True)
    ]


def _scale(reading: Reading, summary: Summary) -> float:
    """The typical standard deviation of a Gaussian modality, whose units could be anything."""
    if (reading.likelihood.family_name, reading.likelihood.link_name) != ("gaussian", "identity"):
        return 1.0
    seen = np.maximum(summary.n_cells - summary.gene_missing, 1)
    variances = (summary.gene_squares / seen - (summary.gene_sums / seen) ** 2)[~summary.constant_genes]
    return float(np.sqrt(max(variances.mean(), 1e-30)))


def _without_empty_genes(summary: Summary, keep: np.ndarray) -> Summary:
    return replace(summary.for_genes(keep), cell_missing=np.minimum(summary.cell_missing, keep.sum()))


def select_any(
    data: Any,
    modality_key: str | None,
    *,
    layer: Any,
    use_raw: Any,
    mask_var: Any,
    random_state: Seed,
    use: Any,
    mask: Any,
    rng: Seed,
) -> Selection:
    """`select`, for one matrix or for several modalities."""
    layer, mask_var = layer_of(data, layer, use), mask_of(mask_var, mask)
    if modality_key is not None or is_mudata(data):
        return JointSelection.of(data, modality_key, layer, use_raw, mask_var, resolve_seed(random_state, rng))
    if isinstance(layer, Mapping) or isinstance(mask_var, Mapping):
        raise ValueError("`layer` or `mask_var` is given by modality, which needs a MuData object or a `modality_key`.")
    return select(data, layer=layer, use_raw=use_raw, mask_var=mask_var, random_state=random_state, rng=rng)
