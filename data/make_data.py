"""Write the fits of today's format to this folder, or to the one given: `python data/make_data.py [FOLDER]`."""

import shutil
import sys
import tempfile
from functools import partial
from pathlib import Path

import anndata as ad
import numpy as np
import scanpy as sc

import scfactor as sf

VERSION = 3
"""The format of the stored fits. A new format gets new files, and the old ones stay to be tested."""


def stored_fits() -> ad.AnnData:
    adata = sf.datasets.simulate(240, 80, n_types=3, n_batches=2, library_size=2000, n_gradients=1)
    adata = ad.AnnData(adata.X, obs=adata.obs, var=adata.var[[]], layers={"counts": adata.X.copy()})
    sc.pp.normalize_total(adata)
    sc.pp.log1p(adata)
    sf.tl.select_rank(adata, ranks=range(1, 9), layer="counts", batch_key="batch", progress=False)
    sf.tl.gmf(adata, 3, layer="counts", batch_key="batch", progress=False)
    for fit in (sf.tl.sparse_pca, partial(sf.tl.ebcd, noise="constant"), sf.tl.nmf_regularized):
        fit(adata, 3, batch_key="batch", progress=False)
    sf.tl.map_programs(adata, "nmf", progress=False)
    sf.tl.nmf_regularized(adata, 3, loss="kl", layer="counts", batch_key="batch", key_added="topics", progress=False)
    sf.tl.rank_genes(adata, "topics", progress=False)
    adata.var["kind"] = ["first"] * 60 + ["second"] * 20
    joint = {"modality_key": "kind", "family": {"second": "zinb"}, "key_added": "joint"}
    sf.tl.gmf(adata, 3, layer="counts", batch_key="batch", progress=False, **joint)
    place = np.random.default_rng(0).random((adata.n_obs, 2))
    adata.obsm["spatial"] = place + np.column_stack([adata.obs["cell_type"].cat.codes, np.zeros(adata.n_obs)])
    sf.tl.gmf(adata, 3, layer="counts", batch_key="batch", spatial_key="spatial", key_added="tissue", progress=False)
    sf.tl.name_components(adata, {1: "first"}, "topics")
    adata.obs["sample"] = np.arange(adata.n_obs) % 6
    adata.obs["treated"] = adata.obs["sample"] < 3
    sf.tl.compare(adata, "treated", sample_key="sample", groupby="cell_type", key="topics", progress=False)
    if adata.uns["gmf"]["format_version"] != VERSION:
        raise SystemExit(f"scfactor no longer writes format {VERSION}. Raise VERSION, and keep the old files.")
    return adata


def main(folder: Path) -> None:
    ad.settings.allow_write_nullable_strings = True
    if (folder / f"fits_v{VERSION}.h5ad").exists():
        raise SystemExit(f"The fits of format {VERSION} stand for users' files, and are never written again.")
    fits = stored_fits()
    fits.write_h5ad(folder / f"fits_v{VERSION}.h5ad")
    sf.get.reference(fits, "cell_type", "gmf").write_h5ad(folder / f"reference_v{VERSION}.h5ad")
    with tempfile.TemporaryDirectory() as scratch:
        fits.write_zarr(Path(scratch, "fits.zarr"))
        shutil.make_archive(str(folder / f"fits_v{VERSION}.zarr"), "zip", Path(scratch, "fits.zarr"))


if __name__ == "__main__":
    main(Path(sys.argv[1]) if len(sys.argv) > 1 else Path(__file__).parent)
