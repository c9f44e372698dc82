"""Finds dwell times that trade the targets' coverage against the organs' sparing."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from phantomfit_common.arguments import argument
from phantomfit_common.errors import InputError
from phantomfit_dose.intervals import has_intervals
from phantomfit_dose.planning.choice import offer, reserves_for_chance, round_clinical
from phantomfit_dose.planning.direct.budget import Budget
from phantomfit_dose.planning.direct.search import search
from phantomfit_dose.planning.problem import build_problem
from phantomfit_dose.planning.scoring import hot_limit_cc
from phantomfit_dose.source_tables import SourceTables
from phantomfit_operations import carrying
from phantomfit_operations.dose_settings import Deliveries, DoseReader, stated_deliveries
from phantomfit_operations.fits.fitted import Fit
from phantomfit_operations.fits.opening import as_fit
from phantomfit_operations.inputs import Inputs
from phantomfit_operations.planning.course_so_far import course_to_continue, earlier_doses
from phantomfit_operations.planning.inputs import Earlier, ImplantRequest, read_request
from phantomfit_operations.planning.result import SCORING, Plans
from phantomfit_operations.progress import counter, report
from phantomfit_operations.requests import File, listed, paths
from phantomfit_operations.results import provenance_of
from phantomfit_operations.running import Runner

_DEFAULT_SECONDS, _MOST_SECONDS = 30, 86_400
_MOST_ITERATIONS = 10_000_000
# The random samples are too few to tell a greater probability from certainty.
_MOST_CHANCE = 0.99
# The share of the budget for a pilot search, which finds the margins that `chance` requires.
_PILOT_SHARE = 0.15


@dataclass(frozen=True, kw_only=True)
class PlanRequest(ImplantRequest):
    """Find dwell times that trade the targets' coverage against the organs' sparing.

    It returns `Plans`, a front from the most sparing plan to the most covering. Its `table()` has a
    row for each plan, and `dwell_times` has each plan's times in seconds. It also takes the
    arguments of `DoseSettings`.

    Args:
        rtplan: The implant's RTPLAN, with or without dwell times.
        rtstruct: The implant's structures, as `dose` takes them.
        protocol: The planning aims: `prostate`, `embrace-ii`, or a protocol file of your own.
        prescription: The dose of one fraction in Gy. The default is the plan's.
        fractions: How many times the plan will be given. The default is the plan's own number.
        external: A uniform external beam as Gy/fractions, such as `"45/25"`, or 0 for none. The
            default is the course file's, or else the protocol's.
        structure: The structure to use for each of the protocol's, as in `{"prostate": "PTV"}`.
        course: The course so far, as its output folder, its course file or an export. Its scans are
            fitted to this one, and its doses count towards the aims. It takes the place of `fit`
            and `earlier`.
        fit: Fits of earlier scans to this one, each a `Fit` or its output folder.
        earlier: For each fit, the RTPLAN or RTDOSE of its source.
        refined: Whether to use the fits' refinements, as in `open_fit`.
        delivery: How an earlier dose was given if its plan does not say, by the dose's file.
        seconds: How long to search, in seconds.
        iterations: Search for this many iterations, and not for `seconds`. The same inputs and seed
            then give exactly the same plans again.
        chance: Count an aim as met only if it holds with this probability, from 0.5 to 0.99. The
            probability comes from the uncertainty of the earlier scans' fits, so it needs refined
            fits.
        seed: The random seed of the dose points, the search and the demo. The default is 0.
        keep_patient: Copy the patient's name and IDs into the plans.
        demo: Plan a synthetic implant, in place of `rtplan` and `rtstruct`.
        out: A folder to save the page and the plans in.
        progress: Called with each `Progress`. Returning True cancels the operation.

    Example:
        `plan("RP.dcm", "RS.dcm", protocol="embrace-ii", out="plans").table()`
    """

    course: File | None = None
    fit: Fit | File | Sequence[Fit | File] | None = None
    earlier: File | Sequence[File] | None = None
    refined: bool | None = None
    delivery: Deliveries = None
    seconds: float = _DEFAULT_SECONDS
    iterations: int | None = None
    chance: float | None = None

    inputs = ("rtplan", "rtstruct", "protocol", "course", "fit", "earlier", "delivery")

    def __post_init__(self) -> None:
        super().__post_init__()
        if not 0 < self.seconds <= _MOST_SECONDS:
            raise InputError(f"{argument('seconds')} must be above 0, and at most {_MOST_SECONDS}")
        if self.iterations is not None:
            if self.iterations % 1 or not 1 <= self.iterations <= _MOST_ITERATIONS:
                raise InputError(
                    f"{argument('iterations')} must be a whole number from 1 to {_MOST_ITERATIONS}"
                )
            if self.seconds != _DEFAULT_SECONDS:
                raise InputError(
                    f"give {argument('seconds')} or {argument('iterations')}, not both"
                )
        if self.chance is not None and not 0.5 <= self.chance <= _MOST_CHANCE:
            raise InputError(f"{argument('chance')} must be from 0.5 to {_MOST_CHANCE}")
        if self.course is not None and (self.fit or self.earlier or self.delivery):
            raise InputError(
                f"{argument('course')} has the earlier doses: leave out {argument('fit')},"
                f" {argument('earlier')} and {argument('delivery')}"
            )

    def settings(self) -> dict[str, Any]:
        settings = super().settings()
        if self.iterations is not None:
            del settings["seconds"]
        return settings


def run_plan(request: PlanRequest, runner: Runner) -> Plans:
    """Read the implant and any earlier doses, search for dwell times, and score the plans."""
    seed, progress = request.seed or 0, request.progress
    with Inputs() as inputs:
        if request.course is None:
            tables = request.tables(inputs)
            earlier = _earlier(request, inputs, tables)
        else:
            file, home = course_to_continue(Path(request.course), request, inputs)
            request = replace(
                request,
                external=file.external if request.external is None else request.external,
                source_tables=request.source_tables or request.source or file.source_tables,
            )
            tables = request.tables(inputs)
            earlier = earlier_doses(file, home, request, inputs, tables, runner)
        if request.chance is not None and not has_intervals(earlier.scans):
            raise InputError(
                f"{argument('chance')} is about the uncertainty of earlier doses: give"
                f" {argument('course')}, or {argument('fit')} with refined fits of the whole pelvis"
            )
        read = read_request(request, inputs, tables, earlier)
    implant = replace(read.implant, chance=request.chance)
    report(progress, f"Computing the dose from {len(implant.active)} dwell positions.")
    problem, notes = build_problem(implant, seed=seed), [*read.notes]
    budget, share = _start_search(request), 1.0
    on_compiling = counter(progress, "stages of the search compiled")
    if request.chance is not None:
        pilot = search(problem, budget.part(_PILOT_SHARE), seed, on_compiling=on_compiling).plans
        reserves, share = reserves_for_chance(implant, problem, pilot), 1 - _PILOT_SHARE
        problem = build_problem(implant, seed=seed, reserves=reserves)
        notes.append(
            f"An aim counts as met only with a chance of at least {request.chance:.0%}. The LCI and"
            " LSI are the margins that each aim reaches with that chance."
        )
    problem = round_clinical(implant, problem, counter(progress, "structures of the file's plan"))
    found = search(problem, budget.part(share), seed, on_compiling=on_compiling)
    choice = offer(implant, problem, *found, counter(progress, SCORING))
    limits = (
        f"Neighbouring active dwells differ by at most {problem.step_s:.1f} s. At most"
        f" {hot_limit_cc(implant):.1f} cc outside the targets may get {implant.hot_gy:.3g} Gy."
    )
    provenance = provenance_of(request, inputs, seed, {"protocol": implant.protocol.title})
    plans = Plans(read, choice, [*notes, limits], request.keep_patient, provenance)
    return plans.saved(request.out, progress)


def _start_search(request: PlanRequest) -> Budget:
    """Announce the search, and give a budget that reports how much of it has been spent."""
    total = request.iterations or request.seconds
    unit = "iterations" if request.iterations else "seconds"
    report(
        request.progress, f"Searching for {total:.10g} {unit}. A first run compiles before that."
    )
    count = counter(request.progress, f"{unit} of search")
    return Budget(
        total,
        is_timed=request.iterations is None,
        on_spent=lambda spent: count(int(spent), math.ceil(total)),
    )


def _earlier(request: PlanRequest, inputs: Inputs, tables: SourceTables | None) -> Earlier:
    """Read the doses that the request's fits carry onto the planned scan."""
    given: list[Fit | File] = listed(request.fit)
    groups = carrying.dose_groups(given, paths(request.earlier), "earlier")
    deliveries = stated_deliveries(request.delivery, paths(request.earlier))
    reader = DoseReader(inputs, tables, deliveries, request.repair_half_time, "Earlier dose")
    fits, scans, warnings = [as_fit(it, None, None, request.refined) for it in groups], [], []
    for number, (fit, own) in enumerate(zip(fits, groups.values(), strict=True), 1):
        doses = reader.read(own, f"carried by fit {number}")
        scans.append(carrying.carried_scan(fit, "target", doses))
        said, warned = carrying.fit_notes(number, fit)
        reader.notes += said
        warnings += warned
        inputs.records[f"Fit {number}"] = fit.record
    return Earlier(scans, fits, reader.doses, reader.notes, warnings)
