"""One short run of each flaw. `python -m benchmarks.untidy` has the medians."""

import pytest

from benchmarks.untidy import FLAWS, SHAPES, score

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize("flaw", FLAWS)
def test_a_flaw_costs_little_of_the_true_hypervolume(flaw):
    shape = SHAPES["distances"]
    budget = 120 if flaw == "crashes" else 60
    assert score(flaw, shape, budget, 0, {}) > 0.9 * shape.score(shape.optima)
