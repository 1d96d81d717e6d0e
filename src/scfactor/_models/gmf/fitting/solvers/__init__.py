"""The solvers: which loop each runs, and whether it runs on samples first."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from scfactor._models.gmf.fitting.solvers import sgd
from scfactor._models.gmf.fitting.solvers.alternating import alternate
from scfactor._models.gmf.fitting.solvers.descent import Descent
from scfactor._models.gmf.model.problem import Problem


class Solver(NamedTuple):
    descend: Callable[..., Descent]
    """(problem, state, max_sweeps, tol, *, tuner, first, rng, systems), changing the state in place."""
    staged: bool
    check: Callable[[Problem], None] = lambda _: None
    """Refuses a problem that it cannot take, before any work is done."""
    slack: float = 1.0
    """A factor on the default tolerance, for a solver whose steps promise more than they keep."""


def _alternate(*args: Any, rng: Any, **keywords: Any) -> Descent:
    return alternate(*args, **keywords)


SOLVERS = {
    "auto": Solver(_alternate, staged=True),
    "airwls": Solver(_alternate, staged=False),
    "newton": Solver(partial(_alternate, diagonal=True), staged=False, slack=4.0),
    "sgd": Solver(sgd.descend, staged=True, check=sgd.check),
}
