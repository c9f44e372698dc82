"""Organs as closed surfaces. The page cuts its slices from them, so a slider needs no server."""

from typing import TYPE_CHECKING, Annotated

import numpy as np
from pydantic import BaseModel, Field

from phantomfit_anatomy.grid import Array, Indices
from phantomfit_anatomy.organ_titles import organ_title
from phantomfit_anatomy.organs import ORGAN_TABLE, PARTS

if TYPE_CHECKING:
    from phantomfit_phantom.meshed import Phantom

Vertices = Annotated[
    list[float], Field(description="x, y, z of each vertex in turn, in LPS millimetres.")
]
Point = tuple[float, float, float]


class Surface(BaseModel):
    """A closed surface of triangles."""

    vertices: Vertices
    triangles: list[int] = Field(
        description="Three vertex numbers for each triangle, anticlockwise seen from outside."
    )


class OrganSurfaces(BaseModel):
    """One organ's surfaces in the source and the target, with its title and colours."""

    title: str
    colour: str = Field(description="The organ's colour on a white background, as #RRGGBB.")
    colour_on_dark: str
    source: Surface = Field(description="The organ's surface in the undeformed phantom.")
    target: Surface = Field(
        description="The surface of the organ's mask in the target, lightly smoothed for drawing."
    )


class CaseAnatomy(BaseModel):
    """A case's organs and applicator, for drawing."""

    organs: dict[str, OrganSurfaces]
    part: str = Field(description="Which part of the vagina-uterus was contoured, in words.")
    wall: str = Field(
        "",
        description="A sentence on the boundary that holds the tissue around the organs. Empty if "
        "the phantom has no such tissue.",
    )
    applicator: list[Point] = Field(
        description="The points of the applicator's centreline, in LPS millimetres."
    )
    focus: Point = Field(
        description="The point through which the three slice views best show the target's organs, "
        "in LPS millimetres."
    )


class TrialAnatomy(BaseModel):
    """The organs' surfaces as one trial deformed them."""

    vertices: dict[str, Vertices] = Field(
        description="By organ: where this trial moved the vertices of the case's source surface."
    )


def case_anatomy(phantom: "Phantom") -> CaseAnatomy:
    """Extract the source's and the target's surfaces and the applicator from a phantom."""
    from phantomfit_anatomy.isosurface import isosurface
    from phantomfit_anatomy.sections import telling_position

    organs = {}
    for organ, triangles in phantom.surfaces.items():
        used = np.unique(triangles)
        row = ORGAN_TABLE[organ]
        organs[organ] = OrganSurfaces(
            title=organ_title(organ, phantom.part),
            colour=row.colour,
            colour_on_dark=row.colour_on_dark,
            source=_surface(phantom.nodes[used], np.searchsorted(used, triangles)),
            target=_surface(*isosurface(phantom.target[organ])),
        )
    return CaseAnatomy(
        organs=organs,
        part=PARTS[phantom.part],
        wall=phantom.pelvis.wall.description if phantom.pelvis else "",
        applicator=phantom.applicator.round(1).tolist(),
        focus=telling_position(phantom.target.values()).round(1).tolist(),
    )


def trial_anatomy(phantom: "Phantom", nodes: Array) -> TrialAnatomy:
    """Extract the deformed vertices of the phantom's surfaces.

    `nodes` (n, 3) are the deformed nodes of the phantom or of its finer mesh.
    """
    from phantomfit_phantom.transfer import carried

    surfaces, nodes = phantom.surfaces, carried(phantom.mesh_of(nodes), nodes, phantom)
    return TrialAnatomy(vertices={it: _flat(nodes[np.unique(surfaces[it])]) for it in surfaces})


def _surface(vertices: Array, triangles: Indices) -> Surface:
    """Flatten vertices (n, 3) and triangles (k, 3) into a `Surface`."""
    return Surface(vertices=_flat(vertices), triangles=triangles.ravel().tolist())


def _flat(vertices: Array) -> list[float]:
    """Flatten vertices (n, 3) into a list, rounded to 0.1 mm."""
    return list(vertices.astype(float).round(1).ravel().tolist())
