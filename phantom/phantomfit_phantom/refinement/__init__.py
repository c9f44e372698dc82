"""Refines a trial by pulling its surfaces onto the target's."""
