"""A fit in its output folder: how it is started, stored and opened again."""
