import anndata as ad
import numpy as np
import pandas as pd
import pytest
from scipy import sparse


@pytest.fixture
def cells():
    """Sparse values with three programs of 12 genes, three batches and a covariate."""
    rng = np.random.default_rng(0)
    n_cells, n_genes = 400, 60
    programs = np.kron(np.diag([1.5, 1.1, 0.8]), np.ones(12)) * rng.uniform(0.6, 1, 36)
    batch, depth = rng.integers(3, size=n_cells), rng.normal(3, 1, n_cells)
    values = rng.normal(size=(n_cells, 3)) @ np.pad(programs, ((0, 0), (0, 24)))
    values += rng.normal(0, 0.5, (n_cells, n_genes)) + rng.normal(0, 0.1, (3, n_genes))[batch]
    values += np.outer(depth - 3, rng.normal(0, 0.1, n_genes))
    obs = pd.DataFrame({"batch": pd.Categorical.from_codes(batch, ["a", "b", "c"]), "depth": depth})
    adata = ad.AnnData(sparse.csr_matrix(np.maximum(values + 0.3, 0).astype(np.float32)), obs=obs.rename(index=str))
    adata.var_names = [f"g{index}" for index in range(n_genes)]
    return adata


@pytest.fixture
def residuals():
    """The dense matrix that a fit decomposes, by ordinary least squares."""

    def compute(adata, batch_key=None, covariates=None, scale=False, zero_center=True):
        values = (adata.X.toarray() if sparse.issparse(adata.X) else adata.X).astype(float)
        terms = [np.ones((adata.n_obs, int(zero_center)))]
        terms += [pd.get_dummies(adata.obs[batch_key]).to_numpy(float)] if batch_key else []
        terms += [adata.obs[[covariates]].to_numpy(float)] if covariates else []
        design = np.hstack(terms)
        values = values - design @ np.linalg.lstsq(design, values)[0]
        return values / np.sqrt(np.sum(values**2, axis=0) / (len(values) - 1)) if scale else values

    return compute
