"""A family with a link, compiled into the one vectorised loop that the tile kernels call."""

from __future__ import annotations

import ctypes
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numba import types

from scfactor._engine.jit import Kernel, callback, compiler_lock
from scfactor._engine.simd import f32, fast_exp, fast_log
from scfactor._messages import check_option
from scfactor._models.gmf.model.families import FAMILIES, LOG_MEAN_RANGE, Family, bounded_exp, nb_loss, nb_shares
from scfactor._models.gmf.model.links import LINKS, Link

_SIGNATURE = types.void(types.intp, *[types.CPointer(types.float32)] * 8)
DEEP_COUNT = 1e4
"""The fast form of a count's loss is off by about a millionth of the count, which matters beyond this."""
_compiled: dict[str, Any] = {}


@dataclass(frozen=True)
class Likelihood:
    """It holds names only, so that it travels to workers, which compile their own loop."""

    family_name: str
    link_name: str
    deep: bool = False
    """Whether to spend time on a loss that is accurate for counts above `DEEP_COUNT`."""

    @classmethod
    def named(cls, family: str, link: str | None = None) -> Likelihood:
        links = FAMILIES[check_option("family", family, FAMILIES)].links
        return cls(family, links[0] if link is None else check_option(f"link for family={family!r}:", link, links))

    @property
    def family(self) -> Family:
        return FAMILIES[self.family_name]

    @property
    def link(self) -> Link:
        return LINKS[self.link_name]

    @property
    def is_log_counts(self) -> bool:
        return self.link_name == "log" and self.family.support == "counts"

    @property
    def unitless(self) -> bool:
        return self.link.unitless

    @property
    def ranges(self) -> list[tuple[slice, Likelihood]]:
        return [(slice(None), self)]

    def only(self, _ids: np.ndarray) -> Likelihood:
        return self

    def by_gene(self, value: Callable[[Likelihood], Any]) -> Any:
        return value(self)

    def variance(self, mean: np.ndarray, dispersion: np.ndarray) -> np.ndarray:
        return self.family.variance(mean, dispersion)

    @property
    def eta_bounds(self) -> tuple[float, float]:
        """Where the mean is valid. Beyond, the loss goes on as a parabola, so every step has a finite cost."""
        if self.link_name == "log" and self.family.log_link_terms is not None:
            return LOG_MEAN_RANGE
        means = max(self.family.means[0], self.link.means[0]), min(self.family.means[1], self.link.means[1])
        low, high = sorted(self.link.forward(np.array(means)))
        return float(low), float(high)

    def mean(self, eta: np.ndarray) -> np.ndarray:
        return self.link.inverse(np.clip(eta, *self.eta_bounds))

    def predictor(self, mean: np.ndarray) -> np.ndarray:
        """g(μ), with μ moved into its valid range."""
        return self.link.forward(np.clip(mean, *np.sort(self.link.inverse(np.array(self.eta_bounds)))))

    @property
    def address(self) -> int:
        """Of `f(n, η, y, log y, 1 / dispersion, π, loss, score, weight)`, which fills the last three vectors.

        The score is −∂loss/∂η, and the weight its curvature: observed where that is always positive,
        else expected.
        """
        key = self._loop_name
        if key not in _compiled:
            with compiler_lock:
                if key not in _compiled:
                    _compiled[key] = self._compile()
        return _compiled[key].address

    def terms(self, eta: np.ndarray, y: np.ndarray, dispersion: np.ndarray, inflation: Any = 0.0) -> np.ndarray:
        """The loss, score and weight of each entry, stacked."""
        vectors = np.empty((8, *eta.shape), np.float32)
        vectors[0], vectors[1], vectors[2], vectors[3] = eta, y, np.log(np.where(y > 0, y, 1)), 1 / dispersion
        vectors[4] = inflation
        call = ctypes.CFUNCTYPE(None, ctypes.c_ssize_t, *[ctypes.c_void_p] * 8)(self.address)
        call(eta.size, *(vector.ctypes.data for vector in vectors))
        return vectors[5:]

    @property
    def _loop_name(self) -> str:
        return f"terms_{self.family_name}_{self.link_name}" + "_deep" * (self.deep and self.is_log_counts)

    def _compile(self) -> Any:
        terms = self.family.log_link_terms if self.link_name == "log" else None
        if terms is None:
            loop = _composed_loop(self.family, self.link, *self.eta_bounds)
        elif self.family.inflated:
            loop = _inflated_loop(terms)
        elif self.deep and self.is_log_counts:
            loop = _deep_loop(terms, self.family.loss_and_precision, *self.eta_bounds)
        else:
            loop = _nb_loop if self.family_name == "nb" else _direct_loop(terms)
        # A name of its own gives each loop a cache file of its own.
        loop.__qualname__ = self._loop_name
        return callback(loop, _SIGNATURE)


@dataclass(frozen=True)
class JointLikelihood:
    """A likelihood for each range of columns. Arrays have the columns as their last axis."""

    parts: tuple[Likelihood, ...]
    ends: tuple[int, ...]

    is_log_counts = False
    unitless = True
    """Gaussian modalities are standardised, so that one limit on the steps and one prior suit all."""

    @property
    def ranges(self) -> list[tuple[slice, Likelihood]]:
        return list(zip(map(slice, (0, *self.ends), self.ends), self.parts, strict=False))

    def only(self, ids: np.ndarray) -> JointLikelihood:
        """For some of the columns, ascending."""
        return JointLikelihood(self.parts, tuple(np.searchsorted(ids, self.ends).tolist()))

    def by_gene(self, value: Callable[[Likelihood], Any]) -> Any:
        return np.repeat([value(part) for part in self.parts], np.diff([0, *self.ends]))

    def variance(self, mean: np.ndarray, dispersion: np.ndarray) -> np.ndarray:
        return self._by_range(Likelihood.variance, mean, dispersion)

    def mean(self, eta: np.ndarray) -> np.ndarray:
        return self._by_range(Likelihood.mean, eta)

    def predictor(self, mean: np.ndarray) -> np.ndarray:
        return self._by_range(Likelihood.predictor, mean)

    def terms(self, eta: np.ndarray, y: np.ndarray, dispersion: np.ndarray, inflation: Any = 0.0) -> np.ndarray:
        return self._by_range(Likelihood.terms, eta, y, dispersion, np.broadcast_to(inflation, dispersion.shape))

    def _by_range(self, method: Callable[..., np.ndarray], *arrays: np.ndarray) -> np.ndarray:
        return np.concatenate(
            [method(part, *(each[..., own] for each in arrays)) for own, part in self.ranges], axis=-1
        )


AnyLikelihood = Likelihood | JointLikelihood


def _inflated_loop(terms: Kernel) -> Kernel:
    """A zero counts as far as the plain family is likely to have made it. That is EM's weight, which is positive."""

    def loop(n: int, eta: Any, y: Any, log_y: Any, c: Any, pi: Any, loss: Any, score: Any, weight: Any) -> None:
        for j in range(n):
            plain_loss, score_j, weight_j = terms(y[j], log_y[j], eta[j], c[j])
            own = (f32(1) - pi[j]) * fast_exp(max(-plain_loss, f32(-80)))
            mixed = (y[j] == 0) & (pi[j] > 0)
            share = own / (pi[j] + own) if mixed else f32(1)
            loss[j] = -fast_log(pi[j] + own) if mixed else plain_loss
            score[j], weight[j] = share * score_j, share * weight_j

    return loop


def _direct_loop(terms: Kernel) -> Kernel:
    def loop(n: int, eta: Any, y: Any, log_y: Any, c: Any, pi: Any, loss: Any, score: Any, weight: Any) -> None:
        for j in range(n):
            loss[j], score[j], weight[j] = terms(y[j], log_y[j], eta[j], c[j])

    return loop


def _nb_loop(n: int, eta: Any, y: Any, log_y: Any, c: Any, pi: Any, loss: Any, score: Any, weight: Any) -> None:
    """In one loop, each of these stages would wait for the one before, which takes 1.6 times as long."""
    for j in range(n):
        weight[j] = bounded_exp(eta[j])
    for j in range(n):
        loss[j], score[j], weight[j] = nb_shares(y[j], weight[j], c[j])
    for j in range(n):
        loss[j], score[j] = nb_loss(y[j], log_y[j], eta[j], c[j], loss[j], score[j]), c[j] * score[j]


def _deep_loop(terms: Kernel, loss_and_precision: Kernel, low: float, high: float) -> Kernel:
    def loop(n: int, eta: Any, y: Any, log_y: Any, c: Any, pi: Any, loss: Any, score: Any, weight: Any) -> None:
        for j in range(n):
            rough, score_j, weight_j = terms(y[j], log_y[j], eta[j], c[j])
            exact = loss_and_precision(y[j], log_y[j], fast_exp(eta[j]), c[j])[0]
            loss[j], score[j], weight[j] = exact if f32(low) < eta[j] < f32(high) else rough, score_j, weight_j

    return loop


def _composed_loop(family: Family, link: Link, low: float, high: float) -> Kernel:
    loss_and_precision, mean_and_slope = family.loss_and_precision, link.mean_and_slope

    def loop(n: int, eta: Any, y: Any, log_y: Any, c: Any, pi: Any, loss: Any, score: Any, weight: Any) -> None:
        for j in range(n):
            inside = min(max(eta[j], f32(low)), f32(high))
            mean, slope = mean_and_slope(inside)
            value, precision = loss_and_precision(y[j], log_y[j], mean, c[j])
            gain = slope * precision
            pull, curvature, beyond = (y[j] - mean) * gain, slope * gain, eta[j] - inside
            loss[j] = value + beyond * (f32(0.5) * curvature * beyond - pull)
            score[j], weight[j] = pull - curvature * beyond, curvature

    return loop
