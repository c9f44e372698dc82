"""A brachytherapy plan's (RTPLAN) channels, under the names and numbers that its system shows."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from pydicom.charset import convert_encodings
from pydicom.dataset import Dataset
from pydicom.values import convert_SQ

from phantomfit_anatomy import curve
from phantomfit_anatomy.grid import Array
from phantomfit_anatomy.readers.dicom.channels import delivered_setups, dwell_starts
from phantomfit_anatomy.readers.dicom.datasets import frame_of, numbers, parsing
from phantomfit_anatomy.readers.dicom.references import nested
from phantomfit_anatomy.readers.dicom.structure_sets import read_structure_set
from phantomfit_anatomy.readers.files import InputFile
from phantomfit_anatomy.readers.structures import Contents, Structure, check_points
from phantomfit_common.errors import InputError

# Oncentra keeps its catheters as a structure set, in the first element of its block in this group.
_ONCENTRA_GROUP = 0x300F
# Dwell positions lie on their path, except that a source may cut a bend's corner.
_ON_PATH_MM = 1.0
_LONGEST_PATH_MM = 2000.0


class _Channel(NamedTuple):
    """A channel's item in the plan, and its dwell positions (n, 3) if it has any."""

    item: Dataset
    dwells: Array | None

    def text(self, keyword: str) -> str:
        return str(self.item.get(keyword) or "").strip()


def read_plan(file: InputFile, dataset: Dataset) -> Contents:
    """Read each channel as a line from the tip outward: its path, or else its dwell positions."""
    if "ApplicationSetupSequence" not in dataset:
        raise file.error("is truncated, or is no brachytherapy plan: it has no channels")
    items = [it for setup in delivered_setups(dataset) for it in nested(setup, "ChannelSequence")]
    channels = [_Channel(item, _dwell_positions(file, item)) for item in items]
    paths, frame = oncentra_paths(file, dataset), frame_of(dataset)
    found = [_path_of(channel, paths) for channel in channels]
    structures = [
        _structure(*facts, frame)
        for facts in zip(channels, _shown_numbers(channels), found, strict=True)
    ]
    # A catheter with no active dwell position, as a tandem may be, need not have a channel.
    unused = [Structure(p.name, line=p.line, frame=frame) for p in paths if p not in found]
    return Contents(file, structures + unused)


def _shown_numbers(channels: list[_Channel]) -> list[int]:
    """Return the channel numbers that the user sees.

    Users know a channel by its socket on the afterloader. DICOM's ChannelNumber is only a counter,
    so it is the last resort.
    """
    counted = [int(channel.item.ChannelNumber) for channel in channels]
    for keyword in ("AfterloaderChannelID", "SourceApplicatorID"):
        texts = [channel.text(keyword) for channel in channels]
        shown = [int(t) if t.isdecimal() else n for t, n in zip(texts, counted, strict=True)]
        if any(map(str.isdecimal, texts)) and len(set(shown)) == len(shown):
            return shown
    return counted


def _structure(
    channel: _Channel, number: int, path: Structure | None, frame: str | None
) -> Structure:
    """Make a channel's structure, with every name that the user may know it by."""
    counted = int(channel.item.ChannelNumber)
    names = [channel.text("SourceApplicatorID"), channel.text("SourceApplicatorName")]
    names = [name for name in (*names, path and path.name) if name]
    names.sort(key=str.isdecimal)
    if socket := channel.text("AfterloaderChannelID"):
        names.append(socket)
    names.append(f"channel {counted}")
    line = channel.dwells
    if path is not None and path.line is not None:
        line = path.line
        if channel.dwells is not None:
            arcs = curve.nearest(line, channel.dwells[[0, -1]])[0]
            line = line[::-1] if arcs[0] > arcs[1] else line
    name, *aliases = names
    return Structure(name, number, line=line, frame=frame, aliases=aliases, stored_number=counted)


def _dwell_positions(file: InputFile, channel: Dataset) -> Array | None:
    """Return a channel's dwell positions (n, 3), sorted by relative position, or None."""
    points = list(nested(channel, "BrachyControlPointSequence"))
    stops = [points[start + end] for start in dwell_starts(points) for end in (0, 1)]
    dwells = [
        (numbers(point, "ControlPointRelativePosition").sum(), position)
        for point in stops or points
        if (position := numbers(point, "ControlPoint3DPosition")).size
    ]
    dwells.sort(key=lambda dwell: dwell[0])
    return check_points(file, np.array([p.reshape(3) for _, p in dwells])) if dwells else None


def oncentra_paths(file: InputFile, dataset: Dataset) -> list[Structure]:
    """Read the catheter paths that an Oncentra plan keeps in a private block, as lines.

    An anonymizer may have removed the block's private creator. Without that, pydicom gives the
    block as bytes, which are parsed here.
    """
    group = dataset.group_dataset(_ONCENTRA_GROUP)
    owners = {
        tag.element: group[tag].value for tag in sorted(group.keys()) if tag.is_private_creator
    }
    block = next((at for at, name in owners.items() if "NUCLETRON" in str(name).upper()), None)
    if (tag := (_ONCENTRA_GROUP, (block or 0x10) << 8)) not in dataset:
        return []
    try:
        with parsing(file):
            hidden = dataset[tag].value
            if isinstance(hidden, bytes):
                encodings = convert_encodings(dataset.get("SpecificCharacterSet"))
                explicit = hidden[12:14].isalpha()
                hidden = convert_SQ(hidden, not explicit, True, encodings)
            structures = [s for item in hidden for s in read_structure_set(file, item).structures]
    except InputError:
        if block:
            file.warn("its catheter paths cannot be read, so each line ends at its last dwell")
        return []
    lengths = {s: curve.length(s.line) for s in structures if s.line is not None and not s.loose}
    return [s for s, length in lengths.items() if 0 < length < _LONGEST_PATH_MM]


def _path_of(channel: _Channel, paths: list[Structure]) -> Structure | None:
    """Find a channel's path by its dwell positions, since Oncentra's channels do not name it.

    A channel without dwell positions is matched by its ReferencedROINumber.
    """
    if channel.dwells is None:
        referred = channel.item.get("ReferencedROINumber")
        return next((path for path in paths if path.number == referred), None)
    return path_through(channel.dwells, paths)


def path_through(dwells: Array, paths: Sequence[Structure]) -> Structure | None:
    """Find the line among `paths` on which the dwell positions (n, 3) lie, or return None."""
    gaps = [curve.nearest(path.line, dwells)[1] for path in paths if path.line is not None]
    near = [n for n, own in enumerate(gaps) if np.median(own) <= _ON_PATH_MM]
    return paths[min(near, key=lambda n: gaps[n].mean())] if near else None
