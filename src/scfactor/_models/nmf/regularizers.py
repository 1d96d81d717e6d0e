"""Convex penalties R on the programs. The solver knows them only as a `Regularizer`."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Protocol, runtime_checkable

import numpy as np
from scipy import sparse

from scfactor._engine.jit import kernel


@runtime_checkable
class Regularizer(Protocol):
    """`programs` is programs × genes, and neither method changes it."""

    def value(self, programs: np.ndarray) -> float:
        """R(programs)."""

    def step(self, programs: np.ndarray, index: int, target: np.ndarray, weight: float) -> np.ndarray:
        """The w ≥ 0 that minimises ‖w − target‖² + weight · R(programs, with w as row `index`)."""


class L1:
    """The sum of all loadings."""

    def value(self, programs: np.ndarray) -> float:
        return float(programs.sum())

    def step(self, programs: np.ndarray, index: int, target: np.ndarray, weight: float) -> np.ndarray:
        return np.maximum(target - weight / 2, 0)


class Ridge:
    """Tikhonov's penalty with Γ = I."""

    def value(self, programs: np.ndarray) -> float:
        return float(np.vdot(programs, programs))

    def step(self, programs: np.ndarray, index: int, target: np.ndarray, weight: float) -> np.ndarray:
        return np.maximum(target, 0) / (1 + weight)


class Tikhonov:
    """‖ΓW‖², given the sparse genes × genes matrix ΓᵀΓ."""

    # Entries visited in one step. A step that is cut short still descends, and the next one carries on.
    _WORK = 2**24

    def __init__(self, form: Any) -> None:
        self._form = form = sparse.csr_array(form, dtype=np.float64)
        self._parts = (form.indptr.astype(np.int64), form.indices.astype(np.int32), form.data.copy(), form.diagonal())
        self._max_sweeps = 1 + self._WORK // (form.nnz + form.shape[0])

    def value(self, programs: np.ndarray) -> float:
        return float(np.sum(programs.T * (self._form @ programs.T)))

    def step(self, programs: np.ndarray, index: int, target: np.ndarray, weight: float) -> np.ndarray:
        program = programs[index].copy()
        _smooth(*self._parts, target, weight, program, self._max_sweeps)
        return program


@dataclass(frozen=True)
class RelatedPairs:
    """The sum of ‖wᵢ − wⱼ‖² over the rows (i, j) of `pairs`."""

    pairs: np.ndarray

    def value(self, programs: np.ndarray) -> float:
        return float(np.sum((programs[self.pairs[:, 0]] - programs[self.pairs[:, 1]]) ** 2))

    def step(self, programs: np.ndarray, index: int, target: np.ndarray, weight: float) -> np.ndarray:
        partners = self.pairs[:, ::-1][self.pairs == index]
        return np.maximum(target + weight * programs[partners].sum(axis=0), 0) / (1 + weight * len(partners))


@kernel
def _smooth(
    indptr: np.ndarray,
    indices: np.ndarray,
    data: np.ndarray,
    diagonal: np.ndarray,
    target: np.ndarray,
    weight: float,
    w: np.ndarray,
    max_sweeps: int,
) -> None:
    """Coordinate descent on ‖w − target‖² + weight · wᵀMw over w ≥ 0, for M in CSR form."""
    for _ in range(max_sweeps):
        moved = largest = 0.0
        for j in range(len(w)):
            pull = 0.0
            for p in range(np.uint64(indptr[j]), np.uint64(indptr[j + 1])):
                pull += data[p] * w[np.uint32(indices[p])]
            new = max(w[j] + (target[j] - w[j] - weight * pull) / (1 + weight * diagonal[j]), 0.0)
            moved, largest = max(moved, abs(new - w[j])), max(largest, new)
            w[j] = new
        if moved <= 1e-9 * largest:
            break
