"""The block solver that sparse PCA and EBCD share: rotation, then shrinkage.

With the loadings shrunk optimally, either objective is a function of the slopes Θ alone, and the paper's
rotation step is a gradient step on it. That step crawls, because turning the components among themselves
changes only the penalty. So each pair of components is turned here by a step that knows this, with
momentum, and a step that would lose is shortened. L-BFGS and exact curvatures are little faster, and they
amplify rounding error until it decides which local optimum is found.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Generic, TypeVar

import numpy as np
from scipy import linalg

from scfactor._models.spca.covariance import Covariance, Subspace, complement

_MOMENTUM = 0.8
_STEPS_A_ROUND = 40
_BACKTRACKS = 12
# In radians: for one component in one step, and for one pair.
_LARGEST_TURN, _PAIR_TURN = 0.5, 0.3
_LEAST_CURVATURE = 1e-3


@dataclass(frozen=True)
class Shrunk:
    """The outcome of a shrinkage step at some slopes."""

    loadings: np.ndarray
    gain: float
    """How much better the objective is than with no components."""
    gradient: np.ndarray
    """Of `gain`, by each slope."""
    curvature: np.ndarray
    """The gradient over the slope: the second derivative of a parabola that touches `gain` from below."""


S = TypeVar("S", bound=Shrunk)
Shrinkage = Callable[[np.ndarray, Any], S]
"""From the slopes and the last outcome, which may be `None`, to the next."""


def polar(rows: np.ndarray) -> np.ndarray:
    """The nearest orthonormal rows."""
    left, _, right = np.linalg.svd(rows, full_matrices=False)
    return left @ right


class BlockSolver(Generic[S]):
    """Orthonormal scores, as `coordinates` in `space`, and the outcome of shrinking their slopes."""

    def __init__(self, space: Subspace, coordinates: np.ndarray, shrink: Shrinkage[S], start: S | None = None) -> None:
        self.space, self.coordinates = space, coordinates
        self.slopes, self._earlier = coordinates @ space.compact, coordinates
        self._velocity, self._run = np.zeros_like(coordinates), 0
        self.restart(shrink, start)

    def restart(self, shrink: Shrinkage[S], start: S | None = None) -> None:
        """Go on from the same scores under another objective."""
        self._shrink = shrink
        self.state = shrink(self.slopes, start)

    def solve(self, max_iter: int, tol: float) -> tuple[list[float], bool]:
        """The gain after each round of one product with the covariance, and whether it settled."""
        gains: list[float] = []
        for _ in range(max_iter):
            before = self.state.gain
            self.widen()
            self.climb(tol, patience=0.01)
            gains.append(self.state.gain)
            self.space.covariance.progress.step()
            if self.state.gain - before <= tol * abs(self.state.gain):
                return gains, True
        return gains, False

    def widen(self) -> None:
        """Add X·Lᵀ to the subspace, which then holds the result of the paper's rotation step."""
        if len(self.space) + len(self.coordinates) > self.space.capacity:
            self._cut_back()
        size = len(self.space)
        self.space = self.space.widened(self.state.gradient)
        padding = ((0, 0), (0, len(self.space) - size))
        self._earlier = self.coordinates = np.pad(self.coordinates, padding)
        self._velocity = np.pad(self._velocity, padding)

    def climb(self, tol: float, steps: int = _STEPS_A_ROUND, patience: float = 0, momentum: float = _MOMENTUM) -> None:
        """Rotate and shrink within the subspace, until steps gain less than `patience` of what came before."""
        first, slow = self.state.gain, 0
        for _ in range(steps):
            before, direction = self.state.gain, self._direction()
            push = min(momentum, self._run / (self._run + 3))
            if push and self._accept(direction + push * self._velocity):
                self._run += 1
            elif any(self._accept(direction, 3.0**-attempt) for attempt in range(_BACKTRACKS)):
                self._run = 1
            else:
                return
            least = max(0.1 * tol * abs(before), patience * (before - first))
            slow = slow + 1 if self.state.gain - before <= least else 0
            if slow == 2:
                return

    def _direction(self) -> np.ndarray:
        """A turn of each pair of components, plus the move out of their span that the paper's step makes."""
        here = self.coordinates
        pull = self.state.gradient @ self.space.compact.T
        inner = pull @ here.T
        values, vectors = np.linalg.eigh((inner + inner.T) / 2)
        floor = 1e-12 * np.abs(values).max() or 1.0
        outward = (vectors / np.maximum(np.abs(values), floor)) @ vectors.T @ (pull - inner @ here)
        torque, plain = inner - inner.T, np.abs(inner.diagonal())[:, None]
        bend = plain - self.state.curvature @ (self.slopes**2).T
        damping = np.abs(torque) / _PAIR_TURN + _LEAST_CURVATURE * (plain + plain.T) + floor
        return (torque / np.hypot(bend + bend.T, damping)) @ here + outward

    def _accept(self, direction: np.ndarray, length: float = 1.0) -> bool:
        """Take the step, unless it loses."""
        length *= _LARGEST_TURN / max(float(np.linalg.norm(direction, axis=1).max()), _LARGEST_TURN)
        trial = polar(self.coordinates + length * direction)
        slopes = trial @ self.space.compact
        state = self._shrink(slopes, self.state)
        if better := state.gain >= self.state.gain:
            self._velocity = trial - self.coordinates
            self.coordinates, self.slopes, self.state = trial, slopes, state
        return better

    def _cut_back(self) -> None:
        """Keep the scores, their last move, and the strongest of the other axes."""
        kept = np.linalg.qr(np.vstack([self.coordinates, self._earlier]).T)[0].T
        others = complement(kept)
        strongest = self.space.within(others).spectrum()[1][: self.space.capacity // 4]
        kept = np.vstack([kept, strongest @ others])
        self.space, self.coordinates = self.space.within(kept), self.coordinates @ kept.T
        self._velocity = self._velocity @ kept.T


@dataclass(frozen=True)
class Components:
    """X ≈ Z·`loadings`, where the scores Z = X·`weights`ᵀ are uncorrelated and have unit mean square."""

    loadings: np.ndarray
    weights: np.ndarray
    slopes: np.ndarray
    """Of each gene on each score."""
    sizes: np.ndarray
    """The root mean square that each score gets when its loadings have unit length; 0 if it is dead."""
    objective: np.ndarray
    converged: bool
    details: dict = field(default_factory=dict)


def score_weights(
    covariance: Covariance, directions: np.ndarray, *, in_turn: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """The weights and slopes of the scores Polar.U(X·`directions`ᵀ), or of their Gram–Schmidt if `in_turn`.

    A direction that adds nothing to those before it gets zeros.
    """
    weights, slopes = np.zeros_like(directions), np.zeros_like(directions)
    if not directions.any():
        return weights, slopes
    image = covariance.times(directions)
    inner = image @ directions.T
    factor = np.zeros_like(inner)
    for index in range(len(inner)):
        column = inner[index:, index] - factor[index:, :index] @ factor[index, :index]
        if column[0] > 1e-12 * abs(inner[index, index]):
            factor[index:, index] = column / np.sqrt(column[0])
    live = factor.diagonal() > 0
    factor = factor[np.ix_(live, live)]
    mixing = linalg.solve_triangular(factor, np.eye(len(factor)), lower=True)
    if not in_turn:
        mixing = polar(factor) @ mixing
    weights[live], slopes[live] = mixing @ directions[live], mixing @ image[live]
    return weights, slopes


def unit_rows(rows: np.ndarray) -> np.ndarray:
    norms = np.linalg.norm(rows, axis=1, keepdims=True)
    return rows / np.where(norms > 0, norms, 1)
