"""Draws the manual's pictures of the bundled blood cells. benchmarks/gallery.py draws those of the public data sets."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import scanpy as sc
from PIL import Image

import scfactor as sf


def save(name: str) -> None:
    path = Path(__file__).with_name(f"{name}.png")
    plt.savefig(path, dpi=75, bbox_inches="tight")
    plt.close("all")
    Image.open(path).convert("RGB").quantize(96).save(path, optimize=True)


sc.settings.autoshow = False
adata = sf.datasets.pbmc68k()
sf.tl.gmf(adata, 30)
sc.pp.neighbors(adata, use_rep="X_gmf")
sc.tl.leiden(adata, resolution=0.5, flavor="igraph", n_iterations=2)
sc.tl.umap(adata)
sc.pl.umap(adata, color=["leiden", "bulk_labels"], title=["Leiden clusters", "Published labels"], wspace=0.25)
save("umap")

sf.tl.select_rank(adata, ranks=range(1, 21))
sf.tl.nmf_regularized(adata, 6, loss="kl", n_restarts=20)
logged = sf.datasets.pbmc68k()
sc.pp.normalize_total(logged)
sc.pp.log1p(logged)
adata.layers["logs"] = logged.X
sf.tl.ebcd(adata, 4, layer="logs")
for name, plot in {
    "rank_selection": lambda: sf.pl.rank_selection(adata),
    "variance_explained": lambda: sf.pl.variance_explained(adata),
    "convergence": lambda: sf.pl.convergence(adata),
    "programs": lambda: sf.pl.top_genes(adata, "nmf", n_genes=8),
    "ebcd": lambda: sf.pl.top_genes(adata, "ebcd", n_genes=8),
    "stability": lambda: sf.pl.stability(adata),
    "loadings": lambda: sf.pl.loadings(adata, "nmf"),
    "scores": lambda: sf.pl.scores(adata, "nmf", components=[1, 2, 3]),
    "scores_by_group": lambda: sf.pl.scores_by_group(adata, "bulk_labels", "nmf"),
    "covariates": lambda: sf.pl.covariates(adata, ["bulk_labels", "phase"], components=range(1, 11)),
    "mean_variance": lambda: sf.pl.mean_variance(adata),
    "residuals": lambda: sf.pl.residuals(adata),
}.items():
    plot()
    save(name)

cells = sc.read_h5ad(Path(__file__).parents[2] / "data" / "pbmc_chemistries.h5ad")
sf.tl.gmf(cells, 30, batch_key="chemistry")
sf.pl.batches(cells)
save("batches")

cells = sf.datasets.pbmc68k()
reference, query = cells[np.arange(700) % 3 > 0].copy(), cells[::3].copy()
sf.tl.gmf(reference, 20)
sc.pp.neighbors(reference, use_rep="X_gmf")
sc.tl.umap(reference)
sf.tl.transfer_labels(query, reference, "bulk_labels", basis="umap")
sf.pl.mapping(query, reference)
save("mapping")
