"""An EBCD fit as an output."""

from typing import Any

import numpy as np

from scfactor._adata.spca.inputs import Data
from scfactor._adata.spca.results import by_gene, make_output, strongest_first
from scfactor._adata.store import Output
from scfactor._messages import check_option
from scfactor._models.spca.ebcd import NOISE_MODELS, fit_ebcd
from scfactor._models.spca.priors import PRIORS, Family


def read_model(prior: str, noise: str) -> tuple[Family, bool]:
    """The family of priors, and whether each gene has its own noise."""
    return PRIORS[check_option("prior", prior, PRIORS)], check_option("noise", noise, NOISE_MODELS) == "per_gene"


def run_ebcd(data: Data, family: Family, per_gene: bool, params: dict[str, Any]) -> Output:
    seed = data.request.selection.seed
    fit = fit_ebcd(data.covariance, params["n_comps"], family, per_gene, params["max_iter"], params["tol"], seed)
    beliefs, order = fit.details["beliefs"], strongest_first(fit)
    norms = np.where(fit.sizes > 0, fit.sizes, 1)[order]
    weights, scales = np.array(beliefs.priors)[order].T
    tau = 1 / beliefs.noise
    info = {
        "elbo": fit.objective[-1],
        "priors": {"weight": weights.copy(), "scale": scales / norms},
        "tau": 1 / beliefs.noise.mean(),
    }
    genes = {
        "sd": by_gene(data, np.sqrt(beliefs.variances[order])) / norms,
        "lfsr": by_gene(data, np.minimum(beliefs.lfsr[order], 1), fill=1.0),
    }
    return make_output("ebcd", data, fit, params, info, genes | ({"tau": by_gene(data, tau)} if per_gene else {}))
