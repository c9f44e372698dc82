"""Other deformations that fit a case as well as the chosen one does."""

from collections.abc import Mapping
from typing import NamedTuple

from phantomfit_anatomy.field import Field
from phantomfit_anatomy.grid import Array
from phantomfit_phantom.exports.kinds import Deformation


class Alternatives(NamedTuple):
    """`others` has the nodes (n, 3) of each, by trial. `base` has those that they differ from.

    That is the chosen fit at the same stage as the others: a refined fit has its trial as the base,
    unless all the others are refined too. `note` says so in words, or why there are no others.
    """

    base: Array | None
    others: Mapping[int, Array]
    note: str

    def fields(self, chosen: Deformation) -> list[Field]:
        """The base's field and then the others', all made alike; or none."""
        if self.base is None or not self.others:
            return []
        sketches = map(chosen.sketch, (self.base, *self.others.values()))
        return [it.field for it in sketches]
