"""Defines the requests and reports of the smooth-front and alternative-fits analyses.

This module is quick to import.
"""

from typing import Literal, Self

from pydantic import BaseModel, ConfigDict, Field, model_validator

State = Literal["not_started", "running", "stopped", "completed"]

SIMULATIONS, MOST_SIMULATIONS, CURVE_POINTS = 50, 1000, 20
_SIMULATIONS = "The most simulations to add to the study."


class SmoothFrontSpec(BaseModel, extra="forbid", frozen=True):
    """The settings for fitting a smooth curve to a study's front."""

    simulations: int = Field(
        default=SIMULATIONS, ge=3, le=MOST_SIMULATIONS, description=_SIMULATIONS
    )
    points: int | None = Field(
        default=None,
        ge=3,
        le=200,
        description=f"The number of points along the curve. By default {CURVE_POINTS}, or "
        "`simulations` if that is less.",
    )
    control_points: int = Field(
        default=3,
        ge=2,
        le=6,
        description="The number of the curve's control points. Two give a straight line, and more "
        "let it bend more.",
    )

    @model_validator(mode="after")
    def _fits(self) -> Self:
        if self.points and self.points > self.simulations:
            raise ValueError(f"{self.points} points need more than {self.simulations} simulations")
        return self


class AlternativeFitsSpec(BaseModel, extra="forbid", frozen=True):
    """The settings for a search for other parameters that fit as well as the best trial."""

    simulations: int = Field(
        default=SIMULATIONS, ge=0, le=MOST_SIMULATIONS, description=_SIMULATIONS
    )
    tolerance: float | None = Field(
        default=None,
        gt=0,
        le=1e100,
        description="Trials count as equally good if their mean objective is within this much of "
        "the best. For a case it is in mean Dice, and 0.01 by default.",
    )


class Finding(BaseModel):
    """The base class of the analyses' reports and their parts."""

    model_config = ConfigDict(frozen=True, json_schema_serialization_defaults_required=True)


class Progress(Finding):
    """The state of an analysis, and how many of its simulations have finished."""

    study_id: int
    state: State = Field(
        description="The state of the analysis. `stopped` means that it was stopped, or that the "
        "study is paused, halted, cancelled or cut short."
    )
    simulations: int = Field(
        description="The number of simulations that the analysis has finished."
    )
    most_simulations: int
    under_way: bool = Field(
        default=False,
        description="Whether the analysis is running, or will continue when the study is resumed.",
    )
    later_trials: int = Field(
        default=0,
        description="The number of trials that completed after the analysis. This report leaves "
        "them out.",
    )

    @property
    def outdated_note(self) -> str | None:
        """A sentence warning that trials have completed since the analysis, or None if none has."""
        if not self.later_trials:
            return None
        trials = "1 trial" if self.later_trials == 1 else f"{self.later_trials} trials"
        return f"This analysis is out of date: it leaves out {trials} that completed later."


class CurvePoint(Finding):
    """One point on a smooth front's curve, with its simulated or predicted scores."""

    position: float = Field(description="The point's position along the curve, from 0 to 1.")
    parameters: dict[str, float]
    source: Literal["simulated", "predicted", "infeasible"]
    trial: int | None = Field(
        description="The number of the trial with exactly these parameters. Null until there is "
        "one."
    )
    objectives: list[float] | None = Field(
        description="The objectives' values: simulated, or predicted by the surrogate, as "
        "`source` says. Null if the point is infeasible."
    )
    dice: dict[str, float] | None
    on_front: bool = Field(
        description="Whether the point was simulated, lies on the front of the curve's points, "
        "and comes in the same order on that front as on the curve."
    )
    beaten: bool = Field(
        default=False,
        description="Whether the point was simulated, and another simulated point of the curve "
        "dominates it.",
    )


class SmoothFront(Progress):
    """A curve through parameter space that follows the study's front.

    `smoothness` and `hypervolume` count only the simulated points that are `on_front`. The figures
    ending in `_before` describe the front before it was smoothed.
    """

    points: list[CurvePoint] = []
    control_points: list[dict[str, float]] = []
    smoothness: float | None = Field(
        default=None,
        description="How straight the points' path through parameter space is: 1 for a straight "
        "line, and less with detours. Null for fewer than three points.",
    )
    smoothness_before: float | None = None
    hypervolume: float | None = None
    hypervolume_before: float | None = None
    hypervolume_kept: float | None = Field(
        default=None, description="`hypervolume` divided by `hypervolume_before`."
    )
    reference_point: list[float] | None = None


class Range(Finding):
    """The lowest and highest value of one parameter among a set of trials."""

    low: float
    high: float
    share: float = Field(
        description="The width from `low` to `high` as a fraction (0 to 1) of the searched range, "
        "on the scale (linear or logarithmic) of the search."
    )


class Distance(Finding):
    """The distance in mm between the places of an organ's tissue in two deformations.

    Each of the mean, the 95th percentile and the maximum is the largest over the compared trials.
    """

    mean_mm: float
    p95_mm: float
    max_mm: float
    trial: int = Field(description="The number of the trial with the largest mean distance.")


class BestTrial(Finding):
    """The trial with the lowest mean objective in one fit."""

    trial: int
    parameters: dict[str, float]
    objectives: list[float]
    dice: dict[str, float] | None


class Fit(Finding):
    """One distinct fit: a group of equally good trials with no hill found between them."""

    best: BestTrial
    trials: list[int] = Field(
        description="The numbers of this fit's trials, best first. They are equally good, and no "
        "worse region was found between them."
    )
    ranges: dict[str, Range]
    spread: dict[str, Distance] | None = Field(
        description="By organ, how far this fit's trials place the tissue from where its best "
        "trial does, in mm. Null without meshes to compare."
    )
    from_best: dict[str, Distance] | None = Field(
        description="By organ, how far this fit's best trial places the tissue from where the "
        "first fit's does, in mm. Null for the first fit, or without meshes to compare."
    )


class HillValleyTest(Finding):
    """A test of whether a worse or infeasible region, a hill, lies between two trials."""

    trials: tuple[int, int]
    probes: list[int] = Field(description="The numbers of the trials simulated between the two.")
    hill: bool


class AlternativeFits(Progress):
    """The distinct fits among a study's equally good trials, and how far they differ.

    Every figure comes from simulated trials, not from predictions.
    """

    tolerance: float | None = None
    summary: str | None = None
    fits: list[Fit] = []
    ranges: dict[str, Range] = Field(
        default={}, description="Each searched parameter's range over all equally good trials."
    )
    spread: dict[str, Distance] | None = Field(
        default=None,
        description="By organ, how far the equally good trials place the tissue from where the "
        "best trial does, in mm. Null without meshes to compare.",
    )
    tests: list[HillValleyTest] = []
    untested_links: int = Field(
        default=0,
        description="The number of gaps between trials of one fit that were assumed, without a "
        "test, to hold no worse region.",
    )
