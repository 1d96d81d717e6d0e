"""Which scale the values are on: for a count model, within one matrix, and in a query."""

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from inputs.calls import tolerant
from scipy import sparse
from support import dense, quiet, round_trip, shared_data, write

import scfactor as sf
from scfactor._adata.scales import judge
from scfactor._engine.block import as_block


def droplets(seed=0):
    rng = np.random.default_rng(seed)
    return rng.poisson(rng.lognormal(-1, 1.4, 400) * rng.lognormal(0, 0.5, (200, 1))).astype(float) + np.eye(200, 400)


def per_million(values):
    return 1e6 * values / values.sum(axis=1, keepdims=True)


def tpm(values):
    return per_million(values / np.random.default_rng(0).lognormal(0, 0.5, values.shape[1]))


TRANSFORMED = {
    "cpm": per_million,
    "rounded cpm": lambda y: np.rint(per_million(y)),
    "cpm of some genes": lambda y: per_million(y)[:, :150],
    "size factors": lambda y: y / np.random.default_rng(0).lognormal(0, 0.3, (len(y), 1)),
    "tpm": tpm,
    "tpm of some genes": lambda y: tpm(y)[:, :200],
    "log tpm of some genes": lambda y: np.log2(tpm(y) + 1)[:, :200],
    "scaled": lambda y: y / np.maximum(y.std(axis=0), 0.01),
    "square root": lambda y: np.sqrt(per_million(y))[:, :150],
}
STILL_COUNTS = {
    "downsampled": lambda y, rng: np.array([rng.multivariate_hypergeometric(row.astype(int), 60) for row in y]),
    "ambient subtracted": lambda y, rng: np.maximum(y - 0.1 * np.outer(y.sum(axis=1), y.sum(axis=0)) / y.sum(), 0),
    "ambient share removed": lambda y, rng: y * rng.beta(18, 2, (len(y), 1)) ** rng.uniform(0.3, 2, y.shape[1]),
    "estimated": lambda y, rng: y * np.where(rng.random(y.shape) < 0.5, 1, rng.uniform(0.2, 1.5, y.shape)),
    "reads": lambda y, rng: np.ceil(y * rng.gamma(1, 30, y.shape)),
}


@pytest.mark.parametrize("function", [sf.pp.deviant_genes, lambda adata: sf.tl.gmf(adata, 1)])
@pytest.mark.parametrize("name", TRANSFORMED)
def test_transformed_counts_get_a_warning(name, function):
    with pytest.warns(UserWarning, match="does not look like counts"), tolerant():
        function(ad.AnnData(TRANSFORMED[name](droplets())))


@pytest.mark.parametrize("name", STILL_COUNTS)
def test_corrected_and_estimated_counts_are_quiet(name):
    adata = ad.AnnData(STILL_COUNTS[name](droplets(), np.random.default_rng(0)))
    sf.pp.deviant_genes(adata, 10)
    assert adata.var["highly_variable"].sum() == 10


@pytest.mark.parametrize("name", ["buettner", "cosmx_lung", "pbmc_adt", "pbmc_cite", "rna_mix"])
def test_real_counts_are_told_from_their_cpm(name):
    adata = ad.AnnData(shared_data(f"labelled/{name}").X[:256])
    sf.pp.deviant_genes(adata)
    adata.X = per_million(dense(adata.X))[:, ::2].repeat(2, axis=1)[:, : adata.n_vars]
    with pytest.warns(UserWarning, match="does not look like counts"):
        sf.pp.deviant_genes(adata)


def logs(values, total=1e4, base=np.e):
    return np.log1p(total * values / values.sum(axis=1, keepdims=True)) / np.log(base)


def cells(values, **obs):
    adata = ad.AnnData(sparse.csr_matrix(values, dtype=np.float32))
    adata.var_names = [f"G{gene}" for gene in range(adata.n_vars)]
    adata.obs = adata.obs.assign(**obs)
    return adata


def typed(n_cells=600):
    """Counts of three types. The last has one marker that is most of it, as a secretory cell has."""
    rng, types = np.random.default_rng(0), np.arange(n_cells) % 3
    means = rng.lognormal(-0.5, 1.2, 300) * (1 + 4 * (np.arange(300) % 10 == np.arange(3)[:, None]))
    means[2, 2] = 4 * means[2].sum()
    means *= 1500 / means.sum(axis=1, keepdims=True)
    return rng.poisson(means[types] * rng.lognormal(0, 0.4, (n_cells, 1))).astype(float)


COUNTS, SOME = typed(), np.arange(300) < 60


@pytest.fixture(scope="module", params=["nmf_regularized", "sparse_pca"])
def reference(request, tmp_path_factory):
    adata = getattr(sf.tl, request.param)(
        cells(logs(COUNTS[:300]), type=list("abc") * 100), 3, mask_var=SOME, copy=True
    )
    return round_trip(adata, tmp_path_factory.mktemp("reference") / "fit.h5ad")


def only_warning(call, *arguments, **keywords):
    with pytest.warns(UserWarning, match=".") as said:
        call(*arguments, **keywords)
    (message,) = (str(item.message) for item in said)
    return message


@given(st.floats(100, 1e6), st.sampled_from([np.e, 2, 10]), st.booleans())
def test_the_base_and_the_total_of_logs_are_recovered(total, base, is_cut):
    found = judge(as_block(logs(COUNTS[:40], total, base)[:, : 100 if is_cut else None]))
    assert (found.kind, found.base) == ("logs", pytest.approx(base, rel=1e-5))
    assert found.total == (None if is_cut else pytest.approx(total, rel=1e-3))


def test_logs_of_tpm_are_named():
    with pytest.raises(ValueError, match="looks log-normalised"):
        sf.pp.deviant_genes(cells(np.log2(1 + tpm(COUNTS))))
    assert "logarithm, also of TPM" in only_warning(sf.pp.deviant_genes, cells(logs(tpm(COUNTS))[:, SOME]))


def test_a_record_of_log1p_decides_nothing():
    adata = cells(np.minimum(COUNTS, 15) * np.random.default_rng(0).uniform(0.7, 1, COUNTS.shape))
    adata.layers["logs"], adata.uns["log1p"] = np.log1p(adata.X), {"base": None}
    assert sf.pp.deviant_genes(adata, 10, copy=True).var["highly_variable"].sum() == 10


@pytest.mark.parametrize("source", ["csr", "csc", "dense", "backed", "view", "dask"])
@pytest.mark.parametrize(("odd", "batch_key"), [(np.arange(400, 600), None), (np.arange(570, 582), "batch")])
def test_logs_far_down_the_matrix_are_found(source, odd, batch_key, tmp_path):
    values = COUNTS.copy()
    values[odd] = logs(values[odd])
    adata = cells(values, batch=np.isin(np.arange(600), odd))
    if source in {"backed", "view"}:
        write(adata, tmp_path / "cells.h5ad")
        adata = ad.read_h5ad(tmp_path / "cells.h5ad", backed="r")
        adata = adata[5:] if source == "view" else adata
    elif source == "dask":
        adata.X = pytest.importorskip("dask.array").from_array(adata.X, chunks=(70, -1), asarray=False)
    elif source != "csr":
        adata.X = values if source == "dense" else adata.X.tocsc()
    with quiet("absent from"):
        message = only_warning(sf.pp.deviant_genes, adata, batch_key=batch_key)
    assert int(message.split("in some cells, such as '")[1].partition("'")[0]) in odd


@pytest.mark.parametrize(
    ("other", "named"),
    [(COUNTS, "raw counts"), (logs(COUNTS, 1e6), "1,000,000 a cell"), (logs(COUNTS, base=2), "base 2")],
)
def test_one_batch_on_another_scale(other, named, reference):
    adata = cells(np.vstack([logs(COUNTS[:500]), other[500:]]), batch=np.arange(600) // 100)
    for message in (
        only_warning(sf.tl.sparse_pca, adata, 2, batch_key="batch", copy=True),
        only_warning(sf.tl.project, adata, reference, batch_key="batch"),
    ):
        assert "another scale in some cells, such as '500'" in message
        assert named in message


OTHER_SCALES = {
    "another total": (logs(COUNTS, 2000), "natural logs, of 2,000 a cell"),
    "twice the total": (logs(COUNTS, 2e4), "of 20,000 a cell"),
    "base 2": (logs(COUNTS, base=2), "logs to base 2"),
    "base 10, cut": (logs(COUNTS, base=10)[:, SOME], "logs to base 10"),
    "another total, cut": (logs(COUNTS, 1000)[:, SOME], "normalised to another total"),
    "cut before normalising": (logs(COUNTS[:, SOME], 3e4), "of 30,000 a cell"),
    "logs of tpm, cut": (np.log1p(tpm(COUNTS))[:, SOME], "normalised to another total"),
    "not logged": (per_million(COUNTS) / 100, "normalised counts (10,000 a cell)"),
    "counts": (COUNTS, "raw counts"),
}


@pytest.mark.parametrize("name", OTHER_SCALES)
def test_a_query_on_another_scale_is_named_and_no_batch_is_blamed(name, reference):
    values, named = OTHER_SCALES[name]
    message = only_warning(sf.tl.transfer_labels, cells(values[300:]), reference, "type")
    assert named in message
    assert "target_sum=10000" in message


@pytest.mark.parametrize("genes", [slice(None), SOME])
@pytest.mark.parametrize("chosen", [slice(300, None), slice(302, None, 3), slice(300, 308)])
def test_a_query_on_the_same_scale_is_quiet(reference, chosen, genes):
    with quiet("as another batch or condition does"):
        labels = sf.tl.transfer_labels(cells(logs(COUNTS)[chosen][:, genes]), reference, "type", copy=True).obs
    assert labels["type_predicted"].tolist() == (list("abc") * 200)[chosen]


def test_a_doubtful_scale_is_named_beside_the_batch():
    adata = sf.tl.sparse_pca(cells(logs(COUNTS[:300])), 3, copy=True)
    adata.uns["sparse_pca"]["data_scale"] = {
        name: adata.uns["sparse_pca"]["data_scale"][name] for name in ("kind", "typical_value")
    }
    sf.tl.project(cells(logs(COUNTS[300:])), adata)
    assert "Check that it was prepared as" in only_warning(sf.tl.project, cells(logs(COUNTS[300:], 1000)), adata)
    assert "looks like raw counts" in only_warning(sf.tl.project, cells(COUNTS[300:]), adata)


@pytest.mark.parametrize("fit", [sf.tl.gmf, lambda *a, **k: sf.tl.nmf_regularized(*a, loss="kl", **k)])
def test_a_count_model_takes_any_depth_and_blames_no_batch_for_tpm(fit):
    with quiet("one gene"):
        adata = fit(cells(COUNTS[:300]), 3, copy=True)
    with quiet("as another batch or condition does"):
        sf.tl.project(cells(np.random.default_rng(0).poisson(30 * COUNTS[300:]) + np.eye(300)), adata)
    assert "every cell sums to 1,000,000" in only_warning(sf.tl.project, cells(tpm(COUNTS[300:])), adata)


@pytest.mark.parametrize("name", ["another total", "base 2", "another total, cut", "counts"])
def test_a_file_of_programs_carries_its_scale(name, tmp_path):
    adata, path = sf.tl.nmf_regularized(cells(logs(COUNTS)), 3, mask_var=SOME, copy=True), tmp_path / "programs.csv"
    sf.io.write_programs(adata, path)
    sf.io.write_programs(sf.io.read_programs(path), path, genes_in="rows")
    sf.tl.map_programs(adata, path)
    values, named = OTHER_SCALES[name]
    assert named in only_warning(sf.tl.map_programs, cells(values), path)


def test_logs_on_the_programs_of_others():
    adata = cells(logs(COUNTS))
    adata.layers["counts"] = COUNTS
    table = pd.DataFrame([COUNTS[at::3].mean(axis=0) / COUNTS.std(axis=0) for at in range(3)], columns=adata.var_names)
    assert "layer='counts'" in only_warning(sf.tl.map_programs, adata, table)
    sf.tl.map_programs(adata, table, layer="counts")
    sf.tl.map_programs(adata, table, scale_genes=True)
