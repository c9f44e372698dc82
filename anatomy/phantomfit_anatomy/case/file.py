"""Reads a case file and the files that it names."""

import math
import sys
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from phantomfit_anatomy.case import ORGANS, Case
from phantomfit_anatomy.case.checks import check_case
from phantomfit_anatomy.case.evidence import image_pairs, landmark_pairs
from phantomfit_anatomy.case.settings import Choice, ScanSettings, Settings, read_settings
from phantomfit_anatomy.case.surroundings import both_scans, drawn_surroundings, surroundings_in_ct
from phantomfit_anatomy.grid import Array, Grid, Mask, move_points, union
from phantomfit_anatomy.point_pairs import PointPairs
from phantomfit_anatomy.readers.centrelines import (
    candidates,
    centreline,
    likely_centreline,
    named_tandem,
    ring_points,
)
from phantomfit_anatomy.readers.dicom.patients import other_patient
from phantomfit_anatomy.readers.files import InputFile
from phantomfit_anatomy.readers.formats import read_contents, read_image
from phantomfit_anatomy.readers.structures import Contents, ScanIdentity, Structure, check_size
from phantomfit_anatomy.readers.transforms import read_rigid, rigid
from phantomfit_common.text import printable

# Margins round the organs. The first that needs at most `ROOMY_VOXELS` is used, or else the last.
MARGINS_MM = (80.0, 50.0, 30.0)
ROOMY_VOXELS = 2**26
# If more than this share of an organ lies outside its image, rounding cannot explain it.
CUT_OFF_SHARE = 0.02

Opener = Callable[[str], Contents]


@dataclass(frozen=True, eq=False)
class ScanOrgans:
    """One scan's masks, the grid of the image that they lie on, and its DICOM identity."""

    masks: dict[str, Mask]
    image: Grid
    scan: ScanIdentity
    bones: Mask | None = None
    body: Mask | None = None


def read_case(
    path: Path,
    *,
    confine_to: Path | None = None,
    warn: Callable[[str], None] | None = None,
    note: Callable[[str], None] | None = None,
    used: Callable[[InputFile], None] | None = None,
) -> Case:
    """Read a case file and the files that it names. Raises `InputError`.

    With `confine_to`, no file outside that folder is read or named.

    Warnings go to `warn`. Without it they are printed, except for a confined case: they quote file
    and structure names, which must stay out of a server's log. `note` is told which line and
    which convention were taken. `used` is given the case file, and then each file that it names.
    """
    file = InputFile.at(Path(path), confine_to)
    if file.path.is_dir():
        file = file.inside("case.toml")
    settings = read_settings(file)

    files: dict[str, Contents] = {}

    def opened(written: str) -> Contents:
        if written not in files:
            files[written] = read_contents(file.beside(written))
        return files[written]

    source = read_organs(file, opened, settings.source, "source")
    target = read_organs(file, opened, settings.target, "target")
    transform = _transform(file, settings, source.scan, target.scan)
    applicator = read_line(opened, settings.applicator, target.scan.frame, "the target")
    canal = (
        read_line(opened, settings.canal, source.scan.frame, "the source")
        if settings.canal
        else None
    )
    case = replace(
        assemble_case(source, target, applicator, canal, transform),
        tets=settings.tets,
        refine_tets=settings.refine_tets,
        part=settings.part,
        model=settings.model,
        contour_sd_mm=settings.contour_sd_mm,
        ring=ring_points(opened(settings.applicator.file), applicator),
    )
    check_case(file, case)
    case = replace(case, pairs=_pairs(file, settings, case))
    if mixed := other_patient((it.file, it.patient) for it in files.values()):
        file.warn(f"{mixed[0].name} and {mixed[1].name} have different patient IDs")
    for warning in file.warnings:
        if warn is not None:
            warn(warning)
        elif confine_to is None:
            sys.stderr.write(f"warning: {printable(warning)}\n")
    if note is not None:
        for text in file.notes:
            note(text)
    if used is not None:
        others = (settings.transform, settings.source.images, settings.target.images)
        named = [it for it in others if isinstance(it, str) and it.lower() != "identity"]
        named += [settings.landmarks.file] if settings.landmarks else []
        for own in (file, *map(file.beside, dict.fromkeys([*files, *named]))):
            used(own)
    return case


def _pairs(file: InputFile, settings: Settings, case: Case) -> PointPairs:
    """Collect the pairs of points that the settings ask for, from landmarks and from images."""
    parts, source, target = [], settings.source.images, settings.target.images
    if given := settings.landmarks:
        parts.append(landmark_pairs(file.beside(given.file), given.sd_mm, case))
    if settings.use_images and source and target:
        from phantomfit_anatomy.readers.scans import read_scan

        before = read_scan(file.beside(source), case.source_image)
        after = read_scan(file.beside(target), case.target_image)
        parts.append(image_pairs(file, case, before, after))
    return PointPairs.joined(parts)


def assemble_case(
    source: ScanOrgans, target: ScanOrgans, applicator: Array, canal: Array | None, transform: Array
) -> Case:
    """Make a case of two scans, each in its own frame. `transform` leads to the target's frame."""
    grid = _with_room(target.image, target.masks, clip=True).upright()
    near = _corners(target.masks)
    return Case(
        bones=both_scans(source.bones, target.bones, transform, near),
        body=both_scans(source.body, target.body, transform, near),
        source={o: m.moved(transform).upright().cropped(2) for o, m in source.masks.items()},
        target={organ: mask.on(grid) for organ, mask in target.masks.items()},
        applicator=applicator,
        canal=None if canal is None else move_points(canal, transform),
        transform=transform,
        source_image=source.image,
        target_image=target.image,
    )


def organs_on(
    masks: dict[str, Mask], image: Grid | None, bones: Mask | None = None, body: Mask | None = None
) -> ScanOrgans:
    """Bundle one scan's masks. Without an `image`, use a grid that leaves room round them."""
    image = image or _with_room(masks[ORGANS[0]].grid, masks, clip=False)
    return ScanOrgans(masks, image, ScanIdentity(), bones, body)


def read_organs(file: InputFile, opened: Opener, scan: ScanSettings, side: str) -> ScanOrgans:
    """Read one scan's organs, bones and body as masks, and choose the grid of its image."""
    chosen = {
        organ: [_chosen(opened(choice.file), choice, f"{side}.{organ}") for choice in choices]
        for organ, choices in scan.organs.items()
    }
    parts = [part for own in chosen.values() for part in own]
    frames = {structure.frame for _, structure in parts} - {None}
    if len(frames) > 1:
        raise file.error(
            f"the {side}'s organs lie in different frames of reference: export them from one scan"
        )
    frame = next(iter(frames), None)
    uids = frozenset[str]().union(*(contents.drawn_on for contents, _ in parts))
    image = None
    if scan.images:
        image, shown = read_image(file.beside(scan.images), ScanIdentity(frame, uids))
        uids = uids | shown if uids & shown or not uids else uids
    lattice = image or next((contents.grid for contents, _ in parts if contents.grid), None)
    masks = {}
    for organ, own in chosen.items():
        regions = []
        for contents, structure in own:
            if (region := structure.region(lattice)) is None:
                what = "empty" if structure.line is None else "a line, with no volume"
                raise contents.file.error(f"{structure.name}, chosen as {side}.{organ}, is {what}")
            lattice = lattice or region.grid
            regions.append(region)
        spanned = np.vstack([region.grid.corners() for region in regions])
        check_size(file, regions[0].grid.around(spanned).shape)
        masks[organ] = union(regions)
        if image and (share := _share_outside(masks[organ], image)) > CUT_OFF_SHARE:
            file.warn(
                f"{share:.0%} of {side}.{organ} lies outside {side}.images: is it the right scan?"
            )

    lattice = lattice or masks[ORGANS[0]].grid
    whole_scan = any(contents.whole_scan and contents.grid is lattice for contents, _ in parts)
    if image is None and not (whole_scan and _frames_organs(lattice, masks)):
        # Without a field of view, the organs need room to move and grow.
        lattice = _with_room(lattice, masks, clip=False)
        check_size(file, lattice.shape)
    identity, surroundings = ScanIdentity(frame, uids), {}
    for key, choices in scan.surroundings.items():
        own = [_chosen(opened(choice.file), choice, f"{side}.{key}") for choice in choices]
        if frame and {structure.frame for _, structure in own} - {frame, None}:
            raise file.error(f"{side}.{key} lies in another frame of reference than the organs")
        if own:
            surroundings[key] = drawn_surroundings(own, lattice, f"{side}.{key}")
    if missing := [key for key in scan.surroundings if key not in surroundings]:
        assert scan.images is not None
        found = surroundings_in_ct(file.beside(scan.images), lattice, masks, missing)
        surroundings |= found
    return ScanOrgans(masks, lattice, identity, **surroundings)


def _chosen(contents: Contents, choice: Choice, where: str) -> tuple[Contents, Structure]:
    """Find the structure that a choice names. `where` is its key in the case file, for messages."""
    if choice.structure is not None:
        return contents, contents.find(choice.structure)
    if contents.whole:
        contents.file.warn(f"its {len(contents.structures)} groups count as one, for {where}")
        return contents, contents.whole
    if len(contents.structures) != 1:
        raise contents.file.error(f"{where} needs exactly one structure, but {contents.listing()}")
    return contents, contents.structures[0]


def _share_outside(mask: Mask, image: Grid) -> float:
    """Return the share of a mask's volume that lies outside an image."""
    indices = np.rint(image.to_index(mask.grid.corners()))
    if (indices >= 0).all() and (indices < image.shape).all():
        return 0.0
    return 1 - mask.on(image.around(mask.grid.corners(), clip=True)).volume_cc / mask.volume_cc


def _corners(masks: dict[str, Mask]) -> Array:
    return np.vstack([mask.grid.corners() for mask in masks.values()])


def _with_room(lattice: Grid, masks: dict[str, Mask], *, clip: bool) -> Grid:
    """Return a window of `lattice` round the masks, with the widest affordable margin."""
    grids = [lattice.around(_corners(masks), margin, clip=clip) for margin in MARGINS_MM]
    return next((grid for grid in grids if math.prod(grid.shape) <= ROOMY_VOXELS), grids[-1])


def _frames_organs(image: Grid, masks: dict[str, Mask]) -> bool:
    """Say whether the image holds the organs, and was not cropped close round them."""
    indices = image.to_index(_corners(masks))
    room = np.r_[indices.min(axis=0), np.array(image.shape) - 1 - indices.max(axis=0)]
    return bool(room.min() > -1 and np.count_nonzero(room * np.tile(image.spacing, 2) < 5) < 4)


def _transform(
    file: InputFile, settings: Settings, source: ScanIdentity, target: ScanIdentity
) -> Array:
    """Return the (4, 4) rigid transform from source to target that the case file asks for."""
    given = settings.transform
    if given is None and source.frame and target.frame and source.frame != target.frame:
        raise file.error(
            "the source and the target lie in different frames of reference: set source.transform"
            ' to a rigid registration (DICOM, .tfm or a 4 × 4 matrix), or to "identity" if they'
            " are aligned already"
        )
    if isinstance(given, list):
        return rigid(file, given)
    if given is None or given.lower() == "identity":
        return np.eye(4)
    transform, convention = read_rigid(
        file.beside(given), source, target, ras=settings.ras_transform
    )
    turned = ", and then inverted" if settings.invert_transform else ""
    file.notes.append(f"{given} was read as {convention}{turned}.")
    return np.asarray(np.linalg.inv(transform)) if settings.invert_transform else transform


def read_line(opened: Opener, choice: Choice, frame: str | None, scan: str) -> Array:
    """Read the chosen centreline (n, 3), or the likely one if no structure is named.

    It must lie in the frame of reference `frame`. `scan` is what messages call that scan.
    """
    contents = opened(choice.file)
    if choice.structure is not None:
        structure = contents.find(choice.structure)
    elif likely := likely_centreline(contents):
        structure = likely
        if len(contents.structures) > 1 and not named_tandem(contents):
            contents.file.warn(f"its only line, {likely.title}, is taken as the centreline")
    else:
        choices = ", ".join(own.title for own in candidates(contents)[:30])
        found = f"it holds {choices}" if choices else "it is empty"
        raise contents.file.error(f"choose the centreline with `structure`; {found}")
    if frame and structure.frame and structure.frame != frame:
        raise contents.file.error(
            f"lies in another frame of reference than {scan}: export it from the same scan"
        )
    if len(contents.structures) > 1:
        contents.file.notes.append(f"The centreline in {choice.file} is {structure.title}.")
    return centreline(contents.file, structure)
