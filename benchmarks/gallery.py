"""UMAPs of public data sets under `gmf` and under log-PCA with Harmony, written to docs/pictures."""

from pathlib import Path

import anndata as ad
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import scanpy as sc
from common import cite_seq, load
from mudata import MuData
from PIL import Image
from scoring import neighbours, pca_recipes, purity_by_label, with_graph

import scfactor as sf

FOLDER = Path(__file__).parents[1] / "docs" / "pictures"


def draw(name: str, obs: pd.DataFrame, embeddings: dict[str, np.ndarray]) -> None:
    columns = [column for column in ("label", "batch") if column in obs]
    figure, axes = plt.subplots(len(columns), 2, figsize=(9.5, 3.3 * len(columns)), layout="constrained", squeeze=False)
    for panels, (method, points) in zip(axes.T, embeddings.items(), strict=True):
        cells = with_graph(obs[columns].astype("category"), points)
        sc.tl.umap(cells)
        for panel, column in zip(panels, columns, strict=True):
            score = f"purity {purity_by_label(obs, neighbours(points)).mean():.2f}" if column == "label" else "batches"
            style = {"legend_loc": "right margin" if panel in axes[:, 1] else None, "legend_fontsize": 7}
            sc.pl.umap(cells, color=column, title=f"{method}: {score}", frameon=False, ax=panel, show=False, **style)
    figure.savefig(path := FOLDER / f"{name}.png", dpi=80)
    Image.open(path).convert("RGB").quantize(128).save(path, optimize=True)


def main() -> None:
    for name in ("pbmc3k", "baron_species", "paul15", "cosmx_lung"):
        adata = load(f"labelled/{name}")
        sf.tl.gmf(adata, batch_key="batch" if "batch" in adata.obs else None, progress=False)
        peer = max(
            pca_recipes(adata).values(), key=lambda own, obs=adata.obs: purity_by_label(obs, neighbours(own)).mean()
        )
        draw(name, adata.obs, {"PCA + Harmony" if "batch" in adata.obs else "PCA": peer, "gmf": adata.obsm["X_gmf"]})
    rna, proteins = cite_seq()
    sf.tl.gmf(mdata := MuData({"rna": rna, "prot": proteins}), progress=False)
    peer = pca_recipes(ad.AnnData(rna.X, obs=rna.obs, var=rna.var))["log"]
    draw("pbmc_cite", rna.obs, {"PCA of the RNA": peer, "gmf of both": mdata.obsm["X_gmf"]})


if __name__ == "__main__":
    main()
