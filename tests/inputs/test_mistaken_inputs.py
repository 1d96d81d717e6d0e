"""Columns that are not batches, and objects that were joined or converted."""

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from gmf_support import poisson_deviance
from inputs.calls import N_CELLS, N_GENES, assert_refused, counts, each_call, each_method, fit, reference, tolerant
from scipy import sparse
from support import dense

import scfactor as sf
from scfactor._engine import resources


@each_call("fit", "rank", "genes")
@pytest.mark.parametrize("column", ["barcode", "age"])
def test_a_level_for_every_cell_is_named(call, column):
    adata = call.data()
    adata.obs["barcode"] = adata.obs_names
    message = f"batch column '{column}' has 120 different values in 120 rows"
    if call.method == "nmf":
        with pytest.warns(UserWarning, match=message), tolerant():
            call(adata, batch_key=column)
    else:
        assert_refused(call, adata, ValueError, message, batch_key=column)


@each_call(taking="batch_key")
def test_too_many_batches_are_refused_before_their_sums_are_made(call, monkeypatch):
    adata = call.data()
    adata.obs["well"] = np.arange(N_CELLS) % 30
    call(call.data())
    monkeypatch.setattr(resources, "usable_memory", lambda: 10_000)
    assert_refused(call, adata, MemoryError, "batch column 'well', with 30 levels", batch_key="well")


@each_call("fit", taking="covariates")
def test_numbers_held_as_text_are_named(call):
    adata = call.data()
    adata.obs["dose"], adata.obs["exact"] = (np.arange(N_CELLS) % 12 / 8).astype(str), adata.obs["age"].astype(str)
    with pytest.warns(UserWarning, match="'dose' holds 12 different numbers as text.*to_numeric"):
        call(adata.copy(), covariates="dose")
    assert_refused(call, adata, ValueError, "'exact' has 120 different values.*to_numeric", covariates="exact")


CHOSEN = np.arange(N_GENES) % 3 > 0


@each_method
def test_flags_of_genes_in_any_form(method):
    adata = reference(method)
    expected = fit(method, adata.copy(), mask_var=CHOSEN).varm[method]
    for flags in (CHOSEN.astype("int32"), 1.0 * CHOSEN, pd.array(CHOSEN), pd.Categorical(CHOSEN.astype(str))):
        adata.var["highly_variable"] = flags
        np.testing.assert_array_equal(fit(method, adata).varm[method], expected)
    for flags in (np.where(CHOSEN, 1, np.nan), pd.array(np.where(CHOSEN, True, None), "boolean")):
        adata.var["highly_variable"] = flags
        with pytest.warns(UserWarning, match="'highly_variable'. has no value for 8 genes"):
            np.testing.assert_array_equal(fit(method, adata).varm[method], expected)
    adata.var["highly_variable"] = np.arange(N_GENES)
    assert_refused(lambda own: fit(method, own), adata, ValueError, "'highly_variable'. holds '0', '1', '2'")


@each_method
def test_a_reference_joined_with_its_query_is_refitted_and_says_what_it_lost(method):
    fitted = reference(method)
    query = sf.tl.project(ad.AnnData(fitted.X, obs=fitted.obs[["batch"]], var=fitted.var[[]]), fitted, copy=True)
    both = ad.concat([fitted, query], uns_merge="same", index_unique="-")
    assert_refused(sf.get.loadings, both, KeyError, "incomplete.*joined")
    fit(method, both, key_added="joint")
    np.testing.assert_array_equal(fit(method, both).obsm[f"X_{method}"], both.obsm["joint"])


def test_a_fit_outlives_an_outer_join_that_adds_genes():
    fitted = reference("gmf")
    other = ad.AnnData(sparse.csr_matrix((N_CELLS, 2)), obs=fitted.obs[[]], var=pd.DataFrame(index=["x", "y"]))
    both = ad.concat([fitted, other], axis=1, join="outer", merge="first", uns_merge="first")
    np.testing.assert_array_equal(sf.get.fitted(both), sf.get.fitted(fitted))


def test_deviant_genes_judge_a_gene_where_it_was_measured():
    adata = counts()
    adata.X = values = dense(adata.X).astype(float)
    values[:50, :4] = np.nan
    with pytest.warns(UserWarning, match="200 NaN values"):
        sf.pp.deviant_genes(adata, family="poisson")
    totals = np.nansum(values, axis=1, keepdims=True) * ~np.isnan(values)
    with np.errstate(invalid="ignore"):
        expected = poisson_deviance(values, totals * np.nansum(values, axis=0) / totals.sum(axis=0))
    np.testing.assert_allclose(adata.var["deviance"], np.nansum(expected, axis=0), rtol=1e-6)


def test_totals_as_an_offset_draw_a_warning():
    adata = counts()
    with pytest.raises(UserWarning, match=r"offset reaches 1,190.*Take its log"):
        sf.tl.gmf(adata, 2, offset=10.0 * np.arange(adata.n_obs))
