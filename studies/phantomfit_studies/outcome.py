"""Defines the outcome of a simulation. It is quick to import, since child processes need it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

from phantomfit_optimizer.algorithm import Array


@dataclass(frozen=True, eq=False)
class Outcome:
    """The result of one attempt at a trial.

    The status `infeasible` blames the parameters and is final. The status `failed` blames the
    machine, and the trial is retried.

    `objectives` are minimized and in the study's order, followed by the values of its constraints.
    `nodes` (n, 3) is the deformed phantom, and `arrays` are stored beside it.
    """

    status: Literal["completed", "infeasible", "failed"]
    objectives: Sequence[float] = ()
    reason: str | None = None
    seconds: float | None = None
    details: Mapping[str, Any] = field(default_factory=dict)
    nodes: Array | None = None
    arrays: Mapping[str, Array] = field(default_factory=dict)
