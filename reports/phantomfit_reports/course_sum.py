"""A course's sum in one structure, and what it means in words."""

from collections.abc import Sequence
from typing import NamedTuple

from phantomfit_anatomy.grid import Array
from phantomfit_dose.accumulation import Accumulated, PointTotal, Total
from phantomfit_dose.embrace import Standing
from phantomfit_dose.judging import Judgement
from phantomfit_dose.shares import HotSpot
from phantomfit_reports.pages import chance_text


class CourseFigure(NamedTuple):
    """What a course adds to one of a structure's totals.

    Attributes:
        uniform_gy: The accumulated figure if the external beam had been uniform.
        withheld: Why there is no accumulated figure, as a clause.
    """

    uniform_gy: float | None
    withheld: str | None


class StructureSum(NamedTuple):
    """A course's accumulated dose in one structure.

    `figures` has an entry for each of the result's totals. `shares_gy` holds each dose's
    contribution to the first total.
    """

    result: Accumulated
    figures: list[CourseFigure]
    shares_gy: Array | None
    hot_spots: dict[str, HotSpot]


class Answer(NamedTuple):
    """Whether a course meets EMBRACE II, and how sure that is. `meets` is None if unknown."""

    meets: bool | None
    text: str
    sureness: str


def answer_of(
    sums: Sequence[StructureSum],
    points: Sequence[PointTotal],
    judgement: Judgement,
    verdicts: Sequence[str],
    assumption: str | None,
) -> Answer:
    """Say whether a course meets EMBRACE II, and how sure that answer is.

    `verdicts` are the fits' levels. `assumption` is a sentence that states what the answer assumes.
    """
    named = [
        (f"{it.result.region.name} {total.figure}", total)
        for it in sums
        for total in it.result.totals
    ]
    named += [(it.name, it.total) for it in points]
    by_standing: dict[str | None, list[str]] = {}
    for name, total in named:
        if total.aim:
            standing = judgement.standing(total)
            by_standing.setdefault(standing, []).append(_figure_text(name, total, standing))
    broken = by_standing.get("beyond the limit", [])
    missed = [
        it
        for key in ("within the limit", "misses the aim", "above the aim")
        for it in by_standing.get(key, [])
    ]
    unknown = by_standing.get(None, [])
    is_withheld = any(
        own.withheld
        for it in sums
        for own, total in zip(it.figures, it.result.totals, strict=True)
        if total.aim
    )
    meets: bool | None = None
    if broken:
        meets, text = False, f"This course does not meet EMBRACE II: {'; '.join(broken)}."
    elif judgement.lacking:
        text = f"EMBRACE II is for a whole course, and cannot be applied: {judgement.lacking}."
    elif unknown or is_withheld:
        text = "Whether this course meets EMBRACE II is not known."
        text += " The figures that are known keep its limits."
    else:
        meets = True
        aims = "but not all of its aims" if missed else "and meets its aims"
        text = f"This course keeps EMBRACE II's limits {aims}, as far as they can be judged."
    if missed:
        text += f" {'Also outside' if broken else 'Outside'} an aim: {'; '.join(missed)}."
    sureness = [_fits_text(verdicts), _margin_text(named, judgement), assumption]
    return Answer(meets, text, " ".join(filter(None, sureness)))


def _figure_text(name: str, total: Total, standing: Standing | None) -> str:
    """Describe the figure that has this standing: the accumulated one, or else the added one."""
    assert total.aim is not None
    aim, gy, how = total.aim, total.accumulated, ""
    if gy is None or aim.standing(gy) != standing:
        gy, how = total.added, " by addition"
    if gy is None:
        return name
    if standing == "beyond the limit":
        return f"{name} is {gy:.1f} Gy{how}, {aim.in_words(standing)} of {aim.limit_gy:g}"
    return f"{name} is {gy:.1f} Gy{how} (aim {str(aim).partition(',')[0]})"


def _fits_text(verdicts: Sequence[str]) -> str:
    """Summarize the fits' verdicts in words."""
    if not verdicts:
        return "All doses lie on one scan, so no fit was needed."
    counts = {level: verdicts.count(level) for level in ("good", "doubtful", "poor")}
    if counts["good"] == len(verdicts):
        few = {1: "The fit is good.", 2: "Both fits are good."}
        return few.get(len(verdicts), f"All {len(verdicts)} fits are good.")
    listed = ", ".join(f"{count} {level}" for level, count in counts.items() if count)
    text = f"The fits' verdicts are: {listed}."
    return text + " So the accumulated figures are withheld, and only the added ones stand." * bool(
        counts["poor"]
    )


def _margin_text(named: Sequence[tuple[str, Total]], judgement: Judgement) -> str | None:
    """Say which standings could be otherwise within the figures' 95% intervals."""
    judged = [(name, it) for name, it in named if it.interval and judgement.standing(it)]
    unsure = []
    for name, total in judged:
        low, high = total.interval or (0, 0)
        ends = {judgement.standing(total._replace(accumulated=gy)) for gy in (low, high)}
        if ends != {judgement.standing(total)}:
            aim, limit = judgement.chances(total)
            chance, what = (limit, "limit") if "beyond the limit" in ends else (aim, "aim")
            odds = f", with a chance of {chance_text(chance)} for its {what}" * (chance is not None)
            unsure.append(f"{name} ({low:.1f} to {high:.1f} Gy{odds})")
    if not unsure:
        return "No standing would change within the 95% intervals." if judged else None
    return f"Within the 95% intervals, these standings could change: {'; '.join(unsure)}."
