"""Empirical Bayes normal means: x ~ N(η, s²) with η ~ (1 − weight)·δ₀ + weight·slab(scale).

The likelihood is concave in the weight, which is solved for exactly at each scale. That leaves a Newton
search in log(scale).
"""

import math
from typing import NamedTuple

import numpy as np

from scfactor._engine.jit import kernel
from scfactor._models.spca.priors import FIRST, MEAN, N_FIELDS, NULL, SECOND, SLAB, VARIANCE, WRONG, Family

_MOST_STEPS = 60
_GRID_RATIO = 3.0


class Prior(NamedTuple):
    weight: float
    scale: float


NULL_PRIOR = Prior(0.0, 0.0)


class Posterior(NamedTuple):
    prior: Prior
    log_likelihood: float
    """Of x / s, without the constant −½ log 2π of each observation."""
    mean: np.ndarray
    variance: np.ndarray
    lfsr: np.ndarray


class _Point(NamedTuple):
    log_likelihood: float
    weight: float
    slope: float
    bend: float
    scale: float
    fields: np.ndarray


def solve_normal_means(
    x: np.ndarray, s: np.ndarray, family: Family, start: Prior = NULL_PRIOR, tol: float = 1e-9
) -> Posterior:
    """The most likely prior, to within `tol` nats and no worse than `start`, and the posterior under it."""

    def evaluate(scale: float, weight: float) -> _Point:
        fields = np.empty((N_FIELDS, len(x)))
        offset = family.slab(x, s, scale, fields)
        value, weight, slope, bend = _profile(fields, weight, family.spike)
        return _Point(offset + value, weight, slope, bend, scale, fields)

    best = evaluate(start.scale, start.weight) if start.weight else None
    if best is None or not best.weight:
        best = max((evaluate(scale, 0.5) for scale in _grid(x, s)), key=lambda point: point.log_likelihood)
    reach = 1.0
    for _ in range(_MOST_STEPS):
        step = best.slope / max(-best.bend, abs(best.slope) / reach, 1e-300)
        if 0.5 * step * best.slope <= tol:
            break
        trial = evaluate(best.scale * math.exp(step), best.weight)
        if trial.log_likelihood > best.log_likelihood:
            best = trial
        else:
            reach = abs(step) / 4
    mean, variance, lfsr = np.empty(len(x)), np.empty(len(x)), np.empty(len(x))
    null = _posterior(x, s, best.fields, best.weight, mean, variance, lfsr)
    if not best.weight or best.log_likelihood <= null:
        return Posterior(NULL_PRIOR, null, np.zeros(len(x)), np.zeros(len(x)), np.ones(len(x)))
    return Posterior(Prior(best.weight, best.scale), best.log_likelihood, mean, variance, lfsr)


def _grid(x: np.ndarray, s: np.ndarray) -> np.ndarray:
    """Scales for a cold start: the likelihood may have several peaks, and is flat where the weight is 0."""
    low = 0.05 * float(s.min())
    high = max(float(np.abs(x).max()), low)
    return low * _GRID_RATIO ** np.arange(math.ceil(math.log(high / low, _GRID_RATIO)) + 1)


@kernel
def _weight_derivatives(fields: np.ndarray, weight: float) -> tuple[float, float]:
    slope = information = 0.0
    for p in range(fields.shape[1]):
        score = (fields[SLAB, p] - fields[NULL, p]) / ((1 - weight) * fields[NULL, p] + weight * fields[SLAB, p])
        slope += score
        information += score * score
    return slope, information


@kernel
def _best_weight(fields: np.ndarray, weight: float) -> float:
    """Newton's method within a bracket. An end is tried only when a step points beyond it."""
    low, high = 0.0, 1.0
    for _ in range(100):
        slope, information = _weight_derivatives(fields, weight)
        if slope * slope <= 1e-14 * information:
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


@kernel
def _profile(fields: np.ndarray, weight: float, spike: bool) -> tuple[float, float, float, float]:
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
    value, product = 0.0, 1.0
    for p in range(fields.shape[1]):
        product *= (1 - weight) * fields[NULL, p] + weight * fields[SLAB, p]
        if not 1e-100 < product < 1e100:  # one logarithm serves many observations
            value, product = value + math.log(product), 1.0
    return value + math.log(product), weight, slope, bend


@kernel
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
