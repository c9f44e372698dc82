"""Readers of DICOM plans and dose grids."""
