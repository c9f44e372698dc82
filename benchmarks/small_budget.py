"""Compares the default optimizer at 50 and 100 evaluations with qLogNEHVI, and ablates its parts.

python -m benchmarks.small_budget peer RUNS       two CPU hours, nearly all of them BoTorch's
python -m benchmarks.small_budget ablation RUNS   ten CPU minutes

Finished runs in the folder RUNS are reused. A *gap* is the share of the true front's hypervolume
that a run lacks, with the reference point just beyond the front's ends. It needs the `peers` extra.
"""

import argparse
import contextlib
import re
import tempfile
from functools import cache
from importlib import import_module
from pathlib import Path

import numpy as np

from phantomfit.benchmarking import runner
from phantomfit.benchmarking.peers.bbob_biobj import PREFIX, coco_problem
from phantomfit.benchmarking.plan import load_problem, plan
from phantomfit_optimizer.algorithm import Array
from phantomfit_optimizer.indicators import hypervolume

PROBLEMS = (
    *(f"{name}:variables=6" for name in ("zdt1", "zdt3", "zdt2-rotated", "dtlz2", "dtlz7")),
    *("vlmop2", f"{PREFIX}-f4", f"{PREFIX}-f14"),
)
SEEDS, PEER_SEEDS = 10, 5
LOCAL_PARTS = ("steering", "radial-term", "value-weights", "relevance", "probes", "crash-penalty")


@cache
def best_hypervolume(name: str) -> float:
    """Return the hypervolume of the problem's true front, or COCO's best known value."""
    problem = load_problem(name)
    if problem.reference_front is not None:
        return hypervolume(problem.reference_front, problem.close_reference_point)
    # COCO reports the best known value only in its log.
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        coco, pair = import_module("cocoex"), coco_problem(problem.name, problem.space.variables)
        coco.log_level("warning")
        pair.observe_with(coco.Observer(PREFIX, ""))(np.zeros(problem.space.variables))
        pair.free()
        log = next(Path().rglob("*.dat")).read_text()
    return float(re.findall(r"reference value = (\S+)", log)[0])


def gaps(name: str, runs: list[runner.Outcome], evaluations: int) -> Array:
    """Return the share of the best hypervolume that each run lacks after this many evaluations."""
    reference = load_problem(name).close_reference_point
    volumes = [hypervolume(run.f[:evaluations], reference) for run in runs]
    return 1 - np.array(volumes) / best_hypervolume(name)


def outcomes(
    folder: Path, algorithm: str, name: str, budget: int, seeds: int = SEEDS
) -> list[runner.Outcome]:
    """Run an algorithm on a problem for each seed, reusing the finished runs in `folder`."""
    runs = plan([algorithm], [name], seeds=seeds, budget=budget)
    return list(runner.carry_out(runs, folder).values())


def beside_the_peer(folder: Path, seeds: int) -> None:
    """Print the median gaps of the default optimizer and of qLogNEHVI on each problem.

    qLogNEHVI takes no notice of the budget, so its long runs give the short ones too.
    """
    print("| Problem | Default, 50 | qLogNEHVI, 50 | Default, 100 | qLogNEHVI, 100 | CPU s, 100 |")
    print("|---" * 6 + "|")
    for name in PROBLEMS:
        theirs, cells = outcomes(folder, "qlognehvi", name, 100, seeds), []
        for budget in (50, 100):
            ours = outcomes(folder, "idw-saea", name, budget)
            cells += [f"{np.median(gaps(name, runs, budget)):.3g}" for runs in (ours, theirs)]
        own, peer = (np.median([run.seconds for run in runs]) for runs in (ours, theirs))
        print(f"| `{name}` | {' | '.join(cells)} | {own:.1f}, {peer:.0f} |", flush=True)


def ablation(folder: Path) -> None:
    """Print the factor by which the gaps change when each part of the optimizer is left out.

    The local search's parts are tested without the global model, since the local search would
    otherwise take over only later.
    """
    names = (*PROBLEMS, "zdt1-crashing:variables=5")

    @cache
    def medians(budget: int, *without: str) -> Array:
        algorithm = "idw-saea" + f":without={list(without)}".replace("'", '"') * bool(without)
        runs = (gaps(name, outcomes(folder, algorithm, name, budget), budget) for name in names)
        return np.array([np.median(it) for it in runs])

    rows = [(50, part, ()) for part in ("global-model", "transforms", "crash-penalty")]
    rows += [(100, "global-model", ()), *((100, it, ("global-model",)) for it in LOCAL_PARTS)]
    for budget, part, besides in rows:
        ratios = medians(budget, *besides, part) / medians(budget, *besides)
        ends = (f"`{names[k]}` {ratios[k]:.2f}" for k in (ratios.argmax(), ratios.argmin()))
        print(f"| `{part}` | {budget} | {np.exp(np.log(ratios).mean()):.2f} |", *ends, sep=" ")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=["peer", "ablation"])
    parser.add_argument("runs", type=Path)
    parser.add_argument("--peer-seeds", type=int, default=PEER_SEEDS)
    given = parser.parse_args()
    if given.table == "peer":
        beside_the_peer(given.runs, given.peer_seeds)
    else:
        ablation(given.runs)
