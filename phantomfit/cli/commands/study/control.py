"""`phantomfit study`: creating and steering studies."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import phantomfit
from phantomfit.cli import flags
from phantomfit.cli.commands.operating import InProject
from phantomfit.cli.commands.study.cases import send_case
from phantomfit.cli.flags import AsJson, StudyId, Url, flag
from phantomfit.cli.menu import command
from phantomfit.cli.printing import print_json, print_table, say, verdict_lines
from phantomfit.cli.values import named_variables
from phantomfit_common.errors import InputError
from phantomfit_common.text import printable
from phantomfit_operations.requests import named_values, search_settings
from phantomfit_studies.states import StudyState

if TYPE_CHECKING:
    from phantomfit.client import Client, Study

_VARIABLE = (
    "An input of your own simulator; repeat for each. Add :log or :integer, or give "
    "choices as NAME=A,B."
)
_PRIORITY = "From -100 to 100 (default 0). In a project, higher-priority studies run first."
_ONLY_ANALYSIS = "Stop only the `smooth` or `alternatives` analysis; the study stays completed."


def create(
    case: Annotated[
        str | None,
        typer.Argument(metavar="[CASE]", help="A case's id; or a case file, folder or zip."),
    ] = None,
    problem: Annotated[str | None, flag("NAME", "A test problem to study, such as zdt1.")] = None,
    variable: Annotated[list[str] | None, flag("NAME=LOW:HIGH", _VARIABLE)] = None,
    objective: Annotated[
        list[str] | None, flag("NAME", "An output of your simulator to minimize; repeat for each.")
    ] = None,
    name: flags.Name = None,
    budget: Annotated[int | None, flag("N", "The number of trials (default 300).")] = None,
    seed: flags.Seed = None,
    engine: Annotated[str | None, flag("NAME", "builtin, sofa, external or your own.")] = None,
    algorithm: flags.Algorithm = None,
    option: flags.Options = None,
    batch_size: Annotated[int | None, flag("N", "Trials proposed at a time.")] = None,
    overlap: flags.Overlap = False,
    fix: flags.Fixed = None,
    narrow: flags.Narrowed = None,
    start_from: Annotated[int | None, flag("STUDY", "Reuse this earlier study's trials.")] = None,
    dimensions: Annotated[int | None, flag("N", "The test problem's number of variables.")] = None,
    delay: Annotated[
        tuple[float, float] | None,
        flag("LOW HIGH", "Each trial of a test problem sleeps LOW to HIGH seconds."),
    ] = None,
    key: Annotated[
        str | None, flag("TEXT", "Idempotency key: repeating it starts no second study.")
    ] = None,
    wait: Annotated[bool, typer.Option("--wait", help="Follow the study until it ends.")] = False,
    url: Url = None,
    as_json: AsJson = False,
    no_refine: flags.NoRefine = False,
    project: InProject = None,
    priority: Annotated[int | None, flag("N", _PRIORITY)] = None,
    constraint: Annotated[
        list[str] | None, flag("NAME", "An output that must be at most 0; repeat for each.")
    ] = None,
) -> None:
    """Start a study of a case, of a test problem, or of your own variables."""
    if sum(map(bool, (case, problem, variable))) != 1:
        raise InputError("give exactly one of CASE, --problem and --variable")
    variables = named_variables("variable", variable)
    categorical = [key for key, it in variables.items() if isinstance(it, phantomfit.Categorical)]
    search = search_settings(option, fix, narrow, categorical)
    with phantomfit.Client(url) as client:
        case_id = None
        if case and case.isdecimal():
            case_id = int(case)
        elif case:
            case_id = send_case(client, Path(case), name, project).id
        study = client.create_study(
            case_id=case_id,
            problem=problem,
            variables=variables or None,
            constraints=constraint or None,
            objectives=objective or None,
            name=name,
            budget=budget,
            seed=seed,
            engine=engine,
            algorithm=algorithm,
            batch_size=batch_size,
            overlap=overlap,
            start_from=start_from,
            dimensions=dimensions,
            delay_seconds=delay,
            refine=False if no_refine else None,
            idempotency_key=key,
            project=project,
            priority=priority,
            **search,
        )
        if wait:
            _follow(client, study.id, as_json)
    print_study(study, as_json)


@command(name="list")
def list_studies(
    state: Annotated[StudyState | None, typer.Option(help="Only studies in this state.")] = None,
    url: Url = None,
    as_json: AsJson = False,
    search: Annotated[
        str | None,
        flag("WORDS", "Only studies with these words in their own or their case's name."),
    ] = None,
) -> None:
    """List the studies, newest first."""
    with phantomfit.Client(url) as client:
        found = client.studies(state, search=search)
    if as_json:
        return print_json(found)
    header, rows = ("id", "name", "state", "evaluated", "engine", "verdict", "reason"), []
    for it in found:
        progress, level = f"{it.evaluations}/{it.budget}", it.verdict and it.verdict.level
        rows.append((it.id, it.name, it.state, progress, it.engine, level, it.reason))
    print_table(header, rows, "No studies.")


def show(study: StudyId, url: Url = None, as_json: AsJson = False) -> None:
    """Show a study's state, settings and ranges."""
    with phantomfit.Client(url) as client:
        found = client.study(study)
    print_study(found, as_json)
    if not as_json:
        say(f"By {found.algorithm} with seed {found.seed}, on engine {found.engine}.")
        say(f"In project {found.project}, with priority {found.priority}.")
        if found.chosen_trial is not None:
            say(f"Chosen: trial {found.chosen_trial}. {printable(found.chosen_note or '')}")
        rows = []
        for it in found.variables:
            kinds = {"idle": it.idle, "integer": it.integer, "log scale": it.log and not it.idle}
            remarks = [kind for kind, holds in kinds.items() if holds]
            if it.choices:
                remarks = it.choices[int(it.low) : int(it.high) + 1]
            ends = (None, None) if it.choices else (it.low, it.high)
            rows.append((it.name, *ends, it.unit, ", ".join(remarks)))
        print_table(("parameter", "low", "high", "unit", ""), rows, "")


def watch(study: StudyId, url: Url = None, as_json: AsJson = False) -> None:
    """Follow a study to its end and its verdict. The exit status is 0 only if it completes."""
    with phantomfit.Client(url) as client:
        _follow(client, study, as_json)


def pause(study: StudyId, url: Url = None, as_json: AsJson = False) -> None:
    """Start no more trials. Those that are running finish."""
    with phantomfit.Client(url) as client:
        print_study(client.pause(study), as_json)


def resume(study: StudyId, url: Url = None, as_json: AsJson = False) -> None:
    """Continue a paused or halted study, and try its failed trials again."""
    with phantomfit.Client(url) as client:
        print_study(client.resume(study), as_json)


def cancel(
    study: StudyId,
    url: Url = None,
    as_json: AsJson = False,
    analysis: Annotated[bool, typer.Option("--analysis", help=_ONLY_ANALYSIS)] = False,
) -> None:
    """End a study for good. Its results so far are kept."""
    with phantomfit.Client(url) as client:
        print_study(client.stop_analysis(study) if analysis else client.cancel(study), as_json)


def extend(
    study: StudyId,
    budget: Annotated[int, flag("N", "The new total number of trials.")],
    url: Url = None,
    as_json: AsJson = False,
) -> None:
    """Raise a study's budget. A completed study runs again."""
    with phantomfit.Client(url) as client:
        print_study(client.extend(study, budget), as_json)


def prioritize(
    study: StudyId,
    priority: Annotated[int, flag("N", _PRIORITY)],
    url: Url = None,
    as_json: AsJson = False,
) -> None:
    """Change a study's priority. No running simulation is ended for it."""
    with phantomfit.Client(url) as client:
        print_study(client.set_priority(study, priority), as_json)


def queue(
    study: StudyId,
    values: Annotated[
        list[str] | None, flag("NAME=VALUE", "A parameter's value; repeat for each.", "--set")
    ] = None,
    like: Annotated[int | None, flag("TRIAL", "Take the other values from this trial.")] = None,
    more: Annotated[
        bool, typer.Option("--extend", help="Raise the budget if it is used up.")
    ] = False,
    url: Url = None,
    as_json: AsJson = False,
) -> None:
    """Queue a hand-picked point."""
    with phantomfit.Client(url) as client:
        categorical = [it.name for it in client.study(study).variables if it.choices]
        point = named_values("set", values, categorical)
        if like is not None:
            point = client.trial(study, like).parameters | point
        (trial,) = client.queue_points(study, [point], extend=more)
    if as_json:
        return print_json(trial)
    say(f"The point is trial {trial.number}, which is {trial.state}.")


def delete(
    study: StudyId,
    yes: Annotated[bool, typer.Option("--yes", help="Do not ask for confirmation.")] = False,
    url: Url = None,
) -> None:
    """Remove a study with all its trials."""
    with phantomfit.Client(url) as client:
        found = client.study(study)
        if not yes and sys.stdin.isatty():
            lost = f"study {study} ({printable(found.name)}) and its {found.evaluations} results"
            typer.confirm(f"Delete {lost}?", abort=True)
        client.delete_study(study)
    say(f"Study {study} is deleted.")


def workers(url: Url = None, as_json: AsJson = False) -> None:
    """List the workers and their health."""
    with phantomfit.Client(url) as client:
        found = client.workers()
    if as_json:
        return print_json(found)
    rows = []
    for it in found:
        state = "set aside" if it.set_aside.keys() >= set(it.engines) else it.state
        causes = [f"{engine}: {cause}" for engine, cause in it.set_aside.items()]
        note = "; ".join(filter(None, [*causes, it.trouble])) or None
        rows.append((it.name, state, f"{it.running}/{it.slots}", ",".join(it.engines), note))
    print_table(("name", "state", "running", "engines", "note"), rows, "No workers.")


def print_study(study: "Study", as_json: bool) -> None:
    """Print a study's status line and any verdict, or the whole study as JSON."""
    if as_json:
        return print_json(study)
    say(_status(study))
    if study.verdict:
        say(*verdict_lines(study.verdict), sep="\n")


def _status(study: "Study") -> str:
    """Describe a study's state and trial counts in one line."""
    kinds = ("infeasible", "failed", "running", "inherited", "refining")
    counts = "".join(f", {count} {kind}" for kind in kinds if (count := getattr(study, kind)))
    reason = f"; {study.reason}" if study.reason else ""
    return printable(
        f"Study {study.id} ({study.name}) is {study.state}: "
        f"{study.evaluations} of {study.budget} evaluated{counts}{reason}"
    )


def _follow(client: "Client", study_id: int, as_json: bool) -> None:
    """Print a study's progress until it ends, then exit with status 0 only if it completed."""
    shown = None
    for study in client.watch(study_id):
        active = study.state in (StudyState.RUNNING, StudyState.PAUSED) or study.refining
        if active and shown != (shown := (study.state, study.reason, study.evaluations)):
            say(_status(study), err=True)
    print_study(study, as_json)
    raise typer.Exit(0 if study.state is StudyState.COMPLETED else 1)
