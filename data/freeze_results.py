"""Store many kinds of fit, and what the package reads from them: `python data/freeze_results.py ARCHIVE`.

`tests/test_frozen_results.py` imports this file, and repeats its fits and its readings with today's code.
"""

import sys
import tempfile
import warnings
import zipfile
from functools import partial
from pathlib import Path

import anndata as ad
import numpy as np
import pandas as pd
import scanpy as sc
from scipy import sparse

import scfactor as sf

N_FITTED = 300
"""The first cells are fitted, and the others are the query."""

counts_model = partial(sf.tl.gmf, layer="counts")
topics = partial(sf.tl.nmf_regularized, loss="kl", layer="counts")
FITS = {
    "plain": counts_model,
    "batches": partial(counts_model, batch_key="batch"),
    "strong": partial(counts_model, batch_key=["batch", "sex"], batch_correction="strong"),
    "covariates": partial(counts_model, batch_key="batch", covariates=["age", "sex"], var_covariates="length"),
    "columns": partial(counts_model, family="poisson", offset="shift", weights="trust", mask_var="chosen"),
    "layers": partial(counts_model, batch_key="batch", offset="shifts", weights="trusts", parametrization="B1"),
    "some_cells": partial(counts_model, batch_key="site", mask_obs="trained"),
    "inflated": partial(counts_model, family="zinb", parametrization="fisher", batch_key="batch"),
    "gaussian": partial(sf.tl.gmf, family="gaussian", batch_key="batch"),
    "stacked": partial(counts_model, modality_key="kind", batch_key="batch", covariates="age"),
    "spca": partial(sf.tl.sparse_pca, batch_key="batch", covariates=["age", "sex"], scale=True),
    "spca_some_cells": partial(sf.tl.sparse_pca, batch_key="site", mask_obs="trained", mask_var="chosen"),
    "ebcd": partial(sf.tl.ebcd, noise="per_gene", batch_key="batch", covariates="age"),
    "nmf_scaled": partial(sf.tl.nmf_regularized, layer="counts", scale=True, sparsity=0.3),
    "nmf_batches": partial(sf.tl.nmf_regularized, batch_key="batch", scale=True, mask_var="chosen"),
    "nmf_some_cells": partial(sf.tl.nmf_regularized, batch_key="site", mask_obs="trained"),
    "topics": partial(topics, n_restarts=3),
    "topics_batches": partial(topics, batch_key="batch"),
}
JOINT_FITS = {
    "joint": partial(sf.tl.gmf, layer={"rna": "counts"}, batch_key="batch"),
    "joint_gaussian": partial(
        sf.tl.gmf, layer={"rna": "counts", "prot": "logs"}, family={"prot": "gaussian"}, covariates="age"
    ),
}
SMALL_REFERENCES = ["batches", "covariates", "stacked", "spca", "topics_batches", "joint", "joint_gaussian"]
EARLIER_FITS = {
    "v1": ["gmf", "sparse_pca", "ebcd", "nmf"],
    "v2": ["gmf", "sparse_pca", "ebcd", "nmf", "topics", "joint"],
}


def simulated():
    """Logs and counts of 70 genes and 10 antibodies, in cells of three types. Only the query has the third batch."""
    rng = np.random.default_rng(0)
    drawn = sf.datasets.simulate(720, 70, n_types=3, library_size=600, n_gradients=1, sort_by_batch=False)
    known = np.flatnonzero(drawn.obs["batch"] != "batch_3")
    drawn = drawn[np.r_[known[: N_FITTED + 60], np.flatnonzero(drawn.obs["batch"] == "batch_3")[:100]]]
    obs, n_cells = drawn.obs[["cell_type", "batch"]].copy(), drawn.n_obs
    types = obs["cell_type"].cat.codes.to_numpy()
    markers = np.where(np.arange(70) % 7 == types[:, None], 3, 0) * rng.poisson(2, drawn.shape)
    antibodies = rng.poisson((20 + 300 * (np.arange(10) % 3 == types[:, None])) * rng.gamma(8, 1 / 8, (n_cells, 10)))
    counts = sparse.csr_matrix(np.hstack([drawn.X.toarray() + markers, antibodies]), dtype=np.float32)
    obs["age"], obs["sex"] = rng.integers(20, 80, n_cells) * 1.0, pd.Categorical(rng.choice(["f", "m"], n_cells))
    obs["shift"], obs["trust"] = rng.integers(-2, 3, n_cells) / 8, rng.integers(2, 7, n_cells) / 4
    obs["site"] = obs["batch"].cat.add_categories("late").mask(np.arange(n_cells) % 5 == 0, "late")
    obs["trained"] = (obs["site"] != "late") & (np.arange(n_cells) % 7 > 0)
    var = pd.DataFrame(index=[*drawn.var_names, *(f"antibody_{index}" for index in range(10))])
    var["kind"], var["length"], var["chosen"] = ["rna"] * 70 + ["prot"] * 10, rng.normal(size=80), np.arange(80) % 8 > 0
    layers = {"shifts": rng.integers(-1, 2, counts.shape) / 4, "trusts": rng.integers(1, 4, counts.shape) / 2}
    adata = ad.AnnData(counts.copy(), obs=obs, var=var, layers=layers | {"counts": counts})
    adata.obsm["X_umap"] = 5.0 * np.eye(3, 2)[types] + rng.normal(0, 0.3, (n_cells, 2))
    sc.pp.normalize_total(adata, target_sum=1000)
    sc.pp.log1p(adata)
    return adata[:N_FITTED].copy(), adata[N_FITTED:].copy()


def without_results(adata):
    obs = adata.obs[["cell_type", "batch", "age", "sex", "shift", "trust", "site", "trained"]].copy()
    layers = {name: adata.layers[name] for name in ("counts", "shifts", "trusts")}
    return ad.AnnData(adata.X, obs=obs, var=adata.var[["kind", "length", "chosen"]].copy(), layers=layers)


def as_modalities(adata):
    """A MuData object in which every fourth cell lacks the antibodies."""
    import mudata

    bare = ad.AnnData(adata.layers["counts"], obs=adata.obs[[]], var=adata.var[[]])
    rna, prot = bare[:, :70].copy(), bare[np.arange(adata.n_obs) % 4 > 0, 70:].copy()
    rna.layers["counts"], prot.layers["logs"] = rna.X.copy(), np.log1p(prot.X.toarray())
    mdata = mudata.MuData({"rna": rna, "prot": prot})
    for name in ("cell_type", "batch", "age"):
        mdata.obs[name] = adata.obs[name]
    return mdata


def read(folder, name):
    if name.endswith(".h5mu"):
        import mudata

        return mudata.read_h5mu(folder / name)
    return ad.read_h5ad(folder / name)


def queries(query, key):
    """New cells of a known batch, of an unseen one, with absent genes, and with one modality."""
    unseen = np.asarray(query.obs["batch"] == "batch_3")
    query = query.copy()
    query.obs["site"] = query.obs["batch"]
    if key in JOINT_FITS:
        found = {"known": as_modalities(query[~unseen]), "unseen": as_modalities(query[unseen])}
        for name, part in as_modalities(query[~unseen]).mod.items():
            found[name] = ad.AnnData(part.X, obs=query.obs.loc[part.obs_names], var=part.var, layers=part.layers)
        return found
    found = {"known": query[~unseen], "unseen": query[unseen], "absent": query[~unseen, np.arange(80) % 6 != 1]}
    if key == "stacked":
        found |= {"rna": query[~unseen, :70], "prot": query[~unseen, 70:]}
    return {name: part.copy() for name, part in found.items()}


def projection(query, reference, key, **options):
    sf.tl.project(query, reference, key, **options)
    found = {"embedding": query.obsm[reference.uns[key]["scores_key"]], "scores": sf.get.scores(query, key)}
    if f"{key}_novelty" in query.obs:
        found["novelty"] = query.obs[f"{key}_novelty"]
    if reference.uns[key]["method"] == "nmf":
        found["usages"] = sf.get.usages(query, key)
    return found


def readings(fitted, query, key, small=None):
    """What the public functions give from one stored fit, by name."""
    found, method, some = {}, fitted.uns[key]["method"], np.arange(0, N_FITTED, 25) + np.arange(12) % 5
    found["scores"], found["loadings"] = sf.get.scores(fitted, key, cells=some), sf.get.loadings(fitted, key)
    if method == "gmf":
        found["fitted"] = sf.get.fitted(fitted, key, cells=some)
        found["link"] = sf.get.fitted(fitted, key, cells=some, kind="link")
        found["corrected"] = sf.get.fitted(fitted, key, cells=some, without="all")
        found["residuals"] = sf.get.residuals(fitted, key, cells=some)
        found["pearson"] = sf.get.residuals(fitted, key, cells=some, kind="pearson")
        found["coefficients"] = sf.get.coefficients(fitted, key)
        modality = "rna" if "modalities" in fitted.uns[key] else None
        found["cell_coefficients"] = sf.get.coefficients(fitted, key, axis="obs", modality=modality).iloc[some]
    if method == "nmf":
        found["usages"] = sf.get.usages(fitted, key, cells=some)
    for case, cells in queries(query, key).items():
        found |= {f"{case}.{name}": values for name, values in projection(cells, fitted, key).items()}
    if small is not None:
        for case, cells in queries(query, key).items():
            found |= {f"small.{case}.{name}": values for name, values in projection(cells, small, key).items()}
            sf.tl.transfer_labels(cells, small, "cell_type", key)
            found[f"small.{case}.labels"] = cells.obs["cell_type_predicted"].astype(str)
    return found


def earlier_readings(fitted, key):
    """Projections on a fit of `fits_v1.h5ad` or `fits_v2.h5ad`."""
    columns = [name for name in ["kind"] if name in fitted.var]
    layers = {"counts": fitted.layers["counts"]}
    query = ad.AnnData(fitted.X, obs=fitted.obs[["batch"]], var=fitted.var[columns], layers=layers)[::2]
    cases = {
        "known": projection(query.copy(), fitted, key),
        "unseen": projection(query[:60].copy(), fitted, key, batch_key=True),
        "absent": projection(query[:, np.arange(80) % 6 != 1].copy(), fitted, key),
    }
    return {f"{case}.{name}": values for case, found in cases.items() for name, values in found.items()}


def as_arrays(found, stem):
    """With the names of a table's rows and columns."""
    arrays = {}
    for name, values in found.items():
        arrays[f"{stem}.{name}"] = np.asarray(values, str if name.endswith("labels") else np.float32)
        if isinstance(values, pd.DataFrame) and "." not in name:
            arrays[f"{stem}.{name}.names"] = np.asarray([*values.index, *values.columns], str)
    return arrays


def freeze(folder):
    ad.settings.allow_write_nullable_strings = True
    fitted, query = simulated()
    objects = {"fits.h5ad": fitted, "fits.h5mu": as_modalities(fitted)}
    query.write_h5ad(folder / "query.h5ad")
    expected = {}
    for (name, data), fits in zip(objects.items(), (FITS, JOINT_FITS), strict=True):
        for key, fit in fits.items():
            fit(data, 3, key_added=key, progress=False)
        data.write(folder / name)
        data = read(folder, name)
        for key in fits:
            small = None
            if key in SMALL_REFERENCES:
                sf.get.reference(data, "cell_type", key).write_h5ad(folder / f"reference_{key}.h5ad")
                small = read(folder, f"reference_{key}.h5ad")
            expected |= as_arrays(readings(data, read(folder, "query.h5ad"), key, small), key)
    for version, keys in EARLIER_FITS.items():
        data = read(Path(__file__).parent, f"fits_{version}.h5ad")
        for key in keys:
            expected |= as_arrays(earlier_readings(data, key), f"{version}.{key}")
    np.savez(folder / "expected.npz", **expected)


def main(archive):
    warnings.simplefilter("default")
    with tempfile.TemporaryDirectory() as scratch:
        freeze(Path(scratch))
        with zipfile.ZipFile(archive, "x", zipfile.ZIP_DEFLATED, compresslevel=9) as packed:
            for path in sorted(Path(scratch).iterdir()):
                packed.write(path, path.name)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
