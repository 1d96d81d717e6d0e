"""Alternating Newton steps of the cells and of the genes: the loop under `auto`, `airwls` and `newton`."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from scfactor._models.gmf.fitting.gene_step import GeneSystems, Move, capped, newton_move
from scfactor._models.gmf.fitting.tuning import Tuner
from scfactor._models.gmf.kernels.cell_plan import CONVERGED, ONE_STEP, ROUGH, Effort
from scfactor._models.gmf.kernels.sweep import objective, sweep
from scfactor._models.gmf.model.gauge import Gauge, rebalance
from scfactor._models.gmf.model.problem import Problem, State

ROUNDING = 5e-7
"""Relative noise in the objective, which is summed from float32 terms."""
_MOMENTUM = 0.6
_DIAGONAL_RATE = 0.7
_MAX_RETREATS = 6
# The genes' Hessians serve for this many sweeps, once a step promises less than this share of the objective.
_HESSIAN_LIFE, _CALM = 3, 1e-2


class Descent(NamedTuple):
    trace: list[float]
    """The objective since the dispersion and the penalty last changed."""
    converged: bool
    n_sweeps: int
    last_move: Move | None = None
    """It follows the last value of `trace`, and has not been checked."""
    systems: GeneSystems | None = None


class _Brakes:
    """Without cross terms a step overshoots where columns are correlated, so a gene that turns back slows down."""

    def __init__(self, n_genes: int, n_columns: int) -> None:
        self._rates, self._previous = np.full(n_genes, _DIAGONAL_RATE), np.zeros((n_genes, n_columns))

    def slowed(self, step: Move, diagonals: np.ndarray) -> Move:
        turned = np.sum(diagonals.T * step.genes * self._previous, axis=1) < 0
        self._rates = np.clip(self._rates * np.where(turned, 0.5, 1.15), 0.05, 1.0)
        self._previous = step.genes * self._rates[:, None]
        return Move(self._previous, _DIAGONAL_RATE * step.batch_effects)

    def follow(self, gauge: Gauge) -> None:
        size = self._previous.shape[1]
        self._previous = self._previous @ gauge.backward[:size, :size]


def alternate(
    problem: Problem,
    state: State,
    max_sweeps: int,
    tol: float,
    *,
    tuner: Tuner | None = None,
    first: Effort = ONE_STEP,
    effort: Effort = ONE_STEP,
    diagonal: bool = False,
    systems: GeneSystems | None = None,
) -> Descent:
    """Sweep the cells, step the genes with momentum, and retreat from any step that raised the objective.

    `systems`, from a large sample of these cells, spare the first sweep its most costly sums.
    """
    trace: list[float] = []
    move: Move | None = None
    latest, last_promised = None, 0.0
    careful = ROUGH if diagonal else CONVERGED
    brakes = _Brakes(problem.n_genes, state.layout.gene_free.stop) if diagonal else None
    streak, retreats, age = 0, 0, _HESSIAN_LIFE
    for count in range(1, max_sweeps + 1):
        own_effort = first if count == 1 else careful if retreats > 1 and effort.max_steps else effort
        found = sweep(problem, state, own_effort, gene_hessians=systems is None, diagonal=diagonal)
        value = objective(problem, state, found)
        if move is not None and trace and value > trace[-1] + ROUNDING * abs(trace[-1]):
            retreats, streak, systems = retreats + 1, 0, None
            kept = 0.25 if retreats < _MAX_RETREATS else 0.0
            move.times(kept - 1).add_to(state)
            move = move.times(kept)
            if not kept:
                return Descent(trace, True, count)
            continue
        if math.isinf(value):
            raise FloatingPointError("The likelihood overflows. Check the scale of the data and of `offset`.")
        if systems is None:
            systems, age = GeneSystems.of(problem, state, found), 0
        step, promised = newton_move(problem, state, found, systems)
        fallen = trace[-1] - value if trace else 0.0 if count == 1 else math.inf
        # Along a flat valley each step promises little while the objective keeps falling.
        crawling = fallen > (3 * tol + ROUNDING) * abs(value) and promised > 0.1 * last_promised
        done, last_promised = promised <= tol * abs(value) and not crawling, promised
        trace.append(value)
        if brakes is not None:
            step = brakes.slowed(step, found.hessian)
        if move is not None and streak > 1 and state.layout.rank and effort.max_steps:
            step = step.plus(move.times(min(_MOMENTUM, streak / (streak + 2))))
        step = capped(problem, state, found, step)
        streak, retreats, age = streak + 1, 0, age + 1
        keep = age < _HESSIAN_LIFE and promised < _CALM * abs(value) and state.layout.rank > 0 and not diagonal
        if tuner is not None and tuner.pending:
            done = False
            if count % 2 == 0:
                tuner.update(problem, state)
                trace, keep = [], False
        gauge = rebalance(problem, state, found.moments, found.batch_moments)
        latest = systems.after(gauge)
        systems = latest if keep else None
        move = Move(*gauge.on_genes(*step, state.layout))
        move.add_to(state)
        if brakes is not None:
            brakes.follow(gauge)
        if done:
            return Descent(trace, True, count, move, latest)
    return Descent(trace, False, max_sweeps, move, latest)
