"""`phantomfit simulate`: one simulation with chosen parameters."""

import json
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from phantom.errors import InputError
from phantom.parameters import PARAMETERS, complete_parameters

_RANGES = "; ".join(
    f"{p.name} {p.low:g} to {p.high:g} {p.unit} ({p.default:g})" for p in PARAMETERS
)


class Engine(StrEnum):
    builtin = "builtin"
    sofa = "sofa"


def register(app: typer.Typer) -> None:
    app.command(epilog=f"Parameters, with ranges and defaults: {_RANGES}.")(simulate)


def simulate(
    case_file: Annotated[Path, typer.Argument(metavar="CASE.toml", help="The case file.")],
    assignments: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="NAME=VALUE", help="A parameter; may be repeated."),
    ] = None,
    engine: Annotated[Engine, typer.Option(help="The solver.")] = Engine.builtin,
    out: Annotated[Path | None, typer.Option(help="A folder for the result's files.")] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print one JSON object.")] = False,
) -> None:
    """Simulate a case once, and score the result against the target."""
    parameters = complete_parameters(_parse(assignments or []))

    from phantom.case_file import read_case
    from phantom.prepare import prepare
    from phantom.scoring import deformed_masks, initial_dice
    from sofa_adapter.engines import run_engine

    case = read_case(case_file)
    if out is not None:
        try:
            out.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"{out}: cannot be used as a folder: {error.strerror}") from error
    phantom = prepare(case)
    simulation = run_engine(engine.value, phantom, parameters)
    before = initial_dice(phantom)
    report = {
        "status": simulation.status,
        "reason": simulation.reason,
        "dice": dict(simulation.dice) or None,
        "initial_dice": before,
        "seconds": simulation.seconds,
        "tets": len(phantom.tets),
        "engine": engine.value,
        "parameters": parameters,
        "details": dict(simulation.details),
    }
    if out is not None:
        from phantom.picture import draw_fit

        masks = None if simulation.nodes is None else deformed_masks(phantom, simulation.nodes)
        draw_fit(out / "picture.png", case, masks, f"Simulation: {simulation.status}")
        (out / "simulation.json").write_text(json.dumps(report, indent=2), encoding="utf-8")
    if as_json:
        print(json.dumps(report))
        return
    print(f"{simulation.status} in {simulation.seconds:.2f} s, on {len(phantom.tets)} tets")
    if simulation.reason:
        print(simulation.reason)
    for organ, dice in simulation.dice.items():
        print(f"{organ:<14} Dice {dice:.3f}, from {before[organ]:.3f}")
    if out is not None:
        print(f"Files are in {out}")


def _parse(assignments: list[str]) -> dict[str, float]:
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
