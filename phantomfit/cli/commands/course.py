"""`phantomfit course` and `cohort`: from a planning system's export to the accumulated dose."""

import textwrap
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
from phantomfit.cli.progress import shown_progress
from phantomfit_operations.choices import IMAGE_FORMATS

_STOPPED = "Stopped. What has been finished is kept, and the same command resumes."


def course(
    export: Annotated[
        Path | None,
        typer.Argument(
            metavar="EXPORT|course.toml", help="A folder or zip of DICOM files, or a course file."
        ),
    ] = None,
    out: Annotated[Path | None, flag("DIR", "Output folder (default phantomfit-course).")] = None,
    demo: Annotated[bool, typer.Option("--demo", help="Make up a course, and sum that.")] = False,
    source_tables: flags.SourceTables = None,
    source: flags.SourceTablesAlias = None,
    reference: flags.Reference = None,
    external: flags.UniformBeam = None,
    planned_fractions: flags.PlannedFractions = None,
    align: flags.Align = None,
    budget: flags.FitBudget = None,
    seed: flags.Seed = None,
    workers: flags.Workers = None,
    tets: flags.Tets = 6500,
    image_format: flags.ImageFormat = IMAGE_FORMATS[0],
    each_dose: flags.EachDose = False,
    registrations: flags.Registrations = False,
    keep_patient: flags.KeepPatient = False,
    use_images: flags.UseImages = False,
    contour_sd_mm: flags.ContourSd = None,
    roles: flags.Roles = None,
    alpha_beta: flags.AlphaBeta = None,
    repair_half_time: flags.RepairHalfTime = 1.5,
    same_patient: flags.SamePatient = False,
    as_json: flags.AsJson = False,
) -> None:
    """Sum a patient's external beam and brachytherapy on one anatomy. Run again to resume.

    It finds the scans, plans and doses, and lists them in a course.toml that you can correct.
    """
    from phantomfit_operations.course import CourseRequest, run_course
    from phantomfit_worker.local import LocalRunner

    with shown_progress(_STOPPED) as progress:
        request = CourseRequest(
            export,
            demo=demo,
            out=out,
            source_tables=source_tables or source,
            reference=reference,
            external=external,
            planned_fractions=planned_fractions,
            align=align,
            budget=budget,
            seed=seed,
            workers=workers,
            tets=tets,
            format=image_format,
            each_dose=each_dose,
            registrations=registrations,
            keep_patient=keep_patient,
            use_images=use_images,
            contour_sd_mm=contour_sd_mm,
            role=roles,
            alpha_beta=alpha_beta,
            repair_half_time=repair_half_time,
            same_patient=same_patient,
            progress=progress,
        )
        result = run_course(request, LocalRunner())
    print_warnings(result.warnings)
    page = result.files["course.html"]
    if as_json:
        print_result(result.to_dict(), page=page, files=dict(result.files))
        return
    say(
        "",
        textwrap.fill(result.answer.text, 100),
        textwrap.fill(result.answer.sureness, 100),
        sep="\n",
    )
    say(f"\nTotal EQD2 on {result.reference.label}, in Gy")
    print_table(*result.totals, "")
    say()
    print_table(*result.fits_table, "")
    say()
    print_notes([*result.reasons, *result.assumptions])
    say(f"In {page.parent}: course.toml, {', '.join(result.files)}\nOpen {page}. {RESEARCH}")


def cohort(
    folder: Annotated[
        Path, typer.Argument(help="It holds an export, as a folder or a zip, for each patient.")
    ],
    out: Annotated[Path, flag("DIR", "Output folder.")] = Path("phantomfit-cohort"),
    source_tables: flags.SourceTables = None,
    source: flags.SourceTablesAlias = None,
    reference: flags.Reference = None,
    external: flags.UniformBeam = None,
    planned_fractions: flags.PlannedFractions = None,
    align: flags.Align = None,
    budget: flags.FitBudget = None,
    seed: flags.Seed = None,
    workers: flags.Workers = None,
    tets: flags.Tets = 6500,
    image_format: flags.ImageFormat = IMAGE_FORMATS[0],
    each_dose: flags.EachDose = False,
    registrations: flags.Registrations = False,
    keep_patient: flags.KeepPatient = False,
    use_images: flags.UseImages = False,
    contour_sd_mm: flags.ContourSd = None,
    roles: flags.Roles = None,
    alpha_beta: flags.AlphaBeta = None,
    repair_half_time: flags.RepairHalfTime = 1.5,
    same_patient: flags.SamePatient = False,
    as_json: flags.AsJson = False,
) -> None:
    """Sum each patient's course, and give one table. It goes on past a failure, and resumes.

    The status is 1 if any patient failed.
    """
    from phantomfit_operations.cohort import CohortRequest, run_cohort
    from phantomfit_worker.local import LocalRunner

    with shown_progress(_STOPPED) as progress:
        request = CohortRequest(
            folder,
            out=out,
            source_tables=source_tables or source,
            reference=reference,
            external=external,
            planned_fractions=planned_fractions,
            align=align,
            budget=budget,
            seed=seed,
            workers=workers,
            tets=tets,
            format=image_format,
            each_dose=each_dose,
            registrations=registrations,
            keep_patient=keep_patient,
            use_images=use_images,
            contour_sd_mm=contour_sd_mm,
            role=roles,
            alpha_beta=alpha_beta,
            repair_half_time=repair_half_time,
            same_patient=same_patient,
            progress=progress,
        )
        result = run_cohort(request, LocalRunner())
    print_warnings(result.warnings)
    if as_json:
        print_result(result.to_dict(), files=dict(result.files))
    else:
        say("Accumulated EQD2 in Gy, and whether each course keeps EMBRACE II's limits")
        print_table(*result.patients_table, "")
        say("\nEach patient's own course.html has her warnings and what was assumed.")
        say(f"Open {out / 'cohort.html'}. cohort.csv beside it adds the 95% intervals.")
        say(f"Those two name no patient. Keep key.csv and patients/ to yourself.\n{RESEARCH}")
    raise typer.Exit(1 if result.failed else 0)
