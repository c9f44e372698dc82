"""The flags and arguments that several commands share."""

from pathlib import Path
from typing import Annotated, Any

import typer

from phantomfit_operations.choices import IMAGE_FORMATS


def flag(metavar: str, text: str, *names: str, **settings: Any) -> Any:
    """Declare a flag that takes a value. Without `names`, it is named after its parameter."""
    return typer.Option(*names, metavar=metavar, help=text, **settings)


AwaitEnd = Annotated[
    bool, typer.Option("--wait", help="Wait for its end. The status is 0 only if it completes.")
]
AsJson = Annotated[bool, typer.Option("--json", help="Print one JSON object.")]
Verbose = Annotated[bool, typer.Option("--verbose", help="Print the details too.")]
CaseFile = Annotated[Path, typer.Argument(metavar="CASE.toml", help="The case file.")]

# Setting up a study
Name = Annotated[
    str | None, flag("TEXT", "A label, never the patient's name (default: its organs).")
]
Budget = Annotated[
    int | None,
    flag("N", "Simulations in all (default: until more no longer help). More extend a study."),
]
Seed = Annotated[int | None, flag("N", "One seed gives one set of trials (default 0).")]
Workers = Annotated[int | None, flag("N", "Simulations at a time (default: one a core).")]
Algorithm = Annotated[str | None, flag("NAME", "The optimizer (default idw-saea).")]
Options = Annotated[list[str] | None, flag("NAME=VALUE", "An algorithm's option; may be repeated.")]
Fixed = Annotated[list[str] | None, flag("NAME=VALUE", "Hold a parameter fixed; may be repeated.")]
Narrowed = Annotated[list[str] | None, flag("NAME=LOW:HIGH", "Narrow a range; may be repeated.")]
Overlap = Annotated[
    bool, typer.Option("--overlap", help="Keep all workers busy; trials then depend on timing.")
]
NoRefine = Annotated[bool, typer.Option("--no-refine", help="Leave the fit unrefined.")]

# Selecting a result
Folder = Annotated[
    Path | None,
    typer.Argument(help="An output folder of `fit`. Without it, the configured database."),
]
WhichStudy = Annotated[int | None, flag("ID", "Needed if there are several.", "--study")]
WhichTrial = Annotated[
    int | None, flag("N", "Default: the chosen trial, or the best mean Dice.", "--trial")
]
Refined = Annotated[bool, typer.Option("--refined", help="Use the refined fit, and not the trial.")]
ImageFormat = Annotated[str, flag("FORMAT", f"For images: {', '.join(IMAGE_FORMATS)}.", "--format")]

# Dose
SourceTables = Annotated[
    Path | None,
    flag(
        "FOLDER", "The source's TG-43 tables (default: a generic Ir-192 source).", "--source-tables"
    ),
]
# `--source` is an alias, kept for compatibility. It is hidden because "source" also means a scan.
SourceTablesAlias = Annotated[Path | None, typer.Option("--source", hidden=True)]

Deliveries = Annotated[
    list[str] | None,
    flag(
        "[FILE=]HOW",
        "How a dose was given, if its plan does not say: external/25, hdr, hdr/2, pdr/45x1h"
        " (pulses, hours apart) or seeds. Repeat it for each file.",
        "--delivery",
    ),
]
Roles = Annotated[
    list[str] | None,
    flag(
        "NAME=ROLE",
        "What a structure is: such as hr-ctv or rectum, or just target or organ. May be repeated.",
        "--role",
    ),
]
AlphaBeta = Annotated[
    list[str] | None,
    flag(
        "NAME=GY",
        "The α/β of a structure, or of every target (default 10) or organ (3). May be repeated.",
        "--alpha-beta",
    ),
]
RepairHalfTime = Annotated[float, flag("HOURS", "The half-time of repair between PDR pulses.")]
SamePatient = Annotated[
    bool, typer.Option("--same-patient", help="Accept files whose patient IDs differ.")
]

# Planning
PlanFile = Annotated[
    Path | None, typer.Argument(metavar="RTPLAN", help="The implant, with or without dwell times.")
]
StructureFile = Annotated[Path | None, typer.Argument(metavar="RTSTRUCT", help="Its structures.")]
Protocol = Annotated[str | None, flag("NAME", "prostate, embrace-ii, or your own file.")]
Prescription = Annotated[float | None, flag("GY", "Of one fraction (default: the plan's).")]
Fractions = Annotated[int | None, flag("N", "How often it will be given (default: the plan's).")]
External = Annotated[str | None, flag("GY/N", "External beam, or 0 (default: the protocol's).")]
StructureNames = Annotated[
    list[str] | None, flag("KEY=NAME", "Which structure is the protocol's KEY; may be repeated.")
]
KeepPatient = Annotated[
    bool, typer.Option("--keep-patient", help="Copy the patient's name and IDs into DICOM files.")
]
DemoImplant = Annotated[bool, typer.Option("--demo", help="Take a synthetic implant, not files.")]

# Talking to a server. The token has no flag, since other users can read a command line.
Url = Annotated[
    str | None,
    flag("URL", "The server (default PHANTOMFIT_URL, or http://127.0.0.1:8000).", "--url"),
]
StudyId = Annotated[int, typer.Argument(metavar="STUDY", help="The study's id.")]
TrialNumber = Annotated[int, typer.Argument(metavar="TRIAL", help="The trial's number.")]

# Running workers
Slots = Annotated[int, flag("N", "Simulations at a time, one core each.")]
Engines = Annotated[
    list[str] | None, flag("NAME", "Take only this engine's trials; may be repeated.", "--engine")
]

# Summing a course
Reference = Annotated[str | None, flag("LABEL", "The scan to sum on (default: the last fraction).")]
UniformBeam = Annotated[
    str | None, flag("GY/N", "A uniform external beam, or 0 (default: 45/25 if there is no dose).")
]
PlannedFractions = Annotated[
    int | None, flag("N", "Fractions of brachytherapy in the whole course.")
]
Align = Annotated[
    str | None,
    flag("ON", "Without a registration, align on: auto, bones, images, applicator or organs."),
]
FitBudget = Annotated[
    int | None, flag("N", "Simulations for each fit (default: until more no longer help).")
]
Tets = Annotated[int, flag("N", "The least number of elements in each fit's mesh.")]
UseImages = Annotated[
    bool, typer.Option("--use-images", help="Also match the scans' images, not only the contours.")
]
ContourSd = Annotated[
    float | None, flag("MM", "How far a drawn outline may lie from the true one (default 1).")
]
EachDose = Annotated[bool, typer.Option("--each-dose", help="Also write each scan's carried dose.")]
Registrations = Annotated[
    bool, typer.Option("--registrations", help="Also write each fit as a DICOM registration.")
]
