"""Planted GMF models, and the objective written out in NumPy."""

from dataclasses import fields

import anndata as ad
import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import xlogy

import scfactor as sf
from scfactor._adata.gmf.inputs import Specification, read_inputs
from scfactor._adata.selection import select


def planted(n_cells=400, n_genes=60, rank=3, *, n_batches=1, seed=0, level=1.0, spread=0.8, alpha=0.0):
    """Counts from a log-linear model, with the means in `layers["mean"]` and the scores in `obsm["true"]`."""
    rng = np.random.default_rng(seed)
    scores, loadings = rng.normal(size=(n_cells, rank)), rng.normal(0, spread / max(rank, 1) ** 0.5, (n_genes, rank))
    batch = np.arange(n_cells) % n_batches
    eta = scores @ loadings.T + rng.normal(level, 0.5, n_genes) + rng.normal(0, 0.3, (n_cells, 1))
    mean = np.exp(eta + rng.normal(0, 0.3 * (n_batches > 1), (n_batches, n_genes))[batch])
    rates = mean * rng.gamma(1 / alpha, alpha, mean.shape) if np.any(alpha) else mean
    adata = ad.AnnData(sparse.csr_matrix(rng.poisson(rates).astype(np.float32)), layers={"mean": mean})
    adata.obs["batch"] = [f"b{code}" for code in batch]
    adata.obs_names, adata.var_names = [f"c{i}" for i in range(n_cells)], [f"g{j}" for j in range(n_genes)]
    adata.obsm["true"], adata.varm["true"] = scores, loadings
    return adata


def poisson_deviance(y, mean):
    return 2 * (xlogy(y, y / mean) - y + mean)


def means(adata, key=None):
    return sf.get.fitted(adata, key).to_numpy(float)


def purity(points, labels, n_neighbours=15):
    """Each cell's share of neighbours with its label."""
    from sklearn.neighbors import NearestNeighbors

    near = NearestNeighbors(n_neighbors=n_neighbours).fit(points).kneighbors(return_distance=False)
    labels = np.asarray(labels)
    return (labels[near] == labels[:, None]).mean(axis=1)


def typed_counts(make_up, *, n_genes=150, depth=600, seed=0, effect=0.4):
    """`make_up[b][t]` cells of type t in batch b."""
    rng, make_up = np.random.default_rng(seed), np.array(make_up)
    batch, types = (np.repeat(index.ravel(), make_up.ravel()) for index in np.indices(make_up.shape))
    markers = 1.5 * (rng.random((make_up.shape[1], n_genes)) < 0.1)
    mean = np.exp(rng.normal(0, 1, n_genes) + markers[types] + rng.normal(0, effect, (len(make_up), n_genes))[batch])
    mean *= (depth * rng.lognormal(0, 0.4, len(types)) / mean.sum(axis=1))[:, None]
    obs = pd.DataFrame({"batch": batch, "type": types}, index=np.arange(len(types)).astype(str))
    return ad.AnnData(sparse.csr_matrix(rng.poisson(mean), dtype=np.float32), obs=obs)


def inputs_of(adata, runtime, **keywords):
    defaults = {field.name: sf.tl.gmf.__kwdefaults__[field.name] for field in fields(Specification)}
    return read_inputs(select(adata), Specification(**defaults | keywords), runtime)
