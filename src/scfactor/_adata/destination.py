"""Where a fit goes, in both of scanpy's spellings: `key_added` and `copy`, or `out`."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from anndata import AnnData

from scfactor._adata.selection import Selection
from scfactor._adata.store import Output, check_key, spread, store


class FitResult(NamedTuple):
    """What a fit returns for `out=True`."""

    embedding: np.ndarray
    """Cells × components."""
    loadings: np.ndarray
    """Genes × components, with zeros for the genes that were not chosen."""


@dataclass(frozen=True)
class Destination:
    key: str | None
    copy: bool
    returns: bool = False
    loadings_key: str | None = None

    @classmethod
    def of(cls, key_added: str | None, copy: bool, out: Any) -> Destination:
        check_key(key_added)
        if out is False:
            return cls(key_added, copy)
        if key_added is not None or (copy and out is True):
            raise TypeError("`out` takes the place of `key_added` and `copy`: give only one.")
        if out is True:
            return cls(None, False, returns=True)
        places = out if isinstance(out, Mapping) else {"embedding": out}
        if "embedding" not in places or set(places) - {"embedding", "loadings"}:
            raise ValueError(f"`out` must name the 'embedding', and may name the 'loadings'; got {list(places)}.")
        loadings = _name_in(places["loadings"], "var") if "loadings" in places else None
        return cls(_name_in(places["embedding"], "obs"), copy, loadings_key=loadings)

    def write(self, selection: Selection, output: Output, *, copy: bool = False) -> AnnData | FitResult | None:
        if self.returns:
            return FitResult(output.scores, spread(output.loadings, selection.genes, selection.adata.n_vars))
        return store(selection, output, key_added=self.key, copy=self.copy or copy, loadings_key=self.loadings_key)


def _name_in(place: Any, axis: str) -> str:
    """From an accessor such as `A.obsm["k"]`, or its text, "obsm.k"."""
    if type(place).__name__ == "MultiAcc" and place.dim == axis:
        place = f"{axis}m.{place.k}"
    if not isinstance(place, str) or not place.startswith(f"{axis}m."):
        raise ValueError(f"`out` must name an entry of {axis}m, such as '{axis}m.mine'; got {place!r}.")
    check_key(name := place.partition(".")[2])
    return name
