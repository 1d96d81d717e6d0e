"""A program means the same in every batch, a share is a share of the cell's counts, and markers decide stability."""

from functools import partial

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from scipy import optimize
from support import quiet, round_trip, shared_data

import scfactor as sf
from scfactor._models.nmf.markers import consensus_programs, lone_genes, specificity, stabilities
from scfactor._models.nmf.poisson import ScalingPrior

MARKERS = np.arange(100) // 10 == np.arange(5)[:, None]
# The number of batches; and for type 3, then type 4, the cells that have it. All other cells have types 0 to 2.
LAYOUTS = {
    "a rare type in one batch": (3, [np.arange(8)]),
    "most of one batch": (3, [np.arange(170)]),
    "another type in each of two batches": (3, [np.arange(100), np.arange(200, 300)]),
    "one of many small batches": (24, [np.arange(10)]),
    "every sample of one condition": (6, [np.arange(0, 300, 3)]),
}


def study(n_batches, private, by_type=0.2):
    """Batches scale each gene, and by `by_type` differently in each type, which tempts a batch to take a program."""
    random, batch = np.random.default_rng(0), np.arange(600) * n_batches // 600
    programs = random.lognormal(0, 0.7, 100) * np.where(MARKERS, 3, np.where(MARKERS.any(axis=0), 0.02, 1))
    effects = random.lognormal(0, 0.5, (n_batches, 1, 100)) * random.lognormal(0, by_type, (n_batches, 5, 100))
    types = random.integers(3, size=600)
    for index, cells in enumerate(private):
        types[cells] = 3 + index
    means = (programs * effects)[batch, types]
    adata = ad.AnnData(random.poisson(800 * means / means.sum(axis=1, keepdims=True)).astype(np.float32))
    adata.var_names = [f"G{gene}" for gene in range(100)]
    adata.obs["batch"], adata.obs["type"] = pd.Categorical(batch), types
    return adata


def fitted(adata, n_comps, **keywords):
    keywords = {"loss": "kl", "batch_key": "batch", "tol": 1e-4} | keywords
    with quiet("absent from at least one batch"):
        return sf.tl.nmf_regularized(adata, n_comps, copy=True, progress=False, **keywords)


def assert_type_3_has_its_own_program(fit, cells, key="nmf", least=0.85):
    (own,) = np.flatnonzero(MARKERS[3][specificity(fit.varm["nmf"].T).argmax(axis=1)])
    shares, is_type = sf.get.usages(cells, key).to_numpy()[:, own], cells.obs["type"].to_numpy() == 3
    assert shares[~is_type].mean() < 0.03
    assert not is_type.any() or shares[is_type].mean() > least


def shares_of_counts(adata):
    sizes = adata.varm["nmf_scalings"].T @ adata.varm["nmf"]
    counts = adata.obsm["X_nmf"] * sizes[adata.obs["batch"].cat.codes]
    np.testing.assert_allclose(counts.sum(axis=1), adata.X.sum(axis=1), rtol=1e-3)
    return counts / counts.sum(axis=1, keepdims=True)


@pytest.fixture(scope="module")
def reference():
    return fitted(study(*LAYOUTS["a rare type in one batch"]), 4)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_type_that_some_batches_lack_keeps_its_program_to_itself(layout):
    n_batches, private = LAYOUTS[layout]
    # Among many batches, a single start can miss so rare a type altogether, and so can half of the cells.
    with quiet("1 of the 4 programs did not recur"):
        fit = fitted(study(n_batches, private), 3 + len(private), n_restarts=4 if n_batches > 10 else 1)
    assert_type_3_has_its_own_program(fit, fit)


@pytest.mark.parametrize("keywords", [{"n_restarts": 3}, {"loss": "frobenius", "scale": True}], ids=str)
def test_with_restarts_and_under_the_squared_loss(stage, keywords):
    fit = fitted(study(*LAYOUTS["another type in each of two batches"]), 5, **keywords)
    assert_type_3_has_its_own_program(fit, fit, least=0.8)


def test_batch_effects_stay_out_of_spare_programs():
    adata = study(3, [], by_type=0)

    def largest_gap(**keywords):
        means = (
            sf.get.usages(fitted(adata, 5, **keywords))
            .groupby([adata.obs["type"], adata.obs["batch"].cat.codes])
            .mean()
        )
        return means.groupby("type").agg(np.ptp).to_numpy().max()

    assert largest_gap() < 0.3 < 0.4 < largest_gap(batch_key=None)


def test_shares_are_those_of_the_counts(reference, tmp_path):
    expected = shares_of_counts(reference)
    part = round_trip(reference[::-3].copy(), tmp_path / "fit.h5ad")
    del part.obs["batch"]
    np.testing.assert_allclose(sf.get.usages(part), expected[::-3], atol=1e-6)
    projected = sf.tl.project(reference[::-3].copy(), reference, key_added="again", copy=True)
    np.testing.assert_allclose(sf.get.usages(projected, "again"), expected[::-3], atol=1e-3)


def test_new_batches_and_files_do_not_borrow_the_program(reference, tmp_path):
    query = study(4, [np.arange(300, 320)], by_type=0.4)[150:].copy()
    query.obs["batch"] = query.obs["batch"].cat.rename_categories("new {}".format)
    sf.io.write_programs(reference, tmp_path / "programs.csv")
    sf.tl.project(query, reference)
    sf.tl.map_programs(query, tmp_path / "programs.csv")
    for key in ("nmf", "programs"):
        assert_type_3_has_its_own_program(reference, query, key, least=0.8)


@pytest.mark.filterwarnings("ignore:.*of the 100 genes")
def test_shares_count_only_the_genes_that_a_query_has(tmp_path):
    fit, kept = fitted(study(1, []), 3, batch_key=None), ~MARKERS[0]
    parts = fit.varm["nmf"][kept] / fit.varm["nmf"][kept].sum(axis=0)
    query = ad.AnnData(1000 * (parts @ [0.2, 0.3, 0.5])[None], var=fit.var[[]][kept])
    sf.io.write_programs(fit, tmp_path / "programs.csv")
    sf.tl.project(query, fit)
    sf.tl.map_programs(query, fit, key_added="direct")
    sf.tl.map_programs(query, tmp_path / "programs.csv", key_added="file")
    for key in ("nmf", "direct", "file"):
        np.testing.assert_allclose(sf.get.usages(query, key), [[0.2, 0.3, 0.5]], atol=1e-3)


@pytest.mark.parametrize("observed", [0.0, 20.0, 70.0, 150.0, 900.0])
def test_a_scaling_is_the_minimum_of_its_objective(observed):
    prior, expected = ScalingPrior(np.array([0.1]), np.array([[5000.0]]), 20_000.0), 100.0

    def objective(log):
        return expected * np.exp(log) - observed * log + prior.value(np.exp([[log]]))

    found = prior.best(np.array([[observed]]), np.array([[expected]])).item()
    assert found == pytest.approx(np.exp(optimize.minimize_scalar(objective).x), rel=1e-5)


def test_stability_follows_the_markers_and_not_an_abundant_gene():
    random = np.random.default_rng(0)
    programs = np.column_stack([np.full(4, 100.0), np.kron(np.eye(4), np.full(20, 3.0))])
    runs = np.tile(programs, (8, 1, 1))
    runs[:, :, 0] *= random.uniform(0.3, 2, (8, 4))
    runs[:6, 3, 1:] = 0.1 * random.random((6, 80)) * (np.arange(80) < 60)
    found = stabilities(np.array([random.permutation(run) for run in runs]), programs)
    assert found[:3].min() > 0.95
    assert found[3] < 0.35
    assert stabilities(np.tile(programs[[0, 0, 1]], (4, 1, 1)), programs[[0, 0, 1]]) == pytest.approx([0, 0, 1])


@pytest.mark.parametrize("keywords", [{}, {"loss": "frobenius", "scale": True}], ids=str)
def test_programs_of_noise_are_not_stable(keywords):
    random = np.random.default_rng(0)
    adata = ad.AnnData(random.poisson(random.lognormal(0, 1, 300), (500, 300)).astype(np.float32))
    with pytest.warns(UserWarning, match="[45] of the 5 programs did not recur"):
        fitted(adata, 5, batch_key=None, n_restarts=6, **keywords)


def test_a_false_fit_by_an_earlier_release_says_so(reference, tmp_path):
    old, query = reference.copy(), reference[:50].copy()
    del old.uns["nmf"]["lone_genes"]
    sf.get.usages(old)
    old.varm["nmf_scalings"][MARKERS[3], 1] = 1e-3
    old.varm["nmf"][MARKERS[3]] *= 10
    for read in (sf.get.usages, partial(sf.tl.project, query), partial(sf.io.write_programs, path=tmp_path / "p.csv")):
        with pytest.warns(UserWarning, match="earlier release.*Fit it again"):
            read(old)


def test_the_cells_that_were_kept_out_get_shares_too():
    adata = study(3, [])
    fit = fitted(adata, 3, mask_obs=np.arange(600) < 200)
    assert sf.get.usages(fit).max(axis=1).min() > 0.7


def test_the_consensus_resists_an_odd_fit():
    random = np.random.default_rng(0)
    truth = random.gamma(0.3, 1, (4, 50))
    runs = truth + 0.05 * random.random((7, 4, 50))
    runs[3, 2] = random.random(50)
    shuffled = np.array([random.permutation(run) for run in runs])
    np.testing.assert_allclose(consensus_programs(shuffled, truth), truth, atol=0.08)


def test_a_program_of_one_gene_is_named():
    adata, random = study(1, []), np.random.default_rng(0)
    adata.X[:, 99] = random.poisson(random.gamma(0.5, 200, 600))
    with pytest.warns(UserWarning, match=r"little more than one gene.*\d \(G99\)"):
        fit = fitted(adata, 4, batch_key=None, n_restarts=4)
    assert sorted(fit.uns["nmf"]["lone_genes"]) == ["", "", "", "G99"]
    assert any("G99" in text.get_text() for text in sf.pl.stability(fit, show=False).texts)


def test_only_a_leading_gene_without_companions_is_alone():
    programs = np.array([[0.1, 0.1, 0.1, 30.0], [6, 2, 2, 0.1], [0, 0, 0, 0]])
    assert lone_genes(programs).tolist() == [3, -1, -1]


def test_interferon_and_red_cells_in_blood():
    adata = shared_data("samples/kang_pbmc")[::2].copy()
    with pytest.warns(UserWarning, match="one gene.*FTH1"), quiet("empty or constant"):
        fit = fitted(adata, 12, batch_key="sample")
    means = sf.get.usages(fit).groupby(fit.obs["condition"], observed=True).mean().to_numpy()
    by_gene = dict(zip(fit.var_names, specificity(fit.varm["nmf"].T).argmax(axis=0), strict=True))
    assert means[:, by_gene["HBB"]].max() < 0.02
    assert means[1, by_gene["ISG15"]] > 5 * means[0, by_gene["ISG15"]]
