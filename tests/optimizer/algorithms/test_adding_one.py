"""One new file in a copy of the package adds an algorithm, with no line elsewhere."""

import json
import shutil
from pathlib import Path

import phantomfit_optimizer

HILL_CLIMBER = '''"""Perturbs the best point so far."""

import numpy as np
from pydantic import Field

from phantomfit_optimizer.algorithm import Algorithm, Space
from phantomfit_optimizer.options import AlgorithmOptions
from phantomfit_optimizer.replay import Replay, Search


class Options(AlgorithmOptions):
    step: float = Field(0.1, gt=0, le=1)


def create(space: Space, *, budget: int, seed: int, options: Options) -> Algorithm:
    def search(rng: np.random.Generator) -> Search:
        x = space.from_unit(rng.random((10, space.variables)))
        while True:
            f = yield x
            best = space.to_unit(x[f.sum(axis=1).argmin()])
            moved = space.from_unit(best + rng.normal(0, options.step, x.shape))
            x = np.clip(moved, space.lower, space.upper)

    return Replay(space, seed, search)
'''


def test_a_new_file_is_found_run_and_checked(cli, tmp_path):
    package = Path(phantomfit_optimizer.__file__).parent
    copy = shutil.copytree(package, tmp_path / package.name)
    (copy / "algorithms/hill_climber.py").write_text(HILL_CLIMBER)

    def benchmark(algorithm):
        flags = "--seeds", 3, "--budget", 200, "--workers", 1, "--out", "runs", "--json"
        return cli("benchmark", "-a", algorithm, "-a", "random", "-p", "zdt1", *flags, cwd=tmp_path)

    done = benchmark("hill-climber:step=0.2")
    assert done.returncode == 0, done.stderr
    climber, blind = json.loads(done.stdout)["results"]
    assert climber["igd_median"] < blind["igd_median"]
    refused = benchmark("hill-climber:step=2")
    assert refused.returncode != 0
    assert "option step of hill-climber" in refused.stderr
