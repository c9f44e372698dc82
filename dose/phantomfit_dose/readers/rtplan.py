"""Reads the dosimetry of an HDR or PDR RTPLAN (DICOM PS3.3, C.8.8.15).

Dwell times belong to the air-kerma strength that the plan states, so no decay is applied.
"""

import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from pydicom.dataset import Dataset

from phantomfit_anatomy.readers.dicom.channels import delivered_setups
from phantomfit_anatomy.readers.dicom.datasets import code, frame_of, number, numbers
from phantomfit_anatomy.readers.dicom.plans import oncentra_paths
from phantomfit_anatomy.readers.dicom.references import nested
from phantomfit_anatomy.readers.files import InputFile
from phantomfit_anatomy.readers.structures import Structure, check_points
from phantomfit_dose.biology import Delivery
from phantomfit_dose.plan import DosePoint, Plan, RadioactiveSource
from phantomfit_dose.readers.dwells import ROUNDING, ChannelDwells, read_dwells
from phantomfit_dose.readers.treatment import pulses_of, technique_of
from phantomfit_dose.tg43 import Dwells


class _Channel(NamedTuple):
    """One channel's dwells, source and delivery.

    `shares` maps a dose point's number to the channel's dose there, as a share of the setup's dose.
    """

    dwells: ChannelDwells
    strength_u: float
    source: RadioactiveSource
    delivery: Delivery
    shares: dict[int, float]


def read_plan(
    file: InputFile,
    dataset: Dataset,
    *,
    needs_times: bool = True,
    structures: Sequence[Structure] = (),
) -> Plan:
    """Read the setups that the plan delivers. Call within `parsing`.

    An implant that is still to be planned has no times. The catheters among the scan's
    `structures` give a lone dwell its direction.
    """
    _check_technique(file, dataset)
    group, setups = _fraction_group(file, dataset), delivered_setups(dataset)
    if unused := len(dataset.ApplicationSetupSequence) - len(setups):
        file.warn(f"{unused} application setup(s) are in no fraction group, and are left out")
    setup_gy = {
        int(it.ReferencedBrachyApplicationSetupNumber): number(it, "BrachyApplicationSetupDose")
        for it in nested(group, "ReferencedBrachyApplicationSetupSequence")
    }
    if len(setup_gy) > len(setups):
        raise file.error("its fraction group names an application setup that it does not hold")
    fractions = max(int(number(group, "NumberOfFractionsPlanned")), 1)
    paths = oncentra_paths(file, dataset)
    drawn = [it for it in structures if it.is_channel and _is_path(it)]
    channels: list[_Channel] = []
    stored: dict[int, float] = {}
    for setup in setups:
        own = [_channel(file, dataset, it, paths, drawn) for it in channels_of(setup)]
        channels += own
        _check_kerma(file, setup, own, fractions)
        _warn_of_shields(file, setup)
        gy = setup_gy.get(int(number(setup, "ApplicationSetupNumber")), 0.0)
        for channel in own:
            for point, share in channel.shares.items():
                stored[point] = stored.get(point, 0.0) + gy * share
    if not channels:
        raise file.error("has no dwell positions: export it with its catheters")
    used = [channel for channel in channels if channel.dwells.seconds.any()]
    if needs_times and not used:
        raise file.error("has no dwell position with a time: export it after planning")
    used = used or channels
    if len({(it.source, it.delivery) for it in used}) > 1:
        raise file.error("its channels differ in their kind of source, or in their pulses")
    if stores_either_dose := not any(stored.values()) and (bool(paths) or _is_oncentra(dataset)):
        stored = {
            int(it.DoseReferenceNumber): number(it, "TargetPrescriptionDose")
            for it in nested(dataset, "DoseReferenceSequence")
        }
    counts = [len(it.dwells.seconds) for it in channels]
    positions, axes, depths_mm, seconds = (
        np.concatenate(own) for own in zip(*(it.dwells for it in channels), strict=True)
    )
    seconds = used[0].delivery.pulses * seconds
    strengths_u = np.repeat([it.strength_u for it in channels], counts)
    return Plan(
        file=file,
        source=used[0].source,
        dwells=Dwells(positions, axes, strengths_u * seconds),
        channels=np.repeat(np.arange(len(channels)), counts),
        seconds=seconds,
        delivery=used[0].delivery,
        planned_fractions=fractions,
        points=_dose_points(file, dataset, stored),
        prescription_gy=_prescription(dataset, fractions),
        frame=frame_of(dataset),
        strengths_u=strengths_u,
        depths_mm=depths_mm,
        stores_either_dose=stores_either_dose,
    )


def channels_of(setup: Dataset) -> list[Dataset]:
    """List the channels of an application setup that have control points."""
    return [it for it in nested(setup, "ChannelSequence") if it.get("BrachyControlPointSequence")]


def _check_technique(file: InputFile, dataset: Dataset) -> None:
    """Refuse a plan that is not HDR or PDR brachytherapy."""
    if not dataset.get("ApplicationSetupSequence"):
        raise file.error("is no brachytherapy plan: for external beam, give its RTDOSE")
    if (technique := technique_of(dataset)) not in ("hdr", "pdr"):
        kind = (
            "permanent seeds" if technique else f"the type {code(dataset, 'BrachyTreatmentType')}"
        )
        raise file.error(f"is a plan of {kind}, where HDR or PDR is needed: give its RTDOSE")


def _is_oncentra(dataset: Dataset) -> bool:
    """Tell whether Oncentra wrote the plan.

    It stores a point's dose as that point's prescription.
    """
    maker = code(dataset, "Manufacturer") + code(dataset, "ManufacturerModelName")
    return "NUCLETRON" in maker or "ONCENTRA" in maker


def _is_path(structure: Structure) -> bool:
    """Tell whether a structure is a connected line of some length, as a catheter's path is."""
    return structure.line is not None and not structure.loose and np.ptp(structure.line, 0).any()


def _fraction_group(file: InputFile, dataset: Dataset) -> Dataset:
    """Return the plan's only fraction group, which may be empty. Refuse a plan with several."""
    groups: list[Dataset] = dataset.get("FractionGroupSequence") or [Dataset()]
    if len(groups) > 1:
        raise file.error(f"has {len(groups)} fraction groups: export each as a plan of its own")
    return groups[0]


def _channel(
    file: InputFile,
    dataset: Dataset,
    item: Dataset,
    paths: Sequence[Structure],
    drawn: Sequence[Structure],
) -> _Channel:
    """Read one channel's dwells, source, pulses and dose-point coefficients."""
    name = f"channel {item.ChannelNumber}"
    if (movement := code(item, "SourceMovementType")) not in ("STEPWISE", "FIXED", ""):
        raise file.error(f"{name}: its source is {movement.lower()}, and only dwells are computed")
    dwells, delivery = read_dwells(file, item, paths, drawn), Delivery()
    if technique_of(dataset) == "pdr":
        if (pulses := pulses_of(item)) is None:
            raise file.error(
                f"is a PDR plan, but {name} lacks its number of pulses or their interval"
            )
        delivery = Delivery(1, *pulses, "pdr")
    source = _source(file, dataset, item)
    if (strength := number(source, "ReferenceAirKermaRate")) <= 0:
        raise file.error("does not state its source's air-kerma strength")
    shares = {
        int(it.ReferencedDoseReferenceNumber): delivery.pulses
        * number(it, "CumulativeDoseReferenceCoefficient")
        for it in nested(
            item.BrachyControlPointSequence[-1], "BrachyReferencedDoseReferenceSequence"
        )
    }
    stated = RadioactiveSource(
        str(source.get("SourceIsotopeName") or ""),
        number(source, "SourceIsotopeHalfLife"),
        number(source, "ActiveSourceLength"),
    )
    return _Channel(dwells, strength, stated, delivery, shares)


def _source(file: InputFile, dataset: Dataset, channel: Dataset) -> Dataset:
    """Find the item of the plan's source sequence that a channel uses."""
    sources: list[Dataset] = list(dataset.get("SourceSequence") or [])
    if len(sources) > 1:
        wanted = number(channel, "ReferencedSourceNumber")
        sources = [it for it in sources if number(it, "SourceNumber") == wanted]
    if len(sources) != 1:
        raise file.error(f"does not say which source channel {channel.ChannelNumber} uses")
    return sources[0]


def _check_kerma(file: InputFile, setup: Dataset, channels: list[_Channel], fractions: int) -> None:
    """Warn if the times and source strengths disagree with the total reference air kerma.

    That reveals times that were misread, or that are for the source's strength on another day.
    """
    stated = number(setup, "TotalReferenceAirKerma")
    rates = np.array([it.strength_u * it.delivery.pulses / 3600 for it in channels])
    found = float(rates @ [it.dwells.seconds.sum() for it in channels])
    with_transit = float(rates @ [number(it, "ChannelTotalTime") for it in channels_of(setup)])
    candidates = np.outer([found, with_transit], [1, fractions])
    if stated and (np.abs(candidates / stated - 1) > ROUNDING).all():
        file.warn(
            f"its times and source strength give a total reference air kerma of {found:.0f} µGy at"
            f" 1 m, but it states {stated:.0f}"
        )


def _warn_of_shields(file: InputFile, setup: Dataset) -> None:
    """Warn if the setup has a shield or a plaque, since TG-43 ignores it."""
    names = [
        str(it.get("ChannelShieldName") or it.get("ChannelShieldID") or "unnamed")
        for it in nested(setup, "ChannelSequence", "ChannelShieldSequence")
    ] + [
        str(it.get("BrachyAccessoryDeviceName") or it.get("BrachyAccessoryDeviceID") or "unnamed")
        for it in nested(setup, "BrachyAccessoryDeviceSequence")
        if code(it, "BrachyAccessoryDeviceType") in ("SHIELD", "PLAQUE")
    ]
    if names:
        file.warn(
            f"has a shield ({', '.join(dict.fromkeys(names))}), which TG-43 leaves out: behind it,"
            " the computed dose is too high"
        )


def _dose_points(file: InputFile, dataset: Dataset, stored: dict[int, float]) -> list[DosePoint]:
    """Read the dose references that have coordinates, and number blank or repeated names."""
    points, seen = [], Counter[str]()
    for item in nested(dataset, "DoseReferenceSequence"):
        if (position := numbers(item, "DoseReferencePointCoordinates")).size == 3:
            key = int(item.DoseReferenceNumber)
            name = re.sub(r"\s+", " ", str(item.get("DoseReferenceDescription") or "")).strip()
            seen[name] += 1
            if not name or seen[name] > 1:
                name = f"{name or 'point'} {key}"
            kind = code(item, "DoseReferenceType") or "TARGET"
            points.append(
                DosePoint(name, check_points(file, position), stored.get(key) or None, kind)
            )
    return points


def _prescription(dataset: Dataset, fractions: int) -> float | None:
    """Read the dose per fraction in Gy, if the plan prescribes one dose to a site or a volume."""
    doses = {
        number(item, "TargetPrescriptionDose")
        for item in dataset.get("DoseReferenceSequence") or []
        if item.get("DoseReferenceStructureType") in ("SITE", "VOLUME")
    } - {0.0}
    return doses.pop() / fractions if len(doses) == 1 else None
