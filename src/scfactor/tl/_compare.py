from collections.abc import Iterable
from typing import Any

from anndata import AnnData

from scfactor._adata import comparison
from scfactor._adata.frames import Keys, as_names
from scfactor._adata.selection import DEFAULT_MASK, CellMask, Mask, layer_of, mask_of
from scfactor._adata.store import check_key, check_target, commit, stored_keys
from scfactor._adata.stored import load_fit
from scfactor._docs import shared_docs
from scfactor._engine import Runtime
from scfactor._messages import check_integer, check_option


@shared_docs
def compare(
    adata: AnnData,
    condition: str,
    *,
    sample_key: Keys,
    groupby: str | None = None,
    covariates: Keys = None,
    key: str | None = None,
    reference: Any = None,
    kinds: str | Iterable[str] | None = None,
    min_cells: int = 5,
    modality_key: str | None = None,
    layer: Any = None,
    use_raw: bool | None = None,
    mask_var: Mask = DEFAULT_MASK,
    mask_obs: CellMask = None,
    key_added: str | None = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
    copy: bool = False,
    use: Any = None,
    mask: Any = DEFAULT_MASK,
) -> AnnData | None:
    """Test what differs between conditions, with samples and not cells as the replicates.

    It tests the components or program shares of a fit within each group, the abundance of each group, and every gene
    within each group. :doc:`/conditions` gives the units.

    Parameters
    ----------
    adata
        An AnnData or MuData object, in memory, backed or with a dask matrix.
    condition
        A column of `obs` with one value for each sample. Each level is compared with the `reference`. A numeric column
        gives a slope.
    sample_key
        The column of `obs` that names the samples, or several columns whose combinations do.
    groupby
        A column of `obs`, such as cell types. By default all cells form the group `"all"`.
    covariates
        Columns of `obs` with one value for each sample. A column of donors gives a paired test.
    {key}
    reference
        The level of `condition` to compare with. By default the first.
    kinds
        What to test, of `"component"`, `"abundance"` and `"gene"`. By default all that the call allows: components
        need a fit, and abundances need a `groupby`.
    min_cells
        A sample with fewer cells of a group is left out of the tests of that group's components and genes.
    modality_key
        A column of `var` that divides the features into modalities, each with its own library sizes. By default the
        fit's.
    layer
        The layer with the raw counts. By default `X` or, if that holds none, the matrix that the fit read.
    use_raw
        Read the counts from `raw.X`, with all its genes.
    mask_var
        The genes to report, by default all. Library sizes always come from all of them.
    mask_obs
        The cells to compare: a boolean column of `obs`, or one boolean per cell.
    key_added
        The name of the result in `uns`, instead of `"comparison"`.
    {n_jobs}
    {progress}
    {copy}
    {use}
    {mask}

    Returns
    -------
    `None`, or the copy of `adata`. Read `uns["comparison"]` with :func:`scfactor.get.comparison`.

    Examples
    --------
    >>> import scfactor as sf
    >>> adata = sf.datasets.simulate(1200, 100, n_batches=6)
    >>> adata.obs["treated"] = adata.obs["batch"].cat.codes > 2
    >>> sf.tl.compare(adata, "treated", sample_key="batch")
    >>> sf.get.comparison(adata)["contrast"][0]
    'True vs False'
    """
    has_fit = bool(stored_keys(adata)) or key is not None
    check_key(key_added := "comparison" if key_added is None else key_added)
    check_target(adata, copy)
    possible = {"component": has_fit, "abundance": groupby is not None, "gene": True}
    chosen = [kind for kind in comparison.KINDS if possible[kind]] if kinds is None else as_names(kinds)  # type: ignore[arg-type]
    if not [check_option("kind", kind, comparison.KINDS) for kind in chosen]:
        raise ValueError("kinds is empty. Leave it out to test all.")
    if "abundance" in chosen and groupby is None:
        raise ValueError("A test of abundances needs the groups. Name their column with `groupby`.")
    is_clear = key is not None or "gmf" in stored_keys(adata) or len(stored_keys(adata)) == 1
    fit = load_fit(adata, key) if "component" in chosen or is_clear else None
    params = {
        "condition": condition,
        "sample_key": as_names(sample_key),
        "groupby": groupby,
        "covariates": as_names(covariates),
        "reference": reference,
        "min_cells": check_integer("min_cells", min_cells),
        "modality_key": modality_key or (fit and fit.params.get("modality_key")),
        "layer": layer_of(adata, layer, use),
        "use_raw": use_raw,
    }
    mask_var = mask_of(mask_var, mask)
    masks = {"obs": mask_obs, "var": None if mask_var is DEFAULT_MASK else mask_var}
    with Runtime("compare", n_jobs, progress) as runtime:
        record, units = comparison.compare(adata, fit, chosen, params, masks, runtime)
    return commit(adata, {"uns": {key_added: record}, "obs": {f"{key_added}_unit": units}}, copy=copy)
