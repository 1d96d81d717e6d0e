"""`sparse_pca` and `ebcd` beside PCA and scikit-learn. Parts: typical, small, large, markers, paper."""

import time
from functools import partial

import anndata as ad
import numpy as np
import pandas as pd
import scanpy as sc
from common import enlarged, load, pca_seconds, peak_megabytes, report, run_parts, seconds
from scipy import linalg
from sklearn.decomposition import SparsePCA

import scfactor as sf


def spanned_variance(centred: np.ndarray, loadings: np.ndarray) -> float:
    """The share of variance in the span of the loadings, which does not depend on how a method scores cells."""
    return float(np.sum((centred @ linalg.orth(loadings)) ** 2) / np.sum(centred**2))


def typical() -> None:
    """Default calls at rank 30, on logs, over scanpy's PCA recipe."""
    jobs = [
        ("sparse_pca", "all genes of pbmc_facs", ad.AnnData(load("labelled/pbmc_facs").X), 3),
        ("ebcd", "10,000 shallow cells", enlarged(10_000), 4),
    ]
    for method, what, adata, most in jobs:
        pca = pca_seconds(adata, 30)
        sc.pp.normalize_total(adata)
        sc.pp.log1p(adata)
        own = seconds(partial(getattr(sf.tl, method), adata, 30, progress=False))
        note = f"{own:.2f} s, PCA {pca:.2f} s, objective {adata.uns[method]['objective'][-1]:,.3f}"
        report(f"{method}, {what}: time / PCA", own / pca, at_most=most, note=note)
    adata = load("labelled/paul15")
    sc.pp.normalize_total(adata)
    sc.pp.log1p(adata)
    sf.tl.ebcd(adata, 30, progress=False)
    report("ebcd, paul15: rounds", adata.uns["ebcd"]["n_iter"], at_most=100)


def small() -> None:
    adata = load("timing/pbmc_facs_1000")
    pca = seconds(lambda: sc.pp.pca(adata, 10, layer="lognorm"), 5)
    own = seconds(lambda: sf.tl.ebcd(adata, 10, layer="lognorm", progress=False))
    report("ebcd, pbmc_facs_1000, rank 10: time / PCA", own / pca, at_most=25, note=f"{own:.2f} s, PCA {pca:.3f} s")
    sf.tl.ebcd(adata, 10, layer="lognorm", noise="constant")
    report("  ELBO of the paper's model", adata.uns["ebcd"]["elbo"], at_least=1_264_900)
    real = adata.layers["lognorm"].toarray()
    mixed = ad.AnnData(np.hstack([real, np.random.default_rng(0).permuted(real, axis=0)]))
    sf.tl.ebcd(mixed, progress=False)
    called, false = np.split((mixed.varm["ebcd_lfsr"] < 0.01).any(axis=1), 2)
    report("  % of shuffled genes called", 100 * false.mean(), at_most=2, note=f"{called.mean():.0%} of the real ones")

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


def paper(n_data_sets: int = 50) -> None:
    """The simulations of Kang and Stephens: mean angles (0 to 1), and distances of the covariance and the subspace.

    The third setting is the first, with true scores that are made uncorrelated, as EBCD's fitted ones are.
    """
    methods = {
        "EBCD": ("ebcd", {}),
        "L1": ("sparse_pca", {"penalty": "cv"}),
        "SPC": ("sparse_pca", {"penalty": "cv", "solver": "spc"}),
        "GPower": ("sparse_pca", {"penalty": "cv", "solver": "gpower", "gpower_norms": [1, 0.5]}),
        "PCA": ("sparse_pca", {"penalty": 0}),
    }
    rows = []
    strong, weak = ([399, 299], [10, 10]), ([9, 7, 4], [10, 40, 100])
    for setting, (variances, sizes) in enumerate((strong, weak, strong), 1):
        truth = linalg.block_diag(*(np.full((size, 1), size**-0.5) for size in sizes))
        truth, rank = np.pad(truth, ((0, 500 - len(truth)), (0, 0))), len(sizes)
        for rng in map(np.random.default_rng, range(n_data_sets)):
            scores = rng.normal(size=(50, rank))
            scores = np.sqrt(50) * linalg.polar(scores)[0] if setting == 3 else scores
            adata = ad.AnnData(scores * np.sqrt(variances) @ truth.T + rng.normal(size=(50, 500)))
            for name, (method, keywords) in methods.items():
                if name == "GPower" and setting == 2:  # the paper has no norms for it there
                    continue
                getattr(sf.tl, method)(adata, rank, zero_center=False, n_jobs=1, progress=False, **keywords)
                found = np.pad(adata.varm[method], ((0, 0), (0, rank - adata.varm[method].shape[1])))
                loadings = adata.varm[method] * adata.uns[method]["loading_norms"]
                distances = {
                    "angle": np.mean(np.arccos(np.abs(truth.T @ found).max(axis=1).clip(0, 1))) / (np.pi / 2),
                    "covariance": np.linalg.norm(truth * variances @ truth.T + np.eye(500) - loadings @ loadings.T),
                    "subspace": np.sqrt(2 * rank - 2 * np.cos(linalg.subspace_angles(found, truth)).sum()),
                }
                rows.append({"setting": setting, "method": name, **distances})
    print(pd.DataFrame(rows).groupby(["setting", "method"], sort=False).mean().round(3).to_string())


if __name__ == "__main__":
    run_parts(typical, small, large, markers, paper)
