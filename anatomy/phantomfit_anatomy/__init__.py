"""Grids, masks, lines and cases, and the files that hold them. Geometry is in LPS millimetres."""
