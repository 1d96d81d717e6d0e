"""A fit says what it did."""

import anndata as ad
import numpy as np
import pytest
from gmf_support import means, planted, poisson_deviance
from support import dense, quiet

import scfactor as sf
from scfactor._models.gmf.fitting import descent
from scfactor._models.gmf.fitting import fit as fit_module
from scfactor._models.gmf.kernels.cell_plan import Effort

POISSON = {"family": "poisson", "penalty": 2.0, "parametrization": "B1"}


def report(adata=None, rank=3, **options):
    return sf.tl.gmf(planted() if adata is None else adata, rank, copy=True, **options).uns["gmf"]


@pytest.mark.parametrize("solver", ["auto", "newton", "sgd"])
def test_the_gradient_residual_falls_with_the_tolerance(solver):
    loose, tight = (report(solver=solver, tol=tol, **POISSON) for tol in (1e-2, 1e-6))
    for info in (loose, tight):
        assert (info["converged"], info["stop_reason"], info["n_unconverged_cells"]) == (True, "tolerance", 0)
    assert 0 < tight["gradient_residual"] < 0.5 * loose["gradient_residual"] < 0.05


def test_running_out_of_iterations_is_no_convergence():
    with pytest.warns(sf.ConvergenceWarning, match="max_iter=2"):
        info = report(max_iter=2)
    assert (info["converged"], info["stop_reason"]) == (False, "max_iter")


def test_steps_that_all_fail_are_no_convergence(monkeypatch):
    def uphill(problem, state, found, move):
        return move._replace(genes=move.genes + 1e3 * (np.arange(len(move.genes)) % 2)[:, None])

    start = sf.tl.gmf(planted(), 3, tol=1e-2, copy=True, **POISSON)
    monkeypatch.setattr(descent, "capped", uphill)
    with pytest.warns(sf.ConvergenceWarning, match="no step lowered"), quiet("cells did not"):
        info = report(start, init="warm", tol=1e-9, **POISSON)
    assert (info["converged"], info["stop_reason"]) == (False, "no_descent")


def test_cells_that_do_not_converge_are_counted(monkeypatch):
    monkeypatch.setattr(fit_module, "PRECISE", Effort(1, 1e-12))
    with pytest.warns(sf.ConvergenceWarning, match="cells did not converge") as seen:
        info = report()
    assert (info["converged"], info["stop_reason"]) == (False, "unconverged_cells")
    assert f"of {info['n_unconverged_cells']} cells" in str(seen[0].message)


def test_the_objective_written_out_falls_with_every_sweep():
    adata, values = planted(), []
    for max_iter in range(1, 6):
        with quiet("max_iter"):
            sf.tl.gmf(adata, 3, max_iter=max_iter, tol=0, init="random", **POISSON)
        least_penalty = POISSON["penalty"] * np.linalg.norm(adata.obsm["X_gmf"], axis=0).sum()
        values.append(poisson_deviance(dense(adata.X), means(adata)).sum() / 2 + least_penalty)
    assert np.all(np.diff(values) < 0)


@pytest.mark.parametrize("level", [-2.5, -1, 2])
def test_noise_has_no_signal(level):
    rng = np.random.default_rng(0)
    with quiet("get zero"):
        info = report(ad.AnnData(rng.poisson(rng.lognormal(level, 1, 200), (600, 200))), 10)
    assert info["signal_rank"] <= 1 < info["effective_rank"]


@pytest.mark.parametrize(("rank", "level", "alpha"), [(1, 0, 0), (3, -1, 0), (3, 2, 0.2), (8, 1, 0.1)])
def test_planted_components_stand_above_the_noise(rank, level, alpha):
    adata = planted(600, 150, rank, level=level, alpha=alpha, spread=1.0)
    sf.tl.gmf(adata, 14)
    found = adata.uns["gmf"]["signal_rank"]
    assert rank <= found <= rank + 1
    assert sf.pl.variance_explained(adata, show=False).lines[0].get_xdata()[0] == found + 0.5


def test_the_plot_shows_every_stage_of_the_descent():
    adata = planted(8000, 20)
    sf.tl.gmf(adata, 2)
    ax, history = sf.pl.convergence(adata, show=False), adata.uns["gmf"]["history"]
    drawn = sorted(point for line in ax.lines for point in zip(*line.get_data(), strict=True))
    np.testing.assert_array_equal([value for _, value in drawn], history["objective"])
    assert len(drawn) > adata.uns["gmf"]["n_iter"] / 2 > len(adata.uns["gmf"]["objective"]) / 2
    assert [text.get_text()[:9] for text in ax.get_legend().get_texts()] == ["all 8,000", "sample of"]
