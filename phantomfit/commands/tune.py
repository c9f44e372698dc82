"""`phantomfit tune` and `class-solutions`: the parameters of IPSA and HIPO."""

import json
from pathlib import Path
from typing import Annotated

import typer

from phantomfit.commands.plan import check_flags
from phantomfit.terminal import flags
from phantomfit.terminal.flags import flag
from phantomfit.terminal.menu import command
from phantomfit.terminal.printing import RESEARCH, print_table, print_warnings, say
from phantomfit.terminal.values import (
    require_at_most,
    require_positive,
    search_settings,
    tissues_from,
)
from phantomfit_common.errors import InputError


def tune(
    rtplan: flags.PlanFile = None,
    rtstruct: flags.StructureFile = None,
    protocol: flags.Protocol = None,
    method: Annotated[str, flag("NAME", "hipo or ipsa.")] = "hipo",
    prescription: flags.Prescription = None,
    fractions: flags.Fractions = None,
    external: flags.External = None,
    source: flags.SourceTables = None,
    structure: flags.StructureNames = None,
    budget: Annotated[int | None, flag("N", "Runs of the method (default 500).")] = None,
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
    check_flags(rtplan, rtstruct, protocol, prescription, fractions, seed or 0, demo=demo)
    require_positive(workers=workers)
    options = search_settings(option, None, None)["options"]
    given = {"budget": budget, "seed": seed, "algorithm": algorithm, "options": options}
    given = {key: value for key, value in given.items() if value is not None}

    import numpy as np

    from phantomfit.fitting.run import INTERRUPTED
    from phantomfit.planning import studies
    from phantomfit.planning.inputs import Request, read_inputs
    from phantomfit.planning.outputs import report_choice
    from phantomfit_dose.planning.choice import offer
    from phantomfit_dose.planning.penalties.model import METHODS
    from phantomfit_dose.planning.penalties.tuning import build_tuning
    from phantomfit_dose.planning.problem import build_problem

    if (chosen := next((it for it in METHODS if it == method.lower()), None)) is None:
        raise InputError(f"--method must be {' or '.join(METHODS)}, not {method!r}")
    require_at_most(168, repair_half_time=repair_half_time)
    request = Request(
        *(rtplan, rtstruct, protocol, prescription, fractions, external, source, structure),
        *(tissues_from(roles, alpha_beta), repair_half_time, same_patient),
    )
    inputs = read_inputs(request, seed or 0)
    print_warnings(inputs.warnings)
    tuning = build_tuning(inputs.implant, build_problem(inputs.implant), chosen)
    studies.spec_for(tuning, given)  # Bad input leaves no files behind.
    spec = studies.spec_for(tuning := studies.keep_tuning(out, tuning), given)
    try:
        if server or url:
            done = studies.tune_on_server(out, spec, url)
        else:
            done = studies.tune_here(out, spec, workers)
    except KeyboardInterrupt:
        say("Stopped. Finished trials are kept; the same command resumes.", err=True)
        raise typer.Exit(INTERRUPTED) from None
    choice = offer(inputs.implant, tuning.problem, np.array(list(map(tuning.plan, done.front))))
    note = (
        f"{chosen.upper()} was run {done.evaluations} times, with parameters from {done.algorithm}."
        " It does not limit hot spots, or the steps between neighbouring dwells."
    )
    report_choice(
        *(out, inputs, choice, [note]),
        keep_patient=keep_patient,
        as_json=as_json,
        parameters=[done.front[row] for row in choice.rows],
        more_files=studies.front_file(done),
        more={"method": chosen, "study": done.study_id, "evaluations": done.evaluations},
    )


@command(name="class-solutions")
def class_solutions(
    folders: Annotated[
        list[Path], typer.Argument(metavar="FOLDER...", help="Output folders of `tune`.")
    ],
    as_json: flags.AsJson = False,
) -> None:
    """Average the tuned parameters of several implants, and try them leaving one out."""
    from phantomfit.planning.studies import read_tuned
    from phantomfit_dose.planning.penalties import class_solutions as solutions

    cases = [read_tuned(folder) for folder in folders]
    if len({case.tuning.engine for case in cases}) < len(cases):
        raise InputError("an implant is given twice, so it could not be left out")
    found = solutions.class_solutions(cases)
    if as_json:
        entries = [
            it._asdict()
            | {
                "left_out": [
                    {"folder": str(folder), **tried._asdict()}
                    for folder, tried in zip(folders, it.left_out, strict=True)
                ]
            }
            for it in found
        ]
        say(json.dumps({"method": cases[0].tuning.method, "solutions": entries}))
        return
    header = ("Left out", "LCI, its own tuning", "LSI", "LCI, the others' mean", "LSI")
    for solution in found:
        values = ", ".join(f"{name} {value:.3g}" for name, value in solution.parameters.items())
        say(f"{cases[0].tuning.method.upper()} near an LCI of {solution.near_lci:+g}: {values}")
        rows = zip(folders, solution.left_out, strict=True)
        print_table(header, ([str(f), *(f"{it:+.2f}" for it in tried)] for f, tried in rows), "")
        say()
    say(RESEARCH)
