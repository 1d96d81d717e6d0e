"""`transfer_labels` beside a vote in PCA, a logistic regression on genes, and Symphony. Needs `symphonypy`.

python benchmarks/mapping.py [accuracy] [held_out] [offsets] [confidence] [proteins] [cost]

Each of a set's three largest batches is in turn the query, and the others are the reference.

whole   the accuracy of the whole query, over the labels that the reference has
sorted  the accuracy when the cells of one label are mapped alone
novel   with a label taken out of the reference, the AUC with which its cells are told from the query's others
sure    in those runs, the share of cells with a confidence of 0.9 or more
right   the share of those whose label is right
"""

import logging
import tempfile
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from functools import partial
from pathlib import Path
from unittest.mock import patch

import anndata as ad
import mudata as md
import numpy as np
import pandas as pd
import scanpy as sc
from common import enlarged, load, pca_seconds, peak_megabytes, report, run_parts, seconds
from scoring import mixing, neighbours
from sklearn.decomposition import PCA
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import roc_auc_score
from sklearn.neighbors import KNeighborsClassifier, KNeighborsRegressor

import scfactor as sf
from scfactor._models.gmf.embedding.pipeline import apply_embedding

LABELLED = ("baron_human", "baron_species", "cell_lines", "panc8_small", "pbmc_chemistries", "rna_mix", "worm_embryo")
SETS = (*(f"labelled/{name}" for name in LABELLED), "spatial/starmap_mpfc")
# Sets that had no part in the design, with their columns of batches and labels.
HELD_OUT = (
    ("samples/kang_pbmc", "condition", "label"),
    ("samples/kang_controls", "sample", "label"),
    ("samples/tal1_chimera", "sample", "label"),
    ("labelled/pbmc_adt", "batch", "label_fine"),
    ("labelled/glioblastoma", "batch", "label"),
    ("spatial/dlpfc_four", "batch", "domain"),
)

# From a query to its labels, their confidence, and how odd each cell looks.
Mapper = Callable[[ad.AnnData], tuple[np.ndarray, ...]]


def unlabelled(adata: ad.AnnData) -> ad.AnnData:
    return ad.AnnData(adata.X.copy(), obs=adata.obs.filter(["batch"]).astype(str), var=adata.var[["highly_variable"]])


def logged(adata: ad.AnnData) -> ad.AnnData:
    adata = adata.copy()
    sc.pp.normalize_total(adata, target_sum=1e4)
    sc.pp.log1p(adata)
    return adata[:, adata.var["highly_variable"]].copy()


def logs(adata: ad.AnnData) -> np.ndarray:
    return logged(adata).X.toarray()


def by_vote(points: np.ndarray, labels: np.ndarray, place: Callable[[ad.AnnData], np.ndarray]) -> Mapper:
    voters = KNeighborsClassifier(15).fit(points, labels)

    def label(query: ad.AnnData) -> tuple[np.ndarray, ...]:
        own = place(query)
        return voters.predict(own), voters.predict_proba(own).max(axis=1), voters.kneighbors(own)[0].mean(axis=1)

    return label


def gmf(reference: ad.AnnData, labels: np.ndarray) -> Mapper:
    sf.tl.gmf(reference, 30, batch_key="batch", progress=False)
    reference.obs["label"] = labels
    small = sf.get.reference(reference, "label", progress=False)

    def label(query: ad.AnnData) -> tuple[np.ndarray, ...]:
        sf.tl.transfer_labels(query, small, "label", progress=False)
        return tuple(query.obs[name].to_numpy() for name in ("label_predicted", "label_confidence", "gmf_novelty"))

    return label


def pca(reference: ad.AnnData, labels: np.ndarray) -> Mapper:
    model = PCA(30, random_state=0)
    return by_vote(model.fit_transform(logs(reference)), labels, lambda query: model.transform(logs(query)))


def logistic(reference: ad.AnnData, labels: np.ndarray) -> Mapper:
    """After CellTypist's recipe, on scaled logs."""
    values = logs(reference)
    mean, deviation = values.mean(axis=0), values.std(axis=0) + 1e-6
    model = LogisticRegression(C=0.01).fit(np.minimum((values - mean) / deviation, 10), labels)

    def label(query: ad.AnnData) -> tuple[np.ndarray, ...]:
        chances = model.predict_proba(np.minimum((logs(query) - mean) / deviation, 10))
        return model.classes_[chances.argmax(axis=1)], chances.max(axis=1), 1 - chances.max(axis=1)

    return label


def symphony(reference: ad.AnnData, labels: np.ndarray) -> Mapper:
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

    return by_vote(reference.obsm["X_pca_harmony"], labels, place)


def queries(adata: ad.AnnData) -> Iterator[np.ndarray]:
    batch = adata.obs["batch"].astype(str)
    return ((batch == name).to_numpy() for name in batch.value_counts().index[:3])


def right_share(predicted: np.ndarray, label: np.ndarray, own: np.ndarray) -> float:
    return (predicted == label[own])[np.isin(label[own], label[~own])].mean()


def trials(adata: ad.AnnData, method: Callable[[ad.AnnData, np.ndarray], Mapper]) -> dict[str, float]:
    label = adata.obs["label"].astype(str).to_numpy()
    found = {name: [] for name in ("whole", "sorted", "novel", "sure", "right")}
    for own in queries(adata):
        mapper, sizes = method(unlabelled(adata[~own]), label[~own]), pd.Series(label[own]).value_counts()
        found["whole"].append(right_share(mapper(unlabelled(adata[own]))[0], label, own))
        common = [kind for kind in sizes.index[sizes >= 25] if np.sum(label[~own] == kind) >= 15]
        found["sorted"] += [np.mean(mapper(unlabelled(adata[own & (label == kind)]))[0] == kind) for kind in common]
        for kind in common[1:3]:
            rest = ~own & (label != kind)
            predicted, confidence, oddness = method(unlabelled(adata[rest]), label[rest])(unlabelled(adata[own]))
            found["novel"].append(roc_auc_score(label[own] == kind, oddness))
            found["sure"].extend(confidence >= 0.9)
            found["right"].extend((predicted == label[own])[confidence >= 0.9])
    return {name: np.mean(values) for name, values in found.items()}


def accuracy() -> None:
    sets, methods = {Path(name).name: load(name) for name in SETS}, (gmf, pca, logistic, symphony)
    table = pd.DataFrame({(way.__name__, name): trials(adata, way) for way in methods for name, adata in sets.items()})
    print(table.T.round(3).to_string(), table.T.groupby(level=0).mean().round(3).to_string(), sep="\n")


def held_out_sets() -> Iterator[tuple[str, ad.AnnData]]:
    """At most 5,000 cells of each."""
    for name, batch, label in HELD_OUT:
        adata = load(name)
        adata.obs = pd.DataFrame({"batch": adata.obs[batch], "label": adata.obs[label]})
        adata = adata[adata.obs["label"].notna()]
        yield Path(name).name, adata[:: -(-adata.n_obs // 5000)].copy()


def held_out() -> None:
    """Whole queries."""
    rows = []
    for name, adata in held_out_sets():
        label = adata.obs["label"].astype(str).to_numpy()
        for own in queries(adata):
            for way in (gmf, pca, logistic, symphony):
                predicted = way(unlabelled(adata[~own]), label[~own])(unlabelled(adata[own]))[0]
                rows.append((name, way.__name__, right_share(predicted, label, own)))
    table = pd.DataFrame(rows, columns=["set", "way", "whole"]).pivot_table("whole", "set", "way", margins=True)
    print(table.drop(columns="All").round(3).to_string())


def offsets() -> None:
    """What a new batch's offsets within clusters do for its labels, and for its mixing with the reference's cells."""

    def without(embedding, problem, scores, information, limits, rng):
        return apply_embedding(embedding, problem, scores, information, 0 * limits, rng)

    rows = []
    for name, adata in (*((Path(name).name, load(name)) for name in SETS), *held_out_sets()):
        label = adata.obs["label"].astype(str).to_numpy()
        for own in queries(adata):
            mapper = gmf(reference := unlabelled(adata[~own]), label[~own])
            obs = pd.DataFrame({"label": np.append(label[~own], label[own]), "batch": np.sort(own)})
            removal = patch("scfactor._models.gmf.projection.apply_embedding", without)
            for variant, change in (("with", nullcontext()), ("without", removal)):
                with change:
                    whole = right_share(mapper(query := unlabelled(adata[own]))[0], label, own)
                near = neighbours(np.vstack([reference.obsm["X_gmf"], query.obsm["X_gmf"]]))
                rows.append({"set": name, "offsets": variant, "whole": whole, "mixing": mixing(obs, near)})
    table = pd.DataFrame(rows).groupby(["set", "offsets"], sort=False).mean().unstack()
    print(table.round(3).to_string(), table.mean().round(3).to_string(), sep="\n")


def confidence() -> None:
    """A new protocol should leave most cells sure, and a type that the reference lacks should not be."""
    adata = load("labelled/pbmc_chemistries")
    label = adata.obs["label"].astype(str).to_numpy()
    for own in queries(adata):
        predicted, sure, novelty = gmf(unlabelled(adata[own]), label[own])(unlabelled(adata[~own]))
        right, is_sure = predicted == label[~own], sure >= 0.9
        note = f"{right.mean():.2f} right, {right[is_sure].mean():.2f} of the sure; novelty {np.median(novelty):.2f}"
        report(f"only {adata.obs['batch'][own].iloc[0]} as the reference: sure", is_sure.mean(), note=note)
    reference, query = (load(f"labelled/{name}") for name in ("pbmc_cite", "pbmc3k"))
    reference.obs["batch"], query.obs["batch"] = "reference", "query"
    _, sure, novelty = gmf(unlabelled(reference), reference.obs["label"].to_numpy())(unlabelled(query))
    found = pd.DataFrame({"confidence": sure, "novelty": novelty}).groupby(query.obs["label"].to_numpy()).median()
    print("pbmc3k on pbmc_cite, which has no DC or platelets: medians", found.round(2).to_string(), sep="\n")


def proteins() -> None:
    """Half of the cells are the reference, and the others give their RNA. Proteins are compared as centred logs."""

    def centred(counts: np.ndarray) -> np.ndarray:
        values = np.log1p(np.asarray(counts, float))
        return values - values.mean(axis=1, keepdims=True)

    for name in ("pbmc_cite", "cite_pbmc10k"):
        adata = load(f"labelled/{name}")
        counts, is_known = np.float32(adata.obsm["protein"]), np.random.default_rng(0).random(adata.n_obs) < 0.5
        known, query = unlabelled(adata[is_known]), unlabelled(adata[~is_known])
        reference = md.MuData({"rna": known.copy(), "protein": ad.AnnData(counts[is_known], obs=known.obs)})
        sf.tl.gmf(reference, 30, progress=False)
        sf.tl.project(query, reference, progress=False)
        model = PCA(30, random_state=0)
        peer = KNeighborsRegressor(15).fit(model.fit_transform(logs(known)), centred(counts[is_known]))
        predictions = {
            "get.fitted": centred(sf.get.fitted(query, modality="protein", reference=reference)),
            "15 neighbours in PCA": peer.predict(model.transform(logs(query))),
        }
        for way, values in predictions.items():
            correlations = pd.DataFrame(values).corrwith(pd.DataFrame(centred(counts[~is_known])))
            report(f"{name}, mean correlation: {way}", correlations.mean())


def cost() -> None:
    reference = enlarged(100_000)
    fit = seconds(partial(sf.tl.gmf, reference, 30, batch_key="batch", progress=False))
    query = ad.AnnData(reference.X, obs=reference.obs[["batch"]])
    project = seconds(partial(sf.tl.project, query, reference, progress=False))
    report("100,000 cells on as many: project, over the fit", project / fit, at_most=0.5)
    # With a keyword of the projection, the query is projected anew.
    label = partial(sf.tl.transfer_labels, reference=reference, labels="label", batch_key="batch", progress=False)
    report("  transfer_labels, over PCA", seconds(partial(label, query)) / pca_seconds(reference, 30), at_most=1)
    with tempfile.TemporaryDirectory() as folder:
        ad.concat([query] * 10, index_unique="-").write_h5ad(path := Path(folder) / "query.h5ad")
        backed = ad.read_h5ad(path, backed="r")
        report("A million backed cells: peak MB", peak_megabytes(partial(label, backed)), at_most=1500)


if __name__ == "__main__":
    run_parts(accuracy, held_out, offsets, confidence, proteins, cost)
