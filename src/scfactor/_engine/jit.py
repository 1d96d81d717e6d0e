"""How every kernel is compiled: lazily, serial, without the GIL, and cached on disk where possible.

Numba's own cache notices a change only in a kernel's file, though the kernel holds code from many. This one is keyed
on all the sources that the file imports, at any remove. Whatever goes wrong with it costs only the time to compile.
"""

import copy
import gc
import hashlib
import os
import re
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba.core.caching import FunctionCache, IndexDataCacheFile
from numba.core.ccallback import CFunc
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.compiler_lock import global_compiler_lock
from numba.extending import register_jitable

from scfactor._engine.runtime import announce_compiling

_ROOT = Path(__file__).parents[2]
_IMPORT = re.compile(r"^ *from (scfactor[\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)

Kernel = Callable[..., Any]


class _Unfinished(JITCodeLibrary):
    """Code that only kernels call. Each optimises and translates its own copy, so doing that here would be wasted."""

    _codegen: Any

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        # Without machine code there is no place for the function's environment, which only a Python caller needs.
        self._finalized, self._codegen = True, copy.copy(self._codegen)
        self._codegen.set_env = lambda *_: None


class _Compiler(Compiler):
    def compile_extra(self, function: Kernel) -> Any:
        """Compiling makes so many objects that the collector would search the whole session again and again."""
        collects = gc.isenabled()
        gc.disable()
        try:
            return super().compile_extra(function)
        finally:
            if collects:
                gc.enable()


class _ForKernels(_Compiler):
    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.state.library = _Unfinished(self.state.targetctx.codegen(), "subroutine")


_EXACT: dict[str, Any] = {"error_model": "numpy"}
# "nnan" and "ninf" stay off: NaN marks a missing value and infinity a step out of bounds.
_FAST = _EXACT | {"fastmath": {"contract", "reassoc", "arcp", "nsz", "afn"}}
_FOR_PYTHON = {"nogil": True, "no_cfunc_wrapper": True, "pipeline_class": _Compiler}
_NO_WRAPPERS = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "pipeline_class": _ForKernels}


def fork_safe(lock: Any) -> Any:
    """Make a fork wait for `lock`: the thread that holds it would not exist in the child, to release it."""
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(before=lock.acquire, after_in_parent=lock.release, after_in_child=lock.release)
    return lock


compiler_lock = fork_safe(global_compiler_lock)
"""Numba holds it whenever it compiles, or loads from its cache."""


@cache
def _imported(path: Path) -> set[Path]:
    """The package's files that `path` imports from."""
    found = set()
    for module, names in _IMPORT.findall(path.read_text("utf-8")):
        base = _ROOT.joinpath(*module.split("."))
        found |= {base.with_suffix(".py"), *(base / f"{name}.py" for name in ["__init__", *re.findall(r"\w+", names)])}
    return {file for file in found if file.is_file()}


@cache
def _sources_digest(path: Path) -> str:
    files, added = set(), {path}
    while added:
        files |= added
        added = set().union(*map(_imported, added)) - files
    return hashlib.sha256(b"".join(file.read_bytes() for file in sorted(files))).hexdigest()[:12]


class _PackageCache(FunctionCache):
    def __init__(self, function: Kernel) -> None:
        super().__init__(function)
        # With the digest in the name, an index can never point at the code of other sources.
        self._digest = _sources_digest(Path(function.__code__.co_filename))
        name = f"{self._impl.filename_base}.{self._digest}"
        self._cache_file = IndexDataCacheFile(self.cache_path, name, self._digest)

    def load_overload(self, signature: Any, context: Any) -> Any:
        found = None
        with suppress(Exception):  # a damaged file can fail in any way
            found = super().load_overload(signature, context)
        if found is None:
            announce_compiling()
        return found

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(Exception):
            kernel, python = self._impl.filename_base.split("-")[0], self._impl.filename_base.split(".")[-1]
            for path in Path(self.cache_path).glob(f"{kernel}-*.{python}.*nb[ci]"):
                if self._digest not in path.name:
                    path.unlink(missing_ok=True)
            super().save_overload(signature, compiled)


def _cached(compiled: Any, function: Kernel) -> Any:
    """Give numba's wrapper of `function` this cache, if there is a folder for it."""
    with suppress(RuntimeError, OSError):
        compiled._cache = _PackageCache(function)
    return compiled


def plain(values: Any, dtype: type | None = None) -> np.ndarray:
    """Contiguous and writeable, since numba compiles anew for any other kind, such as one from another process."""
    if type(values) is np.ndarray and values.flags.carray and (dtype is None or values.dtype == dtype):
        return values
    with np.errstate(over="ignore"):  # too large for float32 is reported later, as infinity
        return np.require(values, dtype, ["C", "W", "A", "E"])


def plain_fields(values: tuple[Any, ...]) -> Any:
    """The same tuple, named or nested, with every array `plain`."""
    fields = [
        plain_fields(item) if isinstance(item, tuple) else plain(item) if isinstance(item, np.ndarray) else item
        for item in values
    ]
    return type(values)(*fields) if hasattr(values, "_fields") else tuple(fields)


def kernel(function: Kernel) -> Kernel:
    """Compile a loop whose sums may be reordered, which lets them vectorise."""
    return _cached(numba.njit(**_FOR_PYTHON, **_FAST)(function), function)


def loop_kernel(function: Kernel) -> Kernel:
    """A `kernel` that allocates nothing. It counts no references, and so compiles much faster."""
    return _cached(numba.njit(_nrt=False, **_FOR_PYTHON, **_FAST)(function), function)


def exact_kernel(function: Kernel) -> Kernel:
    """Compile a loop that keeps IEEE arithmetic in the order written."""
    return _cached(numba.njit(**_FOR_PYTHON, **_EXACT)(function), function)


def inline(function: Kernel) -> Kernel:
    """Compile a scalar helper that only kernels call, and that LLVM folds into their loops."""
    return numba.njit(forceinline=True, **_FAST, **_NO_WRAPPERS)(function)


def subroutine(function: Kernel) -> Kernel:
    """Compile a loop that only kernels call, which saves the time of its Python wrapper."""
    return numba.njit(**_FAST, **_NO_WRAPPERS)(function)


def row_loop(function: Kernel) -> Kernel:
    """A `subroutine` that allocates nothing, so that it need not count references to the rows it slices."""
    return numba.njit(_nrt=False, **_FAST, **_NO_WRAPPERS)(function)


def formula(function: Kernel) -> Kernel:
    """Like `inline`, but it stays a plain function, so that a closure over it can be cached."""
    return register_jitable(forceinline=True, **_FAST)(function)


def callback(function: Kernel, signature: Any) -> Any:
    """Compile now, as a C function: a kernel that calls it by `.address` need not be compiled again."""
    compiled = _cached(CFunc(function, (signature.args, signature.return_type), {}, dict(_FAST)), function)
    compiled.compile()
    return compiled
