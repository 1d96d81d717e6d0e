"""Alternating Newton steps of the cells and of the genes, and the record that every solver keeps of its descent."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import numpy as np

from scfactor._models.gmf.fitting.gene_step import GeneSystems, Move, capped, newton_move
from scfactor._models.gmf.fitting.tuning import Tuner
from scfactor._models.gmf.kernels.cell_plan import CONVERGED, ONE_STEP, ROUGH, Effort
from scfactor._models.gmf.kernels.heavy import mark_runaways, may_expand, renew_heavy, turns_exact
from scfactor._models.gmf.kernels.sweep import Sweep, objective, sweep
from scfactor._models.gmf.model.gauge import rebalance
from scfactor._models.gmf.model.problem import Problem, State

ROUNDING = 5e-7
"""Relative noise in the objective, which is summed from float32 terms."""
# Where zeros are skipped it moves by this much more, as cells change anchors and genes their kind.
_EXPANSION_NOISE = 1e-3
# Noise gives an objective near ½ an entry. Far below that a fit is perfect, and shares of it mean nothing.
_PERFECT_PER_ENTRY = 1e-4
# The share of the last step that is added to the next. More overshoots on real counts.
_MOMENTUM = 0.6
# A step that raised the objective is cut to this share, so many times, and then undone.
_BACKTRACKING, MAX_BACKTRACKS = 0.25, 6
# The genes' Hessians serve for this many sweeps, once a step promises less than this share of the objective.
_HESSIAN_LIFE, _SMALL_STEP = 4, 1e-2
# They also outlive a new dispersion that moves the Fisher weights by less than this share.
_SMALL_RETUNING = 0.2
# Along a flat valley each step promises little while the objective keeps falling, by more than this many times
# `tol`. Promises that shrink to this share of the last show that the valley has ended.
_VALLEY_FALL, _QUADRATIC_RATE = 3.0, 0.1
# Without cross terms a step overshoots where columns are correlated. Each gene's step size starts here, shrinks
# when the gene turns back, and grows again while it does not.
DIAGONAL_STEP, _SHRINK, _GROW, _LEAST_STEP = 0.8, 0.5, 1.15, 0.05
# The cells need a sweep to follow a new dispersion and penalty before these are estimated again.
_SWEEPS_PER_TUNING = 2
# The sweeps over which the objective must level off, where zeros are skipped.
_WINDOW = 2
# After so many sweeps the rare types have emerged, and the anchors are seeded again.
_RESEEDING = 3

StopReason = Literal["tolerance", "max_iter", "no_descent", "unconverged_cells"]


class Point(NamedTuple):
    """The objectives of two points compare if their other fields are equal."""

    objective: float
    n_cells: int
    tuning_round: int


@dataclass
class Descent:
    """A solver's run on one problem."""

    problem: Problem
    trace: list[float] = field(default_factory=list)
    """The objective since it was last redefined, as by a new dispersion."""
    history: list[Point] = field(default_factory=list)
    promises: list[float] = field(default_factory=list)
    """The fall in the objective that each Newton step of the genes promised."""
    n_sweeps: int = 0
    stop_reason: StopReason = "max_iter"
    last_move: Move | None = None
    """It follows the last value of `trace`, and has not been checked."""
    systems: GeneSystems | None = None

    def record(self, value: float, tuner: Tuner) -> None:
        self.trace.append(value)
        self.history.append(Point(value, self.problem.n_cells, tuner.rounds))

    @property
    def n_entries(self) -> float:
        return float(self.problem.mass.sum()) * self.problem.n_genes

    @property
    def scale(self) -> float:
        """What `tol` is a share of."""
        return max(abs(self.history[-1].objective), _PERFECT_PER_ENTRY * self.n_entries)

    @property
    def gradient_residual(self) -> float:
        """√(gᵀH⁻¹g / 2 objective) of the genes' parameters, which has no units."""
        return math.sqrt(max(self.promises[-1], 0) / self.scale) if self.promises else 1.0

    def went_uphill(self, state: State, value: float) -> bool:
        """Whether `value` shows that `last_move` was bad."""
        noise = _EXPANSION_NOISE if may_expand(self.problem, state) else ROUNDING
        return bool(self.trace) and self.last_move is not None and value > self.trace[-1] + noise * self.scale

    def has_converged(self, state: State, tol: float) -> bool:
        trace, (earlier, promised), least = self.trace, [0.0, *self.promises][-2:], tol * self.scale
        fallen = trace[-2] - trace[-1] if len(trace) > 1 else 0.0 if self.n_sweeps == 1 else math.inf
        still_falls = fallen > _VALLEY_FALL * least + ROUNDING * self.scale and promised > _QUADRATIC_RATE * earlier
        if promised <= least and not still_falls:
            return True
        # The expansion's own noise keeps the steps from vanishing, so there the objective has to level off.
        has_window = may_expand(self.problem, state) and len(trace) > _WINDOW
        return has_window and min(trace[:-_WINDOW]) - min(trace[-_WINDOW:]) <= _WINDOW * least


def alternate(
    problem: Problem,
    state: State,
    max_sweeps: int,
    tol: float,
    tuner: Tuner | None = None,
    first: Effort = ONE_STEP,
    systems: GeneSystems | None = None,
    *,
    diagonal: bool = False,
) -> Descent:
    """It changes `state` in place. `systems`, from a large sample of these cells, spare one sweep its dearest sums."""
    descent, tuner = Descent(problem, systems=systems), tuner or Tuner()
    steps = _GeneSteps(descent, state, diagonal)
    while descent.stop_reason == "max_iter" and descent.n_sweeps < max_sweeps:
        # 1. Step every cell's scores, and sum the genes' derivatives at the new scores.
        tunes = tuner.pending and (descent.n_sweeps + 1) % _SWEEPS_PER_TUNING == 0
        if descent.n_sweeps == _RESEEDING:
            state.anchors = None
        if descent.n_sweeps and not steps.n_backtracks and mark_runaways(problem, state):
            steps.hessian_life = 0
        if steps.need_hessians and not steps.n_backtracks:
            renew_heavy(problem, state, trust_dispersion=not tuner.dispersion_is_rough)
        effort = ONE_STEP if descent.n_sweeps else first
        if steps.n_backtracks > 1:  # in case it is the cells' lag that raises the objective
            effort = ROUGH if diagonal else CONVERGED
        noise = tunes and tuner.estimates_noise
        found = sweep(problem, state, effort, gene_hessians=steps.need_hessians, noise=noise, diagonal=diagonal)
        value = objective(problem, state, found)
        descent.n_sweeps += 1

        # 2. If the genes' last step made things worse, take most of it back, and sweep again.
        if descent.went_uphill(state, value):
            steps.backtrack(value)
            continue
        if math.isinf(value):
            raise FloatingPointError("The likelihood overflows. Check the scale of the data and of `offset`.")
        descent.record(value, tuner)

        # 3. Find the genes' next step, and from what it promises, whether it is the last.
        step = steps.propose(found)
        if not tuner.pending and descent.has_converged(state, tol):
            descent.stop_reason = "tolerance"

        # 4. In the first sweeps, estimate the dispersion and the penalty again. That changes the objective.
        if tunes:
            tuner.update(problem, state, found.genes.noise)
            descent.trace = []
            steps.hessian_life *= tuner.change <= _SMALL_RETUNING

        # 5. Rebalance the factors, which lowers the penalty and changes no mean, and take the step.
        steps.take(step, found)
        del found, step  # with many batches they are large, and the next sweep makes its own
    return descent


class _GeneSteps:
    """Newton steps with momentum and backtracking, under Hessians that serve for several sweeps."""

    def __init__(self, descent: Descent, state: State, diagonal: bool) -> None:
        self._descent, self._problem, self._state, self._diagonal = descent, descent.problem, state, diagonal
        self.hessian_life = int(descent.systems is not None)
        """For how many more sweeps the Hessians serve."""
        self.n_backtracks = self._n_accepted = 0
        """How many steps in a row have raised the objective, and how many have lowered it."""
        self._is_newton = True
        """Whether the last step is sure to point downhill: it has no momentum, and its Hessians were fresh."""
        self._sizes = np.full(len(state.genes), DIAGONAL_STEP / _GROW)
        self._last_diagonal = np.zeros_like(state.genes[:, state.layout.gene_free])

    @property
    def need_hessians(self) -> bool:
        return not self.hessian_life

    def propose(self, found: Sweep) -> Move:
        problem, state, descent = self._problem, self._state, self._descent
        self._is_newton = self.need_hessians
        if self.need_hessians:
            descent.systems, self.hessian_life = GeneSystems.of(problem, state, found), _HESSIAN_LIFE
        assert descent.systems is not None
        step, promised = newton_move(problem, state, found, descent.systems)
        descent.promises.append(promised)
        if self._diagonal:
            step = self._damped(step, found)
        if descent.last_move is not None and self._n_accepted > 1 and state.layout.rank:
            momentum = min(_MOMENTUM, self._n_accepted / (self._n_accepted + 2))
            step, self._is_newton = step.plus(descent.last_move.times(momentum)), False
        self.n_backtracks, self._n_accepted = 0, self._n_accepted + 1
        reusable = promised < _SMALL_STEP * abs(descent.trace[-1]) and state.layout.rank and not self._diagonal
        self.hessian_life = self.hessian_life - 1 if reusable else 0
        return capped(problem, state, found, step)

    def take(self, step: Move, found: Sweep) -> None:
        """Whatever is kept for the next sweep follows the change of basis."""
        state, descent, free = self._state, self._descent, self._state.layout.gene_free
        assert descent.systems is not None
        gauge = rebalance(self._problem, state, found.moments, found.batch_moments)
        if self._diagonal:
            self._last_diagonal = self._last_diagonal @ gauge.backward[free, free]
        descent.systems, descent.last_move = descent.systems.after(gauge), Move(*gauge.on_genes(*step, state.layout))
        descent.last_move.add_to(state)

    def backtrack(self, value: float) -> None:
        descent, move = self._descent, self._descent.last_move
        assert move is not None
        self.n_backtracks, self._n_accepted, self.hessian_life = self.n_backtracks + 1, 0, 0
        kept = _BACKTRACKING if self.n_backtracks < (MAX_BACKTRACKS if self._is_newton else 2) else 0.0
        move.times(kept - 1).add_to(self._state)
        descent.last_move = move.times(kept) if kept else None
        # A rise that a shorter step does not cure came from the expansion of the zeros.
        if self.n_backtracks > 1 and math.isfinite(value) and turns_exact(self._problem, self._state, math.inf):
            descent.trace, self.n_backtracks = [], 0
        elif self.n_backtracks == MAX_BACKTRACKS:
            # Each entry's loss is rounded, however well it fits, and that can hide all that is left to gain.
            is_hidden = descent.promises[-1] <= ROUNDING * descent.n_entries
            descent.stop_reason = "tolerance" if is_hidden else "no_descent"

    def _damped(self, step: Move, found: Sweep) -> Move:
        diagonals = np.zeros_like(step.genes)
        for own in found.genes.hessians:
            diagonals[own.genes] = own.packed.T
        turned = np.sum(diagonals * step.genes * self._last_diagonal, axis=1) < 0
        self._sizes = np.clip(self._sizes * np.where(turned, _SHRINK, _GROW), _LEAST_STEP, 1.0)
        self._last_diagonal = step.genes * self._sizes[:, None]
        return Move(self._last_diagonal, DIAGONAL_STEP * step.batch_effects)
