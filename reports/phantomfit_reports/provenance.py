"""Where a result came from: enough to tell two results apart, and to repeat one."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple


class InputRecord(NamedTuple):
    """One input's SHA-256 digest. A plan, or a dose of one, also has that plan's label and date."""

    sha256: str
    plan: str | None = None


@dataclass(frozen=True)
class Provenance:
    """The release, settings and inputs that produced a result.

    It names no file, because a path often names the patient and a page may be passed on.

    Attributes:
        version: The release of phantomfit, with a digest of its code.
        settings: The arguments that are not files, by name.
        seed: The seed of the search, if there was one.
        inputs: Each input, by what the result calls it.
    """

    version: str
    settings: Mapping[str, Any]
    seed: int | None
    inputs: Mapping[str, InputRecord]

    @property
    def plans(self) -> list[str]:
        """The label and date of each plan among the inputs."""
        return list(dict.fromkeys(it.plan for it in self.inputs.values() if it.plan))

    def lines(self) -> list[str]:
        """Format the provenance as lines of plain text."""
        seed = "" if self.seed is None else f", with seed {self.seed}"
        settings = "; ".join(f"{name} = {json.dumps(it)}" for name, it in self.settings.items())
        digests = (f"{role}: SHA-256 {it.sha256}" for role, it in self.inputs.items())
        return [f"Made by phantomfit {self.version}{seed}.", f"Settings: {settings}.", *digests]

    def to_dict(self) -> dict[str, Any]:
        return {
            "version": self.version,
            "settings": dict(self.settings),
            "seed": self.seed,
            "inputs": {role: it._asdict() for role, it in self.inputs.items()},
        }
