"""Says on whose behalf the present request runs, for the audit log and for fair queues."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

from phantomfit_studies.access.tokens import Authorization


@dataclass(frozen=True)
class Requester:
    """A token that the gate has accepted, and the `request.state` that its route writes to."""

    authorization: Authorization
    state: Mapping[str, Any]

    @property
    def projects(self) -> tuple[str, ...]:
        """The project that the request is about, or all of the token's if that is not known.

        A route that reads the project from its body names it in `request.state.project`. A project
        in which the token has no role is never returned, whatever the request names.
        """
        own = self.authorization.token.projects
        for project in (self.authorization.project, self.state.get("project")):
            if project is not None and project in own:
                return (project,)
        return tuple(own)


_REQUESTER: ContextVar[Requester | None] = ContextVar("requester", default=None)


@contextmanager
def on_behalf_of(requester: Requester) -> Iterator[None]:
    """Make `requester` known to all that runs within the block."""
    previous = _REQUESTER.set(requester)
    try:
        yield
    finally:
        _REQUESTER.reset(previous)


def requesting_projects() -> tuple[str, ...]:
    """Return the projects of the present request. Outside a request there are none."""
    requester = _REQUESTER.get()
    return requester.projects if requester else ()
