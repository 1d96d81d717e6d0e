"""`sparse_pca` and `ebcd` beside PCA and scikit-learn: `python sparse_components.py [small] [large] [markers]`."""

import time
from functools import partial

import numpy as np
import scanpy as sc
from common import load, peak_megabytes, report, run_parts, seconds
from scipy import linalg
from sklearn.decomposition import SparsePCA

import scfactor as sf


def spanned_variance(centred: np.ndarray, loadings: np.ndarray) -> float:
    """The share of variance in the span of the loadings, which does not depend on how a method scores cells."""
    return float(np.sum((centred @ linalg.orth(loadings)) ** 2) / np.sum(centred**2))


def small() -> None:
    adata = load("timing/pbmc_facs_1000")
    pca = seconds(lambda: sc.pp.pca(adata, 10, layer="lognorm"), 5)
    own = seconds(lambda: sf.tl.ebcd(adata, 10, layer="lognorm", progress=False))
    report("ebcd, pbmc_facs_1000, rank 10: ELBO", adata.uns["ebcd"]["elbo"], at_least=1_264_900)
    report("  time / PCA", own / pca, at_most=25, note=f"{own:.2f} s, PCA {pca:.3f} s")

    values = adata.layers["lognorm"].toarray().astype(np.float64)
    start = time.perf_counter()
    peer = SparsePCA(10, alpha=1, random_state=0).fit(values).components_.T
    theirs = time.perf_counter() - start
    own = seconds(lambda: sf.tl.sparse_pca(adata, 10, sparsity=0.87, layer="lognorm", progress=False))
    report("sparse_pca, the same: speed / scikit-learn", theirs / own, at_least=20, note=f"{own:.2f} s, {theirs:.1f} s")
    for name, loadings in {"sparse_pca": adata.varm["sparse_pca"], "SparsePCA": peer, "PCA": adata.varm["PCs"]}.items():
        share = spanned_variance(values - values.mean(axis=0), loadings)
        report(f"  variance explained, {name}", share, note=f"{np.mean(loadings == 0):.1%} zeros")


def large() -> None:
    adata = sf.datasets.simulate(100_000, 2000, n_types=20, n_gradients=5, library_size=400)
    sc.pp.normalize_total(adata)
    sc.pp.log1p(adata)
    pca = seconds(lambda: sc.pp.pca(adata, 30), 1, warm_up=False)
    for method in ("sparse_pca", "ebcd"):
        fit = partial(getattr(sf.tl, method), n_comps=30, progress=False)
        fit(adata[:2000, :50].copy())
        own = seconds(partial(fit, adata), 1, warm_up=False)
        note = f"{own:.1f} s, PCA {pca:.1f} s, {adata.uns[method]['effective_rank']} components"
        report(f"{method}, 100,000 × 2,000, rank 30: time / PCA", own / pca, at_most=3, note=note)
        results = adata.obsm[f"X_{method}"].nbytes + sum(adata.varm[k].nbytes for k in adata.varm if method in k)
        extra = peak_megabytes(partial(fit, adata)) - (8 * adata.n_vars**2 + results) / 1e6
        report("  MB beyond the input, the Gram matrix and the results", extra, at_most=200)


def markers() -> None:
    adata = load("labelled/pbmc_facs")
    sc.pp.normalize_total(adata)
    sc.pp.log1p(adata)
    for method in ("sparse_pca", "ebcd"):
        getattr(sf.tl, method)(adata, 10, progress=False)
        for index, (loadings, scores) in enumerate(zip(adata.varm[method].T, adata.obsm[f"X_{method}"].T, strict=True)):
            highest = adata.obs.assign(score=scores).groupby("label", observed=True)["score"].mean().idxmax()
            print(f"{method} {index + 1:>2} {highest:<30}", *adata.var["symbol"].to_numpy()[np.argsort(-loadings)[:8]])


if __name__ == "__main__":
    run_parts(small, large, markers)
