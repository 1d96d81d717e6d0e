"""Block sources (memory, backed file, dask), their map-reduce, and the kernels that all models share."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from scfactor._engine.block import Block
from scfactor._engine.readers import is_dask, make_reader
from scfactor._engine.runtime import Runtime
from scfactor._engine.source import BlockSource, GroupSums, LocalSource, Partial, Rows, Sums

__all__ = [
    "Block",
    "BlockSource",
    "GroupSums",
    "LocalSource",
    "Partial",
    "Rows",
    "Runtime",
    "Sums",
    "open_source",
]


def open_source(
    matrix: Any, runtime: Runtime, columns: np.ndarray | None = None, layers: Mapping[str, Any] | None = None
) -> BlockSource:
    """A source of the chosen columns (ascending) of `matrix`; `layers` of its shape travel with the blocks."""
    n_rows, n_cols = matrix.shape
    if columns is not None and len(columns) == n_cols:
        columns = None
    if is_dask(matrix):
        from scfactor._engine.dask_source import DaskSource, is_plain_file

        if not is_plain_file(matrix):
            return DaskSource(matrix, columns, runtime, layers or {})
    readers = {name: make_reader(layer, columns) for name, layer in (layers or {}).items()}
    width = n_cols if columns is None else len(columns)
    return LocalSource(make_reader(matrix, columns), n_rows, width, runtime, readers)
