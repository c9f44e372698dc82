"""`phantomfit dose`: point doses and dose-volume figures of a plan or a dose grid."""

import json
from pathlib import Path
from typing import Annotated, Any

import typer

from phantomfit.terminal import flags
from phantomfit.terminal.flags import flag
from phantomfit.terminal.printing import RESEARCH, print_table, print_warnings, shown
from phantomfit.terminal.values import require_positive
from phantomfit_common.errors import InputError
from phantomfit_common.writing import replacing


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
    as_json: flags.AsJson = False,
) -> None:
    """Compute a plan's dose by TG-43, or read a dose grid, and give its figures."""
    require_positive(
        prescription=prescription, fractions=fractions, pulses=pulses, pulse_interval=pulse_interval
    )
    if without and not structures:
        raise InputError("--without needs --structures")
    differences = [_difference(text) for text in without or ()]

    from dataclasses import replace

    from phantomfit_anatomy.readers.files import InputFile
    from phantomfit_anatomy.readers.formats import read_contents
    from phantomfit_dose.distribution import read_dose, read_tables
    from phantomfit_dose.evaluation import point_doses, structure_doses, structure_json

    file, pulsing = InputFile.at(path), (pulses, pulse_interval) if pulses else None
    found = read_dose(file, read_tables(source), fractions=fractions, pulses=pulsing)
    found = replace(found, prescription_gy=prescription or found.prescription_gy)
    if source and not found.plan:
        file.warn("is a dose grid, so --source is not used")
    points, counted, inputs = point_doses(found), [], {"The dose": file}
    if structures:
        contents = read_contents(InputFile.at(structures))
        counted = structure_doses(found, contents, differences)
        inputs["The structures"] = contents.file
    warnings = [warning for it in inputs.values() for warning in it.warnings]
    print_warnings(warnings)
    files = {}
    if out:
        from phantomfit_anatomy.writers.page import unnamed
        from phantomfit_dose.reports.single import dose_files

        notes = [note for role, it in inputs.items() for note in unnamed(it, role)]
        for name, content in dose_files(found, points, counted, notes).items():
            files[name] = str(out / name)
            with replacing(out / name) as draft:
                draft.write_bytes(content)
    report = {
        "origin": found.origin,
        **found.delivery._asdict(),
        "prescription_gy": found.prescription_gy,
        "points": [point._asdict() for point in points],
        "structures": [structure_json(found, it) for it in counted],
        "warnings": warnings,
        "files": files,
    }
    if as_json:
        print(json.dumps(report))
        return
    print(f"Physical dose of {found.delivery}, from {found.origin}.\n")
    _print_tables(report)
    if out:
        print(f"In {out}: {', '.join(files)}")
    print(RESEARCH)


def _difference(text: str) -> tuple[str, str]:
    whole, _, part = (it.strip() for it in text.partition("="))
    if not (whole and part):
        raise InputError(f"--without {text}: write it as A=B, such as Prostate=Urethra")
    return whole, part


def _print_tables(report: dict[str, Any]) -> None:
    from phantomfit_dose.histograms import FIGURES

    verdicts = {True: "agrees", False: "DISAGREES", None: ""}
    points = (
        (it["name"], shown(it["gy"], ".3f"), shown(it["stored_gy"], ".3f"), verdicts[it["agrees"]])
        for it in report["points"]
    )
    if report["points"]:
        print_table(("Point", "Gy", "Stored", ""), points, "")
        print()
    rows = report["structures"]
    keys = [*FIGURES, *(("V100", "V150", "V200") if report["prescription_gy"] else ())]
    physical = ([it["name"], *(shown(it.get(k)) for k in ("volume_cc", *keys))] for it in rows)
    print_table(("Gy", "cc", *keys), physical, "Give --structures for dose-volume figures.")
    if rows:
        effective = (
            [it["name"], it["alpha_beta_gy"], *(shown(it["eqd2"][k], ".1f") for k in FIGURES)]
            for it in rows
        )
        print()
        print_table(("EQD2, Gy", "alpha/beta", *FIGURES), effective, "")
    print()
