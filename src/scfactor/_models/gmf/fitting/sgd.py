"""Block-wise adaptive stochastic gradient descent (Castiglione et al., Algorithm 1).

Cells and genes are each partitioned at random. A minibatch is one block of cells × one block of genes, and
updates just their parameters, by smoothed gradients over smoothed diagonal Hessians. Minibatches that
share neither cells nor genes run at once, in an order that does not depend on the number of threads.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from scfactor._engine import Block, Rows
from scfactor._messages import check_integer, check_number, check_option
from scfactor._models.design import group_sums
from scfactor._models.gmf.fitting.descent import MAX_BACKTRACKS, ROUNDING, Descent
from scfactor._models.gmf.fitting.gene_step import GeneSystems, newton_move
from scfactor._models.gmf.fitting.stages import DENSE_ENTRIES
from scfactor._models.gmf.fitting.tuning import Tuner
from scfactor._models.gmf.kernels.cell_plan import FROZEN, Effort
from scfactor._models.gmf.kernels.dense import GeneSide, dense_tiles
from scfactor._models.gmf.kernels.sweep import objective, sweep
from scfactor._models.gmf.model.gauge import rebalance
from scfactor._models.gmf.model.problem import Problem, State

_CELLS_PER_BLOCK, _GENES_PER_BLOCK = 512, 256
_STRETCHES_PER_LOAD = 256
# The objective is checked after about this many updates of each gene.
_UPDATES_PER_CHECK = 24


class Control(NamedTuple):
    """The paper's controls."""

    cells: int | None = None
    genes: int | None = None
    """The size of a minibatch. Without one, it is chosen so that threads have blocks of their own."""
    rate: float = 0.5
    decay: float = 0.1
    power: float = 0.75
    gradient_smoothing: float = 0.5
    hessian_smoothing: float = 0.2
    """The weights of the newest minibatch in the averages."""

    @classmethod
    def read(cls, given: Any) -> Control:
        if not isinstance(given, Mapping):
            raise TypeError(f"sgd_control must be a mapping, such as {{'rate': 0.1}}; got {given!r}.")
        values: dict[str, Any] = {}
        for name, value in given.items():
            label = f"sgd_control[{check_option('key of sgd_control', name, cls._fields)!r}]"
            if name in {"cells", "genes"}:
                values[name] = check_integer(label, value)
                continue
            values[name] = check_number(label, value, positive=name != "decay")
            if name not in {"rate", "decay"} and value > 1:
                raise ValueError(f"{label} must be above 0 and at most 1; got {value!r}.")
        return cls(**values)

    def rate_after(self, n_updates: float) -> float:
        return self.rate / (1 + self.rate * self.decay * n_updates) ** self.power


def check(problem: Problem) -> None:
    if problem.source.is_remote and problem.n_active * problem.n_genes > DENSE_ENTRIES:
        raise ValueError(
            "solver='sgd' takes its steps one after another, so the whole dask matrix would have to pass through "
            "this process in every epoch. Use solver='auto', which runs on the workers, or open a file with backed='r'."
        )


def _random_loads(problem: Problem, rng: np.random.Generator) -> list[np.ndarray]:
    """Parts that fit in memory, each shuffled. They are made of short stretches, which a file yields cheaply."""
    active = np.flatnonzero(problem.mass)
    n_loads = math.ceil(len(active) * problem.n_genes / DENSE_ENTRIES)
    if n_loads == 1:
        return [rng.permutation(active)]
    n_stretches = min(n_loads * _STRETCHES_PER_LOAD, len(active))
    load_of = (rng.permutation(n_stretches) % n_loads)[np.arange(len(active)) * n_stretches // len(active)]
    loads = np.split(active[np.argsort(load_of, kind="stable")], np.cumsum(np.bincount(load_of))[:-1])
    return [rng.permutation(load) for load in loads]


class _Smoother:
    """Exponential averages of the derivatives of some rows of parameters."""

    def __init__(self, control: Control) -> None:
        self._weights = control.gradient_smoothing, control.hessian_smoothing
        self._gradient: np.ndarray | float = 0.0
        self._hessian: np.ndarray | float = 0.0
        self._count = 0

    def direction(self, gradient: np.ndarray, hessian: np.ndarray) -> np.ndarray:
        self._count += 1
        of_gradient, of_hessian = self._weights
        self._gradient = (1 - of_gradient) * self._gradient + of_gradient * gradient
        self._hessian = (1 - of_hessian) * self._hessian + of_hessian * hessian
        bias = (1 - (1 - of_hessian) ** self._count) / (1 - (1 - of_gradient) ** self._count)
        return bias * self._gradient / np.maximum(self._hessian, 1e-30)


@dataclass
class _CellBlock:
    cells: np.ndarray
    rows: Rows
    counts: list[Block]
    """One for each block of genes."""
    smoother: _Smoother


class _Run:
    """The partitions, and the state of the optimiser between checks."""

    def __init__(self, problem: Problem, control: Control, rng: np.random.Generator) -> None:
        self.problem, self.control, self._rng = problem, control, rng
        n_groups = min(int(np.clip(round(problem.n_genes / _GENES_PER_BLOCK), 2, 8)), problem.n_genes)
        n_groups = math.ceil(problem.n_genes / control.genes) if control.genes else n_groups
        self._groups = [np.sort(ids) for ids in np.array_split(rng.permutation(problem.n_genes), n_groups)]
        self._loads = _random_loads(problem, rng)
        self._resident = self._cut(self._loads[0]) if len(self._loads) == 1 else None
        self.blocks_per_epoch = self._n_blocks(problem.n_active)
        self._epochs, self._gene_updates = 0, [0] * n_groups
        self.forget()

    @property
    def pace(self) -> float:
        """The present steps, over those of the default controls. Short steps gain little also far from the optimum."""
        usual, n_updates = Control(rate=self.control.rate), self._gene_updates[0]
        return min(self.control.rate_after(n_updates) / usual.rate_after(n_updates) * usual.rate / Control().rate, 1)

    def forget(self) -> None:
        """Drop the averages, which a change of basis makes meaningless."""
        self._smoothers = [(_Smoother(self.control), _Smoother(self.control)) for _ in self._groups]
        for block in self._resident or ():
            block.smoother = _Smoother(self.control)

    def epoch(self, state: State) -> None:
        """Visit every entry once. Data that is too large comes into memory one random part at a time."""
        runtime, n_groups = self.problem.source.runtime, len(self._groups)
        for load in self._loads:
            blocks = self._resident or self._cut(load)
            blocks = [blocks[index] for index in self._rng.permutation(len(blocks))]
            for turn in range(n_groups):
                work = [(group, blocks[(group + turn) % n_groups :: n_groups]) for group in range(n_groups)]
                list(runtime.map(partial(self._visit, state), work))
            runtime.progress.visit(len(load))
        self._epochs += 1

    def _cut(self, cells: np.ndarray) -> list[_CellBlock]:
        ordered = np.sort(cells)
        data = self.problem.source.gather(ordered)

        def cut(own: np.ndarray) -> _CellBlock:
            counts = data.take(np.searchsorted(ordered, own))
            rows = {name: values[own] for name, values in self.problem.rows.items()}
            return _CellBlock(own, rows, [counts.columns(ids) for ids in self._groups], _Smoother(self.control))

        n_blocks = min(self._n_blocks(len(cells)), len(cells))
        return list(self.problem.source.runtime.map(cut, np.array_split(cells, n_blocks)))

    def _n_blocks(self, n_cells: int) -> int:
        size = self.control.cells
        return math.ceil(n_cells / size) if size else max(n_cells // _CELLS_PER_BLOCK, len(self._groups))

    def _visit(self, state: State, work: tuple[int, list[_CellBlock]]) -> None:
        problem, layout, (group, blocks) = self.problem, state.layout, work
        ids, total_mass = self._groups[group], float(problem.mass.sum())
        cell_ridge, gene_ridge = state.cell_ridge(problem).astype(np.float32), state.gene_ridge(problem)[ids]
        for block in blocks:
            side, cells = GeneSide.of(problem, state, ids), state.cells[block.cells]
            (tile,) = dense_tiles(block.counts[group], {**block.rows, "cells": cells}, side, len(cells))
            share = block.rows["importance"] * np.float32(total_mass / block.rows["importance"].sum())
            gene_rate = self.control.rate_after(self._gene_updates[group])
            self._gene_updates[group] += 1

            basis, own = side.genes[layout.cell_free].T, cells[:, layout.cell_free]
            inflation = problem.n_genes / len(ids)
            gradient = inflation * (tile.score @ basis) - cell_ridge * own
            step = block.smoother.direction(gradient, inflation * (tile.weight @ basis**2) + cell_ridge)
            step *= self.control.rate_after(self._epochs) / len(self._groups)
            state.cells[block.cells, layout.cell_free] = own + self._limited(step, basis)

            design, own = cells[:, layout.gene_free], state.genes[ids, layout.gene_free]
            weighted = design * share[:, None]
            gradient = tile.score.T @ weighted - gene_ridge * own
            step = self._smoothers[group][0].direction(gradient, tile.weight.T @ (weighted * design) + gene_ridge)
            state.genes[ids, layout.gene_free] = own + self._limited(gene_rate * step, design)

            if problem.n_batches > 1:
                scores, weights = (
                    group_sums(terms, block.rows["batch"], problem.n_batches, share)
                    for terms in (tile.score, tile.weight)
                )
                ridge, own = problem.batch_ridge, state.batch_effects[:, ids]
                step = self._smoothers[group][1].direction(scores - ridge * own, weights + ridge)
                # A batch moves as far as the minibatch has seen of it.
                seen = np.bincount(block.rows["batch"], minlength=problem.n_batches)[:, None]
                step *= 0.5 * gene_rate * seen / (seen + 100) * ~problem.held[:, None]
                state.batch_effects[:, ids] = own + (np.clip(step, -0.5, 0.5) if problem.likelihood.unitless else step)

    def _limited(self, step: np.ndarray, basis: np.ndarray) -> np.ndarray:
        """Shorten the rows of `step` that could change some η by much more than 1."""
        if not self.problem.likelihood.unitless:
            return step
        reach = np.sqrt(step**2 @ np.abs(basis).max(axis=0) ** 2)
        return step / np.maximum(reach, 1)[:, None]


def descend(
    problem: Problem,
    state: State,
    max_sweeps: int,
    tol: float,
    tuner: Tuner,
    first: Effort,
    control: Control,
    rng: np.random.Generator,
) -> Descent:
    """Epochs, with a check of the objective after every few. One that made it worse is undone, at half the rate."""
    found = sweep(problem, state, first, gene_sums=False)
    descent, run = Descent(problem), _Run(problem, control, rng)
    descent.record(objective(problem, state, found), tuner)
    while descent.stop_reason == "max_iter" and descent.n_sweeps < max_sweeps:
        rebalance(problem, state, found.moments, found.batch_moments)
        run.forget()
        saved, n_updates = state.copy(), _UPDATES_PER_CHECK / (2 if tuner.pending else 1)
        n_epochs = min(math.ceil(n_updates / run.blocks_per_epoch), max_sweeps - descent.n_sweeps)
        with np.errstate(all="ignore"):
            for _ in range(n_epochs):
                run.epoch(state)
        descent.n_sweeps += n_epochs
        fallen, noise = -math.inf, tuner.pending and tuner.estimates_noise
        if np.isfinite(state.genes).all() and np.isfinite(state.cells).all():
            found = sweep(problem, state, FROZEN, gene_sums=False, noise=noise)
            fallen = descent.trace[-1] - objective(problem, state, found)
        if fallen >= 0:
            descent.record(descent.trace[-1] - fallen, tuner)
        else:
            vars(state).update(vars(saved))
            run.control = run.control._replace(rate=run.control.rate / 2)
            found = sweep(problem, state, FROZEN, gene_sums=False, noise=noise)
        if tuner.pending:
            tuner.update(problem, state, found.genes.noise)
            found = sweep(problem, state, FROZEN, gene_sums=False)
            descent.trace = [objective(problem, state, found)]
        elif abs(fallen) <= (3 * tol * n_epochs * run.pace + ROUNDING) * descent.scale:
            # Steps that have shrunk again and again change nothing either, but that is no optimum.
            descent.stop_reason = "tolerance" if run.pace >= 0.5**MAX_BACKTRACKS else "no_descent"
    found = sweep(problem, state, FROZEN, diagonal=True)
    descent.promises.append(newton_move(problem, state, found, GeneSystems.of(problem, state, found))[1])
    return descent
