"""Lays out a fit's scores, its trials and its parameters as tables of text."""

from collections.abc import Mapping, Sequence

from phantomfit_anatomy.distances import Scores
from phantomfit_anatomy.organ_titles import organ_title
from phantomfit_anatomy.organs import Part
from phantomfit_operations.fits.summary import Summary
from phantomfit_reports.pages import Table, number
from phantomfit_studies.storage.records import Trial

_DISTANCES = {"mean_surface_distance_mm": "Mean surface distance", "hd95_mm": "HD95"}


def scores_table(
    heading: str,
    scores: Mapping[str, Scores],
    part: Part,
    before: Mapping[str, float] | None = None,
) -> Table:
    """Tabulate each organ's Dice and surface distances, beside its Dice `before` any fitting."""
    rows = [
        [
            organ_title(organ, part),
            *([f"{before[organ]:.3f}"] if before else []),
            number(own["dice"], ".3f"),
            *("outside the image" if own[it] is None else f"{own[it]:.1f} mm" for it in _DISTANCES),
        ]
        for organ, own in scores.items()
    ]
    dice = ("Dice before", "Dice after") if before else ("Dice",)
    return Table((heading, *dice, *_DISTANCES.values()), rows)


def dice_table(summary: Summary, trials: Sequence[Trial]) -> Table:
    """Tabulate the Dice scores before any fitting, and those of these completed trials."""
    organs = list(summary.dice_of(trials[0]))
    rows = [["before", *(f"{summary.before[organ]:.3f}" for organ in organs), ""]]
    for trial in trials:
        dice = (f"{it:.3f}" for it in summary.dice_of(trial).values())
        rows.append([f"trial {trial.number}", *dice, "best mean" if trial is summary.best else ""])
    return Table(("Dice", *(organ_title(it, summary.phantom.part) for it in organs), ""), rows)


def parameters_table(summary: Summary, trial: Trial) -> Table:
    rows = [
        (
            it.name,
            f"{trial.parameters[it.name]:.4g}",
            it.unit,
            "not searched" if it.idle else "fixed" if it.fixed else "",
        )
        for it in summary.study.variables
    ]
    return Table(("Parameter", f"Trial {trial.number}", "Unit", ""), rows)
