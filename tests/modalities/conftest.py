import anndata as ad
import numpy as np
import pandas as pd
import pytest
from gmf_support import typed_counts
from scipy import sparse
from support import as_mudata, quiet

import scfactor as sf


@pytest.fixture(scope="session")
def cite():
    """Sparse RNA of four types, and antibodies that also split the first of those in two, in two batches."""
    rna, rng = typed_counts([[200, 60, 60, 60]] * 2, n_genes=600, depth=150, effect=0.2), np.random.default_rng(1)
    rna = rna[:, np.asarray((rna.X > 0).sum(axis=0)).ravel() > 15].copy()
    rna.var_names = [f"g{index}" for index in range(rna.n_vars)]
    fine = np.where((rna.obs["type"] == 0) & (rng.random(rna.n_obs) < 0.5), 4, rna.obs["type"])
    levels = 40 + 1500 * (np.arange(10) % 5 == fine[:, None])
    counts = rng.poisson(levels * rng.lognormal(0, 0.3, (rna.n_obs, 1)) * rng.gamma(10, 0.1, levels.shape))
    rna.obs["fine"] = pd.Categorical(fine)
    return rna, ad.AnnData(counts.astype(np.float32), obs=rna.obs[[]], var=pd.DataFrame(index=list("ABCDEFGHIJ")))


@pytest.fixture
def stacked(cite):
    rna, proteins = cite
    kinds = ["Gene Expression"] * rna.n_vars + ["Antibody Capture"] * proteins.n_vars
    var = pd.DataFrame({"feature_types": kinds}, index=[*rna.var_names, *proteins.var_names])
    return ad.AnnData(sparse.hstack([rna.X, proteins.X], "csr"), obs=rna.obs.copy(), var=var)


@pytest.fixture(scope="session")
def joint(cite):
    mdata = as_mudata(rna=cite[0], prot=cite[1])
    with quiet("absent from"):
        sf.tl.gmf(mdata, 8, batch_key="batch")
    return mdata
