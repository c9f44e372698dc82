"""The error for a bad request to the optimizer."""


class OptionError(ValueError):
    """Bounds, an algorithm, a problem or an option that cannot be used. The message says why."""
