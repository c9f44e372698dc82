"""Embeds a phantom's organs in tissue, which turns it into model 3."""

from dataclasses import replace

import numpy as np

from phantomfit_anatomy.case import DEFAULT_TETS, Case
from phantomfit_anatomy.grid import Mask
from phantomfit_phantom.evidence import Evidence
from phantomfit_phantom.meshed import Phantom
from phantomfit_phantom.model.parameters import AXES
from phantomfit_phantom.model.placement import SQUAT
from phantomfit_phantom.pelvis.tissue import Pelvis, mesh_tissue
from phantomfit_phantom.pelvis.wall import find_wall
from phantomfit_phantom.preparation.balancing import balanced
from phantomfit_phantom.refinement.matching import Targets

# The size of the tissue's elements next to the organs: its value for the default mesh, and its
# range.
_USUAL_CELL_MM, _CELLS_MM = 11.0, (7.0, 20.0)
# A cervix is eight times as stiff as the tissue, and a bladder is softer than the tissue. The
# bladder's pressure starts out uniform.
_START = {
    "vagina_elasticity": 1.0,
    "bladder_elasticity": 0.07,
    "room": 0.0,
    **{f"filling_{axis}": 0.0 for axis in AXES},
}
# The body of the uterus is firm muscle, and lies free in the peritoneum.
_START_OF_A_UTERUS = {"vagina_elasticity": 3.0, "vagina_sliding": 0.6}
# A larger change in the rectum's volume more likely means that a different length was drawn.
_RECTUM_VOLUMES = 0.5, 2.0


def with_pelvis(phantom: Phantom, case: Case, targets: Targets) -> Phantom:
    """Find the pelvic wall, mesh the tissue, and redo the first guess with that tissue in place."""
    wall = find_wall(case)
    cell_mm = float(np.clip(_USUAL_CELL_MM * np.cbrt(DEFAULT_TETS / case.tets), *_CELLS_MM))
    tissue = mesh_tissue(wall, phantom.nodes[phantom.node_areas > 0], cell_mm)
    # A source with a canal of its own is an earlier fraction, which had the ring in place too.
    start = {
        **phantom.start,
        **_START,
        "ring_room": float(case.ring is not None and case.canal is None),
    }
    if phantom.part not in SQUAT:
        start |= _START_OF_A_UTERUS
    if "rectum" in phantom.organs:
        own, drawn = phantom.organ_nodes("rectum"), phantom.target["rectum"]
        if not (phantom.cut[own].any() or targets["rectum"].cut.any()):
            ratio = _volume_ratio(case.source["rectum"], drawn)
            start["rectum_volume"] = float(np.clip(ratio, *_RECTUM_VOLUMES))
    ring = np.empty((0, 3)) if case.ring is None else case.ring
    pelvis = Pelvis(wall, tissue, cell_mm, start, ring, Evidence.of(case))
    start = balanced(replace(phantom, pelvis=pelvis), targets)
    return phantom.with_pelvis(replace(pelvis, start=start))


def _volume_ratio(source: Mask, target: Mask) -> float:
    """Divide the target's volume by the source's, between the heights at which both were drawn."""
    heights = [it.cropped().points()[:, 2] for it in (source, target)]
    low, high = max(it.min() for it in heights), min(it.max() for it in heights)
    before, after = (
        np.count_nonzero((low <= own) & (own <= high)) * mask.grid.voxel_mm3
        for own, mask in zip(heights, (source, target), strict=True)
    )
    return float(after / before) if before and after else 1.0
