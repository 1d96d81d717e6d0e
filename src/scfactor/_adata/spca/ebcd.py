"""An EBCD fit as an output."""

from dataclasses import replace
from typing import Any

import numpy as np

from scfactor._adata.spca.inputs import Data
from scfactor._adata.spca.results import by_gene, make_output, strongest_first
from scfactor._adata.store import Output
from scfactor._messages import check_option
from scfactor._models.spca.ebcd import NOISE_MODELS, fit_ebcd
from scfactor._models.spca.priors import PRIORS, Family


def read_model(prior: str, noise: str) -> Family:
    """The family of priors, once both names are checked."""
    check_option("noise", noise, NOISE_MODELS)
    return PRIORS[check_option("prior", prior, PRIORS)]


def run_ebcd(data: Data, family: Family, params: dict[str, Any]) -> Output:
    seed = data.request.selection.seed
    fit = fit_ebcd(data.covariance, params["n_comps"], family, params["noise"], params["max_iter"], params["tol"], seed)
    beliefs, per_gene, order = fit.details["beliefs"], fit.details["per_gene"], strongest_first(fit)
    norms = np.where(fit.sizes > 0, fit.sizes, 1)[order]
    weights, scales = np.array(beliefs.priors)[order].T
    tau = 1 / beliefs.noise
    info = {
        "elbo": fit.objective[-1],
        "priors": {"weight": weights.copy(), "scale": scales / norms},
        "tau": 1 / beliefs.noise.mean(),
        "noise": "per_gene" if per_gene else "constant",
        "stop_reason": "n_comps" if fit.details["n_added"] == params["n_comps"] else "noise",
    }
    genes = {
        "sd": by_gene(data, np.sqrt(beliefs.variances[order])) / norms,
        "lfsr": by_gene(data, np.minimum(beliefs.lfsr[order], 1), fill=1.0),
    }
    genes |= {"tau": by_gene(data, tau)} if per_gene else {}
    return replace(make_output("ebcd", data, fit, params, info, genes), fills={"lfsr": 1.0})
