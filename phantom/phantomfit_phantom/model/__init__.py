"""Turns parameters into the mechanical model that an engine solves."""

OWN_ENGINES = ("builtin", "sofa")
"""The engines that solve this model. Each is a module of the worker's `engines` package.

Any other engine is a lab's own.
"""
