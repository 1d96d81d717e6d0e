"""Non-negative least squares for many cells that share one Gram matrix.

Each cell minimises xᵀGx − 2cᵀx over x ≥ 0. The kernels see G scaled to a unit diagonal, so their
thresholds do not depend on the units of a program. Both methods keep a Cholesky factor of G on the
support: `order` lists its members, `factor` holds L with the reciprocal of its diagonal, and `half` is L⁻¹c.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from scfactor._engine.jit import kernel

METHODS = ("cd", "active_set")

# A program whose squared distance from the span of the support is below this adds nothing to it.
_DEPENDENT = 1e-13
_ROUNDING = 1e-14
_RIDGE = 1e-9
_SWEEPS_PER_ROUND = 6
# Cells × programs³ in one call of a kernel, which Ctrl-C has to wait for.
_WORK_PER_CALL = 2**29


@dataclass(frozen=True)
class Nnls:
    """A solver for one set of programs. A zero program gets no usage."""

    gram: np.ndarray
    """With a unit diagonal."""
    inverse_norms: np.ndarray
    method: str
    tol: float
    max_iter: int

    @classmethod
    def of(cls, gram: np.ndarray, method: str = "active_set", tol: float = 1e-10, max_iter: int = 10_000) -> Nnls:
        norms = np.sqrt(gram.diagonal())
        inverse = np.divide(1.0, norms, out=np.zeros(len(gram)), where=norms > 0)
        unit = np.ascontiguousarray(gram * inverse * inverse[:, None])
        np.fill_diagonal(unit, 1.0)
        return cls(unit, inverse, method, tol, max_iter)

    @classmethod
    def for_prices(cls, gram: np.ndarray, priced: bool) -> Nnls:
        """Prices take c out of the range of a singular G, so they come with a ridge that keeps it regular."""
        return cls.of(gram + priced * _RIDGE * np.diag(gram.diagonal()))

    def solve(self, targets: np.ndarray, support: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
        """The usages for each row c of `targets`, and the iterations of each, `max_iter + 1` where they ran out.

        `support` is a guess at which usages are positive, from which the active-set method starts.
        """
        gram, targets = self.gram.copy(), np.multiply(targets, self.inverse_norms, order="C")
        usages = np.zeros(targets.shape) if support is None else support.astype(np.float64, order="C")
        n_iter = np.zeros(len(targets), np.int64)
        solver = _coordinate_descent if self.method == "cd" else _lawson_hanson
        for span in self._calls(len(targets)):
            solver(gram, targets[span], usages[span], n_iter[span], self.tol, self.max_iter)
        usages *= self.inverse_norms
        return usages, n_iter

    def objective(self, targets: np.ndarray, usages: np.ndarray) -> np.ndarray:
        """xᵀGx − 2cᵀx for each cell."""
        unit = usages / np.where(self.inverse_norms > 0, self.inverse_norms, 1)
        return np.einsum("ij,ij->i", unit @ self.gram, unit) - 2 * np.einsum("ij,ij->i", targets, usages)

    def sensitivity(self, usages: np.ndarray) -> np.ndarray:
        """The derivative of the summed `usages` with respect to a shift of every cell's c."""
        total = np.zeros(self.gram.shape)
        for span in self._calls(len(usages)):
            _add_inverses(self.gram, np.ascontiguousarray(usages[span]), total)
        return total * self.inverse_norms * self.inverse_norms[:, None]

    def _calls(self, n_cells: int) -> list[slice]:
        step = max(1, _WORK_PER_CALL // len(self.gram) ** 3)
        return [slice(first, first + step) for first in range(0, n_cells, step)]


@kernel
def _extend(gram: np.ndarray, c: np.ndarray, order: np.ndarray, factor: np.ndarray, half: np.ndarray, at: int) -> bool:
    """Compute row `at` of the factor, for `order[at]`, unless that program depends on those before it."""
    j = order[at]
    pivot, rest = 1.0, c[j]
    for a in range(at):
        value = gram[j, order[a]]
        for b in range(a):
            value -= factor[a, b] * factor[at, b]
        value *= factor[a, a]
        factor[at, a] = value
        pivot -= value * value
        rest -= value * half[a]
    if pivot <= _DEPENDENT:
        return False
    factor[at, at] = 1.0 / np.sqrt(pivot)
    half[at] = rest * factor[at, at]
    return True


@kernel
def _refactor(
    gram: np.ndarray,
    c: np.ndarray,
    x: np.ndarray,
    order: np.ndarray,
    factor: np.ndarray,
    half: np.ndarray,
    size: int,
    valid: int,
) -> int:
    """Drop the zeros of x and dependent programs from `order`, and renew the factor after its `valid` rows."""
    kept = valid
    for a in range(valid, size):
        j = order[kept] = order[a]
        if x[j] > 0 and _extend(gram, c, order, factor, half, kept):
            kept += 1
        else:
            x[j] = 0.0
    return kept


@kernel
def _back_substitute(factor: np.ndarray, half: np.ndarray, z: np.ndarray, size: int) -> None:
    for a in range(size):
        z[a] = half[a]
    for a in range(size - 1, -1, -1):
        value = z[a] = z[a] * factor[a, a]
        for b in range(a):
            z[b] -= value * factor[a, b]


@kernel
def _settle(
    gram: np.ndarray,
    c: np.ndarray,
    x: np.ndarray,
    order: np.ndarray,
    factor: np.ndarray,
    half: np.ndarray,
    z: np.ndarray,
    size: int,
) -> int:
    """Move x to the minimum on its support, shedding each member that reaches zero on the way."""
    while True:
        _back_substitute(factor, half, z, size)
        step, blocking = 2.0, -1
        for a in range(size):
            if z[a] <= 0:
                reach = x[order[a]] / (x[order[a]] - z[a])
                if reach < step:
                    step, blocking = reach, a
        if blocking < 0:
            for a in range(size):
                x[order[a]] = z[a]
            return size
        valid = size
        for a in range(size):
            j = order[a]
            x[j] += step * (z[a] - x[j])
            if a == blocking or x[j] <= 0:
                x[j], valid = 0.0, min(valid, a)
        size = _refactor(gram, c, x, order, factor, half, size, valid)


@kernel
def _factor_support(
    gram: np.ndarray, c: np.ndarray, x: np.ndarray, order: np.ndarray, factor: np.ndarray, half: np.ndarray
) -> int:
    """Factor the support of x, largest first: small members are the likely ones to leave, and cheap at the end."""
    size = np.int64(0)
    for j in range(len(x)):
        if x[j] > 0:
            at = size
            while at > 0 and x[order[at - 1]] < x[j]:
                order[at] = order[at - 1]
                at -= 1
            order[at] = j
            size += 1
    return _refactor(gram, c, x, order, factor, half, size, size - size)


@kernel
def _downhill(gram: np.ndarray, c: np.ndarray, x: np.ndarray, slope: np.ndarray) -> float:
    """Set `slope` to c − Gx, and return the largest x."""
    largest = 0.0
    for b in range(len(x)):
        slope[b] = c[b]
    for j in range(len(x)):
        value = x[j]
        if value > 0:
            largest = max(largest, value)
            for b in range(len(x)):
                slope[b] -= value * gram[j, b]
    return largest


@kernel
def _lawson_hanson(
    gram: np.ndarray, targets: np.ndarray, usages: np.ndarray, n_iter: np.ndarray, tol: float, max_iter: int
) -> None:
    """An iteration admits the steepest program whose usage would exceed `tol` of the largest."""
    k = len(gram)
    order, factor = np.empty(k, np.int64), np.empty((k, k))
    half, z, slope = np.empty(k), np.empty(k), np.empty(k)
    for i in range(len(targets)):
        c, x = targets[i], usages[i]
        size = _factor_support(gram, c, x, order, factor, half)
        while True:
            size = _settle(gram, c, x, order, factor, half, z, size)
            largest = _downhill(gram, c, x, slope)
            while True:
                best, steepest = -1, _ROUNDING * largest
                for j in range(k):
                    if x[j] == 0 and slope[j] > steepest:
                        best, steepest = j, slope[j]
                if best < 0:
                    break
                order[size] = best
                if _extend(gram, c, order, factor, half, size) and half[size] * factor[size, size] > tol * largest:
                    break
                slope[best] = 0.0
            if best < 0:
                break
            n_iter[i] += 1
            if n_iter[i] > max_iter:
                break
            size += 1


@kernel
def _coordinate_descent(
    gram: np.ndarray, targets: np.ndarray, usages: np.ndarray, n_iter: np.ndarray, tol: float, max_iter: int
) -> None:
    """An iteration is a sweep. Sweeps find the support quickly but crawl on it, so a few are followed by `_settle`."""
    k = len(gram)
    order, factor = np.empty(k, np.int64), np.empty((k, k))
    half, z, slope, before = np.empty(k), np.empty(k), np.empty(k), np.empty(k)
    for i in range(len(targets)):
        c, x = targets[i], usages[i]
        largest = _downhill(gram, c, x, slope)
        n_iter[i] = max_iter + 1
        for sweep in range(max_iter):
            settled = sweep % _SWEEPS_PER_ROUND == 0
            moved, entered = 0.0, False
            for j in range(k):
                if settled:
                    before[j] = x[j]
                change = max(slope[j], -x[j])
                if change != 0:
                    moved, entered = max(moved, abs(change)), entered or x[j] == 0
                    x[j] += change
                    for b in range(k):
                        slope[b] -= change * gram[j, b]
            done = settled and not entered and moved <= tol * largest
            if (sweep + 1) % _SWEEPS_PER_ROUND == 0:
                _settle(gram, c, x, order, factor, half, z, _factor_support(gram, c, x, order, factor, half))
                largest, moved = _downhill(gram, c, x, slope), 0.0
                # Movement is measured in the fit, since collinear programs can trade usage for ever.
                _downhill(gram, c, before, z)
                for j in range(k):
                    moved += (x[j] - before[j]) * (z[j] - slope[j])
                done = moved <= (tol * largest) ** 2
            if done:
                n_iter[i] = sweep + 1
                break


@kernel
def _add_inverses(gram: np.ndarray, usages: np.ndarray, total: np.ndarray) -> None:
    """Add the inverse of G on each cell's support, as the sum of the outer products of the columns of L⁻ᵀ."""
    k = len(gram)
    order, factor = np.empty(k, np.int64), np.empty((k, k))
    half, z, x, unit = np.empty(k), np.empty(k), np.empty(k), np.zeros(k)
    for i in range(len(usages)):
        for j in range(k):
            x[j] = usages[i, j]
        for last in range(_factor_support(gram, unit, x, order, factor, half)):
            unit[last] = 1.0
            _back_substitute(factor, unit, z, last + 1)
            unit[last] = 0.0
            for a in range(last + 1):
                for b in range(last + 1):
                    total[order[a], order[b]] += z[a] * z[b]
