"""`phantomfit plan`: dwell times, as a front between coverage and sparing."""

from pathlib import Path
from typing import Annotated

from phantomfit.commands.accumulate import dose_groups
from phantomfit.terminal import flags
from phantomfit.terminal.flags import flag
from phantomfit.terminal.printing import print_warnings, say
from phantomfit.terminal.values import (
    deliveries_from,
    require_at_most,
    require_positive,
    tissues_from,
)
from phantomfit_common.errors import InputError

_MOST_SECONDS, _MOST_FRACTIONS, _MOST_GY = 86_400, 50, 200


def plan(
    rtplan: flags.PlanFile = None,
    rtstruct: flags.StructureFile = None,
    protocol: flags.Protocol = None,
    prescription: flags.Prescription = None,
    fractions: flags.Fractions = None,
    external: flags.External = None,
    source: flags.SourceTables = None,
    structure: flags.StructureNames = None,
    fit: Annotated[
        list[Path] | None, flag("FOLDER", "A fit of an earlier scan to this one; may be repeated.")
    ] = None,
    earlier: Annotated[
        list[Path] | None, flag("FILE", "The RTPLAN or RTDOSE of a fit's source, one for each.")
    ] = None,
    refined: flags.Refined = False,
    seconds: Annotated[float, flag("S", "How long to search.")] = 30,
    seed: Annotated[int, flag("N", "Of the dose points, the search and the demo.")] = 0,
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
    check_flags(rtplan, rtstruct, protocol, prescription, fractions, seed, demo=demo)
    if not 0 < seconds <= _MOST_SECONDS:
        raise InputError(f"--seconds must be above 0, and at most {_MOST_SECONDS}")
    groups = dose_groups(fit or [], earlier or [], "--earlier")

    from phantomfit.fitting.stored_trial import load_trial
    from phantomfit.planning.inputs import Earlier, Request, read_inputs
    from phantomfit.planning.outputs import report_choice
    from phantomfit_dose.planning.choice import offer, round_clinical
    from phantomfit_dose.planning.direct.search import search
    from phantomfit_dose.planning.problem import build_problem
    from phantomfit_dose.planning.scoring import hot_limit_cc

    fits = [
        Earlier(load_trial(folder, None, None, refined=refined, alternatives=True), paths)
        for folder, paths in groups.items()
    ]
    require_at_most(168, repair_half_time=repair_half_time)
    request = Request(
        *(rtplan, rtstruct, protocol, prescription, fractions, external, source, structure),
        *(tissues_from(roles, alpha_beta), repair_half_time, same_patient),
    )
    inputs = read_inputs(
        request, seed, fits, deliveries_from(delivery, earlier or []), refined=refined
    )
    print_warnings(inputs.warnings)
    implant = inputs.implant
    problem = round_clinical(implant, build_problem(implant, seed=seed))
    say(f"Searching for {seconds:g} s. A first run compiles before that.", err=True)
    choice = offer(implant, problem, *search(problem, seconds, seed))
    limits = (
        f"Neighbouring active dwells differ by at most {problem.step_s:.1f} s. Outside the targets,"
        f" the search lets {hot_limit_cc(implant):.1f} cc get {implant.hot_gy:.3g} Gy."
    )
    report_choice(out, inputs, choice, [limits], keep_patient=keep_patient, as_json=as_json)


def check_flags(
    rtplan: Path | None,
    rtstruct: Path | None,
    protocol: str | None,
    prescription: float | None,
    fractions: int | None,
    seed: int,
    *,
    demo: bool,
) -> None:
    if (rtplan is not None) if demo else (rtstruct is None):
        raise InputError("give an RTPLAN and its RTSTRUCT, or else --demo")
    if protocol is None and not demo:
        raise InputError("give --protocol: prostate, embrace-ii or a file")
    require_positive(prescription=prescription, fractions=fractions)
    if (prescription or 0) > _MOST_GY:
        raise InputError(f"--prescription is in Gy of one fraction, and at most {_MOST_GY}")
    if (fractions or 0) > _MOST_FRACTIONS:
        raise InputError(f"--fractions must be at most {_MOST_FRACTIONS}")
    if seed < 0:
        raise InputError("--seed must not be negative")
