"""What sparse PCA, EBCD and NMF share: a cell is a sum of components, and is novel by its residual and place."""

from typing import Any

import numpy as np

from scfactor._adata.model import Field, Model
from scfactor._adata.query import Query
from scfactor._engine import BlockSource
from scfactor._engine.summary import Summary
from scfactor._models.design import Design
from scfactor._models.nmf.markers import fractions
from scfactor._models.novelty import LinearModel, percentiles, standardized
from scfactor._models.surroundings import linear_novelty

# A new batch is centred on its own cells as far as it has more than this many.
_PRIOR_CELLS = 20
_LEEWAY = 1.5


def misfit_record(model: LinearModel, source: BlockSource, batch: np.ndarray, active: np.ndarray) -> dict[str, Any]:
    """For `LinearFactors.misfits`."""
    found = model.calibration(source, batch, active)
    return {"by_cell": found.by_cell, "slope": found.slope, "shared": found.shared}


class LinearFactors(Model):
    scale = Field("var", optional=True)
    """What each gene was divided by."""
    misfits = Field("uns", optional=True)
    """Those of some fitted cells."""

    @property
    def scales(self) -> np.ndarray:
        return np.ones(len(self.loadings)) if self.scale is None else self.scale

    @property
    def abundance(self) -> np.ndarray:
        return super().abundance * self.scales

    def novelty_of(
        self,
        query: Query,
        scores: np.ndarray,
        model: LinearModel,
        source: BlockSource,
        design: Design,
        summary: Summary,
    ) -> np.ndarray | None:
        """`model` is this one for the query's genes, with centres for the known batches."""
        n_known, usual = len(model.centres), self.misfits
        typical = model.centres.mean(axis=0) if n_known else np.zeros(source.n_cols)
        prior = _PRIOR_CELLS if n_known else 1e-9
        new = (summary.batch_sums[n_known:] + prior * typical) / (design.batch_sizes[n_known:, None] + prior)
        misfit = model._replace(centres=np.vstack([model.centres, new])).misfit(source, design.batch)
        # NMF has no centres, so its own cells share some of their residuals.
        if usual is not None or not self.has_usages:
            query.warn_if_shifted(misfit.shared - _LEEWAY * float(usual["shared"] if usual else 0))
        if usual is None or query.keywords is not None:
            return None
        own, usual = misfit.by_cell - usual["slope"] * misfit.detection, np.asarray(usual["by_cell"])
        own, usual = standardized(own, usual), standardized(usual, usual)
        if (points := self.reference_points) is None:
            found = percentiles(own, usual)
        else:
            places, is_new = self._places(scores), design.batch >= max(n_known, 1)
            found = linear_novelty(places, own, design.batch, is_new, self._places(points), usual, source.runtime)
        return np.where(summary.empty_cells, 1.0, found)

    def _places(self, scores: np.ndarray) -> np.ndarray:
        """Usages grow with a cell's depth, and their noise with them. The roots of their shares do not."""
        return np.sqrt(fractions(scores)) if self.has_usages else scores
