"""Choosing the rank and the penalty: by held-out entries, by information criteria, or from a spectrum."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from scfactor._engine.summary import Summary
from scfactor._models.gmf.fitting.descent import alternate
from scfactor._models.gmf.fitting.fit import Run, Settings
from scfactor._models.gmf.fitting.spectrum import working_spectrum
from scfactor._models.gmf.fitting.stages import Stage, affordable_cells
from scfactor._models.gmf.kernels.cell_plan import FROZEN, ONE_STEP
from scfactor._models.gmf.kernels.sweep import sweep
from scfactor._models.gmf.model.problem import Holdout, Problem, State
from scfactor._models.gmf.model.sampling import LARGE, SMALL, draw
from scfactor._models.rank import EDGE_POINTS, RankChoice, eigengap_choice

CRITERIA = ("eigengap", "cv", "aic", "bic")
_LARGEST_DEFAULT_RANK = 50
_PENALTY_FACTORS = np.array([0.25, 0.5, 0.7, 1.0, 1.4, 2.0, 3.0])
# Criteria compare fits that differ by far more than this share of the objective.
_LOOSE = 1e-3
# The whole automatic penalty makes surplus components harmless, and lets them make up for its shrinkage,
# so ranks are compared under this share of it.
_PATH_PENALTY = 0.4
# A rank starts from the fit of the rank above, which is close.
_PATH_SWEEPS = 6
# A spectrum is read after so many sweeps: its gaps open long before the fit converges.
_SPECTRUM_SWEEPS = 4


class Selector:
    """It works on a random sample of bounded size, as a data set of its own."""

    def __init__(self, problem: Problem, summary: Summary, null: State, settings: Settings) -> None:
        self._rng, self._settings = np.random.default_rng([settings.seed, 2]), settings
        problem = replace(settings, rank=1).posed(problem, summary, null.layout)
        # A spectrum holds the sample's dense residuals.
        size = int(np.clip(problem.n_cells // 8, 1.5 * SMALL, LARGE))
        cells, _ = draw(problem, min(size, affordable_cells(problem.n_genes)), self._rng)
        problem.source.runtime.progress.plan("sampling", cells=problem.n_cells)
        self._problem = problem.subset(cells)
        self._null = replace(null, cells=null.cells[cells])
        if settings.penalty:
            # Singular values, which the penalty is compared with, grow like the root of the cells.
            self._settings = replace(settings, penalty=settings.penalty * np.sqrt(len(cells) / problem.mass.sum()))
        self._size_limit = min(len(cells), problem.n_genes)

    def rank(self, criterion: str, ranks: np.ndarray | None, n_folds: int) -> RankChoice:
        if criterion == "eigengap":
            choice = self._by_eigengap(ranks)
        else:
            ranks = self._default_ranks() if ranks is None else ranks
            choice = self._by_folds(ranks, n_folds) if criterion == "cv" else self._by_information(ranks, criterion)
        return replace(choice, info=choice.info | {"n_cells": self._problem.n_cells})

    def penalty_factor(self, n_folds: int) -> tuple[float, dict[str, np.ndarray]]:
        """The multiple of the automatic penalty with the least held-out deviance, and the table."""

        def path(problem: Problem) -> Iterator[State]:
            first = self._fit(problem, self._settings.rank)
            for factors in (_PENALTY_FACTORS[_PENALTY_FACTORS < 1][::-1], _PENALTY_FACTORS[_PENALTY_FACTORS >= 1]):
                state = first.copy()
                for factor in factors:
                    state.penalty = factor * first.penalty
                    alternate(problem, state, 10, _LOOSE)
                    yield state

        deviances = self._held_out(path, n_folds, len(_PENALTY_FACTORS))
        n_below = int(np.sum(_PENALTY_FACTORS < 1))
        deviances[:, :n_below] = deviances[:, :n_below][:, ::-1].copy()
        table = {"factor": _PENALTY_FACTORS, "cv": deviances.mean(axis=0), "cv_se": _standard_error(deviances)}
        return float(_PENALTY_FACTORS[np.argmin(table["cv"])]), table

    def _fit(self, problem: Problem, rank: int, penalty_factor: float = 1.0, most_sweeps: int | None = None) -> State:
        settings = replace(self._settings, rank=rank, penalty_factor=penalty_factor)
        run = Run(problem, self._null.layout, settings, self._rng)
        assert isinstance(settings.init, str)
        state = run.start(Stage(problem, slice(None)), run.design(problem, self._null), settings.init)
        run.descend(problem, state, most_sweeps or settings.max_iter, settings.tol or _LOOSE)
        return state

    def _rank_path(self, problem: Problem, ranks: np.ndarray) -> Iterator[State]:
        """Downwards, each fit starting from the strongest components of the last. The dispersion is held."""
        state = self._fit(problem, int(ranks[-1]), penalty_factor=_PATH_PENALTY)
        yield state
        for rank in ranks[-2::-1]:
            state = state.with_components(slice(0, rank))
            alternate(problem, state, _PATH_SWEEPS, 2 * _LOOSE)
            yield state

    def _held_out(self, path: Callable[[Problem], Iterator[State]], n_folds: int, n_states: int) -> np.ndarray:
        """Folds × states: the deviance per entry that was hidden from the fit."""
        progress, deviances = self._problem.source.runtime.progress, np.empty((n_folds, n_states))
        progress.plan("folds", steps=deviances.size)
        for fold in range(n_folds):
            hidden = Holdout(self._settings.seed, fold / n_folds, 1 / n_folds)
            test = replace(self._problem, holdout=hidden.complement())
            for index, state in enumerate(path(replace(self._problem, holdout=hidden))):
                if fold == index == 0:
                    dispersion = state.dispersion  # one yardstick for all folds
                loss = sweep(
                    test, replace(state, dispersion=dispersion), FROZEN, gene_sums=False, batch_sums=False
                ).loss
                deviances[fold, index] = 2 * loss * n_folds / (test.n_cells * test.n_genes)
                progress.step()
        return deviances

    def _by_folds(self, ranks: np.ndarray, n_folds: int) -> RankChoice:
        deviances = self._held_out(lambda problem: self._rank_path(problem, ranks), n_folds, len(ranks))[:, ::-1]
        mean = deviances.mean(axis=0)
        # The smallest rank that is no worse than the best, fold by fold, by more than a standard error.
        excess = deviances - deviances[:, [np.argmin(mean)]]
        good = excess.mean(axis=0) <= _standard_error(excess) + 2e-4 * mean.min()
        return RankChoice(
            int(ranks[np.argmax(good)]), "cv", {"rank": ranks, "cv": mean, "cv_se": _standard_error(deviances)}
        )

    def _by_information(self, ranks: np.ndarray, criterion: str) -> RankChoice:
        problem, layout = self._problem, self._null.layout
        problem.source.runtime.progress.plan("ranks", steps=len(ranks))
        losses = []
        for state in self._rank_path(problem, ranks):
            losses.append(
                2 * sweep(problem, replace(state, cells=state.cells.copy()), ONE_STEP, gene_sums=False).cell_losses
            )
            problem.source.runtime.progress.step()
        n, m, by_cell = problem.n_cells, problem.n_genes, np.array(losses[::-1])
        of_cells, of_genes = (
            n * (layout.n_gene_terms + ranks),
            m * (layout.n_cell_terms + problem.n_batches - 1 + ranks),
        )
        deviance, error = by_cell.sum(axis=1), by_cell.std(axis=1) * np.sqrt(n)
        table = {"rank": ranks, "deviance": deviance, "n_parameters": of_cells + of_genes}
        # A cell's parameters rest on m entries and a gene's on n, so those are BIC's sample sizes.
        for name, cost in (("aic", 2 * (of_cells + of_genes)), ("bic", of_cells * np.log(m) + of_genes * np.log(n))):
            table |= {name: deviance + cost, f"{name}_se": error}
        return RankChoice(int(ranks[np.argmin(table[criterion])]), criterion, table)

    def _default_ranks(self) -> np.ndarray:
        guess = self._by_eigengap(None).rank if self._size_limit > 2 * EDGE_POINTS else self._size_limit
        largest = min(max(10, int(1.25 * guess) + 4), _LARGEST_DEFAULT_RANK, max(self._size_limit - 1, 1))
        return np.arange(1, largest + 1)

    def _by_eigengap(self, ranks: np.ndarray | None) -> RankChoice:
        """Onatski's rule on the working residuals of a fit that is large enough.

        The residuals of the design alone will not do, since a curved link spreads each factor over several eigenvalues.
        """
        problem = self._problem
        if ranks is None:
            ranks = np.arange(
                1, max(min(_LARGEST_DEFAULT_RANK, self._size_limit // 2, self._size_limit - EDGE_POINTS), 1) + 1
            )
        problem.source.runtime.progress.plan("spectrum", cells=15 * problem.n_cells)
        n_values = int(ranks[-1]) + EDGE_POINTS + 1
        state = self._fit(problem, min(int(ranks[-1]), self._size_limit), most_sweeps=_SPECTRUM_SWEEPS)
        return eigengap_choice(working_spectrum(problem, state, n_values, self._rng), ranks)


def _standard_error(by_fold: np.ndarray) -> np.ndarray:
    return by_fold.std(axis=0, ddof=1) / np.sqrt(len(by_fold))
