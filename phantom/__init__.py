"""The virtual phantom: anatomy, meshes, mechanics and scores. Geometry is in LPS millimetres."""
