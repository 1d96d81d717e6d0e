import anndata as ad
import numpy as np
import pandas as pd
import pytest
from conditions_support import CHANGED, N_GENES, compared, study
from inputs.calls import assert_same, contents
from matplotlib import pyplot
from support import as_mudata, quiet, round_trip, shared_data, write

import scfactor as sf


@pytest.fixture(scope="module")
def analysed():
    adata = study()
    sf.tl.nmf_regularized(adata, 4, loss="kl")
    compared(adata, covariates="donor")
    return adata


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def test_planted_changes_are_found_in_their_units(analysed):
    genes, shares = (sf.get.comparison(analysed, kind=kind) for kind in ("gene", "abundance"))
    planted = genes["name"].isin(CHANGED)
    assert planted.sum() == 9
    assert genes["effect"][planted].mean() == pytest.approx(1, abs=0.1)
    assert (genes["pval_adj"][planted] < 0.05).all()
    assert np.sum(genes["pval_adj"][~planted] < 0.05) <= 2
    assert 0.8 < np.std(genes["effect"][~planted] / genes["se"][~planted]) < 1.25
    cells = pd.crosstab(analysed.obs["type"] == "C", analysed.obs["drug"]).to_numpy()
    odds = np.log2(cells[1] / cells[0])
    assert (shares["name"][0], shares["effect"][0]) == ("C", pytest.approx(odds[1] - odds[0], abs=0.1))
    assert set(genes["contrast"]) == {"drug vs none"}


def test_a_components_effect_is_a_difference_of_mean_shares(analysed):
    table = sf.get.comparison(analysed, kind="component").set_index(["group", "name"])["effect"]
    means = sf.get.usages(analysed).groupby([analysed.obs["drug"], analysed.obs["type"]], observed=True).mean()
    expected = (means.loc["drug"] - means.loc["none"]).stack()
    np.testing.assert_allclose(table, [expected[place] for place in table.index], atol=0.02)


def test_where_nothing_differs_few_p_values_are_small():
    tables = []
    for seed in range(6):
        sf.tl.sparse_pca(logged := ad.AnnData(np.log1p((adata := study(8, False, seed)).X), obs=adata.obs), 4)
        logged.layers["counts"], logged.obs["half"] = adata.X, adata.obs["donor"].cat.codes % 2 == 0
        tables.append(compared(logged, "half", sample_key="donor", layer="counts"))
    table = pd.concat(tables)
    assert ((table["pval"] < 0.05).groupby(table["kind"], observed=True).mean() < [0.15, 0.2, 0.075]).all()


def test_the_reference_a_third_level_and_a_number():
    adata = study(6)
    plain, turned = compared(adata, kinds="gene"), compared(adata, kinds="gene", reference="drug")
    np.testing.assert_allclose(turned["effect"], -plain["effect"], atol=1e-9)
    adata.obs["dose"] = 10.0 * adata.obs["drug"].cat.codes
    both = compared(adata, "dose", kinds="gene").merge(plain, on=["group", "name"])
    np.testing.assert_allclose(10 * both["effect_x"], both["effect_y"], atol=0.02)
    assert set(compared(adata, "dose", reference=10)["contrast"]) == {"0 vs 10"}
    adata.obs["arm"] = np.where(adata.obs["dose"] == 0, "none", np.where(adata.obs["donor"].cat.codes < 3, "x", "y"))
    found = compared(adata, "arm", reference="none", covariates="donor").query("name in @CHANGED")
    effects = found.groupby("contrast", observed=True)["effect"].mean().to_dict()
    assert effects == pytest.approx({"x vs none": 1, "y vs none": 1}, abs=0.15)


@pytest.mark.parametrize("source", ["backed", "dask", "layer", "raw", "mudata", "crossed", "fit"])
def test_every_source_gives_the_same_table(source, tmp_path):
    adata, keywords, expected = study(), {}, compared(study())
    if source == "backed":
        adata = ad.read_h5ad(write(adata, tmp_path / "study.h5ad"), backed="r")
    elif source == "dask":
        adata.X = pytest.importorskip("dask.array").from_array(adata.X, chunks=(500, -1), asarray=False)
    elif source in {"layer", "fit"}:
        adata.layers["counts"], adata.X, keywords = adata.X, np.log1p(adata.X / 3), {"layer": "counts"}
        if source == "fit":
            sf.tl.gmf(adata, 2, **keywords)
            keywords = {"kinds": ["gene", "abundance"]}
    elif source == "raw":
        adata.raw, keywords = adata.copy(), {"use_raw": True}
        adata = adata[:, :10].copy()
    elif source == "mudata":
        adata = as_mudata(rna=adata)
    else:
        keywords = {"sample_key": ["donor", "drug"]}
    pd.testing.assert_frame_equal(compared(adata, **keywords)[expected.columns], expected)
    axes = sf.pl.comparison(adata, "gene_20", show=False)
    assert len(axes[0].collections[0].get_offsets()) == 10


def test_many_units_are_summed_like_few():
    from scfactor._engine import Runtime, open_source
    from scfactor._engine.summary import summarize

    rng = np.random.default_rng(0)
    counts, units = rng.poisson(0.1, (4000, 500)).astype(np.float32), rng.integers(3000, size=4000)
    expected = np.zeros((3000, 500))
    np.add.at(expected, units, counts)
    with Runtime() as runtime:
        np.testing.assert_array_equal(summarize(open_source(counts, runtime), units, 3000).batch_sums, expected)


def test_each_modality_has_its_own_sizes_and_names():
    rna, panel = study(), study()[:, :12].copy()
    panel.X = panel.X.multiply(1 + 2 * panel.obs["drug"].cat.codes.to_numpy()[:, None]).tocsr()
    with quiet(""):
        mdata = as_mudata(rna=rna, prot=panel)
    table = compared(mdata, covariates="donor", kinds="gene")
    assert table.query("name in @CHANGED").groupby("modality", observed=True)["effect"].mean().between(0.7, 1.2).all()
    assert abs(table.query("modality == 'prot' and name not in @CHANGED")["effect"].mean()) < 0.15
    with pytest.raises(ValueError, match=r"gene_0 \(prot\)"):
        sf.pl.comparison(mdata, "gene_0")
    assert len(sf.pl.comparison(mdata, "gene_0", modality="prot", show=False)) == 3


def test_masks_choose_cells_and_reported_genes():
    adata = study()
    marked = adata.obs["donor"] != "0"
    expected = compared(adata[marked].copy(), kinds="gene").query("name in @CHANGED").reset_index(drop=True)
    found = compared(adata, kinds="gene", mask_obs=marked, mask_var=np.arange(N_GENES) < 3)
    np.testing.assert_array_equal(found[["effect", "pval"]], expected[["effect", "pval"]])


@pytest.mark.parametrize("suffix", [".h5ad", ".zarr"])
def test_it_is_read_back_from_a_file(analysed, suffix, tmp_path):
    again = round_trip(analysed.copy(), tmp_path / f"study{suffix}")
    assert_same(sf.get.comparison(again), sf.get.comparison(analysed))
    for name in ("gene_0", "nmf_1", "C"):
        assert_same(
            *(
                np.ravel(sf.pl.comparison(each, name, show=False))[0].collections[0].get_offsets()
                for each in (again, analysed)
            )
        )


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"sample_key": "donor"}, r"'drug' varies within.*sample_key=\['donor', 'drug'\]"),
        ({"covariates": "type"}, "'type' varies within"),
        ({"sample_key": "drug"}, "each level needs 2 samples"),
        ({"covariates": "run"}, "'run' imply 'drug'"),
        ({"covariates": "sample"}, "imply 'drug'"),
        ({"condition": "lab"}, "same 'lab'"),
        ({"min_cells": 500, "kinds": "gene"}, "too few samples have 500 cells"),
        ({"groupby": None, "kinds": "abundance"}, "needs the groups"),
        ({"layer": "logs"}, "raw counts"),
    ],
)
def test_no_answer_is_an_error_that_writes_nothing(keywords, message):
    adata = study()
    adata.obs["run"], adata.obs["lab"] = adata.obs["drug"].cat.rename_categories(["May", "June"]), "ours"
    adata.layers["logs"] = np.log1p(adata.X.multiply(100 / adata.X.sum(axis=1)).tocsr())
    before = contents(adata)
    with pytest.raises(ValueError, match=message):
        compared(adata, **keywords)
    assert_same(contents(adata), before)


def test_a_group_that_one_condition_lacks_has_only_an_abundance():
    adata = study()
    adata = adata[(adata.obs["type"] != "C") | (adata.obs["drug"] == "none")].copy()
    with pytest.warns(UserWarning, match="too few samples have 5 cells.*'C'"):
        table = compared(adata).query("group == 'C'")
    assert list(table["kind"]) == ["abundance"]
    assert -10 < table["effect"].item() < -4


def test_donors_as_numbers_draw_a_warning():
    adata = study()
    adata.obs["donor"] = adata.obs["donor"].astype(int)
    with pytest.warns(UserWarning, match="'donor' is read as a quantity"):
        compared(adata, covariates="donor")


@pytest.mark.parametrize("removed", [{"batch_key": "sample"}, {"covariates": "drug"}, {"projected": "sample"}], ids=str)
def test_a_fit_that_absorbed_the_condition_is_not_compared(removed):
    adata = study()
    if "projected" in removed:
        sf.tl.gmf(reference := study(), 3)
        sf.tl.project(adata, reference, batch_key="sample")
    else:
        sf.tl.gmf(adata, 3, **removed)
    with pytest.warns(UserWarning, match="absorbed 'drug vs none'.*Fit again"):
        assert set(compared(adata)["kind"]) == {"gene", "abundance"}
    with pytest.raises(ValueError, match="absorbed"):
        compared(adata, kinds="component")


def test_batches_that_mostly_hold_one_condition_draw_a_warning_unless_they_are_covariates():
    adata = study()
    adata.obs["run"] = np.where(adata.obs["donor"].cat.codes < 2, "both", adata.obs["drug"].astype(str))
    sf.tl.gmf(adata, 3, batch_key="run")
    with pytest.warns(UserWarning, match="effects on its components are too small"):
        compared(adata)
    assert "component" in set(compared(adata, covariates="run")["kind"])


def test_the_plots_show_the_table_and_the_samples(analysed):
    table = sf.get.comparison(analysed, kind="gene")
    ax = sf.pl.comparison(analysed, CHANGED, show=False)
    expected = table.pivot(index="group", columns="name", values="effect")[CHANGED]
    np.testing.assert_allclose(ax.images[0].get_array(), expected.loc[list("ABC")])
    assert len(ax.collections[0].get_offsets()) == 9
    ax = sf.pl.comparison(analysed, style="volcano", groups="B", show=False)
    np.testing.assert_allclose(ax.collections[0].get_offsets()[:, 0], table.query("group == 'B'")["effect"])
    ax = sf.pl.comparison(analysed, "C", show=False)
    shares = (analysed.obs["type"] == "C").groupby(analysed.obs["sample"], observed=True).mean()
    np.testing.assert_allclose(ax.collections[0].get_offsets()[:, 1], shares)
    assert len(ax.lines) == 5
    folds = [np.divide(*line.get_ydata()[::-1]) for line in sf.pl.comparison(analysed, "gene_0", show=False)[0].lines]
    assert np.median(folds) == pytest.approx(2, rel=0.25)
    with pytest.raises(ValueError, match="cells have changed"):
        sf.pl.comparison(analysed[::2], "gene_0")


def test_scores_by_two_columns(analysed):
    ax = sf.pl.scores_by_group(analysed, ["type", "drug"], standardize=False, show=False)
    means = sf.get.scores(analysed).groupby([analysed.obs["type"], analysed.obs["drug"]], observed=True).mean()
    np.testing.assert_allclose(ax.images[0].get_array(), means, rtol=1e-4)
    assert ax.get_yticklabels()[1].get_text() == "A, drug"


def test_names_show_in_tables_plots_files_and_projections(analysed, tmp_path):
    sf.tl.name_components(adata := analysed.copy(), {1: "=first $x$", "nmf_3": "third"})
    adata, names = round_trip(adata, tmp_path / "named.h5ad"), ["=first $x$", "nmf_2", "third", "nmf_4"]
    sf.io.write_programs(adata, tmp_path / "programs.tsv")
    projected, mapped = sf.tl.project(study(), adata, copy=True), sf.tl.map_programs(study(), adata, copy=True)
    for table in (sf.get.loadings(adata), *map(sf.get.usages, (adata, projected, mapped))):
        assert list(table.columns) == names
    assert list(sf.io.read_programs(tmp_path / "programs.tsv").index) == names
    assert set(sf.get.comparison(adata, kind="component")["name"]) == set(names)
    for plot in (sf.pl.comparison, sf.pl.variance_explained):
        assert [label.get_text() for label in plot(adata, show=False).get_xticklabels()] == names
    sf.tl.nmf_regularized(adata, 3, loss="kl")
    assert list(sf.get.usages(adata).columns) == ["nmf_1", "nmf_2", "nmf_3"]


@pytest.mark.parametrize("names", [["a"], "abcd", list("abca"), {1: "nmf_2"}, {5: "a"}, {1: ""}, {1: 2}], ids=str)
def test_bad_names_are_refused(analysed, names):
    with pytest.raises(ValueError, match="name"):
        sf.tl.name_components(analysed, names, copy=True)


@pytest.mark.parametrize("fit", [sf.tl.sparse_pca, sf.tl.ebcd])
def test_signed_loadings_are_exported(fit, tmp_path):
    adata = study()
    adata.X = np.log1p(adata.X)
    fit(adata, 2)
    sf.io.write_programs(adata, tmp_path / "loadings.csv")
    np.testing.assert_array_equal(sf.io.read_programs(tmp_path / "loadings.csv"), sf.get.loadings(adata).T)


def test_interferon_rises_in_every_common_type_of_a_real_study():
    adata = shared_data("samples/kang_pbmc")
    with quiet("absent from", "get zero", "too few samples", "one gene"):
        sf.tl.nmf_regularized(adata, 12, loss="kl", batch_key="donor")
        table = compared(adata, "condition", groupby="label", covariates="donor")
    common = adata.obs["label"].value_counts().loc[lambda sizes: sizes >= 100].index
    risen = table[table["group"].isin(common) & (table["effect"] > 0) & (table["pval_adj"] < 0.05)]
    assert set(risen.query("name == 'ISG15'")["group"]) == set(common)
    programs = sf.get.loadings(adata).pipe(lambda own: own / own.sum()).loc["ISG15"].nlargest(2).index
    assert set(risen[risen["name"].isin(programs)]["group"]) == set(common)


def test_the_dots_of_a_gene_are_the_counts_that_were_tested(analysed):
    def dots(adata):
        return sf.pl.comparison(adata, "gene_0", groups="A", show=False).collections[0].get_offsets()

    adata = analysed.copy()
    adata.X = adata.X.log1p()
    with pytest.raises(ValueError, match="counts of 'gene_0' that were compared are gone"):
        dots(adata)
    adata.layers["counts"] = analysed.X
    np.testing.assert_array_equal(dots(adata[:, :5]), dots(analysed))


def test_a_comparison_says_that_its_fit_was_replaced(analysed):
    adata = sf.tl.nmf_regularized(analysed, 2, loss="kl", copy=True)
    with pytest.warns(UserWarning, match="'nmf' was fitted again"):
        sf.get.comparison(adata)


def test_shallower_cells_in_one_condition_draw_a_warning_for_components():
    adata = study(changed=False)
    is_treated = np.repeat((adata.obs["drug"] == "drug").to_numpy(), np.diff(adata.X.indptr))
    adata.X.data[is_treated] = np.random.default_rng(0).binomial(adata.X.data[is_treated].astype(int), 0.3)
    adata.X.eliminate_zeros()
    sf.tl.gmf(adata, 3)
    with pytest.warns(UserWarning, match="'drug vs none'.*fold in detected genes"):
        compared(adata)
    compared(adata, kinds="gene")
