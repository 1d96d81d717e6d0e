"""A column of `obs` as groups of cells."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from anndata import AnnData

from scfactor._adata.frames import column

_MOST_GROUPS, _MOST_FLOAT_GROUPS = 2000, 50


@dataclass(frozen=True)
class Groups:
    """Only the levels that occur, in the column's order. Cells without a label have the code -1."""

    codes: np.ndarray
    names: list[str]
    sizes: np.ndarray

    @classmethod
    def of(cls, labels: pd.Series) -> "Groups":
        codes, levels = pd.factorize(labels, sort=True)
        return cls(codes, [str(level) for level in levels], np.bincount(codes + 1, minlength=1)[1:])

    @classmethod
    def of_columns(cls, adata: AnnData, names: list[str]) -> "Groups":
        """The combinations that occur. Without names all cells are one group."""
        groups: Groups | None = None
        for name in names:
            labels = column(adata, "obs", name)
            most = _MOST_FLOAT_GROUPS if labels.dtype.kind == "f" else _MOST_GROUPS
            if not 0 < (count := labels.nunique()) <= most:
                raise ValueError(
                    f"obs[{name!r}] has {count:,} different values, but can make only 1 to {most:,} groups. "
                    "For a numeric column, use `pl.covariates`, or bin it with `pandas.qcut`."
                )
            groups = cls.of(labels) if groups is None else groups._split(cls.of(labels))
        return groups or cls(np.zeros(adata.n_obs, np.int8), [""], np.array([adata.n_obs]))

    def _split(self, other: "Groups") -> "Groups":
        pairs = pd.Series(self.codes * len(other.names) + other.codes, dtype="Int64")
        both = self.of(pairs.mask((self.codes < 0) | (other.codes < 0)))
        places = (divmod(int(pair), len(other.names)) for pair in both.names)
        return replace(both, names=[f"{self.names[first]}, {other.names[second]}" for first, second in places])

    def means(self, values: np.ndarray) -> np.ndarray:
        """Of one value per cell."""
        return np.bincount(self.codes + 1, values, len(self.names) + 1)[1:] / self.sizes

    def quantiles(self, values: np.ndarray, levels: list[float]) -> np.ndarray:
        """Groups × levels."""
        table = pd.Series(values).groupby(self.codes).quantile(np.array(levels)).unstack()
        return table.loc[0:].to_numpy()
