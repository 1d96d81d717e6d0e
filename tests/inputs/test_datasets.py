"""The bundled counts and the simulator."""

import numpy as np
import pytest
from inputs.calls import assert_same, contents
from scipy.special import softmax

import scfactor as sf


def test_pbmc68k_holds_the_counts_behind_scanpys_log_values():
    adata = sf.datasets.pbmc68k()
    assert (adata.shape, adata.X.format, adata.X.sum(), adata.X.min()) == ((700, 765), "csr", 486651, 0)
    np.testing.assert_array_equal(adata.X.data, np.rint(adata.X.data))
    b_cells = (adata.obs["bulk_labels"] == "CD19+ B").to_numpy()
    marker = adata[:, "CD79A"].X.toarray()
    assert marker[b_cells].mean() > 10 * marker[~b_cells].mean()
    adata.X.data[:] = 0
    assert sf.datasets.pbmc68k().X.sum() == 486651


@pytest.mark.parametrize("overdispersion", [0, 0.3])
def test_simulated_counts_have_the_documented_mean_and_variance(overdispersion):
    adata = sf.datasets.simulate(3000, 60, n_gradients=2, overdispersion=overdispersion, library_size=300)
    obs, varm = adata.obs, adata.varm
    eta = adata.var["log_mean"].to_numpy() + adata.obsm["gradients"] @ varm["gradient_loadings"].T
    eta += varm["type_effects"].T[obs["cell_type"].cat.codes] + varm["batch_effects"].T[obs["batch"].cat.codes]
    mean = softmax(eta, axis=1) * obs[["library_size"]].to_numpy()
    errors, variance = adata.X.toarray() - mean, mean + overdispersion * mean**2
    assert np.abs(errors.sum(axis=0) / np.sqrt(variance.sum(axis=0))).max() < 4
    assert np.mean((errors**2 / variance)[mean > 0.5]) == pytest.approx(1, abs=0.03)
    assert obs["library_size"].median() == pytest.approx(300, rel=0.05)


def test_a_seed_gives_the_same_data_on_any_threads_and_in_a_file(tmp_path):
    adata = sf.datasets.simulate(9000, 30, n_jobs=1)
    backed = sf.datasets.simulate(9000, 30, n_jobs=3, path=str(tmp_path / "counts.h5ad"))
    assert backed.isbacked
    assert_same(contents(backed.to_memory()), contents(adata))
    backed.file.close()
    assert (sf.datasets.simulate(9000, 30, random_state=1).X != adata.X).nnz
    with pytest.raises(FileExistsError, match="exists already"):
        sf.datasets.simulate(10, 5, path=tmp_path / "counts.h5ad")


def test_batches_are_of_equal_size_and_sorted_or_mixed():
    for in_order in (True, False):
        batch = sf.datasets.simulate(300, 10, n_batches=4, sort_by_batch=in_order).obs["batch"]
        assert batch.value_counts().tolist() == [75] * 4
        assert batch.cat.codes.is_monotonic_increasing == in_order


@pytest.mark.parametrize("shape", [(1, 1), (2, 1), (1, 7)])
def test_more_types_and_batches_than_cells(shape):
    adata = sf.datasets.simulate(*shape, n_types=12, n_batches=5, n_gradients=1, batch_strength=0)
    assert adata.shape == shape
    assert not adata.varm["batch_effects"].any()
    assert 200 < adata.X.sum() / shape[0] < 5000


@pytest.mark.parametrize(
    "keywords",
    [
        {"n_cells": 0},
        {"n_genes": 2.5},
        {"n_types": 0},
        {"library_size": 0},
        {"overdispersion": -1},
        {"sort_by_batch": "no"},
    ],
    ids=str,
)
def test_bad_arguments_are_named(keywords):
    with pytest.raises(ValueError, match=f"^{next(iter(keywords))} must be"):
        sf.datasets.simulate(**keywords)


def test_too_much_for_memory_is_refused_at_once():
    with pytest.raises(MemoryError, match=r"GB.*path="):
        sf.datasets.simulate(10**11, 1000)
