"""Simulated tissue: three bands that differ weakly, and two cell types that differ strongly and mix everywhere."""

import anndata as ad
import numpy as np
import pandas as pd
from scipy import sparse

N_GENES = 60


def tissue(n_sections=1, seed=0, n_cells=900):
    rng, section = np.random.default_rng(seed), np.repeat(np.arange(n_sections), n_cells)
    places, kind = rng.random((len(section), 2)), rng.integers(2, size=len(section))
    band = (3 * places[np.arange(len(section)), section % 2]).astype(int)  # the second section is turned
    blocks = np.arange(N_GENES) // 10
    means = np.exp(0.7 * (blocks == band[:, None]) + 1.5 * (blocks == 3 + kind[:, None]) - 0.3)
    obs = pd.DataFrame({"band": band, "kind": kind, "section": section + 10 * seed}).astype(str).astype("category")
    obs.index, var = [f"cell_{index}" for index in obs.index], pd.DataFrame(index=[f"gene_{j}" for j in range(N_GENES)])
    counts = sparse.csr_matrix(rng.poisson(means), dtype=np.float32)
    return ad.AnnData(counts, obs=obs, var=var, obsm={"spatial": places})
