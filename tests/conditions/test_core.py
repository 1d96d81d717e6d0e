"""The statistics, against statsmodels, SciPy and draws from the model."""

import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st

from scfactor._models import comparison


def design_of(levels, covariates=None, blocks=None):
    terms = np.eye(levels.max() + 1)[levels, 1:]
    columns = terms if covariates is None else np.hstack([terms, covariates])
    blocks = np.zeros(len(levels), int) if blocks is None else blocks
    return comparison.SampleDesign(levels, columns, terms.shape[1], blocks)


@settings(derandomize=True, deadline=None, max_examples=20)
@given(st.integers(0, 1000), st.integers(2, 3), st.integers(0, 2), st.integers(1, 4))
def test_without_moderation_it_is_weighted_least_squares(seed, n_levels, n_covariates, n_blocks):
    rng, samples = np.random.default_rng(seed), np.arange(15)
    design = design_of(samples % n_levels, rng.normal(size=(15, n_covariates)), samples // n_levels % n_blocks)
    values, weights = rng.normal(size=(15, 3)), rng.uniform(0.1, 10, (15, 3))
    found = comparison.regress(values, weights, design)
    for gene in range(3):
        columns = np.hstack([design.terms, np.eye(n_blocks)[design.blocks]])
        peer = sm.WLS(values[:, gene], columns, weights[:, gene]).fit()
        np.testing.assert_allclose(found.effects[gene], peer.params[: n_levels - 1], rtol=1e-8)
        np.testing.assert_allclose(np.sqrt(found.unscaled[gene] * found.scale[gene]), peer.bse[: n_levels - 1])
        assert design.n_free == peer.df_resid


def test_a_lone_feature_has_nothing_to_be_moderated_by():
    values, design = np.random.default_rng(0).normal(size=(8, 1)), design_of(np.arange(8) % 2)
    found, peer = (
        comparison.moderated_tests(values, np.ones((8, 1)), design),
        sm.OLS(values, sm.add_constant(design.terms)),
    )
    np.testing.assert_allclose(found.pval[0], peer.fit().pvalues[1])


def test_a_contrast_that_a_covariate_ties_to_another_has_no_answer():
    levels = np.arange(12) % 4
    design = design_of(levels, blocks=(levels >= 2).astype(int))
    assert list(design.answerable) == [True, False, False]
    assert list(np.isnan(comparison.regress(*np.ones((2, 12, 1)), design).effects[0])) == [False, True, True]


def test_the_prior_of_the_variances_is_recovered():
    rng = np.random.default_rng(0)
    variances = 3 * 8 / rng.chisquare(8, 20_000) * rng.chisquare(4, 20_000) / 4
    centres, n_prior = comparison.variance_prior(variances, 4, rng.normal(size=20_000))
    assert (centres.mean(), n_prior) == pytest.approx((3, 8), rel=0.12)


def test_small_samples_on_one_side_give_no_false_genes():
    rng, levels = np.random.default_rng(0), np.arange(40) % 2
    n_cells = np.where(levels, 8, 300)
    counts = rng.poisson(n_cells[:, None] * np.geomspace(0.02, 3, 2000))
    sizes = comparison.library_sizes(counts, counts.sum(axis=1), n_cells)
    found = comparison.moderated_tests(*comparison.log_rates(counts, sizes, n_cells, levels), design_of(levels))
    assert np.mean(found.pval < 0.05) < 0.07
    assert abs(found.effect[:500].mean()) < 0.05


def test_library_sizes_resist_a_few_abundant_genes():
    rng, depths = np.random.default_rng(0), np.array([1.0, 2.0, 1.0, 3.0])
    counts = rng.poisson(depths[:, None] * rng.uniform(20, 200, 300))
    counts[2:, :3] *= 200
    ratios = comparison.library_sizes(counts, counts.sum(axis=1), np.full(4, 100)) / depths
    assert ratios.max() / ratios.min() < 1.03
