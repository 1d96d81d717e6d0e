"""Empirical Bayes covariance decomposition: components are added greedily, then backfitted together."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from scfactor._engine.jit import kernel
from scfactor._models.rank import ROUGH_TOL
from scfactor._models.spca.covariance import Covariance, Subspace, complement, leading_subspace
from scfactor._models.spca.priors import Family, solve_normal_means
from scfactor._models.spca.solver import STEPS_A_ROUND, BlockSolver, Components, Shrunk, polar, score_weights

NOISE_MODELS = ("auto", "constant", "per_gene")
# In Tracy–Widom units. The largest eigenvalue of noise exceeds the first in 1% of data sets, and the second in 93%.
_ABOVE_NOISE, _BELOW_NOISE = 2.0, -3.0
# Signal that has faded to this level probably goes on into the noise.
_FAINT = 20.0
# A gene's largest value is held to the weight of one in so many cells, once its square is so many variances.
_LEAST_CELLS, _USUAL_PEAK = 20, 50.0
# The genes share one noise variance if the logs of their own spread at most so many times as far as by chance,
# and none lies further from the rest than so many standard errors.
_EVEN_SPREAD, _EVEN_REACH = 1.3, 7.0
# That is not even tried if a tenth of the genes have so many times less variance than the median one.
_CLEARLY_UNEVEN = 3.0


@dataclass(frozen=True)
class Beliefs(Shrunk):
    """The posterior of the loadings, with the priors and the noise that it was found under."""

    variances: np.ndarray
    lfsr: np.ndarray
    priors: np.ndarray
    noise: np.ndarray
    """1 / τ for each gene."""
    misfit: np.ndarray
    """For each gene, the expected squared distance of its loadings from its slopes."""

    def needed_genes(self) -> np.ndarray:
        return np.ones(len(self.noise), bool)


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
            # Two rare genes that meet in one cell would pass for a component, so no cell may weigh too much.
            extreme = covariance.peaks**2 - _USUAL_PEAK * variances
            least = np.maximum(least, extreme / max(covariance.n_cells / _LEAST_CELLS, _USUAL_PEAK))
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
        starts, tol = (None, ROUGH_TOL) if last is None else (last.priors, max(ROUGH_TOL, ROUGH_TOL**2 * last.gain))
        priors, values, means, variances, lfsr = solve_normal_means(slopes, precision**-0.5, self.family, starts, tol)
        loss = np.log(noise / null_noise) + outside / noise - self.squares / null_noise
        gain = math.fsum(values) - 0.5 * self.n_cells * float(loss.sum())
        misfit, curvature = _misfit_and_curvature(slopes, means, variances, precision)
        return Beliefs(means, gain, means * precision, curvature, variances, lfsr, priors, noise, misfit)


@kernel
def _misfit_and_curvature(
    slopes: np.ndarray, means: np.ndarray, variances: np.ndarray, precision: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    misfit, curvature = np.zeros(len(precision)), np.empty(slopes.shape)
    for k in range(len(slopes)):
        for p in range(len(precision)):
            misfit[p] += (slopes[k, p] - means[k, p]) ** 2 + variances[k, p]
            kept = means[k, p] / slopes[k, p] if slopes[k, p] else 0.0
            curvature[k, p] = min(max(kept, 0.0), 1.0) * precision[p]
    return misfit, curvature


Greedy = tuple[Subspace, np.ndarray, Beliefs | None, list[float]]
"""The subspace, the scores in it, the beliefs if there is a component, and the gain of each."""


def first_stage(
    covariance: Covariance, most_comps: int, family: Family, noise: str, seed: int
) -> tuple[EmpiricalBayes, Greedy]:
    """The greedy stage. For "auto" the genes share their noise, unless that fit shows that they differ in it."""
    low, middle = np.quantile(covariance.variances, [0.1, 0.5])
    if noise == "constant" or (noise == "auto" and middle < _CLEARLY_UNEVEN * low):
        model = EmpiricalBayes.of(covariance, family, False)
        found = add_greedily(covariance, model, most_comps, seed)
        if noise == "constant" or _has_even_noise(covariance, found):
            return model, found
    model = EmpiricalBayes.of(covariance, family, True)
    return model, add_greedily(covariance, model, most_comps, seed)


def _has_even_noise(covariance: Covariance, found: Greedy) -> bool:
    """A gene that a component has copied shows too, by how little is left of it."""
    space, coordinates, _, _ = found
    left = covariance.variances - np.sum((coordinates @ space.compact) ** 2, axis=0)
    logs = np.log(np.maximum(left, 1e-9 * covariance.variances.mean()))
    distances = np.abs(logs - logs.mean()) / math.sqrt(2 / max(covariance.n_free - len(coordinates), 1))
    return bool(np.sqrt(np.mean(distances**2)) <= _EVEN_SPREAD and distances.max() <= _EVEN_REACH)


def fit_ebcd(
    covariance: Covariance, most_comps: int, family: Family, noise: str, max_iter: int, tol: float, seed: int
) -> Components:
    """Algorithm 1. The objective is the ELBO of equation 34."""
    model, (space, coordinates, beliefs, added) = first_stage(covariance, most_comps, family, noise, seed)
    gains, converged = [0.0], True
    if beliefs is None:
        beliefs = model(np.zeros((1, covariance.n_genes)), None)
        weights = slopes = beliefs.loadings
    else:
        covariance.progress.plan("backfitting", steps=min(max_iter, 40))
        solver = BlockSolver(space, coordinates, model, beliefs)
        if model.per_gene:
            # A component that was fitted alone can settle on a few genes by making their noise small.
            axes = space.spectrum(1 / model.noise(model.squares))[1][: len(coordinates)]
            starts = [solver, BlockSolver(space, axes, model)] if family.symmetric else [solver]
            for start in starts:
                start.climb(ROUGH_TOL, STEPS_A_ROUND // 4)
            solver = max(starts, key=lambda start: start.state.gain)
        gains, converged = solver.solve(max_iter, tol)
        beliefs = solver.state
        weights, slopes = score_weights(covariance, beliefs.gradient)
        gains[-1] += float(np.vdot(beliefs.gradient, slopes - solver.slopes))
        if model.per_gene:
            beliefs = replace(beliefs, lfsr=np.maximum(beliefs.lfsr, _unrelated(model, weights, slopes, beliefs.noise)))
    sizes = np.linalg.norm(beliefs.loadings, axis=1)
    objective = model.null_elbo + np.array(gains)
    details = {"beliefs": beliefs, "per_gene": model.per_gene, "n_added": len(added)}
    return Components(beliefs.loadings, weights, slopes, sizes, objective, converged, details)


def add_greedily(covariance: Covariance, model: EmpiricalBayes, most_comps: int, seed: int) -> Greedy:
    """Fit one component after another to the residuals, until one is null."""
    noise = model.noise(model.squares)
    space = leading_subspace(covariance, most_comps, seed, 1 / noise)
    covariance.progress.plan("adding components", steps=most_comps)
    coordinates, residuals = np.empty((0, len(space))), model.squares
    found: list[Beliefs] = []
    excess, outside = math.inf, model.squares
    while len(found) < min(most_comps, len(space)):
        strengths, axes = space.spectrum(1 / noise, complement(coordinates))
        rest = space.within(axes)
        levels = np.maximum(outside / noise, 1e-12)
        # Genes whose noise is held up by the floor count for less.
        n_genes = levels.sum() ** 2 / (levels @ levels) if model.per_gene else len(levels)
        previous, excess = excess, _excess(covariance, n_genes, len(found), strengths[0], levels.sum())
        if excess < (_BELOW_NOISE if previous < _FAINT else _ABOVE_NOISE):
            break
        signs = (1,) if model.family.symmetric else (1, -1)
        trials = [BlockSolver(rest, sign * np.eye(1, len(rest)), replace(model, squares=residuals)) for sign in signs]
        for trial in trials:
            trial.climb(ROUGH_TOL)
        best = max(trials, key=lambda trial: trial.state.gain)
        if not best.state.loadings.any():
            break
        found.append(best.state)
        coordinates = polar(np.vstack([one.loadings for one in found]) / best.state.noise @ space.compact.T)
        beliefs, slopes = _joined(found), coordinates @ space.compact
        misfit = np.sum((slopes - beliefs.loadings) ** 2 + beliefs.variances, axis=0)
        outside = model.squares - np.sum(slopes**2, axis=0)
        residuals = outside + misfit
        noise, beliefs = model.noise(residuals), replace(beliefs, misfit=misfit)
        covariance.progress.step()
    return space, coordinates, beliefs if found else None, [one.gain for one in found]


def _unrelated(model: EmpiricalBayes, weights: np.ndarray, slopes: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Each gene's q-value for having a part in no component, which bounds its false sign rates from below.

    The rates alone take the scores as known, though a gene helps to make them, and they give it a chance in every
    component. This test is of all slopes together, less what the gene's own noise has put into them.
    """
    own_noise = np.maximum(model.squares - np.sum(slopes**2, axis=0), 0)
    statistics = model.n_cells * np.sum((slopes - weights * own_noise) ** 2, axis=0) / noise
    p_values = special.chdtrc(max(np.count_nonzero(slopes.any(axis=1)), 1), statistics)
    order, q_values = np.argsort(-p_values), np.empty(len(p_values))
    q_values[order] = np.minimum.accumulate(p_values[order] * len(order) / np.arange(len(order), 0, -1))
    return q_values


def _joined(found: list[Beliefs]) -> Beliefs:
    """As much of the beliefs as a warm start needs."""
    loadings, variances = np.vstack([one.loadings for one in found]), np.vstack([one.variances for one in found])
    return replace(found[-1], loadings=loadings, variances=variances, priors=np.vstack([one.priors for one in found]))


def _excess(covariance: Covariance, n_genes: float, n_found: int, largest: float, total: float) -> float:
    """How far the residuals' `largest` eigenvalue lies above that of noise of the same `total` variance.

    The scores are free parameters, so the ELBO rises for a component of pure noise too, and the fitted prior is
    never a point mass. Nullness is judged instead on the Tracy–Widom scale (Johnstone, 2001).
    """
    rows, columns = max(covariance.n_free - n_found, 1), max(n_genes - n_found, 1)
    noise = max(total / (rows * columns), 1 / covariance.n_cells)
    a, b = math.sqrt(rows - 0.5), math.sqrt(columns - 0.5)
    return (largest / noise - (a + b) ** 2) / ((a + b) * (1 / a + 1 / b) ** (1 / 3))
