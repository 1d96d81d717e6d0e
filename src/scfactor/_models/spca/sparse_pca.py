"""Penalised PCA: BISPCA, and the baselines SPC and GPower."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from scfactor._models.rank import ROUGH_TOL
from scfactor._models.spca.covariance import WIDE, Covariance, Subspace, complement, leading_subspace
from scfactor._models.spca.penalties import ElasticNet, Penalty, Thresholding, sizes_of, thresholds_leaving
from scfactor._models.spca.solver import BlockSolver, Components, Shrunk, polar, score_weights, unit_rows

SOLVERS = ("bispca", "spc", "gpower")
# By default a typical gene needs this correlation with a component, and this many standard errors.
_LEAST_CORRELATION, _STANDARD_ERRORS = 0.075, 2.5
# A threshold this far below the one that meets a count leaves the count, not the threshold, as the limit.
_SLACK = 0.8
_TUNING_ROUNDS = 30


@dataclass(frozen=True)
class Problem:
    """At most one of `thresholds`, `counts` and `factor` sets the strength. Arrays have an entry per component."""

    n_comps: int
    penalty: Penalty
    solver: str = "bispca"
    non_negative: bool = False
    thresholds: np.ndarray | None = None
    counts: np.ndarray | int | None = None
    """Non-zero loadings in each component, or in all together."""
    factor: float = 1.0
    """A multiple of the default threshold."""
    norms: np.ndarray | None = None

    def is_plain_pca(self, n_genes: int) -> bool:
        unpenalised = self.thresholds is not None and not self.thresholds.any()
        unlimited = self.counts is not None and np.sum(self.counts) >= self.n_comps * n_genes
        return bool(unpenalised or unlimited) and not self.non_negative

    def part(self, which: slice) -> Problem:
        """The problem of some of the components. A total count is shared out evenly."""
        counts, penalty = self.counts, self.penalty
        if isinstance(counts, int):
            counts = (counts + np.arange(self.n_comps)[::-1]) // self.n_comps
        if isinstance(penalty, ElasticNet) and isinstance(penalty.ridge, np.ndarray):
            penalty = ElasticNet(penalty.ridge[which])
        return replace(
            self,
            n_comps=len(range(self.n_comps)[which]),
            penalty=penalty,
            counts=None if counts is None else counts[which],
            thresholds=None if self.thresholds is None else self.thresholds[which],
            norms=None if self.norms is None else self.norms[which],
        )


@dataclass(frozen=True)
class _Solution:
    loadings: np.ndarray
    thresholds: np.ndarray
    gains: list[float]
    converged: bool


def fit_sparse_pca(
    covariance: Covariance, problem: Problem, max_iter: int, tol: float, seed: int, space: Subspace | None = None
) -> Components:
    """The objective is ‖X − ZLᵀ‖² / 2N plus the penalty. A `space` from `leading_subspace` saves finding it."""
    n_comps, plain = problem.n_comps, problem.is_plain_pca(covariance.n_genes)
    if space is None:
        space = leading_subspace(covariance, n_comps, seed, tol=1e-11 if plain else ROUGH_TOL**0.5)
    if len(space) < n_comps:  # the data have no more dimensions, so the other components are dead
        problem = problem.part(slice(len(space)))
    if problem.solver == "gpower" and not plain:
        norms = 1 / np.arange(1, problem.n_comps + 1) if problem.norms is None else problem.norms
        problem = replace(problem, norms=norms / norms.max() * np.linalg.norm(space.compact[0]))
    covariance.progress.plan("fitting", steps=min(max_iter, 30) * (n_comps if problem.solver == "spc" else 1))
    if plain:
        zeros = np.zeros(problem.n_comps)
        state = Thresholding(problem.penalty, zeros)(space.compact[: problem.n_comps])
        solution = _Solution(state.loadings, zeros, [state.gain], True)
    elif problem.solver == "spc":
        solution = _solve_in_turn(space, problem, max_iter, tol)
    else:
        solution = _solve_together(space, problem, max_iter, tol)[0]
    missing = (0, n_comps - problem.n_comps)
    loadings = np.pad(solution.loadings, (missing, (0, 0)))
    weights, slopes = score_weights(covariance, loadings, in_turn=problem.solver == "spc")
    loadings[~weights.any(axis=1)] = 0
    # Least-squares sizes undo the shrinkage, so that a score's variance is what its component explains.
    sizes = np.sum(slopes * unit_rows(loadings), axis=1)
    constant = covariance.variances.sum() + (0 if problem.norms is None or plain else np.sum(problem.norms**2))
    objective = 0.5 * constant - np.array(solution.gains)
    details = {"penalty": problem.penalty.strength(np.pad(solution.thresholds, missing))}
    return Components(loadings, weights, slopes, sizes, objective, solution.converged, details)


def _solve_together(
    space: Subspace, problem: Problem, max_iter: int, tol: float
) -> tuple[_Solution, BlockSolver[Shrunk]]:
    start = _start(space, problem)
    thresholds = _thresholds(space.covariance, start @ space.compact, problem)
    shrink = Thresholding(problem.penalty, thresholds, problem.non_negative, norms=problem.norms)
    if isinstance(problem.counts, np.ndarray):
        shrink = replace(shrink, most=problem.counts)
    solver = BlockSolver(space, start, shrink)
    if problem.counts is None:
        gains, converged = solver.solve(max_iter, tol)
        return _Solution(solver.state.loadings, thresholds, gains, converged), solver
    for _ in range(_TUNING_ROUNDS):
        solver.widen()
        solver.climb(tol, steps=6, patience=0.01)
        before, thresholds = thresholds, _thresholds(space.covariance, solver.slopes, problem)
        solver.restart(replace(shrink, thresholds=thresholds))
        if np.all(np.abs(thresholds - before) <= 0.03 * before):
            break
    for _ in range(_TUNING_ROUNDS):
        solver.restart(replace(shrink, thresholds=thresholds, most=problem.counts))
        gains, converged = solver.solve(max_iter, tol)
        used, wanted = thresholds, _thresholds(space.covariance, solver.slopes, problem)
        if np.all(_SLACK * used <= wanted):  # the count is met
            break
        thresholds = _SLACK * wanted
    return _Solution(solver.state.loadings, used, gains, converged), solver


def _solve_in_turn(space: Subspace, problem: Problem, max_iter: int, tol: float) -> _Solution:
    """SPC: each component is fitted alone, with scores orthogonal to those before it."""
    loadings, thresholds = np.zeros((problem.n_comps, space.covariance.n_genes)), np.zeros(problem.n_comps)
    gains: list[float] = []
    converged = True
    for index in range(problem.n_comps):
        one, solver = _solve_together(space, problem.part(slice(index, index + 1)), max_iter, tol)
        loadings[index], thresholds[index], converged = one.loadings[0], one.thresholds[0], converged and one.converged
        gains += [gain + (gains[-1] if gains else 0) for gain in one.gains]
        if one.loadings.any():
            rest = solver.space.within(complement(solver.coordinates))
            space = replace(rest, covariance=space.covariance.deflated(solver.slopes))
            if not len(space):
                break
            space = space.within(space.spectrum()[1])
    return _Solution(loadings, thresholds, gains, converged)


def _start(space: Subspace, problem: Problem) -> np.ndarray:
    """The principal axes, turned by varimax towards sparse slopes of their main genes, strongest first."""
    axes = space.compact[: problem.n_comps]
    axes = axes.take(np.sort(np.argsort(-np.sum(axes**2, axis=0), kind="stable")[:WIDE]), axis=1)
    axes, turn, before = axes / np.abs(axes).max(), np.eye(len(axes)), 0.0
    for _ in range(100):
        slopes = turn @ axes
        squares = slopes**2
        spread = squares.var(axis=1).sum()
        if spread <= before * (1 + 1e-5):
            break
        turn, before = polar((slopes * (squares - squares.mean(axis=1, keepdims=True))) @ axes.T), spread
    slopes = turn @ space.compact[: problem.n_comps]
    turn *= np.where(np.sum(slopes**3, axis=1) < 0, -1, 1)[:, None]
    order = np.argsort(-np.sum(slopes**2, axis=1), kind="stable")
    return np.pad(turn[order], ((0, 0), (0, len(space) - len(turn))))


def _thresholds(covariance: Covariance, slopes: np.ndarray, problem: Problem) -> np.ndarray:
    """Unless given, one for all, since the strongest signal would move to whichever component had the lowest."""
    if problem.thresholds is not None:
        return problem.thresholds
    sizes = sizes_of(slopes, problem.non_negative)
    if problem.counts is not None:
        return np.full(len(sizes), _SLACK * thresholds_leaving(sizes, problem.counts).min())
    # The default is bounded so that no component dies, and so that data without noise are still penalised.
    largest = sizes.max(axis=1)
    noise = np.sqrt(np.maximum(covariance.variances - np.sum(slopes**2, axis=0), 0).mean())
    common = noise * max(_LEAST_CORRELATION, _STANDARD_ERRORS / np.sqrt(covariance.n_cells))
    return np.minimum(problem.factor * max(common, 0.01 * largest.min()), 0.5 * largest)
