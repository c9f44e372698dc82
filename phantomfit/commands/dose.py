"""`phantomfit dose`: point doses and dose-volume figures of a plan or a dose grid."""

import json
from pathlib import Path
from typing import Annotated, Any

import typer

from phantomfit.terminal import flags
from phantomfit.terminal.flags import flag
from phantomfit.terminal.printing import RESEARCH, print_table, print_warnings, say, shown
from phantomfit.terminal.values import deliveries_from, require_at_most, tissues_from
from phantomfit_common.errors import InputError
from phantomfit_common.output_folders import write_files


def dose(
    path: Annotated[
        Path, typer.Argument(metavar="RTPLAN|RTDOSE", help="An HDR or PDR plan, or a dose grid.")
    ],
    structures: Annotated[
        Path | None, flag("FILE", "An RTSTRUCT, or any other file of structures.")
    ] = None,
    source: flags.SourceTables = None,
    without: Annotated[
        list[str] | None, flag("A=B", "Also count structure A without B; may be repeated.")
    ] = None,
    prescription: Annotated[float | None, flag("GY", "For V100 (default: the plan's).")] = None,
    fractions: Annotated[
        int | None, flag("N", "Give a plan N times; or, the grid holds N fractions.")
    ] = None,
    pulses: Annotated[int | None, flag("N", "In each fraction of a PDR grid.")] = None,
    pulse_interval: Annotated[float, flag("HOURS", "Between those pulses.")] = 1.0,
    out: Annotated[Path | None, flag("DIR", "Write a page, isodoses and histograms here.")] = None,
    delivery: flags.Deliveries = None,
    roles: flags.Roles = None,
    alpha_beta: flags.AlphaBeta = None,
    repair_half_time: flags.RepairHalfTime = 1.5,
    same_patient: flags.SamePatient = False,
    as_json: flags.AsJson = False,
) -> None:
    """Compute a plan's dose by TG-43, or read a dose grid, and give its figures."""
    from dataclasses import replace

    from phantomfit_anatomy.readers.files import InputFile
    from phantomfit_anatomy.readers.formats import read_contents
    from phantomfit_dose import biology
    from phantomfit_dose.combining import check_one_patient
    from phantomfit_dose.distribution import read_dose, read_tables
    from phantomfit_dose.evaluation import point_doses, structure_doses, structure_json
    from phantomfit_dose.tissues import guess_notes

    require_at_most(1000, prescription=prescription)
    require_at_most(biology.MOST_FRACTIONS, fractions=fractions)
    require_at_most(biology.MOST_PULSES, pulses=pulses)
    require_at_most(
        biology.LONGEST_INTERVAL_H, pulse_interval=pulse_interval, repair_half_time=repair_half_time
    )
    if without and not structures:
        raise InputError("--without needs --structures")
    if delivery and (fractions or pulses):
        raise InputError("give --delivery, or --fractions and --pulses, but not both")
    differences, tissues = (
        [_difference(it) for it in without or ()],
        tissues_from(roles, alpha_beta),
    )
    stated = deliveries_from(delivery, [path])[path]
    if not delivery:
        stated = stated._replace(
            fractions=fractions, pulses=(pulses, pulse_interval) if pulses else None
        )

    file, tables = InputFile.at(path), read_tables(source)
    contents = read_contents(InputFile.at(structures)) if structures else None
    tissues.check_names(contents)
    found = read_dose(
        file,
        tables,
        stated,
        repair_half_time_h=repair_half_time,
        structures=contents.structures if contents else (),
    )
    found = replace(found, prescription_gy=prescription or found.prescription_gy)
    if source and not found.plan:
        file.warn("is a dose grid, so --source is not used")
    points, counted, inputs, notes = point_doses(found), [], {"The dose": file}, []
    if contents:
        if not same_patient:
            check_one_patient([found, contents])
        counted = structure_doses(found, contents, tissues, differences)
        inputs["The structures"] = contents.file
        notes = [*guess_notes((it.name, it.identity) for it in counted), *contents.file.notes]
        if found.why_no_eqd2:
            advice = ". State it with --delivery, such as external/25" * (found.delivery is None)
            file.warn(f"has no EQD2: {found.why_no_eqd2}{advice}")
    warnings = [warning for it in inputs.values() for warning in it.warnings]
    print_warnings(warnings)
    files = {}
    if out:
        from phantomfit_anatomy.writers.page import unnamed
        from phantomfit_dose.reports.single import FILES, dose_files

        shown_warnings = [note for role, it in inputs.items() for note in unnamed(it, role)]
        files = write_files(out, dose_files(found, points, counted, notes, shown_warnings), FILES)
    report = {
        "origin": found.origin,
        **(found.delivery._asdict() if found.delivery else dict.fromkeys(biology.Delivery._fields)),
        "prescription_gy": found.prescription_gy,
        "points": [point._asdict() for point in points],
        "structures": [structure_json(found, it) for it in counted],
        "notes": notes,
        "warnings": warnings,
        "files": {name: str(path) for name, path in files.items()},
    }
    if as_json:
        say(json.dumps(report))
        return
    say(f"Physical dose of {found.description}.\n")
    _print_tables(report, with_eqd2=not found.why_no_eqd2)
    for note in notes:
        say(note)
    if out:
        say(f"In {out}: {', '.join(files)}")
    say(RESEARCH)


def _difference(text: str) -> tuple[str, str]:
    whole, _, part = (it.strip() for it in text.partition("="))
    if not (whole and part):
        raise InputError(f"--without {text}: write it as A=B, such as Prostate=Urethra")
    return whole, part


def _print_tables(report: dict[str, Any], *, with_eqd2: bool) -> None:
    from phantomfit_dose.histograms import FIGURES

    verdicts = {True: "agrees", False: "DISAGREES", None: ""}
    points = (
        (it["name"], shown(it["gy"], ".3f"), shown(it["stored_gy"], ".3f"), verdicts[it["agrees"]])
        for it in report["points"]
    )
    if report["points"]:
        print_table(("Point", "Gy", "Stored", ""), points, "")
        say()
    rows = report["structures"]
    keys = [*FIGURES, *(("V100", "V150", "V200") if report["prescription_gy"] else ())]
    physical = ([it["name"], *(shown(it.get(k)) for k in ("volume_cc", *keys))] for it in rows)
    print_table(("Gy", "cc", *keys), physical, "Give --structures for dose-volume figures.")
    if rows and with_eqd2:
        effective = (
            [it["name"], it["alpha_beta_gy"], *(shown(it["eqd2"][k], ".1f") for k in FIGURES)]
            for it in rows
        )
        say()
        print_table(("EQD2, Gy", "alpha/beta", *FIGURES), effective, "")
    say()
