"""`phantomfit accumulate`: adds the doses of several scans on one anatomy."""

from pathlib import Path
from typing import Annotated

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
)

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
    source_tables: flags.SourceTables = None,
    source: flags.SourceTablesAlias = None,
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
    from phantomfit_operations.accumulate import AccumulateRequest, run_accumulate

    origin = context.get_parameter_source("external")
    request = AccumulateRequest(
        folders,
        source_dose=source_dose,
        target_dose=target_dose,
        onto=onto,
        external=None if origin and origin.name == "DEFAULT" else external,
        structures=structures,
        study=studies,
        trial=number,
        refined=refined,
        planned_fractions=planned_fractions,
        delivery=delivery,
        source_tables=source_tables or source,
        role=roles,
        alpha_beta=alpha_beta,
        repair_half_time=repair_half_time,
        same_patient=same_patient,
        out=out or (folders or [Path()])[0],
    )
    result = run_accumulate(request)
    print_warnings(result.warnings)
    (page,) = result.files.values()
    if as_json:
        print_result(result.to_dict(), page=page)
        return
    say("Total EQD2, in Gy")
    print_table(*result.totals, "")
    say()
    print_notes([*result.notes, *filter(None, [result.limits])])
    say(f"The page: {page}\n{RESEARCH}")
