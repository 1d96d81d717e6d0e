"""Cells and genes, as users name them."""

from collections.abc import Sequence, Set

import numpy as np
import pandas as pd

from scfactor._adata.frames import in_order
from scfactor._messages import unknown

Index = str | int | slice | Sequence[str] | Sequence[int] | np.ndarray | None


def positions(names: pd.Index, wanted: Index, what: str) -> np.ndarray:
    """From names, positions, a slice or a boolean mask. A repeated name gives all its positions."""
    everything = np.arange(len(names))
    if wanted is None or isinstance(wanted, slice):
        return everything[wanted or slice(None)]
    values = np.atleast_1d(np.asarray(sorted(wanted) if isinstance(wanted, Set) else wanted))
    if values.dtype.kind == "b":
        values = np.atleast_1d(np.asarray(in_order(wanted, names)))
    if values.dtype.kind == "b" and len(values) != len(names):
        raise ValueError(f"A mask of {what}s needs {len(names)} values; got {len(values)}.")
    if values.dtype.kind in "iu" and len(values) and not -len(names) <= values.min() <= values.max() < len(names):
        raise IndexError(f"There are {len(names)} {what}s, but positions run from {values.min()} to {values.max()}.")
    if values.dtype.kind in "biu":
        return everything[values]
    found, absent = names.get_indexer_non_unique(pd.Index(values, dtype=object))
    if len(absent):
        raise KeyError(unknown(what, str(values[absent[0]]), names[:100_000]))
    return found
