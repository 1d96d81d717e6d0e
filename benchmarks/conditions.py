"""`tl.compare` where nothing differs, beside PyDESeq2, and its cost: `python benchmarks/conditions.py [PART ...]`."""

import tempfile
import time
from functools import partial
from pathlib import Path

import anndata as ad
import numpy as np
import pandas as pd
import scanpy as sc
from common import alone, enlarged, load, pca_seconds, report, run_parts, seconds

import scfactor as sf

TEST = {"sample_key": "sample", "groupby": "label", "progress": False}


def compared(adata: ad.AnnData, condition: str, **keywords) -> pd.DataFrame:
    sf.tl.compare(adata, condition, **TEST | keywords)
    return sf.get.comparison(adata)


def null() -> None:
    """Untreated donors in two random halves, and then with a tenth of the genes thinned to 40% in one half."""
    adata, rng, tables, recalls, errors = load("samples/kang_controls"), np.random.default_rng(1), [], [], []
    sf.tl.gmf(adata, 10, progress=False)
    for _ in range(20):
        adata.obs["half"] = rng.permutation(8)[adata.obs["sample"].cat.codes] < 4
        tables.append(compared(adata, "half"))
        changed, planted = adata.copy(), rng.random(adata.n_vars) < 0.1
        hit = planted[changed.X.indices] & np.repeat(adata.obs["half"].to_numpy(), np.diff(changed.X.indptr))
        changed.X.data[hit] = rng.binomial(changed.X.data[hit].astype(int), 0.4)
        found = compared(changed, "half", kinds="gene")
        called, is_planted = found["pval_adj"] < 0.05, found["name"].isin(adata.var_names[planted])
        recalls.append(called[is_planted].mean())
        errors.append(1 - is_planted[called].mean())
    for kind, own in pd.concat(tables).groupby("kind", observed=True):
        report(f"p-values below 0.05, {kind}", np.mean(own["pval"] < 0.05), at_most=0.08)
    report("Tests of planted genes that are called", np.mean(recalls))
    report("Calls that are false", np.mean(errors), at_most=0.08)


def pydeseq2() -> None:
    """Interferon, paired by donor. The peer gets the same samples and genes, and both cores."""
    from pydeseq2.dds import DeseqDataSet
    from pydeseq2.ds import DeseqStats

    adata = load("samples/kang_pbmc")
    ours = seconds(lambda: compared(adata, "condition", covariates="donor", kinds="gene"))
    table, theirs, start = sf.get.comparison(adata).astype({"group": str, "name": str}), [], time.perf_counter()
    sums, levels = (
        sc.get.aggregate(adata, ["label", "donor", "condition"], "sum"),
        adata.obs["condition"].cat.categories,
    )
    sizes = adata.obs.groupby(["label", "donor", "condition"], observed=True).size()
    sums = sums[sizes[pd.MultiIndex.from_frame(sums.obs[sizes.index.names])].to_numpy() >= 5]
    for group, own in table.groupby("group"):
        part = sums[sums.obs["label"] == group, own["name"]]
        part = part[part.obs["donor"].duplicated(keep=False)]
        counts = pd.DataFrame(np.asarray(part.layers["sum"], int), part.obs_names, part.var_names)
        model = DeseqDataSet(counts=counts, metadata=part.obs.astype(str), design="~donor + condition", quiet=True)
        model.deseq2()
        tests = DeseqStats(model, contrast=["condition", levels[1], levels[0]], quiet=True)
        tests.summary()
        theirs.append(tests.results_df.assign(group=group).rename_axis("name").reset_index())
    report("Seconds", ours, note=f"PyDESeq2: {time.perf_counter() - start:.0f}")
    both = table.merge(pd.concat(theirs), on=["group", "name"])
    called, peer = both["pval_adj"] < 0.05, both["padj"] < 0.05
    report("Correlation of the effects", both["effect"].corr(both["log2FoldChange"]))
    report("Our calls that PyDESeq2 makes too", peer[called].mean(), note=f"of {called.sum():,}")
    report("Its calls that we make too", called[peer].mean(), note=f"of {peer.sum():,}")


def with_samples(adata: ad.AnnData) -> ad.AnnData:
    """200 samples and 30 groups, in no order."""
    sample, group = np.random.default_rng(0).integers([200, 30], size=(adata.n_obs, 2)).T
    adata.obs = pd.DataFrame({"sample": sample, "label": group, "half": sample % 2 == 1}, adata.obs_names)
    return adata


def cost() -> None:
    adata = with_samples(enlarged(100_000))
    report("100,000 cells, over PCA", seconds(lambda: compared(adata, "half")) / pca_seconds(adata, 30), at_most=0.33)
    with tempfile.TemporaryDirectory() as folder:
        with_samples(ad.concat([adata] * 10, index_unique="-")).write_h5ad(path := Path(folder, "million.h5ad"))
        peak = alone(partial(compared, condition="half"), path, warm_up=False)[1]
    report("A million backed cells, GB", peak, at_most=1.5)


if __name__ == "__main__":
    run_parts(null, pydeseq2, cost)
