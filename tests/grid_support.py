"""The rows of test_grid.py: sets of keywords, the objects that they are fitted in, and the data."""

import inspect
from dataclasses import dataclass
from functools import cache

import anndata as ad
import numpy as np
import pandas as pd
from scipy import sparse
from support import as_mudata, dense

import scfactor as sf

FITS = {"gmf": sf.tl.gmf, "sparse_pca": sf.tl.sparse_pca, "ebcd": sf.tl.ebcd, "nmf": sf.tl.nmf_regularized}
N_CELLS, N_GENES, N_ANTIBODIES, RANK, TRIALS = 150, 30, 9, 3, 60
CHAIN = sparse.eye_array(N_GENES, k=1, format="csr")

# Keywords share a row, so that they also meet each other, and so that few fits serve all readers.
GMF_ROWS = {
    "batches": {
        "batch_key": "batch",
        "batch_correction": "strong",
        "covariates": ["age", "sex"],
        "dispersion": "alpha",
        "layer": "moved",
        "mask_var": "chosen",
        "random_state": 3,
        "modality_weights": {"prot": 2.0},
        "n_comps": "auto",
    },
    "some_cells": {
        "mask_obs": "trained",
        "batch_key": "site",
        "offset": "shift",
        "weights": "trust",
        "family": "zinb",
        "use_raw": True,
        "key_added": "mine",
    },
    "layers": {
        "offset": "shifts",
        "weights": "trusts",
        "var_covariates": "length",
        "family": "poisson",
        "penalty": 2.0,
        "solver": "newton",
        "init": "ols_svd",
        "parametrization": "B1",
        "max_iter": 300,
        "tol": 1e-4,
    },
    "gaussian": {
        "family": "gaussian",
        "gene_intercept": False,
        "cell_intercept": False,
        "solver": "sgd",
        "sgd_control": {"cells": 256},
        "parametrization": "B3",
    },
    "proportions": {"family": "binomial", "link": "probit", "weights": "trials", "solver": "airwls"},
}
SHARED_ROWS = {
    "batches": {"batch_key": "batch", "layer": "moved", "mask_var": "chosen", "random_state": 3, "key_added": "mine"},
    "some_cells": {"mask_obs": "trained", "batch_key": "site", "use_raw": True, "max_iter": 2000, "tol": 2e-5},
}
ROWS = {
    "gmf": GMF_ROWS,
    "sparse_pca": {
        "batches": SHARED_ROWS["batches"]
        | {"covariates": ["age", "sex"], "scale": True, "regularizer": "elastic_net", "ridge": 0.2, "sparsity": 0.3},
        "some_cells": SHARED_ROWS["some_cells"] | {"penalty": "cv", "n_folds": 2, "solver": "spc"},
        "uncentred": {
            "zero_center": False,
            "non_negative": True,
            "n_nonzero": 15,
            "solver": "gpower",
            "gpower_norms": [1.0, 0.8, 0.6],
        },
    },
    "ebcd": {
        "batches": SHARED_ROWS["batches"] | {"covariates": ["age", "sex"], "scale": True, "noise": "per_gene"},
        "some_cells": SHARED_ROWS["some_cells"] | {"prior": "point_normal", "noise": "constant"},
        "uncentred": {"zero_center": False},
    },
    "nmf": {
        "batches": SHARED_ROWS["batches"]
        | {"scale": True, "regularizer": "tikhonov", "gamma": "chain", "penalty": 0.01, "tol": 1e-4},
        "some_cells": SHARED_ROWS["some_cells"] | {"regularizer": "tikhonov", "gene_graph": "chain", "penalty": 0.01},
        "pairs": {"regularizer": "pairs", "pairs": [(0, 1)], "penalty": 0.01, "init": "random", "alpha": 2.0},
        "topics": SHARED_ROWS["batches"] | {"loss": "kl", "sparsity": 0.1, "n_restarts": 2},
        "some_topics": SHARED_ROWS["some_cells"] | {"loss": "kl"},
    },
}


@cache
def _cells():
    """Counts of genes and then antibodies in three types, on which every column and layer has its true effect."""
    rng, n_features, cells = np.random.default_rng(0), N_GENES + N_ANTIBODIES, np.arange(N_CELLS)
    types, batch, features = cells % 3, cells % 2, np.arange(n_features)
    obs = pd.DataFrame(index=[f"cell_{index}" for index in cells])
    obs["type"], obs["batch"] = (
        pd.Categorical.from_codes(types, list("ABC")),
        pd.Categorical.from_codes(batch, ["p", "q"]),
    )
    obs["age"], obs["sex"] = rng.normal(50, 10, N_CELLS), pd.Categorical(rng.choice(["f", "m"], N_CELLS))
    obs["shift"], obs["trust"] = rng.normal(0, 0.3, N_CELLS), rng.uniform(0.5, 2, N_CELLS)
    obs["site"] = obs["batch"].cat.add_categories("r").mask(cells % 5 == 0, "r")
    obs["trained"], obs["trials"] = (obs["site"] != "r") & (cells % 7 > 0), float(TRIALS)
    var = pd.DataFrame(index=[f"gene_{j}" if j < N_GENES else f"antibody_{j}" for j in features])
    var["length"], var["alpha"] = rng.normal(size=n_features), rng.uniform(0.02, 0.2, n_features)
    var["chosen"] = features % 10 != 4
    layers = {"shifts": rng.normal(0, 0.1, (N_CELLS, n_features)), "trusts": rng.uniform(0.5, 2, (N_CELLS, n_features))}
    eta = rng.normal(1.2, 0.3, n_features) + 1.5 * (features % 3 == types[:, None]) + layers["shifts"]
    terms = np.column_stack([0.4 * rng.normal(size=N_CELLS), 0.2 * batch, 0.005 * (obs["age"] - 50)])
    eta += terms @ rng.normal(size=(3, n_features)) + obs[["shift"]].to_numpy()
    counts = rng.poisson(np.exp(eta) * rng.gamma(20, 1 / 20, eta.shape))
    return ad.AnnData(counts.astype(np.float32), obs=obs, var=var, layers=layers)


def cells(values="counts", features=slice(N_GENES)):
    adata = _cells()[:, features].copy()
    scales = {"counts": lambda x: x, "logs": np.log1p, "proportions": lambda x: np.minimum(x, TRIALS) / TRIALS}
    adata.X = sparse.csr_matrix(scales[values](adata.X))
    return adata


def antibodies(values="counts"):
    return cells(values, slice(N_GENES, None))


def together(**modalities):
    """A MuData object whose columns are the same under every version of mudata."""
    mdata = as_mudata(**modalities)
    for name, column in next(iter(modalities.values())).obs.items():
        mdata.obs[name] = column
    for name, column in pd.concat([part.var for part in modalities.values()]).items():
        mdata.var[name] = column
    return mdata


@dataclass(frozen=True)
class Case:
    method: str
    row: str
    container: str
    """`"anndata"`, `"lone"` for a `modality_key` with one value, or `"mudata"` for two modalities."""

    def __str__(self):
        return f"{self.method}-{self.row}-{self.container}"

    @property
    def keywords(self):
        keywords = {"n_comps": RANK} | ROWS[self.method][self.row]
        if self.container != "mudata":
            keywords.pop("modality_weights", None)
        return keywords | ({"modality_key": "kind"} if self.container == "lone" else {})

    @property
    def key(self):
        return self.keywords.get("key_added", self.method)

    @property
    def modalities(self):
        return {"anndata": [None], "lone": ["rna"], "mudata": ["rna", "prot"]}[self.container]

    @property
    def scale(self):
        family = self.keywords.get("family")
        is_counts = (self.method == "gmf" and family != "gaussian") or self.keywords.get("loss") == "kl"
        return "proportions" if family == "binomial" else "counts" if is_counts else "logs"

    def table(self, layer=None):
        """The values that are fitted, or a layer, for the features of all modalities."""
        adata = cells(self.scale, slice(None))
        return pd.DataFrame(dense(adata.layers[layer] if layer else adata.X), adata.obs_names, adata.var_names)

    def data(self):
        """Where the fit reads another matrix, `X` holds the wrong cells, for any reader that forgets it."""
        parts = {"rna": cells(self.scale)} | ({"prot": antibodies(self.scale)} if self.container == "mudata" else {})
        for part in parts.values():
            if "layer" in self.keywords:
                part.layers["moved"], part.X = part.X, part.X[::-1]
            if "use_raw" in self.keywords:
                part.raw, part.X = ad.AnnData(part.X, var=part.var[[]]), part.X[::-1]
        data = together(**parts) if self.container == "mudata" else parts["rna"]
        if self.container == "lone":
            data.var["kind"] = "rna"
        if self.method == "nmf":
            data.varp["chain"] = sparse.csr_matrix(CHAIN)
        return data

    def fit(self, data, **changed):
        FITS[self.method](data, **self.keywords | changed)
        return data


CASES = [
    Case(method, row, container)
    for method, rows in ROWS.items()
    for row in rows
    for container in (["anndata", "lone", "mudata"] if method == "gmf" else ["anndata"])
]


def keywords_of(function):
    return set(inspect.signature(function).parameters)
