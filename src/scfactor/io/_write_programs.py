import csv
import gzip
import io
import uuid
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from scfactor._adata.model import Model
from scfactor._adata.nmf.model import Nmf
from scfactor._adata.nmf.programs import Origin, portable_table, table_values
from scfactor._adata.spca.model import SparseComponents
from scfactor._adata.stored import load
from scfactor._docs import shared_docs
from scfactor._messages import check_option
from scfactor.io._text import as_text, scales_path

_SEPARATORS = {".tsv": "\t", ".txt": "\t", ".tab": "\t", ".csv": ","}


@shared_docs
def write_programs(
    programs: pd.DataFrame | AnnData,
    path: str | PathLike[str],
    *,
    key: str | None = None,
    genes_in: str = "columns",
    gene_symbols: str | None = None,
) -> None:
    """Write gene programs as UTF-8 text that starCAT and :func:`~scfactor.io.read_programs` read.

    Values keep all their digits. A name that a spreadsheet would take for a formula gets a leading
    apostrophe, which `read_programs` removes. An existing file is replaced only by a complete one.

    The programs of an NMF fit are brought to the same size, so that usages from the file are shares of the cell, and
    the first field records their units. A fit with `scale=True` also writes its gene scales, as `<name>.scales.tsv`.

    Parameters
    ----------
    programs
        A programs × genes DataFrame, or an object with a fit by NMF, sparse PCA or EBCD, of which the fitted genes
        are written. The last two give their signed loadings.
    path
        Ends in `.tsv`, `.txt` or `.tab` for tabs, or `.csv` for commas, and may add `.gz`.
    {key}
    genes_in
        Whether the genes become the file's `"columns"`, as in cNMF and starCAT, or its `"rows"`.
    {gene_symbols}

    Examples
    --------
    >>> import pathlib, tempfile, pandas as pd, scfactor as sf
    >>> programs = pd.DataFrame([[2.5, 0.0]], index=["T"], columns=["CD3E", "MS4A1"])
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     sf.io.write_programs(programs, f"{folder}/programs.csv")
    ...     pathlib.Path(folder, "programs.csv").read_text().split()
    ['program,CD3E,MS4A1', 'T,2.5,0.0']
    """
    check_option("genes_in", genes_in, ("rows", "columns"))
    path = Path(path).expanduser()
    name = path.name.lower()
    separator = _SEPARATORS[check_option("file ending", Path(name.removesuffix(".gz")).suffix, _SEPARATORS)]
    if isinstance(programs, AnnData):
        programs = _table_of(load(programs, key, Nmf, SparseComponents), gene_symbols)
    elif key is not None or gene_symbols is not None:
        raise ValueError("`key` and `gene_symbols` refer to a fit, so `programs` must be an AnnData object.")
    table_values(programs)
    origin = Origin.of_table(programs)
    content = _as_bytes(programs, genes_in, separator, "" if origin is None else f" [{origin}]")
    if "scales" in programs.attrs:
        _replace(scales_path(path), _as_bytes(pd.DataFrame(programs.attrs["scales"], ["scale"]), "rows", "\t", ""))
    _replace(path, gzip.compress(content, mtime=0) if name.endswith(".gz") else content)


def _table_of(fit: Model, gene_symbols: str | None) -> pd.DataFrame:
    gene_symbols = fit.features.shown_column(gene_symbols)
    if isinstance(fit, Nmf):
        return portable_table(fit, gene_symbols)
    return pd.DataFrame(fit.loadings[fit.genes].T, fit.component_names, fit.features.spelt(gene_symbols)[fit.genes])


def _as_bytes(programs: pd.DataFrame, genes_in: str, separator: str, units: str) -> bytes:
    values = table_values(programs)
    rows, columns = ([as_text(str(label)) for label in axis] for axis in programs.axes)
    if not all(label.strip() for label in (*rows, *columns)):
        raise ValueError("Every program and gene needs a name, but one is blank.")
    if genes_in == "rows":
        rows, columns, values = columns, rows, values.T
    text = io.StringIO()
    # A spreadsheet may split on another separator than ours, so names that hold any are quoted.
    plain = not any(mark in label for label in (*rows, *columns) for mark in ",;\t\r")
    quoting: Any = csv.QUOTE_MINIMAL if plain else csv.QUOTE_NONNUMERIC
    writer = csv.writer(text, delimiter=separator, lineterminator="\n", quoting=quoting)
    writer.writerow([("gene" if genes_in == "rows" else "program") + units, *columns])
    for label, row in zip(rows, values.tolist(), strict=True):
        writer.writerow([label, *("" if np.isnan(value) else value for value in row)])
    return text.getvalue().encode()


def _replace(path: Path, content: bytes) -> None:
    if not path.parent.is_dir():
        raise FileNotFoundError(f"The folder {path.parent} does not exist.")
    draft = path.with_name(f".{uuid.uuid4().hex}.part")
    try:
        draft.write_bytes(content)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
