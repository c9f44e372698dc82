"""The arguments that all operations on doses share, and how those operations read their doses."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from phantomfit_anatomy.readers.structures import Structure
from phantomfit_common.arguments import argument
from phantomfit_common.errors import InputError
from phantomfit_dose.biology import (
    LONGEST_INTERVAL_H,
    REPAIR_HALF_TIME_H,
    StatedDelivery,
    parse_delivery,
)
from phantomfit_dose.combining import addable
from phantomfit_dose.distribution import NOTHING_STATED, Dose, read_dose
from phantomfit_dose.evaluation import point_doses
from phantomfit_dose.source_tables import SourceTables
from phantomfit_dose.source_tables.reading import read_source_tables
from phantomfit_dose.tissues import Tissues
from phantomfit_operations.inputs import Inputs
from phantomfit_operations.requests import (
    File,
    Pairs,
    Request,
    listed,
    named,
    named_numbers,
    require_at_most,
)

Deliveries = Mapping[Any, str] | Sequence[str] | str | None
"""How doses were given: a mapping by each dose's file, or texts of the form [FILE=]HOW."""


@dataclass(frozen=True, kw_only=True)
class DoseSettings(Request):
    """Holds the arguments that `dose`, `accumulate`, `plan`, `course` and `cohort` all take.

    Args:
        source_tables: A folder with the TG-43 tables of the radioactive source. The default is a
            generic Ir-192 source.
        source: Another name for `source_tables`.
        role: The role of a structure, such as `hr-ctv`, `target` or `organ`, by its name.
        alpha_beta: α/β in Gy, by a structure's name, by a role, or for every `target` or `organ`.
            The defaults are 10 for targets and 3 for organs.
        repair_half_time: The half-time of repair between PDR pulses, in hours.
        same_patient: Accept files whose patient IDs differ.

    Example:
        `dose("RP.dcm", "RS.dcm", role={"CTV1": "hr-ctv"}, alpha_beta={"organ": 2.5})`
    """

    source_tables: File | None = None
    source: File | None = None
    role: Pairs = None
    alpha_beta: Pairs = None
    repair_half_time: float = REPAIR_HALF_TIME_H
    same_patient: bool = False

    def __post_init__(self) -> None:
        require_at_most(LONGEST_INTERVAL_H, repair_half_time=self.repair_half_time)

    def settings(self) -> dict[str, Any]:
        return {k: v for k, v in super().settings().items() if k not in ("source", "source_tables")}

    @property
    def tissues(self) -> Tissues:
        """The roles and the α/β values that the user has set."""
        roles = {name: str(role) for name, role in named("role", self.role).items()}
        return Tissues(roles, named_numbers("alpha_beta", self.alpha_beta))

    def tables(self, inputs: Inputs) -> SourceTables | None:
        """Read the source's TG-43 tables, or give None if the request names none."""
        return read_tables(self.source_tables or self.source, inputs)


def read_tables(folder: Any, inputs: Inputs) -> SourceTables | None:
    """Read the TG-43 tables in a folder, if one is named."""
    return read_source_tables(inputs.open("The source's tables", folder)) if folder else None


def stated_deliveries(given: Deliveries, doses: Sequence[Path]) -> dict[Path, StatedDelivery]:
    """Parse the argument `delivery` into what it states for each dose, by the dose's path."""
    texts = [f"{k}={v}" for k, v in given.items()] if isinstance(given, Mapping) else listed(given)
    stated: dict[Path, StatedDelivery] = {}
    for text in texts:
        name, _, how = text.rpartition("=")
        found = {it for it in doses if not name or it.resolve() == Path(name).resolve()}
        found = found or {it for it in doses if it.name == name}
        if len({it.resolve() for it in found}) != 1:
            choices = ", ".join(map(str, dict.fromkeys(doses))) or "none was given"
            raise InputError(
                f"{argument('delivery', text)}: write it as FILE={how}, for one dose ({choices})"
            )
        if found & stated.keys():
            raise InputError(f"{argument('delivery')} is given twice for {min(found)}")
        stated |= dict.fromkeys(found, parse_delivery(how))
    return {path: stated.get(path, NOTHING_STATED) for path in doses}


@dataclass
class DoseReader:
    """Reads the doses that are to be added, and keeps a note that describes each.

    The doses are numbered in the order of reading, and a page refers to them by those numbers.
    """

    inputs: Inputs
    tables: SourceTables | None
    deliveries: Mapping[Path, StatedDelivery] = field(default_factory=dict)
    repair_half_time_h: float = REPAIR_HALF_TIME_H
    title: str = "Dose"
    notes: list[str] = field(default_factory=list)
    doses: list[Dose] = field(default_factory=list)

    def read(
        self, paths: Sequence[Path], how: str, structures: Sequence[Structure] = ()
    ) -> list[Dose]:
        """Read the doses of one scan, as whole fractions. `how` says how they reach the sum."""
        titles, found = {}, list[Dose]()
        for path in paths:
            title = f"{self.title} {len(self.doses) + len(found) + 1}"
            dose = read_dose(
                self.inputs.open(title, path),
                self.tables,
                self.deliveries.get(path, NOTHING_STATED),
                repair_half_time_h=self.repair_half_time_h,
                structures=structures,
            )
            self.inputs.name_plan(title, dose.plan_title)
            point_doses(dose)
            titles[id(dose.file)] = title
            found.append(dose)
        self.doses += found
        whole = addable(found)
        self.notes += [f"{titles[id(it.file)]}, {how}: {it.description}." for it in whole]
        return whole
