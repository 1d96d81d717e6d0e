import anndata as ad
import numpy as np
import pandas as pd
import pytest
from gmf_support import means, purity, typed_counts
from support import dense, quiet, round_trip, shared_data

import scfactor as sf


def mixing(adata):
    return 2 * (1 - purity(adata.obsm["X_gmf"], adata.obs["batch"]).mean())


def with_responses_by_type():
    """Beside its effect on all cells, the second batch changes other genes in each type."""
    adata, rng = typed_counts([[250] * 3] * 2, n_genes=300, depth=2000), np.random.default_rng(1)
    kept = np.where(rng.random((3, 300)) < 0.15, 0.4, 1)[adata.obs["type"]] ** adata.obs[["batch"]].to_numpy()
    return ad.AnnData(rng.binomial(dense(adata.X).astype(int), kept).astype(np.float32), obs=adata.obs)


def test_each_strength_mixes_more_and_none_changes_the_model():
    strengths = ("linear", "mild", "standard")
    fits = [
        sf.tl.gmf(with_responses_by_type(), 10, batch_key="batch", batch_correction=name, copy=True)
        for name in (*strengths, "strong")
    ]
    linear, mild, standard, strong = map(mixing, fits)
    assert linear + 0.05 < mild < standard
    assert min(standard, strong) > 0.85
    assert not fits[0].uns["gmf"]["alignment"]["within_populations"].any()
    for fit in fits:
        assert purity(fit.obsm["X_gmf"], fit.obs["type"]).mean() > 0.99
        np.testing.assert_allclose(means(fit), means(fits[0]), rtol=1e-3)


def test_an_unknown_strength_is_refused():
    with pytest.raises(ValueError, match=r"batch_correction 'strnog'.*'strong'"):
        sf.tl.gmf(typed_counts([[20] * 2] * 2), 2, batch_key="batch", batch_correction="strnog")


def test_sorted_samples_are_named_and_not_laid_on_each_other(tmp_path):
    adata = typed_counts([[80] * 4, *(200 * np.eye(4, dtype=int))], n_genes=300, effect=0)
    with pytest.warns(UserWarning, match="not aligned.*'1', '2', '3', '4'"), quiet("absent from"):
        sf.tl.gmf(adata, 10, batch_key="batch")
    assert purity(adata.obsm["X_gmf"], adata.obs["type"]).mean() > 0.99
    info = round_trip(adata, tmp_path / "fit.h5ad").uns["gmf"]
    assert list(info["unaligned_batches"]) == ["1", "2", "3", "4"]
    assert not info["alignment"]["shift"].any()
    assert not info["alignment"]["within_populations"].any()
    labels = sf.pl.batches(adata, show=False)[0].get_yticklabels()
    assert [label.get_text() for label in labels][:2] == ["0", "1 (not aligned)"]


@pytest.mark.parametrize("seed", range(3))
def test_with_large_technical_effects_they_join_their_own_type_and_no_other(seed):
    adata = typed_counts([[80] * 4, *(200 * np.eye(4, dtype=int))], n_genes=300, effect=0.3, seed=seed)
    with quiet("absent from", "not aligned"):
        sf.tl.gmf(adata, 10, batch_key="batch")
    assert purity(adata.obsm["X_gmf"], adata.obs["type"]).mean() > 0.99
    assert len(adata.uns["gmf"]["unaligned_batches"]) <= 1


def test_strong_aligns_every_batch():
    adata = typed_counts([[300] * 3, [0, 0, 200]], effect=0)
    sf.tl.gmf(adata, 8, batch_key="batch", batch_correction="strong")
    assert not len(adata.uns["gmf"]["unaligned_batches"])
    assert adata.uns["gmf"]["alignment"]["shift"][1] > 0


def test_the_technical_effect_is_the_planted_one():
    """In standard errors of a cell, a gene's log fold change counts by its expected count."""
    adata = typed_counts([[300] * 3] * 2, n_genes=300, effect=0)
    counts, second = dense(adata.X).astype(int), (adata.obs["batch"] == 1).to_numpy()
    effects = -np.abs(np.random.default_rng(1).normal(0, 0.3, 300))
    thinned = np.where(second[:, None], np.random.default_rng(2).binomial(counts, np.exp(effects)), counts)
    sizes = []
    for values in (counts, thinned):
        fit = sf.tl.gmf(ad.AnnData(values, obs=adata.obs), 2, batch_key="batch", family="poisson", copy=True)
        sizes.append(fit.uns["gmf"]["alignment"]["technical_effect"] ** 2 * fit.obsm["gmf_scores"].var(axis=0).sum())
    weights = thinned.mean(axis=0)
    planted = weights @ ((effects - np.average(effects, weights=weights)) / 2) ** 2
    np.testing.assert_allclose(sizes[1], planted, rtol=0.2)
    assert sizes[0].max() < 0.1 * planted


def test_sorted_blood_cells_keep_their_types():
    adata = shared_data("labelled/pbmc_facs")
    is_sorted = np.random.default_rng(0).random(adata.n_obs) < 0.7
    adata.obs["sample"] = np.where(is_sorted, adata.obs["label"].astype(str), "mixed")
    with quiet("absent from", "empty or constant", "not aligned"):
        sf.tl.gmf(adata, 30, batch_key="sample")
    assert (
        adata.obs.assign(own=purity(adata.obsm["X_gmf"], adata.obs["label"]))
        .groupby("label", observed=True)["own"]
        .mean()
        .mean()
        > 0.7
    )


def test_small_batches_that_each_lack_a_type_keep_their_types(monkeypatch):
    """The better PCA recipe has 0.81 after Harmony. Trusting a batch's stray members of a cluster gives under 0.77."""
    # One batch has barely enough variety, so that the seed would decide whether it takes part.
    monkeypatch.setattr("scfactor._models.gmf.embedding.alignment._LEAST_VARIETY", 0.1)
    adata = shared_data("labelled/panc8_small")
    adata = adata[pd.Categorical(adata.obs["label"]).codes != pd.Categorical(adata.obs["batch"]).codes % 2].copy()
    with quiet("absent from", "empty or constant"):
        sf.tl.gmf(adata, 30, batch_key="batch")
    labels = adata.obs["label"].to_numpy()
    assert pd.Series(purity(adata.obsm["X_gmf"], labels)).groupby(labels).mean().mean() > 0.77


def test_the_plot_shows_the_stored_moves_and_the_overlap():
    adata = with_responses_by_type()
    sf.tl.gmf(adata, 10, batch_key="batch", batch_correction="mild")
    moved, overlap = sf.pl.batches(adata, show=False)
    stored = adata.uns["gmf"]["alignment"]
    expected = np.concatenate([stored[name] for name in ("technical_effect", "shift", "within_populations")])
    np.testing.assert_allclose([bar.get_width() for bar in moved.patches], expected)
    assert np.mean([bar.get_width() for bar in overlap.patches]) == pytest.approx(mixing(adata), abs=0.01)
    with pytest.raises(ValueError, match="no batches"):
        sf.pl.batches(sf.tl.gmf(adata, 2, copy=True))


def test_abundant_genes_do_not_crowd_out_markers():
    rng = np.random.default_rng(0)
    rates = np.exp(rng.normal(-1, 1.5, 1500)) * rng.gamma(5, 0.2, (600, 1500))
    markers = np.flatnonzero(np.abs(np.log(rates.mean(axis=0) / 0.3)) < 0.3)[:30]
    rates[:100, markers] *= 12
    adata = ad.AnnData(rng.poisson(rates).astype(np.float32))
    found = [
        sf.pp.deviant_genes(adata, 50, copy=True, **options).var["highly_variable"].to_numpy()[markers].mean()
        for options in ({}, {"criterion": "deviance"})
    ]
    assert found[0] > 0.9 > 0.6 > found[1]


def test_the_plot_of_many_batches_names_the_one_that_stands_apart():
    adata = typed_counts([[15, 15]] * 80)
    with quiet("not aligned", "absent from"):
        sf.tl.gmf(adata, 4, batch_key="batch")
    adata.obsm["X_gmf"][adata.obs["batch"] == 79] += 100
    moved, overlap = sf.pl.batches(adata, show=False)
    names, widths = (
        [label.get_text() for label in moved.get_yticklabels()],
        [bar.get_width() for bar in overlap.patches],
    )
    assert len(names) == len(widths) == 30
    assert (names[0], names[1].split()[0]) == ("Median of all", "79")
    assert widths[1] < 0.5 < widths[0]
