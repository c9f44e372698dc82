"""Draws a trial's surfaces onto the target's."""
