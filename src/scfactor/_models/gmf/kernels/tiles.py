"""Tiles: about a hundred cells × all genes, dense, in float32, reused for one tile after another."""

import math
import threading
from typing import NamedTuple

import numpy as np

from scfactor._engine.hashing import entry_hash
from scfactor._engine.jit import loop_kernel, row_loop
from scfactor._engine.references import reference
from scfactor._engine.simd import call_on_vectors, f32, fast_log, gemm

Csr = tuple[np.ndarray, np.ndarray, np.ndarray]

# The planes of a tile. PRIOR is each entry's weight in the likelihood; SCORE and WEIGHT are −∂loss/∂η and
# its curvature; the last two are scratch space.
Y, LOG_Y, PRIOR, ETA, SCORE, WEIGHT, MOVE, GATHERED = range(8)
# In every family's support, so that a missing entry gives finite terms, which its zero weight removes.
_STAND_IN = 0.5


class TileInput(NamedTuple):
    """A block and the genes' side of the model. An absent layer has an empty `indptr`."""

    counts: Csr
    weight_layer: Csr
    offset_layer: Csr
    weight: np.ndarray
    offset: np.ndarray
    batch: np.ndarray
    keys: np.ndarray
    gene_ids: np.ndarray
    hidden_from: int
    hidden_width: int
    """An entry is hidden if its hash lies in this range, which wraps round at 2³²."""
    weighted: bool
    """Whether any entry may have a weight other than 1."""
    genes: np.ndarray
    """Columns of the model × genes."""
    batch_effects: np.ndarray
    precision: np.ndarray
    inflation: np.ndarray
    terms: np.ndarray
    ends: np.ndarray
    """By modality: its likelihood's address, and where its columns end."""
    shares: np.ndarray
    """Cells × modalities, or no rows if there is just one."""
    unlayered: np.ndarray
    """By modality: 1 if the weight layer, which others have, is empty for it."""


_scratch = threading.local()


def tile_height(n_genes: int) -> int:
    """Tall enough for an efficient GEMM, and short enough to stay near the core."""
    return int(np.clip(2**19 // n_genes, 16, 96))


def thread_tile(n_cells: int, n_genes: int) -> np.ndarray:
    """This thread's tile. Fresh memory for every block would cost more in page faults than the block's work."""
    shape = (GATHERED + 1, n_cells + 1, n_genes)  # the extra row keeps the planes off the same cache sets
    size = math.prod(shape)
    if len(getattr(_scratch, "memory", ())) < size:
        _scratch.memory = np.empty(size, np.float32)
    tile = _scratch.memory[:size].reshape(shape)
    tile[LOG_Y] = 0  # only written where y is not 0, and must be finite elsewhere
    return tile


@row_loop
def _scatter(csr: Csr, row: int, values: np.ndarray, out: np.ndarray) -> None:
    indices = csr[1][csr[0][row] : csr[0][row + 1]]
    for p in range(len(indices)):
        out[np.uint32(indices[p])] = values[p]


@row_loop
def _densify(csr: Csr, row: int, out: np.ndarray) -> None:
    for j in range(len(out)):
        out[j] = 0
    _scatter(csr, row, csr[2][csr[0][row] :], out)


@row_loop
def _load_prior(data: TileInput, row: int, y: np.ndarray, log_y: np.ndarray, prior: np.ndarray) -> None:
    weight = data.weight[row]
    if len(data.weight_layer[0]):
        _densify(data.weight_layer, row, prior)
    else:
        for j in range(len(prior)):
            prior[j] = weight
    for m in range(len(data.ends) if len(data.shares) else 0):
        own = prior[data.ends[m - 1] if m else 0 : data.ends[m]]
        unlayered, share = data.unlayered[m], data.shares[row, m]
        for j in range(len(own)):
            own[j] = (own[j] + unlayered) * share
    if data.hidden_width:
        key, ids, start, width = (
            data.keys[row],
            data.gene_ids,
            np.uint32(data.hidden_from),
            np.uint32(data.hidden_width),
        )
        for j in range(len(prior)):
            prior[j] = f32(0) if np.uint32(entry_hash(key, ids[j]) - start) < width else prior[j]
    active = weight > 0
    for j in range(len(prior)):
        known = (y[j] == y[j]) & active & (prior[j] > 0)
        prior[j] = prior[j] if known else f32(0)
        y[j], log_y[j] = y[j] if known else f32(_STAND_IN), log_y[j] if known else f32(0)


@row_loop
def load(data: TileInput, cells: np.ndarray, first: int, n: int, tile: np.ndarray, spare: np.ndarray) -> None:
    """Fill Y, LOG_Y, PRIOR and ETA for `n` rows from `first`. `spare` is one row of scratch space."""
    has_terms = len(data.genes) > 0
    if has_terms:
        gemm(cells[first : first + n], False, data.genes, False, 0.0, tile[ETA, :n])
    for i in range(n):
        row, eta = first + i, tile[ETA, i]
        _densify(data.counts, row, tile[Y, i])
        values = data.counts[2][data.counts[0][row] : data.counts[0][row + 1]]
        for p in range(len(values)):
            spare[p] = fast_log(values[p])
        _scatter(data.counts, row, spare, tile[LOG_Y, i])
        if data.weighted:
            _load_prior(data, row, tile[Y, i], tile[LOG_Y, i], tile[PRIOR, i])
        effects, offset = data.batch_effects[data.batch[row]], data.offset[row]
        for j in range(len(eta)):
            eta[j] = (eta[j] if has_terms else f32(0)) + effects[j] + offset
        if len(data.offset_layer[0]):
            _densify(data.offset_layer, row, spare)
            for j in range(len(eta)):
                eta[j] += spare[j]


@row_loop
def evaluate(data: TileInput, tile: np.ndarray, i: int, eta: np.ndarray, loss: np.ndarray) -> float:
    """Fill row `i` of SCORE and WEIGHT, and `loss`, at `eta`. It returns the row's loss."""
    score, weight = tile[SCORE, i], tile[WEIGHT, i]
    at = 0
    for m in range(len(data.ends)):
        given = (eta[at:], tile[Y, i, at:], tile[LOG_Y, i, at:], data.precision[at:], data.inflation[at:])
        call_on_vectors(data.terms[m], data.ends[m] - at, (*given, loss[at:], score[at:], weight[at:]))
        at = data.ends[m]
    if data.weighted:
        prior = tile[PRIOR, i]
        for j in range(len(eta)):
            loss[j], score[j], weight[j] = loss[j] * prior[j], score[j] * prior[j], weight[j] * prior[j]
    total = f32(0)
    for j in range(len(eta)):
        total += loss[j]
    return np.float64(total)


@loop_kernel
def evaluate_rows(data: TileInput, cells: np.ndarray, first: int, n: int, tile: np.ndarray) -> None:
    """Load and evaluate a tile for code outside kernels. Each entry's loss is left in MOVE."""
    inputs = reference(data)
    load(inputs, cells, first, n, tile, tile[MOVE, 0])
    for i in range(n):
        evaluate(inputs, tile, i, tile[ETA, i], tile[MOVE, i])
