"""Prior families for the normal-means problem: a slab of unknown scale, with or without a spike at zero.

A slab is a kernel `(x, s, scale, out) -> float`. For each observation it fills a column of `out`:

- `NULL`, `SLAB`: the densities of u = x / s under the spike and under the slab, times √(2π) and divided by
  any exp(offset) that keeps both in range. The kernel returns the sum of the offsets.
- `FIRST`, `SECOND`: the derivatives of the slab's log density by log(scale).
- `MEAN`, `VARIANCE`, `WRONG`: under the slab, the posterior moments in units of s, and the probability of
  the less likely sign.

The kernels are branch-free arithmetic, so that they vectorise.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import chebyshev
from scipy import special

from scfactor._engine.jit import Kernel, inline, kernel

NULL, SLAB, FIRST, SECOND, MEAN, VARIANCE, WRONG = range(7)
N_FIELDS = 7
_ROOT_TWO_PI = math.sqrt(2 * math.pi)
_PIVOT = 4.0


def _scaled_remainder(y: np.ndarray) -> np.ndarray:
    """(t + 4)·c(t) at y = (t − 4) / (t + 4), where Mills' ratio is 1 / (t + 1 / (t + c(t)))."""
    t = _PIVOT * (1 + y) / (1 - y)
    fraction = np.zeros_like(t)
    for term in range(120, 1, -1):
        fraction = term / (t + fraction)
    near = np.minimum(t, 3)
    direct = 1 / (2 / (_ROOT_TWO_PI * special.erfcx(near / math.sqrt(2))) - near) - near
    return (t + _PIVOT) * np.where(t < 3, direct, fraction)


_NODES = chebyshev.chebpts1(20)
_REMAINDER = chebyshev.cheb2poly(chebyshev.chebfit(_NODES, _scaled_remainder(_NODES), 19))[::-1].copy()
_TAYLOR = 1 / special.factorial(np.arange(10, -1, -1))


@inline
def _bell(z: float) -> float:
    """exp(−z²/2), and no less than exp(−200)."""
    y = -0.5 / 256 * (z * z if z * z < 400 else 400.0)
    value = 0.0
    for index in range(11):
        value = value * y + _TAYLOR[index]
    for _ in range(8):
        value *= value
    return value


@inline
def _tail(t: float) -> tuple[float, float, float]:
    """Mills' ratio at t ≥ 0, and the mean and variance of a normal's excess over t, without cancellation."""
    inverse = 1 / (t + _PIVOT)
    y, remainder = (t - _PIVOT) * inverse, 0.0
    for index in range(20):
        remainder = remainder * y + _REMAINDER[index]
    remainder *= inverse
    mean = 1 / (t + remainder)
    return 1 / (t + mean), mean, mean * (remainder - mean)


@inline
def _positive_side(u: float, rate: float) -> tuple[float, float, float, float, float]:
    """Under exp(−rate·η) on η > 0: the offset, the densities of spike and slab, and the mean and variance."""
    z = u - rate
    ratio, mean, variance = _tail(abs(z))
    bell = _bell(z)
    mass = _ROOT_TWO_PI - bell * ratio
    hazard = bell / mass
    if z > 0:
        return rate * (0.5 * rate - u), bell, mass, z + hazard, 1 - hazard * (z + hazard)
    return -0.5 * u * u, 1.0, ratio, mean, variance


@kernel
def _exponential(x: np.ndarray, s: np.ndarray, scale: float, out: np.ndarray) -> float:
    total = 0.0
    for p in range(len(x)):
        rate = s[p] / scale
        offset, null, mass, mean, variance = _positive_side(x[p] / s[p], rate)
        total += offset
        out[NULL, p], out[SLAB, p] = null, rate * mass
        out[FIRST, p], out[SECOND, p] = rate * mean - 1, rate * (rate * variance - mean)
        out[MEAN, p], out[VARIANCE, p], out[WRONG, p] = mean, variance, 0.0
    return total


@kernel
def _laplace(x: np.ndarray, s: np.ndarray, scale: float, out: np.ndarray) -> float:
    total = 0.0
    for p in range(len(x)):
        u, rate = abs(x[p]) / s[p], s[p] / scale
        offset, null, near, near_mean, near_variance = _positive_side(u, rate)
        far, far_mean, far_variance = _tail(u + rate)
        mass = near + far * null
        wrong = far * null / mass
        right = 1 - wrong
        size, within = right * near_mean + wrong * far_mean, right * near_variance + wrong * far_variance
        size_variance = within + right * wrong * (near_mean - far_mean) ** 2
        mean = right * near_mean - wrong * far_mean
        total += offset
        out[NULL, p], out[SLAB, p] = null, 0.5 * rate * mass
        out[FIRST, p], out[SECOND, p] = rate * size - 1, rate * (rate * size_variance - size)
        out[MEAN, p], out[WRONG, p] = mean if x[p] > 0 else -mean, wrong
        out[VARIANCE, p] = within + right * wrong * (near_mean + far_mean) ** 2
    return total


@kernel
def _normal(x: np.ndarray, s: np.ndarray, scale: float, out: np.ndarray) -> float:
    total = 0.0
    for p in range(len(x)):
        u, odds = x[p] / s[p], (scale / s[p]) ** 2
        noise = 1 / (1 + odds)
        signal = odds * noise
        z = abs(u) * math.sqrt(signal)
        total -= 0.5 * u * u * noise
        out[NULL, p], out[SLAB, p] = _bell(z), math.sqrt(noise)
        out[FIRST, p] = signal * (u * u * noise - 1)
        out[SECOND, p] = 2 * signal * noise * (u * u * (noise - signal) - 1)
        out[MEAN, p], out[VARIANCE, p], out[WRONG, p] = u * signal, signal, _bell(z) * _tail(z)[0] / _ROOT_TWO_PI
    return total


@dataclass(frozen=True)
class Family:
    slab: Kernel
    spike: bool
    symmetric: bool = True


PRIORS = {
    "point_laplace": Family(_laplace, spike=True),
    "point_normal": Family(_normal, spike=True),
    "point_exponential": Family(_exponential, spike=True, symmetric=False),
    "laplace": Family(_laplace, spike=False),
    "normal": Family(_normal, spike=False),
}
