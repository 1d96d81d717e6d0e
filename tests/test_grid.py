"""Every keyword that shapes a fit × every function that reads one × every container × memory and file.

A reader below checks its function against the data or a formula, and returns what it got. That must be the same from
a file as from memory, and the same for a lone modality as for a plain fit.
"""

import re
from concurrent.futures import Future
from dataclasses import replace

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from grid_support import CASES, FITS, N_CELLS, N_GENES, RANK, TRIALS, cells, keywords_of
from inputs.calls import assert_same
from matplotlib.figure import Figure
from scipy import stats
from support import quiet, round_trip

import scfactor as sf

READERS, OUTCOMES, FOLDER, RANKS = {}, {}, [], [2, 3, 4]
TRUTH = cells(features=slice(None))


def reads(name, when=lambda case: True):
    def register(reader):
        READERS[name] = reader, when
        return reader

    return register


def once(function):
    """A cache that also remembers an error, so that a fit which fails is not tried again for each reader."""

    def remembered(*arguments):
        if (function, arguments) not in OUTCOMES:
            outcome = OUTCOMES[function, arguments] = Future()
            try:
                outcome.set_result(function(*arguments))
            except Exception as error:
                outcome.set_exception(error)
        return OUTCOMES[function, arguments].result(timeout=0)

    return remembered


def is_gmf(case):
    return case.method == "gmf"


def is_nmf(case):
    return case.method == "nmf"


def assert_near(found, expected, share):
    assert np.linalg.norm(np.asarray(found) - np.asarray(expected)) <= share * np.linalg.norm(expected)


def correlation(first, second):
    return np.corrcoef(np.ravel(first), np.ravel(second))[0, 1]


def embedding(case, data):
    return data.obsm[case.keywords.get("key_added", f"X_{case.method}")]


def in_fit(case):
    return TRUTH.obs["trained"].to_numpy() if "mask_obs" in case.keywords else np.ones(N_CELLS, bool)


def by_entry(case, keyword, default, genes):
    name = case.keywords.get(keyword)
    return default if name is None else TRUTH.obs[[name]].to_numpy() if name in TRUTH.obs else case.table(name)[genes]


def design(frame, names):
    """The columns that `get.coefficients` names, such as `intercept`, `age` and `sex[m]`."""
    columns = pd.get_dummies(frame, prefix_sep="[").rename(columns=lambda name: name + "]" * ("[" in name))
    return columns.assign(intercept=1)[list(names)].to_numpy(float)


@reads("get.scores")
def scores(case, data):
    found = sf.get.scores(data, case.key)
    np.testing.assert_array_equal(found, data.obsm.get(f"{case.key}_scores", embedding(case, data)))
    types = pd.get_dummies(TRUTH.obs["type"]).to_numpy(float)
    regressors = np.column_stack([found, np.ones(N_CELLS)])
    assert_near(regressors @ np.linalg.lstsq(regressors, types)[0], types, 0.5)
    return found


@reads("get.loadings")
def loadings(case, data):
    found = sf.get.loadings(data, case.key)
    chosen = TRUTH.var["chosen"][data.var_names] if "mask_var" in case.keywords else slice(None)
    assert list(found.index) == list(data.var_names[chosen])
    np.testing.assert_array_equal(found, data.varm[case.key][chosen])
    assert_same(pd.concat([sf.get.loadings(data, case.key, modality=name) for name in case.modalities]), found)
    return found


@reads("get.top_genes")
def top_genes(case, data):
    for name in case.modalities:
        first = sf.get.top_genes(data, case.key, by="loading", n_genes=1, modality=name)
        assert list(first["gene"]) == list(sf.get.loadings(data, case.key, modality=name).abs().idxmax())
    return sf.get.top_genes(data, case.key)


@reads("get.coefficients", is_gmf)
def coefficients(case, data):
    """They add up to the linear predictor: offset + X Bᵀ + Γ Zᵀ + U Vᵀ."""
    found, rows = {}, in_fit(case)
    for at, name in enumerate(case.modalities):
        by_gene, by_cell = (sf.get.coefficients(data, case.key, axis=axis, modality=name) for axis in ("var", "obs"))
        by_cell = by_cell.rename(columns=lambda column, name=name: re.sub(rf"^{name}:|\[{name}]", "", column))
        by_cell = by_cell.loc[:, ~by_cell.columns.str.contains("rna|prot")]
        eta = sf.get.scores(data, case.key).to_numpy() @ sf.get.loadings(data, case.key, modality=name).to_numpy().T
        eta = eta + design(TRUTH.obs, by_gene.columns) @ by_gene.to_numpy().T
        eta = eta + by_cell.to_numpy() @ design(TRUTH.var.loc[by_gene.index], by_cell.columns).T
        eta = np.asarray(eta + by_entry(case, "offset", 0, by_gene.index))
        np.testing.assert_allclose(
            sf.get.fitted(data, case.key, kind="link", modality=name)[rows], eta[rows], atol=2e-3
        )
        assert ("length" in by_cell) == ("var_covariates" in case.keywords)
        assert ("sex[m]" in by_gene) == ("covariates" in case.keywords)
        found[at] = {"var": by_gene, "obs": by_cell}
    return found


@reads("get.fitted", is_gmf)
def fitted(case, data):
    means, eta = (sf.get.fitted(data, case.key, kind=kind) for kind in ("response", "link"))
    inverse_link = {"counts": np.exp, "logs": np.asarray, "proportions": stats.norm.cdf}[case.scale]
    np.testing.assert_allclose(
        sf.get.fitted(data, case.key, without="dropout"), inverse_link(eta), rtol=1e-4, atol=1e-6
    )
    observed = case.table()[means.columns]
    assert correlation(means, observed) > 0.75
    assert_near(means.mean(), observed.mean(), 0.1)
    left_out = sf.get.fitted(data, case.key, genes=["gene_4"])
    assert correlation(left_out, case.table()["gene_4"]) > 0.6
    return {"means": means, "left out": left_out, "corrected": sf.get.fitted(data, case.key, without="all")}


@reads("get.residuals", is_gmf)
def residuals(case, data):
    pearson, deviance = (sf.get.residuals(data, case.key, kind=kind) for kind in ("pearson", "deviance"))
    genes, mean = pearson.columns, sf.get.fitted(data, case.key).astype(float)
    alpha = data.var[f"{case.key}_dispersion"][genes]
    excess = data.var[f"{case.key}_zero_inflation"][genes] if case.keywords.get("family") == "zinb" else 0
    variances = {"poisson": mean, "gaussian": 1, "binomial": mean * (1 - mean)}
    variance = variances.get(case.keywords.get("family"), mean + mean**2 * (alpha + excess) / (1 - excess))
    expected = (case.table()[genes] - mean) * np.sqrt(by_entry(case, "weights", 1, genes) / variance)
    np.testing.assert_allclose(pearson, expected, rtol=1e-3, atol=1e-3)
    assert correlation(pearson, deviance) > 0.9
    if case.keywords.get("dispersion") == "alpha":
        np.testing.assert_allclose(alpha, TRUTH.var["alpha"][genes], rtol=1e-5)
    return {"pearson": pearson, "deviance": deviance}


@reads("get.sample_counts", is_gmf)
def sample_counts(case, data):
    drawn, means = sf.get.sample_counts(data, case.key), sf.get.fitted(data, case.key)
    assert_near(drawn.mean(axis=1), means.mean(axis=1), 0.2)
    if case.scale != "logs":
        counts = drawn * (TRIALS if case.scale == "proportions" else 1)
        assert "weights" in case.keywords or (counts == counts.round()).all(axis=None)
        assert (counts >= 0).all(axis=None)
    return drawn


@reads("get.usages", is_nmf)
def usages(case, data):
    shares = sf.get.usages(data, case.key)
    np.testing.assert_allclose(shares.sum(axis=1), 1, rtol=1e-5)
    assert shares.groupby(TRUTH.obs["type"], observed=True).mean().idxmax(axis=1).nunique() == 3
    return shares


@reads("tl.project")
def project(case, data):
    query, rows = case.data(), in_fit(case)
    sf.tl.project(query, data, case.key)
    assert_near(embedding(case, query)[rows], embedding(case, data)[rows], 0.05)
    assert_near(sf.get.scores(query, case.key)[rows], sf.get.scores(data, case.key)[rows], 0.05)
    assert_near(embedding(case, query), embedding(case, data), 0.15)
    assert 0.35 < query.obs[f"{case.key}_novelty"][rows].mean() < 0.65
    return {"embedding": embedding(case, query), "novelty": query.obs[f"{case.key}_novelty"]}


@reads("get.reference")
def reference(case, data):
    small, query = sf.get.reference(data, "type", case.key), case.data()
    sf.tl.project(query, small, case.key)
    assert small.X is None
    np.testing.assert_allclose(embedding(case, query), result(case, "tl.project")["embedding"], rtol=1e-4, atol=1e-4)
    return {"varm": dict(small.varm), "embedding": embedding(case, query)}


@once
def labelled(case, place):
    query = case.data()
    sf.tl.transfer_labels(query, stored(case)[place], "type", case.key, basis="umap")
    return query


@reads("tl.transfer_labels")
def transfer_labels(case, data):
    query = labelled(case, place_of(case, data))
    assert np.mean(np.asarray(query.obs["type_predicted"]) == np.asarray(TRUTH.obs["type"])) > 0.95
    assert query.obs["type_confidence"].median() > 0.8
    assert_near(query.obsm["X_umap"], data.obsm["X_umap"], 0.3)
    return query.obs[["type_predicted", "type_confidence"]]


@reads("tl.rank_genes")
def rank_genes(case, data):
    """Also the genes that were not fitted get the slopes of a plain regression."""
    with quiet("pull", "inplace keyword"):
        data = sf.tl.rank_genes(data, case.key, copy=True)
    found = sf.get.loadings(data, case.key, kind="zscore")
    assert list(found.index) == list(data.var_names)
    along = sf.get.usages(data, case.key) if is_nmf(case) else stats.zscore(sf.get.scores(data, case.key))
    values = case.table()[found.index[:N_GENES]]
    values = values if case.scale == "logs" else values.div(values.sum(axis=1), axis=0)
    assert correlation(found[:N_GENES], np.linalg.lstsq(along, stats.zscore(values))[0].T) > 0.9
    return found


def mapped(case, programs, **keywords):
    query = case.data()
    sf.tl.map_programs(query, programs, **keywords)
    return sf.get.usages(query, "programs")


@reads("tl.map_programs", is_nmf)
def map_programs(case, data):
    shares = mapped(case, data, key=case.key)
    assert correlation(shares, sf.get.usages(data, case.key)) > 0.95
    return shares


@reads("io.write_programs", is_nmf)
def write_programs(case, data):
    sf.io.write_programs(data, path := FOLDER[0] / "programs.tsv", key=case.key)
    table, own = sf.io.read_programs(path), sf.get.loadings(data, case.key).T
    assert list(table.columns) == list(own.columns)
    np.testing.assert_allclose(*(each.div(each.sum(axis=1), axis=0) for each in (table, own)), atol=1e-6)
    matrix = {name: value for name, value in case.keywords.items() if name in {"layer", "use_raw"}}
    np.testing.assert_allclose(mapped(case, path, **matrix), result(case, "tl.map_programs"), atol=1e-3)
    return table


@reads("tl.name_components")
def name_components(case, data):
    with quiet("pull", "inplace keyword"):
        found = sf.get.scores(sf.tl.name_components(data, {1: "first"}, case.key, copy=True), case.key)
    np.testing.assert_array_equal(found["first"], sf.get.scores(data, case.key).iloc[:, 0])
    return found


@reads("tl.compare")
def compare(case, data):
    """With the types as conditions, the means of the samples give back those of the cells."""
    with quiet("pull", "inplace keyword"):
        data = data.copy()
    data.obs["part"] = np.arange(N_CELLS) // 30
    sf.tl.compare(data, "type", sample_key=["type", "part"], key=case.key, kinds="component")
    found = sf.get.comparison(data).query("contrast == 'B vs A'").set_index("name")["effect"]
    values = (sf.get.usages if is_nmf(case) else sf.get.scores)(data, case.key)
    means = values.groupby(TRUTH.obs["type"], observed=True).mean()
    assert_near(found, (means.loc["B"] - means.loc["A"])[found.index], 1e-4)
    return found


@reads("warm start", is_gmf)
def warm_start(case, data):
    with quiet("pull", "inplace keyword"):
        again = case.fit(data.copy(), init=case.key, key_added="again", n_comps=data.varm[case.key].shape[1])
    means = sf.get.fitted(again, "again")
    assert_near(means, result(case, "get.fitted")["means"], 0.05)
    return means


@reads("tl.select_rank")
def select_rank(case, data):
    record = ranked(case)[place_of(case, data)].uns[case.key]
    assert list(record["table"]["rank"]) == RANKS
    assert np.isfinite(record["table"].to_numpy(float)).any(axis=0).all()
    assert record["rank"] in RANKS
    return record["table"]


def plot(name, n_panels, check, *arguments, when=lambda case: True, **keywords):
    """Register a plot. It is drawn on bare axes and never rendered, and gives the numbers that it drew."""

    @reads(f"pl.{name}", when)
    def reader(case, data):
        figure = Figure()
        data = ranked(case)[place_of(case, data)] if name == "rank_selection" else data
        axes = [figure.add_axes((0, 0, 1, 1)) for _ in range(n_panels)]
        objects = [labelled(case, place_of(case, data)), data] if name == "mapping" else [data]
        chooses = case.container == "mudata" and "modality" in keywords_of(getattr(sf.pl, name))
        own = {"modality": case.modalities[-1]} if chooses else {}
        getattr(sf.pl, name)(*objects, *arguments, case.key, ax=axes if n_panels > 1 else axes[0], **keywords | own)
        assert check(case, data, *axes)
        drawn = [
            *(line.get_xydata() for ax in axes for line in ax.lines),
            *(image.get_array() for ax in axes for image in ax.images),
            *(points.get_offsets() for ax in axes for points in ax.collections),
            *(bar.get_bbox().bounds for ax in axes for bar in ax.patches if hasattr(bar, "get_bbox")),
        ]
        return dict(enumerate(drawn))


def shows_the_top_gene(case, data, ax):
    first = sf.get.top_genes(data, case.key, modality=case.modalities[-1], n_genes=1)["gene"][0]
    return first in {label.get_text() for label in (*ax.get_xticklabels(), *ax.get_yticklabels())}


def shows_the_trace(case, data, ax):
    points, info = np.vstack([line.get_xydata() for line in ax.lines]), data.uns[case.key]
    return np.array_equal(points[np.argsort(points[:, 0]), 1], info.get("history", info)["objective"])


def shows_every_component(case, data, ax):
    n_shown = ax.images[0].get_array().size if ax.images else len(ax.patches)
    return n_shown == data.varm[case.key].shape[1]


def shows_the_scores(case, data, ax):
    return np.allclose(np.sort(ax.collections[0].get_array()), np.sort(sf.get.scores(data, case.key).iloc[:, 0]))


def shows_the_means(case, data, ax):
    means = sf.get.scores(data, case.key).groupby(TRUTH.obs["type"], observed=True).mean()
    return np.allclose(np.sort(ax.images[0].get_array(), axis=None), np.sort(means, axis=None), atol=1e-4)


def shows_a_variance_like_the_models(case, data, ax, _):
    observed, model = ax.lines[:2]
    return 0.4 < np.median(observed.get_ydata() / model.get_ydata()) < 4


def shows_every_cell(case, data, ax):
    return sum(len(points.get_offsets()) for points in ax.collections) == 2 * N_CELLS


def has_batches(case):
    return is_gmf(case) and "batch_key" in case.keywords


def has_restarts(case):
    return "n_restarts" in case.keywords


plot("top_genes", 1, shows_the_top_gene, components=1, n_genes=2)
plot("loadings", 1, shows_the_top_gene, n_genes=1)
plot("convergence", 1, shows_the_trace)
plot("variance_explained", 1, shows_every_component)
plot("scores", 1, shows_the_scores, components=1)
plot("scores_by_group", 1, shows_the_means, "type", standardize=False)
plot("covariates", 1, lambda case, data, ax: ax.images[0].get_array().max() > 0.4, "type")
plot("mean_variance", 2, shows_a_variance_like_the_models, when=is_gmf)
plot("residuals", 3, lambda case, data, *axes: 0.6 < np.median(axes[2].lines[0].get_ydata()) < 2, when=is_gmf)
plot("batches", 2, lambda case, data, _, ax: min(bar.get_width() for bar in ax.patches) > 0.7, when=has_batches)
plot("stability", 1, lambda case, data, ax: len(ax.patches) == RANK, when=has_restarts)
plot("mapping", 1, shows_every_cell, "type")
plot("rank_selection", 1, lambda case, data, ax: f"rank {data.uns[case.key]['rank']}" in ax.get_title())


@pytest.fixture(scope="module", autouse=True)
def folder(tmp_path_factory):
    FOLDER[:] = [tmp_path_factory.mktemp("grid")]
    yield
    OUTCOMES.clear()


def in_both_places(data):
    path = FOLDER[0] / ("fit.h5ad" if isinstance(data, ad.AnnData) else "fit.h5mu")
    return {"memory": data, "file": round_trip(data, path)}


def place_of(case, data):
    return "memory" if data is stored(case)["memory"] else "file"


@once
def stored(case):
    data, noise = case.fit(case.data()), np.random.default_rng(0).random((N_CELLS, 2))
    data.obsm["X_umap"] = 10 * np.eye(3, 2)[TRUTH.obs["type"].cat.codes] + noise
    return in_both_places(data)


@once
def ranked(case):
    """A rank that was chosen with the fit's keywords, but for those that hold for one rank only."""
    data, left_out = case.data(), {"n_comps", "key_added", "gpower_norms"}
    keywords = {name: value for name, value in case.keywords.items() if name not in left_out}
    brief = {"n_restarts": 2, "max_iter": 10} if is_nmf(case) else {}
    with quiet("rank tried", "max_iter"):
        sf.tl.select_rank(data, case.method, ranks=RANKS, key_added=case.key, **keywords | brief)
    return in_both_places(ad.AnnData(uns={case.key: data.uns[case.key]}))


@once
def result(case, name):
    return READERS[name][0](case, stored(case)["memory"])


GRID = [(case, name) for case in CASES for name, (_, when) in READERS.items() if when(case)]


@pytest.mark.parametrize(("case", "name"), GRID, ids=str)
def test_reading(case, name):
    found = result(case, name)
    assert_same(READERS[name][0](case, stored(case)["file"]), found)
    if case.container == "lone":
        assert_same(found, result(replace(case, container="anndata"), name))


@pytest.mark.parametrize("method", FITS)
def test_no_keyword_is_missing_from_the_grid(method):
    in_rows = {name for case in CASES if case.method == method for name in case.keywords}
    change_nothing = {"adata", "n_jobs", "progress", "copy"}
    in_test_spellings = {"use", "mask", "rng", "out", "n_samples"}
    in_test_spatial = {"spatial_key", "section_key", "smoothing"}
    assert keywords_of(FITS[method]) - change_nothing - in_test_spellings - in_test_spatial == in_rows


def test_no_function_is_missing_from_the_grid():
    public = {f"{name}.{function}" for name in ("get", "pl", "tl", "io") for function in getattr(sf, name).__all__}
    read_no_fit = {f"tl.{fit.__name__}" for fit in FITS.values()} | {"io.read_programs"}
    read_no_fit |= {"get.comparison", "pl.comparison"}
    assert public - read_no_fit == READERS.keys() - {"warm start"}
