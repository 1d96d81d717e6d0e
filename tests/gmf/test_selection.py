import numpy as np
import pytest
from gmf_support import inputs_of, means, planted, poisson_deviance
from scipy import sparse
from support import dense

import scfactor as sf
from scfactor._engine import Runtime
from scfactor._engine.block import as_block
from scfactor._models.gmf.kernels.dense import GeneSide, dense_tiles
from scfactor._models.gmf.model.problem import Holdout


@pytest.mark.parametrize("criterion", ["cv", "bic", "eigengap"])
@pytest.mark.parametrize("rank", [0, 2, 7, 20])
def test_criteria_find_a_planted_rank(criterion, rank):
    adata = planted(800, 200, rank, level=1.5, spread=0.25 * rank**0.5 + 0.3, seed=rank)
    chosen = sf.tl.select_rank(adata, criterion=criterion, family="poisson")
    assert chosen == max(rank, 1)
    record = adata.uns["gmf_rank"]
    assert (record["rank"], record["criterion"]) == (chosen, criterion)
    assert criterion == "eigengap" or (record["table"][f"{criterion}_se"] > 0).all()


def test_selection_takes_the_fits_keywords():
    adata = planted(600, 100, 3, n_batches=4, alpha=0.1)
    assert sf.tl.select_rank(adata, criterion="cv", ranks=range(9), batch_key="batch", n_folds=3) == 3
    assert sf.tl.select_rank(adata, criterion="cv", ranks=range(9), n_folds=3) == 6
    assert sf.tl.select_rank(adata, criterion="aic", ranks=[1, 3, 8], batch_key="batch") == 3
    with pytest.raises(TypeError, match="Did you mean 'batch_key'"):
        sf.tl.select_rank(adata, batch="batch")


def test_automatic_rank():
    adata = planted(600, 100, 4)
    sf.tl.gmf(adata, "auto")
    assert adata.obsm["X_gmf"].shape[1] == adata.uns["gmf"]["rank_selection"]["rank"] == 4


def test_folds_partition_the_entries_at_random():
    adata = planted(300, 200)
    with Runtime() as runtime:
        inputs = inputs_of(adata, runtime, family="poisson")

    def hidden(holdout):
        side = GeneSide.of(inputs.problem, inputs.null)
        side = GeneSide(**vars(side) | {"holdout": holdout, "weighted": True})
        tiles = dense_tiles(as_block(adata.X), {**inputs.problem.rows, "cells": inputs.null.cells}, side)
        return np.vstack([tile.prior == 0 for tile in tiles])

    folds = [hidden(Holdout(0, fold / 5, 0.2)) for fold in range(5)]
    np.testing.assert_array_equal(np.sum(folds, axis=0), 1)
    np.testing.assert_array_equal(hidden(Holdout(0, 0.8, 0.2).complement()), ~folds[4])
    for axis, length in enumerate(adata.shape):
        assert folds[0].sum(axis=axis).var() == pytest.approx(0.16 * length, rel=0.3)
    assert np.mean(folds[0] & hidden(Holdout(1, 0, 0.2))) == pytest.approx(0.04, abs=0.005)


@pytest.mark.parametrize("penalty", ["auto", "cv"])
def test_a_chosen_penalty_predicts_nearly_as_well_as_the_best_fixed_one(penalty):
    adata = planted(600, 150, 4, level=0)
    y, hidden = dense(adata.X), np.random.default_rng(0).random(adata.shape) < 0.1
    adata.X = sparse.csr_matrix(np.where(hidden, np.nan, y))

    def held_out(penalty):
        return poisson_deviance(y, means(sf.tl.gmf(adata, 15, penalty=penalty, copy=True)))[hidden].mean()

    assert held_out(penalty) < 1.03 * min(map(held_out, (1, 10, 20, 40, 80)))
