"""How every kernel is compiled: lazily, serial, without the GIL, and cached on disk where possible."""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numba.core.ccallback import CFunc
from numba.core.compiler_lock import global_compiler_lock
from numba.extending import register_jitable

from scfactor._engine.forking import fork_safe
from scfactor._engine.kernel_cache import cached

compiler_lock = fork_safe(global_compiler_lock)
"""Numba holds it whenever it compiles, or loads from its cache."""

# "nnan" and "ninf" stay off: NaN marks a missing value and infinity a step out of bounds.
_FAST_MATH = {"contract", "reassoc", "arcp", "nsz", "afn"}
_OPTIONS: dict[str, Any] = {"error_model": "numpy"}

Kernel = Callable[..., Any]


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
    return cached(numba.njit(nogil=True, fastmath=_FAST_MATH, no_cfunc_wrapper=True, **_OPTIONS)(function), function)


def exact_kernel(function: Kernel) -> Kernel:
    """Compile a loop that keeps IEEE arithmetic in the order written."""
    return cached(numba.njit(nogil=True, no_cfunc_wrapper=True, **_OPTIONS)(function), function)


def inline(function: Kernel) -> Kernel:
    """Compile a scalar helper that only kernels call, and that LLVM folds into their loops."""
    options = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "forceinline": True}
    return numba.njit(fastmath=_FAST_MATH, **_OPTIONS, **options)(function)


def subroutine(function: Kernel) -> Kernel:
    """Compile a loop that only kernels call, which saves the time of its Python wrapper."""
    options = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return numba.njit(fastmath=_FAST_MATH, **_OPTIONS, **options)(function)


def row_loop(function: Kernel) -> Kernel:
    """A `subroutine` that allocates nothing, so that it need not count references to the rows it slices."""
    options = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "_nrt": False}
    return numba.njit(fastmath=_FAST_MATH, **_OPTIONS, **options)(function)


def formula(function: Kernel) -> Kernel:
    """Like `inline`, but it stays a plain function, so that a closure over it can be cached."""
    return register_jitable(fastmath=_FAST_MATH, forceinline=True, **_OPTIONS)(function)


def callback(function: Kernel, signature: Any) -> Any:
    """Compile now, as a C function: a kernel that calls it by `.address` need not be compiled again."""
    options = {"fastmath": _FAST_MATH, **_OPTIONS}
    compiled = cached(CFunc(function, (signature.args, signature.return_type), {}, options), function)
    compiled.compile()
    return compiled
