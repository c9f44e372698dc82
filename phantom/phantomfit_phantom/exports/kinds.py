"""Writes each kind of export as one file. The files hold only geometry and scores."""

import dataclasses
import json
import tempfile
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from phantomfit_anatomy.case import ORGANS, Case
from phantomfit_anatomy.distances import Scores, organ_scores
from phantomfit_anatomy.field import Field
from phantomfit_anatomy.grid import Array, Grid, Mask
from phantomfit_anatomy.organ_titles import dice_text
from phantomfit_anatomy.organs import ORGAN_TABLE
from phantomfit_anatomy.writers.images import write_image
from phantomfit_common.errors import InputError
from phantomfit_common.writing import writing
from phantomfit_phantom.exports.displacement import displacement_field, reverse_field
from phantomfit_phantom.exports.names import file_name, kinds_for
from phantomfit_phantom.meshed import Phantom
from phantomfit_phantom.meshing.voxelize import enclosed
from phantomfit_phantom.scoring import deformed_masks
from phantomfit_phantom.uncertainty.field import Uncertainty
from phantomfit_phantom.uncertainty.posterior import Posterior

_SKETCH_MM, _SKETCH_MARGIN_MM = 2.0, 20.0


@dataclass(frozen=True, eq=False)
class Deformation:
    """A case's phantom with its nodes moved to `nodes` (n, 3). Costly results are cached.

    If the nodes belong to the phantom's finer mesh, `phantom` is replaced by that mesh. Only a
    refinement in model 3 has a `posterior`.
    """

    case: Case
    phantom: Phantom
    nodes: Array
    posterior: Posterior | None = None
    _given: Phantom = dataclasses.field(init=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "_given", self.phantom)
        object.__setattr__(self, "phantom", self.phantom.mesh_of(self.nodes))

    @cached_property
    def masks(self) -> dict[str, Mask]:
        """The deformed organs on the target's grid."""
        return deformed_masks(self.phantom, self.nodes)

    @cached_property
    def scores(self) -> dict[str, Scores]:
        """Each organ's dice, hd95_mm, mean_surface_distance_mm, volume_cc and target_volume_cc."""
        return organ_scores(self.masks, self.phantom.target)

    @cached_property
    def field(self) -> Field:
        """The displacement field from target points to source points."""
        return displacement_field(self.case, self.phantom, self.nodes, refined=bool(self.posterior))

    @cached_property
    def reverse_field(self) -> Field:
        """The displacement field from source points to target points, round the organs only."""
        return reverse_field(self.case, self.phantom, self.nodes, refined=bool(self.posterior))

    @cached_property
    def uncertainty(self) -> Uncertainty | None:
        """The uncertainty of the field, or None unless this is a refinement in model 3."""
        if self.posterior is None or self.phantom.pelvis is None:
            return None
        return Uncertainty(self.case, self.phantom.pelvis, self.posterior)

    def require_uncertainty(self) -> Uncertainty:
        """Return the uncertainty, or raise an `InputError` that says how to get one."""
        if self.uncertainty is None:
            raise InputError(
                "only a refined fit of the whole pelvis has an uncertainty: refine the trial"
                if self.phantom.pelvis
                else f"a fit of model {self.phantom.model} has no uncertainty: fit the case anew"
            )
        return self.uncertainty

    @cached_property
    def uncertainty_picture(self) -> bytes:
        """A PNG of the uncertainty in three planes."""
        from phantomfit_phantom.uncertainty.picture import uncertainty_picture

        return uncertainty_picture(self.require_uncertainty(), self.phantom.part)

    @property
    def kinds(self) -> list[str]:
        """The kinds of export that are available for this deformation."""
        return kinds_for(self.phantom.organs, uncertain=self.uncertainty is not None)

    @property
    def organ_places(self) -> dict[str, Array]:
        """Each organ's nodes (n, 3) at which the uncertainty is known. It is empty without one."""
        if self.posterior is None:
            return {}
        return {organ: self.posterior.places[own] for organ, (own, _) in self._given.pieces.items()}

    @cached_property
    def organ_radii_mm(self) -> dict[str, Array]:
        """The 95% radius (n,) at each of the `organ_places`."""
        places = self.organ_places
        return {organ: self.require_uncertainty().radius_mm(it) for organ, it in places.items()}

    @cached_property
    def jacobian(self) -> NDArray[np.float32]:
        """The Jacobian determinant at each voxel of `field`."""
        return self.field.jacobian()

    @cached_property
    def source_masks(self) -> dict[str, Mask]:
        """The source's organs, back in the source's own frame."""
        back = np.asarray(np.linalg.inv(self.case.transform), float)
        return {organ: mask.moved(back) for organ, mask in self.case.source.items()}

    def sketch(self, nodes: Array) -> "Deformation":
        """Return the same phantom at other `nodes`, with small, coarse grids for quick fields."""
        coarse = Grid(np.zeros(3), _SKETCH_MM * np.eye(3), (1, 1, 1))
        image = coarse.around(np.vstack([self.nodes, nodes]), _SKETCH_MARGIN_MM)
        case = replace(self.case, source_image=coarse, target_image=image)
        return Deformation(case, self._given, nodes)

    def labels(self, grid: Grid, organs: Iterable[str] | None = None) -> NDArray[np.uint8]:
        """Make a label map of the deformed organs on any grid.

        The given `organs` are numbered from 1, and the last one wins where they overlap. By default
        every organ has its standard label, and the bladder and vagina-uterus win over the optional
        ones.
        """
        if organs is None:
            optional = self.phantom.organs[len(ORGANS) :]
            numbered = [(ORGAN_TABLE[o].label, o) for o in (*reversed(optional), *ORGANS)]
        else:
            numbered = list(enumerate(organs, 1))
        labels = np.zeros(grid.shape, np.uint8)
        box = grid.around(self.nodes, clip=True)
        for number, organ in numbered:
            inside = enclosed(self.nodes, self.phantom.surfaces[organ], box)
            labels[grid.slices(box)][inside] = number
        return labels


def write_export(
    folder: Path, deformation: Deformation, kind: str, image_format: str = "nii.gz"
) -> Path:
    """Write one export into the folder atomically, and return its path."""
    path = folder / file_name(kind, image_format)
    if kind in ORGAN_TABLE and kind not in deformation.phantom.organs:
        raise InputError(f"this case has no {kind}: its case file must name one in both scans")
    with writing(path):
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=folder, prefix=".") as scratch:
            _write(Path(scratch, path.name), deformation, kind)
            return Path(scratch, path.name).replace(path)


def _write(path: Path, deformation: Deformation, kind: str) -> None:
    """Write the export of this kind to `path`."""
    if kind == "masks" or kind in ORGAN_TABLE:
        grid = deformation.case.target_image or deformation.phantom.grid
        write_image(path, grid, deformation.labels(grid, None if kind == "masks" else [kind]))
    elif kind == "field":
        # ITK's DisplacementFieldTransform takes only doubles.
        write_image(path, deformation.field.grid, deformation.field.vectors, np.float64)
    elif kind == "jacobian":
        write_image(path, deformation.field.grid, deformation.jacobian)
    elif kind == "uncertainty":
        uncertainty, grid = deformation.require_uncertainty(), deformation.field.grid
        write_image(path, grid, uncertainty.radius_map(grid))
    elif kind == "uncertainty_picture":
        path.write_bytes(deformation.uncertainty_picture)
    elif kind == "mesh":
        _write_mesh(path, deformation.phantom, deformation.nodes)
    elif kind == "metrics":
        path.write_text(json.dumps(deformation.scores, indent=2) + "\n", encoding="utf-8")
    else:
        from phantomfit_anatomy.writers.picture import draw_fit

        part = deformation.phantom.part
        dice = dice_text({organ: it["dice"] for organ, it in deformation.scores.items()}, part)
        draw_fit(path, deformation.case, deformation.masks, f"Dice: {dice}", part)


def _write_mesh(path: Path, phantom: Phantom, nodes: Array) -> None:
    """Write the deformed mesh as VTU, with its displacement, Green strain and volume ratio."""
    import meshio

    before, after = (
        p[phantom.tets[:, 1:]] - p[phantom.tets[:, :1]] for p in (phantom.nodes, nodes)
    )
    gradient = np.linalg.solve(before, after).transpose(0, 2, 1)
    strain = (gradient.transpose(0, 2, 1) @ gradient - np.eye(3)) / 2
    cell_data = {
        "organ": (phantom.tet_organ + 1).astype(np.int32),
        "strain": strain.reshape(-1, 9),
        "max_principal_strain": np.linalg.eigvalsh(strain)[:, -1],
        "volume_ratio": np.linalg.det(gradient),
    }
    meshio.Mesh(
        nodes,
        [("tetra", phantom.tets)],
        point_data={"displacement": nodes - phantom.nodes},
        cell_data={name: [values] for name, values in cell_data.items()},
    ).write(path, file_format="vtu")
