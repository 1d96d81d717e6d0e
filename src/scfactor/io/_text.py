"""Text files as people save them: their compression and encoding, and names that a spreadsheet would run."""

import codecs
import gzip
import re
import zlib
from pathlib import Path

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
