import numpy as np
import pytest

from phantomfit import minimize
from phantomfit_optimizer.algorithm import Space
from phantomfit_optimizer.analyses.alternatives import Alternatives, usual_tolerance
from phantomfit_optimizer.growing_history import Record


@pytest.mark.parametrize("variables", [5, 10])
def test_scouts_find_a_basin_that_the_search_left_aside(variables):
    rng = np.random.default_rng(variables)
    centres = rng.uniform(-0.7, 0.7, (2, variables))

    def cones(x):
        distance = np.linalg.norm(x - centres, axis=1).min()
        return np.hypot(distance, 0.1) * np.array([1, 2])

    bounds = [(-1, 1)] * variables
    record, search = Record(space := Space.from_bounds(bounds, 2)), minimize(cones, bounds, 2, 60)
    for x, f in zip(search.x, search.f, strict=True):
        record.append(x, f)
    plan = Alternatives(tolerance=usual_tolerance(record.history), scouts_left=35)
    assert len(plan.groups(space, record.history).members) == 1
    while len(points := plan.advance(space, record.history, 110 - len(record), rng)):
        for x in points:
            record.append(x, cones(x))
    fits = record.history.x[[rows[0] for rows in plan.groups(space, record.history).members]]
    assert len(fits) == 2
    assert np.linalg.norm(fits[:, None] - centres, axis=2).min(axis=0).max() < 0.1
