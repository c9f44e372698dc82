"""What a simulation gave. Light to import, since simulation children need it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

from phantomfit_optimizer.algorithm import Array


@dataclass(frozen=True, eq=False)
class Outcome:
    """`infeasible` is the point's fault and is final; `failed` is the machine's, and is retried.

    `objectives` are minimized, in the study's order, and its constraints follow them. `nodes`
    (n, 3) is the deformed phantom, and `arrays` are stored beside it.
    """

    status: Literal["completed", "infeasible", "failed"]
    objectives: Sequence[float] = ()
    reason: str | None = None
    seconds: float | None = None
    details: Mapping[str, Any] = field(default_factory=dict)
    nodes: Array | None = None
    arrays: Mapping[str, Array] = field(default_factory=dict)
