"""A radioactive source as the TG-43 formalism describes it.

| Symbol  | Here                 | Meaning                                               |
|---------|----------------------|-------------------------------------------------------|
| Λ       | `dose_rate_constant` | cGy/h per U, 1 cm from the source's middle, across it |
| L       | `length_cm`          | the active length                                     |
| G(r, θ) | `_geometry`          | how a line of that length spreads its photons         |
| g(r)    | `radial`             | absorption and scatter across the source              |
| F(r, θ) | `anisotropy`         | the rest; θ is 0° at the tip                          |
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.interpolate import RegularGridInterpolator

from phantomfit_anatomy.grid import Array

# The formalism has no meaning inside the capsule, so points there get the dose at its wall.
CAPSULE_RADIUS_CM = 0.045


@dataclass(frozen=True, eq=False)
class SourceTables:
    """The TG-43 data of one source.

    `radial` (n,) is g at `radii_cm`, and `anisotropy` (a, m) is F at `angles_deg` and `shells_cm`.
    `description` tells the reader of a result where these numbers came from.
    """

    description: str
    dose_rate_constant: float
    length_cm: float
    radii_cm: Array
    radial: Array
    angles_deg: Array
    shells_cm: Array
    anisotropy: Array

    def dose_rate(self, along_cm: Array, away_cm: Array) -> Array:
        """Compute the dose rate in cGy/h per U: Λ · G(r, θ) / G(1 cm, 90°) · g(r) · F(r, θ).

        `along_cm` is measured along the source's axis, and is positive towards the tip. `away_cm`
        is the distance from that axis.
        """
        beyond_end = np.maximum(np.abs(along_cm) - self.length_cm / 2, 0)
        least = np.sqrt(np.maximum(CAPSULE_RADIUS_CM**2 - beyond_end**2, 1e-12))
        away_cm = np.maximum(away_cm, least)
        r, theta = np.hypot(along_cm, away_cm), np.degrees(np.arctan2(away_cm, along_cm))
        spread = self._geometry(along_cm, away_cm) / self._geometry(np.zeros(1), np.ones(1))
        return np.asarray(self.dose_rate_constant * spread * self._g(r) * self._f(r, theta))

    def shortened(self, length_cm: float) -> "SourceTables":
        """Make the tables of an isotropic pellet of the same isotope.

        Such a pellet is too short to shade itself along its axis.
        """
        pellet = replace(self, length_cm=length_cm, anisotropy=np.ones_like(self.anisotropy))
        # Λ / G(1 cm, 90°) belongs to the isotope, whatever the source's length.
        gain = pellet._geometry(np.zeros(1), np.ones(1)) / self._geometry(np.zeros(1), np.ones(1))
        return replace(pellet, dose_rate_constant=self.dose_rate_constant * float(gain[0]))

    def _geometry(self, along: Array, away: Array) -> Array:
        """Compute G(r, θ): the angle that the source subtends, divided by L · r · sin θ.

        `away` must be above zero.
        """
        length = max(self.length_cm, 1e-6)
        subtended = np.arctan2(length * away, along**2 + away**2 - length**2 / 4)
        return np.asarray(subtended / (length * away))

    def _g(self, r: Array) -> Array:
        """Interpolate the radial dose function g at radii in cm.

        Beyond the table it goes on falling exponentially, as it does between the last two radii.
        """
        (r1, r2), (g1, g2) = self.radii_cm[-2:], self.radial[-2:]
        slope = min(np.log(g2 / g1) / (r2 - r1), 0.0)
        inside = np.interp(r, self.radii_cm, self.radial)
        return np.asarray(inside * np.exp(slope * np.maximum(r - r2, 0)))

    def _f(self, r: Array, theta: Array) -> Array:
        """Interpolate the anisotropy function F, using the table's edge for points beyond it."""
        axes = (self.angles_deg, self.shells_cm)
        nearest = [
            np.clip(it, axis[0], axis[-1]) for it, axis in zip((theta, r), axes, strict=True)
        ]
        return np.asarray(RegularGridInterpolator(axes, self.anisotropy)(tuple(nearest)))
