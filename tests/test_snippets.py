"""The quickstart, and the Python snippets of the README and the manual, run as they are written.

The snippets of a page share one namespace. It starts with the usual imports and with those of the objects and files
below that the page takes for granted.
"""

import importlib
import re
import runpy
from contextlib import ExitStack
from functools import cache

import anndata as ad
import h5py
import numpy as np
import pandas as pd
import pytest
import scanpy as sc
from conditions_support import study
from scipy import sparse
from spatial_support import tissue
from support import ROOT, as_mudata, quiet, write

import scfactor as sf

SNIPPET = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)
TEXTS = {path: path.read_text("utf-8") for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}
PAGES = [path for path, text in TEXTS.items() if SNIPPET.search(text)]


@cache
def blood():
    """A part of the example data, in two samples."""
    adata = sf.datasets.pbmc68k()[::2]
    adata = adata[:, np.argsort(-np.asarray((adata.X > 0).sum(axis=0)).ravel(), kind="stable")[:120]].copy()
    adata.obs["sample"] = pd.Categorical.from_codes(np.arange(adata.n_obs) % 2, ["first", "second"])
    adata.obs["cell_type"] = adata.obs["leiden"] = adata.obs["bulk_labels"]
    return adata


@cache
def analysed():
    adata = blood().copy()
    sf.tl.gmf(adata, 4)
    sf.tl.nmf_regularized(adata, 4, loss="kl")
    adata.layers["logs"], adata.obsm["X_umap"] = np.log1p(adata.X), adata.obsm["X_gmf"][:, :2]
    sf.tl.ebcd(adata, 2, layer="logs")
    return adata


def modalities():
    rna, rng = blood().copy(), np.random.default_rng(0)
    rna.layers["counts"] = rna.X
    high = np.arange(6) % 3 == rna.obs["cell_type"].cat.codes.to_numpy()[:, None] % 3

    def panel(stem, values):
        var = pd.DataFrame(index=[f"{stem}_{index}" for index in range(6)])
        return ad.AnnData(values.astype(np.float32), obs=rna.obs[[]], var=var)

    methylation = panel("site", rng.binomial(20, 0.2 + 0.5 * high) / 20)
    methylation.layers["coverage"] = np.full(high.shape, 20.0)
    return {"rna": rna, "prot": panel("antibody", rng.poisson(30 + 300 * high)), "methylation": methylation}


def write_like_cell_ranger(name):
    parts = modalities()
    kinds = {"Gene Expression": parts["rna"], "Antibody Capture": parts["prot"]}
    names = [name for part in kinds.values() for name in part.var_names]
    counts = sparse.hstack([sparse.csr_matrix(part.X) for part in kinds.values()], "csr", np.int32)
    texts = {
        "barcodes": list(parts["rna"].obs_names),
        "features/id": names,
        "features/name": names,
        "features/genome": ["GRCh38"] * len(names),
        "features/feature_type": [kind for kind, part in kinds.items() for _ in part.var_names],
    }
    with h5py.File(name, "w") as file:
        for field, values in texts.items():
            file[f"matrix/{field}"] = np.array(values, "S")
        for field in ("data", "indices", "indptr"):
            file[f"matrix/{field}"] = getattr(counts, field)
        file["matrix/shape"] = counts.shape[::-1]


def treated():
    adata = study()
    adata.obs = adata.obs.rename(columns={"drug": "condition", "type": "cell_type"})
    return adata


OBJECTS = {
    "study": treated,
    "tissue": lambda: tissue(n_sections=2),
    "new_section": lambda: tissue(seed=1),
    "adata": lambda: analysed().copy(),
    "fitted": analysed,
    "reference": lambda: blood()[:250].copy(),
    "query": lambda: blood()[250:].copy(),
    "mdata": lambda: as_mudata(**modalities()),
    "frame": lambda: np.log1p(blood().to_df()),
}
FILES = {
    "atlas.h5ad": lambda path: write(blood().copy(), path),
    "atlas.zarr": lambda path: write(blood().copy(), path),
    "filtered_feature_bc_matrix.h5": write_like_cell_ranger,
}


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    """A warning does not stop a user's script, and the newest scanpy warns of the spellings that the oldest needs."""
    monkeypatch.chdir(tmp_path)
    with quiet(""):
        importlib.import_module("quick_umap")
        yield


@pytest.fixture
def small_cluster(monkeypatch):
    """Its workers are threads, which start at once."""
    from dask import distributed

    start = distributed.Client
    local = {"processes": False, "dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    with ExitStack() as clients:
        monkeypatch.setattr(distributed, "Client", lambda **own: clients.enter_context(start(**own | local)))
        yield


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.name)
def test_the_snippets_of_a_page(page, tmp_path, monkeypatch, request):
    text, names = TEXTS[page], {}
    code = "".join(SNIPPET.findall(text))
    if page.name != "README.md":  # which must run with nothing before it
        names = {"ad": ad, "np": np, "pd": pd, "sc": sc, "sf": sf}
        names |= {name: make() for name, make in OBJECTS.items() if re.search(rf"(?<![.\w]){name}\b", code)}
        monkeypatch.setattr(sf.datasets, "pbmc68k", blood().copy)
    for name, make in FILES.items():
        if name in code:
            make(tmp_path / name)
    if "Client(" in code:
        request.getfixturevalue("small_cluster")
    for snippet in SNIPPET.finditer(text):
        exec(compile("\n" * text.count("\n", 0, snippet.start(1)) + snippet[1], page, "exec"), names)


def test_the_quickstart_draws_its_clusters(tmp_path):
    adata = runpy.run_path(str(ROOT / "examples" / "quickstart.py"))["adata"]
    assert 4 <= adata.obs["leiden"].nunique() <= 15
    assert (tmp_path / "umap.png").stat().st_size > 10_000
