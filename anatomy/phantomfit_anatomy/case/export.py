"""Finds a case's files in the unsorted folder or zip that a planning system exports."""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple, TypeVar

import numpy as np

from phantomfit_anatomy.case.export_contents import (
    DRAWINGS,
    StructureSet,
    is_zip,
    readable,
    rigid_registrations,
    structure_sets,
    unpacked,
)
from phantomfit_anatomy.grid import Array
from phantomfit_anatomy.readers.centrelines import named_tandem
from phantomfit_anatomy.readers.dicom.datasets import frame_of, open_dicom, parsing
from phantomfit_anatomy.readers.dicom.folders import DicomFiles
from phantomfit_anatomy.readers.dicom.references import uids_in
from phantomfit_anatomy.readers.files import InputFile
from phantomfit_anatomy.readers.formats import FORMATS
from phantomfit_anatomy.readers.structures import Contents

Pick = Callable[[str, Sequence[str]], int | None]
"""A function that is given what is sought and the candidates, and returns an index or None."""
_T = TypeVar("_T")


class Found(NamedTuple):
    """The files of a case that were found in an export.

    `images` has the folder of each scan's series. `report` has a line for each choice that was
    made.
    """

    source: Path
    target: Path
    applicator: Path
    transform: Path | None
    images: dict[str, Path]
    source_plan: Path | None
    report: list[str]


@dataclass(frozen=True, eq=False)
class _Plan:
    """A brachytherapy plan. `made_on` holds the UID of its structure set."""

    contents: Contents
    made_on: frozenset[str]
    frame: str | None

    def __str__(self) -> str:
        return f"{self.contents.file.name} ({len(self.contents.structures)} channels)"


def are_exports(source: Path, target: Path) -> bool:
    """Say whether both paths are exports of DICOM structures, and at least one needs sorting.

    A zip is assumed to be an export. Only a folder or a zip needs sorting.
    """
    places = [InputFile.at(path) for path in (source, target)]
    if source.samefile(target) or not any(own.path.is_dir() or is_zip(own) for own in places):
        return False
    for place in filter(lambda own: not is_zip(own), places):
        top = place.children() if place.path.is_dir() else [place]
        if DicomFiles(top).of(*DRAWINGS):
            continue
        masks = any(form.regions and form.ending_of(file) for form in FORMATS for file in top)
        if masks or not DicomFiles(place.descendants()).of(*DRAWINGS):
            return False
    return True


def sort_export(
    places: Sequence[Path],
    home: Path,
    pick: Pick,
    warnings: list[str],
    applicator: Path | None = None,
    transform: Path | None = None,
) -> Found:
    """Pick a case's source, target, applicator and registration out of exported DICOM files.

    `places` are one export, or the source's and the target's. Zips are unpacked in `home`. An
    `applicator` or a `transform` that is given is not looked for.
    """
    roots = [unpacked(replace(InputFile.at(path), warnings=warnings), home) for path in places]
    files = [root.descendants() if root.path.is_dir() else [root] for root in roots]
    everything = DicomFiles(dict.fromkeys(file for own in files for file in own))
    sets, plans = structure_sets(everything), _plans(everything)
    sources, targets = (_sets_in(roots[n], files[n], sets, alone=len(roots) == 1) for n in (0, -1))

    def choose(what: str, candidates: Sequence[_T]) -> _T:
        if len(candidates) == 1:
            return candidates[0]
        if (place := pick(what, [str(own) for own in candidates])) is not None:
            return candidates[place]
        raise roots[-1].error(
            f"{what} could be {' or '.join(map(str, candidates))}: name the files, as in"
            " `case init SOURCE TARGET PLAN --transform REG`"
        )

    if len({*sources, *targets}) < 2 or not (sources and targets):
        held = f"only {sets[0]}" if sets else "no DICOM structure set or segmentation"
        raise roots[0 if not sources else -1].error(
            f"holds {held}: add the other scan, or name both, as in `case init SOURCE TARGET`"
        )
    target = choose("the scan with the applicator", _targets(targets, plans))
    if len(roots) == 1:
        sources = [own for own in sources if own.patient == target.patient]
    if not (sources := _sources(sources, target, plans)):
        raise roots[0].error(f"holds no second structure set of the patient of {target}")
    source = choose("the source", sources)

    report = [f"Source: {source}", f"Target: {target}"]
    source_plan, earlier = None, _distinct(_plans_on(source, plans), _channel_points)
    if len(earlier) == 1 and not _draws_better(source.contents, earlier):
        source_plan = earlier[0].contents.file.path
    if source.has_applicator or earlier:
        report.append("The source has an applicator too, so it is taken as an earlier fraction")
    own_plans = _plans_on(target, plans) or [
        p for p in plans if p.frame in (target.scan.frame, None)
    ]
    if applicator is None and own_plans and not _draws_better(target.contents, own_plans):
        plan = choose("the plan", _distinct(own_plans, _channel_points))
        applicator = plan.contents.file.path
        report.append(f"Plan: {plan}")
    elif applicator is None:
        applicator = target.contents.file.path
        plan_names = ", ".join(map(str, own_plans)) or "none"
        report.append(f"Plan: {plan_names}; the applicator is taken from the target's structures")
    if transform is None:
        links = _distinct(
            rigid_registrations(everything, source.scan, target.scan), lambda it: it[1]
        )
        if links:
            transform = Path(choose("the registration", [file.path for file, _ in links]))
        one_frame = source.scan.frame is not None and source.scan.frame == target.scan.frame
        lack = "none, as both lie in one frame" if one_frame else "no rigid one links these scans"
        report.append(f"Registration: {transform or lack}")
    images = {
        side: Path(os.path.commonpath([file.path.resolve().parent for file in own.series.files]))
        for side, own in (("source", source), ("target", target))
        if own.series
    }
    paths = (own.contents.file.path for own in (source, target))
    return Found(next(paths), next(paths), applicator, transform, images, source_plan, report)


def _sets_in(
    root: InputFile, files: list[InputFile], sets: list[StructureSet], *, alone: bool
) -> list[StructureSet]:
    """Return the structure sets among an export's files, counting identical copies once.

    If each scan has its own export, and exactly one set lies at the top of this one, only that set
    is returned.
    """
    inside = set(files)
    found = [own for own in sets if own.contents.file in inside]
    distinct = _first_of_each(found, lambda own: own.digest)
    top = [own for own in found if own.contents.file.path.parent == root.path]
    return top if len(top) == 1 and not alone else distinct


def _plans(files: DicomFiles) -> list[_Plan]:
    """Read the brachytherapy plans among the files."""
    plans = []
    for contents, _ in readable(files, "RTPLAN"):
        with parsing(contents.file):
            dataset = open_dicom(contents.file)
            uids = uids_in(dataset, "ReferencedSOPInstanceUID", "ReferencedStructureSetSequence")
            plans.append(_Plan(contents, uids, frame_of(dataset)))
    return plans


def _plans_on(drawn: StructureSet, plans: list[_Plan]) -> list[_Plan]:
    """Return the plans that were made on this structure set."""
    return [plan for plan in plans if plan.made_on & drawn.uids]


def _preferred(
    candidates: list[StructureSet], *tests: Callable[[StructureSet], object]
) -> list[StructureSet]:
    """Narrow the candidates by each test in turn, skipping any test that would leave none."""
    for test in tests:
        candidates = [own for own in candidates if test(own)] or candidates
    return candidates


def _targets(sets: list[StructureSet], plans: list[_Plan]) -> list[StructureSet]:
    """Narrow the structure sets to those most likely to be the scan with the applicator."""
    frames = {plan.frame for plan in plans} - {None}
    return _preferred(
        sets,
        lambda own: _plans_on(own, plans) or own.scan.frame in frames or own.has_applicator,
        lambda own: own.has_bladder,
        lambda own: _plans_on(own, plans),
        lambda own: own.scan.frame in frames,
        # If two fractions both have a plan, a drawn applicator does not make one the target.
        lambda own: own.has_applicator or _plans_on(own, plans),
    )


def _sources(
    sets: list[StructureSet], target: StructureSet, plans: list[_Plan]
) -> list[StructureSet]:
    """Narrow the structure sets other than the target to those most likely to be the source."""
    return _preferred(
        [own for own in sets if own is not target],
        lambda own: own.has_bladder,
        lambda own: not (own.has_applicator or _plans_on(own, plans)),
        lambda own: not own.scan.uids & target.scan.uids,
    )


def _draws_better(structures: Contents, plans: list[_Plan]) -> bool:
    """Say whether the structure set shows the tandem better than the plans do.

    A drawn line is better, because it reaches the tandem's tip. A drawn tube is better only if no
    plan names a channel as the tandem.
    """
    drawn = named_tandem(structures)
    named = any(named_tandem(plan.contents) for plan in plans)
    return bool(drawn) and (drawn[0].line is not None or not named)


def _channel_points(plan: _Plan) -> Array:
    """Return the points (n, 3) of all of a plan's channels."""
    lines = [s.line for s in plan.contents.structures if s.line is not None]
    return np.vstack([np.empty((0, 3)), *lines])


def _distinct(candidates: list[_T], numbers: Callable[[_T], Array]) -> list[_T]:
    """Drop each candidate whose `numbers` equal an earlier one's to three decimals."""
    return _first_of_each(candidates, lambda own: (numbers(own).round(3) + 0.0).tobytes())


def _first_of_each(candidates: list[_T], key: Callable[[_T], bytes]) -> list[_T]:
    """Keep only the first candidate with each key."""
    firsts: dict[bytes, _T] = {}
    for own in candidates:
        firsts.setdefault(key(own), own)
    return list(firsts.values())
