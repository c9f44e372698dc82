"""Requests that the life cycle refuses. Each message is one line for the user."""

from phantomfit_common.errors import InputError


class NotFoundError(InputError):
    """No such case, study or trial."""


class ConflictError(InputError):
    """A sound request that the present state does not allow."""


class MeshDroppedError(ConflictError):
    """The trial had a deformed phantom, and can be simulated again for it."""


class ForbiddenError(InputError):
    """The token sees the project, but its role there is too low."""


class UnavailableError(InputError):
    """The database cannot be reached or written just now. The same call may succeed later."""


class DiskFullError(UnavailableError):
    """The database has no room for this. It will take it once somebody has made some."""


class RefusedError(UnavailableError):
    """A wrong password, name or certificate, or a missing right. Waiting for it is no use."""
