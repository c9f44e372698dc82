"""Chooses the source tables for a plan, and detects tables that belong to another source."""

import re
from dataclasses import replace

import numpy as np

from phantomfit_anatomy.readers.files import InputFile
from phantomfit_common.arguments import argument
from phantomfit_dose.plan import Plan
from phantomfit_dose.source_tables import SourceTables
from phantomfit_dose.source_tables.generic import generic_tables

# Anonymisers wipe the isotope's name, but leave its half-life in days.
_ISOTOPES = {
    "Ir-192": (73.83, r"\bir\b|ir\W*192|192\W*ir|iridium"),
    "Co-60": (1925.3, r"co\W*60|60\W*co|cobalt"),
    "Yb-169": (32.02, r"yb\W*169|169\W*yb|ytterbium"),
    "Cs-137": (10990.0, r"cs\W*137|137\W*cs|ca?esium"),
    "I-125": (59.4, r"i\W*125|125\W*i\b|iodine"),
}
# g(5 cm) is 1.00 for iridium, 0.92 for cobalt, 0.96 for caesium and 1.17 for ytterbium.
# The tables of a source must lie in its isotope's range.
_RADIAL_AT_5_CM = {
    "Ir-192": (0.975, 1.04),
    "Co-60": (0.88, 0.945),
    "Cs-137": (0.93, 0.975),
    "Yb-169": (1.04, 1.3),
    "I-125": (0.0, 0.6),
}
# Makers and tables state the same source's length differently, by up to this.
_SAME_LENGTH_MM = 0.6
_PELLET_MM = 1.2


def tables_for(plan: Plan, tables: SourceTables | None) -> SourceTables:
    """Check the given tables against the plan's source, or choose the generic Ir-192 ones.

    A mismatch raises `InputError` or warns, through the plan's file. A source that is very short
    and unlike the tables' is treated as isotropic.
    """
    file, isotope = plan.file, _isotope(plan)
    if tables is None:
        if isotope != "Ir-192":
            raise file.error(
                f"its source is {isotope or 'of an unknown isotope'}, and only Ir-192 is built in:"
                f" name a folder of its tables with {argument('source_tables')}"
            )
        file.warn(
            f"no tables were given ({argument('source_tables')}), so this is"
            f" {generic_tables().description}"
        )
    elif isotope is None:
        file.warn("its isotope is unknown, so nothing shows that the tables are its source's")
    else:
        _check_isotope(file, isotope, tables)
    source = tables or generic_tables()
    length_mm, table_mm = plan.source.length_mm, 10 * source.length_cm
    if not length_mm or abs(length_mm - table_mm) <= _SAME_LENGTH_MM:
        return source
    differs = f"its source is {length_mm:g} mm long, and that of the tables {table_mm:g} mm"
    if length_mm > _PELLET_MM:
        file.warn(f"{differs}: they are another source's, so doses may be several percent out")
        return source
    # PDR sources can be this short. A long source's anisotropy would make their dose 1 to 4% too
    # low.
    file.warn(f"{differs}: so short a source is taken to be isotropic. Its own tables are better")
    pellet = source.shortened(length_mm / 10)
    return replace(pellet, description=f"{source.description}; made short and isotropic")


def _isotope(plan: Plan) -> str | None:
    """Identify the plan's isotope by its half-life or its name. Refuse it if they disagree."""
    name, days = plan.source.isotope_name.lower().replace("_", " "), plan.source.half_life_days
    named = {isotope for isotope, (_, words) in _ISOTOPES.items() if re.search(words, name)}
    timed = {isotope for isotope, (own, _) in _ISOTOPES.items() if abs(days / own - 1) < 0.03}
    if named and days and named != timed:
        raise plan.file.error(
            f"calls its isotope {min(named)}, but gives it a half-life of {days:g} days"
        )
    return min(timed or named, default=None)


def _check_isotope(file: InputFile, isotope: str, tables: SourceTables) -> None:
    """Refuse tables whose g(5 cm) is not that of the plan's isotope."""
    at_5_cm = float(np.interp(5.0, tables.radii_cm, tables.radial))
    low, high = _RADIAL_AT_5_CM[isotope]
    if not low < at_5_cm < high:
        raise file.error(
            f"its source is {isotope}, but {tables.description} are of another isotope:"
            f" their g(5 cm) is {at_5_cm:.2f}"
        )
