"""Tests between samples: one weighted linear model for each feature, with moderated variances.

A sample's value varies by its own sampling of cells and counts, which is known, and between samples, which is
estimated. Its weight is one over their sum. Each feature then gets a factor on that variance from its residuals.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import interpolate, special, stats

from scfactor._models.design import group_sums, independent_columns

LEAST_SAMPLES = 2
"""Of each level that is compared."""
_ENTRIES_AT_ONCE = 2**20
# So many of the most precise features measure the variance between samples. A trend in the prior needs as many.
_MANY_FEATURES = 200


@dataclass(frozen=True)
class SampleDesign:
    levels: np.ndarray | None
    """Each sample's level of the condition, with 0 for the reference, unless the condition is a number."""
    terms: np.ndarray
    """Samples × columns: one for each contrast, and then the covariates."""
    n_contrasts: int
    blocks: np.ndarray
    """Codes of the covariate with most levels, such as the donor. Each block has an intercept, without a column."""

    def of(self, samples: np.ndarray) -> SampleDesign:
        levels = None if self.levels is None else self.levels[samples]
        blocks = np.unique(self.blocks[samples], return_inverse=True)[1]
        return SampleDesign(levels, self.terms[samples], self.n_contrasts, blocks)

    def informative(self, samples: np.ndarray) -> np.ndarray:
        """Without those that are alone in their block, such as a sample whose partner has too few cells."""
        blocks = self.blocks[samples]
        return samples[np.bincount(blocks, minlength=1)[blocks] > 1]

    @property
    def replicated(self) -> np.ndarray:
        """Marks the contrasts that have enough samples on both sides."""
        if self.levels is None:
            return np.array([len(np.unique(self.terms[:, 0])) > 1])
        enough = np.bincount(self.levels, minlength=self.n_contrasts + 1) >= LEAST_SAMPLES
        return enough[1:] & enough[0]

    @property
    def identified(self) -> np.ndarray:
        """Marks the contrasts that the blocks and the other columns do not imply."""
        turned = (np.roll(self.terms, -index - 1, axis=1) for index in range(self.n_contrasts))
        return np.array([independent_columns(terms, self.blocks)[-1] for terms in turned])

    @property
    def n_free(self) -> int:
        """The residuals' degrees of freedom."""
        return int(len(self.blocks) - self.blocks.max() - 1 - independent_columns(self.terms, self.blocks).sum())

    @property
    def answerable(self) -> np.ndarray:
        return self.replicated & self.identified & (self.n_free > 0) if self.replicated.any() else self.replicated


class Regression(NamedTuple):
    effects: np.ndarray
    """Features × contrasts, and NaN for a contrast without an answer."""
    unscaled: np.ndarray
    """Their variances, if the weights were exact."""
    scale: np.ndarray
    """Each feature's weighted residual variance."""


class Tests(NamedTuple):
    """Features × contrasts."""

    effect: np.ndarray
    se: np.ndarray
    pval: np.ndarray


def regress(values: np.ndarray, weights: np.ndarray, design: SampleDesign) -> Regression:
    """Weighted least squares for each column of samples × features."""
    kept, answerable = independent_columns(design.terms, design.blocks), design.answerable
    width = max(_ENTRIES_AT_ONCE // design.terms.size, 1)
    parts = [
        _solve(
            values[:, first : first + width], weights[:, first : first + width], design.terms[:, kept], design.blocks
        )
        for first in range(0, values.shape[1], width)
    ]
    coefficients, unscaled, squares = map(np.concatenate, zip(*parts, strict=True))
    places = np.cumsum(kept)[: design.n_contrasts] - 1
    effects, unscaled = (np.where(answerable, each[:, places], np.nan) for each in (coefficients, unscaled))
    return Regression(effects, unscaled, squares / design.n_free)


def _solve(values: np.ndarray, weights: np.ndarray, terms: np.ndarray, blocks: np.ndarray) -> tuple[np.ndarray, ...]:
    """Centring within the blocks takes the place of their columns, so a hundred donors cost no more than one."""
    n_blocks, columns = blocks.max() + 1, np.empty((terms.shape[1] + 1, *values.shape))
    shares = weights / group_sums(weights, blocks, n_blocks)[blocks]
    for centred, column in zip(columns, [*terms.T[:, :, None], values], strict=True):
        centred[:] = column - group_sums(shares * column, blocks, n_blocks)[blocks]
    columns = np.ascontiguousarray((columns * np.sqrt(weights)).transpose(2, 0, 1))
    gram = columns @ columns.transpose(0, 2, 1)
    inverse = np.linalg.inv(gram[:, :-1, :-1])
    coefficients = np.einsum("fij,fj->fi", inverse, gram[:, :-1, -1])
    squares = gram[:, -1, -1] - np.einsum("fi,fi->f", coefficients, gram[:, :-1, -1])
    return coefficients, np.einsum("fii->fi", inverse), np.maximum(squares, 0)


def moderated_tests(values: np.ndarray, sampling: np.ndarray, design: SampleDesign, *, floored: bool = False) -> Tests:
    """`sampling` holds the variances that the values would have if the samples did not differ.

    If `floored`, no variance is taken to be less than that. It suits few features, whose prior is weak.
    """
    precision, n_free = (1 / sampling).mean(axis=0), design.n_free
    best = np.argsort(-precision, kind="stable")[:_MANY_FEATURES]
    weights = 1 / (sampling + _between_samples(values[:, best], sampling[:, best], design))
    found = regress(values, weights, design)
    prior, n_prior = variance_prior(found.scale, n_free, np.log(precision))
    scale = (n_free * found.scale + n_prior * prior) / (n_free + n_prior)
    se = np.sqrt(found.unscaled * np.maximum(scale, (sampling * weights).mean(axis=0) if floored else 1e-12)[:, None])
    return Tests(found.effects, se, 2 * special.stdtr(n_free + n_prior, -np.abs(found.effects) / se))


def _between_samples(values: np.ndarray, sampling: np.ndarray, design: SampleDesign) -> float:
    """The variance at which the median feature's residuals are as large as its weights say."""
    between, median = 0.0, stats.chi2.median(design.n_free) / design.n_free
    for _ in range(3):
        weights = 1 / (sampling + between)
        excess = (regress(values, weights, design).scale / median - 1) / weights.mean(axis=0)
        between = max(between + float(np.median(excess)), 0)
    return between


def variance_prior(variances: np.ndarray, n_free: int, along: np.ndarray) -> tuple[np.ndarray, float]:
    """The centres and degrees of freedom of a scaled inverse χ² prior, by the moments of the logs (Smyth 2004).

    The prior counts for no more samples than there are other features, since it is estimated from those.
    """
    logs = np.log(np.maximum(variances, 1e-5 * np.median(variances) + 1e-300))
    logs -= special.digamma(n_free / 2) - np.log(n_free / 2)
    bins = np.array_split(np.argsort(along, kind="stable"), max(len(logs) // _MANY_FEATURES, 1))
    trend = np.interp(along, *np.array([(along[own].mean(), logs[own].mean()) for own in bins]).T)
    if len(logs) == 1:
        return variances, 0.0
    spread = np.var(logs - trend, ddof=1) - special.polygamma(1, n_free / 2)
    halves = np.geomspace((len(logs) - 1) / 2, 0.01, 400)
    half = float(np.interp(spread, special.polygamma(1, halves), halves))
    return np.exp(trend + special.digamma(half) - np.log(half)), 2 * half


@cache
def _log_bias() -> interpolate.BSpline:
    """E log(count + ½) − log(mean) for Poisson counts, as a function of log(mean)."""
    means, counts = np.geomspace(1e-4, 50, 200), np.arange(150)
    bias = stats.poisson.pmf(counts, means[:, None]) @ np.log(counts + 0.5) - np.log(means)
    return interpolate.make_interp_spline([*np.log(means), 50], [*bias, 0], 1)


def log_counts(counts: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """Less their bias at the `expected` counts, or a rare gene would seem higher wherever samples are small."""
    return np.log(counts + 0.5) - _log_bias()(np.log(expected))


def library_sizes(counts: np.ndarray, totals: np.ndarray, n_cells: np.ndarray) -> np.ndarray:
    """The totals, times the weighted median of a sample's ratios to the typical one, which few genes cannot move."""
    expected = totals[:, None] * (counts.sum(axis=0) / totals.sum())
    logs = log_counts(counts, expected) - np.log(totals)[:, None]
    weights = 1 / _count_variances(expected, n_cells)
    ratios = logs - np.average(logs, axis=0, weights=weights)
    medians = np.quantile(ratios, 0.5, axis=1, weights=np.minimum(expected, 10), method="inverted_cdf")
    return totals * np.exp(medians - medians.mean())


def _count_variances(expected: np.ndarray, n_cells: np.ndarray) -> np.ndarray:
    """Of a log count: the Poisson's, and that of a mean of cells which each differ by about their mean."""
    return 1 / expected + 1 / n_cells[:, None]


def _lower_rates(counts: np.ndarray, sizes: np.ndarray, levels: np.ndarray | None) -> np.ndarray:
    """The geometric mean over the levels, since the one with fewest counts limits the precision of a fold change."""
    codes = np.zeros(len(counts), int) if levels is None else np.unique(levels, return_inverse=True)[1]
    sums, totals = (group_sums(each, codes, codes.max() + 1) for each in (np.maximum(counts, 0.5), sizes[:, None]))
    return np.exp(np.log(sums / totals).mean(axis=0))


def log_rates(
    counts: np.ndarray, sizes: np.ndarray, n_cells: np.ndarray, levels: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """Of samples × genes, with their sampling variances."""
    logs = log_counts(counts, np.outer(sizes, counts.sum(axis=0) / sizes.sum())) - np.log(sizes)[:, None]
    return logs, _count_variances(np.outer(sizes, _lower_rates(counts, sizes, levels)), n_cells)


def log_odds(counts: np.ndarray, levels: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    """Of a cell's being in each group, from samples × groups, with their sampling variances."""
    totals, endless = counts.sum(axis=1), np.full(len(counts), np.inf)
    inside, outside = (log_rates(own, totals, endless, levels) for own in (counts, totals[:, None] - counts))
    return inside[0] - outside[0], inside[1] + outside[1]
