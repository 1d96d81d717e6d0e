"""The simulation of the GMF paper, for its three solvers and ours: 5,000 × 500, five types, three batches, rank 5.

Like the authors', the counts are deep and nearly Poisson: a library size of 60,000, and an overdispersion of 0.01.
30% of the entries are hidden. Deviance and log RMSE are of those entries, relative to predicting the grand mean.
Purity is the share of a cell's 15 nearest neighbours with its type. Figures are means over five data sets.
"""

import numpy as np
import pandas as pd
from common import seconds
from scipy.special import xlogy
from scoring import neighbours

import scfactor as sf


def measure(seed: int) -> list[dict[str, object]]:
    adata = sf.datasets.simulate(5000, 500, library_size=60_000, overdispersion=0.01, random_state=seed)
    counts = adata.X.toarray()
    hidden = np.random.default_rng(seed).random(counts.shape) < 0.3
    adata.X, y, types = np.where(hidden, np.nan, counts), counts[hidden], adata.obs["cell_type"].cat.codes.to_numpy()

    def errors(mean: np.ndarray | float) -> np.ndarray:
        return np.array([np.mean(xlogy(y, y / mean) - y + mean), np.sqrt(np.mean((np.log1p(y) - np.log1p(mean)) ** 2))])

    paper = {"family": "poisson", "penalty": 1, "parametrization": "B1"}
    rows = []
    for name, options in (
        {solver: paper | {"solver": solver} for solver in ("airwls", "newton", "sgd")} | {"defaults": {}}
    ).items():
        time = seconds(
            lambda options=options: sf.tl.gmf(adata, 5, batch_key="batch", progress=False, **options), 1, seed == 0
        )
        deviance, rmse = errors(sf.get.fitted(adata).to_numpy(float)[hidden]) / errors(counts[~hidden].mean())
        purity = np.mean(types[neighbours(adata.obsm["X_gmf"])] == types[:, None])
        rows.append({"fit": name, "seconds": time, "deviance": deviance, "log RMSE": rmse, "purity": purity})
    return rows


if __name__ == "__main__":
    print(pd.DataFrame([row for seed in range(5) for row in measure(seed)]).groupby("fit", sort=False).mean().round(4))
