"""What the models' users do when LAPACK can factor nothing, which finite data does not provoke."""

import numpy as np
import pytest
from scipy.linalg import lapack

from phantomfit import minimize
from phantomfit_common.errors import OptionError
from phantomfit_optimizer.algorithm import History, Space
from phantomfit_optimizer.surrogates.objective_models import fit_surrogate

BOX = [(0, 1)] * 2


@pytest.fixture(autouse=True)
def indefinite(monkeypatch):
    factor = lapack.dpotrf
    monkeypatch.setattr(lapack, "dpotrf", lambda matrix, **how: factor(-matrix, **how))


@pytest.mark.parametrize("name", ["idw-saea", "parego"])
def test_a_search_warns_and_goes_on_at_random(name, caplog):
    result = minimize(lambda x: x, BOX, budget=20, algorithm=name, options={"initial_points": 10})
    assert len(np.unique(result.x, axis=0)) == 20
    assert caplog.text.count("This batch is random") == 1


def test_a_surrogate_is_refused():
    x, done = np.random.default_rng(0).random((20, 2)), np.ones(20, bool)
    with pytest.raises(OptionError, match="no surrogate fits"):
        fit_surrogate(Space.from_bounds(BOX, 2), History(x, x, done, ~done))
