"""Writes small files of each clinical format, independently of the readers."""

import re
import struct

import numpy as np
import SimpleITK as sitk
from pydicom.dataset import Dataset, FileMetaDataset
from pydicom.uid import ExplicitVRLittleEndian, ImplicitVRLittleEndian, generate_uid
from skimage.measure import find_contours, marching_cubes

from phantomfit_anatomy.readers.files import InputFile
from phantomfit_anatomy.readers.formats import read_contents

PATIENT = {"PatientName": "Zzyzx^Quilla", "PatientID": "MRN8675309", "StudyDate": "20190417"}
EULER = sitk.Euler3DTransform((5, -3, 40), 0.2, -0.1, 0.3, (150, -40, 90))


def read(path):
    return read_contents(InputFile.at(path))


def item(**values):
    dataset = Dataset()
    dataset.update(values)
    return dataset


def decimals(values):
    return [f"{value:.8g}" for value in np.ravel(values)]


def save_dicom(path, modality, *, preamble=True, syntax=ImplicitVRLittleEndian, **values):
    identity = {"SOPClassUID": "1.2.840.10008.5.1.4.1.1.481.3", "SOPInstanceUID": generate_uid()}
    dataset = item(Modality=modality, **(identity | PATIENT | values))
    if preamble:
        dataset.file_meta = FileMetaDataset()
        dataset.file_meta.TransferSyntaxUID = syntax
        dataset.save_as(path, enforce_file_format=True)
    else:
        dataset.save_as(path, implicit_vr=True, little_endian=True)
    return path


def circle(radius, z, centre=(0, 0), count=90):
    angles = np.linspace(0, 2 * np.pi, count, endpoint=False)
    x, y = centre[0] + radius * np.cos(angles), centre[1] + radius * np.sin(angles)
    return np.column_stack([x, y, np.full(count, z)])


def roi_sequences(structures, frame="1.2.3", kinds=None):
    """`structures` maps names to lists of contours (n, 3), and `kinds` to one type or a list."""
    rois, contours = [], []
    for number, (name, own) in enumerate(structures.items(), 1):
        rois.append(item(ROINumber=number, ROIName=name, ReferencedFrameOfReferenceUID=frame))
        types = np.resize((kinds or {}).get(name, "CLOSED_PLANAR"), len(own)).tolist()
        items = [
            item(ContourGeometricType=kind, ContourData=decimals(points))
            for kind, points in zip(types, own, strict=True)
        ]
        contours.append(item(ReferencedROINumber=number, ContourSequence=items))
    return {"StructureSetROISequence": rois, "ROIContourSequence": contours[::-1]}


def write_rtstruct(path, structures, frame="1.2.3", kinds=None, series=None, **options):
    """`series` is the UID of the images that it was drawn on."""
    if series:
        study = item(RTReferencedSeriesSequence=[item(SeriesInstanceUID=series)])
        scan = item(FrameOfReferenceUID=frame, RTReferencedStudySequence=[study])
        options["ReferencedFrameOfReferenceSequence"] = [scan]
    return save_dicom(path, "RTSTRUCT", **roi_sequences(structures, frame, kinds), **options)


def contours_of(mask):
    return [
        mask.grid.to_world(np.column_stack([line[:-1], np.full(len(line) - 1, k)]))
        for k in range(mask.grid.shape[2])
        for line in find_contours(mask.voxels[:, :, k], 0.5)
    ]


def _pixel_geometry(grid):
    return decimals((grid.axes / grid.spacing).T[:2]), decimals(grid.spacing[1::-1])


def write_series(folder, grid, frame="1.2.3", slices=None, series="1.2.99"):
    """Slice k has the UID `series`.k."""
    folder.mkdir(exist_ok=True)
    orientation, spacing = _pixel_geometry(grid)
    for k in slices or range(grid.shape[2]):
        save_dicom(
            folder / f"IM{k * 37 % 1009}-{series}",
            "CT",
            SOPInstanceUID=f"{series}.{k}",
            SeriesInstanceUID=series,
            FrameOfReferenceUID=frame,
            ImagePositionPatient=decimals(grid.to_world(np.array([0, 0, k]))),
            ImageOrientationPatient=orientation,
            PixelSpacing=spacing,
            Columns=grid.shape[0],
            Rows=grid.shape[1],
        )
    return folder


def write_seg(path, masks, kind="BINARY", frame="1.2.3", declare_spacing=True):
    """Frames stand in falling order, and empty ones are left out."""
    grid = next(iter(masks.values())).grid
    layers = [mask.voxels for mask in masks.values()]
    if kind == "LABELMAP":
        layers = [sum(number * voxels for number, voxels in enumerate(layers, 1))]
    groups, pixels = [], []
    for number, voxels in enumerate(layers, 1):
        for k in np.flatnonzero(voxels.any(axis=(0, 1)))[::-1]:
            position = item(ImagePositionPatient=decimals(grid.to_world(np.array([0, 0, k]))))
            groups.append(item(PlanePositionSequence=[position]))
            if kind != "LABELMAP":
                groups[-1].SegmentIdentificationSequence = [item(ReferencedSegmentNumber=number)]
            pixels.append(voxels[:, :, k].T)
    values = np.array(pixels, np.uint8)
    if kind == "BINARY":
        values = np.packbits(values, bitorder="little")
    elif kind == "FRACTIONAL":
        values = 40 + 160 * values
    orientation, spacing = _pixel_geometry(grid)
    measures = item(PixelSpacing=spacing)
    if declare_spacing:
        measures.SpacingBetweenSlices = decimals(grid.spacing[2])
    shared = item(
        PlaneOrientationSequence=[item(ImageOrientationPatient=orientation)],
        PixelMeasuresSequence=[measures],
    )
    bits = 1 if kind == "BINARY" else 8
    return save_dicom(
        path,
        "SEG",
        syntax=ExplicitVRLittleEndian,
        FrameOfReferenceUID=frame,
        SegmentationType=kind,
        MaximumFractionalValue=255,
        SegmentSequence=[item(SegmentNumber=n, SegmentLabel=s) for n, s in enumerate(masks, 1)],
        SharedFunctionalGroupsSequence=[shared],
        PerFrameFunctionalGroupsSequence=groups,
        NumberOfFrames=len(groups),
        Columns=grid.shape[0],
        Rows=grid.shape[1],
        SamplesPerPixel=1,
        PhotometricInterpretation="MONOCHROME2",
        PixelRepresentation=0,
        BitsAllocated=bits,
        BitsStored=bits,
        PixelData=values.tobytes() + b"\0" * (values.size % 2),
    )


def write_plan(path, channels, frame="1.2.3", key="SourceApplicatorID", **options):
    items = [
        item(
            ChannelNumber=number,
            **{key: name},
            BrachyControlPointSequence=[
                item(ControlPointRelativePosition=5 * n, ControlPoint3DPosition=decimals(point))
                for n, point in enumerate(line)
                for _ in range(2)
            ],
        )
        for number, (name, line) in enumerate(channels.items(), 1)
    ]
    setups = [item(ChannelSequence=items)]
    return save_dicom(
        path, "RTPLAN", FrameOfReferenceUID=frame, ApplicationSetupSequence=setups, **options
    )


def _matrix_items(steps):
    return [item(FrameOfReferenceTransformationMatrix=decimals(step)) for step in steps]


def registered(steps, frame=None, images=()):
    """A registration's item: one matrix or several, for a frame or for images."""
    sequence = _matrix_items(np.reshape(steps, (-1, 4, 4)))
    found = item(MatrixRegistrationSequence=[item(MatrixSequence=sequence)])
    if frame:
        found.FrameOfReferenceUID = frame
    if images:
        found.ReferencedImageSequence = [item(ReferencedSOPInstanceUID=uid) for uid in images]
    return found


def write_registration(path, own_frame, matrices):
    """`matrices` maps frames to the list of matrices that take each into `own_frame`."""
    items = [registered(steps, frame) for frame, steps in matrices.items()]
    return save_dicom(path, "REG", FrameOfReferenceUID=own_frame, RegistrationSequence=items)


def write_deformation(path, vectors, pre, post=None, origin=(0, 0, 0), spacing=(10, 10, 10)):
    """From frame 2 to frame 1. A shape in place of `vectors` gives zeros, which take no disk."""
    sparse = isinstance(vectors, tuple)
    shape = vectors if sparse else vectors.shape[:3]
    mark = b"the vectors."
    grid = item(
        ImagePositionPatient=list(origin),
        ImageOrientationPatient=[1, 0, 0, 0, 1, 0],
        GridDimensions=list(shape),
        GridResolution=list(spacing),
        VectorGridData=mark if sparse else vectors.astype("<f4").swapaxes(0, 2).tobytes(),
    )
    deformation = item(
        SourceFrameOfReferenceUID="1",
        DeformableRegistrationGridSequence=[grid],
        PreDeformationMatrixRegistrationSequence=_matrix_items([pre]),
        PostDeformationMatrixRegistrationSequence=_matrix_items([] if post is None else [post]),
    )
    sequence = [item(SourceFrameOfReferenceUID="2"), deformation]
    save_dicom(path, "REG", FrameOfReferenceUID="2", DeformableRegistrationSequence=sequence)
    if sparse:
        _swell(path, mark, 12 * int(np.prod(shape)))
    return path


def _swell(path, mark, size):
    """Puts `size` zeros in place of a value, and mends the lengths of all that holds it."""
    before, _, after = path.read_bytes().partition(mark)
    head = bytearray(before)
    for tag in re.finditer(rb"\x64\0[\2\5\x09]\0|\xfe\xff\0\xe0", before):
        (length,) = struct.unpack_from("<I", before, tag.end())
        if tag.end() + 4 + length > len(before):
            struct.pack_into("<I", head, tag.end(), length + size - len(mark))
    with path.open("wb") as stream:
        stream.write(head)
        stream.seek(size, 1)
        stream.write(after)


def itk_image(grid, values):
    image = sitk.GetImageFromArray(values.swapaxes(0, 2), isVector=values.ndim == 4)
    image.SetOrigin(grid.origin.tolist())
    image.SetSpacing(grid.spacing.tolist())
    image.SetDirection((grid.axes / grid.spacing).ravel().tolist())
    return image


def write_slicer(path, masks, space="left-posterior-superior"):
    """A .seg.nrrd with one layer for each segment, all with label value 1."""
    grid = next(iter(masks.values())).grid
    signs = np.array([-1, -1, 1] if space.startswith("right") else [1, 1, 1])
    *axes, origin = (f"({','.join(decimals(signs * v))})" for v in (*grid.axes.T, grid.origin))
    lines = [
        "NRRD0004\ntype: unsigned char\ndimension: 4\nencoding: raw",
        f"space: {space}\nsizes: {len(masks)} {' '.join(map(str, grid.shape))}",
        f"space directions: none {' '.join(axes)}\nspace origin: {origin}",
        "kinds: list domain domain domain",
    ]
    for n, name in enumerate(masks):
        lines.append(f"Segment{n}_Name:={name}\nSegment{n}_Layer:={n}\nSegment{n}_LabelValue:=1")
    voxels = np.array([mask.voxels for mask in masks.values()], np.uint8)
    path.write_bytes("\n".join([*lines, "", ""]).encode() + voxels.tobytes(order="F"))
    return path


def triangles_of(mask):
    mask = mask.cropped(1)
    points, faces, *_ = marching_cubes(mask.voxels, 0.5)
    return mask.grid.to_world(points), faces


def write_stl(path, points, faces, header=b"solid, though binary"):
    facets = np.zeros(len(faces), [("normal", "<f4", 3), ("corners", "<f4", (3, 3)), ("x", "<u2")])
    facets["corners"] = points[faces]
    path.write_bytes(header.ljust(80) + len(faces).to_bytes(4, "little") + facets.tobytes())
    return path


def write_text_stl(path, points, faces):
    facets = (
        "facet normal 0 0 0\nouter loop\n"
        + "".join(f"vertex {x:e} {y:e} {z:e}\r\n" for x, y, z in corners)
        + "endloop\nendfacet\n"
        for corners in points[faces].tolist()
    )
    path.write_text(f"solid organ\n{''.join(facets)}endsolid organ\n", newline="")
    return path


def write_obj(path, surfaces, key="o"):
    lines = []
    for name, (points, faces) in surfaces.items():
        lines += [f"{key} {name}", *(f"v {x} {y} {z}" for x, y, z in points.tolist())]
        lines += ["f " + " ".join(f"{n}//1" for n in f) for f in (faces - len(points)).tolist()]
    path.write_text("\n".join(lines), encoding="utf-8")
    return path


def matrix_of(transform):
    """Source to target: the inverse of what ITK resamples with."""
    origin, *ends = (np.array(transform.TransformPoint(p)) for p in np.eye(4, 3, -1).tolist())
    return np.linalg.inv(np.r_[np.c_[(ends - origin).T, origin], [[0, 0, 0, 1]]])
