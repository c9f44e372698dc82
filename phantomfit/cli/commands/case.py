"""`phantomfit case`: drafts a case file, and checks one before hours are spent on it."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from phantomfit.cli.flags import AsJson, CaseFile, flag
from phantomfit.cli.menu import menu
from phantomfit.cli.printing import print_table, print_warnings, say
from phantomfit_common.errors import InputError
from phantomfit_common.writing import replacing

if TYPE_CHECKING:
    from phantomfit_anatomy.case.draft import Question
    from phantomfit_anatomy.readers.structures import Description


def init(
    source: Annotated[
        Path, typer.Argument(help="The organs without the applicator, or a whole DICOM export.")
    ],
    target: Annotated[Path | None, typer.Argument(help="The organs with the applicator.")] = None,
    applicator: Annotated[
        Path | None, typer.Argument(help="The applicator's file. Default: the target's.")
    ] = None,
    transform: Annotated[Path | None, flag("FILE", "The rigid registration of the scans.")] = None,
    out: Annotated[Path, flag("FILE", "The case file.")] = Path("case.toml"),
    force: Annotated[bool, typer.Option("--force", help="Replace the case file.")] = False,
    source_applicator: Annotated[
        Path | None, flag("FILE", "The source's own plan or tandem, if it is an earlier fraction.")
    ] = None,
    align: Annotated[
        str | None, flag("ON", "Align the scans on: auto, bones, images, applicator or organs.")
    ] = None,
) -> None:
    """Draft a case file. Organs are matched by name; where that is unsure, it asks.

    Given one folder or zip, it finds the two scans, the plan and the registration in it.
    """
    from phantomfit_anatomy.alignment import named_method
    from phantomfit_anatomy.case.draft import draft_case
    from phantomfit_anatomy.case.export import are_exports, sort_export

    out = out / "case.toml" if out.is_dir() else out
    if out.exists() and not force:
        raise InputError(f"{out}: exists already; pass --force to replace it")
    if align and transform:
        raise InputError("give --transform or --align, not both")
    method, images = named_method(align), None
    if target is None or are_exports(source, target):
        places = [source] if target is None else [source, target]
        warnings: list[str] = []
        try:
            found = sort_export(places, out.parent, _pick, warnings, applicator, transform)
        finally:
            print_warnings(warnings)
        source, target, applicator, transform, images, source_plan, report = found
        source_applicator = source_applicator or source_plan
        say("\n".join(report), end="\n\n")
    transform = None if align else transform
    draft = draft_case(
        out.parent, source, target, applicator or target, transform, _ask, images, source_applicator
    )
    with replacing(out) as path:
        path.write_text(draft.text, encoding="utf-8")
        if align:
            from phantomfit_operations.aligning import aligned_draft

            draft = aligned_draft(draft, path, out.with_name(f"{out.stem}-alignment.png"), method)
            path.write_text(draft.text, encoding="utf-8")
    say(draft.text)
    step = f"Fill in {', '.join(draft.open_keys)}, then" if draft.open_keys else "Next,"
    say(f"Wrote {out}. {step} run: phantomfit case check {out}")


def _pick(what: str, options: Sequence[str]) -> int | None:
    """Ask the user to pick one option. Return its index, or None if there is no answer."""
    say(f"Which is {what}?")
    for number, option in enumerate(options, 1):
        say(f"  {number:>3}  {option}")
    while answer := _answer("Choice: "):
        if answer in map(str, range(1, len(options) + 1)):
            return int(answer) - 1
        say("Type a number from the list.")
    return None


def _answer(prompt: str) -> str | None:
    """Read a line from the user, or return None if standard input has ended."""
    try:
        return input(prompt).strip()
    except EOFError:
        say()
        return None


def _ask(question: "Question") -> list["Description"]:
    """Ask the user which structures answer a question about the case, and return them.

    Without an answer, as when there is no terminal, the list is empty and the question stays open.
    """
    options = question.options
    # Unnamed labels are listed under their own numbers, so that typing 2 never means label 5.
    # Likewise, channels are listed under the numbers that the planning system shows.
    own = {str(option.number): option for option in options if option.number is not None}
    by_key = {str(n): option for n, option in enumerate(options, 1)}
    if all(option.name.isdecimal() for option in options):
        by_key = {option.name: option for option in options}
    elif len(own) == len(options) and all(option.kind == "line" for option in options):
        by_key = own
    say(f"Which is {question.key}? Separate several parts with commas.")
    for key, option in by_key.items():
        say(f"  {key:>3}  {option.name}  ({option.size_text})")
    default = ",".join(key for key, option in by_key.items() if option in question.likely)
    known = {option.name.casefold(): option for option in options} | by_key
    while True:
        if (answer := _answer(f"Choice [{default or 'leave open'}]: ")) is None:
            return []
        words = [word.strip().casefold() for word in (answer or default).split(",") if word.strip()]
        found = [known[word] for word in words if word in known]
        if len(found) == len(words):
            return found
        say("Type numbers or names from the list.")


def check(
    case_file: CaseFile,
    out: Annotated[Path, flag("FILE", "The picture: .png, .svg or .pdf.")] = Path("case-check.png"),
    as_json: AsJson = False,
) -> None:
    """Read and mesh a case, and draw its organs, canal and applicator."""
    if out.suffix.lower() not in (".png", ".svg", ".pdf"):
        raise InputError(f"{out}: the picture's name must end in .png, .svg or .pdf")

    from dataclasses import replace

    from phantomfit_anatomy import curve
    from phantomfit_anatomy.case.file import read_case
    from phantomfit_anatomy.organ_titles import organ_title
    from phantomfit_anatomy.organs import part_text
    from phantomfit_anatomy.writers.picture import draw_fit
    from phantomfit_phantom.preparation.prepare import prepare
    from phantomfit_phantom.scoring import initial_dice

    warnings: list[str] = []
    notes: list[str] = []
    case = read_case(case_file, warn=warnings.append, note=notes.append)
    title = "The case before any simulation"
    try:
        phantom = prepare(case)
    except InputError as error:
        draw_fit(out, case, None, title)
        raise InputError(f"{case_file}: {error}; see {out}") from error
    if abs(curve.unit(phantom.canal[-1] - phantom.canal[0])[0]) > 0.8:
        warnings.append("the canal runs from side to side: give the true one as source.canal")
    print_warnings(warnings)
    draw_fit(out, replace(case, canal=phantom.canal), None, title, phantom.part)
    organs = {
        organ: {
            "source_cc": case.source[organ].volume_cc,
            "target_cc": case.target[organ].volume_cc,
            "dice": initial_dice(phantom)[organ],
            "tets": len(phantom.organ_tets(organ)),
        }
        for organ in phantom.organs
    }
    if phantom.pelvis:
        notes.append(phantom.pelvis.wall.description)
    applicator, canal = curve.length(case.applicator), curve.length(phantom.canal)
    if as_json:
        lengths = {"applicator_mm": applicator, "canal_mm": canal}
        report = {"organs": organs, "part": phantom.part, **lengths, "notes": notes}
        say(json.dumps({**report, "picture": str(out), "warnings": warnings}))
        return
    rows = [
        (
            organ_title(organ, phantom.part),
            f"{it['source_cc']:.1f} cc",
            f"{it['target_cc']:.1f} cc",
            f"{it['dice']:.3f}",
            it["tets"],
        )
        for organ, it in organs.items()
    ]
    print_table(("Organ", "In the source", "In the target", "Dice", "Elements"), rows, "")
    for note in notes:
        say(note)
    say(part_text(phantom.part, given=case.part is not None))
    say(f"The applicator is {applicator:.0f} mm long, and the canal {canal:.0f} mm.")
    say(f"Look at {out} before you fit.")


app = menu("case", "Draft and check case files.", {"Commands": [init, check]})
