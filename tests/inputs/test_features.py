"""Which features these are: their kinds, and how those of two objects pair."""

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from grid_support import N_CELLS, N_GENES, RANK, antibodies, cells
from hypothesis import given, settings
from hypothesis import strategies as st
from inputs.calls import assert_same
from support import as_mudata, dense, quiet, round_trip, write

import scfactor as sf
from scfactor._adata.features import Features
from scfactor._adata.matching import Match


def features(names, modality="", **columns):
    return Features.of(pd.DataFrame(columns, index=list(names)), modality)


def named(adata, names):
    adata = adata[:, : len(names)].copy()
    adata.var_names = list(names)
    return adata


def like_10x(**parts):
    with quiet("not unique"):
        whole = ad.concat(parts.values(), axis=1, merge="first")
    whole.var["feature_types"] = [kind.replace("_", " ") for kind, part in parts.items() for _ in part.var_names]
    return whole


def embedding(data, **keywords):
    sf.tl.gmf(data, RANK, **keywords)
    return data.obsm["X_gmf"]


def projected(query, reference, **keywords):
    sf.tl.project(query, reference, **keywords)
    return query.obsm["X_gmf"]


@pytest.fixture(scope="module")
def reference():
    adata = cells()
    adata.var["gene_ids"] = [f"ENSG{index:011d}" for index in range(N_GENES)]
    sf.tl.gmf(adata, RANK)
    return adata


KINDS = {
    "tag": "HTO1 HTO_A hto-12 Hashtag3 Hashtag_1_ADT CMO301 SampleTag01_hs sgTP53 TP53_sg1 gRNA_7 Non-Targeting_1"
    " C0251_TotalSeqC Hash1 MULTI_Bar1",
    "control": "NegControlProbe_00042 NegControlCodeword_0500 BLANK_0006 Blank-12 NegPrb3 UnassignedCodeword_0001",
    "antibody": "CD4_TotalSeqB CD8a-ADT adt_CD3 anti-human_CD19",
    "peak": "chr1:1000-1500 chrX-1000-1500 chr2_1000_1500",
    "": "CHTOP NEGR1 LMO2 SGK1 Sgms1 neg-1 adt-1 HTT HTR2A TAGLN CNTRL PROC ADTRP GRN CHRNA1 BLNK RP11-1000B6.3 MT-CO1",
}


@pytest.mark.parametrize("kind", KINDS)
def test_kinds_are_known_by_their_names(kind):
    assert {name: features([name]).kinds[0] for name in KINDS[kind].split()} == dict.fromkeys(KINDS[kind].split(), kind)


@pytest.mark.parametrize(
    "name", ["hto", "HTO", "Multiplexing Capture", "gdo", "CRISPR Guide Capture", "Blank Codeword"]
)
def test_a_technical_modality_is_left_out(name):
    with pytest.warns(UserWarning, match="left out"):
        found = embedding(as_mudata(rna=cells(), **{name: antibodies()}))
    assert_same(found, embedding(cells()))


def test_hashtags_among_antibodies_are_left_out_unless_chosen():
    panel = named(antibodies(), [*(f"CD{index}" for index in range(7)), "Hashtag_1", "HTO-2"])
    with pytest.warns(UserWarning, match="2 features are hashtags.*Hashtag_1"):
        found = embedding(as_mudata(rna=cells(), prot=panel))
    assert_same(found, embedding(as_mudata(rna=cells(), prot=panel[:, :7])))
    with pytest.warns(UserWarning, match="includes 2 hashtags"):
        embedding(mdata := as_mudata(rna=cells(), prot=panel), mask_var=None)
    assert mdata.var["gmf_mask"].all()


@pytest.mark.parametrize("fit", [sf.tl.gmf, lambda adata, rank: sf.tl.nmf_regularized(adata, rank, loss="kl")])
def test_several_kinds_in_one_matrix_draw_a_warning(fit):
    with pytest.warns(UserWarning, match="modality_key='feature_types'"):
        fit(like_10x(Gene_Expression=cells(), Antibody_Capture=antibodies()), RANK)


@pytest.mark.parametrize("made_unique", [False, True])
def test_an_antibody_is_not_the_gene_of_its_name(reference, made_unique):
    query = like_10x(Antibody_Capture=named(antibodies(), reference.var_names[:3]), Gene_Expression=cells())
    if made_unique:
        query.var_names_make_unique()
    assert_same(projected(query, reference), projected(cells(), reference))


def test_antibodies_alone_do_not_pass_for_genes():
    embedding(reference := like_10x(Gene_Expression=cells()))
    with pytest.raises(ValueError, match="of the kind 'antibody'"):
        projected(like_10x(Antibody_Capture=cells()), reference)


def test_row_numbers_give_way_to_ids(reference):
    query = ad.AnnData(reference.X[:, ::-1], var={"feature_id": reference.var["gene_ids"].to_numpy()[::-1]})
    np.testing.assert_allclose(projected(query, reference), projected(cells(), reference), atol=1e-4)


def test_repeated_names_pair_by_id_also_in_raw():
    adata = cells()
    adata.var["gene_ids"] = [f"ENSG{index:011d}" for index in range(N_GENES)]
    with quiet("not unique"):
        adata.var_names = ["twin", "twin", *adata.var_names[2:]]
        adata.raw = adata[:, ::-1].copy()
        expected, found = (sf.tl.gmf(adata, RANK, use_raw=use_raw, copy=True) for use_raw in (False, True))
    np.testing.assert_array_equal(found.var["gmf_mean"], expected.var["gmf_mean"])


@pytest.mark.parametrize(
    ("modality", "ours", "theirs"),
    [
        ("prot", ["CD8a_TotalSeqB", "HLA.DR-ADT", "adt_CD4"], ["CD4", "HLA-DR", "CD8A"]),
        ("atac", ["chr2-100-900", "chr1_300_400", "chr1-100-200"], ["chr1:100-200", "chr1:300-400", "chr2:100-900"]),
    ],
)
def test_spellings_of_one_kind_match_without_a_note(modality, ours, theirs):
    match = Match.of(features(ours, modality), features(theirs, modality))
    assert (list(match.found), match.notes) == ([2, 1, 0], [])


@settings(derandomize=True, deadline=None, max_examples=30)
@given(st.lists(st.sampled_from("abcd"), min_size=2, max_size=8), st.randoms(use_true_random=False))
def test_ids_undo_any_order_of_repeated_names(names, random):
    wanted = features(names, gene_ids=[f"id{index}" for index in range(len(names))])
    order = random.sample(range(len(names)), len(names) - 1)
    found = Match.of(wanted.take(np.array(order)), wanted).found
    assert list(found) == [order.index(index) if index in order else -1 for index in range(len(names))]


def test_a_query_modality_that_matches_nothing_is_reported():
    embedding(reference := as_mudata(rna=cells(), prot=antibodies()))
    with pytest.warns(UserWarning, match="'prot' is left out"):
        found = projected(as_mudata(rna=cells(), prot=named(antibodies(), "vwxyz")), reference)
    assert_same(found, projected(cells(), reference))


def test_an_empty_modality_and_its_own_cells_are_left_out():
    empty = ad.AnnData(np.zeros((N_CELLS, 4), np.float32), obs=cells().obs[[]], var=pd.DataFrame(index=list("wxyz")))
    with quiet("5 cells with no counts"), pytest.warns(UserWarning, match="left out.*'other'"):
        found = embedding(as_mudata(rna=cells()[5:], other=empty))
    assert np.sum(~found.any(axis=1)) == 5


def test_modalities_that_spell_their_barcodes_differently_draw_a_warning():
    genes = cells()
    genes.obs_names += "-1"
    with pytest.warns(UserWarning, match="Only 0 of the 150 cells.*cell_0-1"):
        embedding(as_mudata(rna=genes, prot=antibodies()))


def test_a_modalitys_column_is_read_as_it_is_now():
    mdata = as_mudata(rna=cells(), prot=antibodies())
    mdata.obs["rna:batch"] = "stale"
    embedding(mdata, batch_key="rna:batch")
    assert list(mdata.uns["gmf"]["design"]["batches"]) == ["p", "q"]


@pytest.mark.parametrize("backed", [False, True])
def test_use_raw_finds_the_genes_that_only_raw_has(reference, backed, tmp_path):
    query = cells()
    query.raw = query.copy()
    query = query[:, :5].copy()
    query = ad.read_h5ad(write(query, tmp_path / "query.h5ad"), backed="r") if backed else query
    assert_same(projected(query, reference, use_raw=True), projected(cells(), reference))
    programs = pd.DataFrame(dense(reference.X[:3]), list("ABC"), reference.var_names)
    sf.tl.map_programs(query, programs, units="counts", use_raw=True)
    expected = sf.tl.map_programs(cells(), programs, units="counts", copy=True)
    assert_same(query.obsm["X_programs"], expected.obsm["X_programs"])


def test_files_and_plots_show_symbols_for_row_numbers(tmp_path):
    adata = ad.AnnData(cells().X, var={"feature_name": (symbols := list(cells().var_names))})
    sf.tl.nmf_regularized(adata, RANK, loss="kl")
    sf.io.write_programs(adata, tmp_path / "programs.tsv")
    assert list(sf.io.read_programs(tmp_path / "programs.tsv").columns) == symbols
    assert sf.pl.top_genes(adata, components=1, show=False).get_yticklabels()[0].get_text() in symbols


def test_a_small_joint_reference_is_written_and_maps_one_modality(tmp_path):
    genes = cells()
    genes.var["highly_variable"], genes.var["note"] = True, "text"
    genes.obs["half"], genes.obs["age"] = np.arange(N_CELLS) % 2, np.linspace(0, 1, N_CELLS)
    embedding(mdata := as_mudata(rna=genes, prot=antibodies()), batch_key="rna:half", covariates="rna:age")
    small = round_trip(sf.get.reference(mdata), tmp_path / "small.h5ad")
    assert list(small.var["highly_variable"].isna()) == [False] * N_GENES + [True] * antibodies().n_vars
    np.testing.assert_allclose(projected(genes.copy(), small), projected(as_mudata(rna=genes), mdata), atol=1e-4)
