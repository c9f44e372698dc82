"""Judges a fit, and judges a registration by a fit."""
