"""Labelled counts for judging embeddings: real sets, panels and thinnings of them, and simulated hard cases."""

from collections.abc import Iterator

import anndata as ad
import numpy as np
import pandas as pd
import scanpy as sc
from common import load
from scipy import sparse

import scfactor as sf

REAL = (
    "baron_human", "baron_species", "buettner", "cell_lines", "cite_pbmc10k", "cortex_snare", "cosmx_lung",
    "endocrinogenesis", "glioblastoma", "ipsc_cardio", "panc8_small", "paul15", "pbmc3k", "pbmc4k", "pbmc_adt",
    "pbmc_chemistries", "pbmc_cite", "pbmc_facs", "pdac", "rna_mix", "worm_embryo",
)  # fmt: skip
Cases = Iterator[tuple[str, ad.AnnData]]


def real_cases() -> Cases:
    """A set with batches comes again with one label removed from half of its batches, and another from the rest."""
    for name in REAL:
        adata = load(f"labelled/{name}")
        yield name, adata
        if "batch" in adata.obs and adata.obs["label"].nunique() > 3:
            label, batch = (pd.Categorical(adata.obs[key]).codes for key in ("label", "batch"))
            yield f"{name}/uneven", adata[label != batch % 2].copy()


def labelled(counts: np.ndarray, labels: np.ndarray, batches: np.ndarray | None = None) -> ad.AnnData:
    keep = counts.sum(axis=1) > 0
    adata = ad.AnnData(sparse.csr_matrix(counts[keep][:, counts.sum(axis=0) > 0], dtype=np.float32))
    adata.obs["label"] = pd.Categorical(np.asarray(labels)[keep])
    if batches is not None:
        adata.obs["batch"] = pd.Categorical(np.asarray(batches)[keep])
    adata.var["highly_variable"] = True
    return adata


def tissue(
    seed: int, n_cells: int, n_genes: int, n_types: int, depth: float, alpha: tuple[float, float], n_markers: int,
    n_batches: int = 1,
) -> ad.AnnData:  # fmt: skip
    """Lineages of types of very unequal size, with markers, gradients within types and gene-wise overdispersion."""
    rng = np.random.default_rng(seed)

    def markers(n_rows: int, count: int, strength: float) -> np.ndarray:
        return rng.gamma(4, strength / 4, (n_rows, n_genes)) * (rng.random((n_rows, n_genes)) < count / n_genes)

    n_lineages = max(2, n_types // 5)
    profiles = markers(n_lineages, 3 * n_markers, 2.0)[np.arange(n_types) % n_lineages] + markers(
        n_types, n_markers, 1.5
    )
    shares = np.geomspace(1, 25, n_types)
    types, batches = rng.choice(n_types, n_cells, p=shares / shares.sum()), rng.integers(n_batches, size=n_cells)
    eta = rng.normal(0, 1.5, n_genes) + profiles[types] + rng.normal(size=(n_cells, 4)) @ markers(4, n_genes // 10, 0.3)
    eta += rng.normal(0, 0.4 * (n_batches > 1), (n_batches, n_genes))[batches]
    means = np.exp(eta)
    means *= (depth * rng.lognormal(0, 0.5, n_cells) / means.sum(axis=1))[:, None]
    shape = 1 / np.exp(rng.uniform(*np.log(alpha), n_genes))
    return labelled(rng.poisson(rng.gamma(shape, means / shape)), types, batches if n_batches > 1 else None)


def with_rare_population(adata: ad.AnnData, cells: np.ndarray, by_depth: bool) -> ad.AnnData:
    """A dozen more genes, nearly silent but in `cells`, which get the label "rare".

    There each has 3 counts on average: in every cell, or `by_depth` in a cell of the median depth.
    """
    means = np.full((adata.n_obs, 12), 0.002)
    means[cells] = 3.0
    if by_depth:
        depths = np.asarray(adata.X.sum(axis=1))
        means *= depths / np.median(depths)
    markers = sparse.csr_matrix(np.random.default_rng(0).poisson(means), dtype=np.float32)
    result = ad.AnnData(sparse.hstack([adata.X, markers], "csr"), obs=adata.obs.filter(["batch"]))
    result.obs["label"] = pd.Categorical(np.where(np.isin(np.arange(adata.n_obs), cells), "rare", "rest"))
    result.var["highly_variable"] = True
    return result


def further_cases() -> Cases:
    rng = np.random.default_rng(0)
    for name, n_genes in (("pbmc_facs", 150), ("cortex_snare", 250), ("rna_mix", 200)):
        adata = load(f"labelled/{name}")
        adata = adata[:, adata.var["highly_variable"]].copy()
        counts, label, batch = adata.X.toarray(), adata.obs["label"], adata.obs.get("batch")
        logged = adata.copy()
        sc.pp.normalize_total(logged)
        sc.pp.log1p(logged)
        chosen = sc.pp.highly_variable_genes(logged, n_top_genes=2 * n_genes, inplace=False)["highly_variable"]
        panel = rng.choice(np.flatnonzero(chosen), n_genes, replace=False)
        yield f"{name}/panel", labelled(counts[:, panel], label, batch)
        if name != "cortex_snare":
            yield (
                f"{name}/thinned",
                labelled(rng.binomial(counts.astype(int), 200 / counts.sum(axis=1).mean()), label, batch),
            )
    adata = load("labelled/pbmc_adt")[::2]
    yield "pbmc_adt/fine", labelled(adata.X.toarray(), adata.obs["label_fine"], adata.obs["batch"])
    adata = sf.datasets.pbmc68k()
    yield "pbmc68k", labelled(adata.X.toarray(), adata.obs["bulk_labels"])
    yield "simulated/tissue", tissue(1, 6000, 1500, 50, 1000, (0.05, 1), 15)
    yield "simulated/shallow", tissue(2, 5000, 1000, 20, 250, (0.05, 1), 20, 3)
    yield "simulated/plate", tissue(3, 2000, 1500, 30, 2e5, (1, 10), 20, 2)
    yield "simulated/panel", tissue(4, 5000, 200, 25, 300, (0.1, 5), 6)
    yield "simulated/deep_panel", tissue(5, 5000, 120, 15, 5000, (0.05, 5), 5)
