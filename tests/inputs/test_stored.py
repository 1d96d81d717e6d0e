"""Stored results: through files, under other keys, after a refit, and after subsetting or reordering."""

import numpy as np
import pandas as pd
import pytest
from inputs.calls import (
    FITS,
    N_CELLS,
    N_GENES,
    assert_refused,
    assert_same,
    contents,
    counts,
    data_for,
    each_call,
    each_method,
    fit,
    reference,
)
from support import dense, quiet, round_trip

import scfactor as sf

ODD = ["a/b", "", "NA", "nan", "Ünï 細胞", "=1+1", "$x$", " ", "a | b", "..", "1", "a\\b"]
RICH = {
    "gmf": {
        "covariates": ["age", "sort"],
        "var_covariates": "length",
        "offset": "age",
        "weights": "trust",
        "penalty": "cv",
    },
    "sparse_pca": {"covariates": ["age", "sort"], "scale": True, "penalty": "cv", "n_folds": 2},
    "ebcd": {"covariates": ["age", "sort"], "noise": "per_gene"},
    "nmf": {"scale": True, "n_restarts": 2, "regularizer": "pairs", "pairs": [(0, 1)]},
}
each_format = pytest.mark.parametrize("suffix", [".h5ad", ".zarr"])


def oddly_labelled(adata):
    adata.obs["batch"] = pd.Categorical(np.repeat(ODD, N_CELLS // len(ODD)))
    adata.obs["sort"] = pd.Categorical(np.resize(["", "NA", "x/y"], N_CELLS))
    adata.obs["trust"], adata.var["length"] = np.resize([1.0, 2.0], N_CELLS), np.arange(N_GENES) ** 0.5
    adata.var_names = [*ODD, *adata.var_names[len(ODD) :]]
    return adata


@each_method
@each_format
def test_every_result_comes_back_whole_and_still_works(method, suffix, tmp_path):
    adata, query, key = oddly_labelled(data_for(method)), oddly_labelled(data_for(method)), "mön $fit.1"
    query.obs["batch"] = query.obs["batch"].cat.rename_categories({"a/b": "new/ü"})
    with quiet("absent from", "max_iter"):
        fit(method, adata, batch_key="batch", key_added=key, **RICH[method])
        sf.tl.select_rank(adata, method, ranks=[1, 2], max_iter=10)
        sf.tl.project(query, adata)
        sf.tl.project(adata, adata, key_added="projected")
    if method == "gmf":
        sf.pp.deviant_genes(adata, 10)
    if method == "nmf":
        sf.tl.map_programs(adata, sf.get.loadings(adata, key).T.set_axis(["", "NA/1"]), scale_genes=True)
    read = round_trip(adata, tmp_path / f"fit{suffix}")
    assert_same(contents(read), contents(adata))
    assert list(read.uns[key]["design"]["batches"]) == sorted(ODD)
    assert list(query.uns[key]["new_batches"]) == ["new/ü"]
    assert_same(contents(sf.tl.project(query, read, key, copy=True)), contents(query))
    for table in (sf.get.top_genes, sf.get.scores, *([sf.get.fitted, sf.get.coefficients] if method == "gmf" else [])):
        assert_same(table(read, key), table(adata, key))
    if suffix == ".zarr":  # what zarr gives back can be written again
        assert_same(round_trip(read, tmp_path / "again.h5ad").uns, adata.uns)


@each_format
def test_the_emptiest_results_come_back_whole(suffix, tmp_path):
    adata = counts()
    sf.tl.gmf(adata, 0, key_added="glm")
    sf.tl.gmf(adata, 2, penalty=1e6, key_added="dead", gene_intercept=False, cell_intercept=False)
    sf.tl.gmf(adata, "auto", family="gaussian", dispersion=np.ones(N_GENES), weights=np.ones(N_CELLS), key_added="auto")
    read = round_trip(adata, tmp_path / f"fit{suffix}")
    assert_same(contents(read), contents(adata))
    for key in ("glm", "dead", "auto"):
        assert_same(sf.get.residuals(read, key), sf.get.residuals(adata, key))


@each_call("fit", "rank", "genes")
def test_labels_are_compared_as_text(call):
    adata = call.data()
    expected = call(adata.copy(), batch_key="batch")
    adata.obs["run"] = pd.Series([1, "2", "1", 2.0] * (N_CELLS // 4), adata.obs_names, object)
    with pytest.warns(UserWarning, match="'run' holds '1', '2' both as text and as another type"):
        np.testing.assert_array_equal(call(adata, batch_key="run"), expected)


@each_method
def test_crossed_labels_never_run_together(method):
    adata = data_for(method)
    adata.obs["left"], adata.obs["right"] = np.resize(["a", "a | b"], N_CELLS), np.resize(["b | c", "c"], N_CELLS)
    query = sf.tl.project(adata, fit(method, adata.copy(), batch_key=["left", "right"]), copy=True)
    expected = sf.tl.project(data_for(method), reference(method), copy=True)
    np.testing.assert_array_equal(query.obsm[f"X_{method}"], expected.obsm[f"X_{method}"])


@each_method
@pytest.mark.parametrize("before", FITS)
def test_a_refit_leaves_nothing_stale(before, method, tmp_path):
    fresh, used = oddly_labelled(data_for(method)), oddly_labelled(data_for(before))
    with quiet("absent from", "max_iter"):
        fit(
            before,
            used,
            3,
            batch_key="batch",
            key_added="k",
            **RICH[before] | ({} if before == "ebcd" else {"penalty": 0.1}),
        )
    used = round_trip(used, tmp_path / "fit.h5ad") if before == method else used
    used.X = fresh.X
    assert_same(contents(fit(method, used, key_added="k")), contents(fit(method, fresh, key_added="k")))


def test_a_fit_under_its_default_name_replaces_the_default_fit():
    adata = fit("gmf", reference("gmf"), 3, key_added="gmf")
    assert "X_gmf" not in adata.obsm
    assert sf.get.scores(adata).shape == adata.obsm["gmf"].shape == (N_CELLS, 3)


@each_call("fit", "project", "map")
@pytest.mark.parametrize("key", ["X_gmf", "gmf_scores"])
def test_one_result_never_overwrites_part_of_another(call, key):
    adata = reference("gmf")
    adata.X = call.data().X
    assert_refused(call, adata, ValueError, rf"obsm\['{key}'\] belongs to the fit 'gmf'", key_added=key)


@each_method
def test_neither_a_rank_nor_its_own_projection_replaces_a_fit(method):
    adata = reference(method)
    assert_refused(lambda a: sf.tl.project(a, a), adata, ValueError, "would replace the fit.*key_added")
    select = lambda a: sf.tl.select_rank(a, method, ranks=[1, 2], key_added=method)  # noqa: E731
    assert_refused(select, adata, ValueError, f"belongs to the fit '{method}'")


CELLS, GENES = np.arange(N_CELLS)[:30:-3], np.array([20, 3, 11, 4])


@each_method
@pytest.mark.parametrize("as_view", [True, False])
def test_tables_follow_a_subset(method, as_view):
    whole = reference(method)
    part = whole[CELLS][:, GENES] if as_view else whole[CELLS][:, GENES].copy()
    pd.testing.assert_frame_equal(sf.get.scores(part), sf.get.scores(whole).iloc[CELLS])
    pd.testing.assert_frame_equal(sf.get.loadings(part), sf.get.loadings(whole).iloc[GENES])
    ranked = sf.get.top_genes(whole, n_genes=N_GENES).drop(columns="rank")
    assert_same(sf.get.top_genes(part).drop(columns="rank"), ranked[ranked["gene"].isin(part.var_names)])


@pytest.mark.parametrize("without", [(), "batch", "depth", "all"])
def test_fitted_values_do_not_depend_on_what_else_is_in_the_object(without):
    whole = oddly_labelled(counts())
    with quiet("absent from"):
        fit("gmf", whole, batch_key="batch", **RICH["gmf"] | {"penalty": "auto"})
    part = whole[CELLS][:, GENES].copy()
    expected = sf.get.fitted(whole, without=without).iloc[CELLS, GENES]
    pd.testing.assert_frame_equal(sf.get.fitted(part, without=without), expected)
    pd.testing.assert_frame_equal(sf.get.fitted(whole, cells=CELLS, genes=part.var_names, without=without), expected)
    pd.testing.assert_frame_equal(sf.get.residuals(part), sf.get.residuals(whole).iloc[CELLS, GENES])
    pd.testing.assert_frame_equal(sf.get.coefficients(part), sf.get.coefficients(whole).iloc[GENES])
    pd.testing.assert_frame_equal(
        sf.get.coefficients(part, axis="obs"), sf.get.coefficients(whole, axis="obs").iloc[CELLS]
    )
    if without in {"depth", "all"}:
        np.testing.assert_allclose(sf.get.fitted(whole, without=without).sum(axis=1), whole.X.sum() / N_CELLS, 1e-5)


@each_method
def test_projection_follows_names_and_takes_cells_one_by_one(method):
    def scores(query, fitted):
        return sf.tl.project(query, fitted, copy=True).obsm[f"X_{method}"]

    query, fitted, order = data_for(method), reference(method), np.random.default_rng(0).permutation(N_GENES)
    expected = scores(query, fitted)
    np.testing.assert_allclose(expected, fitted.obsm[f"X_{method}"], atol=0.02 * np.abs(expected).max())
    np.testing.assert_allclose(scores(query[:, order], fitted), expected, atol=2e-3)
    np.testing.assert_allclose(scores(query, fitted[:0][:, order].copy()), expected, atol=2e-3)
    np.testing.assert_allclose(scores(query[[7]], fitted), expected[[7]], atol=2e-3)
    with pytest.warns(UserWarning, match="4 of the 24 genes of the fit are not in the query"):
        fewer = scores(query[:, order[4:]], fitted)
    np.testing.assert_allclose(scores(query, fitted[:, order[4:]]), fewer, atol=2e-3)


@each_method
def test_one_cell_of_a_new_batch_lands_near_where_its_own_batch_puts_it(method):
    fitted, query = reference(method), data_for(method)
    known = fitted.obsm[f"X_{method}"]
    query.obs["batch"] = "unseen"
    new = np.vstack([sf.tl.project(query[[cell]], fitted, copy=True).obsm[f"X_{method}"] for cell in range(20)])
    assert np.corrcoef(new[:, 0], known[:20, 0])[0, 1] > 0.7


def test_loadings_by_gene_symbol():
    adata = reference("nmf")
    adata.var["symbol"] = adata.var_names.str.upper()
    table = sf.get.loadings(adata, genes=["G5", "G2"], gene_symbols="symbol")
    assert table.index.tolist() == ["G5", "G2"]
    np.testing.assert_array_equal(table, adata.varm["nmf"][[5, 2]])


GETTERS = [getattr(sf.get, name) for name in sf.get.__all__ if name not in {"usages", "comparison"}]  # of a gmf fit


@pytest.mark.parametrize("get", GETTERS, ids=lambda get: get.__name__)
def test_a_missing_or_damaged_fit_is_named(get):
    adata = reference("gmf")
    assert_refused(get, counts(), KeyError, "holds no fit")
    assert_refused(get, adata, KeyError, "Unknown fit 'gfm'. Did you mean 'gmf'", key="gfm")
    with pytest.raises(TypeError, match="Expected an AnnData object; got ndarray"):
        get(dense(adata.X))
    adata.uns["gmf"]["format_version"] = 4
    assert_refused(get, adata, ValueError, "format version 4. Upgrade")
    adata.uns["gmf"]["format_version"] = 3
    del adata.varm["gmf"], adata.obsm["X_gmf"]
    assert_refused(get, adata, KeyError, "incomplete.*is gone")


@pytest.mark.parametrize("get", [sf.get.fitted, sf.get.residuals, sf.get.sample_counts], ids=lambda get: get.__name__)
def test_ways_to_name_cells_and_genes(get):
    adata = reference("gmf")
    mask = np.isin(np.arange(N_GENES), [2, 5])
    for genes in (
        ["g2", "g5"],
        ("g2", "g5"),
        [2, 5 - N_GENES],
        slice(2, 6, 3),
        range(2, 6, 3),
        mask,
        pd.Series(mask, adata.var_names)[::-1],
        adata.var_names[mask],
        pd.array(mask),
        {"g5", "g2"},
    ):
        table = get(adata, genes=genes, cells="c7")
        assert (table.index.tolist(), table.columns.tolist()) == (["c7"], ["g2", "g5"])
    assert get(adata, genes=[]).shape == (N_CELLS, 0)
    assert get(adata, cells=[]).shape == (0, N_GENES)
    assert_refused(get, adata, KeyError, "Unknown gene 'G2'. Did you mean 'g2'", genes="G2")
    assert_refused(get, adata, IndexError, "There are 120 cells", cells=[120])
    assert_refused(get, adata, ValueError, "needs 24 values; got 2", genes=[True, False])
    assert_refused(get, reference("nmf"), ValueError, "needs a fit by 'gmf', but 'nmf' is by 'nmf'")
