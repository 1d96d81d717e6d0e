import csv
import re
from os import PathLike
from pathlib import Path

import numpy as np
import pandas as pd

from scfactor._adata.nmf.programs import Origin
from scfactor._messages import check_option, listing, warn
from scfactor.io._layouts import NO_WEIGHTS
from scfactor.io._table import Table, parse_table
from scfactor.io._text import archive_text, read_text, scales_path

_MOST_PROGRAMS = 500
_DATE = re.compile(
    r"\d{1,2}[-. ]+(Mar|Mrz|Mär|Sep|Sept|Oct|Okt|Dec|Dez|Feb|Apr|Nov)\.?|(Mar|Sep|Oct|Dec)-\d\d"
    r"|\d{4}-\d\d-\d\d( 00:00:00)?|\d{1,2}[/.]\d{1,2}[/.]\d{4}"
)


def read_programs(
    path: str | PathLike[str],
    *,
    genes_in: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
) -> pd.DataFrame:
    """Read a table of gene programs from TSV or CSV text, an Excel workbook or an npz file of cNMF.

    The table may have a row for each gene, for each program, or for each pair of them. Names stay text.
    Compression, the separator, decimal commas, titles, totals and columns of descriptions are recognised from the
    content. :doc:`/program_files` has the details.

    Parameters
    ----------
    path
        The file, such as cNMF's `spectra` files or a starCAT reference.
    genes_in
        Whether the genes are the file's `"rows"` or its `"columns"`. By default a first field such as `gene`
        or `program` decides, and otherwise the genes are the longer side, or the columns of a square table.
    encoding
        The code page of a file that is not Unicode, such as `"cp1252"`.
    decimal
        `"."` or `","`, for a file in which no value shows which is meant.
    sheet
        The sheet of a workbook. By default the first that holds numbers.

    Returns
    -------
    Programs × genes. Empty and `NA` values become NaN, with a warning. For a file that
    :func:`write_programs` made from a fit, `attrs` holds the units, which :func:`~scfactor.tl.map_programs` reads.

    Examples
    --------
    >>> import pathlib, tempfile, scfactor as sf
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "programs.csv")
    ...     _ = path.write_text("gene;T;B\\nCD3E;2,5;0\\nNA;1;1\\nMS4A1;0;3\\n")
    ...     sf.io.read_programs(path)
       CD3E   NA  MS4A1
    T   2.5  1.0    0.0
    B   0.0  1.0    3.0
    """
    for name, value, options in (("genes_in", genes_in, ("rows", "columns")), ("decimal", decimal, ".,")):
        if value is not None:
            check_option(name, value, options)
    path = Path(path).expanduser()
    try:
        if {".gmt", ".gmx"} & {suffix.lower() for suffix in path.suffixes[-2:]}:
            raise ValueError(NO_WEIGHTS)
        text = archive_text(path, sheet)
        table = parse_table(read_text(path, encoding), decimal) if text is None else parse_table(text, decimal or ".")
    except csv.Error as error:
        raise ValueError(f"Cannot read programs from {path}. A quotation mark is never closed ({error}).") from error
    except ValueError as error:
        raise ValueError(f"Cannot read programs from {path}. {error}") from error
    programs = pd.DataFrame(table.values, table.row_names, table.column_names)
    programs = _without_totals(_without_totals(programs).T).T
    if not table.is_long and (genes_in == "rows" or (genes_in is None and _rows_are_genes(table))):
        programs = programs.T
    if len(gaps := np.argwhere(np.isnan(programs.to_numpy()))):
        program, gene = programs.index[gaps[0, 0]], programs.columns[gaps[0, 1]]
        warn(f"{path.name} has {len(gaps):,} missing values, the first for gene {gene!r} of program {program!r}.")
    if dates := [name for name in programs.columns if _DATE.fullmatch(name)]:
        warn(f"A spreadsheet seems to have turned gene names in {path.name} into dates: {listing(dates, 4)}.")
    if (origin := Origin.parse(table.corner)) is not None:
        programs.attrs["origin"] = str(origin)
        if origin.treatment == "scaled" and scales_path(path).is_file():
            programs.attrs["scales"] = read_programs(scales_path(path), genes_in="rows").iloc[0].to_dict()
    return programs


def _without_totals(table: pd.DataFrame) -> pd.DataFrame:
    """Without a last row that is called a total, and is one."""
    rest, last = table.iloc[:-1], table.iloc[-1]
    named = str(last.name).casefold().rstrip(":") in {"total", "totals", "grand total", "sum"}
    return rest if named and len(rest) > 1 and np.allclose(rest.sum(), last, rtol=0.01) else table


def _rows_are_genes(table: Table) -> bool:
    n_rows, n_columns = table.values.shape
    labelled = table.rows_are_genes
    # A label that implies a host of programs describes the header rather than the column below it.
    if labelled is None or (n_columns if labelled else n_rows) > _MOST_PROGRAMS:
        return n_rows > n_columns
    return labelled
