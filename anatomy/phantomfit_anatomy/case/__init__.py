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
    """Everything lies in the target's frame. Masks are keyed by organ, and none is empty.

    The target masks share one grid, on which Dice is counted. `applicator` (n, 3) is a centreline
    that runs either way; so is `canal`, the source's own, where the user gave it. `transform`
    (4, 4) is the rigid map that took the source from its own frame to the target's; it is already
    applied, and is kept for exports. `tets` is the least number of elements in the
    meshes of `ORGANS` together. The masks are cropped; `source_image` (in the source's own frame)
    and `target_image` are the grids that the user's files lay on, which exports return to. Both
    scans have the same organs. `part` is set where the user says how much of the vagina-uterus
    was drawn. With `refine_tets`, which is more than `tets`, refinements have a finer mesh.

    `bones` and `body` are keyed by "source" and "target", and either scan may lack them. `ring`
    (n, 3) has points along the applicator's ring or ovoids. `model` is set where the user asks for
    one of `MODELS`.

    `pairs` are the user's landmarks, and the points that were matched in the images.
    `contour_sd_mm` is set where the user says how far the outlines may lie from the true ones.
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
        """`ORGANS`, then the optional ones that this case has."""
        return in_order(self.source)
