"""Run this before umap-learn is imported, to spare a minute of compiling in a fresh environment.

umap-learn imports pynndescent, which compiles its searches at once. Scanpy uses them only for thousands of cells, so
for the examples they can stay plain Python.
"""

import importlib

import numba

was_disabled, numba.config.DISABLE_JIT = numba.config.DISABLE_JIT, True
try:
    importlib.import_module("pynndescent")
finally:
    numba.config.DISABLE_JIT = was_disabled
