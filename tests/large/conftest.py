import dask
import numpy as np
import pytest
from distributed import Client, LocalCluster
from large_support import FITS, annotated, fitted
from support import write

import scfactor as sf


@pytest.fixture(scope="session")
def counts():
    """Too many cells for any fit to take them all as its sample."""
    adata = sf.datasets.simulate(34_000, 60, library_size=150, n_gradients=2)
    adata.var["highly_variable"] = (np.arange(60) % 5 > 0) & (adata.X.getnnz(axis=0) > 500)
    return annotated(adata, adata.X)


@pytest.fixture(scope="session")
def logs(counts):
    return annotated(counts, counts.X.log1p())


@pytest.fixture(scope="session")
def inputs(counts, logs):
    return {name: counts if name == "gmf" else logs for name in FITS}


@pytest.fixture(scope="session")
def expected(inputs):
    """Every fit, made in memory."""
    return {name: fitted(name, adata.copy()) for name, adata in inputs.items()}


@pytest.fixture(scope="session")
def files(counts, logs, tmp_path_factory):
    """The path of a fit's input in some form, written when first asked for."""
    folder = tmp_path_factory.mktemp("large")

    def path_of(name, form="plain"):
        adata, stem = (counts, "counts") if name == "gmf" else (logs, "logs")
        path = folder / f"{stem}_{form}.{'zarr' if 'zarr' in form else 'h5ad'}"
        if not path.exists():
            matrix = adata.X.toarray() if "dense" in form else adata.X.tocsc() if "csc" in form else adata.X
            write(annotated(adata, matrix), path, **({"compression": "gzip"} if "gzip" in form else {}))
        return path

    return path_of


@pytest.fixture(scope="package")
def client(tmp_path_factory):
    options = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": tmp_path_factory.mktemp("dask")}
    # Without a dashboard the scheduler still serves HTTP, by default on a fixed port.
    options["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, processes=True, **options) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture
def cluster(client):
    # A new worker is sent the configuration, which therefore must not hold the client itself.
    with client.as_current(), dask.config.set(scheduler="dask.distributed"):
        yield client
