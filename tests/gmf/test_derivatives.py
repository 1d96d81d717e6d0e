import numpy as np
import pytest
from gmf_support import inputs_of, planted
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from scfactor._engine import Runtime
from scfactor._models.gmf.kernels.cell_plan import FROZEN, ONE_STEP
from scfactor._models.gmf.kernels.packed import factorized, solved
from scfactor._models.gmf.kernels.sweep import objective, sweep
from scfactor._models.gmf.model.families import FAMILIES
from scfactor._models.gmf.model.gauge import rebalance
from scfactor._models.gmf.model.likelihood import Likelihood

PAIRS = [
    (name, link) for name, family in FAMILIES.items() if not name.startswith(("quasi", "zi")) for link in family.links
]
LOG_DENSITY = {
    "gaussian": lambda y, mean, d: stats.norm.logpdf(y, mean, d**0.5),
    "poisson": lambda y, mean, d: stats.poisson.logpmf(y, mean) / d,
    "nb": lambda y, mean, d: stats.nbinom.logpmf(y, 1 / d, 1 / (1 + d * mean)),
    "binomial": lambda y, mean, d: stats.binom.logpmf(np.rint(4 * y), 4, mean) / (4 * d),
    "gamma": lambda y, mean, d: stats.gamma.logpdf(y, 1 / d, scale=mean * d),
    "inverse_gaussian": lambda y, mean, d: stats.invgauss.logpdf(y, mean * d, scale=1 / d),
}


@pytest.mark.parametrize(("family", "link"), PAIRS)
def test_terms_match_scipy_and_finite_differences(family, link):
    rng, likelihood, dispersion = np.random.default_rng(0), Likelihood.named(family, link), np.array(0.4)
    support = likelihood.family.support
    mean = rng.uniform(0.1, 0.9, 200) * (1 if support == "proportions" else 8)
    y = {"counts": rng.poisson(mean), "proportions": rng.integers(0, 5, 200) / 4}.get(support, rng.gamma(3, mean / 3))
    eta = likelihood.predictor(mean)
    step = 1e-4 * (1 if likelihood.link.unitless else np.abs(eta) + 1e-2 * (link == "cauchit"))

    def loss_at(eta, y=y):
        return LOG_DENSITY[family](y, y, dispersion) - LOG_DENSITY[family](y, likelihood.link.inverse(eta), dispersion)

    loss, score, weight = likelihood.terms(eta, y, dispersion)
    np.testing.assert_allclose(loss, loss_at(eta), rtol=1e-4, atol=2e-5)
    np.testing.assert_allclose(score, (loss_at(eta - step) - loss_at(eta + step)) / (2 * step), rtol=1e-3, atol=1e-4)
    # The weight is the observed curvature under the fast log forms, and otherwise that at y = μ.
    at = y if link == "log" and likelihood.family.log_link_terms else mean
    wide = 100 * step
    slopes = [likelihood.terms(eta + shift, at, dispersion)[1] for shift in (-wide, wide)]
    np.testing.assert_allclose(weight, (slopes[0] - slopes[1]) / (2 * wide), rtol=2e-2)


@pytest.mark.parametrize(("family", "link"), PAIRS)
def test_terms_are_finite_and_push_back_far_from_the_data(family, link):
    likelihood = Likelihood.named(family, link)
    eta = np.array([-300.0, -50, -1, 0, 50, 300])
    loss, score, weight = likelihood.terms(eta, np.full(6, 0.5), np.ones(1))
    assert not np.isnan([loss, score, weight]).any()
    assert (weight >= 0).all()
    assert loss[0] > 0
    assert loss[-1] > 0


@given(st.integers(0, 2**31), st.integers(1, 12), st.integers(1, 40))
def test_packed_solver_matches_lapack(seed, size, count):
    rng = np.random.default_rng(seed)
    roots = rng.normal(size=(count, size, 2 * size))
    matrices, ridge, right = (
        roots @ roots.transpose(0, 2, 1),
        rng.uniform(0.5, 2, (size, count)),
        rng.normal(size=(size, count)),
    )
    found = solved(factorized(matrices[(slice(None), *np.tril_indices(size))].T, ridge), right)
    expected = np.linalg.solve(matrices + ridge.T[:, :, None] * np.eye(size), right.T[:, :, None])[:, :, 0].T
    np.testing.assert_allclose(found, expected, rtol=1e-3, atol=1e-4)


@pytest.fixture(params=["poisson", "nb"])
def model(request):
    """A problem with batches, covariates and weights, a random state, and its loss written out in NumPy."""
    adata, rng = planted(300, 12, n_batches=3), np.random.default_rng(1)
    adata.obs["age"], adata.obs["weight"], adata.var["length"] = (
        rng.normal(size=300),
        rng.uniform(0.5, 2, 300),
        rng.normal(size=12),
    )
    with Runtime(n_jobs=1) as runtime:
        design = {"batch_key": "batch", "covariates": "age", "var_covariates": "length", "weights": "weight"}
        inputs = inputs_of(adata, runtime, family=request.param, **design)
        state = inputs.null.with_factors(rng.normal(0, 0.2, (300, 2)), rng.normal(0, 0.2, (12, 2)))
        state.penalty = 3.0

        def loss(cells=None, genes=None, effects=None):
            cells, genes = state.cells if cells is None else cells, state.genes if genes is None else genes
            mean = np.exp(cells @ genes.T + (state.batch_effects if effects is None else effects)[inputs.design.batch])
            y, density = adata.X.toarray(), LOG_DENSITY[request.param]
            return np.sum(adata.obs["weight"].to_numpy()[:, None] * (density(y, y, 1.0) - density(y, mean, 1.0)))

        yield inputs.problem, state, loss


def derivatives(function, point, indices, step=1e-3):
    """The gradient and Hessian in the given entries of `point`."""
    moves = [np.zeros(point.shape) for _ in indices]
    for move, index in zip(moves, indices, strict=True):
        move[index] = step
    gradient = [(function(point + a) - function(point - a)) / (2 * step) for a in moves]
    hessian = [
        [sum(s * t * function(point + s * a + t * b) for s in (1, -1) for t in (1, -1)) / (4 * step**2) for a in moves]
        for b in moves
    ]
    return np.array(gradient), np.array(hessian)


def test_gene_sums_match_finite_differences(model):
    problem, state, loss = model
    found = sweep(problem, state, FROZEN)
    assert found.loss == pytest.approx(loss(), rel=1e-5)
    gradient, hessian = derivatives(lambda genes: loss(genes=genes), state.genes, [(5, c) for c in range(4)])
    np.testing.assert_allclose(found.genes.gradient[5], -gradient, rtol=1e-3, atol=1e-2)
    packed = np.zeros((4, 4))
    packed[np.tril_indices(4)] = found.genes.hessians[0].packed[:, 5]
    np.testing.assert_allclose(packed + np.tril(packed, -1).T, hessian, rtol=1e-3, atol=1e-2)
    gradient, hessian = derivatives(lambda effects: loss(effects=effects), state.batch_effects, [(1, 7)])
    np.testing.assert_allclose(
        [found.genes.batch_scores[1, 7], found.genes.batch_weights[1, 7]], [-gradient[0], hessian[0, 0]], rtol=1e-3
    )


def test_a_cell_takes_the_newton_step(model):
    problem, state, loss = model
    before, free = state.cells.astype(float), range(2, 6)
    gradient, hessian = derivatives(
        lambda cells: loss(cells=cells) + 1.5 * np.sum(cells[:, 2:4] ** 2), before, [(200, c) for c in free]
    )
    sweep(problem, state, ONE_STEP)
    np.testing.assert_allclose(state.cells[200, 2:] - before[200, 2:], -np.linalg.solve(hessian, gradient), atol=1e-3)


def test_rebalancing_keeps_the_means_and_lowers_the_penalty(model):
    problem, state, loss = model
    found, before = sweep(problem, state, FROZEN), loss()
    value = objective(problem, state, found)
    rebalance(problem, state, found.moments, found.batch_moments)
    assert loss() == pytest.approx(before, rel=1e-6)
    assert objective(problem, state, sweep(problem, state, FROZEN)) < value
    np.testing.assert_allclose(state.scores.T @ state.scores, state.loadings.T @ state.loadings, atol=1e-4)
