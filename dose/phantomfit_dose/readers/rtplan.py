"""Reads the dosimetry of an HDR or PDR RTPLAN (DICOM PS3.3, C.8.8.15).

Dwell times belong to the air-kerma strength that the plan states, so no decay is applied.
"""

import re
from collections import Counter
from typing import NamedTuple

import numpy as np
from pydicom.dataset import Dataset

from phantomfit_anatomy.grid import Array
from phantomfit_anatomy.readers.dicom.datasets import frame_of, numbers
from phantomfit_anatomy.readers.files import InputFile
from phantomfit_anatomy.readers.structures import check_points
from phantomfit_dose.biology import Delivery
from phantomfit_dose.plan import DosePoint, Plan, StatedSource
from phantomfit_dose.tg43 import Dwells

MOST_PULSES = 1000

_SAME_PLACE_MM = 0.05
# Times and weights are stored rounded.
_ROUNDING = 0.01


class _Channel(NamedTuple):
    """`seconds` (n,) are of all pulses. `shares` has each dose point's share of the plan's."""

    positions: Array
    axes: Array
    seconds: Array
    strength_u: float
    source: StatedSource
    delivery: Delivery
    shares: dict[int, float]


def read_plan(file: InputFile, dataset: Dataset, *, needs_times: bool = True) -> Plan:
    """Call within `parsing`. An implant that is still to be planned has no times."""
    if not dataset.get("ApplicationSetupSequence"):
        raise file.error("is no brachytherapy plan: for external beam, give its RTDOSE")
    kind = str(dataset.get("BrachyTreatmentType") or "HDR").strip().upper()
    if kind not in ("HDR", "PDR"):
        raise file.error(f"is a plan of the type {kind}, where HDR or PDR is needed")
    group = _fraction_group(file, dataset)
    setup_gy = {
        int(it.ReferencedBrachyApplicationSetupNumber): _number(it, "BrachyApplicationSetupDose")
        for it in group.get("ReferencedBrachyApplicationSetupSequence") or []
    }
    fractions = max(int(_number(group, "NumberOfFractionsPlanned")), 1)
    channels: list[_Channel] = []
    stored: dict[int, float] = {}
    for setup in dataset.ApplicationSetupSequence:
        items = [
            it for it in setup.get("ChannelSequence") or [] if it.get("BrachyControlPointSequence")
        ]
        channels += (own := [_channel(file, dataset, it, pulsed=kind == "PDR") for it in items])
        _check_kerma(file, setup, own, fractions)
        gy = setup_gy.get(int(_number(setup, "ApplicationSetupNumber")), 0.0)
        for channel in own:
            for number, share in channel.shares.items():
                stored[number] = stored.get(number, 0.0) + gy * share
    if not channels:
        raise file.error("has no dwell positions: export it with its catheters")
    used = [channel for channel in channels if channel.seconds.any()]
    if needs_times and not used:
        raise file.error("has no dwell position with a time: export it after planning")
    used = used or channels
    if len({(it.source, it.delivery) for it in used}) > 1:
        raise file.error("its channels differ in their kind of source, or in their pulses")
    return Plan(
        file,
        used[0].source,
        Dwells(
            np.vstack([it.positions for it in channels]),
            np.vstack([it.axes for it in channels]),
            np.concatenate([it.strength_u * it.seconds for it in channels]),
        ),
        np.repeat(np.arange(len(channels)), [len(it.seconds) for it in channels]),
        np.concatenate([it.seconds for it in channels]),
        used[0].delivery,
        fractions,
        _dose_points(file, dataset, stored),
        _prescription(dataset, fractions),
        frame_of(dataset),
        np.concatenate([np.full(len(it.seconds), it.strength_u) for it in channels]),
    )


def _number(dataset: Dataset, keyword: str) -> float:
    """0 where it is absent or empty."""
    value = float(numbers(dataset, keyword).sum())
    if not np.isfinite(value):
        raise ValueError(keyword)
    return value


def _fraction_group(file: InputFile, dataset: Dataset) -> Dataset:
    groups: list[Dataset] = dataset.get("FractionGroupSequence") or [Dataset()]
    if len(groups) > 1:
        raise file.error(f"has {len(groups)} fraction groups: export each as a plan of its own")
    return groups[0]


def _channel(file: InputFile, dataset: Dataset, item: Dataset, *, pulsed: bool) -> _Channel:
    name = f"channel {item.ChannelNumber}"
    movement = str(item.get("SourceMovementType") or "STEPWISE").strip().upper()
    if movement not in ("STEPWISE", "FIXED"):
        raise file.error(f"{name}: its source is {movement.lower()}, and only dwells are computed")
    points = item.BrachyControlPointSequence
    places = [numbers(point, "ControlPoint3DPosition") for point in points]
    if any(place.size != 3 for place in places):
        raise file.error(f"{name} has no dwell positions in space: export it with its catheters")
    positions = check_points(file, np.array(places))
    if len(points) % 2 or np.abs(positions[::2] - positions[1::2]).max() > _SAME_PLACE_MM:
        raise file.error(f"{name}: its control points are not in pairs, one pair for each dwell")
    delivery = _pulses(file, name, item) if pulsed else Delivery()
    source = _source(file, dataset, item)
    if (strength := _number(source, "ReferenceAirKermaRate")) <= 0:
        raise file.error("does not state its source's air-kerma strength")
    shares = {
        int(it.ReferencedDoseReferenceNumber): delivery.pulses
        * _number(it, "CumulativeDoseReferenceCoefficient")
        for it in points[-1].get("BrachyReferencedDoseReferenceSequence") or []
    }
    stated = StatedSource(
        str(source.get("SourceIsotopeName") or ""),
        _number(source, "SourceIsotopeHalfLife"),
        _number(source, "ActiveSourceLength"),
    )
    seconds = delivery.pulses * _seconds(file, name, item)
    axes = _axes(file, name, points[::2], positions[::2])
    return _Channel(positions[::2], axes, seconds, strength, stated, delivery, shares)


def _pulses(file: InputFile, name: str, item: Dataset) -> Delivery:
    pulses, seconds = _number(item, "NumberOfPulses"), _number(item, "PulseRepetitionInterval")
    if not 1 <= pulses <= MOST_PULSES or (pulses > 1 and seconds <= 0):
        raise file.error(f"is a PDR plan, but {name} lacks its number of pulses or their interval")
    return Delivery(1, int(pulses), seconds / 3600)


def _source(file: InputFile, dataset: Dataset, channel: Dataset) -> Dataset:
    sources: list[Dataset] = list(dataset.get("SourceSequence") or [])
    if len(sources) > 1:
        wanted = _number(channel, "ReferencedSourceNumber")
        sources = [it for it in sources if _number(it, "SourceNumber") == wanted]
    if len(sources) != 1:
        raise file.error(f"does not say which source channel {channel.ChannelNumber} uses")
    return sources[0]


def _seconds(file: InputFile, name: str, item: Dataset) -> Array:
    """From each pair's own difference, since some planners restart the weights at every dwell."""
    weights = np.array(
        [_number(point, "CumulativeTimeWeight") for point in item.BrachyControlPointSequence]
    )
    spans, total = weights[1::2] - weights[::2], _number(item, "ChannelTotalTime")
    if total < 0 or spans.min() < -1e-6 * np.abs(weights).max():
        raise file.error(f"{name} has a negative dwell time")
    if total == 0:
        return np.zeros(len(spans))
    if not spans.sum() > 0:
        raise file.error(f"{name} has a total time, but no time weights to share it by")
    final = _number(item, "FinalCumulativeTimeWeight") or spans.sum()
    if abs(spans.sum() / final - 1) > _ROUNDING:
        file.warn(f"{name}: its dwells add up to {spans.sum() / final:.0%} of its total time")
    return np.asarray(np.maximum(spans, 0) * total / final)


def _axes(file: InputFile, name: str, points: list[Dataset], positions: Array) -> Array:
    """Unit vectors (n, 3) towards the tip, which lies at the least relative position."""
    depths = np.array([_number(point, "ControlPointRelativePosition") for point in points])
    stops, first, stop_of = np.unique(depths, return_index=True, return_inverse=True)
    if len(stops) > 1:
        axes = -np.gradient(positions[first], stops, axis=0)[stop_of]
    elif np.ptp(positions, axis=0).max() > _SAME_PLACE_MM:
        raise file.error(f"{name} does not say how far along it each dwell lies")
    else:
        axes = np.zeros_like(positions)
    # Where only the dwells in use are listed, a neighbour may be half a ring away.
    for axis, point in zip(axes, points, strict=True):
        stated = np.array(point.get("ControlPointOrientation") or [], float)
        if stated.size == 3 and stated.any() and np.isfinite(stated).all():
            axis[:] = stated if stated @ axis >= 0 else -stated
    lengths = np.linalg.norm(axes, axis=1, keepdims=True)
    if not (lengths > 0).all():
        file.warn(f"{name} has a dwell with no direction, which is computed without anisotropy")
    return np.asarray(np.where(lengths > 0, axes / np.maximum(lengths, 1e-12), 0.0))


def _check_kerma(file: InputFile, setup: Dataset, channels: list[_Channel], fractions: int) -> None:
    """The total reference air kerma shows times that were misread, or are for another day."""
    stated = _number(setup, "TotalReferenceAirKerma")
    found = sum(it.strength_u * it.seconds.sum() for it in channels) / 3600
    if stated and all(abs(found * n / stated - 1) > _ROUNDING for n in (1, fractions)):
        file.warn(
            f"its times and source strength give a total reference air kerma of {found:.0f} µGy at"
            f" 1 m, but it states {stated:.0f}"
        )


def _dose_points(file: InputFile, dataset: Dataset, stored: dict[int, float]) -> list[DosePoint]:
    points, seen = [], Counter[str]()
    for item in dataset.get("DoseReferenceSequence") or []:
        if (position := numbers(item, "DoseReferencePointCoordinates")).size == 3:
            number = int(item.DoseReferenceNumber)
            name = re.sub(r"\s+", " ", str(item.get("DoseReferenceDescription") or "")).strip()
            seen[name] += 1
            if not name or seen[name] > 1:
                name = f"{name or 'point'} {number}"
            points.append(DosePoint(name, check_points(file, position), stored.get(number) or None))
    return points


def _prescription(dataset: Dataset, fractions: int) -> float | None:
    """Of one fraction, if the plan prescribes one dose to a site or a volume."""
    doses = {
        _number(item, "TargetPrescriptionDose")
        for item in dataset.get("DoseReferenceSequence") or []
        if item.get("DoseReferenceStructureType") in ("SITE", "VOLUME")
    } - {0.0}
    return doses.pop() / fractions if len(doses) == 1 else None
