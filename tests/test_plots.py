import itertools
import tracemalloc

import anndata as ad
import numpy as np
import pandas as pd
import pytest
import scanpy as sc
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib import pyplot
from support import dense, quiet, write

import scfactor as sf

FITS = ["gmf", "sparse_pca", "ebcd", "nmf"]
OF_CELLS = {
    "scores": lambda adata, key, **options: sf.pl.scores(adata, key, basis=f"X_{key}", **options),
    "means": lambda adata, key, **options: sf.pl.scores_by_group(adata, "cell_type", key, **options),
    "boxes": lambda adata, key, **options: sf.pl.scores_by_group(adata, "cell_type", key, kind="box", **options),
    "covariates": lambda adata, key, **options: sf.pl.covariates(adata, ["cell_type", "library_size"], key, **options),
}
OF_FITS = {name: getattr(sf.pl, name) for name in ("variance_explained", "convergence", "top_genes", "loadings")}
OF_GMF = {name: getattr(sf.pl, name) for name in ("rank_selection", "mean_variance", "residuals")}
PLOTS = OF_CELLS | OF_FITS | OF_GMF


@pytest.fixture(scope="module")
def fitted():
    adata = sf.datasets.simulate(400, 60, n_types=3, n_batches=1, library_size=3000, n_gradients=1)
    adata.layers["counts"] = adata.X.copy()
    sc.pp.normalize_total(adata)
    sc.pp.log1p(adata)
    sf.tl.select_rank(adata, ranks=range(1, 9), layer="counts")
    sf.tl.gmf(adata, 3, layer="counts")
    for fit in (sf.tl.sparse_pca, sf.tl.ebcd, sf.tl.nmf_regularized):
        fit(adata, 3)
    sf.tl.map_programs(adata, "nmf")
    return adata


@pytest.fixture
def adata(fitted):
    return fitted.copy()


def first(axes):
    return np.ravel(axes)[0]


def texts(labels):
    return [label.get_text() for label in labels]


def cells_of(ax):
    return np.asarray(ax.images[0].get_array())


def drawn(ax):
    """All the numbers in a panel."""
    parts = [line.get_xydata() for line in ax.lines] + [bar.get_bbox().extents for bar in ax.patches]
    parts += [image.get_array() for image in ax.images] + [points.get_offsets() for points in ax.collections]
    return np.concatenate([np.ravel(part) for part in parts])


def assert_readable(axes):
    """Names do not touch, and no name or title leaves the figure."""
    figure = first(axes).figure
    figure.canvas.draw()
    page = figure.bbox.padded(1)
    for ax in np.ravel(axes):
        for labels in (ax.get_xticklabels(), ax.get_yticklabels(), [ax.title]):
            boxes = [label.get_window_extent() for label in labels if label.get_text() and not label.get_parse_math()]
            assert not any(one.overlaps(other) for one, other in itertools.pairwise(boxes))
            assert all(page.contains(*box.p0) and page.contains(*box.p1) for box in boxes)


@pytest.mark.parametrize("name", PLOTS)
def test_ax_and_show(name, adata, monkeypatch):
    shown = []
    monkeypatch.setattr(pyplot, "show", lambda: shown.append(name))
    _, ax = pyplot.subplots()
    assert PLOTS[name](adata, "gmf", ax=ax) is ax
    assert (ax.has_data(), len(pyplot.get_fignums()), shown) == (True, 1, [])
    assert PLOTS[name](adata, "gmf") is None
    assert shown == [name]


def test_autoshow_and_several_axes(adata):
    sc.settings.autoshow = False
    try:
        assert len(sf.pl.top_genes(adata)) == 3
    finally:
        sc.settings.autoshow = True
    _, axes = pyplot.subplots(1, 2)
    assert [ax.get_title() for ax in sf.pl.top_genes(adata, components=["gmf_3", 1], ax=axes)] == ["gmf_3", "gmf_1"]
    with pytest.raises(ValueError, match="3 panels, but ax holds 2"):
        sf.pl.top_genes(adata, components=[1, 2, 3], ax=axes)


@pytest.mark.parametrize("name", PLOTS)
def test_subsets_and_files_plot_like_copies(name, fitted, tmp_path):
    view = fitted[fitted.obs["cell_type"] != "type_1"][:, np.arange(59, 0, -2)]
    expected = drawn(first(PLOTS[name](view.copy(), "gmf", show=False)))
    path = write(view.copy(), tmp_path / "fit.h5ad")
    backed = ad.read_h5ad(path, backed="r")
    for other in (view, backed):
        np.testing.assert_allclose(drawn(first(PLOTS[name](other, "gmf", show=False))), expected, rtol=1e-5)
    backed.file.close()
    assert view.is_view


@pytest.mark.parametrize("key", FITS)
def test_projections_plot_their_cells_and_refuse_the_rest(key, fitted):
    query = ad.AnnData(fitted.X, obs=fitted.obs[["cell_type", "library_size"]], var=fitted.var[[]])
    query.layers["counts"] = fitted.layers["counts"]
    sf.tl.project(query, fitted, key)
    for plot in OF_CELLS.values():
        assert first(plot(query, key, show=False)).has_data()
    found, expected = (cells_of(OF_CELLS["covariates"](each, key, show=False)) for each in (query, fitted))
    np.testing.assert_allclose(found, expected, atol=0.02)
    for plot in OF_FITS.values():
        with pytest.raises((KeyError, ValueError), match="only scores"):
            plot(query, key)


@pytest.mark.parametrize(("key", "entry"), [("gmf", "deviance_ratio"), ("nmf", "variance_ratio")])
def test_shares(key, entry, fitted):
    for cumulative, expected in ((False, fitted.uns[key][entry]), (True, np.cumsum(fitted.uns[key][entry]))):
        ax = sf.pl.variance_explained(fitted, key, cumulative=cumulative, show=False)
        np.testing.assert_allclose([bar.get_height() for bar in ax.patches], 100 * expected)
        assert entry.removesuffix("_ratio") in ax.get_ylabel().lower()


def test_convergence_tells_of_an_early_stop(adata):
    with pytest.warns(sf.ConvergenceWarning):
        sf.tl.nmf_regularized(adata, 3, max_iter=4)
    ax, trace = sf.pl.convergence(adata, "nmf", log=True, show=False), adata.uns["nmf"]["objective"]
    assert "not converged" in ax.get_title()
    np.testing.assert_allclose(ax.lines[0].get_ydata(), trace[:-1] - trace[-1])


@pytest.mark.parametrize(
    ("method", "criterion"), [("gmf", "cv"), ("gmf", "bic"), ("sparse_pca", "cv"), ("nmf", "stability")]
)
def test_rank_criteria_have_error_bars_and_the_choice(method, criterion, adata):
    layer = "counts" if method == "gmf" else None
    rank = sf.tl.select_rank(adata, method, criterion=criterion, ranks=[2, 3, 5], layer=layer)
    ax, table = first(sf.pl.rank_selection(adata, method, show=False)), adata.uns[f"{method}_rank"]["table"]
    bars = np.array(ax.collections[0].get_segments())
    np.testing.assert_allclose(bars[:, 1], np.c_[table["rank"], table[criterion] + table[f"{criterion}_se"]])
    assert [line.get_xdata()[0] for line in ax.lines if line.get_label() == "chosen"] == [rank]


def test_scree_of_an_automatic_rank(adata):
    del adata.uns["gmf_rank"]
    with pytest.raises(KeyError, match="select_rank"):
        sf.pl.rank_selection(adata)
    sf.tl.gmf(adata, "auto", layer="counts")
    scree, _ = sf.pl.rank_selection(adata, show=False)
    np.testing.assert_array_equal(scree.lines[0].get_ydata(), adata.uns["gmf"]["rank_selection"]["eigenvalues"])


def test_top_genes_of_ebcd_have_intervals(fitted):
    ax = sf.pl.top_genes(fitted, "ebcd", components=2, n_genes=4, show=False)
    loading, sd = fitted.varm["ebcd"][:, 1], fitted.varm["ebcd_sd"][:, 1]
    top = np.argsort(-np.abs(loading))[:4]
    assert texts(ax.get_yticklabels()) == list(fitted.var_names[top])
    ends = np.array(ax.collections[0].get_segments())[:, :, 0]
    np.testing.assert_allclose(ends, np.c_[loading - 2 * sd, loading + 2 * sd][top], rtol=1e-6)


def test_loadings_of_named_genes(adata):
    adata.var["symbol"] = [f"S{index}" for index in range(adata.n_vars)]
    ax = sf.pl.loadings(adata, "nmf", genes=["S7", "S2"], gene_symbols="symbol", show=False)
    np.testing.assert_allclose(cells_of(ax), (adata.varm["nmf"] / adata.varm["nmf"].max(axis=0))[[7, 2]].T)
    assert texts(ax.get_xticklabels()) == ["S7", "S2"]


def test_points_are_coloured_by_their_own_linear_scores(adata):
    adata.obsm["X_umap"] = np.c_[np.arange(adata.n_obs), np.zeros(adata.n_obs)]
    points = sf.pl.scores(adata, components=2, max_cells=150, show=False).collections[0]
    cells = points.get_offsets()[:, 0].astype(int)
    assert len(set(cells)) == 150
    np.testing.assert_array_equal(points.get_array(), sf.get.scores(adata)["gmf_2"].to_numpy()[cells])
    with quiet("set_bad"):  # a notice from matplotlib to scanpy
        assert sc.pl.embedding(adata, "gmf", show=False).has_data()


@settings(max_examples=8)
@given(st.sampled_from([["b", "NA", "a"], [3, 10, 2], [True, False], [0.5, None, 2.0], ["x"]]), st.booleans())
def test_groups_agree_with_pandas(fitted, levels, categorical):
    adata = fitted.copy()
    labels = pd.Series(list(itertools.islice(itertools.cycle(levels), adata.n_obs)), index=adata.obs_names)
    adata.obs["group"] = labels.astype("category").cat.add_categories(["unused"]) if categorical else labels
    scores = sf.get.scores(adata).astype(float)
    means = scores.groupby(labels).mean()
    ax = sf.pl.scores_by_group(adata, "group", show=False)
    np.testing.assert_allclose(cells_of(ax), (means - scores.mean()) / scores.std(ddof=0), atol=1e-9)
    assert texts(ax.get_yticklabels()) == [str(level) for level in means.index]
    usages = cells_of(sf.pl.scores_by_group(adata, "group", "nmf", standardize=False, show=False))
    np.testing.assert_allclose(usages, sf.get.scores(adata, "nmf").groupby(labels).mean(), rtol=1e-5)
    boxes = sf.pl.scores_by_group(adata, "group", components=1, kind="box", show=False).patches
    quartiles = scores["gmf_1"].groupby(labels).quantile(np.array([0.25, 0.75])).unstack()
    np.testing.assert_allclose([box.get_bbox().intervalx for box in boxes], quartiles, atol=1e-5)
    pyplot.close("all")


@pytest.mark.parametrize("embedding", [False, True])
def test_covariates_agree_with_least_squares(adata, embedding):
    adata.obs["gradient"] = np.where(np.arange(adata.n_obs) % 7, adata.obsm["gradients"][:, 0], np.nan)
    adata.obs["constant"], adata.obs["name"] = 0.1, adata.obs_names
    ax = sf.pl.covariates(adata, ["cell_type", "gradient", "constant", "name"], embedding=embedding, show=False)
    values = adata.obsm["X_gmf"] if embedding else sf.get.scores(adata).to_numpy()
    designs = pd.get_dummies(adata.obs["cell_type"], drop_first=True, dtype=float), adata.obs[["gradient"]]
    expected = [[sm.OLS(y, sm.add_constant(x), missing="drop").fit().rsquared_adj for y in values.T] for x in designs]
    np.testing.assert_allclose(cells_of(ax), np.vstack([np.maximum(expected, 0), np.zeros((2, 3))]), atol=1e-5)


def test_the_checks_expose_a_wrong_family():
    adata = sf.datasets.simulate(500, 80, n_types=2, n_batches=1, library_size=4000, overdispersion=0.3)
    for family, low, high in (("nb", 0.8, 1.2), ("quasipoisson", 0.8, 1.2), ("poisson", 4, np.inf)):
        sf.tl.gmf(adata, 1, family=family, dispersion=None if family == "poisson" else "gene")
        data, model = sf.pl.mean_variance(adata, show=False)[0].lines[:2]
        squares = (dense(adata.X) - sf.get.fitted(adata).to_numpy()) ** 2
        np.testing.assert_allclose(data.get_ydata(), squares.mean(axis=0), rtol=1e-3)
        assert low < np.median(data.get_ydata() / model.get_ydata()) < high
        found, draws = (np.median(line.get_ydata()) for line in sf.pl.residuals(adata, show=False)[2].lines[:2])
        assert low < found**2 < high
        assert draws == pytest.approx(1, abs=0.1)


def test_the_checks_leave_out_missing_entries_and_empty_cells(fitted):
    counts = dense(fitted.layers["counts"]).copy()
    counts[::3, ::4], counts[1], counts[:, 1] = np.nan, 0, 0
    adata = ad.AnnData(counts)
    with quiet("empty or constant"):
        sf.tl.gmf(adata, 2)
    for ax in (*sf.pl.mean_variance(adata, show=False), *sf.pl.residuals(adata, show=False)):
        assert np.isfinite(drawn(ax)).all()
    means = sf.pl.mean_variance(adata, show=False)[0].lines[0].get_xdata()
    assert len(means) == adata.n_vars - 1


def test_odd_and_long_names_are_shown_as_typed(adata):
    # Read as mathematics, `$_^$` would stop the drawing.
    adata.var_names = [f"$_^${index}" + " and a long description" * (index % 3) for index in range(adata.n_vars)]
    adata.obs["$_^$"] = [f"$_^$ donor {index % 40} of a study with a long name" for index in range(adata.n_obs)]
    programs = sf.get.loadings(adata, "nmf").T.set_axis(["$_^$", "_hidden", "$_^$ a program of a very long name"])
    sf.tl.map_programs(adata, programs, scale_genes=True, key_added="$_^$")
    for plot in OF_FITS.values():
        assert_readable(plot(adata, "$_^$", show=False))
    assert_readable(sf.pl.scores(adata, "$_^$", basis="$_^$", show=False))
    assert_readable(sf.pl.covariates(adata, "$_^$", "$_^$", show=False))
    for kind in ("heatmap", "box"):
        assert_readable(sf.pl.scores_by_group(adata, "$_^$", "$_^$", kind=kind, show=False))
    _, small = pyplot.subplots(figsize=(5, 2), layout="constrained")
    assert_readable(sf.pl.scores_by_group(adata, "$_^$", ax=small))
    ax = sf.pl.loadings(adata, genes=[0, 3], show=False)
    assert texts(ax.get_xticklabels()) == ["$_^$0", "$_^$3"]


def test_components_that_died(adata):
    sf.tl.sparse_pca(adata, 2, penalty=1e6)
    assert texts(sf.pl.top_genes(adata, "sparse_pca", show=False).texts) == ["no genes"]
    assert not cells_of(OF_CELLS["covariates"](adata, "sparse_pca", show=False)).any()
    assert not cells_of(OF_CELLS["means"](adata, "sparse_pca", show=False)).any()
    for plot in (OF_CELLS["scores"], OF_CELLS["boxes"]):
        assert_readable(plot(adata, "sparse_pca", show=False))
    for plot in (sf.pl.variance_explained, sf.pl.convergence):
        assert_readable(plot(adata, "sparse_pca", log=True, show=False))
    with pytest.raises(ValueError, match="are zero"):
        sf.pl.loadings(adata, "sparse_pca")


def test_a_fit_to_a_covariance_has_genes_but_no_cells(fitted):
    fit = sf.tl.ebcd(fitted.to_df().cov(), 2, n_samples=fitted.n_obs)
    for plot in OF_FITS.values():
        assert first(plot(fit, "ebcd", show=False)).has_data()
    for plot in OF_CELLS.values():
        with pytest.raises(ValueError, match="no cells"):
            plot(fit, "ebcd")


def test_memory_is_bounded_by_a_few_columns():
    n_cells, n_comps, rng = 200_000, 40, np.random.default_rng(0)
    small = sf.datasets.simulate(100, 50, n_batches=1)
    sc.pp.log1p(small)
    sf.tl.sparse_pca(small, n_comps, penalty=0)
    obs = {"cell_type": pd.Categorical(rng.integers(5, size=n_cells)), "library_size": rng.random(n_cells)}
    scores = rng.random((n_cells, n_comps), np.float32)
    obs = pd.DataFrame(obs, index=np.arange(n_cells).astype(str))
    adata = ad.AnnData(obs=obs, obsm={"X_sparse_pca": scores}, uns=small.uns)
    for name, plot in OF_CELLS.items():
        tracemalloc.start()
        plot(adata, "sparse_pca", components=1 if name in {"scores", "boxes"} else None, show=False)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert peak < scores.nbytes / 2


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda adata: sf.pl.top_genes(adata, components=0), "numbers from 1 to 3"),
        (lambda adata: sf.pl.top_genes(adata, components="gmf1"), "Did you mean .*'gmf_1'"),
        (lambda adata: sf.pl.top_genes(adata, components=[]), "empty"),
        (lambda adata: sf.pl.top_genes(adata, ax="left"), "matplotlib Axes"),
        (lambda adata: sf.pl.scores(adata), "sc.tl.umap"),
        (lambda adata: sf.pl.scores(adata, basis="gradients"), "two columns"),
        (lambda adata: sf.pl.scores_by_group(adata, "celltype"), "Did you mean 'cell_type'"),
        (lambda adata: sf.pl.scores_by_group(adata, "cell_type", kind="violin"), "Unknown kind"),
        (lambda adata: sf.pl.scores_by_group(adata, "library_size"), "pl.covariates"),
        (lambda adata: sf.pl.covariates(adata, []), "empty"),
        (lambda adata: sf.pl.rank_selection(adata, "nmf"), "Unknown choice of rank"),
        (lambda adata: sf.pl.rank_selection(adata, criteria="cv"), "Available: 'eigenvalue', 'eigengap'"),
        (lambda adata: sf.pl.residuals(adata, "nmf"), "needs a fit by 'gmf'"),
    ],
)
def test_bad_input_is_named_and_leaves_no_figure(call, message, fitted):
    with pytest.raises((KeyError, TypeError, ValueError), match=message):
        call(fitted)
    assert not pyplot.get_fignums()
