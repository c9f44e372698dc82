"""Readers of DICOM objects."""
