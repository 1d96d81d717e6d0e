"""What every fit, choice of rank and projection does, from the keywords of the public function to the one write."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, fields
from functools import partial
from typing import Any, ClassVar, NamedTuple

import numpy as np
from anndata import AnnData

from scfactor._adata.data import Data
from scfactor._adata.frames import check_adata, flags, mask_column
from scfactor._adata.model import Model
from scfactor._adata.query import Query, other_cells
from scfactor._adata.selection import select
from scfactor._adata.store import check_key, check_target, commit, rank_record, writes_of
from scfactor._adata.stored import features_of
from scfactor._engine import Runtime
from scfactor._messages import check_integer, check_rank, warn
from scfactor._models.rank import RankChoice


@dataclass(frozen=True)
class Method:
    """A fit's own keywords, as the user gave them, and what it does with the data."""

    name: ClassVar[str]
    """Also the default key."""
    least_rank: ClassVar[int] = 1
    rank_defaults: ClassVar[Mapping[str, Any]] = {}
    """Further keywords of `select_rank`, and those that have another default there."""

    n_comps: Any

    def select(self, adata: Any, **shared: Any) -> Data:
        check_adata(adata)
        return select(adata, **shared)

    def fit(self, data: Data, key: str, runtime: Runtime) -> tuple[Data, Model]:
        """The data that took part, and a model with values for its features."""
        raise NotImplementedError

    def last_step(self, data: Data, runtime: Runtime) -> Callable[[Any], Model]:
        """What is done to the model once it has all cells. It is prepared first, so that bad input fails at once."""
        return lambda model: model

    def select_rank(
        self, data: Data, criterion: str | None, ranks: np.ndarray | None, runtime: Runtime, **own: Any
    ) -> RankChoice:
        raise NotImplementedError

    def doubts_ends(self, _n_candidates: int) -> bool:
        """Whether a choice at the end of the user's own candidates may hide a better one beyond it."""
        return False


class FitResult(NamedTuple):
    """What a fit returns for `out=True`."""

    embedding: np.ndarray
    """Cells × components."""
    loadings: np.ndarray
    """Genes × components, with zeros for the genes that were not chosen."""


def run_fit(
    kind: type[Method],
    adata: Any,
    *,
    key_added: str | None,
    copy: bool,
    out: Any,
    n_jobs: int | None,
    progress: bool | None,
    **keywords: Any,
) -> AnnData | FitResult | None:
    """`keywords` are the method's own, and those that select the data."""
    key_added, loadings_key = _keys(key_added, copy, out)
    if out is not True:
        check_target(adata, copy)
    key, mask_obs = key_added or kind.name, keywords["mask_obs"]
    method, data, marked = _prepare(kind, adata, keywords)
    with Runtime(kind.name, n_jobs, progress) as runtime:
        last_step = method.last_step(data, runtime)
        fitted, model = method.fit(data if marked is None else data.of_cells(marked), key, runtime)
        params = fitted.params | model.params | {"mask_obs": mask_column(adata, "obs", mask_obs)}
        model = model.placed(fitted.places, fitted.whole.n_vars).with_values(
            key=key, scores_key=key_added or f"X_{key}", method=kind.name, params=params
        )
        if marked is not None:
            features = partial(features_of, adata, keywords.get("modality_key"))
            model = model.with_values(features=features, feature_modality=fitted.feature_modality)
            rest = other_cells(model, data.with_modalities(*fitted.modalities).of_cells(~marked), keywords)
            model = model.joined(model.score(rest, runtime), marked).with_values(in_fit=marked)
        model = last_step(model)
    if out is True:
        return FitResult(model.scores, model.loadings)
    if data.whole is not adata:  # a covariance matrix gets an object to hold its fit
        adata, copy = fitted.whole, True
    return commit(adata, writes_of(model, loadings_key), copy=copy)


def run_rank_selection(
    kind: type[Method],
    adata: Any,
    *,
    criterion: str | None,
    ranks: Iterable[int] | None,
    key_added: str | None,
    n_jobs: int | None,
    progress: bool | None,
    **keywords: Any,
) -> int:
    check_key(key_added)
    own = {name: keywords.pop(name) for name in kind.rank_defaults.keys() - {field.name for field in fields(kind)}}
    method, data, marked = _prepare(kind, adata, keywords | {"n_comps": None})
    cells, candidates = data if marked is None else data.of_cells(marked), None
    if ranks is not None:
        if not isinstance(ranks, Iterable) or not (ranks := list(ranks)):
            raise ValueError(f"ranks must list the candidates, such as `range(1, 21)`; got {ranks!r}.")
        candidates = np.unique([check_integer("Each of ranks", rank, kind.least_rank) for rank in ranks])
        check_rank(int(candidates[-1]), cells.n_cells, len(cells.places), "ranks")
    with Runtime("select_rank", n_jobs, progress) as runtime:
        method.last_step(data, runtime)
        choice = method.select_rank(cells, criterion, candidates, runtime, **own)
    tried = choice.table["rank"]
    if len(tried) > 1 and (candidates is None or method.doubts_ends(len(tried))):
        end = "largest" if choice.rank == tried[-1] else "smallest" if choice.rank == tried[0] > 1 else None
        if end is not None:
            warn(f"{choice.criterion!r} chose {choice.rank}, the {end} rank tried. Pass `ranks` that go beyond it.")
    record = rank_record(kind.name, choice) | {"params": data.params}
    commit(data.whole, {"uns": {key_added or f"{kind.name}_rank": record}})
    return int(choice.rank)


def projection(cells: Query, key_added: str | None, runtime: Runtime) -> Model:
    """New cells under a fit, ready to be written under its keys."""
    check_key(key_added)
    fit = cells.model
    scored = fit.score(cells, runtime)
    return scored.with_values(
        key=key_added or fit.key,
        scores_key=key_added or fit.scores_key,
        method=fit.method,
        params=cells.params | scored.params,
        n_genes=len(cells.data.places),
        design={"batch_key": cells.batch_columns, "covariates": fit.design["covariates"]},
        given_names=fit.given_names,
        reference_key=fit.key,
        reference_id=fit.fit_id,
    )


def _prepare(kind: type[Method], adata: Any, keywords: Mapping[str, Any]) -> tuple[Method, Data, np.ndarray | None]:
    """With the cells that `mask_obs` marks, unless those are all."""
    own = {field.name for field in fields(kind)}
    method = kind(**{name: keywords[name] for name in own})
    data = method.select(adata, **{name: keywords[name] for name in keywords.keys() - own - {"mask_obs"}})
    if keywords["mask_obs"] is None:
        return method, data, None
    if not (marked := flags(data.whole, "obs", keywords["mask_obs"])).any():
        raise ValueError("mask_obs marks no cell.")
    return method, data, None if marked.all() else marked


def _keys(key_added: str | None, copy: bool, out: Any) -> tuple[str | None, str | None]:
    """That of the fit, and a second one for the loadings, from either of scanpy's spellings."""
    check_key(key_added)
    if out is not False and (key_added is not None or (copy and out is True)):
        raise TypeError("`out` takes the place of `key_added` and `copy`: give only one.")
    if isinstance(out, bool):
        return key_added, None
    places = out if isinstance(out, Mapping) else {"embedding": out}
    if "embedding" not in places or set(places) - {"embedding", "loadings"}:
        raise ValueError(f"`out` must name the 'embedding', and may name the 'loadings'; got {list(places)}.")
    return _name_in(places["embedding"], "obs"), _name_in(places["loadings"], "var") if "loadings" in places else None


def _name_in(place: Any, axis: str) -> str:
    """From an accessor such as `A.obsm["k"]`, or its text, "obsm.k"."""
    if type(place).__name__ == "MultiAcc" and place.dim == axis:
        place = f"{axis}m.{place.k}"
    if not isinstance(place, str) or not place.startswith(f"{axis}m."):
        raise ValueError(f"`out` must name an entry of {axis}m, such as '{axis}m.mine'; got {place!r}.")
    check_key(name := place.partition(".")[2])
    return name
