"""Print the versions of Python and of the libraries that matter most."""

import platform
from importlib.metadata import version

LIBRARIES = ["scanpy", "anndata", "mudata", "numpy", "scipy", "pandas", "numba", "scikit-learn", "dask", "zarr"]
print(f"Python {platform.python_version()}:", ", ".join(f"{name} {version(name)}" for name in LIBRARIES))
