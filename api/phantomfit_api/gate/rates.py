"""Limits each token's rate of requests. Each server keeps its own count."""

import math
import time
from dataclasses import dataclass

from fastapi import Response

from phantomfit_api.gate.problems import problem

BURST_SECONDS = 5
"""A token that has been quiet may spend this many seconds' allowance at once."""


@dataclass
class TokenBucket:
    """A rate limiter that allows short bursts. Use it from the event loop's thread only."""

    per_second: int
    spent: float = 0
    counted_at: float = 0

    def spend(self) -> Response | None:
        """Count one request, or return a 429 response if the allowance is used up.

        A refused request uses none of the allowance.
        """
        now = time.monotonic()
        self.spent = max(0, self.spent - (now - self.counted_at) * self.per_second)
        self.counted_at = now
        if (excess := self.spent + 1 - BURST_SECONDS * self.per_second) <= 0:
            self.spent += 1
            return None
        detail = f"this token may send {self.per_second} requests a second: slow down"
        return problem(429, detail, {"Retry-After": str(math.ceil(excess / self.per_second))})
