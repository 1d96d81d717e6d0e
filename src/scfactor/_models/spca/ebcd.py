"""Empirical Bayes covariance decomposition: components are added greedily, then backfitted together."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from scfactor._models.spca.components import Components, score_weights
from scfactor._models.spca.covariance import Covariance
from scfactor._models.spca.ebnm import NULL_PRIOR, Prior, solve_normal_means
from scfactor._models.spca.priors import Family
from scfactor._models.spca.solver import BlockSolver, Shrunk, polar
from scfactor._models.spca.subspace import Subspace, complement, leading_subspace

NOISE_MODELS = ("constant", "per_gene")
_PRIOR_TOL = 1e-4
_GREEDY_TOL = 1e-4
# In Tracy–Widom units. The largest eigenvalue of noise exceeds the first in 1% of data sets, and the second in 93%.
_ABOVE_NOISE, _BELOW_NOISE = 2.0, -3.0
# Signal that has faded to this level probably goes on into the noise.
_FAINT = 20.0


@dataclass(frozen=True)
class Beliefs(Shrunk):
    """The posterior of the loadings, with the priors and the noise that it was found under."""

    variances: np.ndarray
    lfsr: np.ndarray
    priors: list[Prior]
    noise: np.ndarray
    """1 / τ for each gene."""
    misfit: np.ndarray
    """For each gene, the expected squared distance of its loadings from its slopes."""


@dataclass(frozen=True)
class EmpiricalBayes:
    """The precision step and the EBNM step, for data with the mean squares `squares`."""

    family: Family
    squares: np.ndarray
    n_cells: int
    per_gene: bool
    least_noise: np.ndarray

    @classmethod
    def of(cls, covariance: Covariance, family: Family, per_gene: bool) -> EmpiricalBayes:
        variances = covariance.variances
        least = np.full(len(variances), 1e-9 * variances.mean())
        if per_gene:
            # Without a floor the ELBO grows without bound as a component copies one gene.
            least = np.maximum(0.005 * variances, 0.01 * np.median(variances))
        return cls(family, variances, covariance.n_cells, per_gene, least)

    def noise(self, residuals: np.ndarray) -> np.ndarray:
        return np.maximum(residuals if self.per_gene else residuals.mean(), self.least_noise)

    @property
    def null_elbo(self) -> float:
        noise = self.noise(self.squares)
        return -0.5 * self.n_cells * float(np.sum(np.log(2 * np.pi * noise) + self.squares / noise))

    def __call__(self, slopes: np.ndarray, last: Beliefs | None) -> Beliefs:
        outside = self.squares - np.einsum("kp,kp->p", slopes, slopes)
        null_noise = self.noise(self.squares)
        noise = null_noise if last is None else self.noise(outside + last.misfit)
        precision = self.n_cells / noise
        errors = precision**-0.5
        starts = [NULL_PRIOR] * len(slopes) if last is None else last.priors
        fits = [
            solve_normal_means(row, errors, self.family, start, _PRIOR_TOL)
            for row, start in zip(slopes, starts, strict=True)
        ]
        priors, values, *moments = zip(*fits, strict=True)
        means, variances, lfsr = map(np.array, moments)
        loss = np.log(noise / null_noise) + outside / noise - self.squares / null_noise
        gain = math.fsum(values) - 0.5 * self.n_cells * float(loss.sum())
        misfit = np.sum((slopes - means) ** 2 + variances, axis=0)
        kept = np.clip(means / np.where(slopes == 0, 1, slopes), 0, 1)
        return Beliefs(means, gain, means * precision, kept * precision, variances, lfsr, list(priors), noise, misfit)


def fit_ebcd(
    covariance: Covariance, most_comps: int, family: Family, per_gene: bool, max_iter: int, tol: float, seed: int
) -> Components:
    """Algorithm 1. The objective is the ELBO of equation 34."""
    model = EmpiricalBayes.of(covariance, family, per_gene)
    space, coordinates, beliefs, _ = add_greedily(covariance, model, most_comps, seed)
    gains, converged = [0.0], True
    if beliefs is None:
        beliefs = model(np.zeros((1, covariance.n_genes)), None)
        weights = slopes = beliefs.loadings
    else:
        covariance.progress.plan("backfitting", steps=min(max_iter, 40))
        solver = BlockSolver(space, coordinates, model, beliefs)
        gains, converged = solver.solve(max_iter, tol)
        beliefs = solver.state
        weights, slopes = score_weights(covariance, beliefs.gradient)
        gains[-1] += float(np.vdot(beliefs.gradient, slopes - solver.slopes))
    sizes = np.linalg.norm(beliefs.loadings, axis=1)
    objective = model.null_elbo + np.array(gains)
    return Components(beliefs.loadings, weights, slopes, sizes, objective, converged, {"beliefs": beliefs})


def add_greedily(
    covariance: Covariance, model: EmpiricalBayes, most_comps: int, seed: int
) -> tuple[Subspace, np.ndarray, Beliefs | None, list[float]]:
    """Fit one component after another to the residuals, until one is null.

    It returns the subspace, the scores in it, the beliefs if there is a component, and the gain of each.
    """
    noise = model.noise(model.squares)
    space = leading_subspace(covariance, most_comps, seed, 1 / noise)
    covariance.progress.plan("adding components", steps=most_comps)
    coordinates, residuals = np.empty((0, len(space))), model.squares
    found: list[Beliefs] = []
    excess = math.inf
    while len(found) < min(most_comps, len(space)):
        free = complement(coordinates)
        rest = space.within(free)
        strengths, axes = rest.spectrum(1 / noise)
        outside = model.squares - np.sum((coordinates @ space.compact) ** 2, axis=0)
        previous, excess = excess, _excess(covariance, len(found), strengths[0], np.sum(outside / noise))
        if excess < (_BELOW_NOISE if previous < _FAINT else _ABOVE_NOISE):
            break
        signs = (1,) if model.family.symmetric else (1, -1)
        trials = [BlockSolver(rest, sign * axes[:1], replace(model, squares=residuals)) for sign in signs]
        for trial in trials:
            trial.climb(_GREEDY_TOL, momentum=0)
        best = max(trials, key=lambda trial: trial.state.gain)
        if not best.state.loadings.any():
            break
        found.append(best.state)
        coordinates = polar(np.vstack([one.loadings for one in found]) / best.state.noise @ space.compact.T)
        beliefs, slopes = _joined(found), coordinates @ space.compact
        misfit = np.sum((slopes - beliefs.loadings) ** 2 + beliefs.variances, axis=0)
        residuals = model.squares - np.sum(slopes**2, axis=0) + misfit
        noise, beliefs = model.noise(residuals), replace(beliefs, misfit=misfit)
        covariance.progress.step()
    return space, coordinates, beliefs if found else None, [one.gain for one in found]


def _joined(found: list[Beliefs]) -> Beliefs:
    """As much of the beliefs as a warm start needs."""
    loadings, variances = np.vstack([one.loadings for one in found]), np.vstack([one.variances for one in found])
    return replace(found[-1], loadings=loadings, variances=variances, priors=[one.priors[0] for one in found])


def _excess(covariance: Covariance, n_found: int, largest: float, total: float) -> float:
    """How far the residuals' `largest` eigenvalue lies above that of noise of the same `total` variance.

    The scores are free parameters, so the ELBO rises for a component of pure noise too, and the fitted prior is
    never a point mass. Nullness is judged instead on the Tracy–Widom scale (Johnstone, 2001).
    """
    rows, columns = max(covariance.n_free - n_found, 1), max(covariance.n_genes - n_found, 1)
    noise = max(total / (rows * columns), 1 / covariance.n_cells)
    a, b = math.sqrt(rows - 0.5), math.sqrt(columns - 0.5)
    return (largest / noise - (a + b) ** 2) / ((a + b) * (1 / a + 1 / b) ** (1 / 3))
