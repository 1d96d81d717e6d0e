"""What rank selection returns for every method, and the rule that reads a spectrum."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

N_FOLDS = 5
"""Of every cross-validation, by default."""
ROUGH_TOL = 1e-4
"""For a fit that is only a start, or is only compared with others."""
EDGE_POINTS = 5
"""Eigenvalues beyond the largest candidate rank that `eigengap_rank` needs."""


@dataclass(frozen=True)
class RankChoice:
    rank: int
    criterion: str
    table: dict[str, np.ndarray]
    """Equal-length columns: `rank`, one named as the criterion, others, and `<name>_se` for standard errors."""
    info: dict[str, Any] = field(default_factory=dict)
    """Anything else to store, such as the `eigenvalues` of a scree plot."""


def eigengap_rank(eigenvalues: np.ndarray, largest: int) -> tuple[int, float]:
    """Onatski's (2010) rule: the last rank up to `largest` whose gap exceeds a threshold, and that threshold.

    Near the edge of a noise spectrum the j-th eigenvalue falls like j^⅔. The threshold is twice the
    slope of that fall, measured just beyond the current estimate, and the two are iterated. On real data
    the signal fades smoothly, and the iteration would climb it to the top, so the threshold may at most
    treble from its first value, which is measured deep in the noise.
    """
    largest = min(largest, len(eigenvalues) - EDGE_POINTS)
    if largest < 1:
        raise ValueError(
            f"The eigengap rule needs more than {EDGE_POINTS} cells and genes that vary. "
            "Use another criterion, or choose the rank yourself."
        )
    gaps = -np.diff(eigenvalues[: largest + 1])
    rank, threshold, seen = largest, 0.0, set()
    ceiling = None
    while rank not in seen:
        seen.add(rank)
        edge = np.arange(rank, rank + EDGE_POINTS)
        threshold = 2 * abs(float(np.polyfit(edge ** (2 / 3), eigenvalues[edge], 1)[0]))
        ceiling = 3 * threshold if ceiling is None else ceiling
        threshold = min(threshold, ceiling)
        wide = np.flatnonzero(gaps > max(threshold, 1e-6 * eigenvalues[0]))
        rank = int(wide[-1]) + 1 if len(wide) else 0
    return rank, threshold


def eigengap_choice(eigenvalues: np.ndarray, ranks: np.ndarray) -> RankChoice:
    """The candidate (ascending) nearest to Onatski's rank, from descending `eigenvalues`."""
    rank, threshold = eigengap_rank(eigenvalues, int(ranks[-1]))
    if ranks[0] >= len(eigenvalues):
        raise ValueError(f"The data have only {len(eigenvalues)} dimensions. Give smaller ranks.")
    ranks = ranks[ranks < len(eigenvalues)]
    padded = np.concatenate([[np.nan], eigenvalues])
    table = {"rank": ranks, "eigenvalue": padded[ranks], "eigengap": padded[ranks] - padded[ranks + 1]}
    chosen = int(ranks[np.argmin(np.abs(ranks - rank - 0.25))])
    return RankChoice(chosen, "eigengap", table, {"eigenvalues": eigenvalues, "threshold": threshold})
