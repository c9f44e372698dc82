"""Writes the tutorial's files, as a clinic would export them, into the present folder.

They show the demo's synthetic pelvis, and no patient. The DICOM files hold what phantomfit reads,
which is too little for a planning system.
"""

import tempfile
from pathlib import Path

import numpy as np
import SimpleITK as sitk
from pydicom.dataset import Dataset, FileMetaDataset
from pydicom.uid import (
    ImplicitVRLittleEndian,
    MRImageStorage,
    RTPlanStorage,
    RTStructureSetStorage,
    SpatialRegistrationStorage,
    generate_uid,
)
from scipy.ndimage import gaussian_filter
from skimage.measure import find_contours

from phantomfit_anatomy.synthetic import write_clinical_case

NAMES = {1: "Bladder", 2: "HR-CTV", 3: "Rectum", 4: "Sigmoid"}
GREYS = np.float32([0, 100, 60, 30, 45])  # by label
FIRST_DWELL, USED_DWELLS, PLAN_SECONDS = 4, 9, 300
COUCH_SHIFT_MM = np.array([12.0, -25.0, 40.0])  # from the first scan's frame to the second's


def item(**values):
    dataset = Dataset()
    dataset.update(values)
    return dataset


def decimals(values):
    return [f"{value:.8g}" for value in np.ravel(values)]


def save(path, modality, sop_class, pixels=None, **values):
    dataset = item(Modality=modality, SOPClassUID=sop_class, SOPInstanceUID=generate_uid())
    dataset.update({"PatientName": "Synthetic", **values})
    dataset.file_meta = FileMetaDataset()
    dataset.file_meta.TransferSyntaxUID = ImplicitVRLittleEndian
    if pixels is not None:
        dataset.set_pixel_data(pixels, "MONOCHROME2", 16)
    Path(path).parent.mkdir(exist_ok=True)
    dataset.save_as(path, enforce_file_format=True)


def outlines(labels, label):
    for k, plane in enumerate(sitk.GetArrayFromImage(labels) == label):
        for line in find_contours(np.pad(plane, 1), 0.5):
            indices = [(i - 1, j - 1, k) for j, i in line[:-1].tolist()]
            points = [labels.TransformContinuousIndexToPhysicalPoint(it) for it in indices]
            yield item(ContourGeometricType="CLOSED_PLANAR", ContourData=decimals(points))


def write_structures(path, labels, frame):
    names = [
        item(ROINumber=label, ROIName=name, ReferencedFrameOfReferenceUID=frame)
        for label, name in NAMES.items()
    ]
    contours = [
        item(ReferencedROINumber=label, ContourSequence=list(outlines(labels, label)))
        for label in NAMES
    ]
    sequences = {"StructureSetROISequence": names, "ROIContourSequence": contours}
    save(path, "RTSTRUCT", RTStructureSetStorage, **sequences)


def write_plan(path, tandem, frame):
    """One HDR fraction, in which the source stops equally long at each position in the target."""
    dwells = [
        item(
            ControlPointRelativePosition=round(depth, 2),
            ControlPoint3DPosition=decimals(point),
            CumulativeTimeWeight=int(np.clip(n + has_left - FIRST_DWELL, 0, USED_DWELLS)),
        )
        for n, point in enumerate(tandem[::-1])
        for depth in [np.linalg.norm(np.diff(tandem[::-1][: n + 1], axis=0), axis=1).sum()]
        for has_left in (0, 1)
    ]
    channel = item(
        ChannelNumber=1,
        SourceApplicatorID="Tandem",
        SourceMovementType="STEPWISE",
        ChannelTotalTime=PLAN_SECONDS,
        FinalCumulativeTimeWeight=USED_DWELLS,
        BrachyControlPointSequence=dwells,
    )
    source = item(SourceNumber=1, SourceIsotopeName="Ir-192", ReferenceAirKermaRate=40_000)
    save(
        path,
        "RTPLAN",
        RTPlanStorage,
        RTPlanLabel="Tutorial",
        BrachyTreatmentType="HDR",
        FrameOfReferenceUID=frame,
        SourceSequence=[source],
        ApplicationSetupSequence=[item(ChannelSequence=[channel])],
    )


def write_registration(path, before, after):
    def entry(frame, shift):
        matrix = np.eye(4)
        matrix[:3, 3] = shift
        steps = [item(FrameOfReferenceTransformationMatrix=decimals(matrix))]
        return item(
            FrameOfReferenceUID=frame, MatrixRegistrationSequence=[item(MatrixSequence=steps)]
        )

    entries = [entry(after, 0), entry(before, COUCH_SHIFT_MM)]
    values = {"FrameOfReferenceUID": after, "RegistrationSequence": entries}
    save(path, "REG", SpatialRegistrationStorage, **values)


def write_series(folder, labels, frame):
    """A stand-in for an MR scan: one grey for each organ, a little blurred."""
    greys = gaussian_filter(GREYS[sitk.GetArrayFromImage(labels)], (0.5, 1, 1))
    series = {
        "SeriesInstanceUID": generate_uid(),
        "FrameOfReferenceUID": frame,
        "ImageOrientationPatient": decimals(np.reshape(labels.GetDirection(), (3, 3)).T[:2]),
        "PixelSpacing": decimals(labels.GetSpacing()[1::-1]),
    }
    for k, pixels in enumerate(greys.astype(np.uint16)):
        position = decimals(labels.TransformIndexToPhysicalPoint((0, 0, k)))
        path = f"{folder}/MR{k:03}.dcm"
        save(path, "MR", MRImageStorage, pixels, ImagePositionPatient=position, **series)


def main():
    with tempfile.TemporaryDirectory() as scratch:
        folder = write_clinical_case(Path(scratch)).parent
        source = sitk.ReadImage(folder / "source.nii.gz")
        target = sitk.ReadImage(folder / "target.nii.gz")
        tandem = np.loadtxt(folder / "applicator.csv", delimiter=",", skiprows=1)
    source.SetOrigin((source.GetOrigin() - COUCH_SHIFT_MM).tolist())
    before, after = generate_uid(), generate_uid()
    write_structures("before/RS.dcm", source, before)
    write_series("before", source, before)
    write_structures("after/RS.dcm", target, after)
    write_series("after", target, after)
    write_plan("after/RP.dcm", tandem, after)
    write_registration("REG.dcm", before, after)
    print("Wrote before/, after/ and REG.dcm")


if __name__ == "__main__":
    main()
