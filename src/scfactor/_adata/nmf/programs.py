"""Tables of programs, and their units: as our own files record them, and as the numbers of others reveal them."""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from scfactor._adata.nmf.model import Nmf
from scfactor._adata.scales import COUNTS, Scale
from scfactor._engine.summary import Summary
from scfactor._messages import listing
from scfactor._models.gene_regression import PER_MILLION
from scfactor._models.nmf.problem import gene_scales

_NUMBERS = ("base", "total", "level", "gene_level")
_LABEL = re.compile(
    r"(?:program|gene) \[(counts|normalised|logs|values)(?: (scaled|kl))?"
    + "".join(rf"(?: {name} (\d+(?:\.\d+)?(?:e[+-]\d+)?))?" for name in _NUMBERS)
    + r"\]"
)
# The units show, and matter, only if the genes' standard deviations span so much, in natural logs, over so many genes.
_LEAST_SPREAD, _LEAST_GENES = 0.6, 80
_MOST_TPM_GENES = 2000


@dataclass(frozen=True)
class Origin:
    """How a fit saw its data. It travels in the first field of a file, and in `attrs["origin"]` of a DataFrame."""

    scale: Scale | None
    """Spelt "values" if it is not known."""
    treatment: str
    """"scaled", "kl", or nothing."""

    @classmethod
    def of(cls, fit: Nmf) -> Origin:
        if fit.loss.models_counts:
            return cls(Scale(COUNTS), fit.loss.name)
        return cls(fit.data_scale and Scale.of_record(fit.data_scale), "" if fit.scale is None else "scaled")

    @classmethod
    def parse(cls, label: str) -> Origin | None:
        if (found := _LABEL.fullmatch(label)) is None:
            return None
        kind, treatment, *numbers = found.groups()
        record = {name: float(text) for name, text in zip(_NUMBERS, numbers, strict=True) if text}
        return cls(None if kind == "values" else Scale.of_record(record | {"kind": kind}), treatment or "")

    @classmethod
    def of_table(cls, table: pd.DataFrame) -> Origin | None:
        return cls.parse(f"program [{table.attrs.get('origin')}]")

    def __str__(self) -> str:
        record = {"kind": "values"} if self.scale is None else self.scale.record
        numbers = [f"{name} {record[name]:.6g}" for name in _NUMBERS if record.get(name)]
        return " ".join(filter(None, [record["kind"], self.treatment, *numbers]))


def sums_to_a_million(programs: np.ndarray) -> bool:
    """Or nearly, as cNMF's `gene_spectra_tpm` do."""
    return bool(abs(np.median(programs.sum(axis=1)) / PER_MILLION - 1) < 0.2)


def follows_abundance(programs: np.ndarray, summary: Summary) -> bool:
    """Whether the programs grow with the genes' means, as counts do, and not with their means over their spread."""
    typical = (programs / np.maximum(programs.sum(axis=1, keepdims=True), 1e-300)).mean(axis=0)
    usable = (typical > 0) & ~summary.constant_genes & (summary.gene_nonzero >= 5)
    if usable.sum() < _LEAST_GENES or (spread := np.log(gene_scales(summary)[usable])).std() < _LEAST_SPREAD:
        return False
    # The slope is 1 for counts and 0 for scaled genes. A query unlike the reference lowers it.
    return bool(np.polyfit(spread, np.log(typical[usable] / summary.gene_sums[usable]) + spread, 1)[0] > 0.6)


def telling_genes(programs: np.ndarray) -> np.ndarray:
    """Marks the genes in which programs of counts differ most, for their Poisson noise."""
    parts = programs / np.maximum(programs.sum(axis=1, keepdims=True), 1e-300)
    contrast = parts.var(axis=0) / np.maximum(parts.mean(axis=0), 1e-300)
    return contrast >= np.sort(contrast)[-_MOST_TPM_GENES:][0]


def relative(sizes: np.ndarray) -> np.ndarray:
    return sizes / (sizes.mean() or 1.0)


def portable_table(fit: Nmf, gene_symbols: str | None) -> pd.DataFrame:
    """With programs of equal size, so that anyone's normalised usages are shares of the cell, and with their units."""
    fit.warn_if_false()
    sizes, names = relative(fit.sizes), fit.features.spelt(gene_symbols)[fit.genes]
    table = pd.DataFrame((fit.loadings[fit.genes] / np.where(sizes > 0, sizes, 1)).T, fit.component_names, names)
    table.attrs["origin"] = str(Origin.of(fit))
    if fit.scale is not None:
        table.attrs["scales"] = dict(zip(names, fit.scale[fit.genes].tolist(), strict=True))
    return table


def table_values(table: Any) -> np.ndarray:
    """The numbers of a table of programs, NaN where one is missing."""
    if not isinstance(table, pd.DataFrame):
        raise TypeError(
            f"programs must be a DataFrame with gene names, a file or an NMF fit; got {type(table).__name__}. "
            "Wrap an array: `pandas.DataFrame(array, columns=gene_names)`."
        )
    if table.empty:
        raise ValueError(f"The table of programs is empty: its shape is {table.shape}.")
    try:
        values = table.to_numpy(np.float64, na_value=np.nan)
    except (TypeError, ValueError) as error:
        texts = [name for name, dtype in table.dtypes.items() if not pd.api.types.is_numeric_dtype(dtype)]
        raise ValueError(
            f"The table of programs must hold numbers, but these columns do not: {listing(texts)}. "
            "If one holds the names, make it the index with `set_index`."
        ) from error
    if n_infinite := int(np.isinf(values).sum()):
        raise ValueError(
            f"The table of programs has {n_infinite:,} infinite values. Replace them, or drop those genes."
        )
    return values
