"""The hot loop: Newton steps for the cells of a block, then the sums that the genes' step needs.

A cell's loss is that of the genes in the tile, plus that of the light genes, if there are any, which moves by
−countsᵀd + total · (exp(meanᵀd + ½ dᵀCd) − 1) under a step d. C is the covariance of the cell's anchor.
Each modality with light genes has such an exponential of its own.
"""

from typing import NamedTuple

import numpy as np

from scfactor._engine.jit import loop_kernel, row_loop
from scfactor._engine.references import reference
from scfactor._engine.simd import FLOAT32_ERROR, WIDTH, add_multiple, f32, gemm, store, zeros
from scfactor._engine.simd import load as load_lanes
from scfactor._models.gmf.kernels.packed import factorize, pack_products, solve, transpose
from scfactor._models.gmf.kernels.tiles import ETA, GATHERED, MOVE, SCORE, WEIGHT, TileInput, Y, evaluate, load
from scfactor._models.gmf.model.families import bounded_exp

_MAX_HALVINGS = 30
# A step must gain this share of what its slope promises.
_SUFFICIENT = 0.1
NEGLIGIBLE = 0.1
"""Nats of one cell. A last step with a smaller decrement needs no check, and hardly changes the sums."""

# The rows of a block's results, by cell.
LOSS, INFORMATION, GAIN, UNCONVERGED = range(4)


class CellPlan(NamedTuple):
    """How to fit the cells' free parameters, which are the last columns of the model."""

    basis: np.ndarray
    """Genes × free columns."""
    products: np.ndarray
    """The basis's packed outer products, by gene, so that all exact Hessians of a tile are one GEMM."""
    shared_hessians: np.ndarray
    """Each anchor's packed Hessian for a summed weight of 1, which its cells use in the first `shared_steps`."""
    light_hessians: np.ndarray
    light_covariances: np.ndarray
    """For each modality with light genes: the same for those, and the panels of all anchors' C, stacked."""
    ridge: np.ndarray
    max_steps: int
    shared_steps: int
    tolerance: float
    """A cell is done when its Newton decrement gᵀH⁻¹g is below this."""
    max_rise: float
    """The most that one step may raise any η."""


class LightLoss(NamedTuple):
    """By cell, at its present parameters, in the free columns. Steps keep it up to date.

    `total` and `mean` have the modalities as their first axis.
    """

    anchor: np.ndarray
    loss: np.ndarray
    total: np.ndarray
    counts: np.ndarray
    mean: np.ndarray


class GeneSums(NamedTuple):
    """Sums over the cells for the genes' free parameters, which are the first columns. Empty ones are skipped."""

    gradient: np.ndarray
    hessian: np.ndarray
    batch: np.ndarray
    """Batches of the block × (score, weight) × genes."""
    noise: np.ndarray
    """The negative binomial's Σ ω (y − μ)², Σ ω μ and Σ ω μ², with ω = (1 + αμ)⁻², under the log link."""
    local_batch: np.ndarray
    importance: np.ndarray


class Scratch(NamedTuple):
    tile: np.ndarray
    rows: np.ndarray
    """Two rows of the tile's width."""
    by_cell: np.ndarray
    """Gradients, directions, and the directions of the cells that move: each is cells × free columns."""
    decrements: np.ndarray
    active: np.ndarray
    bends: np.ndarray
    rates: np.ndarray
    """By modality, for a step d: Cd; and meanᵀd, dᵀCd and the total after the step."""
    cell_hessians: np.ndarray
    factors: np.ndarray
    lanes: np.ndarray
    """The ridge and the right-hand sides of 16 cells."""
    columns: np.ndarray
    """The genes' free columns × cells, plain and weighted."""
    gene_products: np.ndarray
    gene_gradient: np.ndarray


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
def _dot(first: np.ndarray, second: np.ndarray) -> np.float32:
    total = f32(0)
    for j in range(len(first)):
        total += first[j] * second[j]
    return total


@row_loop
def _sum(values: np.ndarray) -> np.float32:
    total = f32(0)
    for j in range(len(values)):
        total += values[j]
    return total


@row_loop
def _multiply(panels: np.ndarray, top: int, vector: np.ndarray, out: np.ndarray) -> None:
    """out = vector @ the rows from `top` of a matrix."""
    for index in range(len(panels)):
        total = zeros(out)
        for c in range(len(vector)):
            total = add_multiple(total, vector[c], load_lanes(panels[index], top + c))
        store(out, index, total)


@row_loop
def _newton_steps(
    plan: CellPlan, light: LightLoss, scratch: Scratch, first: int, start: int, n: int, shared: bool
) -> None:
    """Solve for `n` active cells from `start`, at most 16. The steps are left in `scratch.lanes[1]`."""
    factors, ridge, vectors, gradient = scratch.factors, scratch.lanes[0], scratch.lanes[1], scratch.by_cell[0]
    hessians = scratch.cell_hessians[start : start + n]
    for a in range(start, start + n):
        i, own = scratch.active[a], scratch.cell_hessians[a]
        anchor = light.anchor[first + i]
        if shared:
            weight, typical = _sum(scratch.tile[WEIGHT, i]), plan.shared_hessians[anchor]
            for p in range(len(own)):
                own[p] = weight * typical[p]
        for m in range(len(light.total)):
            total, typical = f32(light.total[m, first + i]), plan.light_hessians[m, anchor]
            for p in range(len(own)):
                own[p] += total * typical[p]
    transpose(hessians, factors)
    transpose(gradient[start : start + n], vectors)
    for c in range(len(vectors)):
        penalty = plan.ridge[c]
        for lane in range(WIDTH):
            ridge[c, lane] = penalty
    factorize(factors, ridge)
    solve(factors, vectors)


@row_loop
def _line_search(
    data: TileInput, plan: CellPlan, light: LightLoss, scratch: Scratch, first: int, a: int,
    free: np.ndarray, out: np.ndarray,
) -> bool:  # fmt: skip
    """Move the a-th active cell along its direction, first by the length that its own curvature there gives."""
    i, tile = scratch.active[a], scratch.tile
    cell, move, eta, weight, trial = first + i, tile[MOVE, a], tile[ETA, i], tile[WEIGHT, i], scratch.rows[0]
    step, bends, rates, n_light = scratch.by_cell[1, i], scratch.bends, scratch.rates, len(light.total)
    ridge, counts, score = plan.ridge, light.counts[cell], tile[SCORE, i]
    linear = quadratic = total = light_slope = light_curvature = 0.0
    for c in range(len(step)):
        linear += (ridge[c] * free[i, c] - counts[c]) * step[c]
        quadratic += 0.5 * ridge[c] * step[c] * step[c]
    for m in range(n_light):
        _multiply(plan.light_covariances[m], light.anchor[cell] * len(step), step, bends[m])
        growth, spread = float(_dot(light.mean[m, cell], step)), float(_dot(step, bends[m]))
        own = light.total[m, cell]
        rates[m, 0], rates[m, 1], total = growth, spread, total + own
        light_slope, light_curvature = light_slope + own * growth, light_curvature + own * (growth * growth + spread)
    curvature, slope, too_far, limit = f32(0), f32(0), f32(0), f32(plan.max_rise)
    for j in range(len(move)):
        curvature += weight[j] * move[j] * move[j]
        slope += score[j] * move[j]
    descent = slope - linear - light_slope
    length = max(float(descent / (curvature + 2 * quadratic + light_curvature + 1e-300)), 0.0)
    for j in range(len(move)):
        too_far += f32(1) if f32(length) * move[j] > limit else f32(0)
    for j in range(len(move) if too_far else 0):
        length = min(length, limit / move[j]) if move[j] > 0 else length
    for halving in range(_MAX_HALVINGS + 1):
        length = length if halving < _MAX_HALVINGS else 0.0
        for j in range(len(eta)):
            trial[j] = eta[j] + f32(length) * move[j]
        found = evaluate(data, tile, i, trial, scratch.rows[1])
        grown = 0.0
        for m in range(n_light):
            rates[m, 2] = light.total[m, cell] * np.exp(min(length * (rates[m, 0] + 0.5 * length * rates[m, 1]), 50.0))
            grown += rates[m, 2]
        change = found - out[LOSS, cell] + length * (linear + length * quadratic) + grown - total
        enough = FLOAT32_ERROR * abs(found + light.loss[cell]) - _SUFFICIENT * length * descent
        # Close to the optimum, rounding in the loss outweighs what a step can gain.
        if (change <= enough and found < np.inf) or (length * descent < NEGLIGIBLE**2 and change < NEGLIGIBLE):
            break
        length *= 0.5
    for j in range(len(eta)):
        eta[j] = trial[j]
    light.loss[cell] += grown - total - length * _dot(counts, step)
    out[LOSS, cell], out[GAIN, cell] = found, out[GAIN, cell] - change
    for c in range(len(step)):
        free[i, c] += length * step[c]
    for m in range(n_light):
        light.total[m, cell], mean = rates[m, 2], light.mean[m, cell]
        for c in range(len(step)):
            mean[c] += length * bends[m, c]
    return length * descent > 1e-7 * scratch.decrements[i]


@row_loop
def _fit_tile(
    data: TileInput, plan: CellPlan, light: LightLoss, scratch: Scratch, first: int, free: np.ndarray, out: np.ndarray
) -> None:
    """Newton's method for each row of `free`, with conjugate directions while the Hessians are shared."""
    n_active, size = free.shape
    tile, active, steps = scratch.tile, scratch.active, scratch.lanes[1]
    gradient, direction, moving = scratch.by_cell[0], scratch.by_cell[1], scratch.by_cell[2]
    ridge, counts, totals, means = plan.ridge, light.counts, light.total, light.mean
    for i in range(n_active):
        active[i] = i
    for turn in range(plan.max_steps):
        shared = turn < plan.shared_steps
        _multiply_rows(tile, np.int64(SCORE), active[:n_active], plan.basis, gradient)
        if not shared:
            _multiply_rows(tile, np.int64(WEIGHT), active[:n_active], plan.products, scratch.cell_hessians)
        for a in range(n_active):
            i = active[a]
            for c in range(size):
                gradient[a, c] += counts[first + i, c] - ridge[c] * free[i, c]
            for m in range(len(totals)):
                total, mean = totals[m, first + i], means[m, first + i]
                for c in range(size):
                    gradient[a, c] -= total * mean[c]
        n_moving = 0
        for a in range(n_active):
            lane, i = a % WIDTH, active[a]
            if lane == 0:
                _newton_steps(plan, light, scratch, first, a, min(WIDTH, n_active - a), shared)
            decrement = 0.0
            for c in range(size):
                decrement += steps[c, lane] * gradient[a, c]
            if decrement > plan.tolerance:
                memory = decrement / scratch.decrements[i] if shared and turn else 0.0
                memory = memory if memory < 1 and _dot(direction[i], gradient[a]) * memory > -0.5 * decrement else 0.0
                for c in range(size):
                    moving[n_moving, c] = direction[i, c] = steps[c, lane] + memory * direction[i, c]
                scratch.decrements[i], active[n_moving] = decrement, i
                n_moving += 1
            elif 0 < decrement < NEGLIGIBLE:
                for c in range(size):
                    free[i, c] += steps[c, lane]
                    out[LOSS, first + i] -= ridge[c] * steps[c, lane] * (free[i, c] - 0.5 * steps[c, lane])
                out[LOSS, first + i] -= 0.5 * decrement
        if n_moving:
            gemm(moving[:n_moving], False, data.genes[len(data.genes) - size :], False, 0.0, tile[MOVE, :n_moving])
        n_active = 0
        for a in range(n_moving):
            if _line_search(data, plan, light, scratch, first, a, free, out):
                active[n_active] = active[a]
                n_active += 1
            else:
                out[UNCONVERGED, first + active[a]] = 1
        if n_active == 0:
            return
    for a in range(n_active):
        out[UNCONVERGED, first + active[a]] = 1


@row_loop
def _add_gene_sums(data: TileInput, sums: GeneSums, cells: np.ndarray, first: int, n: int, scratch: Scratch) -> None:
    tile, importance, precision = scratch.tile, sums.importance[first : first + n], data.precision
    columns, scaled, gradient, own = scratch.columns[0], scratch.columns[1], sums.gradient, scratch.gene_gradient
    if len(gradient):
        for c in range(len(columns)):
            for i in range(n):
                columns[c, i], scaled[c, i] = cells[first + i, c], importance[i] * cells[first + i, c]
        gemm(scaled[:, :n], False, tile[SCORE, :n], False, 0.0, own)
        for c in range(len(columns)):
            for j in range(tile.shape[2]):
                gradient[c, j] += own[c, j]
    if len(sums.hessian):
        pack_products(columns, importance, n, scratch.gene_products)
        gemm(scratch.gene_products[:, :n], False, tile[WEIGHT, :n], False, 1.0, sums.hessian)
    for i in range(n if len(sums.batch) else 0):
        for side in range(2):
            total, values, share = sums.batch[sums.local_batch[first + i], side], tile[SCORE + side, i], importance[i]
            for j in range(len(total)):
                total[j] += share * values[j]
    for i in range(n if len(sums.noise) else 0):
        y, eta, share = tile[Y, i], tile[ETA, i], importance[i]
        errors, means, squares = sums.noise[0], sums.noise[1], sums.noise[2]
        for j in range(len(eta)):
            mean = bounded_exp(eta[j])
            damping = precision[j] / (precision[j] + mean)
            errors[j] += share * ((y[j] - mean) * damping) ** 2
            means[j] += share * mean * damping * damping
            squares[j] += share * (mean * damping) ** 2


@row_loop
def _sweep_tiles(
    data: TileInput, plan: CellPlan, light: LightLoss, sums: GeneSums, scratch: Scratch,
    cells: np.ndarray, out: np.ndarray,
) -> None:  # fmt: skip
    tile, height = scratch.tile, len(scratch.active)
    for first in range(0, len(cells), height):
        n = min(height, len(cells) - first)
        load(data, cells, first, n, tile, scratch.rows[0])
        for i in range(n):
            out[LOSS, first + i] = evaluate(data, tile, i, tile[ETA, i], scratch.rows[1])
        if len(plan.ridge):
            _fit_tile(
                data, plan, light, scratch, first, cells[first : first + n, cells.shape[1] - len(plan.ridge) :], out
            )
        _add_gene_sums(data, sums, cells, first, n, scratch)
        for i in range(n):
            out[LOSS, first + i] += light.loss[first + i]
            out[INFORMATION, first + i] = _sum(tile[WEIGHT, i])
            for m in range(len(light.total)):
                out[INFORMATION, first + i] += light.total[m, first + i]


@loop_kernel
def sweep_block(
    data: TileInput, plan: CellPlan, light: LightLoss, sums: GeneSums, scratch: Scratch,
    cells: np.ndarray, out: np.ndarray,
) -> None:  # fmt: skip
    """Update the free columns of `cells`, fill `sums`, and write the rows of `out`, which starts as zeros."""
    _sweep_tiles(reference(data), reference(plan), reference(light), reference(sums), reference(scratch), cells, out)
