"""Queries that were prepared otherwise than the reference."""

import numpy as np
import pytest
import scanpy as sc
from support import dense, quiet

import scfactor as sf

METHODS = ["gmf", "sparse_pca", "ebcd", "nmf"]
each_mapping = pytest.mark.parametrize("method", [*METHODS, "programs"])


def pair(world, method, **options):
    return world("nmf" if method == "programs" else method, **options)


def mapped(method, query, reference, **keywords):
    function = sf.tl.map_programs if method == "programs" else sf.tl.project
    return function(query, reference, copy=True, **keywords).obsm[f"X_{method}"]


@pytest.mark.parametrize("method", METHODS)
def test_a_shifted_query_of_a_reference_without_batches(method, world):
    reference, alike = world(method, batch=0)
    reference, query = reference[reference.obs["batch"] == 0].copy(), world(method)[1]
    getattr(sf.tl, "nmf_regularized" if method == "nmf" else method)(reference, 4)
    mapped(method, alike, reference)
    with pytest.warns(UserWarning, match="was not corrected.*batch_key=True"):
        uncorrected = mapped(method, query, reference)
    corrected = mapped(method, query, reference, batch_key=True)
    np.testing.assert_array_equal(corrected, mapped(method, query, reference, batch_key="batch"))
    assert not np.allclose(corrected, uncorrected)


@each_mapping
def test_padded_genes_are_noticed_and_can_count_as_missing(method, world):
    reference, query = pair(world, method)
    padded = np.isin(np.arange(query.n_vars), np.argsort(-dense(query.X).mean(axis=0))[:90:3])
    with quiet("count as missing"):
        expected = mapped(method, query[:, ~padded].copy(), reference)
    query.X = dense(query.X) * ~padded
    with quiet("absent from"):
        with pytest.warns(UserWarning, match="30 genes .* are zero in every cell.*zero_genes='missing'"):
            as_zeros = mapped(method, query, reference)
        np.testing.assert_array_equal(mapped(method, query, reference, zero_genes="zero"), as_zeros)
    np.testing.assert_array_equal(mapped(method, query, reference, zero_genes="missing"), expected)


@each_mapping
@pytest.mark.parametrize("side", ["query", "reference", "both", "pair"])
def test_symbols_in_a_column_on_either_side(method, side, world):
    reference, query = pair(world, method)
    expected = mapped(method, query, reference)
    for name, adata in {"query": query, "reference": reference}.items():
        if side in {name, "both", "pair"}:
            adata.var[name if side == "pair" else "symbol"] = adata.var_names
            adata.var_names = [f"{name}{index}" for index in range(adata.n_vars)]
    columns = {"query": ("symbol", None), "reference": (None, "symbol"), "both": ("symbol", "symbol")}
    advised = columns.get(side, ("query", "reference"))
    with pytest.raises(ValueError, match="Only 0 of") as refusal:
        mapped(method, query, reference)
    assert f"gene_symbols={advised!r}" in str(refusal.value)
    for gene_symbols in (advised, advised if side == "pair" else "symbol"):
        np.testing.assert_array_equal(mapped(method, query, reference, gene_symbols=gene_symbols), expected)


@each_mapping
@pytest.mark.parametrize(
    ("theirs", "ours"), [("ENSG{:011d}.7", "ENSG{:011d}"), ("ENSMUSG{:011d}.1", "ENSMUSG{:011d}.12"), ("G_{}", "G-{}")]
)
def test_versions_and_dashes(method, theirs, ours, world):
    reference, query = pair(world, method)
    expected = mapped(method, query, reference)
    reference.var_names, query.var_names = ([form.format(index) for index in range(200)] for form in (theirs, ours))
    with pytest.warns(UserWarning, match="200 genes match only when Ensembl versions"):
        np.testing.assert_array_equal(mapped(method, query, reference), expected)


def test_a_suffix_of_a_symbol_is_no_version(world):
    reference, query = world()
    reference.var_names = ["AC004556.1", "AC004556.2", *reference.var_names[2:]]
    query.var_names = ["AC004556.3", "AC004556.2", *query.var_names[2:]]
    with pytest.warns(
        UserWarning, match=r"^1 of the 200 genes of the fit are not in the query and count as missing\.$"
    ):
        mapped("gmf", query, reference)


@pytest.mark.parametrize("method", ["sparse_pca", "ebcd", "nmf", "programs"])
def test_counts_on_logs(method, world):
    with pytest.warns(UserWarning, match="looks like raw counts.*the fit read logged values"):
        mapped(method, world("gmf")[1], pair(world, method)[0])


@pytest.mark.parametrize("method", ["nmf", "programs"])
def test_logs_and_other_units_on_counts(method, world):
    reference, counts = world("gmf")
    reference = sf.tl.nmf_regularized(reference, 3, batch_key="batch", copy=True)
    del reference.uns["gmf"]
    with pytest.warns(UserWarning, match="looks like logged values.*, but the fit read raw counts"):
        mapped(method, world("nmf")[1], reference)
    sc.pp.normalize_total(counts, target_sum=1e6)
    with pytest.warns(UserWarning, match="another scale"):
        mapped(method, counts, reference)


@pytest.mark.parametrize(("method", "options"), [("sparse_pca", {}), ("ebcd", {}), ("gmf", {"family": "gaussian"})])
def test_unscaled_on_scaled(method, options, world):
    reference, query = world("nmf")
    reference.X = sc.pp.scale(dense(reference.X))
    getattr(sf.tl, method)(reference, 3, batch_key="batch", **options)
    with pytest.warns(UserWarning, match="the fit read scaled values"):
        sf.tl.project(query, reference, method)


def test_logs_on_a_count_model_are_refused(world):
    with pytest.raises(ValueError, match="looks log-normalised"):
        mapped("gmf", world("nmf")[1], world("gmf")[0])
