"""Fits that a release stored give today what they gave then, and new fits write all that it wrote."""

import runpy
import shutil
from collections.abc import Mapping
from types import SimpleNamespace

import numpy as np
import pytest
from support import ROOT, quiet

script = SimpleNamespace(**runpy.run_path(str(ROOT / "data" / "freeze_results.py")))
FITS = script.FITS | script.JOINT_FITS
# As shares of the largest value. A projection iterates in float32, so other processors may stop a step apart.
FORMULA_TOLERANCE, PROJECTION_TOLERANCE = 1e-4, 3e-3


@pytest.fixture(autouse=True)
def small_data_may_warn():
    with quiet(""):
        yield


@pytest.fixture(scope="module")
def frozen(tmp_path_factory):
    shutil.unpack_archive(ROOT / "data" / "results_v2.zip", folder := tmp_path_factory.mktemp("frozen"))
    with quiet(""), np.load(folder / "expected.npz") as expected:
        single, joint, query = (script.read(folder, name) for name in ("fits.h5ad", "fits.h5mu", "query.h5ad"))
        fits = {key: joint if key in script.JOINT_FITS else single for key in FITS}
        return SimpleNamespace(folder=folder, fits=fits, single=single, query=query, expected=dict(expected))


def difference(name, found, expected):
    """What is wrong, if anything. Labels and novelty come from models that may improve, and need only agree."""
    if found.shape != expected.shape:
        return f"shape {found.shape}, not {expected.shape}"
    if name.endswith(".names"):
        return None if (found == expected).all() else "other names"
    if name.endswith(".labels"):
        agreement = np.mean(found == expected)
        return None if agreement >= 0.9 else f"only {agreement:.0%} agree"
    if name.endswith(".novelty"):
        gap = np.abs(found - expected).mean()
        return None if gap < 0.2 else f"off by {gap:.2f} on average"
    if (np.isnan(found) != np.isnan(expected)).any():
        return "other entries are missing"
    gap, size = (np.nan_to_num(np.abs(values)).max(initial=0) for values in (found - expected, expected))
    tolerance = PROJECTION_TOLERANCE if name.count(".") > 1 else FORMULA_TOLERANCE
    return None if gap <= tolerance * size else f"off by {gap:.2g} of {size:.2g}"


def assert_as_frozen(readings, stem, frozen):
    found = script.as_arrays(readings, stem)
    names = [name for name in frozen.expected if name.startswith(f"{stem}.")]
    assert names
    faults = {name: difference(name, found[name], frozen.expected[name]) for name in names}
    assert not {name: fault for name, fault in faults.items() if fault}


@pytest.mark.parametrize("key", FITS)
def test_a_stored_fit_gives_what_it_gave(frozen, key):
    small = script.read(frozen.folder, f"reference_{key}.h5ad") if key in script.SMALL_REFERENCES else None
    assert_as_frozen(script.readings(frozen.fits[key], frozen.query, key, small), key, frozen)


@pytest.mark.parametrize(
    ("version", "key"), [(name, key) for name, keys in script.EARLIER_FITS.items() for key in keys]
)
def test_the_fits_of_each_format_project_as_they_did(frozen, version, key):
    fitted = script.read(ROOT / "data", f"fits_{version}.h5ad")
    assert_as_frozen(script.earlier_readings(fitted, key), f"{version}.{key}", frozen)


def paths(value, path=()):
    """Of all nested keys, except the inner state of a projection, which is no part of the interface."""
    if not isinstance(value, Mapping) or path == ("projection",):
        return {path}
    return {path}.union(*(paths(inner, (*path, name)) for name, inner in value.items()))


@pytest.mark.parametrize("key", FITS)
def test_a_new_fit_writes_every_key_that_the_release_wrote(frozen, key):
    fresh, stored = script.without_results(frozen.single), frozen.fits[key].uns[key]
    fresh = script.as_modalities(fresh) if key in script.JOINT_FITS else fresh
    FITS[key](fresh, 3, key_added=key)
    assert not paths(stored) - paths(fresh.uns[key])
    for slot, names in stored["written"].items():
        assert not set(names) - set(getattr(fresh, slot).keys())
        assert not set(names) - set(fresh.uns[key]["written"][slot])
