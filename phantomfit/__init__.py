"""Calibrates a finite-element phantom to a scan."""
