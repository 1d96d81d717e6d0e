"""The block solver that sparse PCA and EBCD share: rotation, then shrinkage.

With the loadings shrunk optimally, either objective is a function of the slopes Θ alone, and the paper's
rotation step is a gradient step on it. That step crawls, because turning the components among themselves
changes only the penalty. So they are turned here by a Newton step on parabolas that lie below the objective, with
momentum, and a step that would lose is shortened. Exact curvatures hold over too short a way to be faster.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, Generic, TypeVar

import numpy as np
from scipy import linalg

from scfactor._models.spca.covariance import WIDE, Covariance, Subspace, complement

_MOMENTUM = 0.8
STEPS_A_ROUND = 40
_BACKTRACKS = 12
# In radians, for one step.
_LARGEST_TURN = 0.5
_LEAST_CURVATURE = 1e-4
# The heaviest genes, which couple the turns of pairs, and the steps of conjugate gradients that allow for them.
_COUPLING_GENES, _COUPLING_STEPS = 128, 6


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

    def needed_genes(self) -> np.ndarray:
        """Marks those that make up the gain. Others could only add to it, so a few steps may ignore them."""
        return np.asarray(self.gradient.any(axis=0))


S = TypeVar("S", bound=Shrunk)
Shrinkage = Callable[[np.ndarray, Any], S]
"""From the slopes and the last outcome, which may be `None`, to the next."""


def polar(rows: np.ndarray) -> np.ndarray:
    """The nearest orthonormal rows."""
    gram, mixing = rows @ rows.T, (identity := np.eye(len(rows)))
    if np.linalg.norm(gram - identity) < 0.5:
        # As after most steps. Newton–Schulz squares the error each time, and is many times quicker.
        while np.linalg.norm(error := mixing @ gram @ mixing.T - identity) > 1e-13:
            mixing = mixing - 0.5 * error @ mixing
        return mixing @ rows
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

    def climb(self, tol: float, steps: int = STEPS_A_ROUND, patience: float = 0) -> None:
        """Rotate and shrink within the subspace, until steps gain less than `patience` of what came before."""
        whole = self.space
        if len(used := self.state.needed_genes()) > WIDE and 0 < 2 * used.sum() < len(used):
            self._see(replace(whole, compact=whole.compact.compress(used, axis=1)))
        first, slow = self.state.gain, 0
        for _ in range(steps):
            before, direction = self.state.gain, self._direction()
            push = min(_MOMENTUM, self._run / (self._run + 3))
            if push and self._accept(direction + push * self._velocity):
                self._run += 1
            elif any(self._accept(direction, 3.0**-attempt) for attempt in range(_BACKTRACKS)):
                self._run = 1
            else:
                break
            least = max(0.1 * tol * abs(before), patience * (before - first))
            slow = slow + 1 if self.state.gain - before <= least else 0
            if slow == 2:
                break
        if self.space is not whole:
            self._see(whole)

    def _see(self, space: Subspace) -> None:
        self.space, self.slopes = space, self.coordinates @ space.compact
        self.restart(self._shrink)

    def _direction(self) -> np.ndarray:
        """A turn of the components among themselves, plus the move out of their span that the paper's step makes."""
        here = self.coordinates
        pull = self.state.gradient @ self.space.compact.T
        inner = pull @ here.T
        values, vectors = np.linalg.eigh((inner + inner.T) / 2)
        floor = 1e-12 * np.abs(values).max() or 1.0
        outward = (vectors / np.maximum(np.abs(values), floor)) @ vectors.T @ (pull - inner @ here)
        return outward + self._turn(inner, floor) @ here if len(here) > 1 else outward

    def _turn(self, inner: np.ndarray, floor: float) -> np.ndarray:
        """The angles between all pairs, by conjugate gradients from the step that each pair would take alone.

        Pairs hinder each other through genes that weigh in several components, so only the heaviest couple them.
        """
        slopes, gradient, curvature = self.slopes, self.state.gradient, self.state.curvature
        torque, plain = inner - inner.T, np.abs(inner.diagonal())[:, None]
        bend = plain - curvature @ (slopes**2).T
        stiffness = np.hypot(
            bend + bend.T, np.abs(torque) / _LARGEST_TURN + _LEAST_CURVATURE * (plain + plain.T) + floor
        )
        heavy = np.argpartition(-np.einsum("kp,kp->p", gradient, slopes), min(_COUPLING_GENES, slopes.shape[1] - 1))
        heavy = np.sort(heavy[:_COUPLING_GENES])
        slopes, gradient, curvature = (values.take(heavy, axis=1) for values in (slopes, gradient, curvature))
        own = gradient @ slopes.T
        own = (own + own.T) / 2
        bend = own.diagonal()[:, None] - curvature @ (slopes**2).T
        rest = stiffness - bend - bend.T
        turn, search = np.zeros_like(torque), torque / stiffness
        first = size = np.vdot(torque, search)
        for index in range(_COUPLING_STEPS):
            image = own @ search - (curvature * (search @ slopes)) @ slopes.T
            image = image - image.T + rest * search
            if (along := np.vdot(search, image)) <= 0:
                return turn if index else search
            turn, torque = turn + size / along * search, torque - size / along * image
            before, size = size, np.vdot(torque, torque / stiffness)
            if size < 0.01 * first:
                break
            search = torque / stiffness + size / before * search
        return turn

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
        """To half: the scores, their last move, and the strongest of the other axes."""
        kept = np.linalg.qr(np.vstack([self.coordinates, self._earlier]).T)[0].T
        if (room := self.space.capacity // 2 - len(kept)) > 0:
            kept = np.vstack([kept, self.space.spectrum(among=complement(kept))[1][:room]])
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
