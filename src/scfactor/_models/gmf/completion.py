"""The scores that a cell would have had with all modalities, predicted from those that it has.

The penalty leaves such a cell at zero in whatever only the other modalities show, which would set it apart. So some
complete cells are scored again without those modalities, and the way from there to their own scores is learnt.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from scfactor._engine import Runtime
from scfactor._models.gmf.kernels.cell_plan import ROUGH
from scfactor._models.gmf.kernels.sweep import sweep
from scfactor._models.gmf.model.modalities import relative_shares
from scfactor._models.gmf.model.problem import Problem, State
from scfactor._models.gmf.model.sampling import draw, leverage
from scfactor._models.gmf.model.standardize import with_intercept
from scfactor._models.neighbours import nearest_cells

_LANDMARKS, _LEAST_LANDMARKS, _N_NEIGHBOURS = 2000, 50, 15
# No cell counts as shallower than this share of the typical one.
_LEAST_DEPTH = 0.25


class Bridge(NamedTuple):
    """For the cells that have the modalities marked in `pattern`. All is in the solver's scores."""

    pattern: np.ndarray
    information: np.ndarray
    """That of a typical cell about its scores, which has `total` as its summed Fisher weights."""
    total: float
    evidence: np.ndarray
    """That of the landmarks."""

    def evidence_of(self, scores: np.ndarray, cell_totals: np.ndarray, penalty: float) -> np.ndarray:
        """The pull of a cell's values on its scores, at a typical depth. The penalty has no part in it."""
        depth = np.maximum(cell_totals / self.total, _LEAST_DEPTH)[:, None]
        return scores @ self.information + scores * penalty / depth


@dataclass(frozen=True)
class Completion:
    bridges: list[Bridge]
    targets: np.ndarray
    """The landmarks' own scores."""
    batch: np.ndarray
    metric: np.ndarray

    @classmethod
    def fit(cls, problem: Problem, state: State) -> Completion | None:
        """`None` if too few cells are complete."""
        present = problem.rows["shares"] > 0
        complete = replace(problem, rows={**problem.rows, "weight": problem.rows["weight"] * present.all(axis=1)})
        if complete.n_active < _LEAST_LANDMARKS or len(problem.parts) < 2:
            return None
        cells = draw(complete, _LANDMARKS, np.random.default_rng(0), leverage(state.scores))[0]
        sample, targets, bridges = problem.subset(cells), state.scores[cells], []
        loadings, n_parts = state.without_intercepts(state.loadings), len(problem.parts)
        # A query may have one modality, all but one, or a combination that some fitted cells have.
        single = np.eye(n_parts, dtype=bool)
        for pattern in np.unique(np.vstack([single, ~single, np.unique(present, axis=0)]), axis=0):
            if pattern.all() or not pattern.any():
                continue
            shares = relative_shares(problem.parts, pattern[None])
            weights = state.curvature * problem.spread(shares[0] / problem.mean_shares)
            bridge = Bridge(pattern, (loadings.T * weights) @ loadings, float(weights.sum()), np.empty(0))
            alone = replace(sample, rows={**sample.rows, "shares": np.repeat(shares, len(cells), axis=0)})
            own = replace(state, cells=state.cells[cells])
            # The second sweep expands the zeros round where the cells have gone.
            last = [sweep(alone, own, ROUGH, gene_sums=False, batch_sums=False) for _ in range(2)][-1]
            evidence = bridge.evidence_of(own.scores, last.cell_information, state.penalty)
            bridges.append(bridge._replace(evidence=evidence - targets * _own_part(problem, state, pattern)))
        stretched = state.curvature * problem.spread([part.weight for part in problem.parts] / problem.mean_shares)
        values, axes = np.linalg.eigh((loadings.T * stretched) @ loadings)
        return cls(bridges, targets, problem.rows["batch"][cells], axes * np.sqrt(np.maximum(values, 0)))

    def moved(self, offsets: np.ndarray) -> Completion:
        """With each batch's `offsets` added to the landmarks' scores."""
        offsets = offsets[self.batch]
        bridges = [
            own._replace(evidence=(own.evidence + offsets @ own.information).astype(np.float32)) for own in self.bridges
        ]
        return Completion(bridges, (self.targets + offsets).astype(np.float32), self.batch, self.metric)

    def complete(
        self,
        problem: Problem,
        state: State,
        present: np.ndarray,
        information: np.ndarray,
        offsets: np.ndarray,
        *,
        fitted: bool,
    ) -> np.ndarray:
        """Change the cells of `state` that lack a modality, and mark them.

        `offsets` lead from each batch's scores to the landmarks' frame. `fitted` cells have had a say in the loadings.
        """
        changed, layout = np.zeros(problem.n_cells, bool), state.layout
        for bridge in self.bridges:
            if not len(cells := np.flatnonzero((present == bridge.pattern).all(axis=1))):
                continue
            scores, offset = state.scores[cells], offsets[problem.rows["batch"][cells]]
            evidence = bridge.evidence_of(scores, information[cells], state.penalty) + offset @ bridge.information
            evidence -= scores * _own_part(problem, state, bridge.pattern) if fitted else 0
            step = self._predicted(bridge, evidence, problem.source.runtime) - offset - scores
            # The intercepts give back what the step adds to a modality's total.
            terms = state.genes[:, layout.intercepts] * state.curvature[:, None]
            state.cells[cells, layout.intercepts] -= (
                step @ state.loadings.T @ terms / np.maximum(terms.sum(axis=0), 1e-30)
            )
            state.cells[cells, layout.latent] += step
            changed[cells] = True
        return changed

    def trial(self, pattern: np.ndarray, runtime: Runtime) -> np.ndarray | None:
        """The landmarks' scores as each is predicted from the others, if it had only the modalities in `pattern`."""
        bridge = next((own for own in self.bridges if np.array_equal(own.pattern, pattern)), None)
        return None if bridge is None else self._predicted(bridge, bridge.evidence, runtime, others=True)

    def _predicted(self, bridge: Bridge, evidence: np.ndarray, runtime: Runtime, *, others: bool = False) -> np.ndarray:
        """A linear regression, plus its mean error in the nearest landmarks."""
        known = with_intercept(bridge.evidence, True)
        # Evidence has noise of about the variance `information`, so this ridge is worth a few landmarks.
        ridge = np.pad(len(bridge.information) * bridge.information, (1, 0)) + 1e-6 * np.diag(np.sum(known**2, axis=0))
        slopes = np.linalg.lstsq(known.T @ known + ridge, known.T @ self.targets)[0]
        linear, landmarks = with_intercept(evidence, True) @ slopes, known @ slopes
        near, errors = (
            nearest_cells(landmarks @ self.metric, linear @ self.metric, _N_NEIGHBOURS, runtime, others=others),
            self.targets - landmarks,
        )
        for column in near.cells.T:
            linear += errors[column] / near.cells.shape[1]
        return linear


def _own_part(problem: Problem, state: State, pattern: np.ndarray) -> np.ndarray:
    """By component: the evidence for its scores that a fitted cell owes to its own say in the loadings."""
    shares = relative_shares(problem.parts, pattern[None])[0]
    tempering = np.array([part.tempering for part in problem.parts])
    variances = state.curvature * problem.spread(shares * tempering / problem.mean_shares)
    squares = problem.mass @ np.square(state.scores)
    hessians = state.curvature[:, None] * squares + state.gene_ridge(problem)[:, state.layout.latent]
    return np.sum(variances[:, None] / np.maximum(hessians, 1e-300), axis=0)
