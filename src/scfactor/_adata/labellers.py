"""The labeller of a column of the reference: trained on its matrix, or carried by its small form."""

from __future__ import annotations

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from anndata import AnnData

from scfactor._adata.data import layer_names
from scfactor._adata.frames import as_array, column, has_column, is_mudata, spread
from scfactor._adata.gmf.model import Gmf
from scfactor._adata.model import Model
from scfactor._adata.query import Matched, Query, read_query
from scfactor._adata.scales import COUNTS, LOGS, NORMALISED, SCALED, judge, sample
from scfactor._adata.store import Writes, in_memory
from scfactor._engine import BlockSource, Runtime
from scfactor._messages import warn
from scfactor._models.classifier import Classifier, unlogged
from scfactor._models.labelling import Examples, Labeller, draw_examples
from scfactor._models.transfer import N_NEIGHBOURS

_EMBEDDING_ALONE = "so the labels come from the embedding alone, and are less often right"


class Values(NamedTuple):
    """One modality of the reference or of a query, as a classifier reads it."""

    source: BlockSource
    genes: np.ndarray
    """Positions among the fit's features."""
    is_counts: bool
    log_base: float | None = None
    """Where the counts have been log-normalised since."""


def has_matrix(data: Any) -> bool:
    return is_mudata(data) or data.isbacked or data.X is not None or bool(layer_names(data)) or data.raw is not None


def values_of(cells: Query, runtime: Runtime, owner: str | None = None) -> dict[int, Values]:
    """By modality of the fit, without those on another scale. With an `owner`, a warning names these."""
    found = {}
    for own in cells.matched:
        if (values := _values(cells.model, own, runtime)) is not None:
            found[own.part] = values
        elif owner is not None:
            warn(
                f"The {owner}'s {own.modality.label} is not on the scale that the fit read, {_EMBEDDING_ALONE}. "
                "Keep the values in a layer, and fit or project with `layer=`."
            )
    return found


def _values(fit: Model, own: Matched, runtime: Runtime) -> Values | None:
    cells = sample(own.modality)[0].values
    scale, source = judge(cells), own.modality.open(runtime)
    if isinstance(fit, Gmf) and fit.parts[own.part].likelihood.family.support == "counts":
        is_lost = scale.kind == SCALED or (scale.kind == LOGS and scale.sign and not scale.base)
        return None if is_lost else Values(source, own.genes, True, scale.base)
    fitted = scale.kind if fit.data_scale is None or len(fit.modalities) > 1 else str(fit.data_scale["kind"])
    unlogged_kinds = {COUNTS, NORMALISED}
    if scale.kind == fitted or {scale.kind, fitted} == unlogged_kinds or not len(cells.data):
        return Values(source, own.genes, fitted in unlogged_kinds and not isinstance(fit, Gmf))
    return None


class Labellers:
    """A small reference holds them in `uns["<key>_labellers"]`, with a table in `varm` and one in `obsm` for each."""

    def __init__(self, reference: AnnData, fit: Model, runtime: Runtime) -> None:
        self._reference, self._fit, self._runtime, self._key = reference, fit, runtime, f"{fit.key}_labellers"

    def of_column(self, name: str, codes: np.ndarray, n_neighbors: int = N_NEIGHBOURS) -> Labeller:
        """`codes` are -1 for a cell without a label. The classifiers have a row for every feature of the object."""
        if not has_matrix(self._reference) and (carried := self._carried(name, codes)) is not None:
            return carried
        fit, n_labels = self._fit, codes.max() + 1
        cells, weights = draw_examples(codes, np.flatnonzero(fit.scores.any(axis=1)), len(fit.genes))
        blocks = {
            part: (unlogged(own.source.gather(cells), own.log_base), own.is_counts)
            for part, own in self._values.items()
        }
        examples = Examples(fit.scores[cells], codes[cells], weights, self._batches(cells), blocks)
        found = Labeller.train(examples, n_labels, self._runtime, n_neighbors if not blocks else N_NEIGHBOURS)
        placed = {
            part: own._replace(table=spread(own.table, self._values[part].genes, len(fit.mask)))
            for part, own in found.classifiers.items()
        }
        return found._replace(classifiers=placed)

    def writes(self, columns: dict[str, np.ndarray]) -> Writes:
        """For an object with all cells and the fitted features."""
        records: dict[str, Any] = {}
        writes: Writes = {"obsm": {}, "varm": {}}
        for at, (name, codes) in enumerate(columns.items()):
            labeller = self.of_column(name, codes)
            if own := list(labeller.classifiers.values()):
                records[str(at)] = {
                    "column": name,
                    "modalities": list(labeller.classifiers),
                    "weights": [labeller.weights[part] for part in labeller.classifiers],
                    "intercepts": [each.intercepts for each in own],
                    "codes": own[0].codes,
                    "calibration": labeller.calibration,
                }
                # The modalities have no feature in common, so one table holds all their classifiers.
                writes["varm"][f"{self._key}_{at}"] = np.sum([each.table[self._fit.genes] for each in own], axis=0)
                writes["obsm"][f"{self._key}_{at}"] = codes[:, None].astype(np.int32)
        return writes | {"uns": {self._key: records} if records else {}}

    def _carried(self, name: str, codes: np.ndarray) -> Labeller | None:
        """The labels may have been renamed, merged or dropped since."""
        records = in_memory(self._reference.uns.get(self._key, {}))
        at = next((at for at, record in records.items() if record["column"] == name), None)
        if at is None or not all(f"{self._key}_{at}" in slot for slot in (self._reference.obsm, self._reference.varm)):
            return None
        record, trained = records[at], as_array(self._reference.obsm[f"{self._key}_{at}"])[:, 0]
        both, renamed = (trained >= 0) & (codes >= 0), np.full(max(trained.max(), record["codes"].max()) + 2, -1)
        renamed[trained[both]] = codes[both]
        if np.any(renamed[trained[both]] != codes[both]) or not np.isin(codes[codes >= 0], renamed).all():
            warn(f"obs[{name!r}] has other groups of cells than when the small reference was made, {_EMBEDDING_ALONE}.")
            return None
        table, parts = as_array(self._reference.varm[f"{self._key}_{at}"]), record["modalities"].tolist()
        classifiers = {
            part: Classifier(
                table * (self._fit.feature_modality == part)[:, None], intercepts, renamed[record["codes"]]
            )
            for part, intercepts in zip(parts, record["intercepts"], strict=True)
        }
        return Labeller(classifiers, dict(zip(parts, record["weights"].tolist(), strict=True)), record["calibration"])

    @cached_property
    def _values(self) -> dict[int, Values]:
        return readable_values(self._reference, self._fit, "reference", self._runtime)

    def _batches(self, cells: np.ndarray) -> np.ndarray:
        if isinstance(self._fit, Gmf):
            return self._fit.batch[cells]
        codes = np.zeros(len(cells), int)
        for name in self._fit.design["batch_key"]:
            if has_column(self._reference, "obs", name):
                own = pd.factorize(column(self._reference, "obs", name).iloc[cells], use_na_sentinel=False)[0]
                codes = pd.factorize(codes * len(cells) + own)[0]
        return codes


def readable_values(data: Any, fit: Model, owner: str, runtime: Runtime, **keywords: Any) -> dict[int, Values]:
    """Of cells that have their scores already, and so need not have their matrix any longer."""
    if not has_matrix(data):
        return {}
    try:
        return values_of(read_query(data, fit, runtime, **keywords), runtime, owner)
    except (KeyError, ValueError) as error:
        warn(f"The {owner}'s values cannot be read, {_EMBEDDING_ALONE}. {error.args[0]}")
        return {}
