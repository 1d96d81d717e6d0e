"""Cuts the tutorials' extracts from the public data sets in the folder $SCFACTOR_DATA. README.md has their credits.

Usage: make_extracts.py SYMBOLS, a CSV file of Ensembl ids and gene symbols without a header.
"""

import os
import sys
from pathlib import Path

import anndata as ad
import numpy as np
import pandas as pd
from scipy import sparse


def read(name: str) -> ad.AnnData:
    return ad.read_h5ad(Path(os.environ["SCFACTOR_DATA"], f"{name}.h5ad"))


def write(adata: ad.AnnData, name: str) -> None:
    adata = adata.copy()
    adata.obs = adata.obs.rename(columns={"label": "cell_type", "batch": "chemistry", "domain": "layer"})
    adata.var = adata.var.drop(columns="highly_variable", errors="ignore")
    adata.X = sparse.csr_matrix(adata.X, dtype=np.float32)
    adata.write_h5ad(Path(__file__).with_name(f"{name}.h5ad"), compression="gzip", compression_opts=9)


# A quarter of the other genes stays, since library sizes need genes that do not change.
kang = read("samples/kang_pbmc")
write(kang[:, kang.var["highly_variable"] | (np.arange(kang.n_vars) % 4 == 0)], "kang_pbmc")

cortex = read("spatial/dlpfc_151673")
cortex = cortex[:, cortex.var["highly_variable"]].copy()
symbols = pd.read_csv(sys.argv[1], header=None, index_col=0)[1]
cortex.var["gene_ids"] = cortex.var_names
cortex.var_names = [symbols.get(gene, gene) for gene in cortex.var_names]
cortex.var_names_make_unique()
write(cortex, "dlpfc_151673")

# Genes and antibodies lie side by side, as in Cell Ranger's files.
rna = read("labelled/pbmc_cite")
counts = rna.obsm.pop("protein")
antibodies = ad.AnnData(sparse.csr_matrix(counts.to_numpy()), obs=rna.obs[[]], var=pd.DataFrame(index=counts.columns))
antibodies.var_names += "_ADT"
parts = {"Gene Expression": rna[:, rna.var["highly_variable"]], "Antibody Capture": antibodies}
both = ad.concat(parts, axis=1, label="feature_types")
both.obs = rna.obs
write(both, "pbmc_cite")

write(read("labelled/pbmc_chemistries"), "pbmc_chemistries")
