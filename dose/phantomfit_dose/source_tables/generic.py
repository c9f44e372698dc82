"""An Ir-192 line source for users who have no tables.

Its constants describe the mean of the AAPM/ESTRO consensus data for the GammaMed Plus and mHDR-v2
sources (Perez-Calatayud et al. 2012), through two formulas that were fitted to them:

    g(r)    ∝ (1 + a·r + b·r²) · exp(−μ·r)                scatter builds up as photons are absorbed
    F(r, θ) = 1 − depth · exp(−φ / width) · exp(−r / fade)     φ is the angle from the nearer end
"""

import numpy as np

from phantomfit_dose.source_tables import SourceTables

LENGTH_CM = 0.35
# The largest relative error, outside a cone of this angle round the axis. Tests check it against
# three sources' tables, from 0.5 to 10 cm.
ERROR = 0.035
CONE_DEG = 15

_DOSE_RATE_CONSTANT = 1.113
_A, _B, _MU_PER_CM = 0.1168, 0.00713, 0.112
_TIP_DEPTH, _TIP_WIDTH_DEG = 0.428, 21.0
_CABLE_DEPTH, _CABLE_WIDTH_DEG = 0.518, 17.9
_FADE_CM = 19.0


def generic_tables() -> SourceTables:
    """Tabulate the generic Ir-192 source from the fitted formulas."""
    r, theta = np.linspace(0, 20, 81), np.linspace(0, 180, 181)
    radial = (1 + _A * r + _B * r**2) * np.exp(-_MU_PER_CM * r)
    depth = np.where(theta < 90, _TIP_DEPTH, _CABLE_DEPTH)
    width = np.where(theta < 90, _TIP_WIDTH_DEG, _CABLE_WIDTH_DEG)
    shade = depth * (np.exp(-np.minimum(theta, 180 - theta) / width) - np.exp(-90 / width))
    return SourceTables(
        f"a generic Ir-192 line source, within {ERROR:.1%} of three real sources' tables from 0.5"
        f" to 10 cm, except within {CONE_DEG}° of its axis",
        _DOSE_RATE_CONSTANT,
        LENGTH_CM,
        r,
        radial / np.interp(1.0, r, radial),
        theta,
        r,
        1 - np.outer(shade, np.exp(-r / _FADE_CM)),
    )
