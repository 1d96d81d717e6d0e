"""The keywords of `tl.gmf` that describe the model and steer the solver."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, fields, replace
from numbers import Real
from typing import Any, Literal

import numpy as np

from scfactor._adata.assays import assays_of, check_modality_names, for_modality
from scfactor._adata.design import Keys, as_names, finite_numbers
from scfactor._adata.frames import column, in_order
from scfactor._adata.selection import Selection
from scfactor._messages import check_integer, check_number, check_option, unknown
from scfactor._models.gmf.embedding.pipeline import CORRECTIONS, Correction
from scfactor._models.gmf.fitting.fit import SOLVERS, Settings
from scfactor._models.gmf.model.likelihood import Likelihood
from scfactor._models.gmf.result import PARAMETRIZATIONS

Dispersion = str | float | np.ndarray | None
PerCell = str | np.ndarray | None
_BY_MODALITY = ("family", "link", "dispersion", "weights", "cell_intercept")


@dataclass(frozen=True)
class Options:
    """As the user gave them. The defaults here are those of `tl.gmf` and of `tl.select_rank`."""

    family: Any = "nb"
    link: Any = None
    dispersion: Any = None
    batch_key: Keys = None
    batch_correction: str = "standard"
    covariates: Keys = None
    var_covariates: Keys = None
    offset: PerCell = None
    weights: Any = None
    gene_intercept: bool = True
    cell_intercept: Any = True
    modality_key: str | None = None
    modality_weights: Mapping[str, float] | None = None
    penalty: float | Literal["auto", "cv"] = "auto"
    solver: str = "auto"
    init: str = "glm_svd"
    parametrization: str = "auto"
    max_iter: int = 500
    tol: float | None = None

    @classmethod
    def from_keywords(cls, keywords: Mapping[str, Any], others: Iterable[str]) -> Options:
        """`others` are the caller's own keywords, for the message."""
        known = [field.name for field in fields(cls)]
        for name in keywords.keys() - set(known):
            raise TypeError(unknown("keyword", name, [*others, *known]))
        return cls(**keywords)

    def __post_init__(self) -> None:
        if isinstance(self.batch_key, Mapping):  # every modality has effects of its own for the crossed columns
            crossed = [name for names in self.batch_key.values() for name in as_names(names)]
            object.__setattr__(self, "batch_key", crossed)

    def for_one_matrix(self) -> None:
        """Refuse what only makes sense with modalities."""
        for name in (*_BY_MODALITY, "modality_weights"):
            if isinstance(getattr(self, name), Mapping):
                raise ValueError(f"`{name}` is given by modality, which needs a MuData object or a `modality_key`.")

    def by_modality(self, data: Any, names: list[str]) -> list[Options]:
        if self.offset is not None or as_names(self.var_covariates):
            raise ValueError("A fit of several modalities takes neither `offset` nor `var_covariates`.")
        if self.modality_weights is not None and not isinstance(self.modality_weights, Mapping):
            raise TypeError("modality_weights must map names of modalities to numbers, such as {'prot': 2}.")
        given = {keyword: getattr(self, keyword) for keyword in _BY_MODALITY}
        check_modality_names((assay.name for assay in assays_of(data, self.modality_key)), **given)
        return [
            replace(self, **{key: for_modality(value, name, getattr(Options, key)) for key, value in given.items()})
            for name in names
        ]

    @property
    def likelihood(self) -> Likelihood:
        return Likelihood.named(self.family, self.link)

    def chosen_parametrization(self, counts: bool) -> str:
        """`counts` says whether any modality is counts under the log link."""
        name = check_option("parametrization", self.parametrization, PARAMETRIZATIONS)
        if name == "denoised" and not counts:
            raise ValueError("parametrization='denoised' needs a count family with the log link. Use 'fisher'.")
        return name if name != "auto" else "denoised" if counts else "fisher"

    @property
    def correction(self) -> Correction:
        return CORRECTIONS[check_option("batch_correction", self.batch_correction, CORRECTIONS)]

    @property
    def cross_validates_penalty(self) -> bool:
        return isinstance(self.penalty, str) and self.penalty == "cv"

    def settings(self, selection: Selection) -> Settings:
        """Of rank 0. A given dispersion has one value for each chosen gene."""
        if isinstance(self.penalty, str):
            check_option("penalty", self.penalty, ("auto", "cv"))
        return Settings(
            rank=0,
            penalty=None if isinstance(self.penalty, str) else check_number("penalty", self.penalty),
            dispersion=(_read_dispersion(selection, self.likelihood, self.dispersion),),
            solver=check_option("solver", self.solver, SOLVERS),
            init=self.init,
            max_iter=check_integer("max_iter", self.max_iter),
            tol=None if self.tol is None else check_number("tol", self.tol),
            seed=selection.seed,
        )

    def params(self, is_joint: bool) -> dict[str, Any]:
        """For `uns[key]["params"]`, which leaves out arrays, and what goes by modality."""
        by_name = {"dispersion": self.dispersion, "offset": self.offset, "weights": self.weights}
        model = (
            {"modality_key": self.modality_key}
            if is_joint
            else {"family": self.family, "link": self.likelihood.link_name}
        )
        given = {name: value for name, value in by_name.items() if not is_joint and np.ndim(value) == 0}
        return (
            given
            | model
            | {
                "batch_key": as_names(self.batch_key) or None,
                "batch_correction": self.batch_correction,
                "covariates": as_names(self.covariates) or None,
                "var_covariates": as_names(self.var_covariates) or None,
                "penalty": self.penalty,
                "solver": self.solver,
                "init": self.init,
                "max_iter": self.max_iter,
                "tol": self.tol,
            }
        )


def for_genes(settings: Settings, keep: np.ndarray, scale: float = 1.0) -> Settings:
    (given,) = settings.dispersion
    if not isinstance(given, np.ndarray):
        return settings
    if n_bad := int(np.sum(given[keep] <= 0)):
        raise ValueError(
            f"dispersion must be positive, but is not for {n_bad:,} genes. For no overdispersion use family='poisson'."
        )
    return replace(settings, dispersion=(given[keep] / scale**2,))


def _read_dispersion(selection: Selection, likelihood: Likelihood, dispersion: Dispersion) -> str | np.ndarray | None:
    kind, adata = likelihood.family.dispersion, selection.adata
    if kind == "none":
        if dispersion is not None and not (isinstance(dispersion, Real) and dispersion == 1):
            other = "'nb' or 'quasipoisson'" if likelihood.family.support == "counts" else "'quasibinomial'"
            raise ValueError(
                f"family={likelihood.family_name!r} has no dispersion. Leave it out, or use family={other}."
            )
        return None
    if dispersion is None:
        return "gene" if kind == "shape" else "common"
    if isinstance(dispersion, str):
        if dispersion in {"common", "gene"} or dispersion not in adata.var.columns:
            return check_option("dispersion", dispersion, ("common", "gene"))
        dispersion = column(adata, "var", dispersion).to_numpy()
    if np.ndim(dispersion) == 0:
        return np.full(len(selection.genes), check_number("dispersion", dispersion, positive=True))
    if selection.kin is not None and np.shape(dispersion) == selection.kin.shape:
        return finite_numbers(np.asarray(dispersion)[np.searchsorted(selection.kin, selection.genes)], "dispersion")
    if np.shape(dispersion) != (adata.n_vars,):
        raise ValueError(
            f"dispersion must be 'common', 'gene', a number, or one number for each of the {adata.n_vars} genes."
        )
    return finite_numbers(np.asarray(in_order(dispersion, adata.var_names))[selection.genes], "dispersion")
