"""Which genes are heavy: exact in a sweep. All others are light, and their zeros are expanded round the anchors.

There is one rule. A sweep expands the zeros if the model allows that, most genes are light, it is expected to cost
less than a visit to every entry, and the expansion has not been seen to fail in this fit.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from scfactor._engine.source import present_groups
from scfactor._engine.summary import Summary
from scfactor._models.gmf.kernels.anchors import anchor_count
from scfactor._models.gmf.model.families import LOG_MEAN_RANGE
from scfactor._models.gmf.model.problem import Layout, Problem, Sparsity, State, shares_of
from scfactor._models.gmf.model.sampling import N_EXTREME_CELLS, leverage

# The expansion's measured costs, in entries of an exact sweep: for each cell, and for each light gene and anchor.
# A stored value costs about one.
_COST_BY_CELL, _COST_BY_ANCHOR = 200, 10
_LEAST_HEAVY = 128
# Each of the two kinds of the light genes' errors may add up to this share of the objective's scale.
_ERROR_BUDGET = 0.005
# For their spread alone, no more genes are heavy than this many times the stored values of a cell: at first, and in
# the few sweeps that follow a sample.
_MOST_PER_VALUE = (2.0, 0.5)
# A gene keeps this share of its error from sweep to sweep, or it would swing between heavy and light.
_MEMORY = 0.85
_GUESSED_ERROR = 0.05
# A heavy gene gives way only to one with this many times its error, since every change disturbs the descent.
_HYSTERESIS = 2.0
# A gene whose counts come in larger bursts is always heavy, and there are this many times as many in all.
_LARGEST_LIGHT_BURST, _BEYOND_BURSTS = 4.0, 1.5
# Ctrl-C waits for a block, and the last sweep visits all its entries.
_LEAST_ROW_COST = 1 / 16


def _pays(problem: Problem, n_light: int, values_per_cell: float) -> bool:
    by_light_gene = anchor_count(problem) * _COST_BY_ANCHOR / max(problem.n_active, 1)
    return n_light > 0 and _COST_BY_CELL + values_per_cell + n_light * by_light_gene < n_light


def skipping_zeros(problem: Problem, summary: Summary, layout: Layout) -> Problem:
    """The same problem, prepared for the expansion in each modality where that is valid and could pay."""
    per_cell = []
    for part, shares in zip(problem.modalities(layout), shares_of(problem.rows).T, strict=True):
        likelihood, own = part.likelihood, summary.gene_nonzero[part.columns]
        is_valid = likelihood.is_log_counts and likelihood.family.dispersion != "scale" and not likelihood.deep
        is_valid &= not (likelihood.family.inflated or part.has_gaps or problem.has_offset_layer)
        values = own.sum() / max(np.count_nonzero(shares), 1)
        per_cell.append(values * (is_valid and _pays(problem, len(own) - _LEAST_HEAVY, values)))
    if not any(per_cell):
        return problem
    bursts = np.maximum(summary.gene_squares / np.maximum(summary.gene_sums, 1e-30) - 1, 0)
    cost = max(summary.n_nonzero / problem.n_cells, _LEAST_ROW_COST * problem.n_genes)
    sparsity = Sparsity(
        np.array(per_cell), bursts, summary.gene_sums / np.maximum(problem.n_cells - summary.gene_missing, 1)
    )
    return replace(problem, source=problem.source.with_row_cost(int(cost)), sparsity=sparsity)


def light_genes(problem: Problem, state: State) -> np.ndarray:
    """Marks the genes whose zeros the next sweep expands. Where there are none, it is exact."""
    if state.heavy is None:
        renew_heavy(problem, state)
    if problem.sparsity is None or state.heavy is None or not may_expand(problem, state):
        return np.zeros(problem.n_genes, bool)
    n_light, values = problem.n_genes - len(state.heavy), problem.sparsity.values_per_cell.sum()
    is_light = np.full(problem.n_genes, n_light > len(state.heavy) and _pays(problem, n_light, values))
    is_light[state.heavy] = False
    return is_light


class Weighting(NamedTuple):
    """The weighted Poisson that stands for each gene's negative binomial."""

    alpha: np.ndarray
    """Tiny for Poisson counts."""
    typical: np.ndarray
    """Σμ² / Σμ: the mean in the cells that the counts come from."""
    variance: np.ndarray
    """Of log μ, were it normal."""

    @classmethod
    def of(cls, problem: Problem, state: State, genes: np.ndarray | slice, most_alpha: float = np.inf) -> Weighting:
        """Bursts are put down to dispersion up to `most_alpha`, and beyond that to uneven means."""
        assert problem.sparsity is not None
        has_alpha = problem.likelihood.by_gene(lambda each: each.family.dispersion == "shape")
        alpha = np.maximum(state.dispersion * has_alpha, 1e-10)[genes]
        bursts, means = (np.maximum(each[genes], 1e-10) for each in problem.sparsity[1:])
        typical = np.maximum(bursts / (1 + np.minimum(alpha, most_alpha)), means)
        return cls(alpha, typical, np.log(typical / means))

    @property
    def weights(self) -> np.ndarray:
        return 1 / (1 + self.alpha * self.typical)

    @property
    def by_count(self) -> np.ndarray:
        """What each count adds to the weighted loss: the mean of `gap_by_count`, at two points of log μ."""
        spread = -np.expm1(-self.variance)  # that of a gamma distribution, since a marker's is far from normal
        logs = np.log(self.typical) - spread / 2 + np.sqrt(spread) * [[-1], [1]]
        return gap_by_count(np.exp(logs), self.alpha, self.weights).mean(axis=0)


def gap_by_count(means: np.ndarray, alpha: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The expected loss of a negative binomial less that of a weighted Poisson, over μ, but for terms in y alone."""
    excess = np.maximum(alpha * means, 1e-20)
    return np.log1p(excess) * (1 + 1 / excess) - (1 - weights) * np.log(means) - weights


def may_expand(problem: Problem, state: State) -> bool:
    return problem.skips_zeros and (state.heavy is None or len(state.heavy) < problem.n_genes)


def turns_exact(problem: Problem, state: State, error: float) -> bool:
    """Give the expansion up for good, if it has been seen to be off by more than both budgets together."""
    if not may_expand(problem, state) or error <= 2 * _ERROR_BUDGET:
        return False
    state.heavy = np.arange(problem.n_genes)
    return True


def remember_errors(state: State, errors: np.ndarray) -> None:
    earlier = state.expansion_errors
    state.expansion_errors = errors if earlier is None else np.maximum(errors, _MEMORY * earlier)


def mark_runaways(problem: Problem, state: State) -> bool:
    """Make a gene heavy for good once the most extreme cells alone expect as many counts of it as all cells have.

    No anchor is near those cells, so nothing else holds their means down. It returns whether that cannot wait.
    """
    if problem.sparsity is None or state.expansion_errors is None or not state.layout.rank:
        return False
    light, n_cells = np.flatnonzero(light_genes(problem, state)), min(N_EXTREME_CELLS, problem.n_active // 8)
    if not len(light) or not n_cells:
        return False
    cells = np.argpartition(leverage(state.scores) * (problem.mass > 0), -n_cells)[-n_cells:]
    rows, mass = {name: values[cells] for name, values in problem.rows.items()}, problem.mass[cells]
    present, batch = present_groups(rows["batch"])
    by_modality = (shares_of(rows).T > 0) * (mass / problem.mass.sum()).astype(np.float32)
    modality = problem.spread(np.arange(len(by_modality)))

    def means(own: slice) -> np.ndarray:
        eta = state.cells[cells] @ state.genes[light[own]].T.astype(np.float32) + rows["offset"][:, None]
        eta += state.batch_effects[np.ix_(present, light[own])].astype(np.float32)[batch]
        sums = by_modality @ np.exp(np.clip(eta, *LOG_MEAN_RANGE, out=eta), out=eta)
        return sums[modality[light[own]], np.arange(sums.shape[1])]

    found = np.concatenate(problem.source.runtime.map_ranges(means, len(light), 1024))
    ratios = found / np.maximum(problem.sparsity.gene_means[light], 1 / problem.n_cells)
    state.expansion_errors = state.expansion_errors.copy()
    state.expansion_errors[light[ratios > 1]] = np.inf
    return bool(ratios.max() > 2)


def renew_heavy(problem: Problem, state: State, *, trust_dispersion: bool = True) -> None:
    """Choose some genes of each modality, or all of one whose zeros cannot be skipped."""
    if problem.sparsity is None or not may_expand(problem, state):
        return
    chosen = []
    for index, part in enumerate(problem.modalities(state.layout)):
        own = np.arange(part.columns.start, part.columns.stop)
        if problem.sparsity.values_per_cell[index]:
            own = own[_least_suited(problem, state, index, trust_dispersion)]
        chosen.append(own)
    state.heavy = np.concatenate(chosen)


def _least_suited(problem: Problem, state: State, index: int, trust_dispersion: bool) -> np.ndarray:
    """The genes with the most to lose, in nats, from the two things that are assumed of light ones.

    The expansion is right to second order in the change of a gene's η among an anchor's cells. And a light gene is
    fitted as Poisson with one weight for all cells, where the negative binomial has 1 / (1 + αμ) for each.
    """
    assert problem.sparsity is not None
    part, n_cells = problem.modalities(state.layout)[index], float(problem.mass.sum())
    own = part.columns
    bursts, expected = problem.sparsity.burst_sizes[own], state.curvature[own] * n_cells
    # Until a sweep has measured it, genes with many counts in few cells are taken to have the largest error.
    guess = _GUESSED_ERROR * expected * (1 + bursts)
    by_spread = guess if state.expansion_errors is None else state.expansion_errors[own] + 0.01 * guess
    # An α beyond the usual one may be a population that the factors have yet to find.
    weighting = Weighting.of(problem, state, own, float(np.median(state.dispersion[own])))
    unevenness = np.minimum((1 - weighting.weights) ** 2 * weighting.variance, 1)
    by_dispersion = unevenness * (state.layout.width / 2 + 0.05 * expected) * trust_dispersion
    errors = by_spread + by_dispersion
    if state.heavy is not None:
        errors[state.heavy[(state.heavy >= own.start) & (state.heavy < own.stop)] - own.start] *= _HYSTERESIS
    errors[(weighting.typical if trust_dispersion else bursts) > _LARGEST_LIGHT_BURST] = np.inf
    order, scale = np.argsort(-errors, kind="stable"), np.minimum(expected, n_cells).sum()

    def needed(errors: np.ndarray) -> int:
        return int(np.count_nonzero(np.cumsum(errors[order[::-1]]) > _ERROR_BUDGET * scale))

    most = _MOST_PER_VALUE[state.follows_sample] * problem.sparsity.values_per_cell[index]
    n_heavy = min(needed(by_spread), int(most))
    n_heavy = max(n_heavy, _LEAST_HEAVY, int(np.isinf(errors).sum() * _BEYOND_BURSTS), needed(by_dispersion))
    return np.sort(order[: -(-n_heavy // 16) * 16])
