"""What every solver reports."""

import math
from typing import Literal, NamedTuple

from scfactor._models.gmf.fitting.gene_step import GeneSystems, Move
from scfactor._models.gmf.model.problem import Problem

ROUNDING = 5e-7
"""Relative noise in the objective, which is summed from float32 terms."""
# Where zeros are skipped it moves by this much more, as cells change anchors and genes their kind.
_EXPANSION_NOISE = 1e-3
# Noise gives an objective near ½ an entry. Far below that a fit is perfect, and shares of it mean nothing.
_PERFECT_PER_ENTRY = 1e-4

StopReason = Literal["tolerance", "max_iter", "no_descent", "unconverged_cells"]


class Point(NamedTuple):
    """The objectives of two points compare if their other fields are equal."""

    objective: float
    n_cells: int
    tuning_round: int


class Descent(NamedTuple):
    trace: list[float]
    """The objective since the dispersion and the penalty last changed."""
    history: list[Point]
    stop_reason: StopReason
    gradient_residual: float
    n_sweeps: int
    last_move: Move | None = None
    """It follows the last value of `trace`, and has not been checked."""
    systems: GeneSystems | None = None


def resolution(problem: Problem) -> float:
    """The share by which the objective must rise to show that a step was bad."""
    return _EXPANSION_NOISE if problem.skips_zeros else ROUNDING


def yardstick(problem: Problem, objective: float) -> float:
    """What `tol` is a share of."""
    return max(abs(objective), _PERFECT_PER_ENTRY * float(problem.mass.sum()) * problem.n_genes)


def gradient_residual(problem: Problem, objective: float, promised: float) -> float:
    """√(gᵀH⁻¹g / 2 objective) of the genes' parameters, which has no units."""
    return math.sqrt(max(promised, 0) / yardstick(problem, objective))
