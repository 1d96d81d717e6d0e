"""Ways to say the same thing give the same fit, and a later step never works from stale or half-written results."""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from grid_support import FITS, N_CELLS, N_GENES, RANK, Case, antibodies, cells, together
from inputs.calls import assert_same, contents
from support import dense, quiet, round_trip

import scfactor as sf

CONTAINERS = ["anndata", "lone", "mudata"]


def data_in(container):
    """With the keywords that its fit needs."""
    return Case("gmf", "layers", container).data(), {"modality_key": "kind"} if container == "lone" else {}


def outcome(container, **keywords):
    data, needed = data_in(container)
    sf.tl.gmf(data, RANK, **needed | keywords)
    return {"embedding": data.obsm["X_gmf"], "loadings": data.varm["gmf"], "means": sf.get.fitted(data)}


@pytest.mark.parametrize("container", CONTAINERS)
@pytest.mark.parametrize(
    "columns",
    [
        {"offset": "shift", "weights": "trust", "dispersion": "alpha", "mask_var": "chosen"},
        {"mask_obs": "trained"},
    ],
    ids=["values", "mask_obs"],
)
def test_a_column_an_array_and_a_series_in_any_order(columns, container):
    data, expected = data_in(container)[0], outcome(container, **columns)
    series = {keyword: (data.obs if name in data.obs else data.var)[name] for keyword, name in columns.items()}
    assert_same(outcome(container, **{name: own.to_numpy() for name, own in series.items()}), expected)
    assert_same(
        outcome(container, **{name: own.sample(frac=1, random_state=0) for name, own in series.items()}), expected
    )


def test_values_by_modality_are_matched_by_name():
    parts = {"rna": cells(), "prot": antibodies()}
    columns = {"dispersion": "alpha", "mask_var": "chosen"}
    given = {keyword: {name: part.var[own][::-1] for name, part in parts.items()} for keyword, own in columns.items()}
    assert_same(outcome("mudata", **given), outcome("mudata", **columns))


@pytest.mark.parametrize("method", FITS)
def test_the_spellings_of_newer_scanpy(method):
    case = Case(method, "batches", "anndata")
    ours = case.fit(case.data(), mask_var="chosen", key_added="mine")
    keywords = {
        name: value
        for name, value in case.keywords.items()
        if name not in {"layer", "mask_var", "random_state", "key_added"}
    }
    FITS[method](theirs := case.data(), use="layers.moved", mask="var.chosen", rng=3, out="obsm.mine", **keywords)
    assert_same(dict(theirs.obsm), dict(ours.obsm))
    assert_same(*(sf.tl.project(case.data(), each, "mine", copy=True).obsm["mine"] for each in (theirs, ours)))


@pytest.mark.parametrize("method", ["sparse_pca", "ebcd"])
def test_a_covariance_matrix_stands_for_its_cells(method, tmp_path):
    adata = cells("logs")
    FITS[method](adata, RANK)
    fit = FITS[method](adata.to_df().astype(float).cov(), RANK, n_samples=N_CELLS)
    np.testing.assert_allclose(sf.get.loadings(fit), sf.get.loadings(adata), atol=0.01)
    found = [sf.tl.project(cells("logs"), each, copy=True) for each in (fit, round_trip(fit, tmp_path / "fit.h5ad"))]
    assert_same(*(each.obsm[f"X_{method}"] for each in found))
    scores = found[0].obsm[f"X_{method}"]
    np.testing.assert_allclose(scores - scores.mean(axis=0), adata.obsm[f"X_{method}"], atol=0.05)


def test_a_lone_modality_of_deep_counts_is_a_plain_fit():
    """It must not be taken for antibodies, which have a background."""
    plain = cells()
    plain.X = np.random.default_rng(0).poisson(10 * dense(plain.X) + 3).astype(np.float32)
    lone, alone = plain.copy(), together(rna=plain)
    lone.var["kind"] = "Gene Expression"
    sf.tl.gmf(plain, RANK, batch_key="batch")
    sf.tl.gmf(lone, RANK, batch_key="batch", modality_key="kind")
    sf.tl.gmf(alone, RANK, batch_key="batch")
    for found in (lone, alone):
        for slot, name in [("obsm", "X_gmf"), ("obsm", "gmf_scores"), ("varm", "gmf"), ("var", "gmf_dispersion")]:
            np.testing.assert_array_equal(getattr(found, slot)[name], getattr(plain, slot)[name])


def test_two_modalities_in_one_matrix_are_a_mudata_object():
    stacked, keywords = (
        cells(features=slice(None)),
        {"offset": "shifts", "var_covariates": "length", "batch_key": "batch"},
    )
    stacked.var["kind"] = np.where(np.arange(stacked.n_vars) < N_GENES, "rna", "prot")
    sf.tl.gmf(stacked, RANK, modality_key="kind", **keywords)
    expected = outcome("mudata", **keywords)
    assert_same(stacked.obsm["X_gmf"], expected["embedding"])
    assert_same(sf.get.fitted(stacked), expected["means"])


@pytest.mark.parametrize("solver", ["airwls", "newton", "sgd"])
def test_every_solver_finds_the_same_joint_fit(solver):
    model = {"offset": "shifts", "var_covariates": "length", "dispersion": "alpha", "penalty": 1.0}
    found, expected = (outcome("mudata", solver=name, **model)["means"] for name in (solver, "auto"))
    assert np.linalg.norm(np.log(found / expected)) < 0.1 * np.linalg.norm(np.log(expected / expected.mean()))


def test_a_joint_fit_finds_a_planted_offset_and_covariate_of_the_genes():
    rng, parts = np.random.default_rng(0), {"rna": cells(), "prot": antibodies()}
    slopes = rng.normal(0, 0.4, (N_CELLS, 1))
    for part in parts.values():
        part.layers["shifts"] = rng.normal(0, 0.7, part.shape)
        part.layers["means"] = (dense(part.X).mean(axis=0) * 10) * np.exp(
            part.layers["shifts"] + slopes * part.var["length"].to_numpy()
        )
        part.X = rng.poisson(part.layers["means"]).astype(np.float32)
    mdata = together(**parts)
    with quiet("no clear signal"):
        sf.tl.gmf(mdata, 1, family="poisson", offset="shifts", var_covariates="length")
    for name, part in parts.items():
        assert np.median(np.abs(np.log(sf.get.fitted(mdata, modality=name) / part.layers["means"]))) < 0.05
        assert (
            np.corrcoef(sf.get.coefficients(mdata, axis="obs", modality=name)[f"{name}:length"], slopes[:, 0])[0, 1]
            > 0.9
        )


def test_a_layer_that_one_modality_has_serves_the_projection_as_it_served_the_fit():
    rna = cells("logs")
    rna.layers["counts"] = cells().X
    reference, named, unnamed = (together(rna=rna, prot=antibodies()) for _ in range(3))
    sf.tl.gmf(reference, RANK, layer="counts")
    sf.tl.project(named, reference, layer="counts")
    sf.tl.project(unnamed, reference)
    assert_same(reference.obsm["X_gmf"], outcome("mudata")["embedding"])
    assert_same(named.obsm["X_gmf"], unnamed.obsm["X_gmf"])


def test_a_rank_is_chosen_for_poisson_programs_with_a_sparsity_that_low_ranks_cannot_have():
    with quiet("rank tried", "Ranks below 2"):
        assert sf.tl.select_rank(cells(), "nmf", loss="kl", sparsity=0.5, ranks=[1, 2, 3], n_restarts=2) in {2, 3}


def test_a_rank_is_chosen_from_the_marked_cells():
    adata = cells()
    marked = adata[adata.obs["trained"]].copy()
    sf.tl.select_rank(adata, ranks=range(1, 5), mask_obs="trained")
    sf.tl.select_rank(marked, ranks=range(1, 5))
    pd.testing.assert_frame_equal(adata.uns["gmf_rank"]["table"], marked.uns["gmf_rank"]["table"])


@pytest.mark.parametrize("container", ["lone", "mudata"])
def test_the_top_genes_of_a_modality_include_those_that_only_rank_genes_scored(container):
    data, needed = data_in(container)
    sf.tl.gmf(data, RANK, mask_var="chosen", **needed)
    sf.tl.rank_genes(data)
    listed = sf.get.top_genes(data, by="zscore", modality="rna", n_genes=data.n_vars)
    assert set(listed["gene"]) == set(cells().var_names)
    assert list(sf.get.loadings(data, kind="zscore", modality="rna").index) == list(cells().var_names)


@pytest.mark.parametrize(
    "changed", [{"parametrization": "fisher"}, {"batch_correction": "linear"}, {"parametrization": "B2"}], ids=str
)
def test_a_projection_on_an_earlier_fit_is_not_used_again(changed):
    reference, query, fresh = cells(), cells(), cells()
    sf.tl.gmf(reference, RANK, batch_key="batch")
    sf.tl.project(query, reference)
    sf.tl.gmf(reference, RANK, batch_key="batch", **changed)
    for each in (query, fresh):
        sf.tl.transfer_labels(each, reference, "type")
    assert_same(query.obsm["X_gmf"], fresh.obsm["X_gmf"])
    assert_same(query.obs, fresh.obs[query.obs.columns])


def with_calls_counted(function, stop_at=None, error=None):
    """Count the calls into the package's mathematics, and raise the error at one of them."""
    n_calls, folder, before = 0, str(Path(sf.__file__).parent / "_models"), sys.gettrace()

    def trace(frame, event, argument):
        nonlocal n_calls
        if frame.f_code.co_filename.startswith(folder) and not frame.f_code.co_name.startswith("<"):
            n_calls += 1
            if n_calls == stop_at:
                raise error

    sys.settrace(trace)
    try:
        function()
    finally:
        sys.settrace(before)
    return n_calls


@pytest.mark.parametrize("error", [KeyboardInterrupt, MemoryError])
@pytest.mark.parametrize("container", ["anndata", "mudata"])
def test_a_transfer_that_ends_early_or_late_leaves_the_query_untouched(container, error):
    reference, query = data_in(container)[0], data_in(container)[0]
    sf.tl.gmf(reference, RANK, batch_key="batch")

    def transfer(cells):
        return lambda: sf.tl.transfer_labels(cells, reference, "type", n_jobs=1)

    def state():
        slots = {slot: dict(getattr(query, slot)) for slot in ("obsm", "varm", "uns")}
        return (
            contents(query) if container == "anndata" else {"obs": query.obs.copy(), "var": query.var.copy(), **slots}
        )

    transfer(data_in(container)[0])()  # whatever is done once in a process is not counted
    before, n_calls = state(), with_calls_counted(transfer(data_in(container)[0]))
    for stop_at in (1, n_calls // 2, n_calls - 1, n_calls):
        with pytest.raises(error):
            with_calls_counted(transfer(query), stop_at, error)
        assert_same(state(), before)
