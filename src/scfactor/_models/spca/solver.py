"""The block solver that sparse PCA and EBCD share: rotation, then shrinkage.

With the loadings shrunk optimally, either objective is a function of the slopes Θ alone, and the paper's
rotation step is a gradient step on it. That step crawls, because turning the components among themselves
changes only the penalty. So the rotation here is a quasi-Newton step that knows this curvature, and a
line search keeps it monotone.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import numpy as np

from scfactor._models.spca.subspace import Subspace, complement

_MEMORY = 8
_STEPS_A_ROUND = 40
_LARGEST_TURN = 0.5
_BACKTRACKS = 12
_LEAST_CURVATURE = 1e-3


@dataclass(frozen=True)
class Shrunk:
    """The outcome of a shrinkage step at some slopes."""

    loadings: np.ndarray
    gain: float
    """How much better the objective is than with no components."""
    gradient: np.ndarray
    curvature: np.ndarray
    """The first and second derivatives of `gain` by each slope."""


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
        self._earlier = coordinates
        self._pairs: deque[tuple[np.ndarray, np.ndarray, float]] = deque(maxlen=_MEMORY)
        self.restart(shrink, start)

    @property
    def slopes(self) -> np.ndarray:
        return self.coordinates @ self.space.compact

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
        self._earlier = self.coordinates = np.pad(self.coordinates, ((0, 0), (0, len(self.space) - size)))

    def climb(self, tol: float, steps: int = _STEPS_A_ROUND, patience: float = 0.0) -> None:
        """Rotate and shrink within the subspace, until steps gain less than `patience` of what came before."""
        first, slow = self.state.gain, 0
        self._pairs.clear()
        gradient, precondition = self._local_model()
        for _ in range(steps):
            origin, before = self.coordinates, self.state.gain
            if not self._search(self._direction(gradient, precondition)):
                if not self._pairs:
                    return
                self._pairs.clear()
                continue
            old_gradient = gradient
            gradient, precondition = self._local_model()
            move, change = self.coordinates - origin, old_gradient - gradient
            if (bend := float(np.vdot(move, change))) > 0:
                self._pairs.append((move, change, bend))
            least = max(0.1 * tol * abs(before), patience * (before - first))
            slow = slow + 1 if self.state.gain - before <= least else 0
            if slow == 2:
                return

    def _local_model(self) -> tuple[np.ndarray, Callable[[np.ndarray], np.ndarray]]:
        """The gradient along the constraint, and an approximate inverse of the negative Hessian."""
        here = self.coordinates
        pull = self.state.gradient @ self.space.compact.T
        inner = pull @ here.T
        symmetric = (inner + inner.T) / 2
        values, vectors = np.linalg.eigh(symmetric)
        floor = 1e-12 * np.abs(values).max() or 1.0
        outward = (vectors / np.maximum(np.abs(values), floor)) @ vectors.T
        plain = np.abs(inner.diagonal())[:, None]
        turning = plain - self.state.curvature @ (self.slopes**2).T
        turning = np.maximum(np.abs(turning + turning.T), _LEAST_CURVATURE * (plain + plain.T) + floor)

        def precondition(rows: np.ndarray) -> np.ndarray:
            along = rows @ here.T
            return ((along - along.T) / turning) @ here + outward @ (rows - along @ here)

        return pull - symmetric @ here, precondition

    def _direction(self, gradient: np.ndarray, precondition: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """The two loops of L-BFGS."""
        direction, shares = gradient.copy(), []
        for move, change, bend in reversed(self._pairs):
            shares.append(np.vdot(move, direction) / bend)
            direction -= shares[-1] * change
        direction = precondition(direction)
        for move, change, bend in self._pairs:
            direction += (shares.pop() - np.vdot(change, direction) / bend) * move
        return direction

    def _search(self, direction: np.ndarray) -> bool:
        """Take the first of ever shorter steps that does not lose."""
        length = _LARGEST_TURN / max(float(np.linalg.norm(direction, axis=1).max()), _LARGEST_TURN)
        for _ in range(3 if self._pairs else _BACKTRACKS):
            trial = polar(self.coordinates + length * direction)
            state = self._shrink(trial @ self.space.compact, self.state)
            if state.gain >= self.state.gain:
                self.coordinates, self.state = trial, state
                return True
            length /= 3
        return False

    def _cut_back(self) -> None:
        """Keep the scores, their last move, and the strongest of the other axes."""
        kept = np.linalg.qr(np.vstack([self.coordinates, self._earlier]).T)[0].T
        others = complement(kept)
        strongest = self.space.within(others).spectrum()[1][: self.space.capacity // 4]
        kept = np.vstack([kept, strongest @ others])
        self.space, self.coordinates = self.space.within(kept), self.coordinates @ kept.T
