"""Exponential families: each is a variance function, a deviance and a way to draw from it."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from scfactor._engine.jit import Kernel, formula
from scfactor._engine.simd import f32, fast_exp, fast_log, fast_log1p

F = np.float32
Array = np.ndarray


@dataclass(frozen=True)
class Family:
    """The kernels' formulas take `c`, the reciprocal of the dispersion. The loss is half the scaled deviance."""

    name: str
    links: tuple[str, ...]
    """The default first."""
    support: Literal["real", "counts", "proportions", "positive"]
    dispersion: Literal["none", "scale", "shape"]
    """A scale multiplies the variance; a shape is the negative binomial's α."""
    variance: Callable[[Array, Array], Array]
    """(μ, dispersion) → Var(y)."""
    draw: Callable[[np.random.Generator, Array, Array, Array], Array]
    """(generator, μ, dispersion, weight) → y."""
    loss_and_precision: Kernel
    """(y, log y, μ, c) → (loss, 1 / Var(y)), in a form that keeps its digits for large y."""
    log_link_terms: Kernel | None = None
    """(y, log y, η, c) → (loss, −loss′, loss″) under the log link, where that has a faster form."""
    inflated: bool = False
    """Whether each gene has a probability π of a zero beyond these formulas."""

    @property
    def means(self) -> tuple[float, float]:
        return _MEANS[self.support]


_MEANS = {
    "real": (-math.inf, math.inf),
    "counts": (1e-4, 1e12),
    "proportions": (1e-6, 1 - 1e-6),
    "positive": (1e-9, 1e9),
}
LOG_MEAN_RANGE = (-40.0, 30.0)
"""Beyond any count. Sums of such means fit in float32, and keep clear of its subnormal numbers, which are slow."""


@formula
def bounded_exp(eta: F) -> F:
    return fast_exp(min(max(eta, f32(LOG_MEAN_RANGE[0])), f32(LOG_MEAN_RANGE[1])))


@formula
def _gaussian(y: F, _log_y: F, mean: F, c: F) -> tuple[F, F]:
    return f32(0.5) * c * (y - mean) * (y - mean), c


@formula
def _poisson(y: F, _log_y: F, mean: F, c: F) -> tuple[F, F]:
    return c * (y * fast_log1p(y / mean, (y - mean) / mean) - (y - mean)), c / mean


@formula
def _poisson_log(y: F, log_y: F, eta: F, c: F) -> tuple[F, F, F]:
    eta = eta if eta < f32(LOG_MEAN_RANGE[1]) else f32(LOG_MEAN_RANGE[1])
    mean = fast_exp(max(eta, f32(LOG_MEAN_RANGE[0])))
    return c * (y * (log_y - eta) - (y - mean)), c * (y - mean), c * mean


@formula
def _nb(y: F, _log_y: F, mean: F, c: F) -> tuple[F, F]:
    share = f32(1) / (c + mean)
    ratio, excess = (c + y) * share, (y - mean) * share
    own = fast_log1p(y / mean / ratio, (y - mean) / mean * (c / (c + y)))
    return y * own - c * fast_log1p(ratio, excess), c * share / mean


@formula
def nb_shares(y: F, mean: F, c: F) -> tuple[F, F, F]:
    """(c + y) / (c + μ), that less 1, and loss″ under the log link."""
    share = f32(1) / (c + mean)
    ratio = (c + y) * share
    return ratio, (y - mean) * share, c * mean * share * ratio


@formula
def nb_loss(y: F, log_y: F, eta: F, c: F, ratio: F, excess: F) -> F:
    # Beyond the cap the loss goes on along its tangent, or a step could escape to a plateau.
    capped = eta if eta < f32(LOG_MEAN_RANGE[1]) else f32(LOG_MEAN_RANGE[1])
    return y * (log_y - capped) - (y + c) * fast_log1p(ratio, excess) + c * (eta - capped)


@formula
def _nb_log(y: F, log_y: F, eta: F, c: F) -> tuple[F, F, F]:
    ratio, excess, weight = nb_shares(y, bounded_exp(eta), c)
    return nb_loss(y, log_y, eta, c, ratio, excess), c * excess, weight


@formula
def _binomial(y: F, log_y: F, mean: F, c: F) -> tuple[F, F]:
    rest = f32(1) - mean
    failures = (f32(1) - y) * (fast_log(f32(1) - y) - fast_log(rest))
    return c * (y * (log_y - fast_log(mean)) + failures), c / (mean * rest)


@formula
def _gamma(y: F, _log_y: F, mean: F, c: F) -> tuple[F, F]:
    excess = (y - mean) / mean
    return c * (excess - fast_log1p(y / mean, excess)), c / (mean * mean)


@formula
def _gamma_log(_y: F, log_y: F, eta: F, c: F) -> tuple[F, F, F]:
    ratio = fast_exp(min(log_y - eta, f32(LOG_MEAN_RANGE[1])))
    return c * (ratio - f32(1) - (log_y - eta)), c * (ratio - f32(1)), c * ratio


@formula
def _inverse_gaussian(y: F, _log_y: F, mean: F, c: F) -> tuple[F, F]:
    excess = (y - mean) / mean
    return f32(0.5) * c * excess * excess / y, c / (mean * mean * mean)


def _draw_overdispersed(rng: np.random.Generator, mean: Array, alpha: Array) -> Array:
    shape = 1 / np.maximum(alpha, 1e-10)
    return rng.poisson(rng.gamma(shape, mean / shape))


def _draw_proportions(rng: np.random.Generator, mean: Array, scale: Array, weight: Array) -> Array:
    """Beta-binomial, with the correlation between trials that gives this scale."""
    trials = np.maximum(np.rint(weight), 1).astype(np.int64)
    size = 1 / np.clip((scale - 1) / np.maximum(trials - 1, 1), 1e-10, 0.999) - 1
    return rng.binomial(trials, rng.beta(mean * size, (1 - mean) * size)) / trials


_COUNT_LINKS = ("log", "sqrt", "identity")
_POISSON = Family(
    "poisson", _COUNT_LINKS, "counts", "none",
    lambda mean, scale: scale * mean,
    lambda rng, mean, scale, _: _draw_overdispersed(rng, mean, (scale - 1) / np.maximum(mean, 1e-30)),
    _poisson, _poisson_log,
)  # fmt: skip
_NB = Family(
    "nb", _COUNT_LINKS, "counts", "shape",
    lambda mean, alpha: mean * (1 + alpha * mean),
    lambda rng, mean, alpha, _: _draw_overdispersed(rng, mean, alpha),
    _nb, _nb_log,
)  # fmt: skip
_BINOMIAL = Family(
    "binomial", ("logit", "probit", "cloglog", "cauchit", "log"), "proportions", "none",
    lambda mean, scale: scale * mean * (1 - mean),
    _draw_proportions,
    _binomial,
)  # fmt: skip
FAMILIES = {
    family.name: family
    for family in (
        Family(
            "gaussian", ("identity", "log", "inverse"), "real", "scale",
            lambda mean, scale: scale * np.ones_like(mean),
            lambda rng, mean, scale, weight: rng.normal(mean, np.sqrt(scale / weight)),
            _gaussian,
        ),
        _POISSON,
        _NB,
        _BINOMIAL,
        Family(
            "gamma", ("log", "inverse", "identity"), "positive", "scale",
            lambda mean, scale: scale * mean**2,
            lambda rng, mean, scale, weight: rng.gamma(weight / scale, mean * scale / weight),
            _gamma, _gamma_log,
        ),
        Family(
            "inverse_gaussian", ("log", "inverse_squared", "inverse", "identity"), "positive", "scale",
            lambda mean, scale: scale * mean**3,
            lambda rng, mean, scale, weight: rng.wald(mean, weight / scale),
            _inverse_gaussian,
        ),
        replace(_NB, name="zinb", links=("log",), inflated=True),
        replace(_POISSON, name="quasipoisson", dispersion="scale"),
        replace(_BINOMIAL, name="quasibinomial", dispersion="scale"),
    )
}  # fmt: skip
