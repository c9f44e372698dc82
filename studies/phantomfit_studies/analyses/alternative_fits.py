"""Finds the distinct fits among a study's equally good trials, and measures how far they differ."""

from functools import partial

import numpy as np

from phantomfit_common.errors import InputError
from phantomfit_optimizer.algorithm import Array, History
from phantomfit_optimizer.analyses.alternatives import Alternatives, usual_tolerance
from phantomfit_optimizer.indicators.solution_sets import scattered_subset
from phantomfit_studies.analyses import findings, rounds
from phantomfit_studies.analyses.rivals import DICE_TOLERANCE
from phantomfit_studies.errors import MeshDroppedError
from phantomfit_studies.search_space.optimizer_view import axis_of, study_space
from phantomfit_studies.storage.cases import study_phantom
from phantomfit_studies.storage.database import Database
from phantomfit_studies.storage.queries import trial_nodes
from phantomfit_studies.storage.records import Study, Trial, Variable
from phantomfit_studies.trial_tables import dice_of

SCOUTING_SHARE = 0.7
# The most trials of one fit whose deformations are compared. Those that lie farthest apart in
# parameter space are taken.
MOST_COMPARED = 200

Distances = dict[str, findings.Distance]


def start_alternative_fits(
    database: Database, study_id: int, spec: findings.AlternativeFitsSpec
) -> None:
    """Start the search for alternative fits, which adds trials to a completed study."""
    rounds.start_analysis(database, study_id, rounds.ALTERNATIVE_FITS, spec, partial(_plan, spec))


def get_alternative_fits(database: Database, study_id: int) -> findings.AlternativeFits:
    """Report the distinct fits found so far, with their parameter ranges and differences in mm."""
    analysis = rounds.read_analysis(database, study_id, rounds.ALTERNATIVE_FITS)
    study, trials = analysis.study, analysis.trials
    if analysis.state == "not_started":
        return findings.AlternativeFits(**dict(analysis.progress))
    plan, history = Alternatives(**analysis.plan), rounds.known_history(study, trials)
    space = study_space(study)
    groups, tissue = plan.groups(space, history), _Tissue(database, study)
    best = trials[groups.members[0][0]]
    fits, compared = [], []
    for rows in groups.members:
        own, subset = (
            trials[rows[0]],
            scattered_subset(space.to_unit(history.x[rows]), MOST_COMPARED),
        )
        compared += (sample := [trials[rows[index]] for index in subset])
        fit = findings.Fit(
            best=findings.BestTrial(
                trial=own.number,
                parameters=own.parameters,
                objectives=own.objectives or [],
                dice=dice_of(study, own),
            ),
            trials=rows,
            ranges=_ranges(study, trials, rows),
            spread=tissue.farthest(own, sample),
            from_best=None if own is best else tissue.farthest(best, [own]),
        )
        fits.append(fit)
    spread = tissue.farthest(best, compared)
    summary = _summary(study, plan.tolerance, fits, spread, len(groups.untested))
    if tissue.dropped:
        listed = ", ".join(map(str, sorted(tissue.dropped)))
        summary += f" The meshes of trials {listed} were dropped, so they may differ by more."
    return findings.AlternativeFits(
        **dict(analysis.progress),
        tolerance=plan.tolerance,
        summary=summary,
        fits=fits,
        ranges=_ranges(study, trials, [row for rows in groups.members for row in rows]),
        spread=spread,
        tests=[
            findings.HillValleyTest(trials=it.ends, probes=it.probes, hill=it.hill)
            for it in groups.tests
        ],
        untested_links=len(groups.untested),
    )


def _plan(spec: findings.AlternativeFitsSpec, study: Study, history: History) -> Alternatives:
    """Make the analysis's initial plan.

    Raise `InputError` if a searched variable is categorical.
    """
    if names := [it.name for it in study.variables if it.choices and not it.fixed]:
        raise InputError(f"{names[0]} is categorical, so no path leads from one fit to another")
    usual = usual_tolerance(history) if study.case_id is None else DICE_TOLERANCE
    scouts = int(SCOUTING_SHARE * spec.simulations)
    return Alternatives(tolerance=spec.tolerance or usual, scouts_left=scouts)


def _ranges(study: Study, trials: list[Trial], rows: list[int]) -> dict[str, findings.Range]:
    """Return the range of each free variable over the trials in `rows`.

    Each range is also given as a share of the searched range. That is the variable's initial range,
    widened to include every trial.
    """
    ranges = {}
    for variable in study.variables:
        if not variable.fixed:
            values = [trial.parameters[variable.name] for trial in trials]
            own = [values[row] for row in rows]
            searched = [*values, variable.initial_low, variable.initial_high]
            share = _width(variable, own) / _width(variable, searched)
            ranges[variable.name] = findings.Range(low=min(own), high=max(own), share=share)
    return ranges


def _width(variable: Variable, values: list[float]) -> float:
    """Return the spread of the values on the scale on which the variable is searched."""
    axis = axis_of(variable)
    return axis.coordinate(max(values)) - axis.coordinate(min(values))


def _summary(
    study: Study,
    tolerance: float,
    fits: list[findings.Fit],
    spread: Distances | None,
    untested: int,
) -> str:
    """Describe in words how many fits were found, and how far their deformations differ."""
    count, unit = (
        sum(len(fit.trials) for fit in fits),
        "mean Dice" if study.case_id else "the mean objective",
    )
    within = f"within {tolerance:.2g} of the best in {unit}"
    if count == 1:
        return f"No other trial is {within}, so nothing can be compared: try a wider tolerance."
    text = f"{count} trials are {within}, and form "
    text += "one fit" if len(fits) == 1 else f"{len(fits)} distinct fits"
    text += f" ({untested} of the gaps between them were not tested)." if untested else "."
    if spread:
        mean = max(it.mean_mm for it in spread.values())
        most = max(it.max_mm for it in spread.values())
        text += (
            f" Their deformations differ from the best one's by up to {mean:.1f} mm on average"
            f" over an organ, and by {most:.1f} mm at one point."
        )
    return text


class _Tissue:
    """Compares trials' deformations node by node, weighting each node by the volume around it."""

    def __init__(self, database: Database, study: Study) -> None:
        self.dropped: list[int] = []
        self._database = database
        self._nodes: dict[int, Array | None] = {}
        self._phantom = phantom = study_phantom(database, study) if study.case_id else None
        if phantom:
            self._weights = phantom.node_volumes

    def farthest(self, origin: Trial, others: list[Trial]) -> Distances | None:
        """Measure, for each organ, the largest distances in mm of any of `others` from `origin`.

        Return None if there is no phantom, or if there are no deformed nodes to compare.
        """
        if self._phantom is None or (start := self._deformed(origin)) is None:
            return None
        lengths = {
            trial.number: np.linalg.norm(nodes - start, axis=1)
            for trial in others
            if (nodes := self._deformed(trial)) is not None
        }
        if not lengths:
            return None
        distances = {}
        for organ in self._phantom.organs:
            own = self._phantom.organ_nodes(organ)
            mm, weights = np.array([it[own] for it in lengths.values()]), self._weights[own]
            means = np.average(mm, axis=1, weights=weights)
            worst = np.quantile(mm, 0.95, axis=1, weights=weights, method="inverted_cdf")
            distances[organ] = findings.Distance(
                mean_mm=means.max(),
                p95_mm=worst.max(),
                max_mm=mm.max(),
                trial=list(lengths)[means.argmax()],
            )
        return distances

    def _deformed(self, trial: Trial) -> Array | None:
        """Load and cache the trial's nodes (n, 3). Return None if missing or of another mesh."""
        if trial.number not in self._nodes:
            try:
                nodes = trial_nodes(self._database, trial)
            except MeshDroppedError:
                nodes = None
                self.dropped.append(trial.number)
            same_mesh = self._phantom and nodes is not None and len(nodes) == len(self._weights)
            self._nodes[trial.number] = nodes if same_mesh else None
        return self._nodes[trial.number]
