"""Measures the hypervolume and time of direct planning, and of tuned IPSA and HIPO.

python -m benchmarks.planning methods SHARED [--seeds 5] [--seconds 5] [--budget 300]
python -m benchmarks.planning stages SHARED [--seeds 3] [--seconds 5]
python -m benchmarks.planning tuning SHARED [--seeds 5] [--implants NAME...]
python -m benchmarks.planning speed SHARED [--seeds 3] [--seconds 600]

SHARED holds the reference data. A hypervolume is of the LCI and LSI above the protocol's least, on
points that no search has seen. `--keep FILE` stores each finished run, and skips those that it has.
"""

import argparse
import json
import resource
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import cache, partial
from multiprocessing import get_context
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from phantomfit import minimize
from phantomfit_dose.planning.direct.bezea import bernstein
from phantomfit_dose.planning.direct.budget import Budget
from phantomfit_dose.planning.direct.search import SHARES, Shares, search
from phantomfit_dose.planning.implant import Implant
from phantomfit_dose.planning.penalties.model import METHODS, Method
from phantomfit_dose.planning.penalties.tuning import build_tuning
from phantomfit_dose.planning.problem import Problem, build_problem
from phantomfit_operations.inputs import Inputs
from phantomfit_operations.planning.inputs import ImplantRequest, read_request
from phantomfit_optimizer.indicators import hypervolume

# Each real implant has a plan, a structure set and a protocol.
REAL = {
    "prostate-50cc": ("dose/prostate-50cc/PL001.dcm", "dose/prostate-50cc/SS001.dcm", "prostate"),
    "cervix-oblique": (
        "clinical-files/cervix-oblique/RP.dcm",
        "clinical-files/cervix-oblique/RS.dcm",
        "embrace-ii",
    ),
}
SYNTHETIC = [f"{site}-{seed}" for site in ("prostate", "cervix") for seed in (1, 2, 3)]
TABLES = "dose/sources/gammamed-plus-hdr"
FRESH_POINTS, FRESH_SEED = 200_000, 2**31
PUBLISHED = {"covariance": "full", "population_size": 410}
CURVE_PLANS = 21
STAGES = {
    "direct": SHARES,
    "mo-gomea": Shares(0, 0.8, 0.1, 0.1),
    "ascent alone": Shares(0.9, 0, 0.1, 0),
    "5% gomea, 5% bezea": Shares(0.8, 0.05, 0.1, 0.05),
    "20% gomea, 10% bezea": Shares(0.6, 0.2, 0.1, 0.1),
}

Run = tuple[str, str, int, float]
"""A run's implant, method and seed, and its budget in seconds or evaluations."""


@cache
def implant_of(shared: Path, name: str) -> Implant:
    """Read a real implant from `shared`, or make a synthetic one from a name such as `cervix-2`."""
    if name in REAL:
        plan, structures, protocol = REAL[name]
        files, tables, seed = (shared / plan, shared / structures), shared / TABLES, 0
    else:
        site, number = name.split("-")
        protocol = "prostate" if site == "prostate" else "embrace-ii"
        files, tables, seed = (None, None), None, int(number)
    request = ImplantRequest(
        *files, protocol=protocol, source_tables=tables, seed=seed, demo=name not in REAL
    )
    with Inputs() as inputs:
        return read_request(request, inputs, request.tables(inputs)).implant


@cache
def problem_of(shared: Path, name: str, **sample: int) -> Problem:
    """Build an implant's planning problem. `sample` sets the number and seed of its dose points."""
    return build_problem(implant_of(shared, name), **sample)


def tuned(implant: Implant, problem: Problem, method: Method, by: str, seed: int, budget: int):
    """Tune a planning method with the algorithm `by`, and return the plans on the front."""
    tuning = build_tuning(implant, problem, method)
    names = [it.name for it in tuning.parameters]
    with threadpool_limits(1):
        result = minimize(
            lambda x: tuning.objectives(dict(zip(names, x, strict=True))),
            [(0, it.high) for it in tuning.parameters],
            budget=budget,
            seed=seed,
            algorithm=by,
            options=PUBLISHED if by == "mamalgam" else None,
            initial_bounds=[(it.first, it.last) for it in tuning.parameters],
        )
        return np.array([tuning.plan(dict(zip(names, x, strict=True))) for x in result.front.x])


def perform(shared: Path, run: Run) -> dict:
    """Carry out one run, and score its plans on dose points that the search has not seen."""
    name, method, seed, budget = run
    problem, (kind, _, by) = (
        problem_of(shared, name),
        method.partition(" by "),
    )
    curve = None
    if by:
        plans = tuned(implant_of(shared, name), problem, kind, by, seed, int(budget))
    elif kind == "unlimited":  # Like IPSA and HIPO, it limits no hot spots or dwell-time steps.
        implant = implant_of(shared, name)
        protocol = replace(implant.protocol, modulation=1e3, hot_cc=1e3)
        unlimited = build_problem(replace(implant, protocol=protocol))
        plans = search(unlimited, Budget(budget, is_timed=True), seed).plans
    else:
        plans, controls = search(problem, Budget(budget, is_timed=True), seed, STAGES[kind])
        curve = bernstein(CURVE_PLANS) @ controls
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    fresh = problem_of(shared, name, points=FRESH_POINTS, seed=FRESH_SEED)
    f = np.vstack([fresh.indices(part) for part in np.array_split(plans, len(plans) // 50 + 1)])
    return {
        "hypervolume": hypervolume(-f, -problem.corner),
        "curve": None if curve is None else hypervolume(-fresh.indices(curve), -problem.corner),
        "satisfactory": bool((f > 0).all(axis=1).any()),
        "dwells": len(problem.matrix),
        "megabytes": megabytes,
    }


def performed(shared: Path, keep: Path | None, runs: Iterable[Run], **pool: int) -> dict[Run, dict]:
    """Carry out the runs that `keep` lacks in a process pool, and return all results by run."""
    lines = keep.read_text().splitlines() if keep and keep.exists() else []
    done = {tuple(run): result for run, result in map(json.loads, lines)}
    left = [run for run in runs if run not in done]
    with ProcessPoolExecutor(mp_context=get_context("spawn"), **pool) as workers:
        for run, result in zip(left, workers.map(partial(perform, shared), left), strict=True):
            done[run] = result
            if keep:
                with keep.open("a") as file:
                    print(json.dumps([run, result]), file=file)
    return done


def print_table(done: dict[Run, dict], names: list[str], columns: list, seeds: range) -> None:
    """Print the median and range of the hypervolume over the seeds, by implant and method."""
    print("| Implant | " + " | ".join(f"{it} ({budget:g})" for it, budget in columns) + " |")
    for name in names:
        cells = []
        for method, budget in columns:
            own = [done[run] for seed in seeds if (run := (name, method, seed, budget)) in done]
            volumes, mark = [it["hypervolume"] for it in own], "*" * own[0]["satisfactory"]
            cells.append(f"{np.median(volumes):.2f} ({min(volumes):.2f}-{max(volumes):.2f}){mark}")
        print(f"| {name}, {own[0]['dwells']} dwells | {' | '.join(cells)} |")
    print("Median and range over the seeds. * The first seed has a plan that meets every aim.")


def methods(arguments: argparse.Namespace, do: Callable) -> None:
    """Compare direct planning with IPSA and HIPO, each tuned by IDW-SAEA and by random search."""
    names, seeds = arguments.implants or [*REAL, *SYNTHETIC], range(arguments.seeds or 5)
    direct = [(kind, arguments.seconds or 5) for kind in ("direct", "unlimited", "mo-gomea")]
    tunings = [
        (f"{method} by {by}", arguments.budget or 300)
        for by in ("idw-saea", "random")
        for method in METHODS[::-1]
    ]
    # Direct planning uses all cores by itself.
    done = do(runs_of(names, direct, seeds), max_workers=1) | do(runs_of(names, tunings, seeds))
    print_table(done, names, direct + tunings, seeds)


def stages(arguments: argparse.Namespace, do: Callable) -> None:
    """Measure what each stage after the gradient ascent adds to the front and the smooth curve."""
    names, seeds = arguments.implants or [*REAL, *SYNTHETIC[::3]], range(arguments.seeds or 3)
    columns = [(kind, arguments.seconds or 5) for kind in list(STAGES)[2:]]
    done = do(runs_of(names, columns, seeds), max_workers=1)
    print_table(done, names, columns, seeds)
    print("The smooth curve:")
    print_table(
        {run: it | {"hypervolume": it["curve"]} for run, it in done.items()}, names, columns, seeds
    )


def tuning(arguments: argparse.Namespace, do: Callable) -> None:
    """Compare tuning by IDW-SAEA with tuning by MAMaLGaM on a much larger budget."""
    names, seeds = arguments.implants or list(REAL), range(arguments.seeds or 5)
    for method in METHODS:
        ours = [(f"{method} by idw-saea", arguments.budget or 500)]
        theirs = [(f"{method} by mamalgam", 10_250)]
        done = do([*runs_of(names, theirs, range(1)), *runs_of(names, ours, seeds)])
        print_table(done, names, ours + theirs, seeds)


def speed(arguments: argparse.Namespace, do: Callable) -> None:
    """Compare a 30-second direct search with a long one, and print the peak memory."""
    names, seeds = arguments.implants or ["prostate-50cc"], range(arguments.seeds or 3)
    short, long = [("direct", 30)], [("direct", arguments.seconds or 600)]
    runs = [*runs_of(names, short, seeds), *runs_of(names, long, range(1))]
    done = do(runs, max_workers=1, max_tasks_per_child=1)
    print_table(done, names, short + long, seeds)
    print(f"Most memory in a search: {max(done[run]['megabytes'] for run in runs):.0f} MB")


def runs_of(names: list[str], columns: list[tuple[str, float]], seeds: range) -> list[Run]:
    """List a run for each combination of implant, column (method and budget) and seed."""
    return [(name, it, seed, budget) for name in names for it, budget in columns for seed in seeds]


def main() -> None:
    parts = {part.__name__: part for part in (methods, stages, tuning, speed)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("shared", type=Path)
    parser.add_argument("--implants", nargs="+")
    parser.add_argument("--seeds", type=int)
    parser.add_argument("--seconds", type=float)
    parser.add_argument("--budget", type=int)
    parser.add_argument("--keep", type=Path)
    arguments = parser.parse_args()
    parts[arguments.part](arguments, partial(performed, arguments.shared, arguments.keep))


if __name__ == "__main__":
    main()
