"""`phantomfit benchmark`: runs each algorithm on each problem with several seeds."""

import json
from pathlib import Path
from typing import Annotated

import typer

from phantomfit.cli.flags import AsJson, flag
from phantomfit.cli.printing import say
from phantomfit_common.output_folders import updating

ALGORITHM_HELP = "An algorithm, such as idw-saea or idw-saea:preset=published. May be repeated."
PROBLEM_HELP = (
    "A problem, such as zdt1 or dtlz2:objectives=4,variables=12, or a case's .toml file. May be"
    " repeated. The default, thesis, is the eight problems of the IDW-SAEA thesis."
)


def benchmark(
    algorithm: Annotated[
        list[str] | None, flag("NAME", ALGORITHM_HELP, "--algorithm", "-a")
    ] = None,
    problem: Annotated[list[str] | None, flag("NAME", PROBLEM_HELP, "--problem", "-p")] = None,
    seeds: Annotated[int, flag("N", "Runs of each algorithm on each problem.")] = 10,
    budget: Annotated[int, flag("N", "Evaluations in a run.")] = 1000,
    workers: Annotated[int | None, flag("N", "Parallel processes (default: one per core).")] = None,
    out: Annotated[Path, flag("DIR", "Output folder. Runs already in it are reused.")] = Path(
        "benchmark-out"
    ),
    figures: Annotated[bool, typer.Option(help="Draw a picture for each problem.")] = True,
    names: Annotated[bool, typer.Option("--list", help="List algorithms and problems.")] = False,
    as_json: AsJson = False,
) -> None:
    """Compare algorithms on test problems or a case: IGD, hypervolume and rank-sum tests."""
    if names:
        _list_names(as_json)
        return

    from rich.console import Console
    from rich.progress import MofNCompleteColumn, Progress

    from phantomfit.benchmarking import report, statistics
    from phantomfit.benchmarking.plan import plan
    from phantomfit.benchmarking.runner import carry_out
    from phantomfit_common.cores import usable_cores
    from phantomfit_optimizer.algorithm import whole_number
    from phantomfit_optimizer.registry import DEFAULT_ALGORITHM

    workers = usable_cores() if workers is None else whole_number(workers, "workers", least=1)
    runs = plan(algorithm or [DEFAULT_ALGORITHM], problem or ["thesis"], seeds=seeds, budget=budget)
    console = Console(stderr=True)
    columns = (*Progress.get_default_columns(), MofNCompleteColumn())
    try:
        with Progress(
            *columns, console=console, transient=True, disable=not console.is_terminal
        ) as bar:
            task = bar.add_task("Runs", total=len(runs))
            outcomes = carry_out(
                runs, out / "runs", workers=workers, on_done=lambda run: bar.advance(task)
            )
    except KeyboardInterrupt:
        say("Stopped. The same command carries on from here.", err=True)
        raise typer.Exit(130) from None

    groups = statistics.group(outcomes)
    summaries, comparisons = statistics.analyse(groups)
    with updating(out) as draft:
        report.write_tables(draft, summaries, comparisons)
        if figures:
            report.write_figures(draft, groups)
    if as_json:
        say(report.as_json(summaries, comparisons))
        return
    for table in report.tables(summaries, comparisons):
        Console().print(table, "")
    say(f"Results are in {out}")


def _list_names(as_json: bool) -> None:
    """Print the names of the algorithms, peers and problems that can be benchmarked."""
    from phantomfit.benchmarking.peers import PEERS, bbob_biobj
    from phantomfit_optimizer.problems import problem_names
    from phantomfit_optimizer.registry import algorithm_names

    lists = {"algorithms": algorithm_names(), "peers": PEERS, "problems": problem_names()}
    lines = [f"{kind.capitalize()}: {', '.join(names)}" for kind, names in lists.items()]
    lines.append(f"Problems of COCO: {bbob_biobj.NAMES[0]} to {bbob_biobj.NAMES[-1]}")
    say(json.dumps(lists | {"coco": bbob_biobj.NAMES}) if as_json else "\n".join(lines))
