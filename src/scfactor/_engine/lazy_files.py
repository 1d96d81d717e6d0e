"""The files behind the dask arrays of `anndata.experimental.read_lazy`.

Its tasks open the file anew for every 1,000 cells, which takes longer than fitting them. An array that is
still as it was read is therefore taken straight from its file. Any that is not recognised runs as its graph says.
"""

from __future__ import annotations

from functools import partial
from pathlib import Path
from traceback import walk_tb
from typing import Any, NamedTuple

import h5py

from scfactor._engine.stored_arrays import check_chunks, check_whole, reporting_damage

_READING_TASK = "make_dask_chunk"


class LazyFile(NamedTuple):
    """A matrix in a file, in a form that can be sent to another process."""

    source: Any
    """The path of an HDF5 file, or anndata's sparse data set in a zarr store."""
    element: str

    def open(self) -> Any:
        """The matrix, as backed mode has it. Its file closes when it is dropped."""
        if not isinstance(self.source, Path):
            return self.source
        with reporting_damage():
            return h5py.File(self.source, "r")[self.element]

    def check(self) -> None:
        if not isinstance(self.source, Path):
            check_chunks(self.source.group)
        elif self.source.exists():  # otherwise only the workers see it
            with reporting_damage(), h5py.File(self.source, "r") as file:
                check_whole(file)


def file_of(array: Any) -> LazyFile | None:
    """The file that a dask array reads, if its graph is anndata's one layer under anndata's name.

    A layer into which later steps were fused still lists the reading task, but has the name of the last step.
    """
    layers = getattr(array.dask, "layers", {})
    untouched = list(layers) == [array.name] and array.name.startswith(f"{_READING_TASK}-")
    return _file_read_by(layers[array.name]) if untouched else None


def files_behind(array: Any) -> list[LazyFile]:
    """All that it reads, however it was transformed."""
    found = map(_file_read_by, getattr(array.dask, "layers", {}).values())
    return [file for file in found if file is not None]


def arose_in_reading(error: Exception) -> bool:
    return any(frame.f_code.co_name == _READING_TASK for frame, _ in walk_tb(error.__traceback__))


def _file_read_by(layer: Any) -> LazyFile | None:
    for argument, _ in getattr(layer, "indices", ()):
        if isinstance(argument, partial) and len(argument.args) == 2 and not argument.keywords:
            module, name = (getattr(argument.func, field, "") for field in ("__module__", "__name__"))
            if module.startswith("anndata.") and name == _READING_TASK:
                return LazyFile(*argument.args)
    return None
