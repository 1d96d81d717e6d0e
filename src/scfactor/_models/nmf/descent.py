"""Block coordinate descent with extrapolation, in which no accepted step raises the objective."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Protocol, Self

import numpy as np

from scfactor._engine.jit import kernel, plain
from scfactor._models.nmf.problem import Genes, Problem

# Where the fit is nearly exact, `tol` is relative to this share of the objective's scale instead.
_LEAST_OBJECTIVE = 1e-4
_SHORTER_STEPS = (0.25, 0.03)


@dataclass(frozen=True)
class State:
    """A feasible point."""

    genes: Genes
    usages: np.ndarray
    """Cells × programs."""
    moments: Any
    """What the objective needs of the usages."""
    prices: np.ndarray
    """The multipliers μ of the column sums: at the optimum each cell minimises its error + 2 μᵀh."""


class UsageStep(Protocol):
    def __call__(self, objective: Any, genes: Genes, state: State, momentum: float) -> State:
        """Usages for `genes`, which follow those of `state` and were extrapolated by `momentum`."""

    def revived(self, state: State) -> State:
        """`state`, or one of the same objective in which a dead program has a new chance."""

    def restored(self, state: State) -> State:
        """`state`, after steps from it that were not accepted."""


@dataclass(frozen=True)
class Objective(ABC):
    """A loss with its penalty. `moments` are those of a `State`."""

    problem: Problem
    penalty: float
    sparsity: float | None
    """The share of zeros to which `retuned` steers the penalty."""

    @property
    @abstractmethod
    def scale(self) -> float:
        """The size of the data, in the units of the objective."""

    @abstractmethod
    def value(self, genes: Genes, moments: Any) -> float: ...

    @abstractmethod
    def improved(self, genes: Genes, moments: Any) -> Genes:
        """The half of an iteration that updates the programs and the batches' effects."""

    @abstractmethod
    def retuned(self, genes: Genes, moments: Any) -> Self: ...

    @abstractmethod
    def relative_error(self, genes: Genes, moments: Any) -> float: ...

    @abstractmethod
    def strengths(self, genes: Genes, moments: Any) -> np.ndarray: ...

    @abstractmethod
    def kkt_residual(self, genes: Genes, moments: Any) -> float: ...


@dataclass(frozen=True)
class Descent:
    objective: Objective
    state: State
    trace: list[float]
    """The objective after each iteration, since the penalty last changed."""
    n_iter: int
    converged: bool


def descend(
    objective: Objective, state: State, step: UsageStep, *, max_iter: int, tol: float, window: int, tick: float = 0
) -> Descent:
    """Iterate until the last `window` iterations, and the next step for the genes, each gain less than `tol`.

    `state` counts as the first iteration. Every iteration ends with the usages, so that those of the
    result belong to its programs. Each moves the progress bar by `tick`.
    """
    trace = [objective.value(state.genes, state.moments)]
    earlier, streak = state.genes, 0
    for n_iter in range(1, max_iter + 1):
        objective.problem.source.runtime.progress.step(tick)
        revived, retuned = step.revived(state), objective.retuned(state.genes, state.moments)
        undisturbed = revived is state and retuned is objective
        if n_iter < max_iter:
            if retuned is not objective:
                objective, trace = retuned, [retuned.value(state.genes, state.moments)]
            state = revived
        proposal = objective.improved(state.genes, state.moments)
        enough = tol * max(trace[-1], _LEAST_OBJECTIVE * objective.scale)
        is_flat = undisturbed and len(trace) > window and trace[-1 - window] - trace[-1] <= enough
        if is_flat and trace[-1] - objective.value(proposal, state.moments) <= enough:
            return Descent(objective, state, trace, n_iter, True)
        if n_iter == max_iter:
            break
        for momentum, genes in _trials(state.genes, proposal, earlier, streak / (streak + 3)):
            trial = step(objective, genes, state, momentum)
            value = objective.value(trial.genes, trial.moments)
            if value <= trace[-1]:
                break
            streak = 0
        else:
            gain = trace[-1] - objective.value(proposal, state.moments)
            settled = undisturbed and gain <= max(enough, 1e-13 * objective.scale)
            return Descent(objective, step.restored(state), trace, n_iter, settled)
        state, earlier, streak = trial, proposal, streak + 1
        trace.append(value)
    return Descent(objective, state, trace, max_iter, False)


def _trials(current: Genes, proposal: Genes, earlier: Genes, momentum: float) -> Iterator[tuple[float, Genes]]:
    """Ever more cautious points: beyond the proposal, the proposal, and short of it."""
    if momentum > 0:
        yield momentum, _along(earlier, proposal, 1 + momentum)
    yield 0.0, proposal
    for length in _SHORTER_STEPS:
        yield 0.0, _along(current, proposal, length)


def _along(start: Genes, end: Genes, length: float) -> Genes:
    return Genes(*(_between(plain(a), plain(b), length) for a, b in zip(start, end, strict=True)))


@kernel
def _between(start: np.ndarray, end: np.ndarray, length: float) -> np.ndarray:
    point = np.empty(start.shape)
    for a in range(start.shape[0]):
        for j in range(start.shape[1]):
            point[a, j] = max(start[a, j] + length * (end[a, j] - start[a, j]), 0.0)
    return point
