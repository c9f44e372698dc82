"""`phantomfit tune` and `class-solutions`: the parameters of IPSA and HIPO."""

from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from phantomfit.cli import flags
from phantomfit.cli.commands.plan import print_plans
from phantomfit.cli.flags import flag
from phantomfit.cli.menu import command
from phantomfit.cli.printing import (
    RESEARCH,
    print_result,
    print_table,
    say,
)
from phantomfit.cli.progress import shown_progress
from phantomfit_operations.requests import require_positive


def tune(
    rtplan: flags.PlanFile = None,
    rtstruct: flags.StructureFile = None,
    protocol: flags.Protocol = None,
    method: Annotated[str, flag("NAME", "The planning method to tune: hipo or ipsa.")] = "hipo",
    prescription: flags.Prescription = None,
    fractions: flags.Fractions = None,
    external: flags.External = None,
    source_tables: flags.SourceTables = None,
    source: flags.SourceTablesAlias = None,
    structure: flags.StructureNames = None,
    budget: Annotated[int | None, flag("N", "Runs of the planning method (default 500).")] = None,
    seed: flags.Seed = None,
    algorithm: flags.Algorithm = None,
    option: flags.Options = None,
    workers: flags.Workers = None,
    server: Annotated[bool, typer.Option("--server", help="Run the study on a server.")] = False,
    url: flags.Url = None,
    keep_patient: flags.KeepPatient = False,
    demo: flags.DemoImplant = False,
    out: Annotated[Path, flag("DIR", "Output folder.")] = Path("phantomfit-tuning"),
    roles: flags.Roles = None,
    alpha_beta: flags.AlphaBeta = None,
    repair_half_time: flags.RepairHalfTime = 1.5,
    same_patient: flags.SamePatient = False,
    as_json: flags.AsJson = False,
) -> None:
    """Tune IPSA's or HIPO's dose limits for coverage and sparing. Run again to resume."""
    from phantomfit.client.tuning import tune_on_server
    from phantomfit_operations.tune import TuneRequest, run_tune, tune_here
    from phantomfit_worker.local import LocalRunner

    require_positive(workers=workers)
    with shown_progress("Stopped. Finished trials are kept; the same command resumes.") as progress:
        request = TuneRequest(
            rtplan,
            rtstruct,
            protocol=protocol,
            prescription=prescription,
            fractions=fractions,
            external=external,
            structure=structure,
            seed=seed,
            keep_patient=keep_patient,
            demo=demo,
            source_tables=source_tables or source,
            role=roles,
            alpha_beta=alpha_beta,
            repair_half_time=repair_half_time,
            same_patient=same_patient,
            out=out,
            progress=progress,
            method=method,
            budget=budget,
            algorithm=algorithm,
            option=option,
        )
        search = partial(tune_here, runner=LocalRunner(), workers=workers)
        if server or url:
            search = partial(tune_on_server, url=url, request=request)
        plans = run_tune(request, search)
    print_plans(plans, out, as_json=as_json)


@command(name="class-solutions")
def class_solutions(
    folders: Annotated[
        list[Path], typer.Argument(metavar="FOLDER...", help="Output folders of `tune`.")
    ],
    as_json: flags.AsJson = False,
) -> None:
    """Average the tuned parameters of several implants, and try them leaving one out."""
    from phantomfit_operations.tune import find_class_solutions

    found = find_class_solutions(folders)
    if as_json:
        print_result(found)
        return
    header = ("Left out", "LCI, its own tuning", "LSI", "LCI, the others' mean", "LSI")
    for solution in found["solutions"]:
        values = ", ".join(f"{name} {value:.3g}" for name, value in solution["parameters"].items())
        say(f"{found['method'].upper()} near an LCI of {solution['near_lci']:+g}: {values}")
        rows = (list(tried.values()) for tried in solution["left_out"])
        print_table(header, ([name, *(f"{it:+.2f}" for it in rest)] for name, *rest in rows), "")
        say()
    say(RESEARCH)
