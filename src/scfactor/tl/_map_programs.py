from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from scfactor._adata.frames import check_adata
from scfactor._adata.matching import GeneSymbols
from scfactor._adata.nmf import mapping
from scfactor._adata.nmf.model import Nmf
from scfactor._adata.store import check_key, commit, stored_keys, writes_of
from scfactor._adata.stored import load
from scfactor._docs import shared_docs
from scfactor._engine import Runtime
from scfactor._messages import check_flag, check_integer, check_number, check_option, listing
from scfactor._models.nmf.nnls import METHODS
from scfactor.io import read_programs


@shared_docs
def map_programs(
    adata: AnnData,
    programs: pd.DataFrame | str | PathLike[str] | AnnData,
    *,
    key: str | None = None,
    method: str = "cd",
    scale_genes: bool | str | pd.Series | np.ndarray | None = None,
    units: str | None = None,
    normalize: bool = True,
    gene_symbols: GeneSymbols = None,
    zero_genes: str = "warn",
    max_iter: int = 1000,
    tol: float = 1e-8,
    layer: str | None = None,
    use_raw: bool | None = None,
    key_added: str | None = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
    copy: bool = False,
    use: Any = None,
) -> AnnData | None:
    """Find how much each cell uses given gene programs, by non-negative least squares.

    Genes are matched by name, and only those on both sides count. For the programs of cNMF and starCAT,
    pass raw counts and keep the defaults. Programs that were fitted with `loss="kl"` are mapped under that loss.

    Parameters
    ----------
    {adata}
    programs
        Non-negative programs: a programs × genes DataFrame (or its transpose), a file that
        :func:`~scfactor.io.read_programs` reads, the key of an NMF fit in `adata`, or another object
        that holds one. Of a fit only the programs and gene scales are used; :func:`~scfactor.tl.project`
        also applies its penalty and baselines.
    key
        The fit's key, where `programs` is an object with several NMF fits.
    method
        `"cd"` for coordinate descent, or `"active_set"` for the method of Lawson and Hanson.
    scale_genes
        `True` divides each gene by its standard deviation over the cells, as starCAT does, and `False`
        leaves it. Scales can also be given, so that a cell's usages do not depend on the other cells: a
        column of `var` such as `"programs_scale"`, a Series indexed by gene, or one number per gene of
        `adata`. The default is `True` for a table, and for a fit, or its file, the scales that it used.
    units
        What a table holds: `"scaled"` for genes of unit variance, as in starCAT's references, or `"counts"` for
        counts, TPM or shares, as in cNMF's `gene_spectra_tpm`. By default this is recognised from the numbers.
    normalize
        Give each program's share of the cell, instead of its multiple of the program as it was given.
    {matched_symbols}
    {zero_genes}
    max_iter
        For each cell: sweeps of `"cd"`, or programs admitted by `"active_set"`.
    tol
        A cell is solved when no usage would change by more than this share of the largest.
    layer
        The layer to read instead of `X`. For a fit, by default its layer if `adata` has one of that name.
    use_raw
        Read `raw.X` instead. By default that is done if the fit did so, and there is one.
    {key_added}
    {n_jobs}
    {progress}
    {copy}
    {use}

    Returns
    -------
    `None`, or the copy of `adata`. Fields written:

    `obsm["X_programs"]`
        The usages, cells × programs, in the order of `uns["programs"]["component_names"]`.
    `obs["programs_residual"]`, `obs["programs_relative_residual"]`
        The length of the cell's residual in the scaled genes, and its share of the cell's length.
    `obs["programs_total"]`
        What the cell's usages sum to before `normalize`, with programs of equal size.
    `varm["programs"]`, `var["programs_mask"]`, `var["programs_scale"]`
        The programs, the genes that matched, and their scales.
    `uns["programs"]`
        `component_names`; `coverage`, the share of each program's weight that lies in matched genes;
        `converged`; and `params`.

    Examples
    --------
    >>> import anndata, numpy as np, pandas as pd, scfactor as sf
    >>> programs = pd.DataFrame([[2, 1, 0], [0, 1, 3]], index=["T", "B"], columns=["CD3E", "PTPRC", "MS4A1"])
    >>> cells = anndata.AnnData(np.array([[4.0, 2, 0], [2, 4, 9]]), var=pd.DataFrame(index=programs.columns))
    >>> sf.tl.map_programs(cells, programs, scale_genes=False)
    >>> cells.obsm["X_programs"].round(2).tolist()
    [[1.0, 0.0], [0.25, 0.75]]
    """
    check_adata(adata)
    check_key(key_added)
    request = mapping.Request(
        scale_genes=bool(scale_genes) if isinstance(scale_genes, np.bool_) else scale_genes,
        units=None if units is None else check_option("units", units, ("scaled", "counts")),
        normalize=check_flag("normalize", normalize),
        method=check_option("method", method, METHODS),
        tol=check_number("tol", tol),
        max_iter=check_integer("max_iter", max_iter),
    )
    reading = {"gene_symbols": gene_symbols, "zero_genes": zero_genes, "layer": layer, "use_raw": use_raw, "use": use}
    with Runtime("map_programs", n_jobs, progress) as runtime:
        found = mapping.map_programs(adata, _find(adata, programs, key), request, runtime, **reading)
    found = found.with_values(key=key_added or "programs", scores_key=key_added or "X_programs")
    return commit(adata, writes_of(found), copy=copy)


def _find(adata: AnnData, programs: Any, key: str | None) -> pd.DataFrame | Nmf:
    if isinstance(programs, AnnData):
        return load(programs, key, Nmf)
    if key is not None:
        raise ValueError("`key` names a fit in `programs`, which must then be an AnnData object.")
    if not isinstance(programs, str | PathLike):
        return programs
    fits = stored_keys(adata)
    if programs in fits:
        return load(adata, str(programs), Nmf)
    if not Path(programs).expanduser().exists():
        raise FileNotFoundError(f"{str(programs)!r} is neither a file nor a fit in adata. Its fits: {listing(fits)}.")
    return read_programs(programs)
