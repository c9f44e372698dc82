"""Writes new dwell times for an implant as an RTPLAN (DICOM PS3.3, A.20).

Only listed attributes are taken over. So no private attribute, approval or stored dose of the old
plan can stay behind and contradict the new times.
"""

import io
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from pydicom.dataset import Dataset
from pydicom.uid import UID, RTPlanStorage

from phantomfit_anatomy.grid import Array, Indices
from phantomfit_anatomy.readers.dicom.channels import delivered_setups
from phantomfit_anatomy.readers.dicom.references import nested
from phantomfit_anatomy.writers.dicom.objects import (
    MARK,
    Study,
    decimals,
    give_identity,
    item,
    save,
    taken,
)
from phantomfit_dose.plan import Plan
from phantomfit_dose.readers.rtplan import channels_of
from phantomfit_dose.writers.control_points import control_points, marked_as_encoded

# In these lists, attributes before the bar are written even if empty. Those after it are written
# only if they have a value.
_MACHINE = "TreatmentMachineName | Manufacturer ManufacturerModelName"
_SOURCE = """| SourceNumber SourceType SourceManufacturer ActiveSourceDiameter ActiveSourceLength
    SourceIsotopeName SourceIsotopeHalfLife ReferenceAirKermaRate SourceStrengthReferenceDate
    SourceStrengthReferenceTime"""
_CHANNEL = """ChannelLength TransferTubeNumber | ChannelNumber AfterloaderChannelID
    ChannelEffectiveLength SourceApplicatorStepSize ReferencedSourceNumber"""
_APPLICATOR = """SourceApplicatorID ReferencedROINumber | SourceApplicatorNumber
    SourceApplicatorType SourceApplicatorName SourceApplicatorLength SourceApplicatorTipLength"""
_WITH_EFFECTIVE_LENGTH = "ChannelInnerLength SourceApplicatorTipLength |"
_SHIELD = """ChannelShieldID ReferencedROINumber | ChannelShieldNumber ChannelShieldName MaterialID
    ChannelShieldNominalThickness ChannelShieldNominalTransmission"""
_ACCESSORY = """BrachyAccessoryDeviceNumber BrachyAccessoryDeviceID ReferencedROINumber |
    BrachyAccessoryDeviceType BrachyAccessoryDeviceName MaterialID
    BrachyAccessoryDeviceNominalThickness BrachyAccessoryDeviceNominalTransmission"""


class Batch(NamedTuple):
    """The data that all the plans written by one run share.

    `template` is the dataset that `plan` was read from. `gy` is the dose of one of the `fractions`.
    It is a prescription if `prescribed` is set, and otherwise only a reference. `point_rates`
    (dwells, points) holds the dose in Gy at the plan's dose points for one second per pulse.
    """

    plan: Plan
    template: Dataset
    point_rates: Array
    gy: float
    prescribed: bool
    fractions: int
    keep_patient: bool
    study: Study
    series: UID


def plan_bytes(batch: Batch, seconds: Array, number: int, name: str) -> bytes:
    """Encode an RTPLAN file with these `seconds` per pulse at each of the template's dwells."""
    template, study = batch.template, batch.study
    dataset = study.new(RTPlanStorage, "RTPLAN", batch.series, 900, "Plans")
    give_identity(dataset, template if batch.keep_patient else None)
    sets = [
        taken(it, "| ReferencedSOPClassUID ReferencedSOPInstanceUID")
        for it in (template.get("ReferencedStructureSetSequence") or [])[:1]
    ]
    setups = list(_setups(batch, seconds))
    given = [
        item(
            ReferencedBrachyApplicationSetupNumber=setup.ApplicationSetupNumber,
            BrachyApplicationSetupDose=_decimal(batch.gy),
        )
        for setup in setups
    ]
    group = item(
        FractionGroupNumber=1,
        NumberOfFractionsPlanned=batch.fractions,
        NumberOfBeams=0,
        NumberOfBrachyApplicationSetups=len(setups),
        ReferencedBrachyApplicationSetupSequence=given,
    )
    machine = (template.get("TreatmentMachineSequence") or [Dataset()])[0]
    dataset.update(
        item(
            InstanceNumber=number,
            OperatorsName="",
            RTPlanLabel=f"RESEARCH {number}",
            RTPlanName=f"Research: {name}"[:64],
            RTPlanDescription=MARK,
            RTPlanDate=study.date,
            RTPlanTime=study.time,
            PlanIntent="RESEARCH",
            ApprovalStatus="UNAPPROVED",
            RTPlanGeometry="PATIENT" if sets else "TREATMENT_DEVICE",
            FractionGroupSequence=[group],
            BrachyTreatmentTechnique=template.get("BrachyTreatmentTechnique") or "INTERSTITIAL",
            BrachyTreatmentType=batch.plan.delivery.technique.upper(),
            TreatmentMachineSequence=[taken(machine, _MACHINE)],
            SourceSequence=[taken(it, _SOURCE) for it in template.SourceSequence],
            ApplicationSetupSequence=setups,
        )
    )
    if batch.plan.frame:
        dataset.update(item(FrameOfReferenceUID=batch.plan.frame, PositionReferenceIndicator=""))
    if sets:
        dataset.ReferencedStructureSetSequence = sets
    if references := _references(batch):
        dataset.DoseReferenceSequence = references
    save(marked_as_encoded(dataset), buffer := io.BytesIO())
    return buffer.getvalue()


def _references(batch: Batch) -> list[Dataset]:
    """Build the dose references: the plan's dose points, and then any prescription."""
    references = [
        item(
            DoseReferenceStructureType="COORDINATES",
            DoseReferenceDescription=point.name[:64],
            DoseReferencePointCoordinates=decimals(point.position),
            DoseReferenceType=point.kind,
        )
        for point in batch.plan.points
    ]
    if batch.prescribed:
        total = _decimal(batch.gy * batch.fractions)
        references.append(
            item(
                DoseReferenceStructureType="SITE",
                DoseReferenceType="TARGET",
                TargetPrescriptionDose=total,
            )
        )
    for number, reference in enumerate(references, 1):
        reference.DoseReferenceNumber = number
    return references


def _setups(batch: Batch, seconds: Array) -> Iterator[Dataset]:
    """Build the template's application setups again, with the new dwell times."""
    plan, counted = batch.plan, 0
    kermas = seconds * plan.strengths_u * plan.delivery.pulses / 3600
    for number, setup in enumerate(delivered_setups(batch.template), 1):
        old = channels_of(setup)
        dwells = [np.flatnonzero(plan.channels == counted + n) for n in range(len(old))]
        counted += len(old)
        if old:
            new = item(
                ApplicationSetupType=setup.get("ApplicationSetupType") or "OTHER",
                ApplicationSetupNumber=number,
                TotalReferenceAirKerma=_decimal(kermas[np.concatenate(dwells)].sum()),
                ChannelSequence=[
                    _channel(batch, channel, own, seconds[own])
                    for channel, own in zip(old, dwells, strict=True)
                ],
            )
            if devices := list(nested(setup, "BrachyAccessoryDeviceSequence")):
                new.BrachyAccessoryDeviceSequence = [taken(it, _ACCESSORY) for it in devices]
            yield marked_as_encoded(new)


def _channel(batch: Batch, old: Dataset, dwells: Indices, seconds: Array) -> Dataset:
    """Build a channel from the `old` one, with new `seconds` for the dwells of these indices."""
    delivery, along = batch.plan.delivery, batch.plan.dwells
    weights = np.concatenate([[0], np.repeat(np.cumsum(seconds), 2)[:-1]])
    shares = seconds @ batch.point_rates[dwells] / (batch.gy * delivery.pulses)
    points = control_points(
        batch.plan.depths_mm[dwells], along.positions[dwells], along.axes[dwells], weights, shares
    )
    channel = taken(old, _CHANNEL)
    if old.get("SourceApplicatorNumber") is not None:
        channel.update(taken(old, _APPLICATOR))
    if "ChannelEffectiveLength" in channel:
        channel.update(taken(old, _WITH_EFFECTIVE_LENGTH))
    if shields := list(nested(old, "ChannelShieldSequence")):
        channel.ChannelShieldSequence = [taken(it, _SHIELD) for it in shields]
    if channel.TransferTubeNumber is not None:
        channel.update(taken(old, "TransferTubeLength |"))
    if delivery.technique == "pdr":
        # This repeats the plan's own attribute. The validator dciodvfy looks for it here, and
        # otherwise objects to the next two.
        channel.BrachyTreatmentType = "PDR"
        channel.NumberOfPulses = delivery.pulses
        channel.PulseRepetitionInterval = _decimal(delivery.interval_h * 3600)
    channel.update(
        item(
            SourceMovementType=old.get("SourceMovementType") or "STEPWISE",
            NumberOfControlPoints=len(weights),
            ChannelTotalTime=_decimal(weights[-1]),
            FinalCumulativeTimeWeight=_decimal(weights[-1]),
        )
    )
    channel[points.tag] = points
    return marked_as_encoded(channel)


def _decimal(value: float) -> str:
    return decimals([value])[0]
