"""The keywords that functions share: one order, one default, and both of scanpy's spellings."""

import inspect
import re

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from inputs.calls import FITS, N_GENES, assert_refused, counts, each_call, fit

import scfactor as sf

PUBLIC = [getattr(module, name) for module in (sf.tl, sf.pp, sf.get, sf.io, sf.datasets) for name in module.__all__]
SHARED = [
    "max_iter",
    "tol",
    "layer",
    "use_raw",
    "mask_var",
    "mask_obs",
    "key_added",
    "random_state",
    "n_jobs",
    "progress",
    "copy",
    "use",
    "mask",
    "rng",
    "out",
]
DEFAULTS = {"random_state": 0, "copy": False} | dict.fromkeys(
    [
        "n_comps",
        "key",
        "key_added",
        "layer",
        "use_raw",
        "batch_key",
        "covariates",
        "gene_symbols",
        "genes",
        "cells",
        "n_jobs",
        "progress",
        "use",
        "rng",
    ]
)
CHOSEN = np.arange(N_GENES) % 4 > 0
needs_accessors = pytest.mark.skipif(not hasattr(ad, "acc"), reason="this anndata has no accessors")


@pytest.mark.parametrize("function", PUBLIC, ids=lambda function: function.__name__)
def test_signatures_agree_with_each_other_and_with_their_docstrings(function):
    parameters = inspect.signature(function).parameters
    assert [name for name in parameters if name in SHARED] == [name for name in SHARED if name in parameters]
    for name, parameter in parameters.items():
        assert name not in DEFAULTS or parameter.default == DEFAULTS[name], name
        assert name not in SHARED or parameter.kind == parameter.KEYWORD_ONLY, name
    section = inspect.getdoc(function).partition("Parameters\n----------\n")[2].partition("\n\n")[0]
    assert re.findall(r"\w+", " ".join(re.findall(r"^\S.*", section, re.MULTILINE))) == list(parameters)


def test_every_fit_takes_every_shared_keyword():
    for function in FITS.values():
        names = list(inspect.signature(function).parameters)
        assert (names[:2], names[-len(SHARED) :]) == (["adata", "n_comps"], SHARED)


def layered(call):
    """With its data in a layer, and other values in X."""
    adata = call.data()
    adata.layers["own"], adata.X = adata.X, adata.X[::-1]
    adata.var["chosen"] = CHOSEN
    return adata


@each_call(taking="use")
def test_layer_and_use(call):
    expected = call(call.data())
    for keywords in ({"layer": "own"}, {"use": "layers.own"}, {"use": "own"}):
        np.testing.assert_array_equal(call(layered(call), **keywords), expected)
    np.testing.assert_array_equal(call(call.data(), use="X"), expected)
    assert_refused(call, layered(call), TypeError, "`layer` and `use` mean the same", layer="own", use="X")
    assert_refused(call, layered(call), ValueError, "`use` must be X or a layer", use="obsm.X_pca")


@each_call(taking="layer")
def test_raw_is_read_by_the_names_of_its_genes(call):
    adata, expected = call.data(), call(call.data())
    extra = adata[:, :3].copy()
    extra.var_names = ["x", "y", "z"]
    adata.raw = ad.concat([extra, adata], axis=1)
    adata.X = adata.X[::-1]
    np.testing.assert_array_equal(call(adata, use_raw=True), expected)
    assert_refused(call, call.data(), ValueError, r"`\.raw`, but it is None", use_raw=True)
    assert_refused(call, layered(call), TypeError, "give only one", use_raw=True, layer="own")


def test_what_follows_a_fit_to_raw_reads_raw_too():
    plain, adata = fit("gmf", counts()), counts()
    adata.raw = adata[:, ::-1].copy()
    adata.X = adata.X.log1p()
    assert_refused(sf.tl.gmf, adata, ValueError, r"`\.raw` looks like counts. Pass `use_raw=True`")
    fit("gmf", adata, use_raw=True)
    np.testing.assert_allclose(sf.get.residuals(adata), sf.get.residuals(plain), atol=0.05)
    query = sf.tl.project(adata[:, :5].copy(), adata, key_added="again", copy=True)
    np.testing.assert_allclose(query.obsm["again"], adata.obsm["X_gmf"], atol=0.01)
    adata.var_names = adata.var_names + "x"
    assert_refused(sf.tl.gmf, adata, ValueError, "24 of the chosen genes are not in `.raw`", use_raw=True)


@each_call(taking="mask")
def test_mask_var_and_mask(call):
    expected = call(layered(call), mask_var=CHOSEN)
    assert not np.array_equal(expected, call(layered(call)))
    for keywords in (
        {"mask_var": "chosen"},
        {"mask": "var.chosen"},
        {"mask": pd.array(CHOSEN)},
        {"mask": list(CHOSEN)},
    ):
        np.testing.assert_array_equal(call(layered(call), **keywords), expected)
    marked = layered(call)
    marked.var["highly_variable"] = CHOSEN
    np.testing.assert_array_equal(call(marked.copy(), mask=None), call(layered(call)))
    np.testing.assert_array_equal(call(marked), call(layered(call)) if call.kind == "genes" else expected)
    assert_refused(call, marked, TypeError, "`mask_var` and `mask` mean the same", mask_var="chosen", mask=None)


@each_call(taking="mask")
def test_a_mask_that_is_a_series_of_genes_is_matched_by_name(call):
    adata = layered(call)
    expected = call(adata.copy(), mask_var="chosen")
    np.testing.assert_array_equal(call(adata, mask_var=adata.var["chosen"][::-1]), expected)


@pytest.mark.parametrize("keyword", ["offset", "weights", "dispersion"])
def test_a_series_of_values_is_matched_by_name(keyword):
    adata = counts()
    names = adata.var_names if keyword == "dispersion" else adata.obs_names
    values = pd.Series(np.linspace(0.1, 2, len(names)), names)
    expected = fit("gmf", adata.copy(), **{keyword: values.to_numpy()})
    np.testing.assert_array_equal(fit("gmf", adata, **{keyword: values[::-1]}).varm["gmf"], expected.varm["gmf"])


@each_call(taking="rng")
def test_random_state_and_rng(call):
    before = np.random.get_state()[1].copy()  # noqa: NPY002
    np.testing.assert_array_equal(call(call.data(), rng=5), call(call.data(), random_state=np.int64(5)))
    for kind in (np.random.default_rng, np.random.RandomState):
        np.testing.assert_array_equal(call(call.data(), rng=kind(1)), call(call.data(), random_state=kind(1)))
    np.testing.assert_array_equal(np.random.get_state()[1], before)  # noqa: NPY002
    assert_refused(call, call.data(), TypeError, "`random_state` and `rng` mean the same", random_state=1, rng=1)


@each_call("fit")
def test_a_fresh_seed_is_recorded_and_repeats_the_fit(call):
    adata = call.data()
    found = call(adata, random_state=None)
    np.testing.assert_array_equal(
        call(call.data(), random_state=adata.uns[call.method]["params"]["random_state"]), found
    )


def test_seeds_of_draws():
    adata = sf.datasets.simulate(50, 20, rng=3)
    assert (adata.X != sf.datasets.simulate(50, 20, random_state=3).X).nnz == 0
    sf.tl.gmf(adata, 2, mask_var=np.arange(20) < 10)
    assert sf.get.sample_counts(adata, rng=3).equals(sf.get.sample_counts(adata, random_state=3))
    assert not sf.get.sample_counts(adata, rng=3).equals(sf.get.sample_counts(adata))
    for function in (sf.datasets.simulate, lambda **seeds: sf.get.sample_counts(adata, **seeds)):
        with pytest.raises(TypeError, match="mean the same"):
            function(random_state=1, rng=2)


@needs_accessors
@each_call(taking="use")
def test_accessors(call):
    accessor = ad.acc.A
    expected = call(call.data())
    np.testing.assert_array_equal(call(layered(call), use=accessor.layers["own"]), expected)
    np.testing.assert_array_equal(call(call.data(), use=accessor.X), expected)
    assert_refused(call, layered(call), ValueError, "`use` must be X or a layer", use=accessor.obsm["X_pca"])
    if call.takes("mask"):
        expected = call(layered(call), mask_var=CHOSEN)
        np.testing.assert_array_equal(call(layered(call), mask=accessor.var["chosen"]), expected)
        assert_refused(call, layered(call), ValueError, "boolean column of var", mask=accessor.obs["chosen"])
