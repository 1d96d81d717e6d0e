"""Cells that the reference lacks, where noise makes up most of each residual."""

import anndata as ad
import numpy as np
import pandas as pd
import pytest
import scanpy as sc
from support import quiet

import scfactor as sf

N_GENES = 1000


def tissue(sizes, seed):
    """Type 3 has a part of type 1's program, and one of its own."""
    rng = np.random.default_rng(0)
    levels, programs = rng.normal(0, 1, N_GENES), 1.5 * (rng.random((3, N_GENES)) < 0.04)
    usages = np.array([[0, 0, 0], [1, 0, 0], [0, 1, 0], [0.5, 0, 0.6]])
    rng, types = np.random.default_rng(seed), np.repeat(np.arange(len(sizes)), sizes)
    means = np.exp(levels + usages[types] @ programs)
    means *= (400 * rng.lognormal(0, 0.4, len(types)) / means.sum(axis=1))[:, None]
    obs = pd.DataFrame({"type": pd.Categorical(types)}, index=np.arange(len(types)).astype(str))
    return ad.AnnData(np.float32(rng.poisson(means)), obs=obs)


@pytest.mark.parametrize("fit", [sf.tl.ebcd, sf.tl.sparse_pca, sf.tl.nmf_regularized])
def test_an_unseen_type_between_two_known_ones_is_doubted(fit):
    reference, query = tissue([400, 150, 150], 1), tissue([200, 75, 75, 60], 2)
    for adata in (reference, query):
        sc.pp.normalize_total(adata, target_sum=400)
        sc.pp.log1p(adata)
    fit(reference, 3)
    sf.tl.transfer_labels(query, reference, "type")
    sure, unseen = query.obs["type_confidence"] >= 0.9, query.obs["type"] == 3
    assert sure[~unseen].mean() > 0.9
    assert sure[unseen].mean() < 0.25


def test_another_tissue_in_the_middle_of_the_reference_is_not_put_down_to_a_protocol():
    reference, query, rng = tissue([500, 100, 100], 1), tissue([300], 2), np.random.default_rng(3)
    sf.tl.gmf(reference, 10)
    profiles = reference.X.mean(axis=0) * rng.lognormal(0, 0.8, (3, N_GENES))
    query.X = np.float32(rng.poisson(np.tile(profiles, (100, 1))))
    with quiet("was not corrected"):
        sf.tl.transfer_labels(query, reference, "type")
    assert np.mean(query.obs["type_confidence"] >= 0.9) < 0.1
