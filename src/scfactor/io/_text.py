"""Files as people save them, turned into text: compression, encodings, Excel workbooks and cNMF's npz files."""

import codecs
import csv
import gzip
import io
import pickletools
import re
import warnings
import zipfile
import zlib
from collections.abc import Iterable
from pathlib import Path
from typing import IO, Any

import numpy as np

from scfactor._messages import listing, unknown, warn

# UTF-32 comes first, since its little-endian mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_OTHER_FORMATS = {
    b"PK\x03\x04": "a zip archive that is damaged, or is neither an Excel workbook nor an npz file",
    b"\xd0\xcf\x11\xe0": "an old or encrypted Excel workbook. Save it as xlsx or CSV",
    b"\x89HDF": "an HDF5 file. For an h5ad file with a fit, use `anndata.read_h5ad` and pass the object",
}
_FORMULA = re.compile(r"'*\s*[=+\-@]")


def read_text(path: Path, encoding: str | None) -> str:
    """Decoded by the byte-order mark, else by `encoding`, else as Unicode. Lines end in a line feed."""
    raw = path.read_bytes()
    if raw.startswith(b"\x1f\x8b"):
        try:
            raw = gzip.decompress(raw)
        except (OSError, EOFError, zlib.error) as error:
            raise ValueError(f"The gzip data is truncated or damaged ({error}). Fetch the file again.") from error
    for magic, kind in _OTHER_FORMATS.items():
        if raw.startswith(magic):
            raise ValueError(f"This is not TSV or CSV text but {kind}.")
    encoding = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), encoding or _unmarked(raw))
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError as error:
        raise ValueError(_undecodable(raw, error.start, encoding)) from error
    # A DOS end-of-file mark, or padding, may follow the last line.
    text = re.sub(r"\r+\n|\r", "\n", text.replace("\ufeff", "").rstrip("\x1a\x00"))
    if "\x00" in text:
        raise ValueError("This is binary data, not TSV or CSV text.")
    return text


def scales_path(path: Path) -> Path:
    """Where the gene scales of a file of programs are kept."""
    return path.with_name(f"{path.name}.scales.tsv")


def as_text(name: str) -> str:
    """With the apostrophe that stops a spreadsheet from taking the name for a formula."""
    return f"'{name}" if _FORMULA.match(name) else name


def as_name(text: str) -> str:
    """The inverse of `as_text`."""
    return text[1:] if text.startswith("'") and _FORMULA.match(text) else text


def _unmarked(raw: bytes) -> str:
    """Digits and separators in UTF-16 leave every other byte zero."""
    even, odd = raw[0:4096:2], raw[1:4096:2]
    if odd.count(0) > len(odd) / 2:
        return "utf-16-le"
    return "utf-16-be" if even.count(0) > len(even) / 2 else "utf-8"


def _undecodable(raw: bytes, at: int, encoding: str) -> str:
    if encoding.startswith(("utf-16", "utf-32")):
        return f"The {encoding} text is truncated or damaged at byte {at:,}."
    line = len(raw[: at + 1].splitlines())
    before, after = (re.split(rb"[\t\r\n,;]", part) for part in (raw[max(at - 30, 0) : at], raw[at : at + 30]))
    return (
        f"Line {line} is not {encoding} text, so the file is probably in a legacy code page, which it does not name. "
        f"Pass it as `encoding` to `read_programs`, or save the file as UTF-8. With encoding='cp1252' "
        f"(Western Windows) the field reads {(before[-1] + after[0]).decode('cp1252', 'replace')!r}."
    )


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
