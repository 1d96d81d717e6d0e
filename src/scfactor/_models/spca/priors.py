"""Prior families for the loadings, and the search for the likeliest prior.

Empirical Bayes normal means: x ~ N(η, s²) with η ~ (1 − weight)·δ₀ + weight·slab(scale).

The likelihood is concave in the weight, which is solved for exactly at each scale. That leaves a Newton
search in log(scale).

A slab is a branch of `fill_slab`. For each observation it fills a column of `out`:

- `NULL`, `SLAB`: the densities of u = x / s under the spike and under the slab, times √(2π) and divided by
  any exp(offset) that keeps both in range. The kernel returns the sum of the offsets.
- `FIRST`, `SECOND`: the derivatives of the slab's log density by log(scale).
- `MEAN`, `VARIANCE`, `WRONG`: under the slab, the posterior moments in units of s, and the probability of
  the less likely sign.

The kernels are branch-free arithmetic, so that they vectorise.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev
from scipy import special

from scfactor._engine.jit import inline, kernel, plain, subroutine

NULL, SLAB, FIRST, SECOND, MEAN, VARIANCE, WRONG = range(7)
LAPLACE, NORMAL, EXPONENTIAL = range(3)
_ROOT_TWO_PI = math.sqrt(2 * math.pi)
_PIVOT = 4.0
_MOST_STEPS = 100
_GRID_RATIO = 3.0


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
    y = (t - _PIVOT) * inverse
    # Four short chains of Horner's rule run side by side.
    square, a, b, c, d = y * y, 0.0, 0.0, 0.0, 0.0
    for index in range(0, 20, 4):
        a, b = a * (square * square) + _REMAINDER[index], b * (square * square) + _REMAINDER[index + 1]
        c, d = c * (square * square) + _REMAINDER[index + 2], d * (square * square) + _REMAINDER[index + 3]
    remainder = ((a * y + b) * square + (c * y + d)) * inverse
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


@subroutine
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


@subroutine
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


@subroutine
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


@kernel
def fill_slab(slab: int, x: np.ndarray, s: np.ndarray, scale: float, out: np.ndarray) -> float:
    if slab == LAPLACE:
        return _laplace(x, s, scale, out)
    if slab == NORMAL:
        return _normal(x, s, scale, out)
    return _exponential(x, s, scale, out)


@dataclass(frozen=True)
class Family:
    slab: int
    spike: bool
    symmetric: bool = True


PRIORS = {
    "point_laplace": Family(LAPLACE, spike=True),
    "point_normal": Family(NORMAL, spike=True),
    "point_exponential": Family(EXPONENTIAL, spike=True, symmetric=False),
    "laplace": Family(LAPLACE, spike=False),
    "normal": Family(NORMAL, spike=False),
}


class Posterior(NamedTuple):
    """Each array has a row for each problem."""

    priors: np.ndarray
    """The weight and the scale. Both are 0 for a point mass."""
    log_likelihood: np.ndarray
    """Of x / s, without the constant −½ log 2π of each observation."""
    mean: np.ndarray
    variance: np.ndarray
    lfsr: np.ndarray


def solve_normal_means(
    x: np.ndarray, s: np.ndarray, family: Family, starts: np.ndarray | None = None, tol: float = 1e-9
) -> Posterior:
    """For each row of x: the likeliest prior, to within `tol` nats and no worse than its start, and the posterior."""
    priors = np.zeros((len(x), 2)) if starts is None else np.array(starts, float)
    found = Posterior(priors, np.empty(len(x)), np.empty(x.shape), np.empty(x.shape), np.empty(x.shape))
    _solve(plain(x), plain(s), family.slab, family.spike, tol, *found)
    return found


@kernel
def _solve(
    x: np.ndarray,
    s: np.ndarray,
    slab: int,
    spike: bool,
    tol: float,
    priors: np.ndarray,
    log_likelihood: np.ndarray,
    mean: np.ndarray,
    variance: np.ndarray,
    lfsr: np.ndarray,
) -> None:
    fields = np.empty((WRONG + 1, len(s)))
    for k in range(len(x)):
        weight, scale, value, slope, bend = priors[k, 0], priors[k, 1], 0.0, 0.0, 0.0
        if weight:
            value, weight, slope, bend = _profile(fields, fill_slab(slab, x[k], s, scale, fields), weight, spike)
        if not weight:
            scale = _best_of_grid(x[k], s, slab, spike, fields)
            value, weight, slope, bend = _profile(fields, fill_slab(slab, x[k], s, scale, fields), 0.5, spike)
        reach, filled = 1.0, scale
        for _ in range(_MOST_STEPS):
            step = slope / max(-bend, abs(slope) / reach, 1e-300)
            if 0.5 * step * slope <= tol:
                break
            filled = scale * math.exp(step)
            trial = _profile(fields, fill_slab(slab, x[k], s, filled, fields), weight, spike)
            if trial[0] > value:
                scale, (value, weight, slope, bend) = filled, trial
            else:
                reach = abs(step) / 4
        if filled != scale:
            fill_slab(slab, x[k], s, scale, fields)
        null = _posterior(x[k], s, fields, weight, mean[k], variance[k], lfsr[k])
        if not weight or value <= null:
            weight, scale, value = 0.0, 0.0, _posterior(x[k], s, fields, 0.0, mean[k], variance[k], lfsr[k])
        priors[k, 0], priors[k, 1], log_likelihood[k] = weight, scale, value


@subroutine
def _best_of_grid(x: np.ndarray, s: np.ndarray, slab: int, spike: bool, fields: np.ndarray) -> float:
    """The scale for a cold start: the likelihood may have several peaks, and is flat where the weight is 0."""
    scale, largest = math.inf, 0.0
    for p in range(len(x)):
        scale, largest = min(scale, 0.05 * s[p]), max(largest, abs(x[p]))
    best, best_value = scale, -math.inf
    while True:
        value = _profile(fields, fill_slab(slab, x, s, scale, fields), 0.5, spike)[0]
        if value > best_value:
            best, best_value = scale, value
        if not scale < largest:
            return best
        scale *= _GRID_RATIO


@subroutine
def _weight_derivatives(fields: np.ndarray, weight: float) -> tuple[float, float]:
    slope = information = 0.0
    for p in range(fields.shape[1]):
        score = (fields[SLAB, p] - fields[NULL, p]) / ((1 - weight) * fields[NULL, p] + weight * fields[SLAB, p])
        slope += score
        information += score * score
    return slope, information


@subroutine
def _best_weight(fields: np.ndarray, weight: float) -> float:
    """Newton's method within a bracket. An end is tried only when a step points beyond it."""
    low, high = 0.0, 1.0
    for _ in range(_MOST_STEPS):
        slope, information = _weight_derivatives(fields, weight)
        if slope * slope <= 1e-10 * information:
            break
        low, high = (weight, high) if slope > 0 else (low, weight)
        weight += slope / information
        if weight >= 1 and high == 1 and _weight_derivatives(fields, 1.0)[0] >= 0:
            return 1.0
        if weight <= 0 and low == 0 and _weight_derivatives(fields, 0.0)[0] <= 0:
            return 0.0
        if not low < weight < high:
            weight = 0.5 * (low + high)
    return weight


@subroutine
def _profile(fields: np.ndarray, offset: float, weight: float, spike: bool) -> tuple[float, float, float, float]:
    """The log-likelihood at the best weight, that weight, and the two derivatives by log(scale)."""
    weight = _best_weight(fields, weight) if spike else 1.0
    slope = bend = cross = information = 0.0
    for p in range(fields.shape[1]):
        null, slab, first = fields[NULL, p], fields[SLAB, p], fields[FIRST, p]
        inverse = 1 / ((1 - weight) * null + weight * slab)
        share = weight * slab * inverse
        slope += share * first
        bend += share * (fields[SECOND, p] + (1 - share) * first * first)
        cross += slab * inverse * null * inverse * first
        information += ((slab - null) * inverse) ** 2
    if 0 < weight < 1 and information > 0:
        bend += cross * cross / information
    value, product = offset, 1.0
    for p in range(fields.shape[1]):
        product *= (1 - weight) * fields[NULL, p] + weight * fields[SLAB, p]
        if not 1e-100 < product < 1e100:  # one logarithm serves many observations
            value, product = value + math.log(product), 1.0
    return value + math.log(product), weight, slope, bend


@subroutine
def _posterior(
    x: np.ndarray,
    s: np.ndarray,
    fields: np.ndarray,
    weight: float,
    mean: np.ndarray,
    variance: np.ndarray,
    lfsr: np.ndarray,
) -> float:
    """Fill the posterior, and return the log-likelihood of the spike alone."""
    null_value = 0.0
    for p in range(len(x)):
        null, slab = (1 - weight) * fields[NULL, p], weight * fields[SLAB, p]
        null, slab = null / (null + slab), slab / (null + slab)
        mean[p] = s[p] * slab * fields[MEAN, p]
        variance[p] = s[p] ** 2 * slab * (fields[VARIANCE, p] + null * fields[MEAN, p] ** 2)
        lfsr[p] = null + slab * fields[WRONG, p]
        null_value -= 0.5 * (x[p] / s[p]) ** 2
    return null_value
