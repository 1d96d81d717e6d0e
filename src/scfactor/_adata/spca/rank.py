"""The number of components for sparse PCA and EBCD."""

from typing import Any

import numpy as np

from scfactor._adata.design import Keys
from scfactor._adata.selection import Selection
from scfactor._adata.spca.ebcd import read_model
from scfactor._adata.spca.inputs import Request, read_data
from scfactor._engine import Runtime
from scfactor._messages import check_integer, check_option, unknown
from scfactor._models.rank import EDGE_POINTS, RankChoice, eigengap_choice
from scfactor._models.spca.covariance import leading_subspace
from scfactor._models.spca.ebcd import first_stage
from scfactor._models.spca.validation import held_out_loss

_MOST_RANK = 50
_CRITERIA = {"sparse_pca": ("eigengap", "cv"), "ebcd": ("eigengap", "cv", "elbo")}
# The rank is that of the covariance, so a fit's other keywords are accepted and have no effect.
_OTHER_KEYWORDS = {
    "sparse_pca": "regularizer penalty sparsity n_nonzero non_negative ridge solver gpower_norms max_iter tol",
    "ebcd": "prior noise max_iter tol",
}


def select_rank(
    selection: Selection,
    method: str,
    criterion: str | None,
    ranks: np.ndarray | None,
    runtime: Runtime,
    *,
    batch_key: Keys = None,
    covariates: Keys = None,
    zero_center: bool = True,
    scale: bool = False,
    n_folds: int = 5,
    **others: Any,
) -> RankChoice:
    criterion = check_option("criterion", "eigengap" if criterion is None else criterion, _CRITERIA[method])
    known = [*_OTHER_KEYWORDS[method].split(), "batch_key", "covariates", "zero_center", "scale", "n_folds"]
    if strangers := [name for name in others if name not in known]:
        raise TypeError(unknown(f"keyword of {method}", strangers[0], known))
    check_integer("n_folds", n_folds, 2)
    noise = others.get("noise", "auto")
    family = read_model(others.get("prior", "point_laplace"), noise)
    request = Request(selection, batch_key, covariates, zero_center, scale)
    data = read_data(request, _MOST_RANK if ranks is None else int(ranks[-1]), method, runtime)
    covariance, seed = data.covariance, selection.seed
    size = min(covariance.n_free, covariance.n_genes)
    if ranks is None:
        ranks = np.arange(1, max(min(_MOST_RANK, size // 2), 1) + 1)
    if criterion == "eigengap":
        wanted = min(int(ranks[-1]) + EDGE_POINTS, size)
        found = np.sum(leading_subspace(covariance, wanted, seed, tol=1e-6).compact[:wanted] ** 2, axis=1)
        return eigengap_choice(np.pad(found, (0, wanted - len(found))), ranks)
    if criterion == "cv":
        loss, error = held_out_loss(data.folds, n_folds, ranks, seed)
        rank = ranks[np.flatnonzero(loss - error <= loss.min())[0]]
        return RankChoice(int(rank), criterion, {"rank": ranks, "cv": loss, "cv_se": error})
    model, (*_, gains) = first_stage(covariance, int(ranks[-1]), family, noise, seed)
    elbo = model.null_elbo + np.cumsum([0.0, *gains])[np.minimum(ranks, len(gains))]
    return RankChoice(int(ranks[elbo.argmax()]), criterion, {"rank": ranks, "elbo": elbo}, {"n_found": len(gains)})
