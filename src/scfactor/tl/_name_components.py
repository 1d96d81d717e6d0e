from collections.abc import Mapping, Sequence

import pandas as pd
from anndata import AnnData

from scfactor._adata.model import Model
from scfactor._adata.store import amend
from scfactor._adata.stored import load_fit
from scfactor._docs import shared_docs
from scfactor._messages import listing


@shared_docs
def name_components(
    adata: AnnData,
    names: Mapping[str | int, str] | Sequence[str],
    key: str | None = None,
    *,
    copy: bool = False,
) -> AnnData | None:
    """Give names to the components or programs of a fit, which every table, plot and file then shows.

    Projections that are made afterwards take the names along. A new fit under the same key has none.

    Parameters
    ----------
    {fitted}
    names
        A name for each component, or a mapping to new names from present names, or from numbers that start at 1.
    {key}
    {copy}

    Returns
    -------
    `None`, or the copy of `adata`. The names are in `uns[key]["component_names"]`.

    Examples
    --------
    >>> import scfactor as sf
    >>> adata = sf.datasets.pbmc68k()
    >>> sf.tl.gmf(adata, 3)
    >>> sf.tl.name_components(adata, {"gmf_1": "myeloid"})
    >>> list(sf.get.scores(adata))
    ['myeloid', 'gmf_2', 'gmf_3']
    """
    fit = load_fit(adata, key)
    new = fit.component_names
    if isinstance(names, Mapping) or (isinstance(names, pd.Series) and not isinstance(names.index, pd.RangeIndex)):
        for component, name in names.items():
            new[fit.position_of(component)] = name
    elif not pd.api.types.is_list_like(names, allow_sets=False) or len(names := list(names)) != len(new):
        raise ValueError(f"names must be a list of {len(new)} names, or a mapping such as {{1: 'interferon'}}.")
    else:
        new = list(names)
    if wrong := [name for name in new if not isinstance(name, str) or not name.strip() or not name.isprintable()]:
        raise ValueError(f"Each name must be text on one line; got {listing(wrong)}.")
    if len(repeated := pd.Index(new)[pd.Index(new).duplicated()].unique()):
        raise ValueError(f"Each component needs a name of its own, but {listing(repeated)} would stand twice.")
    return amend(adata, fit.key, Model(given_names=new), copy=copy)
