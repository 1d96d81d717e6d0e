"""Alternating Newton steps of the cells and of the genes: the loop under `auto`, `airwls` and `newton`."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace

import numpy as np

from scfactor._models.gmf.fitting.gene_step import GeneSystems, Move, capped, newton_move
from scfactor._models.gmf.fitting.solvers.descent import (
    ROUNDING,
    Descent,
    Point,
    StopReason,
    gradient_residual,
    resolution,
    yardstick,
)
from scfactor._models.gmf.fitting.tuning import Tuner
from scfactor._models.gmf.kernels.cell_plan import CONVERGED, ONE_STEP, ROUGH, Effort
from scfactor._models.gmf.kernels.sweep import Sweep, objective, renew_heavy, sweep
from scfactor._models.gmf.model.gauge import rebalance
from scfactor._models.gmf.model.problem import Problem, State

# The share of the last step that is added to the next. More overshoots on real counts.
_MOMENTUM = 0.6
# A step that raised the objective is cut to this share, so many times, and then undone.
_RETREAT_SHARE, _MAX_RETREATS = 0.25, 6
# The genes' Hessians serve for this many sweeps, once a step promises less than this share of the objective.
_HESSIAN_LIFE, _SMALL_STEP = 4, 1e-2
# They also outlive a new dispersion that moves the Fisher weights by less than this share.
_SMALL_RETUNING = 0.2
# Along a flat valley each step promises little while the objective keeps falling, by more than this many times
# `tol`. Promises that shrink to this share of the last show that the valley has ended.
_VALLEY_FALL, _QUADRATIC_RATE = 3.0, 0.1
# Without cross terms a step overshoots where columns are correlated. Each gene's step size starts here, shrinks
# when the gene turns back, and grows again while it does not.
_DIAGONAL_STEP, _SHRINK, _GROW, _LEAST_STEP = 0.7, 0.5, 1.15, 0.05
# The cells need a sweep to follow a new dispersion and penalty before these are estimated again.
_SWEEPS_PER_TUNING = 2
# The sweeps over which the objective must level off, where zeros are skipped.
_WINDOW = 2
# After so many sweeps the rare types have emerged, and the anchors are seeded again.
_RESEEDING = 3


@dataclass
class _Search:
    """All that one sweep hands to the next, beside the parameters."""

    systems: GeneSystems | None
    systems_age: int
    step_sizes: np.ndarray
    """By gene, for diagonal Hessians."""
    plain_step: np.ndarray | float = 0.0
    """The last such step, before momentum."""
    move: Move | None = None
    is_newton: bool = True
    """Whether `move` is sure to point downhill: it has no momentum, and its Hessians were fresh."""
    trace: list[float] = field(default_factory=list)
    history: list[Point] = field(default_factory=list)
    promises: list[float] = field(default_factory=list)
    """The fall in the objective that each Newton step promised."""
    n_sweeps: int = 0
    n_accepted: int = 0
    """Steps in a row that lowered the objective."""
    n_retreats: int = 0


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
    """It changes `state` in place. `systems`, from a large sample of these cells, spare one sweep its dearest sums."""
    tuner = tuner or Tuner(None, None)
    search = _Search(systems, _HESSIAN_LIFE - 1 if systems else _HESSIAN_LIFE, np.full(problem.n_genes, _DIAGONAL_STEP))
    reason: StopReason | None = None if max_sweeps else "max_iter"
    while reason is None:
        if state.heavy is not None and len(state.heavy) == problem.n_genes:
            problem = replace(problem, sparsity=None)

        # 1. Step every cell's scores, and sum the genes' derivatives at the new scores.
        renew = search.systems_age >= _HESSIAN_LIFE
        own_effort = _cell_effort(search, first, effort, diagonal)
        tunes = tuner.pending and search.n_sweeps % _SWEEPS_PER_TUNING == _SWEEPS_PER_TUNING - 1
        if search.n_sweeps == _RESEEDING:
            state.anchors = None
        if renew and effort.max_steps and not search.n_retreats:
            renew_heavy(problem, state, trust_dispersion=not tuner.dispersion_is_rough)
        noise = tunes and tuner.dispersion is not None
        found = sweep(problem, state, own_effort, gene_hessians=renew, noise=noise, diagonal=diagonal)
        value = objective(problem, state, found)
        search.n_sweeps += 1

        # 2. If the genes' last step made things worse, take most of it back, and sweep again.
        if _went_uphill(problem, search, value):
            _retreat(search, state)
            if problem.skips_zeros and search.n_retreats > 1 and math.isfinite(value):
                # A rise that a shorter step does not cure came from the expansion. All genes are exact from here.
                state.heavy, search.trace, search.n_retreats = np.arange(problem.n_genes), [], 0
                reason = "max_iter" if search.n_sweeps >= max_sweeps else None
                continue
            reason = _stop_reason(problem, search, tuner, max_sweeps, tol)
            continue
        if math.isinf(value):
            raise FloatingPointError("The likelihood overflows. Check the scale of the data and of `offset`.")
        search.trace.append(value)
        search.history.append(Point(value, problem.n_cells, tuner.rounds))
        search.n_retreats = 0

        # 3. Find the genes' next step, and from what it promises, whether it is the last.
        if renew:
            search.systems, search.systems_age = GeneSystems.of(problem, state, found), 0
        step = _gene_step(problem, state, found, search, diagonal, with_momentum=effort.max_steps > 0)
        reason = _stop_reason(problem, search, tuner, max_sweeps, tol)

        # 4. In the first sweeps, estimate the dispersion and the penalty again. That changes the objective.
        if tunes:
            tuner.update(problem, state, found.genes.noise)
            search.trace = []
            search.systems_age += _HESSIAN_LIFE * (tuner.change > _SMALL_RETUNING)

        # 5. Rebalance the factors, which lowers the penalty and changes no mean, and take the step.
        _rebalance_and_move(problem, state, found, search, step)
    residual = gradient_residual(problem, search.history[-1].objective, search.promises[-1]) if search.history else 1.0
    return Descent(search.trace, search.history, reason, residual, search.n_sweeps, search.move, search.systems)


def _stop_reason(problem: Problem, search: _Search, tuner: Tuner, max_sweeps: int, tol: float) -> StopReason | None:
    if search.n_retreats == _MAX_RETREATS:
        # Each entry's loss is rounded, however well it fits, and that can hide all that is left to gain.
        hidden = search.promises[-1] <= ROUNDING * float(problem.mass.sum()) * problem.n_genes
        return "tolerance" if hidden else "no_descent"
    if not search.n_retreats and not tuner.pending:
        trace, promises, scale = search.trace, [0.0, *search.promises], yardstick(problem, search.trace[-1])
        fallen = trace[-2] - trace[-1] if len(trace) > 1 else 0.0 if search.n_sweeps == 1 else math.inf
        in_valley = fallen > (_VALLEY_FALL * tol + ROUNDING) * scale and promises[-1] > _QUADRATIC_RATE * promises[-2]
        if promises[-1] <= tol * scale and not in_valley:
            return "tolerance"
        # The expansion's own noise keeps the steps from vanishing, so there the objective has to level off.
        if (
            problem.skips_zeros
            and len(trace) > _WINDOW
            and min(trace[:-_WINDOW]) - min(trace[-_WINDOW:]) <= _WINDOW * tol * scale
        ):
            return "tolerance"
    return "max_iter" if search.n_sweeps >= max_sweeps else None


def _went_uphill(problem: Problem, search: _Search, value: float) -> bool:
    if not search.trace or search.move is None:
        return False
    return value > search.trace[-1] + resolution(problem) * yardstick(problem, search.trace[-1])


def _cell_effort(search: _Search, first: Effort, usual: Effort, diagonal: bool) -> Effort:
    """After two retreats the cells are converged, in case it is their lag that raises the objective."""
    if search.n_retreats > 1 and usual.max_steps:
        return ROUGH if diagonal else CONVERGED
    return usual if search.n_sweeps else first


def _retreat(search: _Search, state: State) -> None:
    assert search.move is not None
    search.n_retreats, search.n_accepted, search.systems_age = search.n_retreats + 1, 0, _HESSIAN_LIFE
    kept = _RETREAT_SHARE if search.n_retreats < (_MAX_RETREATS if search.is_newton else 2) else 0.0
    search.move.times(kept - 1).add_to(state)
    search.move = search.move.times(kept) if kept else None


def _gene_step(
    problem: Problem, state: State, found: Sweep, search: _Search, diagonal: bool, *, with_momentum: bool
) -> Move:
    assert search.systems is not None
    step, promised = newton_move(problem, state, found, search.systems)
    search.promises.append(promised)
    if diagonal:
        diagonals = np.zeros_like(step.genes)
        for own in found.genes.hessians:
            diagonals[own.genes] = own.packed.T
        turned = np.sum(diagonals * step.genes * search.plain_step, axis=1) < 0
        search.step_sizes = np.clip(search.step_sizes * np.where(turned, _SHRINK, _GROW), _LEAST_STEP, 1.0)
        search.plain_step = step.genes * search.step_sizes[:, None]
        step = Move(search.plain_step, _DIAGONAL_STEP * step.batch_effects)
    search.is_newton = not search.systems_age
    if search.move is not None and search.n_accepted > 1 and state.layout.rank and with_momentum:
        search.is_newton = False
        step = step.plus(search.move.times(min(_MOMENTUM, search.n_accepted / (search.n_accepted + 2))))
    search.n_accepted += 1
    reusable = promised < _SMALL_STEP * abs(search.trace[-1]) and state.layout.rank > 0 and not diagonal
    search.systems_age = search.systems_age + 1 if reusable else _HESSIAN_LIFE
    return capped(problem, state, found, step)


def _rebalance_and_move(problem: Problem, state: State, found: Sweep, search: _Search, step: Move) -> None:
    """Whatever is kept for the next sweep follows the change of basis."""
    assert search.systems is not None
    gauge, free = rebalance(problem, state, found.moments, found.batch_moments), state.layout.gene_free
    search.systems = search.systems.after(gauge)
    if isinstance(search.plain_step, np.ndarray):
        search.plain_step = search.plain_step @ gauge.backward[free, free]
    search.move = Move(*gauge.on_genes(*step, state.layout))
    search.move.add_to(state)
