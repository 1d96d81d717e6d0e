"""Programs as their marker genes show them: what sets each apart, and what several fits have in common.

`programs` is programs × genes, and `runs` is fits × programs × genes.
"""

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.special import kl_div

STABLE = 0.5
"""The stability from which a program counts as found again."""
# A program is one gene if that gene is most of it, and sets it apart from the average cell so many times more than
# any other does. HBB is most of a red cell, but has HBA1 and HBA2 beside it.
_LEAD = 10.0


def specificity(programs: np.ndarray, sizes: np.ndarray | None = None, power: float = 2) -> np.ndarray:
    """√p · q², where p is the gene's part of the program, and q the program's part of the gene.

    By p alone, abundant genes would lead every program. By q alone, genes with a few stray counts would.
    `sizes` are the programs' sums, if these are only some of their genes.
    """
    parts = fractions(programs) if sizes is None else programs / np.where(sizes > 0, sizes, 1)[:, None]
    return np.sqrt(parts) * fractions(parts, axis=-2) ** power


def lone_genes(programs: np.ndarray) -> np.ndarray:
    """For each program that is no more than one gene, the position of that gene, and for the others -1."""
    parts, average = fractions(programs), fractions(programs.sum(axis=0))
    excess, is_most = kl_div(np.maximum(parts, average), average), parts > 1 / 2
    is_alone = (excess * is_most).max(axis=1) > _LEAD * (excess * ~is_most).max(axis=1)
    return np.where(is_alone, parts.argmax(axis=1), -1)


def consensus_programs(runs: np.ndarray, first_guess: np.ndarray) -> np.ndarray:
    """The median of matched programs, in the order of `first_guess`."""
    consensus, markers = first_guess, _markers(runs)
    for _ in range(10):
        matched = np.take_along_axis(runs, _matches(_markers(consensus) @ markers.swapaxes(1, 2))[..., None], axis=1)
        lengths = np.median(np.linalg.norm(matched, axis=2), axis=0)
        previous, consensus = consensus, _unit(np.median(_unit(matched), axis=0)) * lengths[:, None]
        if np.array_equal(previous, consensus):
            break
    return consensus


def stabilities(runs: np.ndarray, programs: np.ndarray) -> np.ndarray:
    """For each program: how far its markers agree with those of its match in each run, on average.

    It is 1 if they are the same, and 0 if they agree no more than with the matches of another program.
    """
    return _stabilities(_markers(runs), _markers(programs))


def mutual_stabilities(runs: np.ndarray, programs: np.ndarray) -> np.ndarray:
    """Fits × programs: the stability of each fit's match among the other fits, where `programs` is their consensus."""
    markers = _markers(runs)
    matches = _matches(_markers(programs) @ markers.swapaxes(1, 2))
    return np.array([_stabilities(np.delete(markers, run, 0), markers[run, own]) for run, own in enumerate(matches)])


def fractions(values: np.ndarray, axis: int = -1) -> np.ndarray:
    """Parts that sum to 1, or to 0 where there is nothing."""
    totals = values.sum(axis=axis, keepdims=True)
    return values / np.where(totals > 0, totals, 1)


def _stabilities(of_runs: np.ndarray, of_programs: np.ndarray) -> np.ndarray:
    cosines = of_programs @ of_runs.swapaxes(1, 2)
    cosines = np.take_along_axis(cosines, _matches(cosines)[:, None, :], axis=2).mean(axis=0)
    own, other = cosines.diagonal(), (cosines - np.diag(cosines.diagonal())).max(axis=1)
    return (own - other) / np.maximum(1 - np.minimum(own, other), 1e-12)


def _matches(cosines: np.ndarray) -> np.ndarray:
    """For each fit, its programs in the one-to-one order that agrees best."""
    return np.array([linear_sum_assignment(own, maximize=True)[1] for own in cosines])


def _markers(programs: np.ndarray) -> np.ndarray:
    """Rare genes weigh less than in a list of top genes, since they are what differs between fits by chance."""
    return _unit(specificity(programs, power=1.5))


def _unit(programs: np.ndarray) -> np.ndarray:
    lengths = np.linalg.norm(programs, axis=-1, keepdims=True)
    return programs / np.where(lengths > 0, lengths, 1)
