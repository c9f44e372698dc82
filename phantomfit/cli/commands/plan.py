"""`phantomfit plan`: dwell times, as a front between coverage and sparing."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from phantomfit.cli import flags
from phantomfit.cli.flags import flag
from phantomfit.cli.printing import (
    RESEARCH,
    print_notes,
    print_result,
    print_table,
    say,
)
from phantomfit.cli.progress import shown_progress

if TYPE_CHECKING:
    from phantomfit_operations.planning.result import Plans


def plan(
    rtplan: flags.PlanFile = None,
    rtstruct: flags.StructureFile = None,
    protocol: flags.Protocol = None,
    prescription: flags.Prescription = None,
    fractions: flags.Fractions = None,
    external: flags.External = None,
    source_tables: flags.SourceTables = None,
    source: flags.SourceTablesAlias = None,
    structure: flags.StructureNames = None,
    course: Annotated[
        Path | None, flag("PATH", "The course so far: its folder, course.toml or export.")
    ] = None,
    fit: Annotated[
        list[Path] | None, flag("FOLDER", "A fit of an earlier scan to this one; may be repeated.")
    ] = None,
    earlier: Annotated[
        list[Path] | None, flag("FILE", "The RTPLAN or RTDOSE of a fit's source, one for each.")
    ] = None,
    refined: flags.Refined = False,
    seconds: Annotated[float, flag("S", "How long to search.")] = 30,
    iterations: Annotated[
        int | None, flag("N", "Search for so many iterations instead, which is repeatable.")
    ] = None,
    chance: Annotated[
        float | None, flag("P", "After earlier doses: let each aim hold with this chance, as 0.9.")
    ] = None,
    seed: Annotated[int, flag("N", "The seed of the dose points, the search and the demo.")] = 0,
    keep_patient: flags.KeepPatient = False,
    demo: flags.DemoImplant = False,
    out: Annotated[Path, flag("DIR", "For the page and the plans.")] = Path("phantomfit-plans"),
    delivery: flags.Deliveries = None,
    roles: flags.Roles = None,
    alpha_beta: flags.AlphaBeta = None,
    repair_half_time: flags.RepairHalfTime = 1.5,
    same_patient: flags.SamePatient = False,
    as_json: flags.AsJson = False,
) -> None:
    """Find dwell times that trade the targets' coverage against the organs' sparing."""
    from phantomfit_operations.plan import PlanRequest, run_plan
    from phantomfit_worker.local import LocalRunner

    with shown_progress() as progress:
        request = PlanRequest(
            rtplan,
            rtstruct,
            protocol=protocol,
            prescription=prescription,
            fractions=fractions,
            external=external,
            structure=structure,
            seed=seed,
            keep_patient=keep_patient,
            demo=demo,
            source_tables=source_tables or source,
            role=roles,
            alpha_beta=alpha_beta,
            repair_half_time=repair_half_time,
            same_patient=same_patient,
            out=out,
            progress=progress,
            course=course,
            fit=fit,
            earlier=earlier,
            refined=refined,
            delivery=delivery,
            seconds=seconds,
            iterations=iterations,
            chance=chance,
        )
        plans = run_plan(request, LocalRunner())
    print_plans(plans, out, as_json=as_json)


def print_plans(plans: "Plans", folder: Path, *, as_json: bool) -> None:
    """Print plans that have been saved in a folder."""
    from phantomfit_operations.planning.result import PAGE, PLANS

    if as_json:
        figures = plans.to_dict()
        for entry in (*figures["front"], *figures["smooth"]):
            entry["file"] = folder / PLANS / f"{entry['name']}.dcm"
        print_result(figures, page=folder / PAGE)
        return
    print_notes([plans.outcome])
    say()
    print_table(*plans.front_table, "")
    say()
    print_notes(plans.notes)
    say(f"Choose a plan on {folder / PAGE}. The RTPLANs are in {folder / PLANS}.")
    say(RESEARCH)
