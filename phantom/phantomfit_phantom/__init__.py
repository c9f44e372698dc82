"""The virtual phantom: its mesh, mechanics, refinement and scores, in LPS millimetres."""
