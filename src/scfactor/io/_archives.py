"""Tables in zip archives, which are Excel workbooks and cNMF's npz files, turned into tab-separated text."""

import csv
import io
import pickletools
import warnings
import zipfile
import zlib
from collections.abc import Iterable
from pathlib import Path
from typing import IO, Any

import numpy as np

from scfactor._messages import listing, unknown, warn

_NPZ_PARTS = ("data", "index", "columns")
_NAME_CODES = {"BINUNICODE", "SHORT_BINUNICODE", "BININT", "BININT1", "BININT2"}


def archive_text(path: Path, sheet: str | None) -> str | None:
    """`None` if the file is no such archive."""
    try:
        if not zipfile.is_zipfile(path):
            return None
        with zipfile.ZipFile(path) as archive:
            members = archive.namelist()
            if "xl/workbook.xml" in members:
                return _as_text(_sheet_rows(path, sheet))
            if members and all(name.endswith(".npy") for name in members):
                return _as_text(_npz_rows(archive))
    except (zipfile.BadZipFile, zlib.error, EOFError) as error:
        raise ValueError(f"The archive is truncated or damaged ({error}). Fetch the file again.") from error
    return None


def _as_text(rows: Iterable[Iterable[Any]]) -> str:
    text = io.StringIO()
    csv.writer(text, delimiter="\t", lineterminator="\n").writerows(rows)
    return text.getvalue()


def _sheet_rows(path: Path, sheet: str | None) -> list[tuple[Any, ...]]:
    try:
        import openpyxl
    except ImportError as error:
        raise ImportError("Excel workbooks need the extra `excel`: run `pip install openpyxl`.") from error
    with path.open("rb") as file, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of styles and extensions that it does not read
        sheets = {page.title: list(page.values) for page in openpyxl.load_workbook(file, data_only=True).worksheets}
    if sheet is not None:
        if sheet not in sheets:
            raise ValueError(unknown("sheet", sheet, sheets))
        return sheets[sheet]
    tables = [name for name, rows in sheets.items() if any(isinstance(x, int | float) for row in rows for x in row)]
    if len(tables) > 1:
        warn(f"{path.name} has the tables {listing(tables)}. The first is read; name another with `sheet=`.")
    return sheets[(tables or list(sheets))[0]]


def _npz_rows(archive: zipfile.ZipFile) -> list[list[Any]]:
    if absent := [part for part in _NPZ_PARTS if f"{part}.npy" not in archive.namelist()]:
        raise ValueError(
            f"An npz file needs the arrays {listing(_NPZ_PARTS)}, as cNMF's have. It lacks {listing(absent)}."
        )
    values, index, columns = (_array(io.BytesIO(archive.read(f"{part}.npy"))) for part in _NPZ_PARTS)
    if values.shape != (*index.shape, *columns.shape) or values.ndim != 2:
        raise ValueError(f"The values have the shape {values.shape}, for {index.size} × {columns.size} names.")
    return [["", *columns.tolist()], *([name, *row] for name, row in zip(index.tolist(), values.tolist(), strict=True))]


def _array(file: IO[bytes]) -> np.ndarray:
    formats = np.lib.format
    read_header = formats.read_array_header_1_0 if formats.read_magic(file) == (1, 0) else formats.read_array_header_2_0
    shape, _, dtype = read_header(file)
    if not dtype.hasobject:
        file.seek(0)
        array = formats.read_array(file, allow_pickle=False)
        return array.astype(str) if array.dtype.kind == "S" else array
    names = _listed_names(file)
    if shape != (len(names),):
        raise ValueError("It holds Python objects other than names, and these are never loaded. Use the text file.")
    return np.array(names, object)


def _listed_names(file: IO[bytes]) -> list[Any]:
    """The texts and integers in a pickled list. Its instructions are only read, and none is carried out."""
    names: list[Any] = []
    remembered: dict[Any, Any] = {}
    last, in_list = None, False
    for code, argument, _ in pickletools.genops(file):
        if code.name in {"MEMOIZE", "BINPUT", "LONG_BINPUT"}:
            remembered[len(remembered) if argument is None else argument] = last
            continue
        if code.name == "FRAME":
            continue
        last = argument if code.name in _NAME_CODES else remembered.get(argument) if "BINGET" in code.name else None
        if in_list and last is not None:
            names.append(last)
        elif in_list and code.name not in {"MARK", "APPEND", "APPENDS"}:
            break
        in_list |= code.name == "EMPTY_LIST"
    return names
