"""The hot loop: Newton steps for the cells of a block, then the sums that the genes' step needs."""

from typing import NamedTuple

import numpy as np

from scfactor._engine.jit import kernel, row_loop, subroutine
from scfactor._engine.native import gemm
from scfactor._engine.simd import f32
from scfactor._models.gmf.kernels.packed import factorize, pack_products, solve
from scfactor._models.gmf.kernels.tiles import (
    ETA,
    GATHERED,
    MOVE,
    SCORE,
    WEIGHT,
    TileInput,
    evaluate,
    evaluate_all,
    load,
)

_MAX_HALVINGS = 30
_POOLED_TURNS = 4


class CellPlan(NamedTuple):
    """How to fit the cells' free parameters, which are the last columns of the model."""

    basis: np.ndarray
    """Genes × free columns."""
    products: np.ndarray
    """The basis's packed outer products, by gene, so that all Hessians of a tile are one GEMM."""
    leading: np.ndarray
    pool_share: np.ndarray
    pooled_products: np.ndarray
    """A cheaper Hessian takes the `leading` genes as they are, and all others as one, whose weight is their
    weights times `pool_share`. Without leading genes, only exact Hessians are used."""
    ridge: np.ndarray
    """Free columns × cells of a tile."""
    max_steps: int
    tolerance: float
    """A cell is done when its Newton decrement gᵀH⁻¹g is below this."""
    max_rise: float
    """The most that one step may raise any η."""
    stale_ratio: float
    """A Hessian is used again while each step cuts the decrement to this share or less."""


class GeneSums(NamedTuple):
    """Sums over the cells for the genes' free parameters, which are the first columns. Empty ones are skipped."""

    gradient: np.ndarray
    hessian: np.ndarray
    batch: np.ndarray
    """Batches of the block × (score, weight) × genes."""
    local_batch: np.ndarray
    importance: np.ndarray


@row_loop
def _multiply_rows(tile: np.ndarray, plane: int, chosen: np.ndarray, right: np.ndarray, out: np.ndarray) -> None:
    """out = the chosen rows (ascending) of a plane, times `right`."""
    n = len(chosen)
    if chosen[n - 1] != n - 1:
        for a in range(n):
            source, target = tile[plane, chosen[a]], tile[GATHERED, a]
            for j in range(len(target)):
                target[j] = source[j]
        plane = GATHERED
    gemm(tile[plane, :n], False, right, False, 0.0, out[:n])


@row_loop
def _pooled_hessians(plan: CellPlan, tile: np.ndarray, chosen: np.ndarray, out: np.ndarray) -> None:
    n, n_leading = len(chosen), len(plan.leading)
    for a in range(n):
        source, target, rest = tile[WEIGHT, chosen[a]], tile[GATHERED, a], f32(0)
        for c in range(n_leading):
            target[c] = source[plan.leading[c]]
        for j in range(len(source)):
            rest += source[j] * plan.pool_share[j]
        target[n_leading] = rest
    gemm(tile[GATHERED, :n, : n_leading + 1], False, plan.pooled_products, False, 0.0, out[:n])


@row_loop
def _line_search(
    data: TileInput, plan: CellPlan, tile: np.ndarray, i: int, move: np.ndarray, spare: np.ndarray,
    loss: float, slope: float, curvature: float, decrement: float,
) -> tuple[float, float]:  # fmt: skip
    """Move row `i` as far along `move` as lowers loss + slope · t + curvature · t²; return t and the loss."""
    eta, trial, length = tile[ETA, i], spare[0], 1.0
    too_far, limit = f32(0), f32(plan.max_rise)
    for j in range(len(move)):
        too_far += f32(1) if move[j] > limit else f32(0)
    if too_far:
        rise = limit
        for j in range(len(move)):
            rise = move[j] if move[j] > rise else rise
        length = np.float64(limit / rise)
    for halving in range(_MAX_HALVINGS + 1):
        t = f32(length)
        for j in range(len(eta)):
            trial[j] = eta[j] + t * move[j]
        found = evaluate(data, tile, i, trial, spare[1])
        change = found - loss + length * (slope + length * curvature)
        # Close to the optimum, rounding in the loss outweighs what a step can gain.
        if change <= 2e-6 * abs(loss) - 0.1 * length * decrement or (decrement < 0.01 and change < 0.1):
            break
        length = 0.5 * length if halving < _MAX_HALVINGS - 1 else 0.0
        if halving == _MAX_HALVINGS:
            return 0.0, loss
    for j in range(len(eta)):
        eta[j] = trial[j]
    return length, found


@subroutine
def _fit_tile(
    data: TileInput, plan: CellPlan, free: np.ndarray, losses: np.ndarray, tile: np.ndarray, spare: np.ndarray,
    factors: np.ndarray, fresh: np.ndarray, product: np.ndarray,
) -> int:  # fmt: skip
    """Newton's method for each row of `free`. No cell's path depends on the other cells.

    It returns how many cells ran out of steps, or found none that lowers their loss.
    """
    n, size = free.shape
    gradient, step = np.zeros((size, n)), np.zeros((size, n))
    small = np.empty((n, size), np.float32)
    decrement, previous = np.empty(n), np.zeros(n)
    active, stale = np.arange(n), np.empty(n, np.int64)
    n_active, n_stuck = n, 0
    for turn in range(plan.max_steps):
        _multiply_rows(tile, SCORE, active[:n_active], plan.basis, small)
        for a in range(n_active):
            for c in range(size):
                gradient[c, active[a]] = small[a, c] - plan.ridge[c, 0] * free[active[a], c]
        for attempt in range(2):
            n_stale = 0
            if turn or attempt:
                for c in range(size):
                    for i in range(n):
                        step[c, i] = gradient[c, i]
                solve(factors, step, n)
                for i in range(n):
                    decrement[i] = 0.0
                for c in range(size):
                    for i in range(n):
                        decrement[i] += step[c, i] * gradient[c, i]
            for a in range(0 if attempt else n_active):
                i = active[a]
                if turn == 0 or decrement[i] > max(plan.stale_ratio * previous[i], plan.tolerance):
                    stale[n_stale] = i
                    n_stale += 1
            if n_stale == 0:
                break
            if len(plan.leading) and turn < _POOLED_TURNS:
                _pooled_hessians(plan, tile, stale[:n_stale], product)
            else:
                _multiply_rows(tile, WEIGHT, stale[:n_stale], plan.products, product)
            for p in range(len(fresh)):
                for a in range(n_stale):
                    fresh[p, a] = product[a, p]
            factorize(fresh, plan.ridge, n_stale)
            for p in range(len(fresh)):
                for a in range(n_stale):
                    factors[p, np.uint64(stale[a])] = fresh[p, a]
        n_moving = 0
        for a in range(n_active):
            i = active[a]
            if decrement[i] > plan.tolerance:
                for c in range(size):
                    small[n_moving, c] = step[c, i]
                active[n_moving] = i
                n_moving += 1
            elif decrement[i] > 0:
                # The last step is too small to need checking, or to change the sums.
                for c in range(size):
                    free[i, c] += step[c, i]
                    own = plan.ridge[c, 0] * step[c, i]
                    losses[i] -= own * (free[i, c] - 0.5 * step[c, i])
                losses[i] -= 0.5 * decrement[i]
        if n_moving == 0:
            return n_stuck
        gemm(small[:n_moving], False, data.genes[len(data.genes) - size :], False, 0.0, tile[MOVE, :n_moving])
        n_active = 0
        for a in range(n_moving):
            i, slope, curvature = active[a], 0.0, 0.0
            for c in range(size):
                slope += plan.ridge[c, 0] * free[i, c] * step[c, i]
                curvature += 0.5 * plan.ridge[c, 0] * step[c, i] * step[c, i]
            length, losses[i] = _line_search(
                data, plan, tile, i, tile[MOVE, a], spare, losses[i], slope, curvature, decrement[i]
            )
            for c in range(size):
                free[i, c] += length * step[c, i]
            previous[i] = decrement[i]
            active[n_active] = i
            n_active += length > 1e-7
            n_stuck += length <= 1e-7
        if n_active == 0:
            return n_stuck
    return n_active + n_stuck


@subroutine
def _add_gene_sums(
    sums: GeneSums, cells: np.ndarray, first: int, n: int, tile: np.ndarray, product: np.ndarray
) -> None:
    size, importance = len(sums.gradient), sums.importance[first : first + n]
    if size:
        columns, scaled = np.empty((size, n), np.float32), np.empty((size, n), np.float32)
        for c in range(size):
            for i in range(n):
                columns[c, i] = cells[first + i, c]
                scaled[c, i] = importance[i] * cells[first + i, c]
        gradient = np.empty((size, tile.shape[2]), np.float32)
        gemm(scaled, False, tile[SCORE, :n], False, 0.0, gradient)
        for c in range(size):
            for j in range(tile.shape[2]):
                sums.gradient[c, j] += gradient[c, j]
        if len(product):
            pack_products(columns, importance, n, product)
            gemm(product[:, :n], False, tile[WEIGHT, :n], False, 1.0, sums.hessian)


@row_loop
def _constant_loss(data: TileInput, tile: np.ndarray, importance: np.ndarray, eta: float, spare: np.ndarray) -> float:
    for j in range(spare.shape[1]):
        spare[0, j] = eta
    total = 0.0
    for i in range(len(importance)):
        total += importance[i] * evaluate(data, tile, i, spare[0], spare[1])
    return total


@row_loop
def _add_batch_sums(sums: GeneSums, first: int, tile: np.ndarray, information: np.ndarray) -> None:
    n = len(information)
    importance = sums.importance[first : first + n]
    for i in range(n):
        weights, summed = tile[WEIGHT, i], f32(0)
        for j in range(len(weights)):
            summed += weights[j]
        information[i] = summed
    for i in range(n if len(sums.batch) else 0):
        for side in range(2):
            total, values, share = sums.batch[sums.local_batch[first + i], side], tile[SCORE + side, i], importance[i]
            for j in range(len(total)):
                total[j] += share * values[j]


@kernel
def sweep_block(
    data: TileInput,
    plan: CellPlan,
    sums: GeneSums,
    cells: np.ndarray,
    out: np.ndarray,
    tile: np.ndarray,
    baseline: float,
) -> tuple[int, float]:
    """Update the free columns of `cells`, fill `sums`, and write each cell's loss and summed weights to `out`.

    It returns how many cells did not converge, and the loss at η = `baseline` unless that is NaN.
    """
    (size, height), losses = plan.ridge.shape, out[0]
    n_unconverged, baseline_loss = 0, 0.0
    n_products = plan.products.shape[1]
    spare = np.empty((2, tile.shape[2]), np.float32)
    factors, fresh = np.zeros((n_products, height)), np.zeros((n_products, height))
    cell_product = np.empty((height, n_products), np.float32)
    gene_product = np.empty((len(sums.hessian), height), np.float32)
    for first in range(0, len(cells), height):
        n = min(height, len(cells) - first)
        load(data, cells, first, n, tile, spare[0])
        evaluate_all(data, tile, losses[first : first + n], spare[1])
        if size:
            free = cells[first : first + n, cells.shape[1] - size :]
            own = losses[first : first + n]
            n_unconverged += _fit_tile(data, plan, free, own, tile, spare, factors, fresh, cell_product)
        _add_gene_sums(sums, cells, first, n, tile, gene_product)
        _add_batch_sums(sums, first, tile, out[1, first : first + n])
        if baseline == baseline:
            baseline_loss += _constant_loss(data, tile, sums.importance[first : first + n], baseline, spare)
    return n_unconverged, baseline_loss
