"""Which fits may skip zeros, and which genes are heavy: exact in every sweep. All others are light."""

from dataclasses import replace

import numpy as np

from scfactor._engine.summary import Summary
from scfactor._models.gmf.model.problem import Layout, Problem, Sparsity, State, shares_of

# A light gene costs as much as a few hundred cells of a heavy one, and more with every batch.
_LEAST_CELLS, _LEAST_CELLS_PER_BATCH, _LEAST_GENES = 500, 16, 400
_LEAST_HEAVY = 128
# The light genes' estimated errors may add up to these shares of the objective's scale.
_SPREAD_BUDGET, _DISPERSION_BUDGET = 0.005, 0.005
# For their spread alone, no more genes are heavy than this many times the stored values of a cell.
_MOST_PER_VALUE = 2.0
_MEMORY = 0.85
_POOR_EXPANSION = 1e-2
_GUESSED_ERROR = 0.05
# A heavy gene gives way only to one with this many times its error, since every change disturbs the descent.
_LOYALTY = 2.0
# A gene whose counts come in larger bursts is always heavy, and there are this many times as many in all.
_LARGEST_LIGHT_BURST, _BEYOND_BURSTS = 4.0, 1.5
# Ctrl-C waits for a block, and the last sweep visits all its entries.
_LEAST_ROW_COST = 1 / 16


def skipping_zeros(problem: Problem, summary: Summary, layout: Layout) -> Problem:
    """The same problem with sweeps that approximate the light genes, if its model allows that and it pays."""
    if problem.has_offset_layer or problem.n_active < max(_LEAST_CELLS, _LEAST_CELLS_PER_BATCH * problem.n_batches):
        return problem
    per_cell = []
    for index, part in enumerate(problem.modalities(layout)):
        n_cells = np.count_nonzero(shares_of(problem.rows)[:, index])
        likelihood, own = part.likelihood, summary.gene_nonzero[part.columns]
        suits = likelihood.is_log_counts and likelihood.family.dispersion != "scale" and not likelihood.family.inflated
        pays = len(own) >= max(_LEAST_GENES, 2 * own.sum() / n_cells)
        per_cell.append(own.sum() / n_cells * (suits and pays and not likelihood.deep and not part.has_gaps))
    if not any(per_cell):
        return problem
    bursts = np.maximum(summary.gene_squares / np.maximum(summary.gene_sums, 1e-30) - 1, 0)
    cost = max(summary.n_nonzero / problem.n_cells, _LEAST_ROW_COST * problem.n_genes)
    return replace(
        problem, source=problem.source.with_row_cost(int(cost)), sparsity=Sparsity(np.array(per_cell), bursts)
    )


def light_genes(problem: Problem, state: State) -> np.ndarray:
    """Marks the genes whose zeros the next sweep expands. Where there are none, it is exact."""
    is_light = np.zeros(problem.n_genes, bool)
    if state.heavy is None:
        renew_heavy(problem, state)
    if may_expand(problem, state) and state.heavy is not None and len(state.heavy) < 0.5 * problem.n_genes:
        is_light[:] = True
        is_light[state.heavy] = False
    return is_light


def may_expand(problem: Problem, state: State) -> bool:
    return problem.skips_zeros and (state.heavy is None or len(state.heavy) < problem.n_genes)


def turns_exact(problem: Problem, state: State, error: float) -> bool:
    """Give the expansion up for good, if it has been seen to be off by too large a share of the objective."""
    if not may_expand(problem, state) or error <= _POOR_EXPANSION:
        return False
    state.heavy = np.arange(problem.n_genes)
    return True


def remember_errors(state: State, errors: np.ndarray) -> None:
    earlier = state.expansion_errors
    state.expansion_errors = errors if earlier is None else np.maximum(errors, _MEMORY * earlier)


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
    fitted as Poisson, which is less efficient the larger its dispersion is beside its counts.
    """
    assert problem.sparsity is not None
    part, n_cells = problem.modalities(state.layout)[index], float(problem.mass.sum())
    own = part.columns
    bursts, expected = problem.sparsity.burst_sizes[own], state.curvature[own] * n_cells
    # Until a sweep has measured it, genes with many counts in few cells are taken to have the largest error.
    guess = _GUESSED_ERROR * expected * (1 + bursts)
    by_spread = guess if state.expansion_errors is None else state.expansion_errors[own] + 0.01 * guess
    excess = np.minimum(state.dispersion[own] * bursts, 1) * (part.likelihood.family.dispersion == "shape")
    by_dispersion = excess**2 * (state.layout.width / 2 + 0.05 * expected) * trust_dispersion
    errors = by_spread + by_dispersion
    if state.heavy is not None:
        errors[state.heavy[(state.heavy >= own.start) & (state.heavy < own.stop)] - own.start] *= _LOYALTY
    errors[bursts > _LARGEST_LIGHT_BURST] = np.inf
    order, scale = np.argsort(-errors, kind="stable"), np.minimum(expected, n_cells).sum()

    def needed(errors: np.ndarray, budget: float) -> int:
        return int(np.count_nonzero(np.cumsum(errors[order[::-1]]) > budget * scale))

    n_heavy = min(needed(by_spread, _SPREAD_BUDGET), int(_MOST_PER_VALUE * problem.sparsity.values_per_cell[index]))
    n_heavy = max(
        n_heavy, _LEAST_HEAVY, int(np.isinf(errors).sum() * _BEYOND_BURSTS), needed(by_dispersion, _DISPERSION_BUDGET)
    )
    return np.sort(order[: -(-n_heavy // 16) * 16])
