"""Other deformations that fit a case as well as the chosen one does."""

from collections.abc import Mapping
from typing import NamedTuple

from phantomfit_anatomy.field import Field
from phantomfit_anatomy.grid import Array
from phantomfit_phantom.exports.kinds import Deformation


class Alternatives(NamedTuple):
    """The other fits that are as good as the chosen one, and the fit to compare them with.

    `others` holds the deformed nodes (n, 3) of each alternative, by trial number. `base` holds the
    nodes of the chosen fit at the same stage as the others: for a refined fit that is its unrefined
    trial, unless all the others are refined too. `note` explains this to the user, or says why
    there are no alternatives.
    """

    base: Array | None
    others: Mapping[int, Array]
    note: str

    def fields(self, chosen: Deformation) -> list[Field]:
        """Compute coarse displacement fields of the base and then of each alternative.

        All are computed in the same way. The list is empty if there is nothing to compare.
        """
        if self.base is None or not self.others:
            return []
        sketches = map(chosen.sketch, (self.base, *self.others.values()))
        return [it.field for it in sketches]
