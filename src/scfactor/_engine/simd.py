"""Scalar functions made of arithmetic and bit casts only, so that loops over them vectorise."""

from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from scfactor._engine.jit import inline

f32 = np.float32
EXP_LIMIT = 80.0


def _bit_cast(source: Any, target: Any) -> Any:
    def typer(_context: Any, value: Any) -> Any:
        def generate(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
            return builder.bitcast(args[0], context.get_value_type(target))

        return target(source), generate

    return intrinsic(typer)


as_float = _bit_cast(types.int32, types.float32)
_as_int = _bit_cast(types.float32, types.int32)


@inline
def fast_exp(x: np.float32) -> np.float32:
    """exp(x) = 2ⁿ · 2ᶠ with |f| ≤ ½, for x clipped to ±`EXP_LIMIT`."""
    x = x if x > f32(-EXP_LIMIT) else f32(-EXP_LIMIT)
    x = x if x < f32(EXP_LIMIT) else f32(EXP_LIMIT)
    n = np.rint(x * f32(1.4426950408889634))
    f = x * f32(1.4426950408889634) - n
    p = f32(1.5461444698e-4) * f + f32(1.3400428177e-3)
    p = p * f + f32(9.6180566785e-3)
    p = p * f + f32(5.5503272267e-2)
    p = p * f + f32(2.4022650922e-1)
    p = p * f + f32(6.9314720670e-1)
    p = p * f + f32(1.0)
    return p * as_float(np.int32((np.int32(n) + np.int32(127)) << np.int32(23)))


@inline
def fast_log1p(x: np.float32, excess: np.float32) -> np.float32:
    """log(x) = n log 2 + 2 atanh(s), for positive x. It is accurate near 1 because `excess`, x − 1, is given."""
    bits = _as_int(x)
    n = np.int32(np.int32(bits - np.int32(0x3F3504F3)) >> np.int32(23))
    f = excess if n == 0 else as_float(np.int32(bits - np.int32(n << np.int32(23)))) - f32(1.0)
    s = f / (f + f32(2.0))
    z = s * s
    series = f32(2.0) + z * (f32(2 / 3) + z * (f32(2 / 5) + z * (f32(2 / 7) + z * f32(2 / 9))))
    return f32(n) * f32(0.6931471805599453) + s * series


@inline
def fast_log(x: np.float32) -> np.float32:
    """Finite for any x, so that 0 · log(0) is 0."""
    return fast_log1p(x, x - f32(1.0))
