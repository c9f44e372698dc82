"""A case: one patient's organs before and after the applicator was placed. Geometry only."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from phantomfit_anatomy.grid import Array, Grid, Mask
from phantomfit_anatomy.organs import ORGAN_TABLE, Part, in_order
from phantomfit_anatomy.point_pairs import PointPairs

ORGANS = tuple(name for name, organ in ORGAN_TABLE.items() if organ.searched)
"""The organs that every case has. Their Dice scores are the search's objectives."""
DEFAULT_TETS = 6500
MIN_TETS = 200
MAX_TETS = 600_000
DEFAULT_CONTOUR_SD_MM = 1.0
"""How far a drawn outline is taken to lie from the true one, as a standard deviation."""
MODELS = (1, 2, 3)
"""The phantom's mechanical models. A new study takes the last, unless its case asks for another."""


@dataclass(frozen=True, eq=False)
class Case:
    """A source, a target and an applicator, all in the target's frame and in LPS millimetres.

    Attributes:
        source: The source's cropped masks, by organ. None is empty.
        target: The target's masks of the same organs. None is empty. They share one cropped grid,
            on which Dice is counted.
        applicator: The applicator's centreline (n, 3), which runs either way.
        canal: The source's own centreline (n, 3), if the user gave one. It too runs either way.
        transform: The rigid map (4, 4) that took the source from its own frame to the target's.
            It is already applied, and is kept for exports.
        tets: The least number of elements in the meshes of `ORGANS` together.
        source_image: The grid of the user's source files, in the source's own frame.
        target_image: The grid of the user's target files. Exports return to these two grids.
        part: How much of the vagina-uterus was drawn, if the user says so.
        refine_tets: A number above `tets`, if refinements are to have a finer mesh.
        bones: The bones, keyed by "source" and "target". Either scan may lack them.
        body: The body's outline, keyed in the same way. Either scan may lack it.
        ring: Points (n, 3) along the applicator's ring or ovoids.
        model: One of `MODELS`, if the user asks for one.
        pairs: The user's landmarks, and the points that were matched in the images.
        contour_sd_mm: How far the outlines may lie from the true ones, if the user says so.
    """

    source: Mapping[str, Mask]
    target: Mapping[str, Mask]
    applicator: Array
    canal: Array | None = None
    transform: Array = field(default_factory=lambda: np.eye(4))
    tets: int = DEFAULT_TETS
    source_image: Grid | None = None
    target_image: Grid | None = None
    part: Part | None = None
    refine_tets: int | None = None
    bones: Mapping[str, Mask] = field(default_factory=dict)
    body: Mapping[str, Mask] = field(default_factory=dict)
    ring: Array | None = None
    model: int | None = None
    pairs: PointPairs = field(default_factory=PointPairs.joined)
    contour_sd_mm: float | None = None

    @property
    def organs(self) -> tuple[str, ...]:
        """The case's organs: `ORGANS`, followed by the optional ones that it has."""
        return in_order(self.source)
