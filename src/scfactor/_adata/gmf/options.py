"""The keywords of `tl.gmf` that steer the solver."""

from __future__ import annotations

from dataclasses import replace
from numbers import Real

import numpy as np

from scfactor._adata.design import finite_numbers
from scfactor._adata.frames import column, in_order
from scfactor._adata.selection import Selection
from scfactor._messages import check_integer, check_number, check_option
from scfactor._models.gmf.fitting.fit import Settings
from scfactor._models.gmf.fitting.solvers import SOLVERS
from scfactor._models.gmf.model.likelihood import Likelihood
from scfactor._models.gmf.result import PARAMETRIZATIONS

Dispersion = str | float | np.ndarray | None


def read_settings(
    selection: Selection,
    likelihood: Likelihood,
    *,
    dispersion: Dispersion = None,
    penalty: float | str = "auto",
    solver: str = "auto",
    max_iter: int = 500,
    tol: float | None = None,
) -> Settings:
    """Of rank 0. A given dispersion has one value for each chosen gene."""
    if isinstance(penalty, str):
        check_option("penalty", penalty, ("auto", "cv"))
    return Settings(
        rank=0,
        penalty=None if isinstance(penalty, str) else check_number("penalty", penalty),
        dispersion=_read_dispersion(selection, likelihood, dispersion),
        solver=check_option("solver", solver, SOLVERS),
        max_iter=check_integer("max_iter", max_iter),
        tol=None if tol is None else check_number("tol", tol),
        seed=selection.seed,
    )


def for_genes(settings: Settings, keep: np.ndarray) -> Settings:
    given = settings.dispersion
    if not isinstance(given, np.ndarray):
        return settings
    if n_bad := int(np.sum(given[keep] <= 0)):
        raise ValueError(
            f"dispersion must be positive, but is not for {n_bad:,} genes. For no overdispersion use family='poisson'."
        )
    return replace(settings, dispersion=given[keep])


def read_parametrization(name: str, likelihood: Likelihood) -> str:
    check_option("parametrization", name, PARAMETRIZATIONS)
    if name == "denoised" and not likelihood.is_log_counts:
        raise ValueError("parametrization='denoised' needs a count family with the log link. Use 'fisher'.")
    return name if name != "auto" else "denoised" if likelihood.is_log_counts else "fisher"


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
    if np.shape(dispersion) != (adata.n_vars,):
        raise ValueError(
            f"dispersion must be 'common', 'gene', a number, or one number for each of the {adata.n_vars} genes."
        )
    return finite_numbers(np.asarray(in_order(dispersion, adata.var_names))[selection.genes], "dispersion")
