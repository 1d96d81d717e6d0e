"""Link functions, η = g(μ)."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from scfactor._engine.jit import Kernel, formula
from scfactor._engine.simd import f32, fast_exp

Pair = tuple[np.float32, np.float32]


@dataclass(frozen=True)
class Link:
    name: str
    forward: Callable[[np.ndarray], np.ndarray]
    inverse: Callable[[np.ndarray], np.ndarray]
    mean_and_slope: Kernel
    """η → (μ, dμ/dη), for kernels."""
    unitless: bool
    """Whether a step of 1 in η means the same on any data, so that steps can be capped."""
    means: tuple[float, float] = (-math.inf, math.inf)
    """The means at which float32 can evaluate it."""


@formula
def _identity(eta: np.float32) -> Pair:
    return eta, f32(1)


@formula
def _log(eta: np.float32) -> Pair:
    mean = fast_exp(eta)
    return mean, mean


@formula
def _sqrt(eta: np.float32) -> Pair:
    return eta * eta, f32(2) * eta


@formula
def _inverse(eta: np.float32) -> Pair:
    mean = f32(1) / eta
    return mean, -mean * mean


@formula
def _inverse_squared(eta: np.float32) -> Pair:
    mean = f32(1) / np.sqrt(eta)
    return mean, f32(-0.5) * mean / eta


@formula
def _logit(eta: np.float32) -> Pair:
    mean = f32(1) / (f32(1) + fast_exp(-eta))
    return mean, mean * (f32(1) - mean)


@formula
def _probit(eta: np.float32) -> Pair:
    return f32(0.5 * math.erfc(-eta * 0.7071067811865476)), f32(0.3989422804) * fast_exp(f32(-0.5) * eta * eta)


@formula
def _cloglog(eta: np.float32) -> Pair:
    rate = fast_exp(eta)
    return f32(-math.expm1(-rate)), rate * fast_exp(-rate)


@formula
def _cauchit(eta: np.float32) -> Pair:
    return f32(math.atan2(1.0, -eta) / math.pi), f32(1 / math.pi) / (f32(1) + eta * eta)


_POSITIVE = (1e-6, 1e6)
LINKS = {
    link.name: link
    for link in (
        Link("identity", lambda mean: mean, lambda eta: eta, _identity, False),
        Link("log", np.log, np.exp, _log, True, (1e-18, 1e18)),
        Link("sqrt", np.sqrt, np.square, _sqrt, False, (1e-6, 1e12)),
        Link("inverse", np.reciprocal, np.reciprocal, _inverse, False, _POSITIVE),
        Link("inverse_squared", lambda mean: mean**-2.0, lambda eta: eta**-0.5, _inverse_squared, False, _POSITIVE),
        Link("logit", special.logit, special.expit, _logit, True),
        Link("probit", special.ndtri, special.ndtr, _probit, True),
        Link("cloglog", lambda mean: np.log(-np.log1p(-mean)), lambda eta: -np.expm1(-np.exp(eta)), _cloglog, True),
        Link(
            "cauchit",
            lambda mean: np.tan(np.pi * (mean - 0.5)),
            lambda eta: np.arctan2(1, -eta) / np.pi,
            _cauchit,
            False,
        ),
    )
}
