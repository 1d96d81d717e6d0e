"""Every public function that reads a matrix, behind one signature, and small data for them."""

import copy
import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cache, partial

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from gmf_support import planted
from scipy import sparse
from support import dense, quiet

import scfactor as sf

FITS = {"gmf": sf.tl.gmf, "sparse_pca": sf.tl.sparse_pca, "ebcd": sf.tl.ebcd, "nmf": sf.tl.nmf_regularized}
N_CELLS, N_GENES, RANK = 120, 24, 2


def counts():
    """Two batches of counts that fit in any dtype."""
    adata = planted(N_CELLS, N_GENES, RANK, n_batches=2, level=0.7)
    adata.obs["age"] = np.random.default_rng(1).normal(size=N_CELLS)
    return ad.AnnData(adata.X.minimum(100), obs=adata.obs, var=adata.var)


def logged(adata):
    values = dense(adata.X)
    adata.X = sparse.csr_matrix(np.log1p(values * (50 / np.maximum(values.sum(axis=1, keepdims=True), 1))))
    return adata


def data_for(method):
    return counts() if method == "gmf" else logged(counts())


def fit(method, adata, n_comps=RANK, **keywords):
    FITS[method](adata, n_comps, **keywords)
    return adata


@cache
def _reference(method):
    return fit(method, data_for(method), batch_key="batch")


def reference(method):
    return _reference(method).copy()


@dataclass(frozen=True)
class Call:
    kind: str
    method: str
    """The method whose kind of input it wants."""
    function: Callable
    bind: Callable
    """(function, adata) → a function of keywords alone."""
    read: Callable
    """(adata, what was returned) → the main result."""

    def __str__(self):
        return f"{self.kind}-{self.method}"

    def __call__(self, adata, **keywords):
        return np.asarray(self.read(adata, self.bind(self.function, adata)(**keywords)))

    def takes(self, keyword):
        """`select_rank` also takes the keywords of its fit."""
        functions = [self.function, *([FITS[self.method]] if self.kind == "rank" and keyword != "copy" else [])]
        return any(keyword in inspect.signature(function).parameters for function in functions)

    def data(self):
        adata = reference("gmf") if self.kind == "residuals" else data_for(self.method)
        adata.uns["note"] = "the user's"
        return adata


def _scores(key, adata, copied):
    return (adata if copied is None else copied).obsm[f"X_{key}"]


def _calls_of(method):
    quick = {"n_restarts": 2, "max_iter": 20} if method == "nmf" else {}

    def table(adata, _):
        return adata.uns[f"{method}_rank"]["table"]

    scores = partial(_scores, method)
    return [
        Call("fit", method, FITS[method], lambda f, adata: partial(f, adata, n_comps=RANK), scores),
        Call("rank", method, sf.tl.select_rank, lambda f, a: partial(f, a, method, ranks=[1, 2], **quick), table),
        Call("project", method, sf.tl.project, lambda f, adata: partial(f, adata, _reference(method)), scores),
    ]


def programs():
    return sf.get.loadings(_reference("nmf")).T


CALLS = [
    *(call for method in FITS for call in _calls_of(method)),
    Call(
        "map",
        "nmf",
        sf.tl.map_programs,
        lambda f, a: partial(f, a, programs(), scale_genes=True),
        partial(_scores, "programs"),
    ),
    Call(
        "genes",
        "gmf",
        sf.pp.deviant_genes,
        partial,
        lambda a, copied: (a if copied is None else copied).var["deviance"],
    ),
    Call("residuals", "gmf", sf.get.residuals, partial, lambda _, table: table),
]


def each_call(*kinds, taking=None, methods=FITS):
    chosen = [call for call in CALLS if call.kind in kinds or not kinds]
    chosen = [call for call in chosen if call.method in methods and (taking is None or call.takes(taking))]
    assert chosen
    return pytest.mark.parametrize("call", chosen, ids=str)


each_method = pytest.mark.parametrize("method", FITS)


def tolerant():
    """Without the warnings that hard input is meant to give."""
    return quiet(
        "looks like raw counts",
        "little more than one gene",
        "get zero",
        "absent from",
        "max_iter",
        "left unscaled",
        "count as missing",
        "are not aligned",
    )


def contents(adata):
    """A deep copy of all that a call could change."""
    slots = {slot: dict(getattr(adata, slot)) for slot in ("obsm", "varm", "obsp", "varp", "layers", "uns")}
    return copy.deepcopy({"X": adata.X, "obs": adata.obs, "var": adata.var, **slots})


def leaves(value, path=""):
    """Nested mappings, tables and sparse matrices as flat arrays, by path."""
    if sparse.issparse(value):
        value = {name: getattr(value, name) for name in ("data", "indices", "indptr", "coords") if hasattr(value, name)}
    if isinstance(value, Mapping | pd.DataFrame):
        return {at: leaf for name, item in value.items() for at, leaf in leaves(item, f"{path}/{name}").items()}
    array = np.asarray(value)
    return {
        path: array.astype(str)
        if array.dtype.kind == "O"
        else np.array(array.tolist())
        if array.dtype.kind == "T"
        else array
    }


def assert_same(found, expected):
    found, expected = leaves(found), leaves(expected)
    assert found.keys() == expected.keys()
    for path, values in expected.items():
        assert (found[path].dtype.kind, found[path].shape) == (values.dtype.kind, values.shape), path
        np.testing.assert_array_equal(found[path], values, err_msg=path)


def assert_finite(adata):
    """Everything that was stored."""
    for path, values in leaves(contents(adata) | {"X": 0, "layers": 0}).items():
        assert values.dtype.kind != "f" or np.isfinite(values).all(), path


def assert_refused(call, adata, error, message, **keywords):
    before = contents(adata)
    with pytest.raises(error, match=message):
        call(adata, **keywords)
    assert_same(contents(adata), before)


def with_values(adata, index, value):
    values = dense(adata.X).copy()
    values[index] = value
    adata.X = sparse.csr_matrix(values)
    return adata
