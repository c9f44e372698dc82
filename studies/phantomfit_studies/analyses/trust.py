"""Says how far a trial can be trusted as ground truth, from its verdict and alternative fits."""

from phantomfit_common.arguments import argument
from phantomfit_phantom.alternatives import Alternatives
from phantomfit_studies.analyses.alternative_fits import get_alternative_fits
from phantomfit_studies.analyses.refinements import find_refinement
from phantomfit_studies.storage.database import Database
from phantomfit_studies.storage.queries import get_trial, trial_nodes
from phantomfit_studies.storage.records import Study, Trial

# The most alternative fits to compare. Each needs a displacement field to be computed.
MOST_SHAPES = 6


def warnings_about(study: Study, trial: Trial, *, refined: bool) -> tuple[str, ...]:
    """List the reasons, from the study's verdict, why a trial may be a poor ground truth."""
    if (verdict := study.verdict) is None or verdict.trial != trial.number:
        return (f"trial {trial.number} has no verdict, so check its contours by eye",)
    warnings = []
    if verdict.refined and not refined:
        warnings.append(
            f"trial {trial.number} has a refinement that fits better ({argument('refined', True)})"
        )
    if verdict.level != "good":
        warnings.append(f"the fit's verdict is {verdict.level}. {' '.join(verdict.reasons)}")
    return tuple(warnings)


def alternatives_to(database: Database, trial: Trial, *, refined: bool) -> Alternatives:
    """Load the deformed nodes of the trial and of its alternatives, with a note for the user.

    The alternatives are the trials that put an organ farthest from where the best trial puts it,
    and each distinct fit's best trial. With `refined`, their refinements are used if all have one.
    """
    found = get_alternative_fits(database, trial.study_id)
    if found.state == "not_started":
        return Alternatives(
            None,
            {},
            "No alternative fits have been looked for: the command “alternatives” does that.",
        )
    caution = f" {found.outdated_note}" if found.outdated_note else ""
    if found.state != "completed":
        caution += " The search for alternative fits has not run to its end."
    farthest = [it.trial for it in (found.spread or {}).values()]
    numbers = dict.fromkeys([trial.number, *farthest, *(fit.best.trial for fit in found.fits)])
    trials = [get_trial(database, trial.study_id, n) for n in list(numbers)[: MOST_SHAPES + 1]]
    if len(trials) == 1:
        return Alternatives(None, {}, f"No other trial fits as well as this one.{caution}")
    listed = ", ".join(str(it.number) for it in trials[1:])
    note = (
        f"The alternatives are the equally good trials that differ most: {listed}. They share the"
        " model's faults, and hardly differ in the rectum, sigmoid or bowel."
    )
    results = trials
    if refined:
        refinements = [find_refinement(database, it.study_id, it.number) for it in trials]
        done = [it for it in refinements if it and it.objectives is not None]
        if len(done) == len(trials):
            results = done
        else:
            note += (
                " They are compared before refinement, which would bring their surfaces together:"
                " refine each for a closer figure."
            )
    base, *shapes = (trial_nodes(database, it) for it in results)
    others = {
        it.number: nodes
        for it, nodes in zip(trials[1:], shapes, strict=True)
        if base is not None and nodes is not None and nodes.shape == base.shape
    }
    if len(others) < len(shapes):
        note += f" {len(shapes) - len(others)} of them have no stored shape, and are left out."
    return Alternatives(base, others, note + caution)
