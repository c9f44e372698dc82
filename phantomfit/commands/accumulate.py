"""`phantomfit accumulate`: adds the doses of several scans on one anatomy."""

import json
import textwrap
from pathlib import Path
from typing import Annotated, Literal, TypeVar

import typer

from phantomfit.terminal import flags
from phantomfit.terminal.flags import flag
from phantomfit.terminal.printing import RESEARCH, print_table, print_warnings, say
from phantomfit.terminal.values import deliveries_from, require_at_most, tissues_from
from phantomfit_common.errors import InputError
from phantomfit_common.writing import replacing

Fit = TypeVar("Fit")

_DOSE = "An RTPLAN or RTDOSE of a fit's {}; repeat it for each fraction."


def accumulate(
    context: typer.Context,
    folders: Annotated[
        list[Path] | None,
        typer.Argument(metavar="[FOLDER]...", help="Output folders of fits that share one scan."),
    ] = None,
    source_dose: Annotated[list[Path] | None, flag("FILE", _DOSE.format("source"))] = None,
    target_dose: Annotated[list[Path] | None, flag("FILE", _DOSE.format("target"))] = None,
    onto: Annotated[str, flag("SCAN", "The shared scan: target or source.")] = "target",
    external: Annotated[
        str, flag("GY/N", "A uniform external beam, or 0. The default gives way to its RTDOSE.")
    ] = "45/25",
    structures: Annotated[
        Path | None, flag("FILE", "Further structures of the shared scan, such as a GTV.")
    ] = None,
    source: flags.SourceTables = None,
    studies: Annotated[
        list[int] | None,
        flag("ID", "A fit in the configured database; may be repeated.", "--study"),
    ] = None,
    number: flags.WhichTrial = None,
    refined: flags.Refined = False,
    out: Annotated[
        Path | None, flag("DIR", "For accumulation.html (default: the first folder).")
    ] = None,
    planned_fractions: Annotated[
        int | None, flag("N", "Fractions of brachytherapy in the whole course.")
    ] = None,
    delivery: flags.Deliveries = None,
    roles: flags.Roles = None,
    alpha_beta: flags.AlphaBeta = None,
    repair_half_time: flags.RepairHalfTime = 1.5,
    same_patient: flags.SamePatient = False,
    as_json: flags.AsJson = False,
) -> None:
    """Carry each fraction's EQD2 onto one anatomy, and compare the sum with plain addition.

    With several fits, give one dose of the other scan for each, in the same order.
    """
    if onto.lower() not in ("target", "source"):
        raise InputError(f"--onto must be target or source, not {onto!r}")
    side: Literal["source", "target"] = "source" if onto.lower() == "source" else "target"
    own, carried = (source_dose or [], target_dose or [])[:: 1 if side == "source" else -1]
    wanted = _fits(folders or [], studies or [])
    groups = dose_groups(wanted, carried, f"--{'target' if side == 'source' else 'source'}-dose")
    if not wanted and not (own and structures):
        raise InputError(
            f"name a fit's folder; or, for doses of one scan, give --{side}-dose and --structures"
        )
    if number is not None and len(wanted) != 1:
        raise InputError("--trial needs exactly one fit")

    from phantomfit.accumulating import DoseReader, run_accumulation
    from phantomfit.fitting.stored_trial import load_trial
    from phantomfit_dose.accumulation import read_external
    from phantomfit_dose.distribution import read_tables
    from phantomfit_dose.reports import accumulated

    require_at_most(200, planned_fractions=planned_fractions, repair_half_time=repair_half_time)
    origin = context.get_parameter_source("external")
    beam = None if origin and origin.name == "DEFAULT" else read_external(external, "--external")
    deliveries = deliveries_from(delivery, [*own, *carried])
    reader = DoseReader(read_tables(source), deliveries, repair_half_time)
    fits = [
        (load_trial(*fit, number, refined=refined, alternatives=True), paths)
        for fit, paths in groups.items()
    ]
    done = run_accumulation(
        *(fits, side, own, structures, reader, beam, tissues_from(roles, alpha_beta)),
        refined=refined,
        planned_fractions=planned_fractions,
        same_patient=same_patient,
    )
    print_warnings(done.warnings)
    page = (out or (folders or [Path()])[0]) / accumulated.PAGE
    with replacing(page) as draft:
        draft.write_text(done.page(), encoding="utf-8")
    if as_json:
        report = {
            "onto": side,
            "refined": refined,
            "external": done.external._asdict(),
            "structures": [accumulated.accumulated_json(it, done.judgement) for it in done.results],
            "points": [accumulated.point_json(it, done.judgement) for it in done.points],
            "whole_course": done.judgement.lacking is None,
            "not_judged": done.judgement.not_judged,
            "notes": done.notes,
            "warnings": done.warnings,
            "page": str(page),
        }
        say(json.dumps(report))
        return
    say(*(textwrap.fill(note, 100, subsequent_indent="  ") for note in done.notes), sep="\n")
    say("\nTotal EQD2, in Gy")
    print_table(*accumulated.accumulated_table(done.results, done.points, done.judgement), "")
    say(f"\n{textwrap.fill(accumulated.LIMITS, 100)}\n\nThe page: {page}\n{RESEARCH}")


def _fits(folders: list[Path], studies: list[int]) -> list[tuple[Path | None, int | None]]:
    if len(folders) > 1 and studies:
        raise InputError("--study goes with one folder, or with none")
    if studies:
        return [(folders[0] if folders else None, study) for study in studies]
    return [(folder, None) for folder in folders]


def dose_groups(fits: list[Fit], paths: list[Path], name: str) -> dict[Fit, list[Path]]:
    """The doses of each fit's other scan. `name` is the flag that gave them."""
    if len(fits) == 1 and paths:
        return {fits[0]: paths}
    if len(paths) != len(fits):
        raise InputError(
            f"give one {name} for each fit, in order: there are {len(fits)} fit(s) and"
            f" {len(paths)} dose(s). Name a fit twice for a scan with two doses"
        )
    groups: dict[Fit, list[Path]] = {}
    for fit, path in zip(fits, paths, strict=True):
        groups.setdefault(fit, []).append(path)
    return groups
