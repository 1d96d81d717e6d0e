"""A comparison of conditions: cells are summed by group and sample, tested, and stored as a table."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from scfactor._adata.checks import is_unlogged, require_counts, require_finite
from scfactor._adata.data import RAW, Data, Layer, Modality, has_layer, layer_names, modalities_of
from scfactor._adata.design import factorize, is_quantity
from scfactor._adata.frames import Keys, as_names, categories, column, flags, spread, text_array
from scfactor._adata.model import Model
from scfactor._adata.nmf.model import Usages
from scfactor._adata.samples import Samples
from scfactor._adata.selection import ALL_GENES, select
from scfactor._adata.store import FORMAT_VERSION
from scfactor._engine import Runtime
from scfactor._engine.resources import require_memory
from scfactor._engine.summary import summarize
from scfactor._messages import listing, warn
from scfactor._models.comparison import SampleDesign, Tests, library_sizes, log_odds, log_rates, moderated_tests
from scfactor._models.design import group_means
from scfactor._models.gene_regression import PER_MILLION
from scfactor._models.novelty import CALIBRATION_CELLS, slope_of, spread_evenly

KINDS = ("component", "abundance", "gene")
ALL_CELLS = "all"
# Genes with fewer counts in the mean sample of a group could hardly be called, and would only add tests.
_LEAST_MEAN_COUNT = 2
# Shares of a condition that a fit has removed: from the first its effects are understated, and from the second gone.
_UNDERSTATED, _ABSORBED = 0.3, 0.9
_MOST_NUMERIC_GROUPS = 200
# Cells with so many times as many detected genes have about 1.7 times the counts.
_OTHER_DEPTH = 1.4


@dataclass(frozen=True)
class Study:
    """A *unit* is the cells of one group in one sample. Those of no group form a last one, which nothing reads."""

    cells: Data
    samples: Samples
    group_names: list[str]
    units: np.ndarray
    min_cells: int

    @classmethod
    def of(cls, cells: Data, samples: Samples, groupby: str | None, min_cells: int) -> Study:
        names, units = group_units(cells, groupby, samples.codes, len(samples.table))
        return cls(cells, samples, names, units, min_cells)

    @property
    def n_units(self) -> int:
        return len(self.group_names) * len(self.samples.table) + 1

    def by_group(self, values: np.ndarray) -> np.ndarray:
        """From a row for each unit to groups × samples."""
        return values[:-1].reshape(len(self.group_names), len(self.samples.table), *values.shape[1:])

    def sizes(self, marked: np.ndarray | slice = slice(None)) -> np.ndarray:
        return self.by_group(np.bincount(self.units[marked], minlength=self.n_units))

    def designs(self, sizes: np.ndarray) -> Iterator[tuple[int, np.ndarray, SampleDesign]]:
        """Each group that has an answer, with the samples that have enough of its cells."""
        for group, own in enumerate(sizes):
            samples = self.samples.design.informative(np.flatnonzero(own >= self.min_cells))
            if (design := self.samples.design.of(samples)).answerable.any():
                yield group, samples, design

    @cached_property
    def untested(self) -> list[str]:
        """The groups that have no answer for a contrast, although the whole study has."""
        possible = self.samples.design.answerable
        done = {group for group, _, design in self.designs(self.sizes()) if (design.answerable >= possible).all()}
        return [name for group, name in enumerate(self.group_names) if group not in done]

    def rows(self, kind: str, group: Any, names: Any, tests: Tests, n_samples: int, **more: Any) -> pd.DataFrame:
        about = pd.DataFrame({"kind": kind, "group": group, "name": text_array(names), "n_samples": n_samples, **more})
        found = [
            about.assign(contrast=contrast, **{name: values[:, index] for name, values in tests._asdict().items()})
            for index, contrast in enumerate(self.samples.contrasts)
        ]
        return pd.concat(found).dropna(subset="pval")


def group_units(cells: Data, groupby: str | None, samples: np.ndarray, n_samples: int) -> tuple[list[str], np.ndarray]:
    if groupby is None:
        return [ALL_CELLS], samples
    labels = column(cells.whole, "obs", groupby)
    if not labels.nunique() or (is_quantity(labels) and labels.nunique() > _MOST_NUMERIC_GROUPS):
        raise ValueError(f"obs[{groupby!r}] has {labels.nunique():,} different values. It must name groups of cells.")
    has, (codes, names) = labels.notna().to_numpy(), factorize(labels.dropna())
    units = np.full(len(has), len(names) * n_samples, np.int32)
    units[has] = codes * n_samples + samples[has]
    return names, units


def _scaled(tests: Tests, factor: Any) -> Tests:
    return tests._replace(effect=tests.effect * factor, se=tests.se * factor)


def abundances(study: Study) -> list[pd.DataFrame]:
    counts, names = study.sizes().T, study.group_names
    samples = study.samples.design.informative(np.flatnonzero(counts.any(axis=1)))
    design, counts = study.samples.design.of(samples), counts[samples]
    if (seen := counts.any(axis=0)).sum() < 2 or not design.answerable.any():
        return []
    tests, names = (
        moderated_tests(*log_odds(counts[:, seen], design.levels), design, floored=True),
        text_array(names)[seen],
    )
    return [study.rows("abundance", names, names, _scaled(tests, 1 / np.log(2)), len(samples))]


def components(study: Study, fit: Model, values: np.ndarray, kept: np.ndarray) -> tuple[list[pd.DataFrame], np.ndarray]:
    """The tests of the `kept` contrasts, and the means as groups × samples × components."""
    units = np.where(values.any(axis=1), study.units, study.n_units - 1)  # cells without counts have no scores
    sizes, means = study.sizes(np.flatnonzero(values.any(axis=1))), group_means(values, units, study.n_units)
    within, means = (
        study.by_group(group_means((values - means[units]) ** 2, units, study.n_units)),
        study.by_group(means),
    )
    tables = []
    for group, samples, design in study.designs(sizes):
        n_cells = sizes[group, samples]
        deviations = np.sqrt(n_cells @ within[group, samples] / max(np.sum(n_cells - 1), 1))
        deviations = np.where(deviations > 0, deviations, means[group, samples].std(axis=0))
        if len(alive := np.flatnonzero(deviations)):
            standard = means[group, samples][:, alive] / deviations[alive]
            tests = moderated_tests(
                standard, np.broadcast_to(1 / n_cells[:, None], standard.shape), design, floored=True
            )
            tests.pval[:, ~kept] = np.nan
            names, tests = text_array(fit.component_names)[alive], _scaled(tests, deviations[alive, None])
            tables.append(study.rows("component", study.group_names[group], names, tests, len(samples)))
    return tables, means


def genes(study: Study, modality: Modality, runtime: Runtime) -> tuple[list[pd.DataFrame], np.ndarray]:
    """The tests, and the library sizes as groups × samples, with 0 for a unit that was not used."""
    what = f"The sums of {modality.n_genes:,} genes in {study.n_units - 1:,} groups and samples"
    require_memory(8.0 * study.n_units * modality.n_genes, what, "Choose fewer groups with `mask_obs`.")
    summary = summarize(modality.open(runtime), study.units, study.n_units)
    require_finite(modality, summary)
    require_counts(modality, summary, "A test of genes")
    sums, sizes = study.by_group(summary.batch_sums), study.sizes(~summary.empty_cells)
    tables, libraries = [], np.zeros(sizes.shape)
    for group, samples, design in study.designs(sizes):
        counts, n_cells = sums[group, samples], sizes[group, samples]
        if not len(tested := np.flatnonzero(counts.mean(axis=0) >= _LEAST_MEAN_COUNT)):
            continue
        own = libraries[group, samples] = library_sizes(counts[:, tested], counts.sum(axis=1), n_cells)
        tests = _scaled(
            moderated_tests(*log_rates(counts[:, tested], own, n_cells, design.levels), design), 1 / np.log(2)
        )
        more = {
            "modality": modality.name,
            "place": modality.places[tested],
            "mean_count": counts[:, tested].mean(axis=0),
        }
        names = modality.features.names[tested]
        tables.append(study.rows("gene", study.group_names[group], names, tests, len(samples), **more))
    return tables, libraries


def counts_of(adata: Any, fit: Model | None, modality_key: str | None, layer: Any, use_raw: bool | None) -> Data:
    """All features. Where `X` holds no counts and no matrix is named, it is the one that the fit read."""
    data = select(adata, modality_key=modality_key, layer=layer, use_raw=use_raw, mask_var=ALL_GENES)
    chosen = []
    for modality in data.modalities:
        if fit is not None and layer is None and use_raw is None and not is_unlogged(modality):
            part = fit.modalities.index(modality.name) if modality.name in fit.modalities else 0
            fitted = (
                RAW if fit.params.get("use_raw") else fit.params.get("layer") if fit.is_projection else fit.layer(part)
            )
            modality = modality.in_layer(fitted) if has_layer(modality.adata, fitted) else modality
        if modality.layer is RAW and not modality.name:
            modality = (modality.complete or modality).with_all_of_raw(None)
            modality = modality.narrowed(~modality.features.is_technical)
        chosen.append(modality)
    if len(others := [own.name for own in chosen if not is_unlogged(own)]) not in {0, len(chosen)}:
        warn(f"The features of {listing(others)} are not tested, as they are not counts. Name a `layer` that is.")
        chosen = [own for own in chosen if own.name not in others]
    return data.with_modalities(*chosen)


def _comparable(samples: Samples, fit: Model, cells: Data, covariates: Keys, alone: bool) -> np.ndarray:
    """Marks the contrasts that the fit has not removed."""
    shares, columns = samples.removed_by(fit, cells)
    contrasts, absorbed = text_array(samples.contrasts), shares > _ABSORBED
    remedy = (
        "Fit again without them, or with a `batch_key` whose batches each hold all conditions, such as the donor, "
        "and compare that fit."
    )
    cause = f"The batches or covariates of {fit.key!r} ({listing(columns)})"
    if absorbed.any():
        message = f"{cause} absorbed {listing(contrasts[absorbed])}, so its components cannot be compared. {remedy}"
        if alone and absorbed.all():
            raise ValueError(message)
        warn(message + " Genes and abundances are not affected.")
    elif shares.max() > _UNDERSTATED and not set(columns) <= set(as_names(covariates)):
        warn(
            f"{cause} took {shares.max():.0%} of the condition's variance, so the effects on its components are "
            f"too small. Pass them as `covariates`, which compares within batches. Or: {remedy}"
        )
    return ~absorbed


def _warn_if_depths_differ(study: Study, kept: np.ndarray) -> None:
    """By the genes that some cells detect, which outlast a normalisation."""
    modality, design = max(study.cells.modalities, key=lambda own: own.adata.n_vars), study.samples.design
    cells = np.flatnonzero((modality.rows >= 0) & (study.units < study.n_units - 1))
    cells = spread_evenly(cells[np.argsort(modality.rows[cells])], CALIBRATION_CELLS)
    if not len(cells) or not (modality.adata.isbacked or modality.adata.X is not None):
        return
    depths = np.log1p(np.diff(modality.some_rows(modality.rows[cells])[0].indptr))
    groups, samples = np.divmod(study.units[cells], len(study.samples.table))
    for index in np.flatnonzero(kept):
        own = slice(None) if design.levels is None else np.isin(design.levels[samples], [0, int(index) + 1])
        values = np.column_stack([depths, design.terms[samples, index] / np.ptp(design.terms[:, index])])[own]
        values -= group_means(values, groups[own], len(study.group_names))[groups[own]]
        if (fold := np.exp(abs(slope_of(*values.T)))) > _OTHER_DEPTH:
            return warn(
                f"In {study.samples.contrasts[index]!r}, cells of one group differ {fold:.1f}-fold in detected genes. "
                "Shallow cells have scores nearer to the average, so components can differ by depth alone. Even it out "
                "with `sc.pp.downsample_counts` and fit again. Genes and abundances are not affected."
            )


def compare(
    adata: Any, fit: Model | None, kinds: list[str], params: dict[str, Any], masks: Mapping[str, Any], runtime: Runtime
) -> tuple[dict[str, Any], np.ndarray]:
    """The record for `uns`, and each cell's unit or -1. `params` are the keywords, and `masks` are by axis."""
    marked = np.ones(adata.n_obs, bool) if masks["obs"] is None else flags(adata, "obs", masks["obs"])
    if not marked.any():
        raise ValueError("There are no cells to compare.")
    # Only columns of obs are read from these, so they need no features.
    everything = Data(adata, tuple(own.narrowed(np.arange(0)) for own in modalities_of(adata, None)))
    cells, covariates = _of_cells(everything, marked), params["covariates"]
    samples = Samples.read(cells, params["condition"], params["sample_key"], covariates, params["reference"])
    study = Study.of(cells, samples, params["groupby"], params["min_cells"])
    tables, record = abundances(study) if "abundance" in kinds else [], dict[str, Any]()
    if fit is not None and "component" in kinds:
        kept = _comparable(samples, fit, cells, covariates, len(kinds) == 1)
        values = np.asarray(fit.shares() if isinstance(fit, Usages) else fit.linear_scores, float)[marked]
        if not np.isfinite(values).all():
            raise ValueError(
                f"Some cells have no scores of {fit.key!r}, as after a join. Fit again, or use `mask_obs`."
            )
        if not fit.has_usages:
            _warn_if_depths_differ(study, kept)
        found, means = components(study, fit, values, kept)
        about = {"key": fit.key, "fit_id": fit.origin_id, "names": fit.component_names, "are_shares": fit.has_usages}
        tables, record["components"] = found + tables, about | {"means": means}
    if "gene" in kinds:
        counts = _of_cells(counts_of(adata, fit, params["modality_key"], params["layer"], params["use_raw"]), marked)
        each = [genes(study, modality, runtime) for modality in counts.modalities]
        tables += [table for found, _ in each for table in found]
        record["genes"] = {
            "modalities": [own.name for own in counts.modalities],
            "layers": [own.layer if isinstance(own.layer, str) else "" for own in counts.modalities],
            "from_raw": [own.layer is RAW for own in counts.modalities],
            "library_sizes": np.array([sizes for _, sizes in each]),
        }
    too_few = f"too few samples have {study.min_cells} cells (`min_cells`) of {listing(study.untested)}"
    if not sum(map(len, tables)):
        raise ValueError(f"Nothing could be tested: {too_few if study.untested else 'there are too few counts'}.")
    if study.untested and kinds != ["abundance"]:
        warn(f"Some genes and components are not tested, as {too_few}.")
    units = np.where(study.units < study.n_units - 1, study.units, -1).astype(np.int32)
    record |= {
        "format_version": FORMAT_VERSION,
        "params": {name: value for name, value in params.items() if name != "layer"} | {"kinds": kinds},
        "table": _finished(pd.concat(tables, ignore_index=True), study, adata, masks["var"]),
        "samples": samples.table.assign(sample=categories(np.arange(len(samples.table)), samples.table["sample"])),
        "groups": study.group_names,
        "n_cells": study.sizes(),
        "untested_groups": study.untested,
    }
    return record, spread(units, np.flatnonzero(marked), len(marked), -1)


def _of_cells(data: Data, marked: np.ndarray) -> Data:
    return data if marked.all() else data.of_cells(marked)


def _finished(table: pd.DataFrame, study: Study, adata: Any, mask_var: Any) -> pd.DataFrame:
    """With p-values adjusted within each kind and contrast, and the smallest first."""
    if mask_var is not None and "place" in table:
        chosen = np.flatnonzero(flags(adata, "var", mask_var))
        table = table[table["place"].isna() | table["place"].isin(chosen)]
    adjusted = table.groupby(["kind", "contrast"])["pval"].transform(stats.false_discovery_control)
    orders = {"kind": KINDS, "group": study.group_names, "name": table["name"].unique()}
    orders["contrast"] = study.samples.contrasts
    if "modality" in table and table["modality"].fillna("").any():
        table = table.fillna({"modality": ""})
        orders["modality"] = table["modality"].unique()
    texts = {name: categories(pd.Index(order).get_indexer(table[name]), order) for name, order in orders.items()}
    numbers = table[["effect", "se", "pval"]].assign(pval_adj=adjusted, n_samples=table["n_samples"])
    numbers["mean_count"] = table.get("mean_count", np.nan)
    table = pd.concat([pd.DataFrame(texts), numbers.reset_index(drop=True)], axis=1)
    return table.sort_values(["kind", "contrast", "pval"], kind="stable", ignore_index=True)


def values_by_sample(adata: Any, record: Mapping[str, Any], units: np.ndarray | None, row: pd.Series) -> np.ndarray:
    """What a row of the table rests on, as groups × samples: shares of cells, mean scores or counts per million."""
    n_cells, params = record["n_cells"], record["params"]
    if row["kind"] == "abundance":
        return n_cells / np.where(n_cells.any(axis=0), n_cells.sum(axis=0), np.nan)
    if row["kind"] == "component":
        means = record["components"]["means"][:, :, list(record["components"]["names"]).index(row["name"])]
        return np.where(n_cells >= params["min_cells"], means, np.nan)
    if units is None or not np.array_equal(np.bincount(units + 1, minlength=n_cells.size + 1)[1:], n_cells.ravel()):
        raise ValueError("The cells have changed since they were compared. Run `tl.compare` again.")
    read = record["genes"]
    at = list(read["modalities"]).index(row.get("modality", ""))
    own = next(own for own in modalities_of(adata, params.get("modality_key")) if own.name == read["modalities"][at])
    sizes, group = read["library_sizes"][at], list(record["groups"]).index(row["group"])
    first = RAW if read["from_raw"][at] else read["layers"][at] or None
    # The counts may have moved to a layer since.
    for layer in dict.fromkeys([first, *layer_names(own.adata), RAW]):
        for sums in _sums_of_gene(own, layer, row["name"], units, sizes.shape):
            if np.isclose(sums[group, sizes[group] > 0].mean(), row["mean_count"]):
                return PER_MILLION * sums / np.where(sizes > 0, sizes, np.nan)
    raise ValueError(
        f"The counts of {row['name']!r} that were compared are gone from this object. Keep them in a layer."
    )


def _sums_of_gene(modality: Modality, layer: Layer, name: str, units: np.ndarray, shape: tuple[int, int]) -> Any:
    """Groups × samples, for each feature of that name in the layer."""
    if not has_layer(modality.adata, layer):
        return []
    own = modality.in_layer(layer)
    own = own.with_all_of_raw(None) if layer is RAW and not own.name else own
    if not (chosen := (own.features.names == name) & (own.columns >= 0)).any():
        return []
    with Runtime() as runtime:
        sums = summarize(own.narrowed(chosen).open(runtime), units + 1, shape[0] * shape[1] + 1).batch_sums[1:]
    return sums.T.reshape(-1, *shape)
