"""What the programs of several fits have in common. `runs` is fits × programs × genes."""

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist


def consensus_programs(runs: np.ndarray, first_guess: np.ndarray) -> np.ndarray:
    """The median of matched programs, in the order of `first_guess`."""
    consensus = first_guess
    for _ in range(10):
        matched = _matched(runs, consensus)
        lengths = np.median(np.linalg.norm(matched, axis=2), axis=0)
        previous, consensus = consensus, _unit(np.median(_unit(matched), axis=0)) * lengths[:, None]
        if np.array_equal(previous, consensus):
            break
    return consensus


def stabilities(runs: np.ndarray, programs: np.ndarray, noise: np.ndarray | float = 1.0) -> np.ndarray:
    """Fits × programs: the silhouette of each fit's match among the matches of the same program; 0 if it is dead.

    It is 1 where every fit finds the same program, and about 0 where they are no closer to each other
    than to the matches of another program. Each gene is measured in units of its `noise`.
    """
    runs, programs = runs / noise, programs / noise
    n_runs, n_programs, n_genes = runs.shape
    unit = _unit(_matched(runs, programs))
    flat = unit.reshape(-1, n_genes)
    distances = (np.sqrt(np.maximum(2 - 2 * own @ flat.T, 0)) for own in unit)
    sums = np.array([part.reshape(n_programs, n_runs, n_programs).sum(axis=1) for part in distances])
    within = np.einsum("rpp->rp", sums) / (n_runs - 1)
    # No two non-negative unit vectors are further apart than √2, which also serves a single program.
    between = np.where(np.eye(n_programs, dtype=bool), np.sqrt(2), sums / n_runs).min(axis=2)
    silhouettes = (between - within) / np.maximum(np.maximum(between, within), 1e-12)
    return silhouettes * unit.any(axis=2) * programs.any(axis=1)


def _matched(runs: np.ndarray, programs: np.ndarray) -> np.ndarray:
    """Each fit's programs, in the one-to-one order that is closest to `programs`."""
    return np.array([run[linear_sum_assignment(cdist(_unit(programs), _unit(run)))[1]] for run in runs])


def _unit(programs: np.ndarray) -> np.ndarray:
    lengths = np.linalg.norm(programs, axis=-1, keepdims=True)
    return programs / np.where(lengths > 0, lengths, 1)
