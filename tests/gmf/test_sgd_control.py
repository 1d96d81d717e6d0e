import numpy as np
import pytest
from gmf_support import planted
from support import round_trip

import scfactor as sf
from scfactor._messages import ConvergenceWarning
from scfactor._models.gmf.fitting import sgd


def fitted(control=None, **options):
    keywords = {"family": "poisson", "penalty": 2, "solver": "sgd", "sgd_control": control} | options
    return sf.tl.gmf(planted(), 3, copy=True, **keywords)


def final(adata):
    return adata.uns["gmf"]["objective"][-1]


@pytest.fixture(scope="module")
def usual():
    return fitted()


@pytest.mark.parametrize(
    "control",
    [
        {"cells": 50},
        {"genes": 60},
        {"rate": 0.2},
        {"rate": 100},
        {"decay": 0},
        {"power": 1},
        {"gradient_smoothing": 1},
        {"hessian_smoothing": 0.01},
    ],
    ids=str,
)
def test_each_control_changes_the_way_and_not_the_end(control, usual):
    found = fitted(control)
    assert final(found) != final(usual)
    assert final(found) == pytest.approx(final(usual), rel=3e-3)


def test_minibatches_have_the_size_that_was_asked_for(monkeypatch):
    shapes, tiles = set(), sgd.dense_tiles
    monkeypatch.setattr(sgd, "dense_tiles", lambda block, *rest: shapes.add(block.shape) or tiles(block, *rest))
    fitted({"cells": 100, "genes": 20})
    assert shapes == {(100, 20)}


def test_the_controls_are_stored_and_repeat_the_fit(tmp_path):
    first = fitted({"rate": 0.25, "cells": np.int64(80)})
    stored = round_trip(first, tmp_path / "fit.h5ad").uns["gmf"]["params"]["sgd_control"]
    defaults = {"decay": 0.1, "power": 0.75, "gradient_smoothing": 0.5, "hessian_smoothing": 0.2}
    assert stored == defaults | {"rate": 0.25, "cells": 80}
    np.testing.assert_array_equal(fitted(stored).obsm["X_gmf"], first.obsm["X_gmf"])
    assert "sgd_control" not in fitted(solver="auto").uns["gmf"]["params"]


@pytest.mark.parametrize("control", [{"rate": 1e-7}, {"decay": 1e9}], ids=str)
def test_steps_that_vanish_do_not_pass_for_convergence(control):
    with pytest.warns(ConvergenceWarning):
        assert not fitted(control, max_iter=60).uns["gmf"]["converged"]


@pytest.mark.parametrize(
    ("control", "error", "message"),
    [
        (0.1, TypeError, "must be a mapping"),
        ({"rates": 0.1}, ValueError, "'rate'"),
        ({"rate": 0}, ValueError, "above 0"),
        ({"decay": np.nan}, ValueError, "finite"),
        ({"cells": 0.5}, ValueError, "integer"),
        ({"hessian_smoothing": 1.5}, ValueError, "at most 1"),
    ],
)
def test_bad_controls_are_refused(control, error, message):
    with pytest.raises(error, match=message):
        fitted(control)


def test_another_solver_refuses_the_controls():
    with pytest.raises(ValueError, match="needs solver='sgd'"):
        fitted({"rate": 0.1}, solver="newton")
