"""The limits of the machine, and the cache of compiled kernels."""

import importlib.util
import sys
from pathlib import Path

import numpy as np
import psutil
import pytest
from inputs.calls import data_for, fit
from numba.core.caching import IndexDataCacheFile

from scfactor._engine import jit, resources
from scfactor._models.spca import moments

GROUPS = {
    "nested v2": (
        "0::/slurm/job/step",
        {"slurm/job/memory.max": "1000", "slurm/cpu.max": "300000 100000", "slurm/job/step/memory.max": "max"},
    ),
    "v1": (
        "4:cpu,cpuacct:/job\n3:memory:/job",
        {
            "memory/job/memory.limit_in_bytes": "1000",
            "cpu,cpuacct/job/cpu.cfs_quota_us": "250000",
            "cpu,cpuacct/job/cpu.cfs_period_us": "100000",
            "cpu,cpuacct/cpu.cfs_quota_us": "-1",
            "cpu,cpuacct/cpu.cfs_period_us": "100000",
        },
    ),
}


@pytest.fixture
def large_machine(tmp_path, monkeypatch):
    monkeypatch.setattr(resources.joblib, "cpu_count", lambda: 64)
    monkeypatch.setattr(resources, "_CGROUPS", tmp_path)
    monkeypatch.setattr(resources, "_MEMBERSHIP", tmp_path / "membership")
    for name in ("CPUS_PER_TASK", "CPUS_ON_NODE", "MEM_PER_NODE", "MEM_PER_CPU"):
        monkeypatch.delenv(f"SLURM_{name}", raising=False)
    return tmp_path


@pytest.mark.parametrize("kind", GROUPS)
def test_limits_of_cgroups(kind, large_machine):
    membership, files = GROUPS[kind]
    for name, text in (files | {"membership": membership}).items():
        (large_machine / name).parent.mkdir(parents=True, exist_ok=True)
        (large_machine / name).write_text(text)
    assert (resources.usable_cores(), resources.usable_memory()) == (3, 1000)


def test_limits_of_slurm(large_machine, monkeypatch):
    assert (resources.usable_cores(), resources.usable_memory() > 2**28) == (64, True)
    for name, value in {"CPUS_PER_TASK": "2", "CPUS_ON_NODE": "4", "MEM_PER_CPU": "10", "MEM_PER_NODE": "0"}.items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    assert (resources.usable_cores(), resources.usable_memory()) == (2, 40 * 2**20)


@pytest.mark.skipif(not hasattr(psutil, "RLIMIT_AS"), reason="this system has no such limit")
def test_the_limit_of_the_address_space(large_machine, monkeypatch):
    monkeypatch.setattr(psutil.Process, "rlimit", lambda own, _: (own.memory_info().vms + 10**8, -1))
    assert resources.usable_memory() == pytest.approx(1e8, rel=0.2)


def test_little_memory_changes_no_bit_of_sparse_components(monkeypatch):
    expected = fit("ebcd", data_for("ebcd"), n_jobs=1)
    monkeypatch.setattr(moments, "usable_memory", lambda: 50 * 24**2)
    np.testing.assert_array_equal(fit("ebcd", data_for("ebcd"), n_jobs=16).varm["ebcd"], expected.varm["ebcd"])
    monkeypatch.setattr(moments, "usable_memory", lambda: 24**2)
    with pytest.warns(UserWarning, match="does not fit in memory"):
        assert fit("ebcd", data_for("ebcd")).uns["ebcd"]["operator"] == "products"


@pytest.fixture
def run_kernel(tmp_path, monkeypatch):
    """Load and call a kernel whose file stays the same while a constant from elsewhere changes."""
    path = tmp_path / "adding.py"
    path.write_text("from scfactor._engine.jit import kernel\n@kernel\ndef add(x):\n    return x + CONSTANT\n")

    def run(constant, digest):
        monkeypatch.setattr(jit, "_sources_digest", lambda path: digest)
        specification = importlib.util.spec_from_file_location("adding", path)
        module = importlib.util.module_from_spec(specification)
        monkeypatch.setitem(sys.modules, "adding", module)
        specification.loader.exec_module(module)
        module.CONSTANT = constant
        return module.add(0), Path(module.add.stats.cache_path)

    return run


def test_a_change_to_any_source_compiles_again_and_leaves_no_old_code(run_kernel):
    assert run_kernel(1, "aaaa")[0] == 1
    assert run_kernel(2, "aaaa")[0] == 1
    result, folder = run_kernel(2, "bbbb")
    assert result == 2
    assert not list(folder.glob("*aaaa*"))


def test_the_key_of_a_kernel_follows_the_files_that_it_imports_at_any_remove(tmp_path, monkeypatch):
    (package := tmp_path / "scfactor").mkdir()
    sources = {"a": "from scfactor.b import f", "b": "from scfactor import (\n    c,\n)", "c": "X = 1", "d": "X = 1"}
    monkeypatch.setattr(jit, "_ROOT", tmp_path)

    def key(**changes):
        for name, text in (sources | changes).items():
            (package / f"{name}.py").write_text(text)
        return jit._sources_digest.__wrapped__(package / "a.py")

    assert key() == key(d="X = 2") != key(c="X = 2")


def test_a_full_disk_or_a_damaged_cache_costs_only_time(run_kernel, monkeypatch):
    for file in run_kernel(1, "aaaa")[1].glob("*.nbc"):
        file.write_bytes(b"damaged")

    def full(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(IndexDataCacheFile, "save", full)
    assert run_kernel(2, "aaaa")[0] == 2
