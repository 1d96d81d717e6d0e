"""The keywords of an NMF fit, checked and turned into the solver's settings."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import laplacian

from scfactor._adata.data import Data, Modality
from scfactor._adata.frames import Keys
from scfactor._messages import check_flag, check_integer, check_number, check_option, unknown
from scfactor._models.nmf.losses import LOSSES, Settings
from scfactor._models.nmf.regularizers import L1, Regularizer, RelatedPairs, Ridge, Tikhonov
from scfactor._models.nmf.starts import INITS

# The quadratic penalties have no units. That of L1 has those of the data, so no one number would suit.
_DEFAULT_PENALTIES = {"l1": 0.0, "tikhonov": 0.1, "pairs": 0.1}
_OWNERS = {"gamma": "tikhonov", "gene_graph": "tikhonov", "pairs": "pairs"}


@dataclass(frozen=True)
class Options:
    loss: str
    regularizer: str | Regularizer
    penalty: float | None
    sparsity: float | None
    gamma: Any
    gene_graph: Any
    pairs: Any
    alpha: float | None
    batch_key: Keys
    scale: bool
    init: str
    n_restarts: int
    max_iter: int
    tol: float

    def __post_init__(self) -> None:
        if isinstance(self.pairs, Iterable):  # they are read more than once
            object.__setattr__(self, "pairs", list(self.pairs))

    @property
    def regularizer_name(self) -> str:
        if isinstance(self.regularizer, Regularizer):
            return type(self.regularizer).__name__
        return check_option("regularizer", self.regularizer, _DEFAULT_PENALTIES)

    def settings(self, data: Data, n_comps: int) -> Settings:
        """For the genes of `data`."""
        name = self.regularizer_name
        for keyword, owner in _OWNERS.items():
            if getattr(self, keyword) is not None and name != owner:
                raise ValueError(f"`{keyword}` belongs to regularizer={owner!r}, but the regularizer is {name!r}.")
        if self.alpha is not None:
            check_number("alpha", self.alpha, positive=True)
        check_flag("scale", self.scale)
        loss = LOSSES[check_option("loss", self.loss, LOSSES)]
        if loss.models_counts and (self.scale or name != "l1"):
            what = "scale=True" if self.scale else f"regularizer={name!r}"
            raise ValueError(f"loss={loss.name!r} models counts as they are, under an L1 penalty. Leave out {what}.")
        penalty, sparsity = self._strength(name)
        if sparsity is not None and sparsity > loss.largest_sparsity(n_comps):
            raise ValueError(
                f"With loss={loss.name!r} every gene needs one of the {n_comps} programs, "
                f"so sparsity can be at most {loss.largest_sparsity(n_comps):.3g}."
            )
        return Settings(
            loss=loss,
            regularizer=self._regularizer(data.only, n_comps),
            penalty=penalty,
            sparsity=sparsity,
            init=check_option("init", self.init, INITS),
            n_restarts=check_integer("n_restarts", self.n_restarts),
            max_iter=check_integer("max_iter", self.max_iter),
            tol=check_number("tol", self.tol),
            seed=data.seed,
        )

    def _strength(self, name: str) -> tuple[float, float | None]:
        if self.sparsity is None:
            if self.penalty is None and name not in _DEFAULT_PENALTIES:
                raise ValueError("A regularizer of your own needs a `penalty`.")
            return _DEFAULT_PENALTIES[name] if self.penalty is None else check_number("penalty", self.penalty), None
        if self.penalty is not None:
            raise ValueError("Give only one of `penalty` and `sparsity`: the sparsity decides the penalty.")
        if name != "l1":
            raise ValueError(f"`sparsity` needs regularizer='l1'. For {name!r}, give a `penalty`.")
        if check_number("sparsity", self.sparsity) >= 1:
            raise ValueError(f"sparsity is a share of zeros, and must be below 1; got {self.sparsity!r}.")
        return 0.0, float(self.sparsity)

    def _regularizer(self, modality: Modality, n_comps: int) -> Regularizer:
        if isinstance(self.regularizer, Regularizer):
            return self.regularizer
        if self.regularizer == "pairs":
            return RelatedPairs(_checked_pairs(self.pairs, n_comps))
        if self.gamma is not None and self.gene_graph is not None:
            raise ValueError("Give only one of `gamma` and `gene_graph`: the graph stands for a Γ.")
        if self.gamma is not None:
            gamma = _by_gene(modality, self.gamma, "gamma")[:, modality.genes]
            return Tikhonov(gamma.T @ gamma)
        if self.gene_graph is not None:
            graph = _by_gene(modality, self.gene_graph, "gene_graph")
            if graph.shape[0] != graph.shape[1] or (graph.data < 0).any():
                raise ValueError("gene_graph must be genes × genes, with no negative weight. For any Γ, use `gamma`.")
            graph = graph[modality.genes][:, modality.genes]
            return Tikhonov(laplacian(graph.maximum(graph.T)))
        return L1() if self.regularizer == "l1" else Ridge()


def _checked_pairs(pairs: Any, n_comps: int) -> np.ndarray:
    try:
        array = np.array([list(pair) for pair in pairs])
    except (TypeError, ValueError):
        array = np.empty(0)
    if array.ndim != 2 or array.shape[1] != 2 or array.dtype.kind not in "iu":
        raise ValueError(f"regularizer='pairs' needs `pairs` of programs, such as [(0, 1), (2, 3)]; got {pairs!r}.")
    if array.min() < 0 or array.max() >= n_comps or (array[:, 0] == array[:, 1]).any():
        raise ValueError(f"Each of `pairs` must be two different programs from 0 to {n_comps - 1}; got {pairs!r}.")
    return array


def _by_gene(modality: Modality, matrix: Any, keyword: str) -> sparse.csr_array:
    """A matrix, or the entry of `varp` that it names, with a column for each gene of `adata`."""
    adata = modality.adata
    if isinstance(matrix, str):
        if matrix not in adata.varp:
            raise KeyError(unknown("entry of varp", matrix, adata.varp))
        matrix = adata.varp[matrix]
    matrix = matrix.compute() if hasattr(matrix, "compute") else matrix
    if np.ndim(matrix) != 2 or np.shape(matrix)[1] != adata.n_vars:
        raise ValueError(
            f"{keyword} must have a column for each of the {adata.n_vars:,} genes of adata, chosen or not; "
            f"its shape is {np.shape(matrix)}."
        )
    matrix = sparse.csr_array(matrix if sparse.issparse(matrix) else np.asarray(matrix), dtype=np.float64, copy=True)
    if not np.isfinite(matrix.data).all():
        raise ValueError(f"{keyword} has missing or infinite values. Replace them by 0.")
    return matrix
