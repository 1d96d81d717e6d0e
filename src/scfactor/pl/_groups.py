"""A column of `obs` as groups of cells."""

from dataclasses import dataclass

import numpy as np
import pandas as pd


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

    def crossed(self, other: "Groups") -> "Groups":
        """The combinations that occur."""
        pairs = pd.Series(self.codes * len(other.names) + other.codes, dtype="Int64")
        both = Groups.of(pairs.mask((self.codes < 0) | (other.codes < 0)))
        places = (divmod(int(pair), len(other.names)) for pair in both.names)
        return Groups(both.codes, [f"{self.names[own]}, {other.names[theirs]}" for own, theirs in places], both.sizes)

    def means(self, values: np.ndarray) -> np.ndarray:
        """Of one value per cell."""
        return np.bincount(self.codes + 1, values, len(self.names) + 1)[1:] / self.sizes

    def quantiles(self, values: np.ndarray, levels: list[float]) -> np.ndarray:
        """Groups × levels."""
        table = pd.Series(values).groupby(self.codes).quantile(np.array(levels)).unstack()
        return table.loc[0:].to_numpy()
