"""Rows read from every layout of a file equal those that NumPy and SciPy give."""

import itertools

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from scfactor._engine import Partial, Runtime, open_source
from scfactor._engine.readers import make_reader
from scfactor._engine.summary import summarize

LAYOUTS = [{}, {"chunks": 1}, {"chunks": 7}, {"chunks": 7, "compression": "gzip"}, {"chunks": 5, "compression": "lzf"}]
LAYOUTS += [{"chunks": 7, "compression": "gzip", "shuffle": True}]
NUMBERS = itertools.count()


def create(group, name, values, layout, width=None):
    if "chunks" in layout:
        chunks = (layout["chunks"], width)[: values.ndim]
        layout = layout | {"chunks": chunks, "maxshape": (None,) * values.ndim}
    group.create_dataset(name, data=values, **layout)


def csr_group(file, shape):
    group = file.create_group("X")
    group.attrs.update({"encoding-type": "csr_matrix", "encoding-version": "0.1.0", "shape": shape})
    return group


@pytest.mark.parametrize("layout", LAYOUTS, ids=str)
@given(
    seed=st.integers(0, 2**31),
    form=st.sampled_from(["csr", "rows", "tiles"]),
    dtype=st.sampled_from(["<f4", ">f8", "u1", "<i8", "?"]),
    mode=st.sampled_from(["r", "r", "r+"]),
    user_block=st.sampled_from([0, 0, 512]),
)
def test_any_rows_of_any_layout(layout, seed, form, dtype, mode, user_block, tmp_path):
    rng, path = np.random.default_rng(seed), tmp_path / f"{next(NUMBERS)}.h5"
    values = rng.poisson(rng.choice([0, 0.1, 2]), (rng.integers(1, 40), 9)).astype(dtype)
    with h5py.File(path, "w", userblock_size=user_block) as file:
        if form == "csr":
            matrix, group = sparse.csr_array(values.astype(float)), csr_group(file, values.shape)
            for name, part in {"indptr": matrix.indptr, "indices": matrix.indices}.items():
                create(group, name, part, layout)
            create(group, "data", matrix.data.astype(dtype), layout)
        else:
            create(file, "X", values, layout, 9 if form == "rows" else 2)
    rows, columns = (np.unique(rng.integers(0, size, rng.integers(1, 60))) for size in values.shape)
    with h5py.File(path, mode) as file, pytest.MonkeyPatch.context() as patch:
        patch.setattr("scfactor._engine.readers._ENTRIES_PER_READ", rng.choice([1, 20, 2**22]))
        read = make_reader(file["X"], columns)
        np.testing.assert_array_equal(read.take(rows).to_matrix().toarray(), values[np.ix_(rows, columns)])
        np.testing.assert_array_equal(read(0, len(values)).to_matrix().toarray(), values[:, columns])


def test_chunks_that_were_never_written_hold_the_fill_value(tmp_path):
    with h5py.File(tmp_path / "x.h5", "w") as file:
        file.create_dataset("X", (20, 3), "f4", chunks=(4, 3), fillvalue=2)[8:12] = 5
    with h5py.File(tmp_path / "x.h5") as file:
        np.testing.assert_array_equal(make_reader(file["X"], None)(0, 20).to_matrix().toarray(), file["X"][:])


@pytest.mark.parametrize("chunks", [None, (2**16,)])
def test_values_beyond_two_to_the_31(chunks, tmp_path):
    """The first cell has over 2³¹ stored values, which are never written, and the others follow them."""
    matrix, skipped = sparse.random_array((300, 20), density=0.3, format="csr", dtype="f4", rng=0), 2**31 - 100
    with h5py.File(tmp_path / "x.h5", "w") as file:
        group = csr_group(file, (301, 20))
        group["indptr"] = np.append(0, matrix.indptr.astype(np.int64) + skipped)
        for name, part in {"indices": matrix.indices, "data": matrix.data}.items():
            group.create_dataset(name, (skipped + matrix.nnz,), part.dtype, chunks=chunks)[skipped:] = part
    with h5py.File(tmp_path / "x.h5") as file:
        read = make_reader(file["X"], None)
        np.testing.assert_array_equal(read(1, 301).to_matrix().toarray(), matrix.toarray())
        np.testing.assert_array_equal(read.take(np.array([2, 300])).to_matrix().toarray(), matrix.toarray()[[1, 299]])


def test_row_pointers_that_overflowed_are_an_error(tmp_path):
    with h5py.File(tmp_path / "x.h5", "w") as file:
        group = csr_group(file, (2, 3))
        group["indptr"], group["indices"], group["data"] = np.array([0, 2, -(2**31)], np.int32), [0, 1], [1.0, 1.0]
        with pytest.raises(ValueError, match="row pointers"):
            make_reader(group, None)(0, 2)


def test_the_bar_shows_the_time_left_and_goes_on_beyond_its_plan(capsys):
    with Runtime("fit", progress=True) as runtime:
        source = open_source(np.ones((2000, 3)), runtime)
        summarize(source)
        source.map_reduce(lambda *_: Partial())
    shown = capsys.readouterr().err
    assert "fit, reading:" in shown
    assert "fit, reading (continued):" in shown
    assert "left" in shown
