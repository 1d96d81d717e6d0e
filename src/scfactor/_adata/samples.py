"""The samples of a study: their condition and covariates, and whether a fit has already removed that condition."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from scfactor._adata.data import Data
from scfactor._adata.design import (
    Encoding,
    complete,
    factorize,
    finite_numbers,
    is_quantity,
    read_batches,
    read_covariates,
)
from scfactor._adata.frames import Keys, as_names, categories, has_column
from scfactor._adata.model import Model
from scfactor._messages import listing, unknown, warn
from scfactor._models.comparison import LEAST_SAMPLES, SampleDesign
from scfactor._models.design import group_means


@dataclass(frozen=True)
class Samples:
    codes: np.ndarray
    """Each cell's sample."""
    design: SampleDesign
    contrasts: list[str]
    table: pd.DataFrame
    """Each one's `sample`, `condition` and, where covariates pair them, `pair`."""

    @classmethod
    def read(cls, data: Data, condition: str, sample_key: Keys, covariates: Keys, reference: Any) -> Samples:
        if not as_names(sample_key):
            raise ValueError("sample_key must name the column of obs that holds each cell's sample.")
        found = read_batches(data, sample_key, word="sample")
        codes, names = found.codes, found.levels
        values, *others = (
            _by_sample(data, name, codes, names, sample_key) for name in [condition, *as_names(covariates)]
        )
        if is_quantity(values) and reference is None:
            levels, terms, contrasts = None, finite_numbers(values, "The condition")[:, None], [f"per {condition}"]
            table = pd.DataFrame({"sample": names, "condition": terms[:, 0]})
        else:
            levels, labels = _with_reference_first(values, reference)
            terms, contrasts = np.eye(len(labels))[levels, 1:], [f"{label} vs {labels[0]}" for label in labels[1:]]
            table = pd.DataFrame({"sample": names, "condition": categories(levels, labels)})
        if values.nunique() < 2:
            raise ValueError(f"All samples have the same {condition!r}, so there is nothing to compare.")
        blocking = max((own for own in others if not is_quantity(own)), key=pd.Series.nunique, default=None)
        blocks = np.zeros(len(names), int) if blocking is None else factorize(blocking)[0]
        columns = {own.name: own for own in others if own is not blocking}
        matrix = read_covariates(columns.__getitem__, len(names), list(columns), blocks)[0]
        design = SampleDesign(levels, np.hstack([terms, matrix]), len(contrasts), blocks)
        _require_answers(design, contrasts, condition, covariates)
        if blocking is not None and _are_pairs(blocking, values):
            table["pair"] = blocks
        for name, own in columns.items():
            if is_quantity(own) and own.nunique() > 2 and "pair" not in table and _are_pairs(own, values):
                warn(f"Covariate {name!r} is read as a quantity. If it names pairs, convert it with `.astype(str)`.")
        return cls(codes, design, contrasts, table)

    def removed_by(self, fit: Model, data: Data) -> tuple[np.ndarray, list[str]]:
        """For each contrast the share of its variance that a fit's batches and covariates explain, and their names."""
        record, batch, covariates = fit.known_design, np.zeros(data.n_cells, int), np.empty((data.n_cells, 0))
        if record is None:  # an old projection, which names only its new batches
            are_samples = fit.new_batches is not None and len(set(fit.new_batches) & set(self.table["sample"])) > 1
            batch, names = (self.codes, ["the samples"]) if are_samples else (batch, [])
        else:
            encoding = Encoding.from_uns(record["covariates"])
            names = [*record["batch_key"], *dict.fromkeys(encoding.columns)]
            if gone := [name for name in names if not has_column(data.whole, "obs", name)]:
                raise KeyError(
                    f"{fit.key!r} was fitted with the columns {listing(gone)}, which may have absorbed the condition. "
                    "Put them back into obs, or leave 'component' out of `kinds`."
                )
            batch = read_batches(data, list(record["batch_key"])).codes
            covariates = encoding.apply(data.obs_column, data.n_cells)
        shares, levels = [], self.design.levels
        for index in range(len(self.contrasts)):
            cells = slice(None) if levels is None else np.isin(levels, [0, index + 1])[self.codes]
            columns = np.column_stack([self.design.terms[self.codes[cells], index], covariates[cells]])
            within = columns - group_means(columns, batch[cells], batch.max() + 1)[batch[cells]]
            left = within[:, 0] - within[:, 1:] @ np.linalg.lstsq(within[:, 1:], within[:, 0])[0]
            shares.append(1 - left.var() / columns[:, 0].var())
        return np.array(shares), names


def _by_sample(data: Data, name: str, codes: np.ndarray, samples: np.ndarray, sample_key: Keys) -> pd.Series:
    values = complete(data.obs_column(name), f"Column {name!r}")
    own, first = pd.factorize(values)[0], np.unique(codes, return_index=True)[1]
    if len(mixed := np.unique(codes[own != own[first][codes]])):
        raise ValueError(
            f"{name!r} varies within the samples {listing(samples[mixed], 4)}, but a sample can have only one value. "
            f"If its values mark samples that were treated apart, pass `sample_key={[*as_names(sample_key), name]}`. "
            "A property of single cells cannot be tested in this way."
        )
    return values.iloc[first].rename(name)


def _with_reference_first(values: pd.Series, reference: Any) -> tuple[np.ndarray, list[str]]:
    codes, labels = factorize(values)
    wanted = labels[0] if reference is None else factorize(pd.Series([reference]))[1][0]
    if wanted not in labels:
        raise KeyError(unknown(f"level of {values.name!r}:", reference, labels))
    order = np.argsort([label != wanted for label in labels], kind="stable")
    return np.argsort(order)[codes], [labels[index] for index in order]


def _are_pairs(blocks: pd.Series, condition: pd.Series) -> bool:
    """Whether most blocks hold several samples, and none holds two of one condition."""
    table = pd.DataFrame({"block": blocks.to_numpy(), "condition": condition.to_numpy()})
    return not table.duplicated().any() and table["block"].duplicated(keep=False).mean() > 0.5


def _require_answers(design: SampleDesign, contrasts: list[str], condition: str, covariates: Keys) -> None:
    """An error if no contrast has an answer, and a warning for each other one that has none."""
    paired, given = design.of(design.informative(np.arange(len(design.blocks)))), listing(as_names(covariates))
    reasons = []
    for index in np.flatnonzero(~paired.answerable):
        if not design.replicated[index]:
            reason = f"each level needs {LEAST_SAMPLES} samples, or the condition cannot be told from the sample"
            if design.levels is not None and len(contrasts) > 1 and np.sum(design.levels == 0) < LEAST_SAMPLES:
                reason += ". The reference has only one, so choose another with `reference=`"
        elif not design.identified[index]:
            reason = f"the covariates {given} imply {condition!r}, so their effects cannot be told apart"
        else:
            reason = f"{len(design.blocks)} samples are too few for the covariates {given}"
            reason = reason if as_names(covariates) else "a slope needs three samples"
        reasons.append(f"{contrasts[index]!r} cannot be tested: {reason}.")
    if len(reasons) == len(contrasts):
        raise ValueError(" ".join(reasons[:3]))
    if reasons:
        warn(" ".join(reasons))
