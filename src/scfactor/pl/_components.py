"""The components of a stored fit, as plots choose and describe them."""

from collections.abc import Iterable

import numpy as np
from anndata import AnnData

from scfactor._adata.model import MEASURES, Model
from scfactor._adata.stored import load_fit

Components = int | str | Iterable[int | str] | None


def choose(fit: Model, components: Components, most: int | None = None) -> list[int]:
    """Positions, from names or numbers. By default the first `most`, without those that died."""
    names = fit.component_names
    if not names:
        raise ValueError(f"The fit {fit.key!r} has no components. Fit it with n_comps of at least 1.")
    if components is None:
        # Given programs are in no order of strength, and one that no cell uses is a finding.
        alive = len(names) if fit.method == "programs" or fit.is_projection else int(fit.effective_rank)
        return list(range(min(max(alive, 1), len(names))))[:most]
    wanted = list(components) if isinstance(components, Iterable) and not isinstance(components, str) else [components]
    if not wanted:
        raise ValueError("components is empty. Give names, or numbers from 1.")
    return [fit.position_of(item) for item in wanted]


def score_word(fit: Model) -> str:
    return "usage" if fit.has_usages else "score"


def measure_word(fit: Model, by: str | None) -> str:
    return MEASURES[by or fit.default_measure]


def load_with_cells(adata: AnnData, key: str | None) -> Model:
    fit = load_fit(adata, key)
    if not adata.n_obs:
        raise ValueError(
            f"The object with {fit.key!r} has no cells, as after a fit to a covariance matrix. "
            "Score some with `tl.project`, and plot those."
        )
    return fit


def fitted_only(fit: Model) -> Model:
    if fit.is_projection:
        raise ValueError(f"{fit.key!r} is a projection, which holds only scores. Plot the reference instead.")
    return fit


def some_cells(n_cells: int, most: int) -> np.ndarray:
    """All cells or a random sample, which is the same at every call."""
    if n_cells <= most:
        return np.arange(n_cells)
    return np.sort(np.random.default_rng(0).choice(n_cells, most, replace=False))
