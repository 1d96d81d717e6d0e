"""Threads, forks, Ctrl-C, a read-only installation, and another library's thread pools."""

import os
import shutil
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from importlib.util import find_spec
from pathlib import Path
from threading import Timer

import numpy as np
import pytest
from inputs.calls import CALLS, FITS, counts
from inputs.children import checksums
from support import CHILD_SECONDS, ROOT
from threadpoolctl import threadpool_info

import scfactor as sf

PACKAGE = Path(sf.__file__).parent
posix = pytest.mark.skipif(os.name != "posix", reason="it needs fork and signals")


@contextmanager
def child(name, source=PACKAGE.parent, **environment):
    """A function of children.py, in a process that is ended if it hangs."""
    inherited = {key: value for key, value in os.environ.items() if key not in environment}
    given = {key: str(value) for key, value in environment.items() if value is not None}
    env = inherited | given | {"PYTHONPATH": os.pathsep.join(map(str, [source, ROOT / "tests"]))}
    command = [sys.executable, "-m", "inputs.children", name]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, env=env, start_new_session=True) as process:

        def end():
            """With its forks, which would keep the pipe open."""
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL) if os.name == "posix" else process.kill()

        watchdog = Timer(CHILD_SECONDS, end)
        watchdog.start()
        try:
            yield process
            assert process.wait(CHILD_SECONDS) == 0
        finally:
            watchdog.cancel()
            if process.poll() is None:
                end()


def output_of(name, **keywords):
    with child(name, **keywords) as process:
        return process.stdout.read().splitlines()


def test_calls_from_several_threads_give_the_same_bits_and_restore_blas():
    def run(call):
        return call(call.data())

    def blas_threads():
        return [pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"]

    expected, before = list(map(run, CALLS)), blas_threads()
    with ThreadPoolExecutor(4) as threads:
        for found, alone in zip(threads.map(run, CALLS * 2), expected * 2, strict=True):
            np.testing.assert_array_equal(found, alone)
    assert blas_threads() == before


def test_threads_that_store_into_one_object_lose_nothing():
    adata, keys = counts(), [f"k{index}" for index in range(8)]
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    try:
        with ThreadPoolExecutor(8) as threads:
            list(threads.map(lambda key: sf.tl.gmf(adata, 2, key_added=key), keys))
    finally:
        sys.setswitchinterval(interval)
    expected = sf.get.fitted(sf.tl.gmf(counts(), 2, copy=True))
    assert all(sf.get.fitted(adata, key).equals(expected) for key in keys)


@posix
def test_forked_processes_fit_whatever_the_parent_was_doing():
    expected = [str(checksums())]
    assert output_of("forks") == expected


@pytest.mark.skipif(not find_spec("torch"), reason="torch is not installed")
def test_with_torch_imported_first():
    assert output_of("torch_first") == [str(checksums())]


@posix
def test_ctrl_c_stops_every_fit_and_its_threads_and_keeps_the_object():
    with child("endless_fits") as process:
        for _ in FITS:
            assert process.stdout.readline() == "fitting\n"
            process.send_signal(signal.SIGINT)
            assert process.stdout.readline() == "intact 1\n"


def test_with_nowhere_to_keep_compiled_code(tmp_path):
    # Files stand where folders would be made, which stops root too.
    package = shutil.copytree(PACKAGE, tmp_path / "scfactor", ignore=shutil.ignore_patterns("__pycache__"))
    for path in (tmp_path / "home", *(init.with_name("__pycache__") for init in package.rglob("__init__.py"))):
        path.touch()
    found = output_of(
        "without_a_cache", source=tmp_path, HOME=tmp_path / "home", XDG_CACHE_HOME=None, NUMBA_CACHE_DIR=None
    )
    expected = sf.pp.deviant_genes(counts(), copy=True).var["deviance"].idxmax()
    assert found == [str(package / "__init__.py"), expected, "8.0"]
    assert not list(tmp_path.rglob("*.nbi"))
