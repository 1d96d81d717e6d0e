"""Shares, rankings of genes, and programs in other units."""

import anndata as ad
import numpy as np
import pandas as pd
import pytest
import scanpy as sc
from scipy.optimize import nnls
from support import dense, quiet, round_trip, shared_data

import scfactor as sf

RECIPES = [{}, {"scale": True}, {"loss": "kl"}]


@pytest.fixture(scope="module")
def world():
    """Counts of three programs, one of them rare, over genes of very unequal abundance; and the programs."""
    random = np.random.default_rng(0)
    programs = (0.1 + 3 * (np.arange(150) % 3 == np.arange(3)[:, None])) * random.lognormal(0, 1.5, 150)
    programs /= programs.sum(axis=1, keepdims=True)
    usages = np.eye(3)[np.repeat([0, 1, 2], [450, 130, 20])]
    adata = ad.AnnData(random.poisson(2000 * usages @ programs).astype(np.float32), obsm={"truth": usages})
    adata.var_names = [f"G{gene}" for gene in range(150)]
    return adata, pd.DataFrame(programs, list("abc"), adata.var_names)


@pytest.mark.parametrize("recipe", RECIPES, ids=str)
def test_a_cell_that_is_half_and_half(world, recipe, tmp_path):
    fit = sf.tl.nmf_regularized(world[0], 3, copy=True, **recipe)
    cells = ad.AnnData(2000 * np.array([[0.5, 0, 0.5]]) @ world[1].to_numpy(), var=fit.var[[]])
    sf.io.write_programs(fit, tmp_path / "programs.csv")
    sf.tl.project(cells, fit)
    sf.tl.map_programs(cells, fit, key_added="direct")
    sf.tl.map_programs(cells, fit, key_added="raw", normalize=False)
    sf.tl.map_programs(cells, tmp_path / "programs.csv", key_added="file")
    np.testing.assert_allclose(np.sort(cells.obsm["direct"][0]), [0, 0.5, 0.5], atol=0.03)
    for key in ("nmf", "raw", "file"):
        np.testing.assert_allclose(sf.get.usages(cells, key), cells.obsm["direct"], atol=1e-5)


def test_a_file_knows_what_it_needs(world, tmp_path):
    sc.pp.log1p(logged := world[0].copy())
    sf.tl.nmf_regularized(logged, 3, scale=True)
    sf.io.write_programs(logged, tmp_path / "p.tsv")
    with pytest.warns(UserWarning, match="the fit read logged values"):
        sf.tl.map_programs(world[0], tmp_path / "p.tsv", copy=True)
    (tmp_path / "p.tsv.scales.tsv").unlink()
    with pytest.warns(UserWarning, match="gene scales .* is missing"):
        sf.tl.map_programs(logged, tmp_path / "p.tsv")


def test_programs_in_counts_are_recognised(world):
    adata, programs = world[0].copy(), world[1]

    def gap(table, **keywords):
        sf.tl.map_programs(adata, table, **keywords)
        return np.abs(adata.obsm["X_programs"] - adata.obsm["truth"]).sum(axis=1).mean() / 2

    assert gap(1e6 * programs) < 0.02
    assert gap(programs / adata.X.std(axis=0)) < 0.02
    assert gap(programs, units="counts") < 0.02 < gap(programs, units="scaled")
    with pytest.warns(UserWarning, match="rise with the abundance"):
        assert gap(programs) < 0.02


@pytest.mark.parametrize("batch_key", [None, "batch"])
def test_gene_tables_are_the_regressions(planted, batch_key, tmp_path):
    adata = planted(batch_effect=3.0)
    sf.tl.nmf_regularized(adata, 4, mask_var=np.arange(60) < 40, batch_key=batch_key)
    sf.tl.rank_genes(adata)
    adata = round_trip(adata, tmp_path / "a.h5ad")
    tpm = dense(adata.X).astype(float) * 1e6 / dense(adata.X).sum(axis=1, keepdims=True)
    batches = pd.get_dummies(adata.obs["batch"]).to_numpy(float) if batch_key else np.ones((300, 1))
    design = np.hstack([sf.get.usages(adata), (batches - batches.mean(axis=0))[:, 1:]])
    deviations = (tpm - batches @ np.linalg.lstsq(batches, tpm)[0]).std(axis=0)
    expected = np.linalg.lstsq(design, (tpm - tpm.mean(axis=0)) / deviations)[0][:4].T
    np.testing.assert_allclose(adata.varm["nmf_zscore"], expected, atol=1e-4)
    if batch_key is None:
        expected = np.array([nnls(design, gene)[0] for gene in tpm.T])
        np.testing.assert_allclose(sf.get.loadings(adata, kind="expression"), expected, rtol=1e-4, atol=0.1)
    top = sf.get.top_genes(adata, by="zscore", n_genes=1)
    assert top["gene"].tolist() == adata.var_names[adata.varm["nmf_zscore"].argmax(axis=0)].tolist()
    sf.tl.nmf_regularized(adata, 3)
    assert "nmf_zscore" not in adata.varm
    with pytest.raises(KeyError, match="rank_genes"):
        sf.get.top_genes(adata, by="zscore")


def test_genes_against_scores_are_correlations(planted):
    sc.pp.log1p(adata := planted())
    sf.tl.sparse_pca(adata, 3)
    sf.tl.rank_genes(adata)
    expected = np.corrcoef(dense(adata.X).T, adata.obsm["X_sparse_pca"].T)[:60, 60:]
    np.testing.assert_allclose(adata.varm["sparse_pca_zscore"], expected, atol=1e-4)
    assert sf.pl.top_genes(adata, by="zscore", show=False)[0].get_xlabel() == "Z-score"


def test_housekeeping_genes_do_not_lead():
    adata = shared_data("labelled/pbmc_facs")
    sf.pp.deviant_genes(adata)
    with quiet("empty or constant"):
        sf.tl.gmf(adata, 20)
        sc.pp.normalize_total(adata)
        sc.pp.log1p(adata)
        sf.tl.nmf_regularized(adata, 10)
    for key in ("nmf", "gmf"):
        genes = sf.get.top_genes(adata, key, gene_symbols="symbol")["gene"]
        assert genes.str.match(r"RP[LS]\d|RPLP|MT-|MALAT1|B2M|ACT[BG]|TMSB|EEF|TPT1|FT[LH]").mean() <= 0.15
