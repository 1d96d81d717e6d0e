"""From usages, whose scale is a convention, to the share of a cell that each program accounts for."""

import numpy as np

from scfactor._adata.stored import StoredFit


def has_usages(fit: StoredFit) -> bool:
    """Whether the cells' values are non-negative usages rather than scores."""
    return fit.method in {"nmf", "programs"}


def program_sizes(fit: StoredFit) -> np.ndarray:
    """What one unit of each program's stored usage adds to a cell's total."""
    if "sizes" in fit.info:
        return np.asarray(fit.info["sizes"], float)
    if fit.method == "programs":
        return np.ones(len(fit.component_names))
    if "reference_key" in fit.info:
        raise KeyError(f"The projection {fit.key!r} is too old to hold the sizes of its programs. Project it again.")
    return fit.loadings.T @ (fit.by_gene("scale") if fit.has("scale") else np.ones(fit.adata.n_vars))


def relative_sizes(fit: StoredFit) -> np.ndarray:
    """The sizes over their mean."""
    sizes = program_sizes(fit)
    return sizes / (sizes.mean() or 1.0)


def shares(usages: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Rows that sum to 1, or to 0 for a cell that uses nothing."""
    amounts = usages * sizes
    totals = amounts.sum(axis=1, keepdims=True)
    return np.divide(amounts, totals, out=amounts, where=totals > 0)
