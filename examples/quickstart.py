"""From raw counts to a UMAP of Leiden clusters, saved as umap.png."""

import matplotlib.pyplot as plt
import scanpy as sc

import scfactor as sf

print("Loading 700 blood cells.", flush=True)
adata = sf.datasets.pbmc68k()

print("Fitting the count model. The first run compiles its code, for up to half a minute.", flush=True)
sf.tl.gmf(adata, 30)

print("Finding neighbours, clusters and the UMAP. umap-learn compiles first, which can take minutes.", flush=True)
sc.pp.neighbors(adata, use_rep="X_gmf")
sc.tl.leiden(adata, resolution=0.5, flavor="igraph", n_iterations=2)
sc.tl.umap(adata)

sc.pl.umap(
    adata, color=["leiden", "bulk_labels"], title=["Leiden clusters", "Published labels"], wspace=0.25, show=False
)
plt.savefig("umap.png", dpi=100, bbox_inches="tight")
print(f"Found {adata.obs['leiden'].nunique()} clusters in {adata.n_obs} cells, and saved umap.png.")
