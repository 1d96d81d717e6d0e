"""The default `gmf` embedding beside scanpy's PCA recipes and Harmony. Needs `harmonypy`.

python benchmarks/embedding.py [PART ...]

The parts are the functions in the last line, and `scoring.py` defines the measures.
"""

from contextlib import nullcontext
from unittest.mock import patch

import anndata as ad
import numpy as np
import pandas as pd
import scanpy as sc
from common import load, report, run_parts
from embedding_cases import Cases, further_cases, labelled, real_cases, tissue, with_rare_population
from scipy.special import xlogy
from scoring import N_COMPS, mixing, neighbours, pca_recipes, polished, purity_by_label, rare_purity, score

import scfactor as sf

RECIPES = ["log", "scaled"]


def fit(adata: ad.AnnData, n_comps: int = N_COMPS, **options: object) -> ad.AnnData:
    """The labels stay behind."""
    counts = ad.AnnData(adata.X, obs=adata.obs.filter(["batch"]), var=adata.var[["highly_variable"]])
    sf.tl.gmf(counts, n_comps, batch_key="batch" if "batch" in counts.obs else None, progress=False, **options)
    return counts


def by_source(table: pd.DataFrame) -> pd.DataFrame:
    """Each data set once."""
    return table.groupby(table.index.str.removesuffix("/uneven")).mean()


def compare(cases: Cases) -> pd.DataFrame:
    rows = {}
    for name, adata in cases:
        found = pca_recipes(adata)
        found |= {f"polished {recipe}": polished(found[recipe]) for recipe in RECIPES}
        found["gmf"] = fit(adata).obsm["X_gmf"]
        rows[name] = pd.DataFrame({method: score(adata.obs, points) for method, points in found.items()}).stack()
    table = pd.DataFrame(rows).T
    print(by_source(table).round(3).to_string())
    return table


def real() -> None:
    table = compare(real_cases())
    means, purity = by_source(table).mean(), table["purity"]
    print(means.unstack().round(3).to_string())
    report("purity lead", means["purity", "gmf"] - means["purity"][RECIPES].max(), at_least=0.04)
    report("over polished", means["purity", "gmf"] - means["purity"].drop("gmf").max(), at_least=0.025)
    report("ARI lead", means["ARI", "gmf"] - means["ARI"][RECIPES].max(), at_least=0.02)
    report("worst purity lead", (purity["gmf"] - purity[RECIPES].max(axis=1)).min(), at_least=-0.03)
    report("worst mixing / log-PCA + Harmony", (table["mixing", "gmf"] / table["mixing", "log"]).min(), at_least=0.95)


def ablation() -> None:
    def setting(name: str, value: object) -> object:
        return patch(f"scfactor._models.gmf.embedding.{name}", value)

    variants = {
        "the default": (nullcontext(), {}),
        "no evening of the shrinkage": (setting("pipeline.Shrinkage.apply", lambda _, scores, *__: scores), {}),
        "no profiles": (setting("profiles.Profiles.apply", lambda _, scores: scores), {}),
        "no bend": (setting("pipeline.bend", lambda points, _: points), {}),
        **{name: (nullcontext(), {"batch_correction": name}) for name in ("linear", "mild", "strong")},
        "the scores alone": (nullcontext(), {"parametrization": "fisher"}),
    }
    cases, rows = dict(real_cases()), {}
    for variant, (change, options) in variants.items():
        with change:
            near = {name: neighbours(fit(adata, **options).obsm["X_gmf"]) for name, adata in cases.items()}
        found = {
            name: {"purity": purity_by_label(adata.obs, near[name]).mean(), "mixing": mixing(adata.obs, near[name])}
            for name, adata in cases.items()
        }
        rows[variant] = by_source(pd.DataFrame(found).T).mean()
    print(pd.DataFrame(rows).T.round(4).to_string())


def further() -> None:
    print(compare(further_cases()).groupby(lambda name: name.split("/")[-1]).mean().round(3).to_string())
    adata = tissue(6, 30_000, 2000, 80, 600, (0.05, 1), 15)
    for solver in ("auto", "airwls"):
        near = neighbours(fit(adata, 50, solver=solver).obsm["X_gmf"])
        report(f"80 unequal types at rank 50, solver={solver!r}: purity", purity_by_label(adata.obs, near).mean())


def sorted_samples() -> None:
    """Seven tenths of the cells have their label as their batch, with no technical effect."""
    for name in ("pbmc_facs", "pdac", "endocrinogenesis"):
        adata = load(f"labelled/{name}")
        alone = purity_by_label(adata.obs, neighbours(fit(adata).obsm["X_gmf"])).mean()
        is_sorted = np.random.default_rng(0).random(adata.n_obs) < 0.7
        adata.obs["batch"] = np.where(is_sorted, adata.obs["label"].astype(str), "mixed")
        ours, peer = (
            purity_by_label(adata.obs, neighbours(points)).mean()
            for points in (fit(adata).obsm["X_gmf"], pca_recipes(adata)["log"])
        )
        report(f"{name}: purity", ours, note=f"{alone:.3f} without batches; Harmony {peer:.3f}")


def genes() -> None:
    """The sets that come with all their genes, under four ways of choosing some."""
    rows = {}
    for name in ("baron_human", "baron_species", "ipsc_cardio", "pbmc3k", "pbmc_cite", "pbmc_facs", "pdac", "rna_mix"):
        adata = load(f"labelled/{name}")
        masks = {"Seurat v3": adata.var["highly_variable"].copy(), "all": np.ones(adata.n_vars, bool)}
        for criterion in ("excess", "deviance"):
            sf.pp.deviant_genes(adata, batch_key=list(adata.obs.filter(["batch"])), criterion=criterion)
            masks[criterion] = adata.var["highly_variable"].copy()
        rows[name] = {}
        for way, adata.var["highly_variable"] in masks.items():
            rows[name][way] = purity_by_label(adata.obs, neighbours(fit(adata).obsm["X_gmf"])).mean()
    table = pd.DataFrame(rows).T
    print(table.round(3).to_string(), table.mean().round(3).to_string(), sep="\n")


def depth() -> None:
    """Cells of unequal depth: of one population, and along a continuum."""
    rng = np.random.default_rng(0)
    time, depths, base = rng.random(3000), 500 * rng.lognormal(0, 0.6, 3000), rng.normal(0, 1.5, 1000)
    waves = np.sin(3 * time[:, None] + rng.uniform(0, 2 * np.pi, 1000)) * (rng.random(1000) < 0.1)
    for is_continuum in (False, True):
        shares = np.exp(base + is_continuum * waves)
        adata = labelled(rng.poisson(shares * (depths / shares.sum(axis=1))[:, None]), np.zeros(3000))
        for method, points in (pca_recipes(adata) | {"gmf": fit(adata).obsm["X_gmf"]}).items():
            near, logs = neighbours(points), np.log(depths)
            if is_continuum:
                report(f"{method}: mean gap in time to the neighbours", np.abs(time[near] - time[:, None]).mean())
            else:
                report(
                    f"{method}: correlation of depth with the neighbours'", np.corrcoef(logs, logs[near].mean(1))[0, 1]
                )


def rare() -> None:
    for name, n_cells, share in (
        ("labelled/pbmc_facs", 3774, 0.005),
        ("labelled/cortex_snare", 9190, 0.002),
        ("timing/sim_100k", 30_000, 0.001),
    ):
        base, size = load(name)[:n_cells], round(share * n_cells)
        base = base[:, base.var.get("highly_variable", slice(None))]
        for by_depth in (True, False):
            purities = []
            for first in (0, n_cells // 2, n_cells - size):
                adata = with_rare_population(base, np.arange(first, first + size), by_depth)
                embeddings = fit(adata).obsm["X_gmf"], pca_recipes(adata)["scaled"]
                purities.append([rare_purity(adata.obs, points) for points in embeddings])
            ours, peer = np.min(purities, axis=0)
            what = f"{name}, {share:.1%} rare, markers {'by depth' if by_depth else 'fixed'}"
            report(what, ours, at_least=0.9, note=f"worst of three places; scaled PCA {peer:.3f}")


def penalty() -> None:
    """A tenth of the entries is hidden, and scored by Poisson deviance."""
    for name in ("cell_lines", "paul15", "pbmc_facs", "rna_mix"):
        adata = load(f"labelled/{name}")
        adata = adata[:, adata.var["highly_variable"]].copy()
        counts = adata.X.toarray()
        hidden = np.random.default_rng(0).random(counts.shape) < 0.1
        adata.X = np.where(hidden, np.nan, counts)
        hidden &= np.nansum(adata.X, axis=0) > 0
        y, deviances = counts[hidden], {}
        for value in ("auto", 10, 20, 30, 45, 70, 110):
            mean = sf.get.fitted(fit(adata, penalty=value, parametrization="B1")).to_numpy(float)[hidden]
            deviances[value] = np.mean(xlogy(y, y / mean) - y + mean)
        automatic, best = deviances.pop("auto"), min(deviances, key=deviances.get)
        report(
            f"{name}: held-out deviance, auto / best fixed",
            automatic / deviances[best],
            at_most=1.02,
            note=f"best λ = {best}",
        )


def interferon() -> None:
    """Cell types are model-labelled, by the marker set with the highest score."""
    markers = {
        "T": ["CD3D", "CD2", "IL7R", "LTB"],
        "NK": ["GNLY", "NKG7", "GZMB"],
        "B": ["CD79A", "MS4A1"],
        "monocyte": ["LYZ", "FCER1G", "TYROBP"],
    }
    adata = load("pbmc_stim")
    logged = adata.copy()
    sc.pp.normalize_total(logged)
    sc.pp.log1p(logged)
    sc.pp.scale(logged)
    scores = {name: logged[:, logged.var_names.isin(genes)].X.mean(axis=1) for name, genes in markers.items()}
    adata.obs["label"] = pd.DataFrame(scores, index=adata.obs_names).idxmax(axis=1)
    result = fit(adata)
    for method, points in (pca_recipes(adata) | {"gmf": result.obsm["X_gmf"]}).items():
        near = neighbours(points)
        report(
            f"pbmc_stim, {method}: mixing",
            mixing(adata.obs, near),
            note=f"purity {purity_by_label(adata.obs, near).mean():.3f}",
        )
    effects = sf.get.coefficients(result).filter(like="batch[").diff(axis=1).iloc[:, 1]
    print("largest batch effects:", *effects.abs().nlargest(12).index)


if __name__ == "__main__":
    run_parts(real, ablation, further, sorted_samples, genes, depth, rare, penalty, interferon)
