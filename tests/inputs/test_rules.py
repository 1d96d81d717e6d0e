"""The rules for input, for every public function that they concern, on matrices in memory."""

import warnings
from functools import cache

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from inputs.calls import (
    FITS,
    N_CELLS,
    N_GENES,
    RANK,
    assert_finite,
    assert_refused,
    assert_same,
    contents,
    counts,
    data_for,
    each_call,
    each_method,
    fit,
    logged,
    reference,
    tolerant,
    with_values,
)
from scipy import sparse
from support import dense, quiet

import scfactor as sf
from scfactor._adata import store
from scfactor._engine import Runtime, resources

WRITING = ("fit", "rank", "project", "map", "genes")


def long_indices(matrix):
    matrix.indices, matrix.indptr = matrix.indices.astype(np.int64), matrix.indptr.astype(np.int64)
    return matrix


def messy(matrix):
    """Each value as two summands and a stored zero, in random order."""
    rng, length = np.random.default_rng(0), len(matrix.indptr) - 1
    majors = np.tile(np.repeat(np.arange(length), np.diff(matrix.indptr)), 3)
    minors = np.concatenate([matrix.indices, matrix.indices, rng.integers(N_GENES, size=matrix.nnz)])
    values = np.concatenate([matrix.data - 1, np.ones_like(matrix.data), np.zeros_like(matrix.data)])
    order = np.lexsort([rng.random(len(majors)), majors])
    return type(matrix)((values[order], minors[order], 3 * matrix.indptr), shape=matrix.shape)


def read_only(matrix):
    for array in (matrix.data, matrix.indices, matrix.indptr) if sparse.issparse(matrix) else (matrix,):
        array.flags.writeable = False
    return matrix


FORMS = {
    "csr_array": sparse.csr_array,
    "csc_matrix": sparse.csc_matrix,
    "csc_array": lambda x: long_indices(sparse.csc_array(x, dtype=np.int64)),
    "long_indices": lambda x: long_indices(x.astype(np.float64)),
    "messy_csr": lambda x: read_only(messy(x)),
    "messy_csc": lambda x: read_only(messy(x.tocsc())),
    "read_only": read_only,
    "uint8": lambda x: x.astype(np.uint8),
    "dense": lambda x: read_only(x.toarray()),
    "fortran_int16": lambda x: x.toarray("F").astype(np.int16),
    "float16": lambda x: x.toarray().astype(np.float16),
    "big_endian": lambda x: x.toarray().astype(">f8"),
    "strided": lambda x: np.repeat(x.toarray(), 2, axis=1)[:, ::2],
}


def holding(call, matrix):
    adata = call.data()
    return ad.AnnData(matrix, adata.obs, adata.var, adata.uns, obsm=dict(adata.obsm), varm=dict(adata.varm))


@cache
def on_clean_counts(call):
    with tolerant():
        return call(holding(call, counts().X))


@each_call()
@pytest.mark.parametrize("form", FORMS)
def test_any_form_of_a_matrix_gives_the_same_bits_and_stays_as_it_is(call, form):
    adata = holding(call, FORMS[form](counts().X))
    before = contents(adata)["X"]
    with tolerant():
        np.testing.assert_array_equal(call(adata), on_clean_counts(call))
    assert_same(adata.X, before)


@each_call()
@pytest.mark.parametrize("form", [sparse.csr_matrix, dense])
def test_a_view_gives_what_its_copy_gives_and_spares_its_parent(call, form):
    parent = call.data()
    parent.X = form(parent.X)
    before, view = contents(parent), parent[np.arange(N_CELLS)[:10:-1]][:, np.arange(N_GENES)[::-1]]
    expected = call(view.copy())
    np.testing.assert_array_equal(call(view), expected)
    assert_same(contents(parent), before)


@each_call(taking="copy")
def test_copy_leaves_the_original(call):
    adata = call.data()
    before = contents(adata)
    found = call(adata, copy=True)
    assert_same(contents(adata), before)
    np.testing.assert_array_equal(found, call(adata))


@each_call(taking="n_jobs")
def test_threads_do_not_change_a_bit(call):
    many = ad.concat([call.data()] * 5, index_unique="-")
    np.testing.assert_array_equal(call(many.copy(), n_jobs=1), call(many, n_jobs=3))


def degenerate(adata):
    """Gene 0 is empty, gene 1 is absent from a batch, and cells 0 to 2 are empty."""
    adata = with_values(with_values(adata, np.s_[:, 0], 0), np.s_[:3], 0)
    return with_values(adata, np.s_[::2, 1], 0)


@each_call("fit", "rank")
def test_empty_genes_and_cells_give_one_warning_with_their_numbers(call):
    adata = degenerate(call.data())
    with pytest.warns(
        UserWarning, match="^1 empty or constant genes.*; 3 cells with no counts.*; 1 genes are absent"
    ) as seen:
        assert np.isfinite(result := call(adata, batch_key="batch")).all()
    assert [warning.filename.endswith("calls.py") for warning in seen] == [True]
    if call.kind == "fit":
        assert_finite(adata)
        assert not result[:3].any()
        assert result[3:].any(axis=1).mean() > 0.9
        assert adata.varm[call.method].any(axis=1).tolist()[0] is False


@each_call("project", "map")
def test_empty_new_cells_get_zero_scores(call):
    with pytest.warns(UserWarning, match="3 cells with no counts") as seen:
        scores = call(degenerate(call.data()))
    assert len(seen) == 1
    assert np.isfinite(scores).all()
    assert not scores[:3].any()


def test_empty_genes_are_never_deviant():
    adata = degenerate(counts())
    sf.pp.deviant_genes(adata, batch_key="batch")
    assert_finite(adata)
    assert adata.var["highly_variable"].tolist() == [False] + [True] * (N_GENES - 1)


@each_method
def test_a_constant_gene_changes_nothing_else(method):
    adata = with_values(data_for(method), np.s_[:, 5], 3)
    without = fit(method, adata[:, adata.var_names != "g5"].copy())
    with pytest.warns(UserWarning, match="^1 empty or constant genes get zero loadings.$"):
        fit(method, adata)
    np.testing.assert_allclose(adata.varm[method], np.insert(without.varm[method], 5, 0, axis=0), atol=1e-3)


@each_call("fit", "rank")
def test_nothing_varies(call):
    adata = with_values(call.data(), np.s_[:], 0)
    assert_refused(call, adata, ValueError, f"nothing to fit: none of the {N_GENES} chosen genes of X varies")


@each_call(*WRITING)
def test_no_cells(call):
    assert_refused(call, call.data()[:0].copy(), ValueError, "nothing to work on: 0 cells")


@each_call(methods=["gmf", "nmf"])
def test_negative_values(call):
    adata = call.data()
    adata.layers["counts"] = counts().X
    assert_refused(
        call, with_values(adata, np.s_[3, :2], -1), ValueError, "2 negative.*scaled or centred.*layer='counts'"
    )


@each_call()
@pytest.mark.parametrize("value", [np.inf, -np.inf])
def test_infinity(call, value):
    assert_refused(call, with_values(call.data(), np.s_[3, :2], value), ValueError, "2 infinite.*log of zero")


@each_call()
def test_nan_is_missing_for_gmf_and_an_error_elsewhere(call):
    adata = with_values(call.data(), np.s_[3, :2], np.nan)
    if call.kind == "genes":
        with pytest.warns(UserWarning, match="2 NaN values"):
            assert np.isfinite(call(adata)).all()
    elif call.method != "gmf":
        assert_refused(call, adata, ValueError, "2 NaN values.*tl.gmf")
    else:
        assert np.sum(~np.isfinite(call(adata))) == (2 if call.kind == "residuals" else 0)


@each_call(methods=["gmf"])
def test_log_normalised_values_are_not_counts(call):
    adata = call.data()
    adata.layers["umis"] = adata.X.copy()
    adata.layers["scaled"] = dense(adata.X) - 0.5
    assert_refused(
        call, logged(adata), ValueError, "log-normalised. These layers look like counts: 'umis'. Pass `layer="
    )
    np.testing.assert_array_equal(call(adata, layer="umis"), call(call.data()))


@each_call(methods=["gmf"])
def test_fractional_counts_are_accepted(call):
    adata = call.data()
    adata.X = adata.X.minimum(15)
    whole = call(adata.copy())
    adata.X.data *= np.random.default_rng(0).uniform(0.99, 1, adata.X.nnz).astype(np.float32)
    np.testing.assert_allclose(call(adata), whole, atol=0.1 * np.abs(whole).max())


@each_call(methods=["sparse_pca", "ebcd"])
def test_raw_counts_where_logs_are_wanted(call):
    with pytest.warns(UserWarning, match="looks like raw counts.*sc.pp.log1p"):
        call(counts())


@each_call()
def test_what_is_not_a_matrix_of_numbers(call):
    assert_refused(call, holding(call, dense(counts().X).astype(complex)), TypeError, "real numbers.*complex")
    assert_refused(call, holding(call, None), ValueError, "X is None")
    with pytest.raises(TypeError, match="Expected an AnnData object; got ndarray"):
        call(np.ones((5, 4)))


SECOND = np.arange(N_CELLS) % 2
BATCH_COLUMNS = {
    "integers": SECOND * 7 - 3,
    "floats": SECOND + 0.5,
    "booleans": SECOND > 0,
    "nullable": pd.array(SECOND, "Int8"),
    "strings": pd.array(np.where(SECOND, "NA", ""), "string"),
    "dates": pd.to_datetime(SECOND, unit="D"),
    "unused_levels": pd.Categorical.from_codes(2 * SECOND + 1, list("abcde"), ordered=True),
}


@cache
def with_plain_batches(call):
    return call(call.data(), batch_key="batch")


@each_call("fit", "rank", "genes")
@pytest.mark.parametrize("kind", BATCH_COLUMNS)
def test_any_type_of_batch_label(call, kind):
    adata = call.data()
    adata.obs["run"] = BATCH_COLUMNS[kind]
    np.testing.assert_array_equal(call(adata, batch_key="run"), with_plain_batches(call))


@each_call("fit", "rank", "genes")
def test_one_level_is_no_batch_and_nested_columns_are_the_finer_one(call):
    adata = call.data()
    adata.obs["site"] = "here"
    np.testing.assert_array_equal(call(adata.copy(), batch_key="site"), call(call.data()))
    np.testing.assert_array_equal(call(adata, batch_key=("site", "batch", "site")), with_plain_batches(call))


@each_call(taking="batch_key")
@pytest.mark.parametrize("lone_cell", ["with_counts", "empty"])
def test_a_batch_of_one_cell(call, lone_cell):
    adata = call.data() if lone_cell == "with_counts" else with_values(call.data(), -1, 0)
    adata.obs["batch"] = [*adata.obs["batch"][:-1], "b2"]
    with tolerant():
        found, expected = call(adata, batch_key="batch"), with_plain_batches(call)
    assert_finite(adata)
    if call.kind in {"fit", "project"}:
        assert np.abs(np.corrcoef(found[:-1].T, expected[:-1, 0])[-1, :-1]).max() > 0.95


@each_call(taking="batch_key")
def test_missing_batch_labels_are_counted(call):
    adata = call.data()
    adata.obs["run"] = pd.Categorical([None] * 3 + ["a"] * (N_CELLS - 3))
    assert_refused(call, adata, ValueError, "'run' has 3 missing", batch_key="run")


MISSPELT = {
    "batch_key": ("Batch", "batch"),
    "covariates": ("ages", "age"),
    "layer": ("count", "counts"),
    "mask_var": ("choosen", "chosen"),
    "gene_symbols": ("symbols", "symbol"),
}


@each_call()
def test_unknown_names_come_with_near_matches(call):
    adata = call.data()
    adata.layers["counts"], adata.var["chosen"], adata.var["symbol"] = adata.X, True, adata.var_names
    for keyword in filter(call.takes, MISSPELT):
        wrong, right = MISSPELT[keyword]
        assert_refused(call, adata, KeyError, f"Unknown .*'{wrong}'. Did you mean '{right}'", **{keyword: wrong})


OPTIONS = ["family", "link", "solver", "init", "parametrization", "regularizer", "prior", "noise", "criterion", "kind"]
BAD_VALUES = {
    "n_comps": [-1, 2.5, True, [2]],
    "max_iter": [0, 1.5, None],
    "tol": [-1, np.nan, "small"],
    "penalty": [-1, np.inf, "large"],
    "sparsity": [1, -0.1],
    "n_jobs": [0, 1.5, "all"],
    "random_state": [-1, "a", 1.5],
    "key_added": ["", "a/b", "a\\b", "__x", ".zattrs", 3],
    "mask_var": [[0, 1], np.ones(3, bool), np.arange(N_GENES)],
    **{flag: ["no", None] for flag in ("scale", "zero_center", "non_negative", "normalize", "cell_intercept")},
}


@each_call()
def test_bad_options_are_named(call):
    adata = call.data()
    # The rank of a covariance does not depend on the options of its fit, so they are not read.
    ignored = {"n_comps"} if call.kind == "rank" else set()
    if call.kind == "rank" and call.method in {"sparse_pca", "ebcd"}:
        ignored |= {"max_iter", "tol", "penalty", "sparsity", "non_negative", "solver", "regularizer"}
    for keyword in filter(call.takes, set(OPTIONS) - ignored):
        assert_refused(
            call, adata, ValueError, f"Unknown {keyword}.* 'nonsense'.*Available: '", **{keyword: "nonsense"}
        )
    for keyword in filter(call.takes, BAD_VALUES.keys() - ignored):
        for value in BAD_VALUES[keyword]:
            assert_refused(call, adata, (ValueError, TypeError), keyword, **{keyword: value})
    assert_refused(call, adata, TypeError, "keyword.*'colour'", colour=1)


@each_call(taking="covariates")
def test_redundant_covariates_are_named_and_left_out(call):
    adata = call.data()
    expected = call(adata.copy(), batch_key="batch", covariates="age")
    adata.obs["months"], adata.obs["donor"] = 12 * adata.obs["age"] + 3, np.where(SECOND, "x", "y")
    with pytest.warns(UserWarning, match=r"Redundant covariates are left out: 'donor\[y\]', 'months'\."):
        found = call(adata, batch_key="batch", covariates=["age", "donor", "months"])
    np.testing.assert_allclose(found, expected, atol=1e-5)


@each_call("fit", taking="covariates")
def test_numbers_held_as_objects_are_numbers(call):
    adata = call.data()
    expected = call(adata.copy(), covariates="age")
    adata.obs["age"] = adata.obs["age"].astype(object)
    np.testing.assert_array_equal(call(adata, covariates="age"), expected)
    adata.obs["age"] = np.where(np.arange(N_CELLS) < 2, np.nan, 1.0)
    assert_refused(call, adata, ValueError, "'age' has 2 missing", covariates="age")


@each_call("fit", "rank")
def test_a_rank_above_the_size(call):
    keyword, rank = ("n_comps", 25) if call.kind == "fit" else ("ranks", [1, 25])
    message = f"rank of 25 is above the size of the data, 120 cells × 24 chosen genes. Lower {keyword} to at most 24"
    assert_refused(call, call.data(), ValueError, message, **{keyword: rank})


def test_a_rank_at_the_end_of_the_default_range_is_flagged():
    rng = np.random.default_rng(0)
    adata = ad.AnnData(rng.normal(size=(400, 10)) * 2.0 ** np.arange(10))
    with pytest.warns(UserWarning, match="'cv' chose 5, the largest rank tried"):
        sf.tl.select_rank(adata, "sparse_pca", criterion="cv")
    assert sf.tl.select_rank(adata, "sparse_pca", criterion="cv", ranks=range(1, 10)) == 9


@each_method
def test_rank_one(method):
    adata = fit(method, data_for(method), 1)
    assert (adata.obsm[f"X_{method}"].shape, adata.varm[method].shape) == ((N_CELLS, 1), (N_GENES, 1))
    assert adata.uns[method]["effective_rank"] == 1
    assert adata.obsm[f"X_{method}"].std() > 0


@each_method
def test_pure_noise(method):
    adata = ad.AnnData(np.random.default_rng(0).poisson(3, (N_CELLS, N_GENES)).astype(np.float32))
    with quiet("max_iter"):
        fit(method, adata if method == "gmf" else logged(adata), 4)
    assert_finite(adata)
    assert adata.uns[method]["effective_rank"] == adata.varm[method].any(axis=0).sum()
    assert method != "ebcd" or adata.uns[method]["effective_rank"] == 0


@pytest.mark.parametrize("method", ["gmf", "sparse_pca", "nmf"])
def test_components_that_die_are_zeros_and_can_be_used(method):
    adata = fit(method, data_for(method), 3, penalty=1e6)
    assert_finite(adata)
    assert adata.uns[method]["effective_rank"] == 0
    np.testing.assert_array_equal(sf.get.loadings(adata), np.zeros((N_GENES, 3)))
    assert sf.get.top_genes(adata).empty
    query = sf.tl.project(data_for(method), adata, copy=True)
    np.testing.assert_allclose(query.obsm[f"X_{method}"], adata.obsm[f"X_{method}"], atol=1e-6)


@each_method
@pytest.mark.parametrize("outlier", [50, 1e9])
def test_a_fit_never_ends_worse_than_it_began(method, outlier):
    with tolerant():
        adata = fit(method, with_values(data_for(method), np.s_[[3, 8], [2, 9]], outlier), 3, tol=0, max_iter=30)
    assert_finite(adata)
    trace = adata.uns[method]["objective"] * (-1 if method == "ebcd" else 1)
    assert trace[-1] <= trace[0] + 1e-6 * abs(trace[0])


@each_call("fit", "map")
def test_max_iter(call):
    adata = call.data()
    with pytest.warns(sf.ConvergenceWarning, match="max_iter=1"):
        call(adata, max_iter=1, tol=0)
    assert adata.uns["programs" if call.kind == "map" else call.method]["converged"] is False
    assert_finite(adata)


@each_call(*WRITING)
def test_a_warning_raised_as_an_error_stores_nothing(call):
    adata = degenerate(call.data())
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        if call.kind != "genes":
            assert_refused(call, adata, UserWarning, "cells with no counts")
        if call.kind in {"fit", "map"}:
            assert_refused(call, call.data(), sf.ConvergenceWarning, "max_iter", max_iter=1, tol=0)


def interrupting(monkeypatch, owner, name, at):
    """Ctrl-C in place of call number `at` of a function. It returns the list of calls."""
    calls, original = [], getattr(owner, name)

    def replacement(*arguments, **keywords):
        calls.append(None)
        if len(calls) == at:
            raise KeyboardInterrupt("pressed")
        return original(*arguments, **keywords)

    monkeypatch.setattr(owner, name, replacement)
    return calls


@each_call(*WRITING)
@pytest.mark.parametrize("step", [(Runtime, "map"), (store, "_set")], ids=["reading", "storing"])
def test_an_interrupt_at_the_first_or_last_step_keeps_the_earlier_result(call, step, monkeypatch):
    adata = call.data()
    call(adata)
    adata.X = adata.X[::-1]
    with monkeypatch.context() as patch:
        steps = interrupting(patch, *step, at=0)
        call(adata.copy())
    for at in (1, len(steps)):
        with monkeypatch.context() as patch:
            interrupting(patch, *step, at=at)
            assert_refused(call, adata, KeyboardInterrupt, "pressed")


@each_call("fit", "rank", "project", "map", "residuals")
def test_what_cannot_fit_in_memory_is_refused_with_a_way_round(call, monkeypatch):
    adata = call.data()
    call(adata.copy())
    monkeypatch.setattr(resources, "usable_memory", lambda: 500)
    assert_refused(call, adata, MemoryError, r"needs about .* GB.*\. \w+")


@each_method
def test_the_default_rank_suits_small_data(method):
    with tolerant():
        for adata, rank in ((data_for(method)[:6].copy(), 5), (data_for(method)[:, :4].copy(), 3)):
            FITS[method](adata)
            assert adata.uns[method]["params"]["n_comps"] == rank


@each_method
def test_genes_outside_the_mask_play_no_part(method):
    adata = data_for(method)
    adata.var["highly_variable"] = chosen = np.arange(N_GENES) % 3 > 0
    expected = fit(method, adata[:, chosen].copy())
    fit(method, with_values(adata, np.s_[:, ~chosen], -np.inf))
    np.testing.assert_array_equal(adata.obsm[f"X_{method}"], expected.obsm[f"X_{method}"])
    np.testing.assert_array_equal(adata.varm[method][chosen], expected.varm[method])
    np.testing.assert_array_equal(adata.varm[method][~chosen], np.zeros((N_GENES // 3, RANK)))


@each_method
def test_results_say_the_same_things_under_the_same_names(method):
    record = reference(method).uns[method]
    share = "deviance_ratio" if method == "gmf" else "variance_ratio"
    assert (record["format_version"], record["method"], record["n_cells"], record["n_genes"]) == (3, method, 120, 24)
    assert (record["converged"], record["effective_rank"], len(record[share])) == (True, RANK, RANK)
    assert record["n_iter"] >= 1 <= len(record["objective"])
    assert 0 < record[share][1] <= record[share][0] < 1
    assert {"n_comps", "max_iter", "random_state"} <= record["params"].keys()
    assert record["params"]["batch_key"].tolist() == ["batch"]
