import gc
import os
import sys
import zlib
from collections import Counter

import matplotlib
import pytest
from hypothesis import HealthCheck, settings

matplotlib.use("agg")
# Workers and child processes inherit these. Threads that spin while idle would take the other worker's core.
os.environ.setdefault("OMP_WAIT_POLICY", "PASSIVE")
os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "4")
gc.set_threshold(50_000)  # the collector otherwise walks numba's and pandas' many objects again and again
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=25,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")


@pytest.hookimpl(tryfirst=True)
def pytest_configure(config):
    """Under `-n`, a file stays with one worker, which then builds its shared fits once."""
    if getattr(config.option, "dist", "no") == "load":
        config.option.dist, config.option.loadscopereorder = "loadfile", False


def pytest_addoption(parser):
    parser.addoption("--half", type=int, choices=[0, 1], help="Run only this half of the tests.")


# The mathematics of a method stays in one half, which alone compiles all its kernels.
HALF_OF_FOLDER = {"gmf": 0, "spca": 1, "nmf": 1}
IN_BOTH_HALVES = {"test_snippets.py", "test_docstrings.py"}


def in_half(items, half):
    seen = Counter()
    for item in items:
        seen[test := item.nodeid.partition("[")[0]] += 1
        # By place, since names can differ between Pythons, and hashed, so that no parameter always falls to one half.
        own = HALF_OF_FOLDER.get(item.path.parent.name, zlib.crc32(f"{test}{seen[test]}".encode()) >> 7 & 1)
        if own == half or item.path.name in IN_BOTH_HALVES:
            yield item


def pytest_collection_modifyitems(config, items):
    """While one worker compiles the kernels of gmf, the other compiles the rest, and the slowest files come early."""
    if config.option.half is not None:
        items[:] = in_half(items, config.option.half)
    first = ["test_skipped_zeros.py", "spca", "nmf", "test_engine.py", "gmf", "large", "test_processes.py"]
    items.sort(key=lambda item: next((at for at, name in enumerate(first) if name in item.path.parts[-2:]), len(first)))
