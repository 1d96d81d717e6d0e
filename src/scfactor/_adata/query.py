"""Cells that a model is to score: their features matched to its own, and signs that they were prepared otherwise."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from scfactor._adata.checks import transformed, warn_if_rescaled
from scfactor._adata.data import RAW, Data, Layer, Modality, chosen_layer, divided, has_layer, modalities_of
from scfactor._adata.design import batch_columns_of_query, design_of_query
from scfactor._adata.features import GENE, KIND_COLUMNS
from scfactor._adata.frames import Keys, check_adata, is_mudata
from scfactor._adata.matching import GeneSymbols, Match, best_pairs
from scfactor._adata.model import Model
from scfactor._adata.scales import Difference
from scfactor._adata.selection import check_modality_names, for_modality, layer_for, layer_of
from scfactor._engine import Runtime
from scfactor._engine.summary import Summary, summarize
from scfactor._messages import check_option, listing, warn
from scfactor._models.design import Design

# A gene should have been seen if three quarters of the genes of like abundance are seen in so many cells.
_SEEN_IN_CELLS, _SIMILAR_GENES = 20, 21
# Other tissues and donors do lack a few genes.
_LEAST_PADDED, _LEAST_PADDED_SHARE = 3, 0.03
# The share of the residuals that all cells have in common, from which a query counts as shifted.
_CLEAR_SHIFT = 0.02


class Matched(NamedTuple):
    """One modality of a query, with the features that the model has."""

    modality: Modality
    part: int
    """Its position among the model's modalities."""
    genes: np.ndarray
    """For each of its features, the position among the model's."""
    name_column: str | None = None
    """The column of `var` whose names matched."""

    def narrowed(self, keep: np.ndarray) -> Matched:
        return self._replace(modality=self.modality.narrowed(keep), genes=self.genes[keep])


@dataclass(frozen=True)
class Query:
    model: Model
    cells: Data
    matched: list[Matched]
    batch_key: Keys | bool = None
    zero_genes: str = "zero"
    keywords: Mapping[str, Any] | None = None
    """Those of the fit, if these are the other cells of the object that is being fitted."""
    gene_symbols: GeneSymbols = None
    rescalings: list[Difference] = field(default_factory=list)
    """What `check` has found. Another scale shifts many genes at once, which is then no sign of a batch."""

    @property
    def data(self) -> Data:
        return self.cells.with_modalities(*(own.modality for own in self.matched))

    @property
    def params(self) -> dict[str, Any]:
        """As a projection records them, from which `reading_of` tells how to read the cells again."""
        symbols = self.gene_symbols
        columns = [name or "" for name in symbols] if isinstance(symbols, tuple) else symbols
        return self.data.params | {"gene_symbols": columns, "zero_genes": self.zero_genes}

    @property
    def batch_columns(self) -> list[str]:
        return batch_columns_of_query(self.data, self.model.design, self.batch_key) or []

    def design(self) -> tuple[Design, np.ndarray | None]:
        """And the names of the batches that the model has not seen."""
        return design_of_query(self.data, self.model.design, self.batch_key)

    def check(self, own: Matched, summary: Summary, *, counts: bool = False) -> None:
        """With `counts`, the model has asked for counts, of any depth, and has said so if they are none."""
        abundance = self.model.abundance[own.genes]
        if self.zero_genes == "warn" and (padded := _padded_genes(summary, abundance)).any():
            names = own.modality.features.names[padded][np.argsort(-abundance[padded])]
            warn(
                f"{len(names):,} genes that the reference expresses well are zero in every cell of the query: "
                f"{listing(names, 5)}. If they were not measured, and were filled with zeros as by an outer join, pass "
                "`zero_genes='missing'`. If the cells do lack them, pass `zero_genes='zero'`."
            )
        if counts:
            found = Difference("it holds no counts") if transformed(own.modality, summary) else None
        else:
            found = warn_if_rescaled(
                own.modality, summary, self.model.data_scale, len(own.genes) / len(self.model.genes)
            )
        self.rescalings.extend([found] if found else [])

    @property
    def minds_shifts(self) -> bool:
        return self.batch_key is None and self.keywords is None and not len(self.model.design["batch_key"])

    def warn_if_shifted(self, shared: float) -> None:
        if not (shared > _CLEAR_SHIFT and self.minds_shifts) or any(found.is_clear for found in self.rescalings):
            return
        cause = (
            f"and {self.rescalings[0].text}. Check that it was prepared as the reference was. If so, it is another "
            "batch or condition, and"
            if self.rescalings
            else "as another batch or condition does, and"
        )
        warn(
            f"The query differs from the reference in many genes at once, {cause} was not corrected because the "
            "reference was fitted without batches. To correct it, pass `batch_key=True` if it is one sample, or else "
            "the name of its batch column."
        )


def read_query(
    query: Any,
    model: Model,
    runtime: Runtime,
    *,
    batch_key: Keys | bool = None,
    gene_symbols: GeneSymbols = None,
    zero_genes: str = "warn",
    layer: Any = None,
    use_raw: bool | None = None,
    use: Any = None,
    owner: str = "the fit",
) -> Query:
    """By default it is read from where the fit read, if it has that too."""
    check_adata(query, or_mudata=True)
    check_option("zero_genes", zero_genes, ("warn", "missing", "zero"))
    if not query.n_obs:
        raise ValueError("There is nothing to work on: 0 cells.")
    layer = layer_of(query, layer, use)
    modalities = _modalities(query, model, layer, use_raw)
    check_modality_names([*model.modalities, *(modality.name for modality in modalities)], layer=layer)
    genes = [np.flatnonzero(model.mask & (model.feature_modality == index)) for index in range(len(model.modalities))]
    matched = []
    for part, (modality, match) in _paired(modalities, model, genes, gene_symbols, owner).items():
        has = np.flatnonzero(match.found >= 0)
        has = has[np.argsort(match.found[has])]
        if modality.layer is not RAW:
            given = for_modality(layer, model.modalities[part], layer_for(layer, modality, modalities))
            given = layer_for(given, modality, modalities)
            default = model.layer(part) if has_layer(modality.adata, model.layer(part)) and use != "X" else None
            modality = modality.in_layer(default if given is None else given)
        own = Matched(modality.narrowed(match.found[has]), part, genes[part][has], match.columns[0])
        if zero_genes == "missing":
            own = own.narrowed(~_padded_genes(summarize(own.modality.open(runtime)), model.abundance[own.genes]))
        matched.append(own)
    return Query(model, Data(query, ()), matched, batch_key, zero_genes, gene_symbols=gene_symbols)


def reading_of(projection: Model) -> dict[str, Any]:
    """The keywords of `read_query` that it was made with."""
    keywords = {
        name: projection.params[name]
        for name in ("layer", "use_raw", "gene_symbols", "zero_genes")
        if name in projection.params
    }
    if np.ndim(keywords.get("gene_symbols", "")):
        keywords["gene_symbols"] = tuple(str(name) or None for name in keywords["gene_symbols"])
    return keywords


def other_cells(model: Model, data: Data, keywords: Mapping[str, Any]) -> Query:
    """Those that `mask_obs` has kept out of a fit, with its features."""
    matched = [Matched(own, model.modalities.index(own.name), own.places) for own in data.modalities]
    return Query(model, data, matched, keywords=keywords)


def fitted_modality(data: Any, model: Model, part: int) -> Modality:
    """One of a model's modalities, with all its features, in `X` of the object that holds the model."""
    name = model.modalities[part]
    if not is_mudata(data):
        (whole,) = modalities_of(data, None)
        return replace(whole.narrowed(model.feature_modality[whole.places] == part), name=name, complete=None)
    if name not in data.mod:
        raise KeyError(f"The modality {name!r} is gone from this object.")
    return next(modality for modality in modalities_of(data, None) if modality.name == name)


def fitted_layer(modality: Modality, model: Model, part: int, layer: Any, use_raw: bool | None) -> Layer:
    """The one that was fitted, unless another is given."""
    layer = for_modality(layer, modality.name, None)
    if layer is None and not use_raw:
        layer, use_raw = model.layer(part), model.params.get("use_raw") if use_raw is None else False
    return chosen_layer(modality.adata, layer, use_raw)


def _modalities(query: Any, model: Model, layer: Any, use_raw: bool | None) -> list[Modality]:
    """In `X` or in `raw`. For a model with modalities, an AnnData object is divided as its features tell."""
    found, modality_key = [], model.params.get("modality_key")
    for modality in modalities_of(query, None):
        given = for_modality(layer, modality.name, None)
        is_default = use_raw is None and given is None and has_layer(modality.adata, RAW)
        if chosen_layer(modality.adata, given, model.params.get("use_raw") if is_default else use_raw) is RAW:
            modality = modality.in_layer(RAW).with_all_of_raw(modality_key)
        found.append(modality)
    if is_mudata(query) or not any(model.modalities):
        return found
    features = found[0].features
    column = next((name for name in (modality_key, KIND_COLUMNS[0]) if name in features.table.columns), None)
    return divided(
        found[0], np.where(features.kinds == "", GENE, features.kinds) if column is None else features.spelt(column)
    )


def _paired(
    modalities: list[Modality], model: Model, genes: list[np.ndarray], gene_symbols: GeneSymbols, owner: str
) -> dict[int, tuple[Modality, Match]]:
    """By position in the model: the query's modality of the same name, or else the one that shares most features."""
    names = model.modalities
    wanted = [model.features.take(own, name) for own, name in zip(genes, names, strict=True)]
    matches = {
        (at, part): Match.of(modalities[at].features, wanted[part], gene_symbols)
        for at, part in product(range(len(modalities)), range(len(names)))
    }
    owners = [f"{owner}'s {name!r}" if name else owner for name in names]
    merits = {(at, part): (modalities[at].name == names[part], match.count) for (at, part), match in matches.items()}
    pairs = best_pairs({pair: merit for pair, merit in merits.items() if matches[pair].suffices})
    left = best_pairs(
        {(at, part): merits[at, part] for at, part in merits if all(at != own[0] and part != own[1] for own in pairs)}
    )
    if not pairs:
        raise ValueError(matches[left[0]].shortfall(owners[left[0][1]]))
    for at, part in pairs:
        matches[at, part].report(owners[part])
    for at, part in left:
        if not modalities[at].features.is_technical.all():
            warn(
                f"The query's modality {modalities[at].name!r} is left out. {matches[at, part].shortfall(owners[part])}"
            )
    hidden = [
        names[part] for (_, part), match in matches.items() if part != pairs[0][1] and match.count == len(match.wanted)
    ]
    if hidden and len(modalities) == 1:
        warn(
            f"The query is read as {names[pairs[0][1]]!r} alone, but has the features of {listing(hidden)} too. "
            "To use those, name each feature's modality in var['feature_types']."
        )
    return {part: (modalities[at], matches[at, part]) for at, part in sorted(pairs, key=lambda pair: pair[1])}


def _padded_genes(summary: Summary, abundance: np.ndarray) -> np.ndarray:
    """Marks the genes that are zero in every cell, although those of like `abundance` are often seen."""
    order = np.argsort(abundance, kind="stable")
    seen = pd.Series(summary.gene_nonzero[order]).where(lambda counts: counts > 0)
    usual = seen.dropna().rolling(_SIMILAR_GENES, center=True, min_periods=1).quantile(0.25)
    expected = np.empty(len(order), bool)
    expected[order] = usual.reindex(seen.index).ffill() >= _SEEN_IN_CELLS
    padded = expected & (summary.gene_nonzero == 0) & (summary.gene_missing == 0)
    return padded & (padded.sum() >= max(_LEAST_PADDED, _LEAST_PADDED_SHARE * expected.sum()))
