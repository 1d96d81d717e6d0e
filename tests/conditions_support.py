"""A simulated study of paired samples, with known changes."""

from functools import cache

import anndata as ad
import numpy as np
import pandas as pd
from scipy import sparse

import scfactor as sf

N_GENES, CHANGED = 90, ["gene_0", "gene_1", "gene_2"]
TEST = {"sample_key": "sample", "groupby": "type"}


@cache
def _study(n_donors, changed, seed):
    """If `changed`, the drug doubles three genes in every type, and halves the odds of type C."""
    rng, samples = np.random.default_rng(seed), np.arange(2 * n_donors)
    sample = np.repeat(samples, rng.integers(90, 200, len(samples)))
    donor, treated = sample // 2, sample % 2
    types = np.where(rng.random(len(sample)) < np.where(treated * changed, 1 / 5, 1 / 3), 2, np.arange(len(sample)) % 2)
    eta = rng.normal(0, 0.7, N_GENES) + 1.2 * (np.arange(N_GENES) // 10 == types[:, None] + 1)
    eta += rng.normal(0, 0.3, (n_donors, N_GENES))[donor] + rng.normal(0, 0.08, (len(samples), N_GENES))[sample]
    eta += rng.normal(0, 0.3, (len(samples), 1))[sample]
    eta[:, : len(CHANGED)] += np.log(2) * changed * treated[:, None]
    obs = pd.DataFrame(index=[f"cell_{index}" for index in range(len(sample))])
    obs["sample"], obs["donor"] = pd.Categorical(sample.astype(str)), pd.Categorical(donor.astype(str))
    obs["drug"] = pd.Categorical.from_codes(treated, ["none", "drug"])
    obs["type"] = pd.Categorical.from_codes(types, list("ABC"))
    counts = sparse.csr_matrix(rng.poisson(np.exp(eta) * rng.gamma(3, 1 / 3, eta.shape)), dtype=np.float32)
    return ad.AnnData(counts, obs=obs, var=pd.DataFrame(index=[f"gene_{index}" for index in range(N_GENES)]))


def study(n_donors=5, changed=True, seed=0):
    return _study(n_donors, changed, seed).copy()


def compared(adata, condition="drug", **keywords):
    sf.tl.compare(adata, condition, **TEST | keywords)
    return sf.get.comparison(adata)
