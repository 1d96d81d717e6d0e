"""Helpers that several test files share."""

import warnings
from contextlib import contextmanager
from pathlib import Path

import anndata as ad
import numpy as np
import pytest
from scipy import sparse

ROOT = Path(__file__).parents[1]
SHARED = ROOT.parent / "shared"
CHILD_SECONDS = 400
"""How long to wait for another process, which may have to compile. It is below the limit of a whole test."""


def shared_data(name):
    """A real data set kept beside the checkout; the test skips without it."""
    path = SHARED / "data" / f"{name}.h5ad"
    if not path.exists():
        pytest.skip(f"{name} is not available")
    return ad.read_h5ad(path)


def dense(matrix):
    return matrix.toarray() if sparse.issparse(matrix) else np.asarray(matrix)


@contextmanager
def quiet(*patterns):
    """Ignore the warnings whose message contains one of the patterns."""
    with warnings.catch_warnings():
        for pattern in patterns:
            warnings.filterwarnings("ignore", f".*{pattern}")
        yield


def write(adata, path, **options):
    """Write h5ad or zarr, by the suffix, without anndata's notices about its future defaults."""
    with (
        quiet("zarr", "Zarr", "Consolidated metadata"),
        ad.settings.override(allow_write_nullable_strings=True),
    ):
        (adata.write_zarr if path.suffix == ".zarr" else adata.write_h5ad)(path, **options)
    return path


def round_trip(adata, path):
    if path.suffix == ".h5mu":
        with quiet(""), ad.settings.override(allow_write_nullable_strings=True):
            import mudata

            adata.write_h5mu(path)
            return mudata.read_h5mu(path)
    write(adata, path)
    return ad.read_zarr(path) if path.suffix == ".zarr" else ad.read_h5ad(path)


def as_mudata(**modalities):
    """Without mudata's notices about its future defaults."""
    with quiet(""):
        import mudata

        return mudata.MuData({name: adata.copy() for name, adata in modalities.items()})
