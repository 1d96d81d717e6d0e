"""`project` and `transfer_labels` beside Symphony and a plain projection on the PCA. Needs `symphonypy`.

python benchmarks/mapping.py [accuracy] [large]

Each of a set's three largest batches is in turn the query. Its labels are the majority of 15 reference neighbours.

whole   the accuracy of the whole query, over the labels that the reference has
sorted  the accuracy when the cells of one label are mapped alone
novel   with a label taken out of the reference, the AUC with which novelty, or else distance, finds its cells
"""

import logging
import time
from collections.abc import Callable
from functools import partial

import anndata as ad
import numpy as np
import pandas as pd
import scanpy as sc
from common import enlarged, load, peak_megabytes, report, run_parts, seconds
from sklearn.decomposition import PCA
from sklearn.metrics import roc_auc_score
from sklearn.neighbors import KNeighborsClassifier

import scfactor as sf

Mapper = tuple[np.ndarray, Callable[[ad.AnnData], np.ndarray]]


def logged(adata: ad.AnnData) -> ad.AnnData:
    adata = adata.copy()
    sc.pp.normalize_total(adata, target_sum=1e4)
    sc.pp.log1p(adata)
    return adata[:, adata.var["highly_variable"]].copy()


def gmf(reference: ad.AnnData) -> Mapper:
    sf.tl.gmf(reference, 30, batch_key="batch", progress=False)

    def place(query: ad.AnnData) -> np.ndarray:
        sf.tl.transfer_labels(query, reference, "label", progress=False)
        return query.obsm["X_gmf"]

    return reference.obsm["X_gmf"], place


def pca(reference: ad.AnnData) -> Mapper:
    model = PCA(30, random_state=0)
    return model.fit_transform(logged(reference).X.toarray()), lambda query: model.transform(logged(query).X.toarray())


def symphony(reference: ad.AnnData) -> Mapper:
    import symphonypy

    logging.disable(logging.WARNING)
    reference = logged(reference)
    sc.pp.scale(reference, max_value=10)
    sc.pp.pca(reference, 30, zero_center=False)
    symphonypy.pp.harmony_integrate(reference, "batch")

    def place(query: ad.AnnData) -> np.ndarray:
        query = logged(query)
        symphonypy.tl.map_embedding(query, reference, key="batch")
        return query.obsm["X_pca_harmony"]

    return reference.obsm["X_pca_harmony"], place


def judged(mapper: Mapper, labels: np.ndarray, query: ad.AnnData) -> pd.DataFrame:
    """The query's `obs`, with whether each cell is `right` and how `odd` it looks."""
    points, voters = mapper[1](query), KNeighborsClassifier(15).fit(mapper[0], labels)
    odd = query.obs.get("gmf_novelty", voters.kneighbors(points)[0].mean(axis=1))
    return query.obs.assign(right=voters.predict(points) == query.obs["label"].astype(str), odd=odd)


def trials(adata: ad.AnnData, method: Callable[[ad.AnnData], Mapper]) -> dict[str, float]:
    label, batch = (adata.obs[name].astype(str).to_numpy() for name in ("label", "batch"))
    found, with_unseen = {name: [] for name in ("whole", "sorted", "novel", "seconds")}, []
    for name in pd.Series(batch).value_counts().index[:3]:
        own, start = batch == name, time.perf_counter()
        judge = partial(judged, method(adata[~own].copy()), label[~own])
        found["whole"].append(judge(adata[own].copy())["right"][np.isin(label[own], label[~own])].mean())
        found["seconds"].append(time.perf_counter() - start)
        sizes = pd.Series(label[own]).value_counts()
        common = [kind for kind in sizes.index[sizes >= 25] if np.sum(label[~own] == kind) >= 15]
        found["sorted"] += [judge(adata[own & (label == kind)].copy())["right"].mean() for kind in common]
        for kind in common[1:3]:
            rest = ~own & (label != kind)
            with_unseen.append(judged(method(adata[rest].copy()), label[rest], adata[own].copy()))
            found["novel"].append(roc_auc_score(label[own] == kind, with_unseen[-1]["odd"]))
    means = {name: np.mean(values) for name, values in found.items()} | {"worst sorted": min(found["sorted"])}
    if method is gmf:
        cells = pd.concat(with_unseen)
        sure = cells["label_confidence"] >= 0.9
        right = cells["label_predicted"].astype(str) == cells["label"].astype(str)
        means |= {"confident": sure.mean(), "right of those": right[sure].mean()}
    return means


def accuracy() -> None:
    sets = {name: load(f"labelled/{name}") for name in ("baron_human", "baron_species", "cell_lines", "rna_mix")}
    gmf(sets["baron_human"].copy())[1](sets["baron_human"].copy())  # takes any compilation
    rows = {(way.__name__, name): trials(adata, way) for way in (gmf, pca, symphony) for name, adata in sets.items()}
    table = pd.DataFrame(rows).T
    print(table.round(3).to_string(), table.groupby(level=0).mean().round(3).to_string(), sep="\n")


def large() -> None:
    """The reference is a fit to 100,000 cells, whose cells are repeated ten times with a little noise."""
    adata, rng = enlarged(200_000), np.random.default_rng(0)
    reference, query = adata[:100_000].copy(), adata[100_000:].copy()
    sf.tl.gmf(reference, 30, batch_key="batch", progress=False)
    reference = sf.get.reference(reference, "label")[np.repeat(np.arange(100_000), 10)].copy()
    for name in ("X_gmf", "gmf_scores"):
        reference.obsm[name] *= rng.normal(1, 0.1, reference.obsm[name].shape).astype(np.float32)
    transfer = partial(sf.tl.transfer_labels, query, reference, "label", progress=False, batch_key="batch")
    report("1 million reference cells, 100,000 new ones: seconds", seconds(transfer, 1), at_most=60)
    report("  peak MB beyond the two objects", peak_megabytes(transfer), at_most=2000)


if __name__ == "__main__":
    run_parts(accuracy, large)
