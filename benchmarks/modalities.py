"""Joint fits of several modalities, beside separate fits and MOFA+, and the zero-inflated family on plates.

Usage: modalities.py [cite] [joined] [multiome] [mofa] [zinb]   (default: all; `mofa` needs `mofapy2`)
"""

import contextlib
import io
import time

import anndata as ad
import numpy as np
import pandas as pd
import scanpy as sc
from common import cite_seq, load, report, run_parts, seconds
from mudata import MuData
from scipy import sparse, special
from scoring import N_COMPS, neighbours, pca_recipes, purity_by_label
from sklearn.decomposition import PCA
from sklearn.neighbors import NearestNeighbors

import scfactor as sf


def fitted(data, **keywords):
    sf.tl.gmf(data, progress=False, **keywords)
    return data


def purity(points: np.ndarray, obs: pd.DataFrame) -> float:
    return purity_by_label(obs, neighbours(points)).mean()


def report_time(what: str, parts: dict[str, ad.AnnData]) -> None:
    mdata = MuData(parts)
    joint, apart = seconds(lambda: fitted(mdata)), seconds(lambda: [fitted(part) for part in parts.values()])
    report(f"{what}: time over the separate fits", joint / apart, at_most=1.3, note=f"{joint:.2f} s, {apart:.2f} s")
    print("    weights", mdata.uns["gmf"]["modalities"]["weights"].round(2))


def explained_by_neighbours(counts: np.ndarray, totals: np.ndarray, points: np.ndarray) -> float:
    """The share of the Poisson deviance of `counts` that a cell's neighbours, and 3 average cells, predict."""
    near = neighbours(points)
    rates = (counts[near].sum(axis=1) + 3 * counts.mean(axis=0)) / (totals[near].sum(axis=1) + 3 * totals.mean())
    left, whole = (special.kl_div(counts, own * totals + 1e-9).sum() for own in (rates, counts.sum(0) / totals.sum()))
    return 1 - left / whole


def cite() -> None:
    (rna, proteins), rng = cite_seq(), np.random.default_rng(0)
    report_time("pbmc_cite", {"rna": rna, "prot": proteins})
    joint, alone = fitted(MuData({"rna": rna, "prot": proteins})).obsm["X_gmf"], rna.obsm["X_gmf"]
    note = f"RNA {purity(alone, rna.obs):.3f}, proteins {purity(proteins.obsm['X_gmf'], rna.obs):.3f}"
    report("  purity", purity(joint, rna.obs), at_least=0.87, note=note)

    fewer, held_out = rna.copy(), np.flatnonzero(rna.var["highly_variable"])[::5]
    fewer.var.loc[fewer.var_names[held_out], "highly_variable"] = False
    found = [
        explained_by_neighbours(rna.X[:, held_out].toarray(), np.asarray(rna.X.sum(axis=1)), fitted(data).obsm["X_gmf"])
        for data in (MuData({"rna": fewer, "prot": proteins}), fewer, proteins)
    ]
    report("  held-out genes explained by neighbours", found[0], note=f"RNA {found[1]:.3f}, proteins {found[2]:.3f}")

    hidden = rng.random(rna.n_obs) < 0.5
    half = fitted(MuData({"rna": rna, "prot": proteins[~hidden].copy()}))
    near = NearestNeighbors(n_neighbors=15).fit(alone[~hidden]).kneighbors(alone[hidden], return_distance=False)
    imputed = sf.get.fitted(half, modality="prot", cells=hidden).to_numpy()
    for name, scale in (("counts", np.asarray), ("logs", np.log1p)):
        guesses, truth = (scale(imputed), scale(proteins.X)[~hidden][near].mean(axis=1)), scale(proteins.X[hidden])
        own, peer = (np.corrcoef(guess.T, truth.T).diagonal(proteins.n_vars).mean() for guess in guesses)
        report(f"  half hidden: correlation of imputed {name}", own, at_least=round(peer, 3), note="target: neighbours")
    report("  half hidden: mixing", 2 * np.mean(hidden[neighbours(half.obsm["X_gmf"])] != hidden[:, None]))

    shuffled = {"antibodies": proteins.X, "genes": rna.X[:, :5000].toarray()}
    for name, values in shuffled.items():
        noise = ad.AnnData(sparse.csr_matrix(rng.permuted(values, axis=0)), obs=rna.obs[[]])
        cost = purity(alone, rna.obs) - purity(fitted(MuData({"rna": rna, "noise": noise})).obsm["X_gmf"], rna.obs)
        report(f"  purity lost to a modality of shuffled {name}", cost, at_most=0.01)


def joined() -> None:
    """The peer is log-PCA of the RNA beside the PCA of centred log-ratios of the proteins, each of total variance 1."""
    for name in ("pbmc_cite", "cite_pbmc10k"):
        rna = load(f"labelled/{name}")
        proteins = ad.AnnData(np.asarray(rna.obsm.pop("protein"), np.float32), obs=rna.obs[[]])
        logs = np.log1p(proteins.X)
        ratios = PCA(min(N_COMPS, proteins.n_vars - 1)).fit_transform(logs - logs.mean(axis=1, keepdims=True))
        both = np.hstack([part / np.sqrt(part.var(axis=0).sum()) for part in (pca_recipes(rna)["log"], ratios)])
        own, peer = purity(fitted(MuData({"rna": rna, "prot": proteins})).obsm["X_gmf"], rna.obs), purity(both, rna.obs)
        report(f"{name}: purity", own, at_least=round(peer - 0.005, 4), note=f"joined PCs {peer:.3f}")


def multiome() -> None:
    rna, atac = load("labelled/cortex_snare"), load("cortex_atac")
    atac.obs = rna.obs.copy()
    report_time("cortex", {"rna": rna, "atac": atac})
    joint = fitted(MuData({"rna": rna, "atac": atac})).obsm["X_gmf"]
    alone = purity(rna.obsm["X_gmf"], rna.obs)
    report("  purity", purity(joint, rna.obs), at_least=round(alone - 0.01, 3), note=f"RNA {alone:.3f}")
    new, shares = np.random.default_rng(0).random(rna.n_obs) < 0.25, []
    for reference in (MuData({"rna": rna[~new].copy(), "atac": atac[~new].copy()}), atac[~new].copy()):
        query = ad.AnnData(atac.X[new], var=atac.var[[]])
        sf.tl.transfer_labels(query, fitted(reference), "label", progress=False)
        right = query.obs["label_predicted"].to_numpy() == rna.obs["label"].to_numpy()[new]
        shares.append((right.mean(), query.obs["label_confidence"].mean()))
    note = f"mean confidence {shares[0][1]:.2f}; target: a reference of ATAC alone"
    report("  right labels for a query of ATAC alone", shares[0][0], at_least=round(shares[1][0], 3), note=note)


def mofa() -> None:
    """As muon's tutorial runs it: Gaussian views of logged variable genes and CLR proteins, here at rank 30."""
    from mofapy2.run.entry_point import entry_point

    rna, proteins = cite_seq()
    mdata = MuData({"rna": rna.copy(), "prot": proteins})
    own = seconds(lambda: fitted(mdata))
    sc.pp.normalize_total(rna)
    logs = np.log1p(proteins.X)
    views = [np.log1p(rna[:, rna.var["highly_variable"]].X.toarray()), logs - logs.mean(axis=1, keepdims=True)]
    report("pbmc_cite: purity of gmf", purity(mdata.obsm["X_gmf"], rna.obs), note=f"{own:.1f} s")
    for scale_views in (False, True):
        with contextlib.redirect_stdout(io.StringIO()):
            began, model = time.perf_counter(), entry_point()
            model.set_data_options(scale_views=scale_views, use_float32=True)
            model.set_data_matrix([[view.astype(float)] for view in views], likelihoods=["gaussian"] * 2)
            model.set_model_options(factors=30)
            model.set_train_options(convergence_mode="fast", seed=1)
            model.build()
            model.run()
        scores, taken = model.model.nodes["Z"].getExpectation(), time.perf_counter() - began
        report(f"  of MOFA+, scale_views={scale_views}", purity(scores, rna.obs), note=f"{taken:.1f} s")


def zinb() -> None:
    for name in ("buettner", "ipsc_cardio", "pbmc3k"):
        adata = load(f"labelled/{name}")
        for family in ("nb", "zinb"):
            taken = seconds(lambda family=family, adata=adata: fitted(adata, family=family), repeats=1)
            inflation = adata.var["gmf_zero_inflation"][adata.var["gmf_mask"]].mean() if family == "zinb" else 0
            note = f"{taken:.1f} s, mean π {inflation:.2f}"
            report(f"{name}, {family}: purity", purity(adata.obsm["X_gmf"], adata.obs), note=note)


if __name__ == "__main__":
    run_parts(cite, joined, multiome, mofa, zinb)
