"""The parts of the solver, each against an independent method."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, sparse

from scfactor._engine.block import as_block
from scfactor._engine.products import as_panels, times, transposed_times
from scfactor._models.nmf.nnls import METHODS, Nnls
from scfactor._models.nmf.problem import stratified_sample
from scfactor._models.nmf.regularizers import L1, RelatedPairs, Ridge, Tikhonov
from scfactor._models.nmf.squares import PROXIMAL, project_to_simplex, sweep_usages

seeds = st.integers(0, 2**31)


def by_sorting(v, total):
    ordered = np.sort(v)[::-1]
    shifts = (total - np.cumsum(ordered)) / np.arange(1, len(v) + 1)
    return np.maximum(v + shifts[ordered + shifts > 0][-1], 0)


@given(seeds, st.integers(1, 40), st.integers(1, 30), st.integers(1, 35))
def test_products_match_numpy(seed, n_rows, n_cols, width):
    random = np.random.default_rng(seed)
    matrix = random.poisson(0.5, (n_rows, n_cols)).astype(np.float32)
    right, left = random.normal(size=(n_cols, width)), random.normal(size=(n_rows, width))
    np.testing.assert_allclose(times(as_block(matrix), as_panels(right), width), matrix @ right, atol=1e-12)
    np.testing.assert_allclose(transposed_times(as_block(matrix), left), matrix.T @ left, atol=1e-12)


def test_products_refuse_other_shapes():
    block = as_block(np.ones((3, 4)))
    with pytest.raises(ValueError, match="4 columns"):
        times(block, as_panels(np.ones((3, 2))), 2)
    with pytest.raises(ValueError, match="3 rows"):
        transposed_times(block, np.ones((4, 2)))


@given(seeds, st.integers(1, 200), st.floats(1e-3, 1e3), st.floats(-50, 50), st.booleans())
def test_simplex_projection_matches_sorting(seed, n, total, guess, ties):
    v = np.random.default_rng(seed).normal(size=n) * 5
    v, out = v.round() if ties else v, np.empty(n)
    project_to_simplex(v, total, guess, out)
    np.testing.assert_allclose(out, by_sorting(v, total), atol=1e-10)
    assert out.sum() == pytest.approx(total, rel=1e-9)


def test_usage_sweep_matches_the_form_with_residuals():
    random = np.random.default_rng(0)
    data, programs, usages = random.random((30, 12)), random.random((6, 12)), random.dirichlet(np.ones(30), 6) * 7
    expected = usages.copy()
    for j, program in enumerate(programs):
        residual = data - expected.T @ programs + np.outer(expected[j], program)
        delta = PROXIMAL * program @ program
        expected[j] = by_sorting((residual @ program + delta * expected[j]) / (program @ program + delta), 7)
    sweep_usages(usages, programs @ data.T, programs @ programs.T, 7.0, np.zeros(6))
    np.testing.assert_allclose(usages, expected, atol=1e-12)


DIFFERENCES = np.diff(np.eye(8), axis=0)
# N of the paper, with the signs that it lacks.
PAIR_MATRIX = np.array([[1, -1, 0, 0], [0, 1, -1, 0], [0, -1, 0, 1]]).T
REGULARIZERS = {
    "l1": (L1(), lambda w: np.abs(w).sum()),
    "ridge": (Ridge(), lambda w: np.sum(w**2)),
    "gamma": (Tikhonov(sparse.csr_array(DIFFERENCES.T @ DIFFERENCES)), lambda w: np.sum((DIFFERENCES @ w.T) ** 2)),
    "pairs": (RelatedPairs(np.array([[0, 1], [1, 2], [3, 1]])), lambda w: np.sum((w.T @ PAIR_MATRIX) ** 2)),
}


@pytest.mark.parametrize("name", REGULARIZERS)
@given(seed=seeds, weight=st.floats(0, 5), index=st.integers(0, 3))
def test_regularizer_step_matches_a_general_solver(name, seed, weight, index):
    regularizer, formula = REGULARIZERS[name]
    random = np.random.default_rng(seed)
    programs, target = random.random((4, 8)), random.normal(size=8) * 2

    def cost(w):
        return np.sum((w - target) ** 2) + weight * formula(np.vstack([programs[:index], w, programs[index + 1 :]]))

    general = optimize.minimize(cost, np.ones(8), bounds=[(0, None)] * 8, tol=1e-14)
    step = regularizer.step(programs, index, target, weight)
    assert regularizer.value(programs) == pytest.approx(formula(programs))
    assert cost(step) <= general.fun + 1e-10
    np.testing.assert_allclose(step, general.x, atol=1e-4)


def solve(programs, cells, method, **options):
    usages, n_iter = Nnls.of(programs @ programs.T, method, 1e-8, 1000).solve(cells @ programs.T, **options)
    assert n_iter.max() <= 1000
    assert usages.min() >= 0
    return usages


@pytest.mark.parametrize("method", METHODS)
@given(seed=seeds, k=st.integers(1, 35), shared=st.sampled_from([0, 3, 300]), noise=st.sampled_from([0, 1e-3, 1]))
def test_nnls_matches_scipy(method, seed, k, shared, noise):
    random = np.random.default_rng(seed)
    programs = (random.gamma(0.5, 1, (k, 60)) + shared * random.random(60)) * 10 ** random.uniform(-1, 1, (k, 1))
    programs *= 10 ** random.uniform(-8, 8)
    cells = random.dirichlet(np.full(k, 0.3), 20) @ programs
    cells += noise * cells.std() * random.normal(size=cells.shape)
    expected = np.array([optimize.nnls(programs.T, cell, maxiter=10_000)[0] for cell in cells])
    np.testing.assert_allclose(solve(programs, cells, method), expected, atol=1e-5 * expected.max(), rtol=0)


@pytest.mark.parametrize("method", METHODS)
@given(seed=seeds, n_genes=st.sampled_from([4, 40]), gap=st.sampled_from([0, 1e-10, 1e-7, 1e-4]))
def test_nnls_reaches_scipys_objective_with_collinear_and_zero_programs(method, seed, n_genes, gap):
    random = np.random.default_rng(seed)
    base = random.gamma(0.5, 1, (6, n_genes))
    copies = np.vstack([base[0], 3 * base[1], base[2] + base[3]]) + gap * random.random((3, n_genes))
    programs = np.vstack([np.zeros(n_genes), random.permutation(np.vstack([base, copies]))])
    cells = random.poisson(random.random((30, 6)) @ base * 3).astype(float)
    usages = solve(programs, cells, method)
    # The residual that SciPy 1.15 reports is not that of its solution, where programs are collinear.
    best = np.array([optimize.nnls(programs.T, cell, maxiter=10_000)[0] for cell in cells])
    best = np.linalg.norm(cells - best @ programs, axis=1)
    assert np.all(np.sum((cells - usages @ programs) ** 2, axis=1) <= best**2 + 1e-7 * np.sum(cells**2, axis=1))
    assert not usages[:, 0].any()


def test_a_guess_at_the_support_changes_nothing():
    random = np.random.default_rng(0)
    programs, cells = random.gamma(0.5, 1, (9, 40)), random.gamma(0.5, 1, (200, 40))
    guessed = solve(programs, cells, "active_set", support=random.random((200, 9)) < 0.5)
    np.testing.assert_allclose(guessed, solve(programs, cells, "active_set"), atol=1e-10)


def test_sensitivity_matches_finite_differences():
    random = np.random.default_rng(0)
    programs = random.gamma(0.5, 1, (5, 40))
    solver, targets = Nnls.of(programs @ programs.T), random.gamma(0.5, 1, (50, 40)) @ programs.T
    usages = solver.solve(targets)[0]
    expected = [(solver.solve(targets + 1e-6 * shift)[0] - usages).sum(axis=0) / 1e-6 for shift in np.eye(5)]
    np.testing.assert_allclose(solver.sensitivity(usages), expected, atol=1e-6)


def test_the_sample_has_every_batch_in_proportion():
    batch = np.repeat(np.arange(3), [9000, 900, 100])
    cells = stratified_sample(np.arange(10_000), batch, 500, 0)
    assert np.bincount(batch[cells]).tolist() == [450, 45, 5]
    assert np.all(np.diff(cells) > 0)
    assert not np.array_equal(cells, stratified_sample(np.arange(10_000), batch, 500, 1))
