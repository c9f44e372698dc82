"""From parameters to the mechanical model that an engine solves."""

OWN_ENGINES = ("builtin", "sofa")
"""Those that solve this model, each a module of the worker's `engines`. Any other is a lab's."""
