"""`phantomfit dose`: point doses and dose-volume figures of a plan or a dose grid."""

from pathlib import Path
from typing import Annotated, Any

import typer

from phantomfit.cli import flags
from phantomfit.cli.flags import flag
from phantomfit.cli.printing import (
    RESEARCH,
    print_notes,
    print_result,
    print_table,
    print_warnings,
    say,
    shown,
)


def dose(
    path: Annotated[
        Path, typer.Argument(metavar="RTPLAN|RTDOSE", help="An HDR or PDR plan, or a dose grid.")
    ],
    structures: Annotated[
        Path | None, flag("FILE", "An RTSTRUCT, or any other file of structures.")
    ] = None,
    source_tables: flags.SourceTables = None,
    source: flags.SourceTablesAlias = None,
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
    from phantomfit_operations.dose import DoseRequest, run_dose

    request = DoseRequest(
        path,
        structures,
        without=without,
        prescription=prescription,
        fractions=fractions,
        pulses=pulses,
        pulse_interval=pulse_interval,
        delivery=delivery,
        source_tables=source_tables or source,
        role=roles,
        alpha_beta=alpha_beta,
        repair_half_time=repair_half_time,
        same_patient=same_patient,
        out=out,
    )
    result = run_dose(request)
    print_warnings(result.warnings)
    if as_json:
        print_result(result.to_dict(), files=dict(result.files))
        return
    say(f"Physical dose of {result.dose.description}.\n")
    _print_tables(result.to_dict(), with_eqd2=not result.dose.why_no_eqd2)
    print_notes(result.notes)
    if out:
        say(f"In {out}: {', '.join(result.files)}")
    say(RESEARCH)


def _print_tables(report: dict[str, Any], *, with_eqd2: bool) -> None:
    """Print the point doses, the structures' dose-volume figures and, if asked, their EQD2."""
    from phantomfit_operations.dose import FIGURES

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
