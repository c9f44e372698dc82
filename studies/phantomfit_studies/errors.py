"""The errors with which the life cycle refuses a request. Each message is one line for the user."""

from phantomfit_common.errors import InputError


class NotFoundError(InputError):
    """The requested case, study, trial, job or other item does not exist."""


class ConflictError(InputError):
    """The request is valid, but the present state does not allow it."""


class MeshDroppedError(ConflictError):
    """The trial's deformed phantom was dropped. Simulating the trial again restores it."""


class ForbiddenError(InputError):
    """The token sees the project, but its role there is too low."""


class UnavailableError(InputError):
    """The database cannot be reached or written just now. The same call may succeed later."""


class DiskFullError(UnavailableError):
    """The database's disk is full. The same call may succeed once space has been freed."""


class RefusedError(UnavailableError):
    """Access was refused, as for a wrong password, name or certificate, or a missing right.

    Unlike an outage, this does not pass by itself.
    """
