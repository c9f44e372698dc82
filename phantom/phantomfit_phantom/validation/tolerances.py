"""What a registration must meet in every organ to pass. The defaults follow AAPM TG-132."""

from collections.abc import Mapping
from typing import NamedTuple

from phantomfit_common.errors import InputError


class Tolerance(NamedTuple):
    """The limit that a figure must meet: an upper limit, or a lower one if `least` is set."""

    limit: float
    least: bool = False

    def passes(self, value: float) -> bool:
        return value >= self.limit if self.least else value <= self.limit


TOLERANCES = {
    # These two come from TG-132's test on a digital phantom with a known deformation.
    "p95_mm": Tolerance(2.0),
    "max_mm": Tolerance(5.0),
    # Dice falls fast in thin organs, so it has the lenient end of TG-132's range. The distances
    # have the strict end of its 2 to 3 mm.
    "dice": Tolerance(0.8, least=True),
    "mean_surface_distance_mm": Tolerance(2.0),
    "inverse_mean_mm": Tolerance(2.0),
    "folded_share": Tolerance(0.0),
    # This one is not from TG-132. It stops a field from passing by leaving out part of an organ.
    "covered_share": Tolerance(0.99, least=True),
}
_OPTIONAL = ("mean_mm", "rms_mm", "hd95_mm", "inverse_max_mm", "dose_mean_gy", "dose_p95_gy")


def tolerances_with(given: Mapping[str, float]) -> dict[str, Tolerance]:
    """Return the default tolerances with these limits changed or added. Raises `InputError`."""
    tolerances = dict(TOLERANCES)
    for name, limit in given.items():
        if name not in (*TOLERANCES, *_OPTIONAL):
            known = ", ".join((*TOLERANCES, *_OPTIONAL))
            raise InputError(f"unknown tolerance {name!r}: choose from {known}")
        most = 1 if name == "dice" or name.endswith("share") else 1000
        if not 0 <= limit <= most:
            raise InputError(f"the tolerance {name} must be from 0 to {most}, not {limit:g}")
        tolerances[name] = tolerances.get(name, Tolerance(0))._replace(limit=limit)
    return tolerances
