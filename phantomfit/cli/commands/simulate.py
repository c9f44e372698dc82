"""`phantomfit simulate`: one simulation with chosen parameters."""

import json
from pathlib import Path
from typing import Annotated

import typer

from phantomfit.cli.flags import AsJson, CaseFile, flag
from phantomfit.cli.menu import command
from phantomfit.cli.printing import say
from phantomfit_anatomy.organ_titles import organ_title
from phantomfit_anatomy.organs import part_text
from phantomfit_common.cores import spare_threads, threads
from phantomfit_common.errors import InputError
from phantomfit_common.output_folders import updating
from phantomfit_phantom.exports.names import ALL_KINDS, file_name, kinds_for
from phantomfit_phantom.model.parameters import ALL_PARAMETERS, complete_parameters

_RANGES = "; ".join(
    f"{p.name} {p.low:g} to {p.high:g} {p.unit} ({p.default:g})" for p in ALL_PARAMETERS
)


@command(epilog=f"Parameters, with ranges and defaults: {_RANGES}.")
def simulate(
    case_file: CaseFile,
    assignments: Annotated[
        list[str] | None, flag("NAME=VALUE", "A parameter; may be repeated.", "--set")
    ] = None,
    engine: Annotated[str, flag("NAME", "builtin, sofa, or one that you registered.")] = "builtin",
    out: Annotated[Path | None, typer.Option(help="A folder for the result's files.")] = None,
    as_json: AsJson = False,
) -> None:
    """Simulate a case once, and score the result against the target."""
    parameters = complete_parameters(_parse(assignments or []))

    from phantomfit_anatomy.case.file import read_case
    from phantomfit_anatomy.distances import distances_text
    from phantomfit_phantom.exports.kinds import Deformation, write_export
    from phantomfit_phantom.preparation.prepare import prepare
    from phantomfit_phantom.scoring import initial_dice
    from phantomfit_studies.settings import read_settings
    from phantomfit_worker.engines import check_engine, run_engine

    check_engine(engine)
    case = read_case(case_file)
    if out is not None:
        try:
            out.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"{out}: cannot be used as a folder: {error.strerror}") from error
    with threads(spare_threads(1, read_settings().threads)):
        phantom = prepare(case)
        simulation = run_engine(engine, phantom, parameters)
    before = initial_dice(phantom)
    shape = None if simulation.nodes is None else Deformation(case, phantom, simulation.nodes)
    report = {
        "status": simulation.status,
        "reason": simulation.reason,
        "dice": dict(simulation.dice) or None,
        "initial_dice": before,
        "metrics": shape and shape.scores,
        "seconds": simulation.seconds,
        "tets": len(phantom.tets),
        "part": phantom.part,
        "engine": engine,
        "parameters": parameters,
        "details": dict(simulation.details),
    }
    if out is not None:
        with updating(out, map(file_name, ALL_KINDS)) as draft:
            (draft / "simulation.json").write_text(json.dumps(report, indent=2), encoding="utf-8")
            for kind in kinds_for(phantom.organs):
                if shape is not None:
                    write_export(draft, shape, kind)
    if as_json:
        say(json.dumps(report))
        return
    say(f"{simulation.status} in {simulation.seconds:.2f} s, on {len(phantom.tets)} elements")
    say(part_text(phantom.part, given=case.part is not None))
    if simulation.reason:
        say(simulation.reason)
    for organ, dice in simulation.dice.items():
        distances = f"; {distances_text(shape.scores[organ])}" if shape else ""
        title = organ_title(organ, phantom.part)
        say(f"{title:<14} Dice {dice:.3f} (from {before[organ]:.3f}){distances}")
    if out is not None and shape is None:
        say(f"There is no deformed phantom to export; the report is in {out}")
    elif out is not None:
        say(f"Files are in {out}")


def _parse(assignments: list[str]) -> dict[str, float]:
    """Parse the NAME=NUMBER values of `--set` into a dictionary."""
    values = {}
    for assignment in assignments:
        name, _, text = assignment.partition("=")
        try:
            values[name.strip()] = float(text)
        except ValueError:
            raise InputError(
                f"--set {assignment}: write NAME=NUMBER, as in padding_1=12.5"
            ) from None
    return values
