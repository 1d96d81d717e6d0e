"""Where each method keeps its side of `tl.project` and `tl.select_rank`."""

from importlib import import_module
from typing import Any

from scfactor._messages import check_option

_MODULES = {"gmf": "gmf", "sparse_pca": "spca", "ebcd": "spca", "nmf": "nmf"}


def implementation(method: str) -> Any:
    """The module with two functions:

    `project(query: Query, fit: StoredFit, runtime) -> Output`; and

    `select_rank(selection, method, criterion, ranks, runtime, **keywords of the fit) -> RankChoice`, where
    `criterion` and `ranks` may be `None`.
    """
    return import_module(f"scfactor._adata.{_MODULES[check_option('method', method, _MODULES)]}")
