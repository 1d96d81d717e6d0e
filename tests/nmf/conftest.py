import anndata as ad
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from scfactor._models.nmf import fit


@pytest.fixture(scope="session")
def planted():
    """Makes Poisson counts of sparse programs, with the truth in `varm["truth"]` and `obsm["truth"]`."""

    def make(n_cells=300, n_genes=60, rank=4, *, seed=0, batch_effect=0.0, exact=False):
        random = np.random.default_rng(seed)
        programs = random.gamma(1.0, 6.0, (n_genes, rank)) * (random.random((n_genes, rank)) < 0.3)
        programs[np.arange(n_genes), np.arange(n_genes) % rank] += 4
        usages = random.dirichlet(np.full(rank, 0.3), n_cells) * random.uniform(0.7, 1.3, (n_cells, 1))
        batch = np.arange(n_cells) % 3
        effects = batch_effect * random.gamma(1.0, 1.0, (3, n_genes)) * (random.random((3, n_genes)) < 0.3)
        means = usages @ programs.T + effects[batch]
        return ad.AnnData(
            sparse.csr_matrix((means if exact else random.poisson(means)).astype(np.float32)),
            obs=pd.DataFrame(
                {"batch": pd.Categorical.from_codes(batch, list("abc"))}, [f"c{i}" for i in range(n_cells)]
            ),
            var=pd.DataFrame(index=[f"Gene{j}" for j in range(n_genes)]),
            obsm={"truth": usages},
            varm={"truth": programs},
        )

    return make


@pytest.fixture(params=["in_memory", "sampled"])
def stage(request, monkeypatch):
    """Runs a test again with a sample so small that the fit has to finish by passes over all cells."""
    if request.param == "sampled":
        monkeypatch.setattr(fit, "sample_size", lambda problem, _: problem.n_cells // 2)
    return request.param
