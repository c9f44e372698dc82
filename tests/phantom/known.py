"""A coarse clinical case whose deformation is known in closed form, stored as a fit.

Its source lies in a frame of its own, and its phantom is shifted and stretched.
"""

from contextlib import closing
from dataclasses import replace
from functools import cache

import numpy as np
from scipy.spatial.transform import Rotation

from phantomfit_anatomy import curve
from phantomfit_anatomy.grid import move_points
from phantomfit_phantom.exports.kinds import Deformation
from phantomfit_phantom.pelvis.tissue import node_normals
from phantomfit_phantom.uncertainty.posterior import Posterior
from phantomfit_studies.outcome import Outcome
from phantomfit_studies.settings import folder_url
from phantomfit_studies.storage.cases import add_case
from phantomfit_studies.storage.schema import open_database
from tests.dose.files import channel, write_plan
from tests.studies.driving import claim, report, start
from tests.studies.fits import clinical

RIGID = np.eye(4)
RIGID[:3] = np.c_[Rotation.from_rotvec([0.1, -0.05, 0.15]).as_matrix(), [130, -70, 110]]
BACK = np.linalg.inv(RIGID)
MOTION = np.eye(4)
MOTION[:3] = [[1.04, 0.02, 0, 3], [0, 0.98, 0.03, -5], [0, 0, 1.02, 2]]
TO_SOURCE = BACK @ np.linalg.inv(MOTION)
"""The true field inside the organs."""


@cache
def known():
    """The target's organs and tandem are the source's, moved."""
    case, phantom = clinical()
    grid = phantom.grid
    target = {organ: mask.moved(MOTION).on(grid) for organ, mask in case.source.items()}
    line = curve.points_at(phantom.layout.canal, np.arange(-20, 60, 5.0))
    case = replace(
        case,
        target=target,
        applicator=move_points(line, MOTION),
        canal=line,
        transform=RIGID,
        source_image=case.source_image.moved(BACK),
    )
    return Deformation(case, replace(phantom, target=target), move_points(phantom.nodes, MOTION))


def shifted_posterior(sd_mm):
    """The known fit's error is one shift of all organs, with this size along each axis."""
    nodes = known().nodes
    modes, zeros = sd_mm * np.tile(np.eye(3), (len(nodes), 1, 1)), np.zeros((len(nodes), 3, 3))
    normals = curve.unit(node_normals(nodes, known().phantom.triangles))
    return Posterior(nodes, normals, zeros[:, 0, 0], modes, zeros, np.empty((0, 3)))


def store_known(folder, shifts=((0, 0, 0),), sd_mm=None):
    """A fit's folder. Each trial is the known one, shifted; all score nearly alike.

    With `sd_mm`, the first has a refinement that is the same, with a `shifted_posterior`.
    """
    fit = known()
    with closing(open_database(folder_url(folder))) as database:
        case_id = add_case(database, fit.case, "pelvis", fit.phantom).id
        start(database, problem=None, case_id=case_id, budget=len(shifts), refine=bool(sd_mm))
        for n, shift in enumerate(shifts):
            details = {"dice": dict.fromkeys(fit.phantom.organs[2:], 0.9)}
            scores = (0.05 + n / 1000,) * 2
            outcome = Outcome("completed", scores, details=details, nodes=fit.nodes + shift)
            report(database, claim(database), outcome)
        if sd_mm:
            details |= {"unmatched": [], "outline_errors": {}}
            arrays = shifted_posterior(sd_mm).to_arrays()
            refined = replace(outcome, details=details, nodes=fit.nodes, arrays=arrays)
            report(database, claim(database), refined)
    return folder


def tandem_plan(path, side="target", seconds=15, **values):
    """Dwells along that scan's tandem, within the organ."""
    line = known().case.applicator[4:10][::-1]
    if side == "source":
        line, values = move_points(line, TO_SOURCE), {"FrameOfReferenceUID": "1.2.4"} | values
    return write_plan(path, [channel(line, seconds)], **values)
