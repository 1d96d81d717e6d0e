"""What a sweep asks of the cells, and the tables that make their Newton steps cheap."""

import math
from typing import NamedTuple

import numpy as np

from scfactor._models.gmf.kernels.anchors import Anchors
from scfactor._models.gmf.kernels.cell_kernel import CellPlan
from scfactor._models.gmf.kernels.dense import GeneSide
from scfactor._models.gmf.kernels.packed import n_packed, pack_products
from scfactor._models.gmf.kernels.tiles import tile_height

_MAX_RISE = 6.0
_STALE_RATIO = 0.1
_LEADING_SHARE = 0.25


class Effort(NamedTuple):
    """How far a sweep takes each cell."""

    max_steps: int
    tolerance: float = 0.0
    """On the Newton decrement, in nats."""
    anchors: Anchors | None = None
    """Where the cells start, if not from their present values."""


FROZEN = Effort(0)
ONE_STEP = Effort(1)
ROUGH = Effort(30, 1.0)
CONVERGED = Effort(200, 2e-3)
PRECISE = Effort(200, 1e-5)


def cell_plan(side: GeneSide, ridge: np.ndarray, effort: Effort, diagonal: bool, curvature: np.ndarray) -> CellPlan:
    ridge = ridge if effort.max_steps else ridge[:0]
    size, n_genes = len(ridge), side.genes.shape[1]
    basis = side.genes[len(side.genes) - size :]
    products = np.empty((n_packed(size, diagonal), n_genes), np.float32)
    pack_products(basis, np.ones(n_genes, np.float32), n_genes, products)
    # Correlated columns make a diagonal step too long, and halving it beforehand spares the line search that.
    products = np.multiply(products.T, 2 if diagonal else 1, order="C")
    leading, share, pooled = np.empty(0, np.uint32), np.empty(0, np.float32), products[:0]
    n_leading = max(int(_LEADING_SHARE * n_genes), 4 * size)
    if curvature.any() and not diagonal and size > 4 and n_leading < 0.5 * n_genes:
        typical = (basis * curvature) @ basis.T + np.diag(ridge)
        leverage = np.sum(basis * (np.linalg.pinv(typical, hermitian=True) @ basis), axis=0)
        leading = np.sort(np.argsort(-curvature * leverage, kind="stable")[:n_leading]).astype(np.uint32)
        rest = curvature.astype(np.float32)
        rest[leading] = 0
        share = ((rest > 0) * leverage / max(rest @ leverage, 1e-30)).astype(np.float32)
        pooled = np.vstack([products[leading], rest @ products])
    return CellPlan(
        basis.T.copy(),
        products,
        leading,
        share,
        pooled,
        ridge=np.repeat(ridge[:, None], tile_height(n_genes), axis=1),
        max_steps=effort.max_steps,
        tolerance=float(effort.tolerance),
        max_rise=_MAX_RISE if side.likelihood.link.unitless else math.inf,
        stale_ratio=0.0 if diagonal else _STALE_RATIO,
    )
