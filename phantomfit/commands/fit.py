"""`phantomfit fit`: calibrates the phantom to one case."""

import json
from pathlib import Path
from typing import Annotated, Any

import typer

from phantomfit.remote import NoRefine
from phantomfit_common.errors import InputError

Budget = Annotated[
    int | None, typer.Option(help="Simulations in all. A larger one extends a study.", metavar="N")
]
Seed = Annotated[
    int | None, typer.Option(help="One seed gives one set of trials (default 0).", metavar="N")
]
Workers = Annotated[
    int | None, typer.Option(help="Simulations at a time (default: one a core).", metavar="N")
]
AsJson = Annotated[bool, typer.Option("--json", help="Print one JSON object.")]


def register(app: typer.Typer) -> None:
    app.command()(fit)


def fit(
    case_file: Annotated[Path, typer.Argument(metavar="CASE.toml", help="The case file.")],
    budget: Budget = None,
    seed: Seed = None,
    workers: Workers = None,
    algorithm: Annotated[
        str | None, typer.Option(help="The optimizer (default idw-saea).", metavar="NAME")
    ] = None,
    option: Annotated[
        list[str] | None,
        typer.Option(help="An option of the algorithm; may be repeated.", metavar="NAME=VALUE"),
    ] = None,
    engine: Annotated[
        str | None,
        typer.Option(help="builtin (default), sofa, or one that you registered.", metavar="NAME"),
    ] = None,
    fix: Annotated[
        list[str] | None,
        typer.Option(help="Hold a parameter at a value; may be repeated.", metavar="NAME=VALUE"),
    ] = None,
    narrow: Annotated[
        list[str] | None,
        typer.Option(help="Search part of a range; may be repeated.", metavar="NAME=LOW:HIGH"),
    ] = None,
    overlap: Annotated[
        bool,
        typer.Option("--overlap", help="Keep all workers busy; trials then depend on timing."),
    ] = False,
    out: Annotated[
        Path | None, typer.Option(help="Output folder (default phantomfit-CASE).", metavar="DIR")
    ] = None,
    as_json: AsJson = False,
    no_refine: NoRefine = False,
) -> None:
    """Fit the phantom to a case (300 simulations by default) and refine it. Run again to resume."""
    from phantomfit_anatomy.case.file import read_case

    given = {
        "budget": budget,
        "seed": seed,
        "algorithm": algorithm,
        "engine": engine,
        "overlap": overlap or None,
        **search_settings(option, fix, narrow),
    }
    case = read_case(case_file)
    name = (case_file.resolve().parent.name if case_file.stem == "case" else "") or case_file.stem

    from phantomfit.fitting.run import run_fit
    from phantomfit_anatomy.case.archive import case_digest

    folder = out or Path(f"phantomfit-{name}")
    # Case folders are often named after the patient, so that name is not stored.
    label = f"case-{case_digest(case)[:8]}"
    raise typer.Exit(
        run_fit(case, label, folder, given, workers=workers, as_json=as_json, refine=not no_refine)
    )


def search_settings(
    option: list[str] | None, fix: list[str] | None, narrow: list[str] | None
) -> dict[str, Any]:
    """A study's `options`, `fixed` and `bounds`, from the flags' texts."""
    return {
        "options": {name: _json_or_text(text) for name, text in _pairs("--option", option).items()},
        "fixed": named_numbers("--fix", fix),
        "bounds": named_ranges("--narrow", narrow),
    }


def named_numbers(flag: str, texts: list[str] | None) -> dict[str, float]:
    """From texts of the form NAME=VALUE."""
    return {name: _number(flag, name, text) for name, text in _pairs(flag, texts).items()}


def named_ranges(flag: str, texts: list[str] | None) -> dict[str, tuple[float, float]]:
    """From texts of the form NAME=LOW:HIGH."""
    ranges = {}
    for name, text in _pairs(flag, texts).items():
        low, colon, high = text.partition(":")
        if not colon:
            raise InputError(f"{flag} {name}={text}: write the range as LOW:HIGH")
        ranges[name] = _number(flag, name, low), _number(flag, name, high)
    return ranges


def _pairs(flag: str, texts: list[str] | None) -> dict[str, str]:
    pairs = {}
    for text in texts or []:
        name, equals, value = (part.strip() for part in text.partition("="))
        if not (name and equals):
            raise InputError(f"{flag} {text}: write it as NAME=VALUE")
        if name in pairs:
            raise InputError(f"{flag} {name} is given twice")
        pairs[name] = value
    return pairs


def _number(flag: str, name: str, text: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise InputError(f"{flag} {name}: {text!r} is not a number") from None


def _json_or_text(text: str) -> Any:
    try:
        return json.loads(text)
    except ValueError:
        return text
