from contextlib import nullcontext

import anndata as ad
import dask.array as da
import numpy as np
import pytest
from gmf_support import purity
from scipy import linalg, special
from support import as_mudata, dense, quiet, round_trip, shared_data, write

import scfactor as sf

pytestmark = pytest.mark.filterwarnings("ignore:.*absent from")
FAMILIES = {"counts": "poisson", "levels": "gaussian", "shares": "binomial"}


@pytest.fixture(scope="module")
def three_kinds():
    """Each modality has one factor of its own, and all share a fourth."""
    rng, sizes = np.random.default_rng(0), {"counts": 80, "levels": 30, "shares": 50}
    scores = rng.normal(size=(500, 4))
    eta = {name: scores[:, [at, 3]] @ rng.normal(0, 0.5, (2, size)) for at, (name, size) in enumerate(sizes.items())}
    trials = rng.integers(5, 15, eta["shares"].shape)
    values = {
        "counts": rng.poisson(np.exp(1 + eta["counts"])),
        "levels": 5000 + 1000 * rng.normal(eta["levels"], 0.5),
        "shares": rng.binomial(trials, special.expit(eta["shares"])) / trials,
    }
    parts = {name: ad.AnnData(own.astype(np.float32)) for name, own in values.items()}
    for name, part in parts.items():
        part.var_names = [f"{name}{index}" for index in range(part.n_vars)]
    parts["shares"].layers["trials"] = trials
    return as_mudata(**parts), scores, eta


def test_planted_factors_of_three_families(three_kinds):
    mdata, scores, eta = three_kinds
    sf.tl.gmf(mdata, 4, family=FAMILIES, weights={"shares": "trials"})
    assert np.cos(linalg.subspace_angles(mdata.obsm["gmf_scores"], scores)).min() > 0.95
    for name, truth in eta.items():
        found = sf.get.fitted(mdata, modality=name, kind="link").to_numpy()
        assert np.corrcoef(found.ravel(), truth.ravel())[0, 1] > 0.95
        assert sf.get.residuals(mdata, modality=name).shape == truth.shape
    assert mdata.var.loc["levels0", "gmf_dispersion"] == pytest.approx(500**2, rel=0.15)
    record = mdata.uns["gmf"]["modalities"]
    np.testing.assert_allclose(record["deviance_ratio"].sum(axis=1), record["deviance_explained"])
    assert sf.tl.select_rank(mdata, family=FAMILIES, weights={"shares": "trials"}) == 4


def test_the_fit_is_a_stationary_point_of_the_weighted_likelihood(three_kinds):
    mdata = three_kinds[0]
    weights, keywords = {"counts": 1, "levels": 8, "shares": 0.5}, {"dispersion": {"levels": 500.0**2}, "tol": 1e-9}
    sf.tl.gmf(
        mdata, 4, family=FAMILIES, weights={"shares": "trials"}, modality_weights=weights, penalty=1e-3, **keywords
    )
    factors = {"counts": 1, "levels": 2 / 500**2, "shares": 0.5 * mdata["shares"].layers["trials"]}
    pulls = {
        name: factor * (mdata[name].X - sf.get.fitted(mdata, modality=name).to_numpy())
        for name, factor in factors.items()
    }
    by_cell = [pull @ sf.get.loadings(mdata, modality=name).to_numpy() for name, pull in pulls.items()]
    assert np.abs(sum(by_cell)).max() < 0.01 * np.abs(by_cell).max()
    for pull in pulls.values():
        assert (
            np.abs(pull.T @ mdata.obsm["gmf_scores"]).max()
            < 1e-3 * (np.abs(pull).T @ np.abs(mdata.obsm["gmf_scores"])).max()
        )


def test_antibodies_neither_drown_nor_rule(joint):
    assert purity(joint.obsm["X_gmf"], joint["rna"].obs["fine"]).mean() > 0.97
    assert joint.uns["gmf"]["modalities"]["weights"][1] > 1
    assert joint.uns["gmf"]["modalities"]["deviance_explained"][0] > 0.05


def test_skipping_the_zeros_of_two_modalities_matches_exact_sweeps(cite):
    rna = cite[0]
    other = ad.AnnData(
        np.random.default_rng(0).binomial(dense(rna.X).astype(int), 0.5).astype(np.float32), obs=rna.obs[[]]
    )
    mdata, keywords = as_mudata(rna=rna, other=other[100:]), {"family": "poisson", "modality_weights": {"other": 0.5}}
    with quiet("empty or constant"):
        sf.tl.gmf(mdata, 4, key_added="quick", penalty=10, **keywords)
        sf.tl.gmf(mdata, 4, key_added="exact", penalty=10, tol=1e-6, **keywords)
    assert mdata.uns["quick"]["objective"][-1] == pytest.approx(mdata.uns["exact"]["objective"][-1], rel=1e-3)


def test_every_container_gives_the_same(joint, stacked, tmp_path):
    backed = ad.read_h5ad(write(stacked.copy(), tmp_path / "cells.h5ad"), backed="r")
    lazy = ad.AnnData(da.from_array(dense(stacked.X), chunks=(300, -1)), obs=stacked.obs, var=stacked.var)
    # The modalities need not lie one after the other.
    mixed = stacked[:, np.r_[0, stacked.n_vars - 10 : stacked.n_vars, 1 : stacked.n_vars - 10]].copy()
    for adata, n_jobs in ((stacked, 1), (backed, 3), (lazy, 2), (mixed, 2)):
        sf.tl.gmf(adata, 8, modality_key="feature_types", batch_key="batch", n_jobs=n_jobs)
        np.testing.assert_array_equal(adata.obsm["X_gmf"], joint.obsm["X_gmf"])
    backed.file.close()
    expected = sf.get.fitted(joint, genes=["A", "g5"], without="all")
    for ending in ("h5ad", "zarr"):
        again = round_trip(mixed, tmp_path / f"fit.{ending}")
        np.testing.assert_allclose(sf.get.fitted(again, genes=["A", "g5"], without="all"), expected, rtol=1e-5)


def test_a_joint_fit_comes_back_whole_from_h5mu(joint, tmp_path):
    with quiet(""):
        import mudata

        joint.copy().write(tmp_path / "fit.h5mu")
        again = mudata.read(tmp_path / "fit.h5mu")
    np.testing.assert_array_equal(again.obsm["X_gmf"], joint.obsm["X_gmf"])
    np.testing.assert_allclose(sf.get.fitted(again, modality="prot"), sf.get.fitted(joint, modality="prot"))


def test_a_modality_of_noise_hardly_counts(cite):
    rna, proteins = cite[0].copy(), cite[1].copy()
    proteins.X = np.random.default_rng(0).permuted(proteins.X, axis=0)
    mdata = as_mudata(rna=rna, prot=proteins)
    with pytest.warns(UserWarning, match="'prot' share no clear signal"):
        sf.tl.gmf(mdata, 8, batch_key="batch")
    sf.tl.gmf(rna, 8, batch_key="batch")
    found, alone = (purity(each.obsm["X_gmf"], rna.obs["type"]).mean() for each in (mdata, rna))
    assert found > alone - 0.01


@pytest.mark.parametrize("form", ["absent", "zeros", "nan"])
def test_cells_without_proteins_are_imputed_and_mix(cite, form):
    rna, proteins = cite[0], cite[1].copy()
    hidden = np.arange(rna.n_obs) % 2 == 0
    proteins.X[hidden] = np.nan if form == "nan" else 0
    mdata = as_mudata(rna=rna, prot=proteins[~hidden] if form == "absent" else proteins)
    sf.tl.gmf(mdata, 8, batch_key="batch")
    np.testing.assert_array_equal(mdata.obsm["gmf_modalities"][:, 1], ~hidden)
    imputed = sf.get.fitted(mdata, genes=list("BCD"), cells=hidden)
    assert np.corrcoef(np.log(imputed).T, np.log(cite[1][hidden, list("BCD")].X).T).diagonal(3).min() > 0.8
    assert purity(mdata.obsm["X_gmf"], hidden)[rna.obs["type"] > 0].mean() < 0.7
    np.testing.assert_array_equal(sf.get.residuals(mdata, modality="prot").isna().all(axis=1), hidden)


@pytest.mark.parametrize("gap", [0, np.nan])
def test_batches_with_different_panels(cite, gap):
    rna, proteins = cite[0], cite[1].copy()
    second = (rna.obs["batch"] == 1).to_numpy()
    proteins.X[second, :2] = gap
    mdata = as_mudata(rna=rna, prot=proteins)
    announced = nullcontext() if np.isnan(gap) else pytest.warns(UserWarning, match="2 features of 'prot' are zero")
    with quiet("absent from"), announced:
        sf.tl.gmf(mdata, 8, batch_key="batch")
    errors = np.log(sf.get.fitted(mdata, genes=["A", "B"], cells=second).to_numpy() / cite[1].X[second, :2])
    assert np.median(np.abs(errors)) < 0.5


def test_queries_with_some_modalities(joint, cite, stacked, tmp_path):
    reference = round_trip(sf.get.reference(joint, ["fine"]), tmp_path / "reference.h5ad")
    truth = np.asarray(cite[0].obs["fine"])
    proteins = ad.AnnData(cite[1].X, obs=cite[0].obs[["batch"]], var=cite[1].var)
    found = {}
    for name, query in {"both": stacked, "proteins": proteins, "rna": cite[0].copy()}.items():
        sf.tl.transfer_labels(query, reference, "fine")
        found[name] = np.mean(np.asarray(query.obs["fine_predicted"]) == truth), query.obs["fine_confidence"].mean()
    np.testing.assert_allclose(
        stacked.obsm["X_gmf"], joint.obsm["X_gmf"], atol=0.02 * np.abs(joint.obsm["X_gmf"]).max()
    )
    assert min(found["both"][0], found["proteins"][0]) > 0.98
    # RNA cannot tell the halves of the first type apart, and the confidence knows it.
    assert found["rna"][0] > 0.65
    assert found["rna"][1] == pytest.approx(found["rna"][0], abs=0.12)


def test_tables_and_plots_by_modality(joint):
    assert set(sf.get.top_genes(joint, modality="prot")["gene"]) <= set("ABCDEFGHIJ")
    assert sf.get.coefficients(joint, axis="obs").columns.tolist() == ["intercept[rna]", "intercept[prot]"]
    assert sf.get.coefficients(joint, modality="prot").shape == (10, 3)
    assert sf.get.sample_counts(joint).shape == joint.shape
    shares = 100 * joint.uns["gmf"]["modalities"]["deviance_ratio"]
    np.testing.assert_allclose(sf.pl.variance_explained(joint, show=False).images[0].get_array(), shares)
    bars = sf.pl.variance_explained(joint, modality="prot", show=False).patches
    np.testing.assert_allclose([bar.get_height() for bar in bars], shares[1])
    for plot in (sf.pl.top_genes, sf.pl.loadings, sf.pl.residuals, sf.pl.mean_variance):
        assert plot(joint, modality="prot", show=False) is not None
    assert sf.pl.scores_by_group(joint, "rna:fine", show=False).images[0].get_array().shape[0] == 5
    with pytest.raises(ValueError, match="Choose one of the fit's modalities"):
        sf.pl.residuals(joint)


def test_each_modality_has_its_layer_and_mask(cite):
    rna = cite[0].copy()
    rna.layers["counts"], rna.X = rna.X, rna.X.log1p()
    rna.var["highly_variable"] = np.arange(rna.n_vars) < 200
    mdata = as_mudata(rna=rna, prot=cite[1])
    sf.tl.gmf(mdata, 4, layer="counts", mask_var={"prot": np.arange(10) < 8}, mask_obs=np.arange(760) % 4 > 0)
    assert mdata.var["gmf_mask"].sum() == 208
    assert mdata.obsm["X_gmf"].any(axis=1).all()
    added = sf.get.fitted(mdata, genes=["J"])["J"]
    assert np.corrcoef(np.log(added), np.log(cite[1][:, "J"].X.ravel()))[0, 1] > 0.9
    sf.tl.rank_genes(mdata)
    assert np.abs(mdata.varm["gmf_zscore"][-1]).max() > 0.3


@pytest.mark.parametrize(
    ("keywords", "error", "message"),
    [
        ({"family": {"Antibody capture": "nb"}}, KeyError, "Did you mean 'Antibody Capture'"),
        ({"family": "binomial"}, ValueError, "Modality 'Gene Expression'.*proportions"),
        ({"modality_weights": {"Gene Expression": -1}}, ValueError, "above 0"),
        ({"offset": {"Antibody Capture": "size"}}, KeyError, "column of obs or layer for offset"),
        ({"modality_key": None, "family": {"rna": "nb"}}, ValueError, "needs a MuData object"),
        ({"modality_key": "kind"}, KeyError, "column of var"),
    ],
)
def test_bad_keywords(stacked, keywords, error, message):
    with pytest.raises(error, match=message):
        sf.tl.gmf(stacked, 3, **{"modality_key": "feature_types"} | keywords)
    assert "gmf" not in stacked.uns


def test_a_stale_mudata_is_refused(cite):
    mdata = as_mudata(rna=cite[0], prot=cite[1])
    mdata.mod["rna"] = mdata["rna"][:, 5:].copy()
    with pytest.raises(ValueError, match=r"mdata\.update"):
        sf.tl.gmf(mdata, 3)
    with pytest.raises(TypeError, match="Pass one modality"):
        sf.tl.nmf_regularized(mdata)


def test_real_cite_seq():
    rna = shared_data("labelled/pbmc_cite")
    mdata = as_mudata(rna=rna, prot=ad.AnnData(rna.obsm["protein"].astype(np.float32)))
    sf.tl.gmf(mdata)
    by_cell = purity(mdata.obsm["X_gmf"], rna.obs["label"])
    assert rna.obs.assign(purity=by_cell).groupby("label", observed=True)["purity"].mean().mean() > 0.86
