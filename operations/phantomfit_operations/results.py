"""Defines the base class of every operation's result, and how its provenance is recorded."""

import json
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from pathlib import Path
from types import MappingProxyType
from typing import Any, NamedTuple, Self

from phantomfit_operations.inputs import Inputs
from phantomfit_operations.requests import File, Request
from phantomfit_reports.pages import Table, render
from phantomfit_reports.provenance import InputRecord, Provenance
from phantomfit_studies.versions import release


class Overview(NamedTuple):
    """Holds what a notebook shows of a result. `png` is the result's main picture."""

    heading: str
    tables: Sequence[Table]
    png: bytes | None = None
    remarks: Sequence[str] = ()


class OperationResult(ABC):
    """A result gives JSON, a table and its files, and draws itself in a notebook.

    Attributes:
        warnings: What the user should check. They are not printed.
        provenance: The version, the settings, the seed and each input's digest.
        files: The paths of the written files by name, if the operation was given a folder as `out`.
    """

    warnings: list[str]
    provenance: Provenance
    files: Mapping[str, Path] = MappingProxyType({})

    def to_dict(self) -> dict[str, Any]:
        """Return all the figures, with the keys that the command prints under `--json`."""
        facts = {"warnings": self.warnings, "provenance": self.provenance.to_dict()}
        return self._figures() | facts

    def to_json(self) -> str:
        """Return `to_dict()` as JSON text."""
        return json.dumps(self.to_dict(), indent=2)

    @abstractmethod
    def table(self) -> list[dict[str, Any]]:
        """Give the main figures as rows, which `pandas.DataFrame` and `csv.DictWriter` take."""

    @abstractmethod
    def save(self, folder: File) -> dict[str, Path]:
        """Write the files that the command writes, all at once. Returns their paths by name."""

    @abstractmethod
    def _figures(self) -> dict[str, Any]: ...

    @abstractmethod
    def _overview(self) -> Overview: ...

    def saved(self, out: File | None) -> Self:
        """Save the result if a folder is named, and return it."""
        if out is not None:
            self.files = self.save(out)
        return self

    def _repr_html_(self) -> str:
        shown = self._overview()
        remarks = [*shown.remarks, *(f"Warning: {warning}" for warning in self.warnings)]
        return render("notebook.html", **shown._replace(remarks=remarks)._asdict())

    def __repr__(self) -> str:
        return f"<{type(self).__name__} with {len(self.warnings)} warning(s): see its table()>"


def provenance_of(
    request: Request,
    inputs: Inputs,
    seed: int | None = None,
    more: Mapping[str, Any] | None = None,
) -> Provenance:
    """Record a request and the `inputs` that it named. `more` adds to the request's settings."""
    records: dict[str, InputRecord] = dict(inputs.records)
    return Provenance(release(), request.settings() | dict(more or {}), seed, records)
